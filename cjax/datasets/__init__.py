"""Public data sets. cjax contains none of them.

A file comes from the folder that the environment variable `CJAX_DATA` names. If it is not there,
it is downloaded once, from a fixed commit, and checked against its SHA-256.
"""

from .files import credit, fetch, names
from .loaders import dipper, roe_deer, soay

__all__ = ["credit", "dipper", "fetch", "names", "roe_deer", "soay"]
