"""Random effects, as a map from the parameters to the coefficients of the steps' columns.

Every effect is a sum of loadings times standard normals, so a variance of zero is an ordinary
point, at which the model is the plain one. The parameters are `theta`, then the normals that
animals share. The coefficients have the same places, followed by those of an animal's own effects.
Given its normals, an animal follows an ordinary model, and so every kernel serves unchanged.
"""

from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._tables import pad, padded_size
from ..formulas import DesignTable, RandomTerm

if TYPE_CHECKING:
    from .design import StepDesign

# A variance of zero is a stationary point, so searches start away from it.
_START = 0.5


def padded_length(n_coefficients: int) -> int:
    """Compiled code sees a vector of this length, so that similar models share it."""
    return padded_size(n_coefficients, least=16, per_doubling=4)


def module_of(*arrays: Any) -> Any:
    """JAX if any array is JAX's, and otherwise NumPy."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


@dataclass(frozen=True, eq=False)
class Effect:
    """One column of a random term, or a whole smooth.

    Attributes:
        size: The root mean square of its column.
        position: That of its term in the formula, and of its column in the term.
        places: Where its coefficient is, for each level.
    """

    rate: str
    term: RandomTerm
    column: str
    size: float
    levels: tuple[Hashable, ...]
    position: tuple[int, int]
    places: Int[np.ndarray, " level"]

    def columns_in(self, table: DesignTable) -> Float[np.ndarray, "context slot row cell level"]:
        design = table.effects[self.position[0]]
        return design[..., 0, :] if self.term.kind == "smooth" else design[..., self.position[1]]

    def is_grouped_by(self, names: Collection[str]) -> bool:
        return any(name in names for factor in self.term.group for name in factor.variables)

    @property
    def label(self) -> str:
        kind, name, plain = self.term.kind, self.term.name, self.column == "Intercept"
        if kind == "latent":
            return f"latent({name})" + ("" if plain else f":{self.column}")
        return name if kind == "smooth" else f"({'1' if plain else self.column}|{name})"

    @property
    def name(self) -> str:
        return f"{self.rate}: {self.label}"


@dataclass(frozen=True, eq=False)
class Block:
    """Effects made from the same normals. `loadings` are places in theta, or -1."""

    effects: tuple[Effect, ...]
    loadings: Int[np.ndarray, "effect dimension"]

    @property
    def term(self) -> RandomTerm:
        return self.effects[0].term

    def factor(
        self, theta: Float[np.ndarray, "*draw parameter"]
    ) -> Float[np.ndarray, "*draw effect dimension"]:
        """Its product with its transpose is the effects' covariance."""
        return theta[..., self.loadings] * (self.loadings >= 0)

    def name(self, j: int, k: int) -> str:
        effect = self.effects[j]
        if self.term.kind == "latent":
            return effect.name
        if j > k:
            return f"{effect.name} on {self.effects[k].rate} {self.effects[k].label}"
        label = f"({effect.label})" if self.term.kind == "smooth" else effect.label
        return f"{effect.rate}: {'residual ' if j else ''}sd{label}"


class EffectMap(eqx.Module):
    """A shared coefficient is `sum(parameters[scale] * parameters[source])`; -1 is no term."""

    scale: Int[Array, "shared term"]
    source: Int[Array, "shared term"]
    loadings: Int[Array, "own dimension"]
    n_theta: int = eqx.field(static=True)
    length: int = eqx.field(static=True)

    def factor(self, parameters: Any) -> Any:
        """From an animal's normals to its own effects."""
        return _taken(parameters, self.loadings)

    def __call__(self, parameters: Any, normals: Any = None) -> Any:
        """The coefficients, in NumPy or JAX. Without normals, those of own effects are one."""
        xp, batch = module_of(parameters, normals, self.scale), parameters.shape[:-1]
        shared = (_taken(parameters, self.scale) * _taken(parameters, self.source)).sum(axis=-1)
        own = xp.ones((*batch, len(self.loadings)), parameters.dtype)
        if normals is not None:
            own = self.factor(parameters) @ normals
        found = xp.concatenate([parameters[..., : self.n_theta], shared, own], axis=-1)
        return xp.pad(found, [(0, 0)] * len(batch) + [(0, self.length - found.shape[-1])])


def _taken(parameters: Any, index: Any) -> Any:
    xp = module_of(parameters, index)
    ends = xp.concatenate([parameters, xp.zeros_like(parameters[..., :1])], axis=-1)
    return ends[..., index]


