"""Data larger than memory, and work shared among machines."""

from .cluster import ClusterError, connect
from .parts import Parts

__all__ = ["ClusterError", "Parts", "connect"]
