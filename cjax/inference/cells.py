"""Cells of a rate at given values of its variables, as functions of the coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import jax
import numpy as np
import pandas as pd
import scipy.special
from jaxtyping import Bool, Float, Int

from .._errors import ModelError, choices, listing
from ..formulas import Grid, Levels, Variable, tabulate
from ..formulas.grid import pick
from ..formulas.variables import raw, rearrange
from ..models.design import Design, StepDesign
from ..models.fixed import fix_cells, split_rows
from ..models.links import binary
from ..models.variables import of_occasions

New: TypeAlias = pd.DataFrame | Mapping[str, Any] | None


@dataclass(frozen=True)
class Cells:
    """Cell `which` of some rows. Its probability is `given + left * share`.

    A cell's score is its value on the link scale: the predictor in a row of two, and the logit of
    its share in a wider row.
    """

    design: Float[np.ndarray, "new cell-1 coefficient"]
    is_open: Bool[np.ndarray, "new cell"]
    which: Int[np.ndarray, " new"]
    given: Float[np.ndarray, " new"]
    left: Float[np.ndarray, " new"]
    link: str
    span: slice

    def __len__(self) -> int:
        return len(self.which)

    def __getitem__(self, rows: slice) -> "Cells":
        names = ("design", "is_open", "which", "given", "left")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def _logits(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        predictor = np.tensordot(theta[..., self.span], self.design, (-1, -1))
        logits = np.concatenate([predictor, np.zeros_like(predictor[..., :1])], axis=-1)
        own = np.arange(self.is_open.shape[1]) == self.which[:, None]
        rivals = (self.is_open | (self.left == 0)[:, None]) & ~own
        return (logits * own).sum(axis=-1), np.where(rivals, logits, -np.inf), own

    def scores(
        self, theta: Float[np.ndarray, "*draw coefficient"]
    ) -> Float[np.ndarray, "*draw new"]:
        logit, rivals, _ = self._logits(theta)
        return logit - np.logaddexp.reduce(rivals, axis=-1)

    def slopes(
        self, theta: Float[np.ndarray, " coefficient"]
    ) -> Float[np.ndarray, "new coefficient"]:
        """The scores' derivatives; zero for a fixed cell."""
        _, rivals, own = self._logits(theta)
        weights = (own - scipy.special.softmax(rivals, axis=-1)) * (self.left > 0)[:, None]
        slopes = np.zeros((len(self), len(theta)))
        slopes[:, self.span] = np.einsum("nc,nck->nk", weights[:, :-1], self.design)
        return slopes

    def probabilities(
        self, scores: Float[np.ndarray, "*draw new"]
    ) -> tuple[Float[np.ndarray, "*draw new"], Float[np.ndarray, "*draw new"]]:
        """The probabilities, and their derivatives in the scores."""
        if self.link == "logit":
            share = scipy.special.expit(scores)
            slope = share * scipy.special.expit(-scores)
        else:
            first = self.which == 0
            (p, q), (slope, _) = _link(np.where(first, scores, -scores), self.link)
            share = np.where(first, p, q)
        return self.given + self.left * share, self.left * np.asarray(slope)


@jax.jit(static_argnums=1)
def _link(predictor: jax.Array, link: str) -> Any:
    return jax.jvp(lambda x: binary(x, link), (predictor,), (jax.numpy.ones_like(predictor),))


def as_frame(new: New) -> pd.DataFrame:
    """The rows asked for. A lone value stands for every row."""
    if isinstance(new, pd.DataFrame):
        frame = new
    elif new is None or isinstance(new, Mapping):
        columns = dict(new or {})
        lengths = {len(values) for values in columns.values() if np.ndim(values)}
        if len(lengths) > 1 or any(np.ndim(values) > 1 for values in columns.values()):
            raise ModelError("The columns of new differ in length. Give each one value a row.")
        frame = pd.DataFrame(columns, index=None if lengths else [0])
    else:
        raise ModelError(f"new is a {type(new).__name__}. Give a frame, or a mapping of columns.")
    if not len(frame):
        raise ModelError("new has no rows. Give at least one, or {} for a constant rate.")
    return frame


@dataclass(frozen=True)
class Rows:
    """The whole row of each cell asked for. `named` marks the cell, unless it is forbidden."""

    fitted: StepDesign
    grid: Grid
    design: Float[np.ndarray, "new cell-1 coefficient"]
    given: Float[np.ndarray, "new cell"]
    left: Float[np.ndarray, "new cell"]
    is_open: Bool[np.ndarray, "new cell"]
    valid: Bool[np.ndarray, "new cell"]
    named: Bool[np.ndarray, "new cell"]


