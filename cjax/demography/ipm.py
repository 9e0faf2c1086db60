"""`IPM`: a model by age, size or both."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from .._errors import ModelError, whole_number
from .cycles import Cycle, Parameters, as_limit, as_parameters, require_known
from .projection import Projection
from .rates import Mesh, Placed, Recruitment, Regressed, place
from .validity import lost
from .vitals import EVICTIONS, NORMALS, PROBABILITIES

_MOST_ENTRIES = 2 * 10**8


@dataclass(frozen=True, eq=False, kw_only=True)
class OnMesh(Cycle):
    placed: Mapping[str, Placed]

    @property
    def rate_names(self) -> tuple[str, ...]:
        return tuple(self.placed)

    @property
    def regressions(self) -> list[Regressed]:
        return [found for rate in self.placed.values() for found in rate.regressions]

    @property
    def estimates(self) -> dict[str, np.ndarray]:
        return {k: x for one in self.regressions for k, x in one.named(one.fit.theta).items()}

    def rates(self, parameters: Parameters, shifts: Mapping[str, Array]) -> dict[str, Array]:
        found: dict[str, Array] = {}
        for name, rate in self.placed.items():
            found |= zip(
                (name, f"{name}_sd"), rate.evaluate(parameters, shifts.get(name)), strict=False
            )
        return found

    def draws(self, n: int, random: np.random.Generator) -> dict[str, np.ndarray]:
        # One regression that serves two rates is drawn once.
        each = {
            fit: fit._draws(n, random) for fit in dict.fromkeys(x.fit for x in self.regressions)
        }
        return {k: x for one in self.regressions for k, x in one.named(each[one.fit]).items()}

    def deviations(self, group: str) -> dict[str, float]:
        tables = {
            x.name: x.fit.random_effects["sd"] for x in self.regressions if x.name in self.placed
        }
        return {name: float(sds[group]) for name, sds in tables.items() if group in sds}


class IPM(Projection):
    """An integral projection model: P = survival x growth, and F = recruitment x inheritance.

    A rate is a number, a fitted regression, or a JAX function of `(parameters, age, z)`, where
    `age` is a column and the size `z` is a row. Growth and inheritance are normal, so their
    functions return `(mean, sd)`. A regression gives the rate of a typical animal in a typical
    year, and its coefficients join `parameters` under names such as "survival: z".

    Args:
        size: The mesh: its lower and upper ends, and how many midpoints. None for age alone.
        ages: One for each census, the last open-ended; recruits enter the first. None for size
            alone.
        recruitment: Daughters for each female, or a `Recruitment` of several parts.
        covariates: For regressions' variables other than `age` and `z`: a value, or a function
            whose arguments are named `age`, `z` or both.
        eviction: What becomes of animals that grow off the mesh. With "none" they are lost, with a
            warning if that matters. "renormalise" spreads them over it, and "edges" keeps them at
            its ends.
        max_iterations: The limit on the search for the growth rate.
    """

    def __init__(
        self,
        *,
        survival: Any,
        recruitment: Any,
        growth: Any = None,
        inheritance: Any = None,
        size: tuple[float, float, int] | None = None,
        ages: Iterable[float] | None = None,
        parameters: Mapping[str, Any] | None = None,
        covariates: Mapping[str, Any] | None = None,
        eviction: str = "none",
        max_iterations: int | None = None,
    ) -> None:
        eviction = {"renormalize": "renormalise"}.get(eviction, eviction)
        require_known([eviction], EVICTIONS, "eviction")
        mesh = Mesh(_as_ages(ages), _as_sizes(size), covariates or {})
        if (entries := mesh.axes[0].size * mesh.axes[1].size ** 2) > _MOST_ENTRIES:
            raise ModelError(f"The blocks would have {entries:,} entries. Use fewer sizes or ages.")
        rates = {"survival": survival, "recruitment": recruitment}
        if isinstance(recruitment, Recruitment):
            rates = {"survival": survival} | {k: getattr(recruitment, k) for k in PROBABILITIES[1:]}
        for name, rate in zip(NORMALS, (growth, inheritance), strict=True):
            if (rate is None) != (size is None):
                raise ModelError(f"size and {name} go together. Give both, or neither.")
            rates |= {} if rate is None else {name: rate}
        cycle = OnMesh(
            ages=mesh.ages,
            sizes=mesh.sizes,
            eviction=eviction,
            after_survival=bool(getattr(recruitment, "after_survival", False)),
            max_iterations=as_limit(max_iterations),
            placed={name: place(name, rate, mesh, name in NORMALS) for name, rate in rates.items()},
        )
        self._begin(cycle, as_parameters({**cycle.estimates, **as_parameters(parameters)}))

    def rates(self) -> dict[str, Array]:
        """Each vital rate in each state, with `growth_sd`, `inheritance_sd` and `recruitment`."""
        vitals = self._vitals()
        found = vitals.rates | {"recruitment": vitals.recruitment}
        return {k: self._shown(jax.numpy.broadcast_to(x, vitals.shape)) for k, x in found.items()}

    def mesh_loss(self) -> pd.DataFrame:
        """What leaves the mesh in growth and in inheritance, before any correction.

        `stable` is the share lost at the stable structure and `worst` that from any one state.
        `effect` is the relative gain in the growth rate, were those animals kept at the edges.
        """
        if self.sizes is None:
            raise ModelError("This model has no sizes, so nothing leaves a mesh.")
        found = jax.device_get(lost(self._vitals()))
        self._require_finite("loss", found)
        return pd.DataFrame(found, ["stable", "worst", "effect"]).T


def _as_ages(ages: Iterable[float] | None) -> np.ndarray | None:
    if ages is None:
        return None
    values = np.array(list(ages) if isinstance(ages, Iterable) else [])
    if (
        values.dtype.kind not in "iuf"
        or values.ndim != 1
        or not len(values)
        or not ((steps := np.diff(values)) > 0).all()
        or not np.allclose(steps, steps[:1])
    ):
        raise ModelError(f"ages={ages!r} is not valid. Give one for each census, as in range(12).")
    return values


def _as_sizes(size: Any) -> np.ndarray | None:
    if size is None:
        return None
    if np.shape(size) != (3,) or not -np.inf < size[0] < size[1] < np.inf:
        raise ModelError(
            f"size={size!r} is not valid. Give (lowest, highest, number of midpoints)."
        )
    n = whole_number("The number of sizes", size[2], 2)
    return size[0] + (np.arange(min(n, 10**6)) + 0.5) * (size[1] - size[0]) / n
