"""Derived quantities, their derivatives, and each animal's influence on them."""

from .derived import derive
from .influence import influence
from .tables import Sensitivities, sensitivities

__all__ = ["Sensitivities", "derive", "influence", "sensitivities"]
