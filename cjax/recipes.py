"""Well-known models, each a few steps. Print one to see its matrices.

Every rate is a formula, a number or a `Rate`. Each recipe also takes `mixtures` and the other
options of `StepModel`.
"""

from collections.abc import Hashable, Sequence
from itertools import product
from typing import Any

from .models import Step, StepModel
from .models.rates import RateLike
from .models.states import event_codes, state_names

__all__ = [
    "live_dead",
    "memory",
    "misclassification",
    "recoveries",
    "recruitment",
    "temporary_emigration",
    "transience",
    "trap_dependence",
    "uncertain_sex",
]


def recoveries(
    survival: RateLike = "~ 1", reporting: RateLike = "~ 1", **options: Any
) -> StepModel:
    """Dead recoveries (Seber 1970). The events are 1, marked, and D, found dead since the last.

    `reporting` is the chance that a death is reported. Like survival, it takes its variables from
    the start of the interval.
    """
    return StepModel(
        ["alive"],
        ["1", "D"],
        dead=["recovered", "dead"],
        transition=[
            Step(
                "survival",
                "s * -; - - *; - - *",
                survival,
                per_time=True,
                columns=["alive", "died", "dead"],
            ),
            Step("reporting", "* - -; - r *; - - *", reporting),
        ],
        event=Step("detection", "* p -; - - *; * - -", 0, capture=True),
        **options,
    )


def live_dead(
    survival: RateLike = "~ 1",
    detection: RateLike = "~ 1",
    reporting: RateLike = "~ 1",
    fidelity: RateLike = 1,
    **options: Any,
) -> StepModel:
    """Live captures and dead recoveries together (Burnham 1993). The events are 1 and D.

    `fidelity` is the chance of staying in the study area for one unit of time. One that leaves
    is never caught again, but survives and is reported as the others are.
    """
    dies = ["here", "away", "died", "dead"]
    return StepModel(
        ["here", "away"],
        ["1", "D"],
        dead=["recovered", "dead"],
        transition=[
            Step(
                "survival",
                "s - * -; - s * -; - - - *; - - - *",
                survival,
                per_time=True,
                columns=dies,
            ),
            Step(
                "fidelity",
                "f * - -; - * - -; - - * -; - - - *",
                fidelity,
                per_time=True,
                columns=dies,
            ),
            Step("reporting", "* - - -; - * - -; - - r *; - - - *", reporting),
        ],
        event=Step("detection", "* p -; * - -; - - *; * - -", detection, capture=True),
        **options,
    )


def transience(
    survival: RateLike = "~ 1",
    detection: RateLike = "~ 1",
    transience: RateLike = "~ 1",
    **options: Any,
) -> StepModel:
    """A share of newly marked animals is passing through (Pradel et al. 1997).

    `survival` is that of residents. Transients leave at once, which counts as death.
    """
    return StepModel(
        ["resident", "transient"],
        ["1"],
        initial=Step("transience", "* t -", transience),
        transition=Step("survival", "s - *; - - *; - - *", survival, per_time=True),
        event=Step("detection", "* p; * p; * -", detection, capture=True),
        **options,
    )


def trap_dependence(
    survival: RateLike = "~ 1", detection: RateLike = "~ state", **options: Any
) -> StepModel:
    """Detection depends on the last occasion (Pradel & Sanz-Aguilar 2012).

    `state` says whether the animal was "caught" or "missed" then.
    """
    return StepModel(
        ["caught", "missed"],
        ["1"],
        transition=[
            Step("survival", "s - *; - s *; - - *", survival, per_time=True),
            Step("detection", "p * -; p * -; - - *", detection, capture=True),
        ],
        event=Step("record", "- *; * -; * -"),
        **options,
    )


def temporary_emigration(
    survival: RateLike = "~ 1",
    detection: RateLike = "~ 1",
    absence: RateLike = "~ state",
    **options: Any,
) -> StepModel:
    """Animals leave the study area and come back (Kendall & Nichols 2002).

    `absence` is the chance of being away on the next occasion, by whether the animal is "present"
    or "absent" now. If it is the same for both, it is confounded with detection.
    """
    return StepModel(
        ["present", "absent"],
        ["1"],
        transition=[
            Step("survival", "s - *; - s *; - - *", survival, per_time=True),
            Step("absence", "* a -; * a -; - - *", absence),
        ],
        event=Step("detection", "* p; * -; * -", detection, capture=True),
        **options,
    )


