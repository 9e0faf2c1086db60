"""Results as netCDF files."""

from .results import load

__all__ = ["load"]
