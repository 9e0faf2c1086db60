"""Plans the work once, then evaluates it with `hmm` kernels vmapped across individuals."""

from .likelihood import Likelihood

__all__ = ["Likelihood"]
