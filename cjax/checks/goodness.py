"""`goodness_of_fit`: the U-CARE tests, and what they say."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.special

from .._errors import DataError
from .._html import notebook
from ..data import Histories
from ..inference.results import Result
from ..inference.summaries import as_text, paragraphs
from ..models import Model
from .sightings import By, Sightings
from .ucare import CJS_TESTS, MULTISTATE_TESTS, cjs_components, multistate_components

_LEVEL = 0.05
_SIGNED = ("3.SR", "2.CT")
_TRANSIENCE = "cjax.recipes.transience, or an effect of age on survival"
_DETECTION = "mixtures or (1|id) on detection"
_TRAP, _AWAY = "cjax.recipes.trap_dependence", "cjax.recipes.temporary_emigration"
# What each failure means, and what to try. A sign is that of a significant z.
_READINGS = {
    "3.SR+": ("New animals are seen again less often than old ones: transience", _TRANSIENCE),
    "3.SR-": ("Old animals are seen again less often than new ones", "age in survival"),
    "3.SR": ("New and old animals differ in being seen again, both ways", "age:time in survival"),
    "3.Sm": ("New and old animals differ in how soon they are seen again", _DETECTION),
    "2.CT-": ("Animals just caught are caught again more readily: trap-happiness", _TRAP),
    "2.CT+": ("Animals just caught are caught again less readily: trap-shyness", _TRAP),
    "2.CT": ("Detection depends on the last capture, both ways", _TRAP),
    "2.CL": ("A capture matters beyond the next occasion", f"{_AWAY}, or {_DETECTION}"),
    "3G.SR": ("New and old animals differ in being seen again, as with transience", _TRANSIENCE),
    "3G.Sm": ("An animal's past bears on when it is seen again", _DETECTION),
    "3G.WBWA": ("Where an animal goes depends on where it was: memory", "cjax.recipes.memory"),
    "M.ITEC": ("Detection depends on the last capture", f"states for that, as in {_TRAP}"),
    "M.LTEC": ("A capture matters beyond the next occasion", f"an unseen state, or {_DETECTION}"),
}


@dataclass(frozen=True, eq=False, repr=False)
class GoodnessOfFit:
    """Tests of the model in which every rate varies by time, and by state and group.

    Attributes:
        table: Each test's `statistic`, `df`, `p` and `result`, then the `overall` one. The signed
            tests have `z`, which is positive for transience and negative for trap-happiness.
        groups: The same for each group.
        components: The same for each group, occasion and site, with the `method` used.
        notes: What was collapsed or left out.
    """

    table: pd.DataFrame
    groups: pd.DataFrame
    components: pd.DataFrame
    notes: tuple[str, ...]

    @property
    def c_hat(self) -> float:
        """The overdispersion: the overall statistic over its degrees of freedom."""
        statistic, df = self.table.loc["overall", ["statistic", "df"]]
        return float(statistic / df) if df else np.nan

    @property
    def reading(self) -> tuple[str, ...]:
        """Which assumptions fail at the 5% level, and what addresses each."""
        tests, found = self.table.drop("overall"), []
        if not tests["df"].any():
            return ("These data are not testable: they have too few occasions or recaptures.",)
        for name, row in tests.iterrows():
            directed = abs(row["z"]) > scipy.special.ndtri(1 - _LEVEL / 2)
            if directed or row["p"] < _LEVEL:
                found.append(f"{name}{('+' if row['z'] > 0 else '-') if directed else ''}")
        lines = ["{}: {}. Try {}.".format(key.rstrip("+-"), *_READINGS[key]) for key in found]
        if {"3.SR+", "2.CT-"} <= set(found):
            lines.append(
                f"Both together suggest that animals differ in detection. Try {_DETECTION}."
            )
        if self.table.loc["overall", "p"] < _LEVEL:
            lines.append(
                f"The overall test fails, with c-hat {self.c_hat:.2f}. Mend the model first, and "
                "give any lack of fit that is left to compare, as c_hat=."
            )
        return tuple(lines) or ("No test fails. With few recaptures, they have little power.",)

    def _repr_html_(self) -> str:
        heading, notes = f"Goodness of fit, c-hat {self.c_hat:.3f}", [*self.reading, *self.notes]
        return notebook(heading, notes, {"Tests": self.table.reset_index()})

    def __repr__(self) -> str:
        heading = f"Goodness of fit, c-hat {self.c_hat:.3f}\n{as_text(self.table.reset_index())}"
        return "\n\n".join([heading, *paragraphs([*self.reading, *self.notes])])


def goodness_of_fit(
    data: Histories | Result, model: Model | None = None, *, by: By = None, collapse: bool = False
) -> GoodnessOfFit:
    """The four CJS tests, or with several codes the five multistate tests, as U-CARE gives them.

    Args:
        data: Histories, or a result, which brings its model.
        model: Says which events are uncertain, and which are recoveries. Without it, each code is
            taken as a site.
        by: Covariates whose groups are tested apart. Their statistics are added.
        collapse: Read every sighting alike. This is done anyway if an event is uncertain.
    """
    if isinstance(data, Result):
        model, data = data.model, data.data
    found = Sightings.of(data, model, collapse)
    if (data.counts % 1).any():
        place = data._place(int(np.argmax(data.counts % 1 > 0)))
        raise DataError(
            f"{place}: the count is fractional. The tests need whole animals; round it."
        )
    a, k, rows = len(found.names), len(found.labels), []
    names = []
    for group, each in found.groups(by):
        names.append(group)
        for t, now in list(enumerate(each))[1:]:
            parts = (
                cjs_components(now, t, k - t - 1)
                if a == 1
                else multistate_components(now, t, k - t - 1, a)
            )
            for test, _, site, (statistic, df, sign, method) in parts:
                z = round(sign * statistic**0.5, 3) + 0.0 if test in _SIGNED else np.nan
                where = found.labels[t], None if site is None else found.names[site]
                rows.append((group, test, *where, statistic, df, z, method))
    columns = ["group", "test", "occasion", "site", "statistic", "df", "z", "method"]
    components = pd.DataFrame(rows, columns=columns).astype(
        {"statistic": float, "df": int, "z": float}
    )
    components.insert(6, "p", _p(components))
    tests = CJS_TESTS if a == 1 else MULTISTATE_TESTS
    groups = {name: _totals(components[components["group"] == name], tests) for name in names}
    return GoodnessOfFit(
        _totals(components, tests), pd.concat(groups, names=["group"]), components, found.notes
    )


def _p(frame: pd.DataFrame) -> np.ndarray:
    return np.where(
        frame["df"] > 0, scipy.special.chdtrc(frame["df"].clip(1), frame["statistic"]), np.nan
    )


def _totals(components: pd.DataFrame, tests: tuple[str, ...]) -> pd.DataFrame:
    parts = components.groupby("test")
    table = parts[["statistic", "df"]].sum().reindex(tests, fill_value=0)
    table.loc["overall"] = table.sum()
    table = table.astype({"df": int}).assign(p=_p)
    table["z"] = parts["z"].sum(min_count=1) / np.sqrt(parts.size())
    table["z"] = table["z"].where(table["df"] > 0)
    table["result"] = np.select(
        [table["df"] == 0, table["p"] < _LEVEL], ["not testable", "fails"], "passes"
    )
    return table
