"""States, events and formulas become initial, transition and emission arrays."""

from .model import Model
from .rates import Rate
from .recipes import CJS, Multievent, Multistate
from .simulation import Simulation

__all__ = ["CJS", "Model", "Multievent", "Multistate", "Rate", "Simulation"]
