"""`Likelihood`: the log-likelihood as a pure function of the coefficients."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._errors import ModelError, listing
from .._tables import pad, padded_size
from ..data import Histories
from ..models import Model
from ..models.design import Design
from ..models.tables import padded_length
from . import kernel
from .kernel import Layout, Theta
from .plan import Plan


class Totals(eqx.Module):
    """Adds steps into pieces and pieces into histories. Padding adds into spare entries."""

    owner: Int[Array, "block position lane"]
    piece: Int[Array, " use"]
    history: Int[Array, " use"]
    merged: Int[Array, " row"]

    @classmethod
    def of(cls, plan: Plan) -> "Totals":
        pieces = plan.pieces
        size = padded_size(len(pieces.piece) + 1, least=1024)
        arrays = [
            pieces.owner,
            pad(pieces.piece, size, 0, 0),
            pad(pieces.history, size, 0, size - 1),
        ]
        return cls(*(jnp.asarray(x.astype(np.int32, copy=False)) for x in (*arrays, plan.merged)))

    def __call__(self, terms: Float[Array, "block position lane"]) -> Float[Array, " row"]:
        of_pieces = jax.ops.segment_sum(terms.ravel(), self.owner.ravel(), len(self.piece))
        return jax.ops.segment_sum(of_pieces[self.piece], self.history, len(self.piece))[
            self.merged
        ]


class Likelihood(eqx.Module):
    """The log-likelihood of a model on a data set, as a function of a flat vector `theta`.

    `theta` holds link-scale coefficients in the units of the data. The function works under `jit`,
    `grad`, `vmap` and `hessian`. It is a pytree: pass it as an argument of a compiled function,
    and similar data compile nothing new.

    Attributes:
        names: One for each entry of `theta`.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    _layout: Layout
    _totals: Totals

    def __init__(self, model: Model, data: Histories) -> None:
        plan = Plan.of(Design.of(model, data))
        self.names, self._layout, self._totals = plan.design.names, plan.layout, Totals.of(plan)

    def __call__(self, theta: Float[ArrayLike, " coefficient"]) -> Float[Array, ""]:
        return _total(self._layout, self._checked(theta))

    def per_history(self, theta: Float[ArrayLike, " coefficient"]) -> Float[Array, " history"]:
        """The log probability of each row's history, not weighted by its count."""
        return per_history(self._layout, self._totals, self._checked(theta))

    def _checked(self, theta: ArrayLike) -> Theta:
        vector = jnp.asarray(theta, self._layout.steps.weights.dtype)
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


def padded(theta: Theta) -> Theta:
    return jnp.pad(theta, (0, padded_length(len(theta)) - len(theta)))


@jax.jit
def _total(layout: Layout, theta: Theta) -> Float[Array, ""]:
    return kernel.log_likelihood(layout, padded(theta))


@jax.jit
def per_history(layout: Layout, totals: Totals, theta: Theta) -> Float[Array, " history"]:
    return totals(kernel.log_scales(layout, padded(theta)))
