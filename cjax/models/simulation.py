"""Simulated histories, with the true path of each animal."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from .._compile import outermost
from .._errors import DataError, ModelError, whole_number
from .._tables import pad
from .._vectors import choose
from ..data import UNSAMPLED, Histories
from ..data.events import relabel
from .arrays import Animals, blocks_of
from .design import Design
from .model import Model
from .tables import StepTable, padded_length, tables_of


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated data, one row an animal.

    Attributes:
        paths: Each animal's true state, as a position in `states`. It is -1 before first capture
            and after removal.
        states: The live states, then "dead".
    """

    data: Histories
    paths: Int[np.ndarray, "history occasion"]
    states: tuple[str, ...]


def template(model: Model, releases: Any, options: Mapping[str, Any]) -> Histories:
    """Histories that hold only the first captures."""
    if isinstance(releases, Histories):
        if options:
            raise ModelError(
                f"{', '.join(options)} cannot be given beside Histories. Put it in the Histories."
            )
        return releases
    by_state = "initial" not in model.rates and len(model.states) > 1
    numbers = np.asarray(releases)
    valid = numbers.dtype.kind in "iuf" and (numbers >= 0).all() and (numbers % 1 == 0).all()
    shape = (len(model.states),) if by_state else ()
    if not valid or not numbers.ndim or numbers.shape[1:] != shape or not numbers.any():
        what = f"{len(model.states)} whole numbers, one a state," if by_state else "a whole number"
        raise ModelError(
            f"releases is not valid. For each occasion give {what} of animals first caught then."
        )
    numbers = numbers.astype(int).reshape(len(numbers), -1)
    occasion, code = np.divmod(
        np.repeat(np.arange(numbers.size), numbers.ravel()), numbers.shape[1]
    )
    events = np.zeros((len(occasion), len(numbers)), np.int16)
    events[np.arange(len(events)), occasion] = code + 1
    data = Histories.from_array(events, **options)
    return data.recode({code: model._codes[int(code) - 1] for code in data.codes})


def simulate(
    model: Model, releases: Histories, coefficients: Any, seed: int, like: Design | None = None
) -> Simulation:
    """Animals are removed on each occasion at the rate that `releases` shows."""
    random = np.random.default_rng(whole_number("seed", seed, 0))
    design = Design.of(model, releases, like, whole=True)
    theta = pad(design.vector(coefficients, "coefficients"), padded_length(len(design.names)), 0, 0)
    tables, rows = jax.device_put(tables_of(design)), each_animal(releases, "Simulation")
    blocks = []
    for block in blocks_of(design, rows):
        uniforms = random.random((len(block), releases.n_occasions, 2))
        blocks.append(
            np.array(outermost(_lives, True)(tables, Animals.of(design, block), theta, uniforms))
        )
    paths, events = np.concatenate(blocks, axis=1)[:, : len(rows)]

    t, first = np.arange(releases.n_occasions), releases.first[rows, None]
    events = np.where(releases.events[rows] == UNSAMPLED, UNSAMPLED, np.where(t < first, 0, events))
    taken = (events > 0) & (random.random(events.shape) < _removal_rates(releases))
    gone = np.cumsum(taken, axis=1) - taken > 0
    events = np.where(gone & (events > 0), 0, events)
    codes, index = model._codes_for(releases), events + 1
    present = np.bincount(index.ravel(), minlength=len(codes) + 2) > 0
    found = relabel(index, np.where(present, [".", "0", *codes], "0").tolist())
    data = replace(
        releases[rows],
        events=found.matrix,
        codes=found.codes,
        counts=np.ones(len(rows)),
        removed=taken.sum(axis=1) > 0,
        notes=("Simulated.",),
    )
    if (releases.counts != 1).any():
        numbers = np.arange(1, len(rows) + 1)
        origin = data._origin._replace(file=None, numbers=numbers, lines=None)
        data = replace(data, ids=pd.Index(numbers, name="id"), _origin=origin)
    return Simulation(data, np.where((t < first) | gone, -1, paths), model._all_states)


def each_animal(data: Histories, purpose: str) -> Int[np.ndarray, " animal"]:
    """The row of each animal."""
    if (data.counts % 1).any():
        row = int(np.argmax(data.counts % 1 > 0))
        raise DataError(
            f"{data._place(row)}: the count is {data.counts[row]:g}. {purpose} follows single "
            "animals, so give whole counts."
        )
    return np.repeat(np.arange(len(data)), data.counts.astype(int))


def _removal_rates(data: Histories) -> Float[np.ndarray, " occasion"]:
    removed = np.bincount(data.last, data.counts * data.removed, data.n_occasions)
    caught = data.counts @ (data.events > 0)
    return removed / np.where(caught > 0, caught, 1)


def _lives(
    tables: tuple[StepTable, ...],
    animals: Animals,
    theta: Float[Array, " coefficient"],
    uniforms: Float[Array, "history occasion 2"],
) -> tuple[Int[Array, "history occasion"], Int[Array, "history occasion"]]:
    # Removals are drawn afresh, so every animal is followed to the end.
    animals = replace(animals, end=jnp.full_like(animals.end, uniforms.shape[1] - 1))
    initial, transition, events = animals.matrices(tables, theta)
    if not animals.initial.contexts:
        emission = animals.arrays(tables, theta)[2]
        initial = emission[jnp.arange(len(initial)), animals.first]

    def life(start: Array, moves: Array, seen: Array, uniform: Array) -> tuple[Array, Array]:
        def move(state: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            following = choose(inputs[0][state], inputs[1])
            return following, following

        state = choose(start, uniform[0, 0])
        path = jnp.append(state, jax.lax.scan(move, state, (moves, uniform[1:, 0]))[1])
        return path, jax.vmap(choose)(seen[jnp.arange(len(path)), path], uniform[:, 1])

    return jax.vmap(life)(initial, transition, events, uniforms)
