"""States, events and formulas become initial, transition and emission arrays."""

from .changing import Changing
from .custom import StepModel
from .model import Model
from .patterns import Step
from .rates import Rate
from .simulation import Simulation
from .standard import CJS, Multievent, Multistate

__all__ = [
    "CJS",
    "Changing",
    "Model",
    "Multievent",
    "Multistate",
    "Rate",
    "Simulation",
    "Step",
    "StepModel",
]
