"""The three fitness metrics of Gimenez & Gaillard, as functions of paths."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int


class Life(NamedTuple):
    """One animal's sampled life; or, with a leading axis on every field, all of them.

    Attributes:
        state: A position in the model's live states, then its dead ones. It is -1 before first
            capture or after removal.
        offspring: Those of the state at each occasion.
        followed: Whether the animal's fate is followed from this occasion to the next.
        weight: 1, or 0 for the stand-in of a row whose count is zero.
        covariates: The numeric and boolean covariates of individuals.
    """

    state: Int[Array, "*animal occasion"]
    alive: Bool[Array, "*animal occasion"]
    offspring: Float[Array, "*animal occasion"]
    age: Float[Array, "*animal occasion"]
    followed: Bool[Array, "*animal occasion"]
    weight: Float[Array, "*animal"]
    covariates: dict[str, Float[Array, "*animal"]]


def lifetime_reproductive_success(life: Life) -> Float[Array, ""]:
    return life.offspring.sum()


def growth_rate(
    daughters: Float[Array, " occasion"], age: Float[Array, " occasion"]
) -> Float[Array, ""]:
    """The dominant eigenvalue of one animal's Leslie matrix; 0 without offspring.

    It solves `sum(daughters * rate**-age) = 1`, and is NaN with offspring at an age of 0.
    """
    breeds, grown = daughters > 0, age > 0
    safe_age = jnp.where(grown, age, 1)
    # An animal that never breeds solves a stand-in, so that derivatives stay finite.
    amounts = jnp.where(breeds.any(), daughters, 1 / len(daughters))
    largest = 0.8 * float(jnp.finfo(age.dtype).maxexp) * 0.69

    def terms(log_rate: Array) -> Array:
        return amounts * jnp.exp(jnp.minimum(-log_rate * safe_age, largest))

    def solve(_: object, start: Array) -> Array:
        def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            parts = terms(carry[0])
            step = jnp.log(parts.sum()) * parts.sum() / (parts * safe_age).sum()
            return carry[0] + step, step, carry[2] + 1

        tolerance = float(jnp.finfo(age.dtype).eps) ** 0.55
        carry = (start, jnp.ones_like(start), jnp.zeros((), jnp.int32))
        return jax.lax.while_loop(lambda c: (abs(c[1]) > tolerance) & (c[2] < 100), newton, carry)[
            0
        ]

    # The log of the sum is convex in the log rate. By Jensen's inequality this start lies left
    # of the root, from where Newton's method rises to it without overshooting.
    start = jnp.log(amounts.sum()) * amounts.sum() / (amounts * safe_age).sum()
    log_rate = jax.lax.custom_root(
        lambda r: terms(r).sum() - 1,
        jax.lax.stop_gradient(start),
        solve,
        lambda linear, y: y / linear(jnp.ones_like(y)),
    )
    rate = jnp.where(breeds.any(), jnp.exp(log_rate), 0)
    return jnp.where((breeds & ~grown).any(), jnp.nan, rate)


def lifetime_contribution(
    lives: Life, population: Float[Array, " occasion"] | None = None
) -> Float[Array, " animal"]:
    """Each animal's summed contribution to population growth: the paper's equation 3."""
    present = (lives.alive & lives.followed)[:, :-1]
    performance = lives.alive[:, 1:].astype(lives.offspring.dtype) + lives.offspring[:, :-1]
    weights = jnp.where(present, lives.weight[:, None], 0)
    marked = weights.sum(axis=0)
    mean = (weights * performance).sum(axis=0) / jnp.maximum(marked, 1)
    size = marked if population is None else jnp.pad(population, (0, len(marked)))[: len(marked)]
    share = jnp.where(marked >= 2, 1 / jnp.maximum(size - 1, 1), 0)
    return jnp.where(present, (performance - mean[None]) * share[None], 0).sum(axis=1)
