"""The distribution of a reward that accrues over a life: offspring, or censuses.

With `a` and `b` the generating functions of one year's reward, given survival and jointly with
death, that of a life solves `g = a P'g + b`. Matching powers gives its coefficients one after
another with a single factorisation, and so without the aliasing of a Fourier transform. In powers
of `log x`, the same recursion gives the moments.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.special
from jaxtyping import Array, Float

from .._errors import ModelError, warn, whole_number
from .._tables import pad, padded_size
from .classes import as_shares
from .cycles import require_known
from .eigen import State
from .vitals import Vitals

if TYPE_CHECKING:
    from .projection import Projection

Chances = Float[np.ndarray, "class age size count"]
# The chances of each count given survival, and those jointly with death.
Rewards = tuple[Chances, Chances]

_NEGLIGIBLE = 1e-10


@dataclass(frozen=True, eq=False, repr=False)
class Lifetime:
    """The distribution of a count over a life.

    Attributes:
        probabilities: Of 0, 1, 2, ...
        groups: Each fixed group's `proportion`, `mean` and `variance`.
    """

    probabilities: pd.Series
    groups: pd.DataFrame
    _third: float

    @property
    def mean(self) -> float:
        return float(self.groups["proportion"] @ self.groups["mean"])

    @property
    def within(self) -> float:
        """The variance within groups: luck."""
        return float(self.groups["proportion"] @ self.groups["variance"])

    @property
    def between(self) -> float:
        """The variance of the groups' means: quality."""
        return float(self.groups["proportion"] @ (self.groups["mean"] - self.mean) ** 2)

    @property
    def variance(self) -> float:
        return self.within + self.between

    @property
    def share_between(self) -> float:
        return self.between / self.variance if self.variance > 0 else np.nan

    @property
    def skewness(self) -> float:
        central = self._third - 3 * self.mean * self.variance - self.mean**3
        return central / self.variance**1.5 if self.variance > 0 else np.nan

    def __repr__(self) -> str:
        split = f": {self.within:.4g} within groups (luck), {self.between:.4g} between (quality)"
        return (
            f"Mean {self.mean:.4g}, skewness {self.skewness:.3g}, chance of none "
            f"{self.probabilities[0]:.3g}\nVariance {self.variance:.4g}"
            + split
            * (len(self.groups) > 1)
        )


def pool(groups: Mapping[Any, Lifetime], proportions: Any = None) -> Lifetime:
    """The lifetimes of a population of fixed groups, each of which has its own model."""
    if not groups or not all(isinstance(x, Lifetime) for x in groups.values()):
        raise ModelError("Give lifetimes by name, as in {'low': model.lifespan()}.")
    if isinstance(proportions, Mapping):
        require_known(groups, proportions, "proportion for")
        proportions = [proportions[name] for name in groups]
    shares, parts = as_shares(proportions, len(groups)), list(groups.values())
    table = pd.concat([x.probabilities for x in parts], axis=1).fillna(0)
    rows = {
        "proportion": shares,
        "mean": [x.mean for x in parts],
        "variance": [x.variance for x in parts],
    }
    frame = pd.DataFrame(rows, pd.Index(list(groups), name="group"))
    return Lifetime(
        (table @ shares).rename("probability"), frame, shares @ [x._third for x in parts]
    )


def censuses(vitals: Vitals) -> Rewards:
    one = np.broadcast_to([0.0, 1.0], (*vitals.shape, 2))
    return one, one * (1 - np.asarray(vitals.survival))[..., None]


def offspring(model: "Projection", vitals: Vitals, litter: Any, breeders: str | None) -> Rewards:
    breeders = breeders or ("survivors" if vitals.after_survival else "any")
    require_known([breeders], ("any", "survivors", "dying"), "kind of breeders")
    lives, mean = np.asarray(vitals.survival), np.asarray(vitals.recruitment)
    able = {"any": np.ones_like(lives), "survivors": lives, "dying": 1 - lives}[breeders]
    chances = _litters(model, vitals, litter, mean, able)
    if (wrong := chances[..., 1:].sum(axis=-1) + (mean > 0) * (able == 0) > able + 1e-9).any():
        _, age, within = np.argwhere(wrong)[0]
        raise ModelError(
            f"More animals breed{model._cycle.place(age, within)} than breeders={breeders!r} and "
            "this litter allow. Give larger litters, or other breeders."
        )
    given = chances / np.where(able > 0, able, 1)[..., None]
    given[..., 0] = (1 - given[..., 1:].sum(axis=-1)).clip(0)
    none = np.broadcast_to(np.eye(given.shape[-1])[0], given.shape)
    if_dying = none if breeders == "survivors" else given
    return none if breeders == "dying" else given, (1 - lives)[..., None] * if_dying


