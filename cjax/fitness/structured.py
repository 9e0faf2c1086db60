"""Paths and counts for many states. They go through each step in turn, so no matrix is formed."""

from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._vectors import choose
from ..data import MISSED, UNSAMPLED
from ..likelihood.flows import VectorFlow
from ..likelihood.stepper import GAP, Parts, Stepper
from ..models.arrays import CHAINS, Animals
from ..models.design import Design
from ..models.tables import tables_of


def suits(design: Design) -> bool:
    return isinstance(Stepper(tables_of(design, personal=True), ()).flow, VectorFlow)


def animals_of(design: Design, rows: np.ndarray) -> Animals:
    return Animals.of(design, rows, CHAINS)


def _parts(stepper: Stepper, theta: Array, animals: Animals) -> Parts:
    """Each has the axes history and occasion."""
    t, shape = jnp.arange(animals.events.shape[1])[None], animals.events.shape
    last = jnp.where(animals.events > 0, t, 0).max(axis=1, keepdims=True)
    events = jnp.where((animals.events == MISSED) & (t < last), GAP, animals.events)
    own = {
        x: zip(getattr(animals, x).contexts, getattr(animals, x).features, strict=True)
        for x in CHAINS
    }
    where = [next(own[table.chain]) for table in stepper.tables]
    contexts = [jnp.broadcast_to(context, shape) for context, _ in where]
    features = [[jnp.broadcast_to(x, shape) for x in jnp.unstack(f, axis=-1)] for _, f in where]
    each = jax.vmap(jax.vmap(partial(stepper.parts, stepper.operands(theta, False))))
    parts = each(contexts, features, jnp.where(animals.followed, events, UNSAMPLED))
    return parts | {"begins": t <= animals.first[:, None], "followed": animals.followed}


def _arrived(stepper: Stepper, parts: Parts, states: Array) -> Array:
    return (
        jnp.where(parts["begins"], parts["fresh"], stepper.move(parts, states)) * parts["emission"]
    )


def paths(
    stepper: Stepper, theta: Array, animals: Animals, uniforms: Float[Array, "history occasion"]
) -> Int[Array, "history occasion"]:
    """It is -1 for an impossible history, and means nothing where an animal is not followed."""

    def forwards(states: Array, parts: Parts) -> tuple[Array, Array]:
        moved = _arrived(stepper, parts, states)
        scaled = moved / jnp.where(moved.sum() > 0, moved.sum(), 1)
        return (jnp.where(parts["followed"], scaled, states),) * 2

    def backwards(towards: Array, x: tuple[Array, Parts, Array]) -> tuple[Array, Array]:
        states, parts, uniform = x
        state = choose(states * towards, uniform)
        # A column of the transition matrix is a unit vector, pulled back through its steps.
        unit = (jnp.arange(len(states)) == state).astype(states.dtype)
        return jnp.where(parts["followed"], stepper.move(parts, unit, forwards=False), 1), state

    def one(parts: Parts, uniforms: Array) -> Array:
        ones = jnp.ones(len(stepper.visible), theta.dtype)
        last, filtered = jax.lax.scan(forwards, ones, parts)
        path = jax.lax.scan(backwards, ones, (filtered, parts, uniforms), reverse=True)[1]
        return jnp.where(last.sum() > 0, path, -1)

    # As with whole matrices, the last uniform draws the last state, even of a removed animal.
    at_end = jnp.arange(uniforms.shape[1])[None] == animals.end[:, None]
    return jax.vmap(one)(
        _parts(stepper, theta, animals), jnp.where(at_end, uniforms[:, -1:], uniforms)
    )


def counts(
    stepper: Stepper,
    theta: Array,
    animals: Animals,
    rewards: Float[Array, "history occasion state reward"],
    size: int,
) -> tuple[Float[Array, "history count"], Float[Array, "history state"]]:
    """The distribution of the summed rewards, and of the last state."""

    def step(joint: Array, x: tuple[Parts, Array]) -> tuple[Array, None]:
        parts, chances = x
        moved = jax.vmap(partial(_arrived, stepper, parts))(joint)
        moved = jnp.where(parts["begins"] & (jnp.arange(size) > 0)[:, None], 0, moved)
        shifted = [
            jnp.pad(moved[: size - k], ((k, 0), (0, 0))) * chance[None]
            for k, chance in enumerate(chances.T)
        ]
        return jnp.where(parts["followed"], reduce(jnp.add, shifted) / moved.sum(), joint), None

    def one(*inputs: Any) -> tuple[Array, Array]:
        joint = jax.lax.scan(step, jnp.zeros((size, len(stepper.visible)), theta.dtype), inputs)[0]
        return joint.sum(axis=1), joint.sum(axis=0)

    return jax.vmap(one)(_parts(stepper, theta, animals), rewards)
