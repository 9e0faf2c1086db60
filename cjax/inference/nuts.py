"""NumPyro's NUTS, compiled once for all chains and for warm-up and sampling alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..likelihood.surface import Surface, log_likelihood
from ..models.priors import Prior
from .coordinates import Coordinates

# Draws between two returns to Python, which shows progress and hears an interrupt.
STRETCH = 100


class Target(eqx.Module):
    """Minus the log posterior, in the sampler's coordinates."""

    surface: Surface
    prior: Prior
    coordinates: Coordinates

    def __call__(self, z: Float[Array, " coefficient"]) -> Float[Array, ""]:
        def log_posterior(theta: Array) -> Array:
            return log_likelihood(self.surface, theta) + self.prior(theta)

        return -self.coordinates.log_density(log_posterior, z)


class Settings(NamedTuple):
    warmup: int
    target_accept: float
    max_tree_depth: int


def _kernels(
    settings: Settings, z: Array, energy: Array, slope: Array, key: Array, step_size: Array
) -> Any:
    """A first state, and the step. NumPyro sets up the second only in making the first."""
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import ParamInfo

    begin, step = hmc(potential_fn_gen=lambda target: target, algo="NUTS")
    state = begin(
        ParamInfo(z, energy, slope),
        settings.warmup,
        step_size=step_size,
        adapt_mass_matrix=False,
        target_accept_prob=settings.target_accept,
        trajectory_length=None,
        max_tree_depth=settings.max_tree_depth,
        model_args=(jnp.sum,),
        rng_key=key,
    )
    return state, step


def begin(settings: Settings, *start: Array) -> Any:
    state = _kernels(settings, *start)[0]
    # Without weak types, the first call of `advance` has the signature of the later ones.
    return jax.tree.map(lambda x: jax.lax.convert_element_type(x, jnp.result_type(x)), state)


def advance(
    settings: Settings, target: Target, state: Any, n: Int[Array, ""]
) -> tuple[Any, Float[Array, "stretch coefficient+statistic"]]:
    """Take `n` draws, at most `STRETCH`. Each row holds a draw and then its `STATISTICS`."""
    from numpyro.util import fori_loop

    start = state.z, state.potential_energy, state.z_grad, state.rng_key
    step = _kernels(settings, *start, state.adapt_state.step_size)[1]

    def draw(k: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        state = step(carry[0], model_args=(target,))
        # NumPyro would restart the step size near a phase's end, and keep a mean of a few draws.
        state = state._replace(
            adapt_state=state.adapt_state._replace(window_idx=carry[0].adapt_state.window_idx)
        )
        statistics = jnp.stack([read(state).astype(state.z.dtype) for read in STATISTICS.values()])
        return state, carry[1].at[k].set(jnp.concatenate([state.z, statistics]))

    rows = jnp.zeros((STRETCH, len(state.z) + len(STATISTICS)), state.z.dtype)
    return fori_loop(0, n, draw, (state, rows))


def advance_in_python(
    settings: Settings, of_theta: Callable[..., Any], target: Target, state: Any, n: Any
) -> Any:
    """As `advance`, where `of_theta` gives minus the log posterior and its gradient."""
    from numpyro.util import control_flow_prims_disabled

    def both(z: Array) -> tuple[Array, Array]:
        value, slope = target.coordinates.energy(np.asarray(z), of_theta)
        return jnp.asarray(value, z.dtype), jnp.asarray(slope, z.dtype)

    energy = jax.custom_vjp(lambda z: both(z)[0])
    energy.defvjp(both, lambda slope, weight: (weight * slope,))
    with control_flow_prims_disabled():
        return advance(settings, energy, jax.tree.map(jnp.asarray, state), n)  # type: ignore[arg-type]


# Named as ArviZ expects.
STATISTICS: dict[str, Callable[[Any], Array]] = {
    "lp": lambda state: -state.potential_energy,
    "energy": lambda state: state.energy,
    "diverging": lambda state: state.diverging,
    "n_steps": lambda state: state.num_steps,
    "acceptance_rate": lambda state: state.accept_prob,
    "step_size": lambda state: state.adapt_state.step_size,
}
