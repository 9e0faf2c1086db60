"""Maximum likelihood by optax, NUTS by NumPyro, and their results."""

from .fitting import fit
from .results import Fit, Posterior
from .sampling import sample

__all__ = ["Fit", "Posterior", "fit", "sample"]
