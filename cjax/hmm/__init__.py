"""Hidden Markov kernels for one history, as `jax.lax.scan` loops over plain arrays.

Each takes `initial[S]`, `transition[T - 1, S, S]` with the state left in rows, and
`emission[T, S]`, the probability of the event seen at each occasion in each state. Map them over
histories with `jax.vmap`.
"""

from .counting import count_distribution
from .filtering import log_likelihood, smooth
from .sampling import sample_path
from .viterbi import BestPaths, best_paths

__all__ = [
    "BestPaths",
    "best_paths",
    "count_distribution",
    "log_likelihood",
    "sample_path",
    "smooth",
]