def _litters(
    model: "Projection", vitals: Vitals, litter: Any, mean: np.ndarray, able: np.ndarray
) -> Chances:
    """The chances of one year's offspring, whatever the parent's fate. The first is not read."""
    rates = {name: np.asarray(x) for name, x in vitals.rates.items()}
    if litter is None and "fertility" in rates:
        each = rates["sex_ratio"] * rates["offspring_survival"]
        twice = mean * rates["twinning"] * each / (1 + rates["twinning"])
        return np.stack([0 * mean, mean - 2 * twice, twice], axis=-1)
    if litter is None or isinstance(litter, str):
        if litter not in ("poisson", "bernoulli"):
            raise ModelError(
                "The model gives only the mean number of offspring, and the variance of LRS needs "
                "more. Give litter='poisson' or 'bernoulli', or the chances of 0, 1, 2, ..."
            )
        if litter == "bernoulli":
            return np.stack([0 * mean, mean], axis=-1)
        rate = (mean / np.where(able > 0, able, 1))[..., None]
        if (length := rate.max() + 10 * rate.max() ** 0.5 + 15) * rate.size > 5e7:
            raise ModelError(
                f"A year's offspring reach {rate.max():,.0f}, too many to count. Narrow the mesh."
            )
        k = np.arange(int(length))
        logs = scipy.special.xlogy(k, rate) - rate - scipy.special.gammaln(k + 1)
        return able[..., None] * np.exp(logs)
    chances, shape = np.atleast_1d(np.asarray(litter, float)), model._shown(mean).shape  # type: ignore[arg-type]
    fits = all(n in (1, m) for n, m in zip(chances.shape[-2::-1], shape[::-1], strict=False))
    if (
        not fits
        or chances.ndim > len(shape) + 1
        or (chances < 0).any()
        or not np.allclose(chances.sum(axis=-1), 1)
    ):
        raise ModelError(
            f"litter is not valid. For each of {shape} states, give chances that sum to one."
        )
    chances = np.broadcast_to(chances, (*shape, chances.shape[-1])).reshape(*mean.shape, -1)
    means = chances @ np.arange(chances.shape[-1])
    # Sons as well as daughters may be counted, which is one factor throughout.
    if not np.allclose(means * mean.sum(), mean * means.sum(), rtol=1e-6, atol=1e-12):
        warn("The litters' means are out of proportion to recruitment. LRS follows the litters.")
    return chances


@partial(jax.jit, static_argnums=4)
def _series(
    vitals: Vitals, a: Array, b: Array, start: State, n: int
) -> Float[Array, "class power"]:
    blocks, (_, n_ages, m) = vitals.blocks(), vitals.shape
    # An animal that leaves the mesh has survived, and so has its reward, and then is lost.
    b += a * (vitals.survival - blocks.prospects(jnp.ones(vitals.shape))[0])[..., None]
    last = blocks.block(-1).swapaxes(1, 2)
    inverse = jnp.linalg.inv(jnp.eye(m)[None] - a[:, -1, :, :1] * last)
    b = jnp.moveaxis(b, -1, 0)

    def power(owed: Array, k: Array) -> tuple[Array, Array]:
        """`owed` holds what lower powers add to this one and the next."""
        known = owed[..., 0] + jnp.where(k < len(b), b[jnp.minimum(k, len(b) - 1)], 0)

        def younger(older: Array, age: Array) -> tuple[Array, tuple[Array, Array]]:
            ahead = jnp.einsum("qij,qi->qj", blocks.block(age), older)
            here = known[:, age] + a[:, age, :, 0] * ahead
            return here, (here, ahead)

        oldest = jnp.einsum("qij,qj->qi", inverse, known[:, -1])
        found = jax.lax.scan(younger, oldest, jnp.arange(n_ages), reverse=True)[1]
        g, ahead = (x.swapaxes(0, 1) for x in found)
        owed = jnp.pad((owed + a * ahead[..., None])[..., 1:], ((0, 0),) * 3 + ((0, 1),))
        return owed, (start * g).sum(axis=(1, 2))

    return jax.lax.scan(power, jnp.zeros_like(a), jnp.arange(n))[1].T


def distribution(vitals: Vitals, rewards: Rewards, start: State, most: int) -> Lifetime:
    most, first = whole_number("most", most), np.asarray(start)
    if not first.sum() > 0:
        raise ModelError("start holds no animals. Give some.")
    first, width = first / first.sum(), padded_size(rewards[0].shape[-1], 4)
    a, b = (pad(x, width, 3, 0) for x in rewards)
    shares, factorials = first.sum(axis=(1, 2)), np.array([1, 1, 2, 6])
    powers = np.arange(width)[:, None] ** np.arange(4.0) / factorials
    moments = np.asarray(_series(vitals, a @ powers, b @ powers, first, 4)) * factorials
    if not (np.allclose(moments[:, 0], shares, atol=1e-6) and (moments[:, 1] > -1e-9).all()):
        raise ModelError(
            "Some animals never die, so a lifetime has no end. Check survival at the last age."
        )
    for n in (128, 512, 2048, max(most + 1, 2048)):
        chances = np.asarray(_series(vitals, a, b, first, min(n, most + 1))).sum(axis=0).clip(0)
        if (beyond := 1 - chances.sum()) < _NEGLIGIBLE or n > most:
            break
    if beyond > 1e-6:
        warn(f"A share of {beyond:.2g} has more than {most:,}, and is not tabulated. Raise most.")
    chances = chances[: np.searchsorted(chances.cumsum(), 1 - _NEGLIGIBLE / 100) + 1]
    _, mean, square, _ = (moments / np.where(shares > 0, shares, 1)[:, None]).T
    groups = {"proportion": shares, "mean": mean, "variance": (square - mean**2).clip(0)}
    return Lifetime(
        pd.Series(chances, name="probability").rename_axis("count"),
        pd.DataFrame(groups, pd.RangeIndex(1, len(shares) + 1, name="group")),
        float(moments[:, 3].sum()),
    )
