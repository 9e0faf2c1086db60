"""The dominant eigenpair of a non-negative operator, and its derivatives of every order.

The iteration adds a share of the identity. That leaves the Perron root alone as the largest in
modulus, so periodic and reducible life cycles converge too. Whatever fails to converge is NaN.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

State = Float[Array, "class age size"]
Scalar = Float[Array, ""]

_SHIFT = 0.1


class Operator(eqx.Module):
    @property
    @abc.abstractmethod
    def limit(self) -> int:
        """On the number of iterations."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @abc.abstractmethod
    def __call__(self, x: State) -> State: ...

    def transposed(self, x: State) -> State:
        return jax.vjp(self.__call__, x)[1](x)[0]


class _Transposed(Operator):
    inner: Operator

    @property
    def limit(self) -> int:
        return self.inner.limit

    @property
    def shape(self) -> tuple[int, ...]:
        return self.inner.shape

    def __call__(self, x: State) -> State:
        return self.inner.transposed(x)

    def transposed(self, x: State) -> State:
        return self.inner(x)


def _iterate(step: Callable[[State], tuple[State, Scalar]], start: State, limit: int) -> State:
    """Repeat a step, which also gives its relative change, until that is at rounding."""
    tolerance = 200 * jnp.finfo(start.dtype).eps
    carry = (0, start, jnp.full((), jnp.inf, start.dtype))
    _, x, change = jax.lax.while_loop(
        lambda c: (c[0] < limit) & (c[2] > tolerance), lambda c: (c[0] + 1, *step(c[1])), carry
    )
    return jnp.where(change <= tolerance, x, jnp.nan)


@jax.custom_jvp
def right(operator: Operator) -> State:
    """The right eigenvector, which sums to one."""

    def step(x: State) -> tuple[State, Scalar]:
        y = operator(x)
        total = y.sum()
        move = jnp.where(total == 0, 0, y / jnp.where(total == 0, 1, total) - x)
        return x + move / (1 + _SHIFT), jnp.abs(move).sum()

    start = jnp.ones(operator.shape)
    return _iterate(step, start / start.size, operator.limit)


@right.defjvp
def _right_jvp(primals: Any, tangents: Any) -> tuple[State, State]:
    (operator,) = primals
    w = right(operator)
    value, pushed = operator(w).sum(), _pushed(operator, tangents[0], w)

    def bordered(x: State) -> State:
        # The last term moves the zero eigenvalue of `value - operator` to `value` (Brauer 1952).
        return x - operator(x) / value + w * x.sum()

    def solve(apply: Callable[[State], State], b: State) -> State:
        def step(x: State) -> tuple[State, Scalar]:
            move = b - apply(x)
            size = jnp.abs(x).sum() + jnp.abs(b).sum()
            return x + move / (1 + _SHIFT), jnp.abs(move).sum() / jnp.where(size > 0, 50 * size, 1)

        return _iterate(step, b, 2 * operator.limit)

    change = jax.lax.custom_linear_solve(bordered, pushed / value, solve, solve)
    return w, change - w * change.sum()


def _pushed(operator: Operator, tangent: Operator, x: State) -> State:
    return jax.jvp(lambda a: a(x), (operator,), (tangent,))[1]


def left(operator: Operator, w: State) -> State:
    """The left eigenvector, whose product with `w` is one."""
    v = right(_Transposed(operator))
    return v / (v * w).sum()


@jax.custom_jvp
def dominant(operator: Operator) -> Scalar:
    """The eigenvalue. Its gradient costs one more iteration, for the left eigenvector."""
    return operator(right(operator)).sum()


@dominant.defjvp
def _dominant_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    (operator,) = primals
    w = right(operator)
    return operator(w).sum(), (left(operator, w) * _pushed(operator, tangents[0], w)).sum()
