"""The generalized Viterbi algorithm: the most probable paths, best first."""

from dataclasses import dataclass
from numbers import Real

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._errors import DataError, ModelError, warn, whole_number
from .._tables import padded_size
from .filtering import forward
from .shapes import Emission, Initial, Transition, checked

MOST_PATHS = 100_000
_MOST_ENTRIES = 50_000_000


@dataclass(frozen=True, eq=False)
class BestPaths:
    """Paths in order of their probability given the history.

    Attributes:
        capped: Whether the limit on their number ended the list before it reached the mass asked.
    """

    paths: Int[np.ndarray, "path occasion"]
    probabilities: Float[np.ndarray, " path"]
    capped: bool

    @property
    def mass(self) -> float:
        """The probability that these paths cover."""
        return float(self.probabilities.sum())


def best_paths(
    initial: Initial,
    transition: Transition,
    emission: Emission,
    mass: float = 1.0,
    *,
    max_paths: int | None = None,
) -> BestPaths:
    """The fewest paths whose probabilities, given the history, reach `mass`.

    The length of the result depends on the values, so this cannot be called under `jit`.

    Args:
        mass: Above 0, and at most 1, which asks for every possible path.
        max_paths: Stop at this many. By default the cap is 100,000, or what fits in about
            400 MB, and reaching it gives a warning.
    """
    if isinstance(mass, bool) or not isinstance(mass, Real) or not 0 < mass <= 1:
        raise ModelError(f"mass={mass!r} is not valid. Give a probability above 0, up to 1.")
    chain = checked(initial, transition, emission)
    n_occasions, n_states = chain[2].shape
    fitting = max(1, _MOST_ENTRIES // (n_states * max(n_states, n_occasions)))
    cap = min(MOST_PATHS, fitting) if max_paths is None else whole_number("max_paths", max_paths)
    possible = _how_many(*map(np.asarray, chain))
    if not possible:
        raise DataError("The history is impossible, so it has no path. Check the arrays' zeros.")

    most = int(min(cap, possible))
    k = most if mass == 1 else min(most, 32)
    while True:
        paths, scores = (np.asarray(x)[:k] for x in k_best(*chain, padded_size(k, 32, 4)))
        probabilities = np.exp(scores)
        enough = np.flatnonzero(np.cumsum(probabilities) >= mass * (1 - 1e-12))
        if mass < 1 and len(enough):
            return BestPaths(paths[: enough[0] + 1], probabilities[: enough[0] + 1], False)
        if k == most:
            break
        k = min(most, 8 * k)
    kept = np.isfinite(scores)
    found = BestPaths(paths[kept], probabilities[kept], possible > cap)
    if found.capped and max_paths is None:
        warn(
            f"The cap of {cap:,} paths was reached; they cover {found.mass:.6g} of the "
            "probability. Lower mass, or set max_paths."
        )
    return found


def _how_many(initial: np.ndarray, transition: np.ndarray, emission: np.ndarray) -> float:
    ways = 1.0 * (initial > 0) * (emission[0] > 0)
    for moves, seen in zip(transition > 0, emission[1:] > 0, strict=True):
        ways = np.minimum(ways @ moves * seen, 1e100)
    return float(ways.sum())


@jax.jit(static_argnums=3)
def k_best(
    initial: Initial, transition: Transition, emission: Emission, k: int
) -> tuple[Int[Array, "path occasion"], Float[Array, " path"]]:
    """The k best paths and their log probabilities, which are minus infinity past the last."""
    filtered, n_states = forward(initial, transition, emission), len(initial)

    def top(scores: Array) -> tuple[Array, Array]:
        if k > 1:
            return tuple(jax.lax.top_k(scores, k))  # type: ignore[return-value]
        return scores.max(-1, keepdims=True), scores.argmax(-1, keepdims=True).astype(jnp.int32)

    # Each state keeps the k best paths that end in it, as a position in the states' lists before.
    def extend(scores: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        gains = jnp.log(inputs[0]).T + jnp.log(inputs[1])[:, None]
        return top((gains[:, :, None] + scores[None]).reshape(n_states, -1))

    def trace(position: Array, sources: Array) -> tuple[Array, Array]:
        return sources.ravel()[position], position // k

    start = jnp.pad(
        jnp.log(filtered.states[0])[:, None], ((0, 0), (0, k - 1)), constant_values=-np.inf
    )
    scores, sources = jax.lax.scan(extend, start, (transition, filtered.weights[1:]))
    scores, position = top(scores.ravel())
    first, rest = jax.lax.scan(trace, position, sources, reverse=True)
    return jnp.concatenate([first[None] // k, rest]).T, scores
