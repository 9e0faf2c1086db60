"""Files and frames become `Histories`."""

from .events import MISSED, UNSAMPLED
from .files import read
from .histories import Histories

__all__ = ["MISSED", "UNSAMPLED", "Histories", "read"]
