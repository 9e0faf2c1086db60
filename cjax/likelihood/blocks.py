"""Sweeps a block of animals forwards from first capture, and backwards for the gradient.

Each state is one scalar, vmapped so that animals lie along the vector lanes. After a block's last
sighting its steps need no look-up and no rescaling. With quadrature, every node is swept forwards
before any is swept back, so that its chance is known.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..hmm.sweeps import mass
from .logarithm import log
from .occasions import Chains, Phases
from .tuning import at, lane_sums, loop, put

Lanes = Float[Array, " lane"]
States = tuple[Lanes, ...]
Kept = tuple[Float[Array, "node occasion lane"], ...] | None


class Blocks(NamedTuple):
    """From `quiet` on, every animal is missed. Blocks of padding are last, and start too late."""

    kind: Int[Array, " block"]
    first: Int[Array, " block"]
    quiet: Int[Array, " block"]
    events: Int[Array, "block occasion lane"]
    features: tuple[tuple[Float[Array, "block #occasion lane"], ...], ...]
    counts: Float[Array, "block lane"]


class Sweeps(eqx.Module):
    """Nodes of padding are last, and have no weight."""

    form: Chains = eqx.field(static=True)
    fixed: Phases
    log_weights: Float[Array, " node"]

    def logs(self, free: Phases, blocks: Blocks, tuned: bool) -> Float[Array, "block lane"]:
        def block(k: Array, logs: Array) -> Array:
            return put(logs, self._integrated(free, _at(blocks, k), None, tuned)[0], k)

        return _over_blocks(tuned, blocks, block, jnp.zeros_like(blocks.counts))

    def gradient(self, free: Phases, blocks: Blocks, tuned: bool) -> tuple[Array, Phases]:
        n = len(self.log_weights)

        def block(k: Array, carry: Any) -> Any:
            (values, sums, kept), one = carry, _at(blocks, k)
            logs, chances, kept = self._integrated(free, one, kept, tuned)

            def node(j: Any, sums: Phases) -> Phases:
                sweep = _Sweep(self, free, one, j, tuned)
                return sweep.backwards(kept, one.counts * at(chances, j), sums)

            sums = node(0, sums) if n == 1 else loop(tuned, 0, self._n_nodes, n, node, sums)
            return values + jnp.where(one.counts == 0, 0, one.counts * logs), sums, kept

        empty = jnp.zeros((n, *blocks.events.shape[1:]), blocks.counts.dtype)
        carry = empty[0, 0], _zeros(free), (empty,) * len(self.form.visible)
        values, sums, _ = _over_blocks(tuned, blocks, block, carry)
        return lane_sums(tuned, [values])[0], sums

    def curvature(self, free: Phases, change: Phases, blocks: Blocks, tuned: bool) -> Any:
        """The gradient, and how it changes with the scalars."""
        return jax.jvp(lambda x: self.gradient(x, blocks, tuned)[1], (free,), (change,))

    @property
    def _n_nodes(self) -> Array:
        return (self.log_weights > -jnp.inf).sum(dtype=jnp.int32)

    def _integrated(self, free: Phases, block: Blocks, kept: Kept, tuned: bool) -> Any:
        """Each animal's log-likelihood and chance of each node, and `kept`."""
        if (n := len(self.log_weights)) == 1:
            logs, kept = _Sweep(self, free, block, 0, tuned).forwards(kept)
            return logs, jnp.ones_like(logs)[None], kept

        def node(k: Array, carry: Any) -> Any:
            logs, kept = _Sweep(self, free, block, k, tuned).forwards(carry[2])
            logs += at(self.log_weights, k)
            return put(carry[0], logs, k), jnp.maximum(carry[1], logs), kept

        def share(k: Array, carry: Any) -> Any:
            found = jnp.exp(at(terms, k) - top)
            return put(carry[0], found, k), carry[1] + found

        zero = jnp.zeros_like(block.counts)
        empty = jnp.zeros((n, len(zero)), zero.dtype)
        terms, top, kept = loop(tuned, 0, self._n_nodes, n, node, (empty, zero - jnp.inf, kept))
        possible = top > -jnp.inf
        top = jax.lax.stop_gradient(jnp.where(possible, top, 0))
        shares, total = loop(tuned, 0, self._n_nodes, n, share, (empty, zero))
        total = jnp.where(possible, total, 1)
        return jnp.where(possible, top + log(total), -jnp.inf), shares / total[None], kept