def cells_at(design: Design, rate: str, new: pd.DataFrame) -> Cells:
    rows = rows_at(design, rate, new, whole=False)
    given, left = ((array * rows.named).sum(axis=1) for array in (rows.given, rows.left))
    link, which = rows.fitted.step.rate.link, rows.named.argmax(axis=1)
    return Cells(rows.design, rows.is_open, which, given, left, link, rows.fitted.span)


def rows_at(design: Design, rate: str, new: pd.DataFrame, whole: bool) -> Rows:
    """Unless `whole`, a row whose named cell is fixed need not have been estimated."""
    fitted = design.step(rate)
    step, n = fitted.step, len(new)
    row_key, cell_key = step.keys
    if cell_key and (absent := [key for key in step.keys if key and key not in new]):
        raise ModelError(f"{rate} needs {listing(absent)} in new, to name the cell. Add it.")

    row, variables = np.zeros(n, int), {}
    if row_key and row_key in new:
        row = raw(_column(new, row_key, step.of_rows[row_key]))
        variables = {k: rearrange(v, lambda x: x[row, None]) for k, v in step.of_rows.items()}
    variables |= {k: rearrange(v, lambda x: x[row]) for k, v in step.of_cells.items()}
    valid = step.pattern.valid[row]
    named = np.broadcast_to(np.arange(valid.shape[1]) == 0, valid.shape)
    if cell_key:
        wanted = raw(_column(new, cell_key, step.of_cells[cell_key]))
        named = valid & (raw(variables[cell_key]) == wanted[:, None])
    which = named.argmax(axis=1)
    for name in set(variables) & set(new) - set(step.keys):
        implied = pick(raw(variables[name]), np.arange(n), which)
        if (named.any(axis=1) & (raw(_column(new, name, variables[name])) != implied)).any():
            raise ModelError(f"In new, {name!r} disagrees with the state. Leave out one of them.")
    for name in step.variables:
        if name not in variables:
            variables[name] = rearrange(_supplied(design, fitted, new, name), lambda x: x[:, None])

    variables = {k: rearrange(v, lambda x: x[:, None, None]) for k, v in variables.items()}
    weights = named.sum(axis=1, keepdims=True) * 1.0
    grid = Grid(
        rate,
        variables,
        weights,
        np.ones(n),
        valid[:, None, None],
        lambda k, _: f"Row {k + 1} of new",
    )
    fixed, grid = fix_cells(step, grid, step.reference[row][:, None, None])
    given, left, is_open = split_rows(fixed[:, 0, 0])
    if not whole:
        grid = replace(grid, weights=1.0 * ((left * named).sum(axis=1, keepdims=True) > 0))
    table = tabulate(step.formula, grid, [fixed], fitted.table.coding)
    matrix = pick(table.matrix[:, :, 0, :-1], pick(table.context[:, 0], np.arange(n)))
    features = pick(table.features[:, 0], np.arange(n))
    matrix = matrix[:, 0] + np.einsum("nj,njck->nck", features, matrix[:, 1:])
    return Rows(fitted, grid, matrix, given, left, is_open, valid, named)


def _supplied(design: Design, fitted: StepDesign, new: pd.DataFrame, name: str) -> Variable:
    if name in new:
        return _column(new, name, fitted.grid.variables[name])
    by_time = of_occasions(design.data, [name, "time"])
    if name in by_time and "time" in new:
        occasion = raw(_column(new, "time", by_time["time"]))
        return rearrange(by_time[name], lambda x: x[occasion])
    other = "state" if name in fitted.step.of_rows else "time" if name in by_time else name
    either = repr(name) if other == name else f"{name!r} or {other!r}"
    raise ModelError(f"{fitted.step.name} depends on {name!r}, which new lacks. Add {either}.")


def _column(new: pd.DataFrame, name: str, like: Variable) -> Variable:
    """A column of `new`, read as the same kind of variable as was fitted."""
    if isinstance(like, Levels):
        values: Variable = Levels.matching(new[name].tolist(), like.labels)
        bad = raw(values) < 0
    else:
        values = pd.to_numeric(new[name], errors="coerce").to_numpy(float, na_value=np.nan)
        bad = ~np.isfinite(raw(values))
    if bad.any():
        found = new[name].tolist()[np.argmax(bad)]
        remedy = choices(found, like.labels) if isinstance(like, Levels) else "Give a number."
        raise ModelError(f"Row {np.argmax(bad) + 1} of new: {name} cannot be {found!r}. {remedy}")
    return values
