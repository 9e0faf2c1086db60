"""`Rate`: how one probability of a model is written."""

from collections.abc import Hashable, Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

from .._errors import ModelError, choices
from .links import LINKS


@dataclass(frozen=True, eq=False)
class Rate:
    """A formula, with fixed cells, a link or a prior.

    Attributes:
        formula: The right-hand side, as in "~ sex + time", or a number that fixes the rate.
        fixed: Probabilities that are not estimated. A key is a state, a pair such as
            `(state, to)` or `(state, event)`, or a condition such as "time == 3". Where keys
            overlap, the last holds. The other cells of a row share what is left.
        link: "logit", "probit", "cloglog" or "loglog". Rows of three or more cells need logit.
        prior: For `sample`, a NumPyro distribution for each coefficient, or a `Beta` for each
            probability. `fit` ignores it.
    """

    formula: str | float = "~ 1"
    _: KW_ONLY
    fixed: Mapping[Hashable, float] | float | None = None
    link: str = "logit"
    prior: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.link, str) or self.link not in LINKS:
            raise ModelError(f"There is no link {self.link!r}. {choices(self.link, LINKS)}")
        if isinstance(self.fixed, Mapping):
            object.__setattr__(self, "fixed", dict(self.fixed))

    def __repr__(self) -> str:
        options = {"fixed": self.fixed, "prior": self.prior}
        options["link"] = None if self.link == "logit" else self.link
        given = "".join(f", {k}={v!r}" for k, v in options.items() if v is not None)
        return f"Rate({self.formula!r}{given})" if given else repr(self.formula)


RateLike = Rate | str | float


def as_rate(rate: RateLike, name: str) -> Rate:
    rate = rate if isinstance(rate, Rate) else Rate(rate)
    if not isinstance(rate.formula, str | Real):
        raise ModelError(
            f"{name}={rate.formula!r} is not a rate. Give a formula such as '~ time', a "
            "probability, or a cjax.Rate."
        )
    return rate
