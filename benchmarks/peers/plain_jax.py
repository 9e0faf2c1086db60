"""The obvious JAX likelihood: a `vmap` of a `scan` over full matrices, on merged histories."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Data(NamedTuple):
    events: Array
    first: Array
    mass: Array
    counts: Array


def prepare(events: np.ndarray, mass: np.ndarray) -> Data:
    rows, counts = np.unique(np.column_stack([mass, events]), axis=0, return_counts=True)
    events = rows[:, 1:].astype(int)
    return jax.device_put(Data(events, (events > 0).argmax(axis=1), rows[:, 0], 1.0 * counts))


def shared_rates(theta: Array) -> tuple[Array, ...]:
    """The moves, detection, the chance of a sure state, and the first state."""
    a, b, c, d, e, f, p0, p1, s0, s1, i0, i1 = theta
    breeder = jnp.array([0.0, 1.0, 1.0])
    moves = jax.nn.softmax(jnp.array([[0, a, b], [c, 0, d], [e, f, 0]]))
    detection, sure = jax.nn.sigmoid(p0 + p1 * breeder), jax.nn.sigmoid(s0 + s1 * breeder)
    return moves, detection, sure, jax.nn.softmax(jnp.array([0, i0, i0 + i1]))


def log_likelihood(theta: Array, data: Data) -> Array:
    own, (moves, detection, sure, initial) = theta[:-12], shared_rates(theta[-12:])
    breeder = jnp.array([0.0, 1.0, 1.0])
    assignment = jnp.column_stack([jnp.diag(sure), 1 - sure])
    live = jnp.column_stack([1 - detection, detection[:, None] * assignment])
    emission = jnp.vstack([live, jnp.eye(5)[0]])

    def survival(t: Array, first: Array, mass: Array) -> Array:
        if len(own) == 4:
            old = 2 + t - first >= 8
            return jax.nn.sigmoid(own[0] + own[1] * breeder + old * (own[2] + own[3] * breeder))
        by_state, by_time = jnp.pad(own[1:3], (1, 0)), jnp.pad(own[3:21], (1, 0))
        return jax.nn.sigmoid(
            own[0] + by_state + by_time[t] + (own[21] * mass if len(own) > 21 else 0)
        )

    return _forward(data, survival, moves, emission, initial[:, None] * assignment)


def banded(theta: Array, data: Data, n: int = 100) -> Array:
    a, b, down, up, (detection, sure) = *theta[:4], jax.nn.sigmoid(theta[4:])
    odds = jnp.eye(n) + jnp.exp(down) * jnp.eye(n, k=-1) + jnp.exp(down + up) * jnp.eye(n, k=1)
    assignment = jnp.column_stack([sure * jnp.eye(n), jnp.full(n, 1 - sure)])
    live = jnp.column_stack([jnp.full(n, 1 - detection), detection * assignment])
    emission, moves = jnp.vstack([live, jnp.eye(n + 2)[0]]), odds / odds.sum(axis=1, keepdims=True)

    def survival(t: Array, first: Array, mass: Array) -> Array:
        return jnp.full(n, jax.nn.sigmoid(a + b * mass))

    return _forward(data, survival, moves, emission, assignment / n)


def _forward(data: Data, survival: Any, moves: Array, emission: Array, starts: Array) -> Array:

    def history(events: Array, first: Array, mass: Array) -> Array:
        def step(states: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            t, event = inputs
            s = survival(t, first, mass)[:, None]
            matrix = jnp.vstack([jnp.hstack([s * moves, 1 - s]), jnp.eye(len(emission))[-1]])
            moved = jnp.where(t >= first, states @ matrix * emission[:, event], states)
            return moved / moved.sum(), jnp.log(moved.sum())

        start = jnp.append(starts[:, events[first] - 1], 0)
        terms = jax.lax.scan(step, start / start.sum(), (jnp.arange(len(events) - 1), events[1:]))
        return jnp.log(start.sum()) + terms[1].sum()

    return data.counts @ jax.vmap(history)(data.events, data.first, data.mass)


def in_blocks(function: Any, data: Data, theta: Array) -> Any:
    """The value and gradient, 100 animals at a time. All of 100 states at once would need 15 GB."""
    blocks = jax.tree.map(lambda x: x.reshape(-1, 100, *x.shape[1:]), data)
    parts = jax.lax.map(lambda block: jax.value_and_grad(function)(theta, block), blocks)
    return jax.tree.map(lambda x: x.sum(axis=0), parts)
