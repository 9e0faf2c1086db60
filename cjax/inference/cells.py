"""Cells of a rate at given values of its variables, as functions of the parameters."""

import abc
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd
import scipy.special
from jaxtyping import Bool, Float, Int

from ..models.design import Design
from ..models.links import binary
from ..models.quadrature import Rule, gauss_hermite
from .predictors import Predictors
from .rows import rows_at

Parameters = Float[np.ndarray, "*draw parameter"]
Scores = Float[np.ndarray, "*draw new"]


@dataclass(frozen=True)
class Cells(abc.ABC):
    """A cell's value is `given + left * share`. Its score is that share on a link scale."""

    predictors: Predictors
    is_open: Bool[np.ndarray, "new cell"]
    which: Int[np.ndarray, " new"]
    given: Float[np.ndarray, " new"]
    left: Float[np.ndarray, " new"]
    link: str

    def __len__(self) -> int:
        return len(self.which)

    def __getitem__(self, rows: slice) -> "Cells":
        names = ("predictors", "is_open", "which", "given", "left")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    @abc.abstractmethod
    def scores(self, parameters: Parameters) -> Scores: ...

    @abc.abstractmethod
    def slopes(self, parameters: Parameters) -> Float[np.ndarray, "new parameter"]:
        """The scores' derivatives; zero for a fixed cell."""

    @abc.abstractmethod
    def shares(self, scores: Scores) -> tuple[Scores, Scores]:
        """The shares, and their derivatives in the scores."""

    def probabilities(self, scores: Scores) -> tuple[Scores, Scores]:
        share, slope = self.shares(scores)
        return self.given + self.left * share, self.left * slope


@dataclass(frozen=True)
class OfOneAnimal(Cells):
    """Cell `which` of some rows. Its score is the predictor in a row of two, else a logit."""

    normals: Float[np.ndarray, " dimension"] | None = None

    def _logits(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        predictor = self.predictors(parameters, self.normals)
        logits = np.concatenate([predictor, np.zeros_like(predictor[..., :1])], axis=-1)
        own = np.arange(self.is_open.shape[1]) == self.which[:, None]
        rivals = (self.is_open | (self.left == 0)[:, None]) & ~own
        return (logits * own).sum(axis=-1), np.where(rivals, logits, -np.inf), own

    def scores(self, parameters: Parameters) -> Scores:
        logit, rivals, _ = self._logits(parameters)
        return logit - np.logaddexp.reduce(rivals, axis=-1)

    def slopes(self, parameters: Parameters) -> Float[np.ndarray, "new parameter"]:
        _, rivals, own = self._logits(parameters)
        weights = (own - scipy.special.softmax(rivals, axis=-1)) * (self.left > 0)[:, None]
        return self.predictors.slopes(parameters, weights[:, :-1], self.normals)

    def shares(self, scores: Scores) -> tuple[Scores, Scores]:
        if self.link == "logit":
            return _logistic(scores)
        first = self.which == 0
        (p, q), (slope, _) = _link(np.where(first, scores, -scores), self.link)
        return np.where(first, p, q), np.asarray(slope)


@dataclass(frozen=True)
class OverAnimals(Cells):
    """The mean of a cell over the animals' own effects. Its score is the mean's logit."""

    rule: Rule

    def _each(self) -> list[tuple[float, OfOneAnimal]]:
        fields = self.predictors, self.is_open, self.which, self.given, self.left, self.link
        return [(np.exp(w), OfOneAnimal(*fields, z)) for z, w in zip(*self.rule, strict=True)]

    def scores(self, parameters: Parameters) -> Scores:
        mean = sum(w * cells.shares(cells.scores(parameters))[0] for w, cells in self._each())
        return scipy.special.logit(np.clip(mean, 1e-300, 1 - 1e-16))

    def slopes(self, parameters: Parameters) -> Float[np.ndarray, "new parameter"]:
        parts = (
            w * cells.shares(cells.scores(parameters))[1][:, None] * cells.slopes(parameters)
            for w, cells in self._each()
        )
        return sum(parts) / _logistic(self.scores(parameters))[1][:, None]

    def shares(self, scores: Scores) -> tuple[Scores, Scores]:
        return _logistic(scores)


@dataclass(frozen=True)
class Means(Cells):
    """The mean of a changing covariate, which is its own score."""

    def scores(self, parameters: Parameters) -> Scores:
        return self.predictors(parameters)[..., 0]

    def slopes(self, parameters: Parameters) -> Float[np.ndarray, "new parameter"]:
        return self.predictors.slopes(parameters, np.tile([1.0, 0.0], (len(self), 1)))

    def shares(self, scores: Scores) -> tuple[Scores, Scores]:
        return scores, np.ones_like(scores)


def _logistic(scores: Scores) -> tuple[Scores, Scores]:
    share = scipy.special.expit(scores)
    return share, share * scipy.special.expit(-scores)


@jax.jit(static_argnums=1)
def _link(predictor: jax.Array, link: str) -> Any:
    return jax.jvp(lambda x: binary(x, link), (predictor,), (jax.numpy.ones_like(predictor),))


def cells_at(design: Design, rate: str, new: pd.DataFrame, average: bool = False) -> Cells:
    rows = rows_at(design, rate, new, whole=False)
    given, left = ((array * rows.named).sum(axis=1) for array in (rows.given, rows.left))
    step, effects = rows.fitted.step, design.effects
    fields = rows.predictors, rows.is_open, rows.named.argmax(axis=1), given, left, step.rate.link
    if step.midpoints:
        return Means(*fields)
    own = [effect.rate == rate for effect in effects.own]
    used = np.any(np.asarray(effects.map.loadings)[own] >= 0, axis=0, keepdims=True)[0]
    if not average or not used.any():
        return OfOneAnimal(*fields)
    rule = gauss_hermite(int(used.sum()), 100 if used.sum() == 1 else None)
    return OverAnimals(*fields, rule._replace(nodes=rule.nodes @ np.eye(len(used))[used]))