def recruitment(
    survival: RateLike = "~ 1",
    detection: RateLike = "~ state",
    recruitment: RateLike = "~ 1",
    **options: Any,
) -> StepModel:
    """A "prebreeder", event 1, becomes a "breeder", event 2, for good (Lebreton et al. 2003).

    Where prebreeders are seen only when marked, fix their detection at 0.
    """
    return StepModel(
        ["prebreeder", "breeder"],
        ["1", "2"],
        transition=[
            Step("survival", "s - *; - s *; - - *", survival, per_time=True),
            Step("recruitment", "* r -; - * -; - - *", recruitment),
        ],
        event=Step("detection", "* p -; * - p; * - -", detection, capture=True),
        **options,
    )


def memory(
    sites: Sequence[Hashable],
    survival: RateLike = "~ 1",
    detection: RateLike = "~ 1",
    transition: RateLike = "~ state:to_site",
    initial: RateLike = "~ state",
    **options: Any,
) -> StepModel:
    """A move depends on the last two sites (Rouan, Choquet & Pradel 2009). Events are the sites.

    The state "A>B" is at B, having been at A. Formulas can use its `previous` and its `site`, and
    for a move `to_site`. The site before first capture is hidden, so `initial` is estimated.
    """
    names = event_codes(state_names(sites), "site")
    pairs = list(product(names, names))
    moves = [["-" if c != b else "*" if d == b else "m" for c, d in pairs] for _, b in pairs]
    seen = [["*", *("p" if site == b else "-" for site in names)] for _, b in pairs]
    known = {"previous": [a for a, _ in pairs], "site": [b for _, b in pairs]}
    return StepModel(
        [f"{a}>{b}" for a, b in pairs],
        names,
        initial=_initial(len(pairs), initial),
        transition=[
            _survival(len(pairs), survival),
            Step("transition", _with_dead(moves), transition),
        ],
        event=Step("detection", [*seen, ["*", *"-" * len(names)]], detection, capture=True),
        state_covariates=known | options.pop("state_covariates", {}),
        **options,
    )


def misclassification(
    states: Sequence[Hashable],
    survival: RateLike = "~ 1",
    detection: RateLike = "~ 1",
    transition: RateLike = "~ state:to",
    assignment: RateLike = "~ 1",
    initial: RateLike = "~ state",
    **options: Any,
) -> StepModel:
    """Each sighting records a state, which may be the wrong one (Pradel 2005).

    `assignment` gives each wrong `event`; the reference is the right one. Of the labellings that
    fit alike, the one taken is that with the fewest errors.
    """
    names = event_codes(state_names(states), "state")
    n = len(names)
    seen = [["*", *row] for row in _square(n, "p", "-")]
    return StepModel(
        names,
        names,
        initial=_initial(n, initial),
        transition=[
            _survival(n, survival),
            Step("transition", _with_dead(_square(n, "*", "m")), transition),
        ],
        event=[
            Step("detection", [*seen, ["*", *"-" * n]], detection, capture=True),
            Step(
                "assignment",
                [["*", *"-" * n], *(["-", *row] for row in _square(n, "*", "e"))],
                assignment,
            ),
        ],
        _misread="assignment",
        **options,
    )


def uncertain_sex(
    survival: RateLike = "~ state",
    detection: RateLike = "~ state",
    sexing: RateLike = "~ state",
    error: RateLike = 0,
    initial: RateLike = "~ 1",
    **options: Any,
) -> StepModel:
    """The sex is told at some sightings only (Nichols et al. 2004; Pradel et al. 2008).

    The states are "female" and "male", and the events F, M and U for unknown. `sexing` is the
    chance that a sighting gives a sex, and `error` that the sex given is wrong.
    """
    told = ["0", "female", "male", "U"]
    return StepModel(
        ["female", "male"],
        ["F", "M", "U"],
        initial=_initial(2, initial),
        transition=_survival(2, survival),
        event=[
            Step("detection", "* p -; * - p; * - -", detection, capture=True),
            Step("sexing", "* - - -; - x - *; - - x *", sexing, columns=told),
            Step("error", "* - - -; - * e -; - e * -; - - - *", error),
        ],
        **options,
    )


def _square(n: int, diagonal: str, elsewhere: str) -> list[list[str]]:
    return [[diagonal if i == j else elsewhere for j in range(n)] for i in range(n)]


def _with_dead(rows: list[list[str]]) -> list[list[str]]:
    return [*([*row, "-"] for row in rows), [*"-" * len(rows), "*"]]


def _initial(n: int, rate: RateLike) -> Step:
    return Step("initial", [["*", *"i" * (n - 1), "-"]], rate)


def _survival(n: int, rate: RateLike) -> Step:
    rows = [*([*row, "*"] for row in _square(n, "s", "-")), [*"-" * n, "*"]]
    return Step("survival", rows, rate, per_time=True)
