"""Files and frames become `Histories`."""

from .bins import bin_offspring
from .events import MISSED, UNSAMPLED
from .files import read
from .histories import Histories

__all__ = ["MISSED", "UNSAMPLED", "Histories", "bin_offspring", "read"]
