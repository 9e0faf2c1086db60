"""Simulated histories, with the true path of each animal."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from .._compile import outermost
from .._errors import DataError, ModelError, whole_number
from .._vectors import choose
from ..data import UNSAMPLED, Histories
from ..data.events import relabel
from .arrays import Animals, blocks_of
from .chains import Chains
from .design import Design
from .inheritance import pedigree_of
from .model import Model


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated data, one row an animal.

    Attributes:
        paths: Each animal's true state, as a position in `states`. It is -1 before first capture
            and after removal.
        states: The live states, then the dead.
        hidden: The other truths, by name: the "mixture" and any changing covariate by animal and
            occasion, NaN unless alive; and each random effect by animal or by level.
    """

    data: Histories
    paths: Int[np.ndarray, "history occasion"]
    states: tuple[str, ...]
    hidden: Mapping[str, np.ndarray] = field(default_factory=dict)


def template(model: Model, releases: Any, options: Mapping[str, Any]) -> Histories:
    """Histories that hold only the first captures."""
    if isinstance(releases, Histories):
        if options:
            raise ModelError(
                f"{', '.join(options)} cannot be given beside Histories. Put it in the Histories."
            )
        return releases
    plain = model._plain
    gives = plain.support("event")[:, 1:]
    by_state = plain.conditioned and gives[plain.alive].any(axis=1).sum() > 1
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
    if by_state and (numbers.any(axis=0) & ~gives[plain.alive].any(axis=1)).any():
        raise ModelError("releases has animals in a state that is never seen. Give 0 for it.")
    codes = gives.argmax(axis=1) if by_state else [plain.living_columns.argmax() - 1]
    return data.recode({code: plain.codes[codes[int(code) - 1]] for code in data.codes})


def simulate(
    model: Model,
    releases: Histories,
    coefficients: Any,
    seed: int,
    like: Design | None = None,
    shared: np.ndarray | None = None,
) -> Simulation:
    """Animals are removed on each occasion at the rate that `releases` shows.

    `shared` gives the normals of the effects that animals share, which are otherwise drawn.
    """
    random, structure = np.random.default_rng(whole_number("seed", seed, 0)), model._structure
    if structure.changing:
        unmeasured = {structure.changing.name: np.full(releases.events.shape, np.nan)}
        releases = releases.with_covariates(unmeasured)
    design, rows = Design.of(model, releases, like, whole=True), each_animal(releases, "Simulation")
    shared = random.standard_normal(design.effects.n_shared) if shared is None else shared
    parameters = design.padded(np.append(design.vector(coefficients, "coefficients"), shared))
    normals, chains = _normals(design, rows, random), Chains.of(design)
    compiled, blocks = outermost(_lives, True, (0, 1)), []
    for block in blocks_of(design, np.arange(len(rows))):
        uniforms = random.random((len(block), releases.n_occasions, 2))
        given = chains, Animals.personal(design, rows[block]), parameters, normals[block], uniforms
        blocks.append(np.array(compiled(structure.conditioned, structure.n_recorded, *given)))
    paths, columns = np.concatenate(blocks, axis=1)[:, : len(rows)]
    events, living = structure.code_of_column[columns], structure.living_columns[columns]

    t, first = np.arange(releases.n_occasions), releases.first[rows, None]
    events = np.where(releases.events[rows] == UNSAMPLED, UNSAMPLED, np.where(t < first, 0, events))
    taken = (events > 0) & living & (random.random(events.shape) < _removal_rates(design))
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
    followed = (t >= first) & ~gone
    hidden = _effects(design, parameters, normals)
    alive = np.where(followed & structure.alive[paths], 1, np.nan)
    if structure.mixtures > 1:
        hidden["mixture"] = alive * (structure.level("mixture")[paths] + 1)
    if structure.changing:
        name = structure.changing.name
        hidden[name] = alive * structure.level(name)[paths]
        data = data.with_covariates({name: np.where(events > 0, hidden[name], np.nan)})
    shown = np.where(followed, structure.shown[paths], -1).astype(paths.dtype)
    return Simulation(data, shown, model._all_states, hidden)


def _normals(
    design: Design, rows: np.ndarray, random: np.random.Generator
) -> Float[np.ndarray, "animal dimension"]:
    inherited = design.effects.inherited
    normals = random.standard_normal((len(rows), len(inherited)))
    if inherited.any():
        pedigree, members = pedigree_of(design)
        noise = random.standard_normal((len(pedigree.ids), inherited.sum()))
        normals[:, inherited] = pedigree.breeding_values(noise)[members[rows]]
    return normals


def _effects(design: Design, parameters: np.ndarray, normals: np.ndarray) -> dict[str, np.ndarray]:
    effects = design.effects
    found = {effect.name: effects.map(parameters)[effect.places] for effect in effects}
    own = effects.map.factor(parameters) @ normals.T
    return found | {effect.name: values for effect, values in zip(effects.own, own, strict=True)}


def each_animal(data: Histories, purpose: str) -> Int[np.ndarray, " animal"]:
    """The row of each animal."""
    if (data.counts % 1).any():
        row = int(np.argmax(data.counts % 1 > 0))
        raise DataError(
            f"{data._place(row)}: the count is {data.counts[row]:g}. {purpose} follows single "
            "animals, so give whole counts."
        )
    return np.repeat(np.arange(len(data)), data.counts.astype(int))


def _removal_rates(design: Design) -> Float[np.ndarray, " occasion"]:
    data, living = design.data, design.caught_alive
    taken = data.removed & living[np.arange(len(data)), data.last]
    removed, caught = (
        np.bincount(data.last, data.counts * taken, data.n_occasions),
        data.counts @ living,
    )
    return removed / np.where(caught > 0, caught, 1)


def _lives(
    conditioned: bool,
    n_recorded: int,
    chains: Chains,
    animals: Animals,
    parameters: Float[Array, " parameter"],
    normals: Float[Array, "history dimension"],
    uniforms: Float[Array, "history occasion 2"],
) -> tuple[Int[Array, "history occasion"], Int[Array, "history occasion"]]:
    # Removals are drawn afresh, so every animal is followed to the end.
    animals = replace(animals, end=jnp.full_like(animals.end, uniforms.shape[1] - 1))
    animals, theta = chains.given(animals, parameters, normals), chains.coefficients(parameters)
    initial, transition, events = animals.matrices(chains.tables, theta)
    if conditioned:
        emission = animals.arrays(chains.tables, theta)[2]
        initial = initial * emission[jnp.arange(len(initial)), animals.first]

    def life(start: Array, moves: Array, seen: Array, uniform: Array) -> tuple[Array, Array]:
        def move(state: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            following = choose(inputs[0][state], inputs[1])
            return following, following

        state = choose(start, uniform[0, 0])
        path = jnp.append(state, jax.lax.scan(move, state, (moves, uniform[1:, 0]))[1])
        return path, jax.vmap(choose)(seen[jnp.arange(len(path)), path], uniform[:, 1])

    return jax.vmap(life)(initial, transition, events[..., :n_recorded], uniforms)
