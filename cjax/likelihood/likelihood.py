"""`Likelihood`: the log-likelihood as a pure function of the coefficients."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._errors import ModelError, listing
from ..data import Histories
from ..models import Model
from ..models.design import Design
from .plan import Plan
from .surface import Surface, Theta, log_likelihood, per_history
from .totals import Totals


class Likelihood(eqx.Module):
    """The log-likelihood of a model on a data set, as a function of a flat vector `theta`.

    `theta` holds link-scale coefficients in the units of the data. The function works under `jit`,
    `grad`, `vmap` and `hessian`. It is a pytree: pass it as an argument of a compiled function,
    and similar data compile nothing new. Random effects are integrated out, as in `fit`, but the
    number of `nodes` is not checked.

    Attributes:
        names: One for each entry of `theta`.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    _surface: Surface
    _totals: Totals
    _length: int = eqx.field(static=True)

    def __init__(self, model: Model, data: Histories, *, nodes: int | None = None) -> None:
        plan = Plan.of(Design.of(model, data, nodes=nodes), shards=True)
        self.names, self._length = plan.design.names, plan.design.length
        self._surface, self._totals = plan.marginal(), plan.totals

    def __call__(self, theta: Float[ArrayLike, " coefficient"]) -> Float[Array, ""]:
        return _total(self._surface, self._checked(theta), self._length)

    def per_history(self, theta: Float[ArrayLike, " coefficient"]) -> Float[Array, " history"]:
        """The log probability of each row's history, not weighted by its count.

        Shared effects tie the histories together. Each value is then given the likeliest effects.
        """
        return _each(self._surface, self._totals, self._checked(theta), self._length)

    def _checked(self, theta: ArrayLike) -> Theta:
        vector = jnp.asarray(theta, float)
        if vector.shape != (len(self.names),):
            raise ModelError(
                f"theta has shape {vector.shape}. Give {len(self.names)} coefficients "
                f"({listing(self.names)}), and use jax.vmap for several vectors."
            )
        return vector

    # By identity, so that `jax.jit(likelihood)` works although the fields are arrays.
    def __hash__(self) -> int:
        return id(self)

    def __eq__(self, other: object) -> bool:  # type: ignore[override]
        return self is other

    def __repr__(self) -> str:
        return f"Likelihood({len(self._totals.merged):,} rows; {listing(self.names)})"


@partial(jax.jit, static_argnums=2)
def _total(surface: Surface, theta: Theta, length: int) -> Float[Array, ""]:
    return log_likelihood(surface, jnp.pad(theta, (0, length - len(theta))))


@partial(jax.jit, static_argnums=3)
def _each(surface: Surface, totals: Totals, theta: Theta, length: int) -> Float[Array, " history"]:
    return per_history(surface, totals, jnp.pad(theta, (0, length - len(theta))))
