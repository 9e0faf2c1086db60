"""Vital rates on the mesh, and the blocks that they make."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .blocks import Blocks, Kernel
from .eigen import State

PROBABILITIES = ("survival", "fertility", "twinning", "sex_ratio", "offspring_survival")
NORMALS = ("growth", "inheritance")
EVICTIONS = ("none", "renormalise", "edges")

_ROUNDING = 1e-9


def allowed(name: str, values: Array) -> Bool[Array, "..."]:
    """It takes NumPy or JAX arrays."""
    low = values > 0 if name.endswith("_sd") else (values >= 0) | (name in NORMALS)
    return low & (abs(values) <= (1 + _ROUNDING if name in PROBABILITIES else 1e300))


def shift(name: str, values: Array, by: Array | None) -> Array:
    """Move a rate on its link's scale: a probability's logit, a mean itself, or a count's log."""
    if by is None or name in NORMALS:
        return values if by is None else values + by
    if name not in PROBABILITIES:
        return values * jnp.exp(by)
    total = values.sum(axis=-2, keepdims=True) if values.ndim == 3 else values
    return values * jnp.exp(by) / (1 + total * jnp.expm1(by))


class Vitals(eqx.Module):
    """Each rate is `[class, #age, #size]`; a matrix model's are `[class, #age, to, from]`.

    Attributes:
        sizes: The mesh's midpoints, if there is one.
        after_survival: Whether only survivors breed, so that recruitment has survival as a factor.
    """

    rates: dict[str, Array]
    mixing: Float[Array, "to_class from_class"]
    sizes: Float[Array, " size"] | None
    shape: tuple[int, int, int] = eqx.field(static=True)
    eviction: str = eqx.field(static=True)
    after_survival: bool = eqx.field(static=True)
    limit: int = eqx.field(static=True)

    @property
    def is_matrix(self) -> bool:
        return self.rates["survival"].ndim == 4

    @property
    def survival(self) -> State:
        rate = self.rates["survival"]
        return jnp.broadcast_to(rate.sum(axis=2) if self.is_matrix else rate, self.shape)

    @property
    def recruitment(self) -> State:
        rates = self.rates
        if "recruitment" in rates:
            rate = rates["recruitment"]
            return jnp.broadcast_to(rate.sum(axis=2) if self.is_matrix else rate, self.shape)
        born = rates["fertility"] * (1 + rates["twinning"]) * rates["sex_ratio"]
        born *= rates["offspring_survival"] * (self.survival if self.after_survival else 1)
        return jnp.broadcast_to(born, self.shape)

    @property
    def width(self) -> Float[Array, ""]:
        assert self.sizes is not None
        return (self.sizes[-1] - self.sizes[0]) / (len(self.sizes) - 1)

    def blocks(self) -> Blocks:
        """With any rate out of its range, they and their derivatives are NaN."""
        checks = [allowed(name, x).all() for name, x in self.rates.items()]
        valid = jnp.where(
            jnp.stack([*checks, allowed("survival", self.survival).all()]).all(), 1, jnp.nan
        )
        if self.is_matrix:
            ones, rates = valid * jnp.ones(self.shape), self.rates
            return Blocks(
                ones, rates["survival"], ones, rates["recruitment"], self.mixing, self.limit
            )
        growth, inheritance = map(self._kernel, NORMALS)
        parts = valid * self.survival, growth, valid * self.recruitment, inheritance
        return Blocks(*parts, self.mixing, self.limit)

    def tails(self, name: str) -> tuple[Array, Array]:
        """The probability that falls below the mesh, and above it."""
        assert self.sizes is not None
        mean, sd = self.rates[name], self.rates[f"{name}_sd"]
        low, high = self.sizes[0] - self.width / 2, self.sizes[-1] + self.width / 2
        return jax.scipy.special.ndtr((low - mean) / sd), jax.scipy.special.ndtr((mean - high) / sd)

    def _kernel(self, name: str) -> Kernel:
        n_classes, _, n = self.shape
        if self.sizes is None:
            return jnp.ones((n_classes, 1, 1, 1))
        mean, sd = jnp.broadcast_arrays(
            self.rates[name], self.rates[f"{name}_sd"], jnp.zeros((1, 1, n))
        )[:2]
        scores = (self.sizes[None, None, :, None] - mean[:, :, None]) * (1 / sd)[:, :, None]
        if self.eviction == "renormalise":
            return jax.nn.softmax(-(scores**2) / 2, axis=2)
        # Subnormal numbers, and products that would make them, are slow on some processors.
        density = jnp.where(scores**2 < 900, jnp.exp(-jnp.minimum(scores**2, 900) / 2), 0)
        kernel = density * (self.width / (2 * jnp.pi) ** 0.5 / sd)[:, :, None]
        if self.eviction == "none":
            return kernel
        below, above = (jnp.broadcast_to(x, mean.shape) for x in self.tails(name))
        kernel = kernel.at[:, :, 0].add(below).at[:, :, -1].add(above)
        return kernel / kernel.sum(axis=2, keepdims=True)
