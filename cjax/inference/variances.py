"""Standard deviations, correlations and heritabilities of random effects."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.special
from jaxtyping import Float

from ..models.design import Design
from ..models.effects import Block, Effect

Parameters = Float[np.ndarray, "*draw parameter"]

_LINK_VARIANCES = {
    "logit": np.pi**2 / 3,
    "probit": 1.0,
    "cloglog": np.pi**2 / 6,
    "loglog": np.pi**2 / 6,
}
# A loading this small, on a standardised column, is zero.
_ZERO = 2e-3
_ENDLESS = 12.0


class Scale(NamedTuple):
    """Where a `Fit`'s interval is symmetric."""

    link: Callable[[np.ndarray], np.ndarray]
    slope: Callable[[np.ndarray], np.ndarray]
    inverse: Callable[[np.ndarray], np.ndarray]


SCALES = {
    "identity": Scale(lambda x: x, np.ones_like, lambda x: x),
    "log": Scale(np.log, np.reciprocal, np.exp),
    "logit": Scale(scipy.special.logit, lambda x: 1 / (x * (1 - x)), scipy.special.expit),
}
FISHER = Scale(np.arctanh, lambda x: 1 / (1 - x**2), np.tanh)


class Quantities(NamedTuple):
    """Labelled functions of the parameters. They take complex numbers, for their derivatives."""

    labels: pd.DataFrame
    values: Callable[[Parameters], Float[np.ndarray, "*draw quantity"]]
    scale: Scale
    at_edge: Callable[[Parameters], Any] = lambda _: False


def _covariance(block: Block, parameters: Parameters, i: int, j: int) -> np.ndarray:
    factor = block.factor(parameters)
    return (factor[..., i, :] * factor[..., j, :]).sum(axis=-1)


def _stacked(parts: list[np.ndarray], parameters: Parameters) -> np.ndarray:
    return np.stack(parts, axis=-1) if parts else parameters[..., :0]


def describe(effect: Effect) -> dict[str, str]:
    return {"rate": effect.rate, "group": effect.term.name, "term": effect.column}


def deviations(design: Design) -> Quantities:
    each = [(block, j) for block in design.effects.blocks for j in range(len(block.effects))]
    index = pd.Index([block.effects[j].name for block, j in each], name="effect", dtype=object)
    rows = [describe(block.effects[j]) for block, j in each]
    return Quantities(
        pd.DataFrame(rows, index, ["rate", "group", "term"]),
        lambda x: _stacked([_covariance(block, x, j, j) ** 0.5 for block, j in each], x),
        SCALES["log"],
        lambda x: [_is_zero(b, x, j) or b.effects[j] in unbounded(design, x) for b, j in each],
    )


def correlations(design: Design) -> Quantities:
    blocks = [block for block in design.effects.blocks if block.term.kind != "latent"]
    pairs = [(b, i, j) for b in blocks for j in range(len(b.effects)) for i in range(j)]
    rows = [(block.effects[i].name, block.effects[j].name) for block, i, j in pairs]

    def one(x: Parameters, block: Block, i: int, j: int) -> np.ndarray:
        variances = _covariance(block, x, i, i) * _covariance(block, x, j, j)
        return _covariance(block, x, i, j) / variances**0.5

    labels = pd.DataFrame(rows, columns=["first", "second"])

    def at_edge(x: Parameters) -> list[Any]:
        return [
            _is_zero(b, x, i) or _is_zero(b, x, j) or abs(one(x, b, i, j)) > 1 - _ZERO**2
            for b, i, j in pairs
        ]

    return Quantities(labels, lambda x: _stacked([one(x, *y) for y in pairs], x), FISHER, at_edge)


def heritabilities(design: Design) -> Quantities:
    """On the link scale, from the random intercepts; the link's own variance is the residual."""
    intercepts = [
        (block, j)
        for block in design.effects.blocks
        for j, effect in enumerate(block.effects)
        if effect.column == "Intercept" and block.term.kind != "smooth"
    ]
    additive = [(block, j) for block, j in intercepts if block.term.kind == "pedigree"]

    def pair(x: Parameters, block: Block, j: int) -> list[np.ndarray]:
        step, variance = design.step(block.effects[j].rate), _covariance(block, x, j, j)
        parts = [
            _covariance(b, x, k, k) for b, k in intercepts if b.effects[k].rate == step.step.name
        ]
        normal = step.step.midpoints is not None
        residual = (
            np.exp(2 * x[..., step.span.stop - 1])
            if normal
            else _LINK_VARIANCES[step.step.rate.link]
        )
        return [variance, variance / (sum(parts) + residual)]

    names = [
        [block.effects[j].rate for block, j in additive],
        ["additive variance", "heritability"],
    ]
    labels = pd.DataFrame(index=pd.MultiIndex.from_product(names, names=["rate", "quantity"]))
    return Quantities(
        labels, lambda x: _stacked([y for one in additive for y in pair(x, *one)], x), SCALES["log"]
    )


def _is_zero(block: Block, theta: np.ndarray, j: int) -> bool:
    return bool(np.linalg.norm(block.factor(theta)[j]) * block.effects[j].size < _ZERO)


def _edges(design: Design, theta: np.ndarray) -> list[tuple[Block, int]]:
    """The effects that have no normal of their own: each is zero, or earlier ones determine it."""
    found = []
    for block in design.effects.blocks:
        sizes = np.abs(block.factor(theta)) * np.array([[effect.size] for effect in block.effects])
        own = sizes.max(axis=0) if block.term.kind == "latent" else np.diag(sizes)
        found += [(block, j) for j in np.flatnonzero(own < _ZERO).tolist()]
    return found


def zero_loadings(design: Design, theta: np.ndarray) -> list[int]:
    return [block.loadings[j, j] for block, j in _edges(design, theta)]


def unbounded(design: Design, theta: np.ndarray) -> list[Effect]:
    """Effects so large that each animal's rate is in effect 0 or 1."""
    sds = deviations(design).values(theta)
    return [
        e
        for e, sd in zip(design.effects, sds, strict=True)
        if e.term.of_individuals and sd * e.size > _ENDLESS
    ]


def on_boundary(design: Design, theta: np.ndarray) -> dict[str, float]:
    found = {f"the SD of {effect.name}": np.inf for effect in unbounded(design, theta)}
    for block, j in _edges(design, theta):
        what, value = ("SD", 0.0) if _is_zero(block, theta, j) else ("multiple correlation", 1.0)
        found[f"the {what} of {block.effects[j].name}"] = value
    return found
