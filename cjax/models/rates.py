"""`Rate`: how one probability of a model is written."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import Any

from .._errors import ModelError, choices
from .functions import Function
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
        effect_scale: For `sample`, the scale of the half-normal prior on a random term's SD.
        function: An Equinox module or a JAX function, which turns the formula's columns into the
            rate on the link scale. A module takes them as one vector, and its arrays are fitted.
        parameters: For a plain function, starting values by name. It is called with them, and
            then with one argument for each column.
        penalty: A ridge on the function's coefficients: half this times their sum of squares.
    """

    formula: str | float = "~ 1"
    _: KW_ONLY
    fixed: Mapping[Hashable, float] | float | None = None
    link: str = "logit"
    prior: Any = None
    effect_scale: float = 1.0
    function: Callable[..., Any] | None = None
    parameters: Mapping[str, Any] | None = None
    penalty: float = 0.0
    _function: Function | None = field(init=False, default=None)

    def __post_init__(self) -> None:
        if not isinstance(self.link, str) or self.link not in LINKS:
            raise ModelError(f"There is no link {self.link!r}. {choices(self.link, LINKS)}")
        if isinstance(self.fixed, Mapping):
            object.__setattr__(self, "fixed", dict(self.fixed))
        if not isinstance(self.effect_scale, Real) or not 0 < self.effect_scale < float("inf"):
            raise ModelError(f"effect_scale={self.effect_scale!r} is not valid. Give more than 0.")
        if not isinstance(self.penalty, Real) or not 0 <= self.penalty < float("inf"):
            raise ModelError(f"penalty={self.penalty!r} is not valid. Give 0 or more.")
        if self.function is not None:
            object.__setattr__(self, "_function", Function.of(self.function, self.parameters))
        elif self.penalty or self.parameters is not None:
            raise ModelError(
                "penalty= and parameters= belong to a function. Give function=, or for a "
                "penalised spline write s(age) in the formula."
            )

    def __repr__(self) -> str:
        options = {"fixed": self.fixed, "prior": self.prior}
        options["link"] = None if self.link == "logit" else self.link
        options["effect_scale"] = None if self.effect_scale == 1 else self.effect_scale
        options |= {"parameters": self.parameters, "penalty": self.penalty or None}
        given = "".join(f", {k}={v!r}" for k, v in options.items() if v is not None)
        if self.function is not None:
            given += (
                f", function={getattr(self.function, '__name__', type(self.function).__name__)}"
            )
        return f"Rate({self.formula!r}{given})" if given else repr(self.formula)


RateLike = Rate | str | float


def as_rate(rate: RateLike, name: str) -> Rate:
    rate = rate if isinstance(rate, Rate) else Rate(rate)
    if callable(rate.formula):
        raise ModelError(
            f"{name}: a function needs its inputs. Write Rate('~ age + mass', function=...)."
        )
    if not isinstance(rate.formula, str | Real):
        raise ModelError(
            f"{name}={rate.formula!r} is not a rate. Give a formula such as '~ time', a "
            "probability, or a cjax.Rate."
        )
    return rate
