"""The parts that one process evaluates, held in memory or streamed from disk."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._compile import outermost
from .._files import writing
from ..data import Histories
from ..inference.objective import Objective, require_possible
from ..likelihood.cohorts import Cohorts
from ..likelihood.integrated import Integrated
from ..likelihood.kinds import padded_rule
from ..likelihood.plan import Plan
from ..likelihood.summed import Request
from ..likelihood.surface import curvature, value_and_gradient
from ..models.design import Design


@dataclass
class Share:
    """With a `folder`, a part is a tree's shape here and its arrays there."""

    design: Design
    folder: Path | None
    parts: list[Any] = field(default_factory=list)
    animals: list[float] = field(default_factory=list)
    releases: float = 0.0

    def add(self, data: Histories) -> None:
        if not data.counts.any():
            return
        plan = Plan.of(self.design.on(data), shards=self.folder is None)
        require_possible(plan, Objective.of(plan, joint=True))
        part: Any = plan.joint()
        if self.folder is not None:
            leaves, part = jax.tree.flatten(part)
            with writing(self.folder), open(self.folder / str(len(self.parts)), "wb") as file:
                for leaf in leaves:
                    np.save(file, leaf, allow_pickle=False)
        self.parts.append(part)
        self.animals.append(float(data.counts.sum()))
        self.releases += plan.design.releases

    def _surface(self, k: int, nodes: int | None) -> Any:
        part = self.parts[k]
        if self.folder is not None:
            with open(self.folder / str(k), "rb") as file:
                part = part.unflatten([np.load(file) for _ in range(part.num_leaves)])
        if nodes == self.design.nodes:
            return part
        rule = replace(self.design, nodes=nodes).rule
        if isinstance(part, Cohorts):
            return replace(part, rule=padded_rule(rule))
        return Integrated.of(part.layout, part.effects, part.totals, np.asarray(part.counts), rule)  # type: ignore[arg-type]

    def __call__(self, request: Request) -> np.ndarray:
        (theta, nodes, direction, batch), n = request, len(self.parts)
        total = np.zeros(len(theta) + 2)
        for k in range(n) if batch is None or not n else [batch % n]:
            surface = self._surface(k, nodes)
            if direction is None:
                value, slopes = outermost(value_and_gradient, surface.is_small)(surface, theta)
            else:
                value, slopes = (
                    0.0,
                    outermost(curvature, surface.is_small)(surface, theta, direction),
                )
            with np.errstate(invalid="ignore"):
                total += np.concatenate([[value], slopes, [self.animals[k]]])
        return total
