"""A model applied to a data set: its coefficients, and which cells each animal needs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg
from jaxtyping import Bool, Float, Int

from .._errors import DataError, ModelError, choices, listing, whole_number
from .._tables import pad
from ..data import UNSAMPLED, Histories
from ..formulas import DesignTable, Grid, tabulate
from ..formulas.grid import pick
from ..formulas.variables import raw
from .coefficients import Coefficients, coefficients_of
from .effects import Effects
from .fixed import fix_cells
from .model import Model
from .quadrature import MOST_DIMENSIONS, Rule, default_nodes, gauss_hermite
from .steps import BuiltStep, Chain
from .variables import check_names, of_profiles


@dataclass(frozen=True, eq=False)
class StepDesign:
    """One step's design. Its coefficients start at `offset` in the model's vector."""

    step: BuiltStep
    grid: Grid
    table: DesignTable
    profile: Int[np.ndarray, " history"]
    fixed: Float[np.ndarray, "context row cell"]
    intervals: Float[np.ndarray, " context"] | None
    offset: int
    unsearched: Bool[np.ndarray, "history occasion"] | None

    @cached_property
    def coefficients(self) -> Coefficients:
        return coefficients_of(self.step, self.table, self.free)

    @property
    def span(self) -> slice:
        return slice(self.offset, self.offset + len(self.coefficients.names))

    @property
    def n_features(self) -> int:
        return self.table.features.shape[-1]

    @property
    def free(self) -> Bool[np.ndarray, "context row cell"]:
        examples = self.table.examples
        return pick(self.grid.free, *examples) & (self.grid.weights[examples] > 0)[:, None, None]

    @property
    def oldest(self) -> float:
        """The greatest age at which the data estimate the rate; infinite if age does not matter."""
        conditions = [name for c, _ in self.step.conditions for name in c.variables]
        if "age" not in self.step.formula.variables or "age" in conditions:
            return np.inf
        ages = raw(self.grid.variables["age"])
        used = ages[self.grid.used(ages.shape)]
        return float(used.max()) if len(used) else np.inf

    def contexts(self, rows: np.ndarray, first: np.ndarray) -> Int[np.ndarray, "history occasion"]:
        """The context in force at each occasion; for a transition, on the way to it."""
        shape = (len(rows), self.grid.weights.shape[1])
        context = np.broadcast_to(self.searched_contexts(rows), shape)
        if self.step.certain_at_first:
            context = context.copy()
            context[np.arange(len(rows)), first] = len(self.fixed)
        return context

    def searched_contexts(self, rows: np.ndarray) -> Int[np.ndarray, "#history #occasion"]:
        """A capture has two more contexts, in which it is certain and impossible."""
        context = self.arriving(self.table.context, rows)
        if self.unsearched is None:
            return context
        return np.where(self.unsearched[rows], np.int32(len(self.fixed) + 1), context)

    def features(self, rows: np.ndarray) -> Float[np.ndarray, "#history #occasion feature"]:
        return self.arriving(self.table.features, rows)

    def arriving(self, array: np.ndarray, rows: np.ndarray) -> np.ndarray:
        array = array[self.profile[rows]] if len(array) > 1 else array
        return np.roll(array, 1, axis=1) if self.step.at_start else array


@dataclass(frozen=True, eq=False)
class Design:
    """`events` are the data's, numbered as the columns of the model's event matrix.

    The last `future` occasions come after the study. `nodes` is the number for each of an
    animal's own effects, if not the default. Compiled code has `room` for at least so many
    coefficients and contexts.
    """

    model: Model
    data: Histories
    events: Int[np.ndarray, "history occasion"]
    steps: tuple[StepDesign, ...]
    future: int = 0
    nodes: int | None = None
    room: int = 0
    # For some of the animals of data in parts, the sample whose coefficients it has.
    sample: Histories | None = None

    @classmethod
    def of(
        cls,
        model: Model,
        data: Histories,
        like: "Design | None" = None,
        *,
        whole: bool = False,
        future: int = 0,
        nodes: int | None = None,
    ) -> "Design":
        """With `like`, keep its coefficients. With `whole`, cover whatever could have happened."""
        if not isinstance(model, Model):
            raise ModelError(
                f"The model is a {type(model).__name__}. Give one such as cjax.CJS() first, then "
                "the data."
            )
        if not isinstance(data, Histories):
            raise DataError(
                f"The data are a {type(data).__name__}. Make them with cjax.read, or with "
                "cjax.Histories.from_strings, from_array or from_frame."
            )
        if not data.counts.any():
            raise DataError("Every count is zero. Give at least one animal.")
        changing = model._structure.changing
        for step in model._steps:
            check_names(step, data, model.states, changing.name if changing else None)
        events = model._events(data)
        steps: list[StepDesign] = []
        for k, step in enumerate(model._steps):
            offset = steps[-1].span.stop if steps else 0
            needed = _needed(step, data, whole)
            steps.append(
                _step_design(step, data, needed, offset, like.steps[k] if like else None, future)
            )
        nodes = like.nodes if like else None if nodes is None else whole_number("nodes", nodes, 2)
        return cls(model, data, events, tuple(steps), future, nodes, like.room if like else 0)

    @property
    def caught_alive(self) -> Bool[np.ndarray, "history occasion"]:
        return (self.events > 0) & self.model._structure.living_columns[self.events]

    @property
    def releases(self) -> float:
        """Of live animals, before the last occasion."""
        data, caught = self.data, self.caught_alive[:, :-1]
        last = caught & (np.arange(caught.shape[1]) == data.last[:, None])
        return float(data.counts @ (caught.sum(axis=1) - (data.removed & last.any(axis=1))))

    def on(self, data: Histories) -> "Design":
        """With these coefficients, for other animals of the same study."""
        known = {}
        for name, column in self.data.covariates.items():
            if column.dtype.kind == "O" and name in data.covariates:
                # A formula may name a level that these animals lack.
                both = [pd.Categorical(x).categories for x in (column, data.covariates[name])]
                known[name] = pd.Categorical(
                    data.covariates[name].astype(object), both[0].union(both[1], sort=False)
                )
        alike = replace(data, covariates=data.covariates.assign(**known))
        return replace(Design.of(self.model, alike, self), sample=self.data)

    @cached_property
    def effects(self) -> Effects:
        return Effects.of(self.steps, self.room)

    @cached_property
    def names(self) -> tuple[str, ...]:
        fixed = [f"{s.step.name}: {name}" for s in self.steps for name in s.coefficients.names]
        return (*fixed, *(block.name(j, k) for block, j, k in self.effects.entries))

    @property
    def size(self) -> int:
        """The number of parameters: the coefficients, then the normals of shared effects."""
        return len(self.names) + self.effects.n_shared

    @property
    def length(self) -> int:
        return self.effects.map.length

    def padded(self, parameters: Float[np.ndarray, "*draw parameter"]) -> np.ndarray:
        """As compiled code takes them. Any normals of single animals follow the padding."""
        head = pad(parameters[..., : self.size], self.length, -1, 0)
        return np.concatenate([head, parameters[..., self.size :]], axis=-1)

    @property
    def explicit(self) -> bool:
        """Whether each animal's effects must be sampled, because they cannot be integrated."""
        return self.effects.inherited.any() or len(self.effects.dimensions) > MOST_DIMENSIONS  # type: ignore[return-value]

    @property
    def n_nodes(self) -> int | None:
        dimensions = 0 if self.explicit else len(self.effects.dimensions)
        return (self.nodes or default_nodes(dimensions)) if dimensions else None

    @cached_property
    def rule(self) -> Rule | None:
        return gauss_hermite(len(self.effects.dimensions), self.n_nodes) if self.n_nodes else None

    @property
    def profiles(self) -> list[np.ndarray]:
        """Rows that agree in each of these have the same rates."""
        own = [np.arange(len(self.data))] if self.explicit else []
        return [*(step.profile for step in self.steps), *own]

    @cached_property
    def root(self) -> Float[np.ndarray, "coefficient coefficient"]:
        """A unit of `u = root @ theta` moves the predictors by about one."""
        roots = [step.coefficients.root for step in self.steps] + [np.diag(self.effects.sizes)]
        root, at = np.zeros((len(self.names), len(self.names))), 0
        for part in roots:
            root[at : at + len(part), at : at + len(part)], at = part, at + len(part)
        return root

    @cached_property
    def basis(self) -> Float[np.ndarray, "coefficient coefficient"]:
        """Coefficients are `basis @ u`."""
        return scipy.linalg.solve_triangular(self.root, np.eye(len(self.root)))

    def whiten(self, theta: Float[np.ndarray, " coefficient"]) -> Float[np.ndarray, " coefficient"]:
        return self.root @ theta

    @property
    def start(self) -> Float[np.ndarray, " coefficient"]:
        """The coefficients around which searches start."""
        return np.concatenate([*(s.coefficients.start for s in self.steps), self.effects.start])

    @property
    def spread(self) -> Float[np.ndarray, " coefficient"]:
        """The SD of `u` at which each term moves the predictors by one."""
        fixed = [step.coefficients.term_sizes**-0.5 for step in self.steps]
        return np.concatenate([*fixed, np.full(len(self.effects.entries), 0.4)])

    def step(self, name: str) -> StepDesign:
        return self.steps[self.model._steps.index(self.model._step(name))]

    def chain(self, chain: Chain) -> tuple[StepDesign, ...]:
        return tuple(design for design in self.steps if design.step.chain == chain)

    def vector(self, values: Mapping[str, float] | Any, option: str) -> np.ndarray:
        """Coefficients that a user gave by name or in order."""
        if hasattr(values, "keys"):
            for name in values.keys():  # noqa: SIM118 (a Series iterates over its values)
                if name not in self.names:
                    raise ModelError(
                        f"{option} has the unknown name {name!r}. {choices(name, self.names)}"
                    )
            if absent := [name for name in self.names if name not in values]:
                raise ModelError(f"{option} lacks {listing(absent)}. Give every coefficient.")
            values = [values[name] for name in self.names]
        vector = np.asarray(() if values is None else values, float)
        if vector.shape != (len(self.names),) or not np.isfinite(vector).all():
            raise ModelError(
                f"{option} is not valid. Give {len(self.names)} finite numbers, in order or by "
                f"name: {listing(self.names, 40)}."
            )
        return vector


