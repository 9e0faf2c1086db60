"""Priors. The defaults do not depend on reference levels or on units."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._errors import ModelError
from .._tables import distinct, pad
from .design import Design, StepDesign
from .links import LINKS

# The SD by which each term moves the predictor. At 1.5 a lone intercept is close to uniform.
TERM_SD = 1.5


class Dirichlet(eqx.Module):
    """Dirichlet priors on rows in which each cell has its own value. Padding has weight 0."""

    design: Float[Array, "row cell coefficient"]
    offset: Float[Array, "row cell"]
    concentration: Float[Array, "row cell"]
    link: str = eqx.field(static=True)

    def __call__(self, theta: Float[Array, " coefficient"]) -> Float[Array, ""]:
        predictor = self.design @ theta + self.offset
        if self.link == "logit":
            # The Jacobian is the product of the row's probabilities.
            return jnp.sum(self.concentration * jax.nn.log_softmax(predictor, axis=-1))
        own = predictor[:, 0]
        pair, slope = jax.jvp(LINKS[self.link], (own,), (jnp.ones_like(own),))
        density = jax.scipy.special.xlogy(self.concentration - 1, jnp.stack(pair, axis=-1))
        return density.sum() + jnp.log(slope[0]).sum()


class Given(eqx.Module):
    """The user's distribution for a rate's coefficients."""

    distribution: Any
    start: int = eqx.field(static=True)
    stop: int = eqx.field(static=True)

    def __call__(self, theta: Float[Array, " coefficient"]) -> Float[Array, ""]:
        return self.distribution.log_prob(theta[self.start : self.stop]).sum()


class Powers(eqx.Module):
    """With normal loadings, these powers of the diagonal make a covariance Wishart."""

    places: Int[Array, " loading"]
    powers: Float[Array, " loading"]

    def __call__(self, theta: Float[Array, " coefficient"]) -> Float[Array, ""]:
        return self.powers @ jnp.log(jnp.abs(theta[self.places]))


class Prior(eqx.Module):
    """The log density, up to a constant. `root @ (theta - centre)` is standard normal."""

    root: Float[Array, "coefficient coefficient"]
    centre: Float[Array, " coefficient"]
    parts: tuple[Dirichlet | Given | Powers, ...]

    def __call__(self, theta: Float[Array, " coefficient"]) -> Float[Array, ""]:
        theta = theta[: len(self.root)]
        normal = -0.5 * jnp.sum((self.root @ (theta - self.centre)) ** 2)
        return sum((part(theta) for part in self.parts), normal)


def prior_of(design: Design) -> tuple[Prior, dict[str, str]]:
    """The prior, and for each rate that has coefficients, a description."""
    length = design.length
    root, centre, words = np.zeros((length, length)), np.zeros(length), {}
    parts: list[Any] = []
    for step in design.steps:
        coding, name, given = step.coefficients, step.step.name, step.step.rate.prior
        if not coding.names:
            continue
        is_beta = type(given).__name__ == "Beta"
        if given is not None and not is_beta:
            parts.append(_given(given, step))
            words[name] = f"{type(given).__name__} on each coefficient"
        elif (rows := _own_values(step, length)) is not None:
            binary = rows.concentration.shape[1] == 2
            parts.append(_beta(rows, given, name) if is_beta else rows)
            words[name] = "Beta" if is_beta else "uniform" if binary else "flat Dirichlet"
        elif is_beta:
            raise ModelError(
                f"{name}: a Beta prior needs a formula that gives each cell its own value. Give a "
                "distribution for the coefficients, such as Normal(0, 2)."
            )
        elif penalty := step.step.rate.penalty:
            root[step.span, step.span] = np.sqrt(penalty) * coding.root
            words[name] = f"normal, SD {penalty**-0.5:.3g} for each weight"
        elif step.step.rate.function is not None:
            centre[step.span] = coding.start
            root[step.span, step.span] = np.diag(1 / (TERM_SD * np.maximum(1, abs(coding.start))))
            words[name] = f"normal around the starting values, SD {TERM_SD} times each (at least 1)"
        else:
            centre[step.span] = coding.start
            root[step.span, step.span] = coding.root * np.sqrt(coding.term_sizes)[:, None] / TERM_SD
            words[name] = f"normal, SD {TERM_SD} for each term"
    parts += _of_effects(design, root, words)
    return Prior(root, centre, _joined(parts)), words  # type: ignore[arg-type]


def _of_effects(design: Design, root: np.ndarray, words: dict[str, str]) -> list[Powers]:
    """Fill in the random effects. Correlated ones are Wishart, so their order does not matter."""
    powers = {}
    for block, j, k in design.effects.entries:
        effect, place, d = block.effects[j], block.loadings[j, k], block.loadings.shape[1]
        scale = design.step(effect.rate).step.rate.effect_scale
        root[place, place] = effect.size * np.sqrt(d) / scale
        kind = "Wishart" if d > 1 else "normal" if block.term.kind == "latent" else "half-normal SD"
        words[f"{effect.rate} {effect.label}"] = f"{kind}, scale {scale:g}"
        if j == k < d - 1:
            powers[place] = d - 1.0 - j
    shared = np.arange(len(design.names), design.size)
    root[shared, shared] = 1
    return [Powers(np.array(list(powers)), np.array(list(powers.values())))] if powers else []  # type: ignore[arg-type]


def own_cells(
    step: StepDesign,
) -> tuple[Float[np.ndarray, "coefficient coefficient"], Int[np.ndarray, " free"]] | None:
    """If each distinct cell has its own value: their design rows, and each free cell's row."""
    special = step.step.rate.function is not None or step.step.midpoints
    if special or step.n_features or not step.table.coding.names:
        return None
    cells = step.table.matrix[:, 0][step.free]
    which, examples = distinct(cells)
    return (cells[examples], which) if len(examples) == cells.shape[1] else None


