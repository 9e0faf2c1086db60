"""The result for data in parts."""

import abc
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from .._errors import ModelError
from .._saving import Saveable
from ..data import Histories
from ..likelihood.plan import Plan
from ..models import Model
from ..models.design import Design
from .fitted import Fit
from .results import Result

_OF_ALL = (
    "model theta names n_parameters seed nodes coefficients random_effects effect_correlations"
)
_OF_FITS = "log_likelihood rank aic converged covariance boundaries confounded optima"
_ANSWERED = (
    f"{_OF_ALL} {_OF_FITS} predict estimates warnings draws diagnostics divergences to_arviz"
)


@dataclass(frozen=True, eq=False, repr=False)
class Overall(Saveable):
    """What `fit` and `sample` return for `Parts`: the estimates, without the animals.

    It answers whatever a `Fit` or a `Posterior` does about coefficients and rates.
    """

    _result: Result
    effective_sample_size: float

    def __getattr__(self, name: str) -> Any:
        if name not in _ANSWERED.split():
            raise AttributeError(
                f"A result for data in parts has no {name!r}. For single animals, use "
                "result.on(histories)."
            )
        return getattr(self._result, name)

    @property
    def aicc(self) -> float:
        spare = self.effective_sample_size - self.rank - 1
        return self.aic + 2 * self.rank * (self.rank + 1) / spare if spare > 0 else float("inf")

    def on(self, data: Histories) -> Result:
        """These estimates with some of the animals, for their fitness, paths or effects.

        Its log-likelihood and errors stay those of all the data.
        """
        if not isinstance(data, Histories):
            raise ModelError("on takes Histories. Read one part with cjax.read.")
        return replace(self._result, _design=self._result._design.on(data))

    def __repr__(self) -> str:
        text, result = repr(self._result), self._result
        return (
            text.replace(f"AICc {result.aicc:.2f}", f"AICc {self.aicc:.2f}")
            if isinstance(result, Fit)
            else text
        )


class Divided(abc.ABC):
    """Data that no one process holds in memory."""

    @abc.abstractmethod
    def _run(
        self, model: Model, nodes: int | None, method: Callable[[Plan], Result]
    ) -> Overall: ...


def estimated(model: Model, data: Any, nodes: int | None, method: Callable[[Plan], Result]) -> Any:
    if isinstance(data, Divided):
        return data._run(model, nodes, method)
    return method(Plan.of(Design.of(model, data, nodes=nodes), shards=True))
