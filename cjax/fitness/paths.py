"""One path for each animal and draw, a chunk of draws at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float, Int

from .._compile import outermost
from .._errors import DataError
from .._tables import distinct, pad
from .._threads import Out, in_threads
from ..hmm.sampling import path_from_uniforms
from ..likelihood.integrated import Integrated
from ..likelihood.plan import Plan
from ..likelihood.stepper import Stepper
from ..models.arrays import Animals, blocks_of
from ..models.chains import Chains
from ..models.design import Design
from ..models.simulation import each_animal
from . import structured

# Past the first, a row's animals are stood in for by fewer, about the second in all.
_MOST_ANIMALS, _STAND_INS = 2_000_000, 50_000
# The entries of draws x animals x occasions that are held at once.
CHUNK = 2**19


@dataclass(frozen=True, eq=False)
class Herd:
    """The animals behind the rows: equal histories are separate animals, with separate paths.

    Their order does not depend on the order of the rows. A row with a count of zero gets one
    animal of weight zero.
    """

    rows: Int[np.ndarray, " animal"]
    weights: Float[np.ndarray, " animal"]

    @classmethod
    def of(cls, design: Design, every_animal_for: str | None) -> "Herd":
        data = design.data
        copies = np.maximum(np.ceil(data.counts), 1)
        if copies.sum() > max(_MOST_ANIMALS, len(data)):
            if every_animal_for:
                raise DataError(
                    f"{every_animal_for} follows every animal, and {copies.sum():,.0f} are too "
                    "many. Leave it out, with metrics=['lrs', 'lambda_ind']."
                )
            copies = np.minimum(copies, max(1, _STAND_INS // len(data)))
        elif every_animal_for:
            try:
                each_animal(data, every_animal_for)
            except DataError as error:
                remedy = "Or leave it out, with metrics=['lrs', 'lambda_ind']."
                raise DataError(f"{error} {remedy}") from None
        order = np.argsort(distinct(distinct_rows(design)[0], data.counts)[0], stable=True)
        rows = np.repeat(order, copies[order].astype(int))
        return cls(rows, (data.counts / copies)[rows])


def distinct_rows(design: Design) -> tuple[Int[np.ndarray, " row"], Int[np.ndarray, " history"]]:
    """Rows that are alike in history, covariates and age, in order of first capture."""
    data = design.data
    keys = design.profiles + ([] if data.age is None else [data.age])
    return distinct(data.first, design.events, data.removed, *keys)


def over_paths(
    function: Callable[[Int[np.ndarray, "chunk animal occasion"], range], Out],
    design: Design,
    rows: Int[np.ndarray, " animal"],
    thetas: Float[np.ndarray, "draw coefficient"],
    seed: int,
) -> Iterator[Out]:
    """Apply a function to each chunk of paths and the draws that it holds.

    Chunks have one size, so the last is padded. A path is of hidden states, drawn jointly with its
    animal's effects, and is -1 where the animal is not followed.
    The function is first called with no draws, to compile it.
    """
    chains, shape = Chains.of(design), (len(rows), design.data.n_occasions)
    many = structured.suits(design)
    blocks = blocks_of(design, np.arange(len(rows)), 2**18, matrices=not many)
    where = structured.animals_of if many else Animals.personal
    animals = [jax.device_put(where(design, rows[block])) for block in blocks]
    visible = tuple(design.model._structure.visible.tolist()) if many else None
    size, width = min(2 ** int(np.log2(max(1, CHUNK // (shape[0] * shape[1])))), 32), len(blocks[0])
    small = is_little(len(thetas), design, rows)
    first = design.data.first[rows]
    effects = _effect_drawer(design, rows[np.concatenate(blocks)]) if design.rule else None

    def sampled(draws: range) -> Any:
        given = pad(thetas[draws.start : draws.stop], size)
        random = uniforms((seed, 0), draws, size, (len(blocks) * width, shape[1]))
        each = np.split(random, len(blocks), axis=1)
        own: Any = [None] * len(blocks)
        if effects is not None:
            normals = effects(given, uniforms((seed, 2), draws, size, (len(blocks) * width, 1)))
            own = np.split(normals, len(blocks), axis=1)
        parts = list(
            map(partial(outermost(_paths, small, 0), visible, chains, given), animals, each, own)
        )
        paths = np.concatenate(parts, axis=1)[:, : len(rows)]
        if (lost := (paths[:, np.arange(len(rows)), first] < 0).any(axis=0)).any():
            raise impossible(design, rows[np.argmax(lost)])
        return paths

    def no_paths() -> None:
        function(np.zeros((size, *shape), np.int16), range(0))

    # The two stages compile side by side, and each only once.
    chunks = [range(k, min(k + size, len(thetas))) for k in range(0, len(thetas), size)]
    stages: list[Callable[[], Any]] = [partial(sampled, chunks[0]), no_paths]
    first_paths, _ = in_threads(lambda stage: stage(), stages)
    yield function(first_paths, chunks[0])
    yield from in_threads(lambda draws: function(sampled(draws), draws), chunks[1:])


def _effect_drawer(design: Design, rows: np.ndarray) -> Callable[[np.ndarray, np.ndarray], Any]:
    """Draws each animal's normals among the nodes, given its history and a uniform."""
    plan, nodes = Plan.of(design), design.rule.nodes  # type: ignore[union-attr]
    surface, compiled = plan.general(), outermost(Integrated.terms, plan.layout.is_small)

    # A fit gives every draw the same parameters.
    @lru_cache(maxsize=2)
    def cumulative(theta: bytes) -> np.ndarray:
        terms = np.asarray(compiled(surface, np.frombuffer(theta)))[: len(nodes), : len(plan.rows)]
        with np.errstate(invalid="ignore"):
            return np.cumsum(scipy.special.softmax(terms, axis=0), axis=0)[:-1, plan.merged[rows]]

    def draw(thetas: np.ndarray, random: np.ndarray) -> np.ndarray:
        pairs = zip(thetas, random[..., 0], strict=True)
        return np.array([nodes[(cumulative(x.tobytes()) <= u).sum(axis=0)] for x, u in pairs])

    return draw


