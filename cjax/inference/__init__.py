"""Maximum likelihood by optax, NUTS by NumPyro, and their results."""

from .drawn import Draws, Posterior
from .fitting import fit
from .results import Fit
from .sampling import sample

__all__ = ["Draws", "Fit", "Posterior", "fit", "sample"]
