"""What each animal's history says of its class and of its own effects."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from .._compile import outermost
from .._errors import ModelError
from .._threads import first_alone
from ..hmm.filtering import smooth_pairs
from ..likelihood.integrated import Integrated
from ..likelihood.plan import Plan
from ..models.arrays import Animals, blocks_of
from ..models.chains import Chains, mean_over_draws
from ..models.design import Design
from .variances import describe

Draws = Float[np.ndarray, "draw parameter"]
Moments = tuple[np.ndarray, np.ndarray]


def class_probabilities(design: Design, draws: Draws) -> pd.DataFrame:
    structure, plan, chains = design.model._structure, Plan.of(design), Chains.of(design)
    if structure.mixtures == 1:
        raise ModelError("This model has no classes. Fit one with mixtures=2 or more.")
    compiled, padded = outermost(_first_states, True), design.padded(draws)

    def states(block: np.ndarray) -> np.ndarray:
        return np.asarray(compiled(chains, Animals.personal(design, block), padded))

    found = np.concatenate(first_alone(states, blocks_of(design, plan.rows, 2**17)))[plan.merged]
    columns = pd.RangeIndex(1, structure.mixtures + 1, name="mixture")
    classes = np.eye(structure.mixtures)[structure.level("mixture")]
    return pd.DataFrame(found @ classes, design.data.ids, columns)


def _first_states(chains: Chains, animals: Animals, draws: Array) -> Float[Array, "history state"]:
    def first(arrays: Any) -> Array:
        return jax.vmap(smooth_pairs)(*arrays)[0]

    return mean_over_draws(lambda x: chains.mean(first, animals, x), draws)


def own_moments(design: Design, draws: Draws) -> Moments:
    """The mean and SD of each row's own effects."""
    mapping, size = design.effects.map, design.size
    if design.explicit:
        normals = draws[:, size:].reshape(len(draws), len(design.data), -1)
        values = mapping.factor(draws[:, :size]) @ normals.swapaxes(1, 2)
        return values.mean(axis=0), values.std(axis=0)
    plan = Plan.of(design)
    surface, compiled = plan.general(), outermost(_own_moments, plan.layout.is_small)
    mean, square = sum(np.asarray(compiled(surface, x)) for x in design.padded(draws)) / len(draws)  # type: ignore[misc]
    return mean[:, plan.merged], np.sqrt(np.maximum(square - mean**2, 0))[:, plan.merged]


def _own_moments(surface: Integrated, parameters: Array) -> Float[Array, "2 effect history"]:
    chances = jax.nn.softmax(surface.terms(parameters), axis=0)
    values = surface.effects.factor(parameters) @ surface.rule.nodes.T
    return jnp.stack([values @ chances, values**2 @ chances])


def predicted_effects(design: Design, shared: Moments, draws: Draws) -> pd.DataFrame:
    """`shared` has the mean and SD of every coefficient."""
    effects, frames = design.effects, []
    own = own_moments(design, draws) if effects.own else ()
    for effect in effects:
        if effect.term.of_individuals:
            levels, (mean, sd) = design.data.ids, (x[effects.own.index(effect)] for x in own)
        else:
            levels, (mean, sd) = effect.levels, (x[effect.places] for x in shared)
        if effect.term.kind != "smooth":
            columns = {"level": pd.Series(list(levels), dtype=object), "estimate": mean, "se": sd}
            frames.append(pd.DataFrame({"effect": effect.name, **describe(effect), **columns}))
    names = ["effect", "rate", "group", "term", "level", "estimate", "se"]
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=names)
