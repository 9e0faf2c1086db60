"""Maximum likelihood by optax, NUTS by NumPyro, and their results."""

from .drawn import Draws, Posterior
from .fitted import Fit
from .fitting import fit
from .sampling import sample

__all__ = ["Draws", "Fit", "Posterior", "fit", "sample"]