@dataclass(frozen=True, eq=False)
class Effects:
    """All the random effects of a design."""

    blocks: tuple[Block, ...]
    n_theta: int
    room: int

    @classmethod
    def of(cls, steps: Sequence["StepDesign"], room: int) -> "Effects":
        groups: dict[Hashable, list[Effect]] = {}
        for effect in (effect for step in steps for effect in _effects(step)):
            term = effect.term
            key = term.kind, term.name, None if term.of_individuals else effect.rate
            groups.setdefault(key if term.correlated else effect, []).append(effect)
        ordered = sorted(groups.values(), key=lambda group: group[0].term.of_individuals)
        free = [
            np.tri(len(g), 1 if g[0].term.kind == "latent" else len(g), dtype=bool) for g in ordered
        ]
        at = steps[-1].span.stop
        place = n_theta = at + sum(int(mask.sum()) for mask in free)
        blocks = []
        for group, mask in zip(ordered, free, strict=True):
            effects = []
            for effect in group:
                effects.append(replace(effect, places=place + effect.places))
                place += len(effect.places)
            blocks.append(
                Block(
                    tuple(effects), np.where(mask, at + mask.cumsum().reshape(mask.shape) - 1, -1)
                )
            )
            at += int(mask.sum())
        return cls(tuple(blocks), n_theta, room)

    def __iter__(self) -> Iterator[Effect]:
        return (effect for block in self.blocks for effect in block.effects)

    def of_rate(self, name: str) -> list[Effect]:
        return [effect for effect in self if effect.rate == name]

    @cached_property
    def own(self) -> list[Effect]:
        return [effect for effect in self if effect.term.of_individuals]

    @cached_property
    def n_shared(self) -> int:
        return sum(len(effect.places) for effect in self if not effect.term.of_individuals)

    @cached_property
    def dimensions(self) -> list[tuple[Block, int]]:
        """An animal's normals."""
        own = [block for block in self.blocks if block.term.of_individuals]
        return [(block, k) for block in own for k in range(block.loadings.shape[1])]

    @property
    def inherited(self) -> np.ndarray:
        """Which of an animal's normals follow the pedigree."""
        return np.array([block.term.kind == "pedigree" for block, _ in self.dimensions], bool)

    @property
    def entries(self) -> list[tuple[Block, int, int]]:
        """The loadings, in their order in theta."""
        return [(b, j, k) for b in self.blocks for j, k in np.argwhere(b.loadings >= 0).tolist()]

    @property
    def start(self) -> Float[np.ndarray, " loading"]:
        diagonal = [j == k or block.term.kind == "latent" for block, j, k in self.entries]
        return _START * np.array(diagonal) / self.sizes

    @property
    def sizes(self) -> Float[np.ndarray, " loading"]:
        return np.array([block.effects[j].size for block, j, _ in self.entries])

    @cached_property
    def map(self) -> EffectMap:
        shared = [block for block in self.blocks if not block.term.of_individuals]
        width = max([len(block.effects) for block in shared], default=0)
        scale, source = np.full((2, self.n_shared, width), -1)
        for block in shared:
            normals = pad(np.column_stack([e.places for e in block.effects]), width, 1, -1)
            for effect, loadings in zip(block.effects, block.loadings, strict=True):
                scale[effect.places - self.n_theta] = pad(loadings, width, 0, -1)
                source[effect.places - self.n_theta] = normals
        loadings = np.full((len(self.own), len(self.dimensions)), -1)
        for d, (block, k) in enumerate(self.dimensions):
            loadings[[self.own.index(effect) for effect in block.effects], d] = block.loadings[:, k]
        length = padded_length(max(self.room, self.n_theta + self.n_shared + len(self.own)))
        return EffectMap(scale, source, loadings, self.n_theta, length)  # type: ignore[arg-type]

    def normals_for(
        self, theta: Float[np.ndarray, "draw parameter"], shared: Float[np.ndarray, "draw shared"]
    ) -> Float[np.ndarray, "draw shared"]:
        """The normals that give these shared effects."""
        normals = np.zeros_like(shared)
        for block in (block for block in self.blocks if not block.term.of_individuals):
            places = np.stack([effect.places for effect in block.effects]) - self.n_theta
            normals[:, places] = np.linalg.pinv(block.factor(theta)) @ shared[:, places]
        return normals

    def with_positive_signs(self, parameters: Float[np.ndarray, "draw parameter"]) -> np.ndarray:
        """A normal and its loadings can change sign together. Make each one's first positive."""
        result, size = parameters.copy(), self.n_theta + self.n_shared
        for block in self.blocks:
            for k, column in enumerate(block.loadings.T):
                flipped = [column[column >= 0], block.effects[k].places]
                if block.term.of_individuals:
                    d, n = self.dimensions.index((block, k)), len(self.dimensions)
                    flipped[1] = np.arange(size + d, parameters.shape[1], n)
                places = np.concatenate(flipped)
                sign = np.where(parameters[:, column[k], None] < 0, -1, 1)
                result[:, places[places < parameters.shape[1]]] *= sign
        return result


def _effects(fitted: "StepDesign") -> Iterator[Effect]:
    """With places counted from zero."""
    step = fitted.step
    for k, term in enumerate(step.formula.random):
        coding = fitted.table.coding.random[k]
        assert coding.groups is not None
        names = [
            [coding.levels[f][j] for f, j in zip(term.group, row, strict=True)]
            for row in coding.groups
        ]
        levels: Any = tuple(x[0] if len(x) == 1 else ":".join(map(str, x)) for x in names)
        columns: Any = zip(coding.names, np.linalg.norm(coding.root, axis=0).tolist(), strict=True)
        if term.kind == "smooth":
            columns, levels = [("Intercept", 1.0)], coding.names
        for j, (name, size) in enumerate(columns):
            places = np.arange(len(levels))
            yield Effect(step.name, term, name, size / step.unit, levels, (k, j), places)