def is_little(n_draws: int, design: Design, rows: np.ndarray) -> bool:
    """Whether compiling costs more than running."""
    nodes = len(design.rule.nodes) if design.rule else 1
    return nodes * n_draws * len(rows) * design.data.n_occasions < 2**23


def uniforms(
    seed: tuple[int, int], draws: range, size: int, shape: tuple[int, int]
) -> Float[np.ndarray, "chunk animal occasion"]:
    """Each draw has its own stream, so that the sizes of chunks and blocks change nothing."""
    values = np.zeros((size, *shape))
    for row, draw in zip(values, draws, strict=False):
        np.random.default_rng([*seed, draw]).random(out=row)
    return values


def impossible(design: Design, row: int) -> DataError:
    return DataError(
        f"{design.data._place(row)}: the history is impossible under these parameters, so it has "
        "no path. Leave the row out, or free the rate that forbids it."
    )


def _paths(
    visible: tuple[bool, ...] | None,
    chains: Chains,
    thetas: Float[Array, "draw parameter"],
    animals: Animals,
    random: Float[Array, "draw history occasion"],
    normals: Float[Array, "draw history dimension"] | None,
) -> Int[Array, "draw history occasion"]:
    def one_draw(inputs: tuple[Array, Any, Array]) -> Array:
        if visible is None:
            paths = jax.vmap(path_from_uniforms)(*chains.arrays(animals, *inputs[:2]), inputs[2])
        else:
            own, theta = chains.given(animals, *inputs[:2]), chains.coefficients(inputs[0])
            paths = structured.paths(Stepper(chains.tables, visible), theta, own, inputs[2])
        return jnp.where(animals.followed, paths, -1).astype(jnp.int16)

    return jax.lax.map(one_draw, (thetas, normals, random))
