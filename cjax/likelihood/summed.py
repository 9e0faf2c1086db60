"""A likelihood whose data are in parts, on disk or in other processes. Python adds them up."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._errors import ModelError
from .plan import Plan
from .surface import Surface, Theta
from .totals import Totals


class Request(NamedTuple):
    """For the value, the gradient and the animals counted.

    With a `direction`, the Hessian times it stands for the gradient. With a `batch`, each process
    takes only that one of its parts.
    """

    theta: Float[np.ndarray, " coefficient"]
    nodes: int | None
    direction: Float[np.ndarray, " coefficient"] | None = None
    batch: int | None = None


Ask = Callable[[Request], Float[np.ndarray, " coefficient+2"]]


class Summed(Surface):
    """It cannot be traced."""

    ask: Ask = eqx.field(static=True)
    nodes: int | None = eqx.field(static=True)

    @property
    def size(self) -> int:
        return 2**62

    def value(self, theta: Theta) -> Any:
        return self.value_and_gradient(theta)[0]

    def value_and_gradient(self, theta: Theta) -> Any:
        found = self.ask(Request(np.asarray(theta), self.nodes))
        return found[0], found[1:-1]

    def curvature(self, theta: Theta, direction: Theta) -> Any:
        return self.ask(Request(np.asarray(theta), self.nodes, np.asarray(direction)))[1:-1]

    def mean_gradient(self, theta: np.ndarray, batch: int) -> np.ndarray:
        """For each animal of one batch."""
        found = self.ask(Request(theta, self.nodes, None, batch))
        return found[1:-1] / found[-1]

    def histories(self, totals: Totals, theta: Theta) -> Any:
        raise ModelError("Data in parts give only sums. Read the part that you want.")


@dataclass(frozen=True, eq=False)
class PlanOfParts(Plan):
    """Its design is a sample's, which also stands in wherever single histories are needed."""

    ask: Any = None

    def joint(self, counts: Float[np.ndarray, " history"] | None = None) -> Surface:
        return Summed(self.ask, self.design.nodes) if counts is None else super().joint(counts)

    def marginal(self, counts: Float[np.ndarray, " history"] | None = None) -> Surface:
        if self.design.effects.n_shared:
            raise ModelError(
                "Laplace's method for shared effects and smooths needs all the data at once. Use "
                "cjax.sample, or make the term a fixed one."
            )
        return self.joint(counts)

    def with_nodes(self, nodes: int) -> Plan:
        return replace(self, design=replace(self.design, nodes=nodes))