def _own_values(step: StepDesign, length: int) -> Dirichlet | None:
    """Flat priors, if each coefficient sets one cell of one kind of row; None otherwise."""
    if (found := own_cells(step)) is None:
        return None
    (cells, which), free, n = found, step.free, len(found[0])
    numbers = np.full(free.shape, -1)
    numbers[free] = which
    rows = np.unique(np.sort(numbers[free.any(axis=-1)], axis=-1), axis=0)
    # Cells of one row that are tied count as one, and it is their sum that is uniform.
    kinds = [np.unique(row[row >= 0], return_counts=True) for row in rows]
    if sum(len(kind) for kind, _ in kinds) != n:
        return None
    shape = (len(kinds), 1 + max(len(kind) for kind, _ in kinds))
    matrix, ties = np.zeros((*shape, length)), np.zeros(shape)
    for k, (kind, repeats) in enumerate(kinds):
        matrix[k, : len(kind), step.span] = cells[kind]
        ties[k, : len(kind) + 1] = [*repeats, 1]
    offset = np.where(ties > 0, np.log(np.maximum(ties, 1)), -1e30)
    return Dirichlet(matrix, offset, (ties > 0) * 1.0, step.step.rate.link)  # type: ignore[arg-type]


def _beta(rows: Dirichlet, beta: Any, name: str) -> Dirichlet:
    if rows.concentration.shape[1] != 2 or beta.batch_shape:
        raise ModelError(
            f"{name}: a Beta prior needs rows with one free cell, and two plain numbers. Give a "
            "distribution for the coefficients instead, such as Normal(0, 2)."
        )
    shapes = np.array([beta.concentration1, beta.concentration0], float)
    return Dirichlet(rows.design, rows.offset, np.asarray(rows.concentration) * shapes, rows.link)


def _given(distribution: Any, step: StepDesign) -> Given:
    from numpyro.distributions import Distribution, constraints

    names, name = step.coefficients.names, step.step.name
    if not isinstance(distribution, Distribution):
        raise ModelError(f"{name}: the prior is not a NumPyro distribution. Try Normal(0, 2).")
    support = getattr(distribution.support, "base_constraint", distribution.support)
    if not isinstance(support, type(constraints.real)):
        raise ModelError(
            f"{name}: a {type(distribution).__name__} prior does not cover the link scale. Give a "
            "distribution on all real numbers, or a Beta for the probabilities."
        )
    if distribution.shape() not in ((), (len(names),)):
        raise ModelError(
            f"{name}: the prior has shape {distribution.shape()}. Give one distribution, or one "
            f"for each of its {len(names)} coefficients: {', '.join(names)}."
        )
    return Given(distribution, step.span.start, step.span.stop)


def _joined(parts: list[Any]) -> tuple[Any, ...]:
    """Stack the logit rows of all rates: on small data, each operation's overhead counts."""
    logit = [part for part in parts if isinstance(part, Dirichlet) and part.link == "logit"]
    others = [part for part in parts if not any(part is joined for joined in logit)]
    if not logit:
        return tuple(others)
    width = max(part.offset.shape[1] for part in logit)
    fields = {"design": 0.0, "offset": -1e30, "concentration": 0.0}
    stacked = [
        np.concatenate([pad(getattr(part, name), width, 1, fill) for part in logit])
        for name, fill in fields.items()
    ]
    return (Dirichlet(*stacked, "logit"), *others)  # type: ignore[arg-type, call-arg]
