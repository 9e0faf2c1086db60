"""Growth when years differ at random."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import ModelError, whole_number
from .cycles import Cycle, Parameters, Shifts
from .eigen import Scalar, State

if TYPE_CHECKING:
    from .projection import Projection

# Years that are discarded, while the structure forgets that it started stable.
_SETTLING = 100
_BATCHES = 20


class Stochastic(NamedTuple):
    """A stochastic growth rate, and its Monte Carlo standard error."""

    estimate: Scalar
    se: Scalar


def stochastic(
    model: "Projection", sds: Mapping[str, Any], correlation: float, years: int, seed: int
) -> Stochastic:
    years, n = whole_number("years", years, _BATCHES), len(sds)
    matrix = correlation + (1 - correlation) * np.eye(n)
    if not abs(correlation) <= 1 or np.linalg.eigvalsh(matrix)[0] < -1e-12:
        raise ModelError(f"{n} rates cannot all have a correlation of {correlation!r}. Weaken it.")
    random = np.random.default_rng(whole_number("seed", seed, 0))
    normals = random.multivariate_normal(np.zeros(n), matrix, _SETTLING + years, method="eigh")
    each = {name: sds[name] * normals[:, k] for k, name in enumerate(sorted(sds))}
    start = model._start(model.stable_structure(), model._vitals())
    run = model._cycle.compiled(_log_growth)
    logs = run(model.parameters, model._shifts, model._mixing, each, start)[_SETTLING:]
    batches = logs[: years // _BATCHES * _BATCHES].reshape(_BATCHES, -1).mean(axis=1)
    rate = jnp.exp(logs.mean())
    return Stochastic(rate, rate * jax.lax.stop_gradient(batches).std(ddof=1) / _BATCHES**0.5)


def _log_growth(
    cycle: Cycle, parameters: Parameters, shifts: Shifts, mixing: Array, each: Any, start: State
) -> Float[Array, " year"]:
    @jax.checkpoint  # A gradient would otherwise keep every year's kernel.
    def year(x: State, own: dict[str, Array]) -> tuple[State, Scalar]:
        moved = {k: by + shifts.get(k, jnp.zeros(len(mixing))) for k, by in own.items()}
        y = cycle.vitals(parameters, shifts | moved, mixing).blocks()(x)
        return y / y.sum(), jnp.log(y.sum())

    return jax.lax.scan(year, start, each)[1]
