"""The models of Plard et al. (2015): age structures, then size, then individual effects."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from .._errors import ModelError
from .cycles import require_known
from .ipm import IPM
from .rates import FromAge, Recruitment
from .regressing import regress
from .vitals import NORMALS

_NEEDED = ("survival", "fertility", *NORMALS)
_PARTS = ("fertility", "twinning", "offspring_survival")


def model_ladder(
    tables: Mapping[str, tuple[str, pd.DataFrame]],
    *,
    size: tuple[float, float, int],
    ages: Iterable[int],
    age_classes: Sequence[Sequence[float]] = ((), (2,), (2, 8), (2, 8, 12)),
    chosen: int = 2,
    sex_ratio: float = 0.5,
    after_survival: bool = False,
    eviction: str = "none",
) -> dict[str, IPM]:
    """Fit and build a model for each age structure, one that adds size, and one with `(1|id)` too.

    Every regression has `(1|year)`. The variance of growth depends on the age class, and survival
    has no individual effect, since each animal dies once. `summarise` gives the paper's table.

    Args:
        tables: For "survival", "fertility", "growth", "inheritance", and optionally "twinning" and
            "offspring_survival": the response's name, and a frame with it and the parent's `z`,
            `age`, `id` and the `year`. In a model by age, fertility and twinning are zero below the
            youngest age in their frames; other rates take their youngest class's value there.
        age_classes: For each age structure, the ages at which a new class starts.
        chosen: The position of the structure that the last two models use.
        size: With the remaining arguments, as in `IPM` and `Recruitment`.
    """
    require_known(tables, (*_NEEDED, *_PARTS[1:]), "table called")
    require_known(_NEEDED, tables, "table for")
    for name, (_, frame) in tables.items():
        require_known(("age", "z", "id", "year"), frame, f"column of {name} called")
    if not -len(age_classes) <= chosen < len(age_classes):
        raise ModelError(f"chosen={chosen} is not one of the {len(age_classes)} age structures.")
    ages = list(ages)

    def rate(name: str, breaks: Sequence[float], sized: bool, individual: bool) -> Any:
        response, frame = tables[name]
        inside = [x for x in breaks if frame["age"].min() < x <= frame["age"].max()]
        by_age = f"cut(age, {inside})" if inside else "1"
        terms = [
            by_age,
            *["z"] * sized,
            "(1|year)",
            *["(1|id)"] * (individual and name != "survival"),
        ]
        family, variance = (
            "gaussian" if name in NORMALS else "binomial",
            f"~ {by_age}" if name == "growth" else None,
        )
        fit = regress(f"{response} ~ {' + '.join(terms)}", frame, family, variance=variance)
        return FromAge(frame["age"].min(), fit) if breaks and name in _PARTS[:2] else fit

    def model(breaks: Sequence[float], sized: bool = False, individual: bool = False) -> IPM:
        rates = {k: rate(k, breaks, sized, individual) for k in tables if sized or k not in NORMALS}
        parts = {name: rates.pop(name) for name in _PARTS if name in rates}
        recruitment = Recruitment(**parts, sex_ratio=sex_ratio, after_survival=after_survival)
        return IPM(
            **rates,
            recruitment=recruitment,
            ages=ages,
            size=size if sized else None,
            eviction=eviction,
        )

    def title(breaks: Sequence[float]) -> str:
        return (
            f"age classes from {', '.join(f'{x:g}' for x in (ages[0], *breaks))}"
            if breaks
            else "no age"
        )

    models, breaks = {title(x): model(x) for x in age_classes}, age_classes[chosen]
    models[f"{title(breaks)} + size"] = model(breaks, True)
    models[f"{title(breaks)} + size + id"] = model(breaks, True, True)
    return models