class _Sweep:
    """One block at one node."""

    def __init__(self, of: Sweeps, free: Phases, block: Blocks, node: Any, tuned: bool) -> None:
        self.form, self.block, self.node, self.n = of.form, block, node, len(block.events)
        self.free, self.fixed, self.tuned = free, of.fixed, tuned
        self.slopes = _at(free.slopes, node), of.fixed.slopes
        # It is written for one lane, and takes many alike.
        self.factors = self._factors(self.slopes[0], self._features(block.first))

    def _factors(self, slopes: Any, features: Any) -> Any:
        return self.form.factors({k: (x, self.slopes[1][k]) for k, x in slopes.items()}, features)

    def _features(self, t: Array) -> Any:
        return jax.tree.map(lambda x: at(x, t) if len(x) > 1 else x[0], self.block.features)

    def _start(self) -> tuple[Callable[..., States], Any, Any]:
        """A function of the scalars and then of one lane's values; the scalars; the lanes."""
        kind, first = self.block.kind, self.block.first
        begin = partial(self.form.begin, _at(self.fixed.start, kind))
        return (
            begin,
            _at(self.free.start, self.node, kind),
            (at(self.block.events, first), self._features(first)),
        )

    def _step(self, t: Array, quiet: bool) -> tuple[Callable[..., States], Any, Any]:
        kind = self.block.kind
        fixed = _at(self.fixed.steady, kind) | _at(self.fixed.varying, kind, t)
        free = _at(self.free.steady, self.node, kind), _at(self.free.varying, self.node, kind, t)

        def advance(free: Any, factors: Any, states: Any, *lane: Any) -> Any:
            inverse = 1 if quiet else _rescaling(states)[0]
            rescaled = tuple(x * inverse for x in states)
            return self.form.advance(fixed, free[0] | free[1], factors, rescaled, *lane)

        return advance, free, (None if quiet else at(self.block.events, t), self._features(t))

    def _keep(self, kept: Kept, states: States, t: Any) -> Kept:
        return kept and tuple(put(a, b, self.node, t) for a, b in zip(kept, states, strict=True))

    def forwards(self, kept: Kept) -> tuple[Lanes, Kept]:
        """Each animal's log-likelihood, and `kept` with its states after each occasion."""

        def step(quiet: bool, t: Array, carry: Any) -> Any:
            (states, exponent, kept), (advance, free, lanes) = carry, self._step(t, quiet)
            moved = jax.vmap(partial(advance, free))(self.factors, states, *lanes)
            exponent = exponent if quiet else exponent + _rescaling(states)[1]
            return moved, exponent, self._keep(kept, states, t - 1)

        (begin, free, lanes), block, n = self._start(), self.block, self.n
        states = jax.vmap(partial(begin, free))(self.factors, *lanes)
        carry = states, jnp.zeros_like(_rescaling(states)[1]), kept
        carry = loop(self.tuned, block.first + 1, block.quiet, n, partial(step, False), carry)
        states, exponent, kept = loop(self.tuned, block.quiet, n, n, partial(step, True), carry)
        total, doublings = mass(states), exponent.astype(jnp.int32).astype(states[0].dtype)
        logs = jnp.where(total == 0, -jnp.inf, log(jnp.where(total == 0, 1, total)))
        return logs + doublings * math.log(2), self._keep(kept, states, n - 1)

    def backwards(self, kept: Any, weights: Lanes, sums: Phases) -> Phases:
        """`sums`, with the gradient of the weighted log-likelihoods added."""
        block, node, n = self.block, self.node, self.n

        def step(quiet: bool, done: Array, carry: Any) -> Any:
            (later, own, varying), t = carry, n - 1 - done
            states, (advance, free, lanes) = _at(kept, node, t - 1), self._step(t, quiet)
            terms, of_factors, earlier = _per_lane(
                advance, free, (self.factors, states), lanes, later
            )
            if not quiet:
                # The slope of a state that cannot be reached may overflow, and is never used.
                earlier = tuple(map(jnp.where, [x > 0 for x in states], earlier, [0] * len(states)))
            found = self._summed(terms)
            own = jax.tree.map(jnp.add, own, (found[0], of_factors))
            return earlier, own, _added(varying, found[1], node, block.kind, t)

        total = mass(_at(kept, node, n - 1))
        last = jnp.where(total > 0, weights, 0) / jnp.where(total > 0, total, 1)
        own = _zeros(_at(sums.steady, node, block.kind)), _zeros(self.factors)
        carry = (last,) * len(kept), own, sums.varying
        carry = loop(self.tuned, 0, n - block.quiet, n, partial(step, True), carry)
        later, (steady, of_factors), varying = loop(
            self.tuned, n - block.quiet, n - 1 - block.first, n, partial(step, False), carry
        )
        begin, free, lanes = self._start()
        start, more = _per_lane(begin, free, (self.factors,), lanes, later)
        of_factors = jax.tree.map(jnp.add, of_factors, more)
        (slopes,) = (
            _per_lane(self._factors, self.slopes[0], (), lanes[1:], of_factors)
            if self.factors
            else ({},)
        )
        start, slopes = self._summed((start, slopes))
        start, steady = _added((sums.start, sums.steady), (start, steady), node, block.kind)
        return Phases(start, steady, varying, _added(sums.slopes, slopes, node))

    def _summed(self, terms: Any) -> Any:
        leaves, tree = jax.tree.flatten(terms)
        return jax.tree.unflatten(tree, lane_sums(self.tuned, leaves))


def _over_blocks(tuned: bool, blocks: Blocks, body: Any, carry: Any) -> Any:
    real = (blocks.first < blocks.events.shape[1]).sum(dtype=jnp.int32)
    return loop(tuned, 0, real, len(blocks.first), body, carry)


def _per_lane(function: Any, scalars: Any, own: Any, lanes: Any, slopes: Any) -> Any:
    """The pull-back of `slopes` to the scalars and to `own`, for each animal apart."""

    def lane(own: Any, lane: Any, slopes: Any) -> Any:
        return jax.vjp(lambda *x: function(*x, *lane), scalars, *own)[1](slopes)

    return jax.vmap(lane)(own, lanes, slopes)


def _at(tree: Any, *index: Any) -> Any:
    return jax.tree.map(lambda x: at(x, *index), tree)


def _added(tree: Any, gains: Any, *index: Any) -> Any:
    return jax.tree.map(lambda x, gain: put(x, at(x, *index) + gain, *index), tree, gains)


def _zeros(tree: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, tree)


def _rescaling(states: States) -> tuple[Array, Array]:
    """The power of two that brings the states' sum near one, and minus its exponent."""
    total = jax.lax.stop_gradient(mass(states))
    kind, whole = np.finfo(total.dtype), jnp.dtype(f"int{8 * total.dtype.itemsize}")
    bits, bias = jax.lax.bitcast_convert_type(total, whole), kind.maxexp - 1
    exponent = jax.lax.shift_right_logical(bits, jnp.asarray(kind.nmant, whole)) - bias
    return jax.lax.bitcast_convert_type((bias - exponent) << kind.nmant, total.dtype), exponent