def _needed(step: BuiltStep, data: Histories, whole: bool) -> Bool[np.ndarray, "history occasion"]:
    t, first = np.arange(data.n_occasions), data.first[:, None]
    end = data.n_occasions - 1 if whole else data._end[:, None]
    if step.chain == "initial":
        return t == first
    if step.at_start:
        return (t >= first) & (t < end)
    if step.capture:
        return (t > first) & (t <= end) & data._searched
    if step.only_if_seen and not whole:
        return data.events > 0
    return (t >= first) & (t <= end) & (data.events != UNSAMPLED)


def _step_design(
    step: BuiltStep,
    data: Histories,
    needed: np.ndarray,
    offset: int,
    like: StepDesign | None,
    future: int,
) -> StepDesign:
    last = data.n_occasions - 1 - future - bool(future and step.at_start)
    names = [name for name in step.variables if name not in step.own_variables]
    profile, variables = of_profiles(data, names, last)
    if like and future and "age" in variables:
        variables["age"] = np.minimum(raw(variables["age"]), like.oldest)
    # A row with a count of zero still has a likelihood, so it keeps a trace of weight.
    counts = np.where(data.counts > 0, data.counts, 1e-9 * data.counts[data.counts > 0].min())
    weights = np.column_stack([np.bincount(profile, counts * column) for column in needed.T])

    def place(which: int, occasion: int) -> str:
        return data._place(int(np.argmax((profile == which) & needed[:, occasion])), occasion)

    animals, valid = np.bincount(profile, data.counts), step.valid[None, None]
    grid = Grid(step.name, variables | step.own_variables, weights, animals, valid, place)
    fixed, grid = fix_cells(step, grid, step.reference)
    timed = step.per_time and (data.intervals != 1).any()
    lengths = np.append(data.intervals, 1.0)
    keys = [fixed, lengths[None]] if timed else [fixed]
    coding = like.table.coding if like else None
    table = tabulate(step.formula, grid, keys, coding, step.rate.function is not None)
    intervals = lengths[table.examples[1]] if timed else None
    # An event on an unsampled occasion is never asked for, so it needs no context of its own.
    skips = step.capture and (step.chain == "transition" or data._unsearched is not None)
    unsearched = ~data._searched if skips else None
    cells = pick(fixed, *table.examples)
    return StepDesign(step, grid, table, profile, cells, intervals, offset, unsearched)
