"""The projection kernel, held as one size-by-size block for each class and age."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .eigen import Operator, State

Kernel = Float[Array, "class #age to from"]


def _times(kernel: Kernel, x: State, transposed: bool = False) -> State:
    to, source = "ji" if transposed else "ij"
    if kernel.shape[1] == 1:
        return jnp.einsum(f"qij,qa{source}->qa{to}", kernel[:, 0], x)
    return jnp.einsum(f"qaij,qa{source}->qa{to}", kernel, x)


class Blocks(Operator):
    """P is `growth * survival` and leads to the next age; the last age leads to itself.

    F is `inheritance * recruitment` and leads to the first age, in the classes that `mixing` gives.
    Columns are the source.
    """

    survival: State
    growth: Kernel
    recruitment: State
    inheritance: Kernel
    mixing: Float[Array, "to_class from_class"]
    max_iterations: int = eqx.field(static=True)

    @property
    def limit(self) -> int:
        return self.max_iterations

    @property
    def shape(self) -> tuple[int, ...]:
        return self.survival.shape

    def survivors(self, x: State) -> State:
        grown = _times(self.growth, self.survival * x)
        return jnp.pad(grown[:, :-1], ((0, 0), (1, 0), (0, 0))).at[:, -1].add(grown[:, -1])

    def recruits(self, x: State) -> Float[Array, "class 1 size"]:
        born = self.recruitment * x
        if self.inheritance.shape[1] == 1:
            born = born.sum(axis=1, keepdims=True)
        return (self.mixing @ _times(self.inheritance, born).sum(axis=1))[:, None]

    def at_first_age(self, newborn: Float[Array, "class 1 size"]) -> State:
        return jnp.pad(newborn, ((0, 0), (0, self.shape[1] - 1), (0, 0)))

    def __call__(self, x: State) -> State:
        return self.survivors(x) + self.at_first_age(self.recruits(x))

    def destinations(self, v: State) -> tuple[State, Float[Array, "class 1 size"]]:
        """The values that survivors and recruits reach, by their source's class and age."""
        return jnp.concatenate([v[:, 1:], v[:, -1:]], axis=1), (self.mixing.T @ v[:, 0])[:, None]

    def prospects(self, v: State) -> tuple[State, State]:
        """The transposes of P and of F, applied to `v`."""
        older, newborn = self.destinations(v)
        newborn = jnp.broadcast_to(newborn, (len(v), self.inheritance.shape[1], v.shape[2]))
        return (
            self.survival * _times(self.growth, older, True),
            self.recruitment * _times(self.inheritance, newborn, True),
        )

    def transposed(self, x: State) -> State:
        return jnp.add(*self.prospects(x))

    def block(self, age: Array | int) -> Float[Array, "class to from"]:
        """Of P, at one age."""
        return self.growth[:, age % self.growth.shape[1]] * self.survival[:, age, None]


class Lifetimes(Operator):
    """The next-generation operator F (I - P)^-1, on newborns."""

    blocks: Blocks
    staying: Float[Array, "class to from"]

    @classmethod
    def of(cls, blocks: Blocks) -> "Lifetimes":
        """NaN if some animals never die."""
        staying = jnp.linalg.inv(jnp.eye(blocks.shape[2])[None] - blocks.block(-1))
        lives, eps = staying.sum(axis=1), jnp.finfo(staying.dtype).eps
        return cls(
            blocks, staying * jnp.where(((lives > 0.5) & (lives < eps**-0.7)).all(), 1, jnp.nan)
        )

    @property
    def limit(self) -> int:
        return self.blocks.limit

    @property
    def shape(self) -> tuple[int, ...]:
        return self.blocks.shape[0], 1, self.blocks.shape[2]

    def visits(self, x: State) -> State:
        """(I - P)^-1 x: the censuses that these animals will spend in each state."""

        def age(arriving: Array, a: Array) -> tuple[Array, Array]:
            here = arriving + x[:, a]
            growth = self.blocks.growth[:, a % self.blocks.growth.shape[1]]
            return jnp.einsum("qij,qj->qi", growth, self.blocks.survival[:, a] * here), here

        arriving, young = jax.lax.scan(age, 0 * x[:, 0], jnp.arange(x.shape[1] - 1))
        last = jnp.einsum("qij,qj->qi", self.staying, arriving + x[:, -1])
        return jnp.concatenate([young.swapaxes(0, 1), last[:, None]], axis=1)

    def __call__(self, x: State) -> State:
        return self.blocks.recruits(self.visits(self.blocks.at_first_age(x)))
