"""The obvious JAX likelihood: a `vmap` of a `scan` over full matrices, on merged histories."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

jax.config.update("jax_enable_x64", True)


class Data(NamedTuple):
    events: Array
    first: Array
    mass: Array
    counts: Array


def prepare(events: np.ndarray, mass: np.ndarray) -> Data:
    rows, counts = np.unique(np.column_stack([mass, events]), axis=0, return_counts=True)
    events = rows[:, 1:].astype(int)
    return jax.device_put(Data(events, (events > 0).argmax(axis=1), rows[:, 0], 1.0 * counts))


def log_likelihood(theta: Array, data: Data) -> Array:
    own, (a, b, c, d, e, f, p0, p1, s0, s1, i0, i1) = theta[:-12], theta[-12:]
    breeder = jnp.array([0.0, 1.0, 1.0])
    moves = jax.nn.softmax(jnp.array([[0, a, b], [c, 0, d], [e, f, 0]]))
    detection, sure = jax.nn.sigmoid(p0 + p1 * breeder), jax.nn.sigmoid(s0 + s1 * breeder)
    assignment = jnp.column_stack([jnp.diag(sure), 1 - sure])
    live = jnp.column_stack([1 - detection, detection[:, None] * assignment])
    emission = jnp.vstack([live, jnp.eye(5)[0]])
    initial = jax.nn.softmax(jnp.array([0, i0, i0 + i1]))

    def survival(t: Array, first: Array, mass: Array) -> Array:
        if len(own) == 4:
            old = 2 + t - first >= 8
            return jax.nn.sigmoid(own[0] + own[1] * breeder + old * (own[2] + own[3] * breeder))
        by_state, by_time = jnp.pad(own[1:3], (1, 0)), jnp.pad(own[3:-1], (1, 0))
        return jax.nn.sigmoid(own[0] + by_state + by_time[t] + own[-1] * mass)

    def history(events: Array, first: Array, mass: Array) -> Array:
        def step(states: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            t, event = inputs
            s = survival(t, first, mass)[:, None]
            matrix = jnp.vstack([jnp.hstack([s * moves, 1 - s]), jnp.eye(4)[3]])
            moved = jnp.where(t >= first, states @ matrix * emission[:, event], states)
            return moved / moved.sum(), jnp.log(moved.sum())

        start = jnp.append(initial * assignment[:, events[first] - 1], 0)
        terms = jax.lax.scan(step, start / start.sum(), (jnp.arange(len(events) - 1), events[1:]))
        return jnp.log(start.sum()) + terms[1].sum()

    return data.counts @ jax.vmap(history)(data.events, data.first, data.mass)
