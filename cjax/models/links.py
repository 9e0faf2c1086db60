"""From linear predictors to probabilities."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Pair = tuple[Float[Array, "..."], Float[Array, "..."]]


@jax.custom_jvp
def _logit(predictor: Array) -> Pair:
    positive = predictor >= 0
    small = jnp.exp(jnp.where(positive, -predictor, predictor))
    larger = 1 / (1 + small)
    return jnp.where(positive, 1, small) * larger, jnp.where(positive, small, 1) * larger


@_logit.defjvp
def _logit_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    p, q = _logit(*primals)
    change = p * q * tangents[0]
    return (p, q), (change, -change)


def _probit(predictor: Array) -> Pair:
    return jax.scipy.special.ndtr(predictor), jax.scipy.special.ndtr(-predictor)


def _cloglog(predictor: Array) -> Pair:
    # The probability is exactly one long before the cap, which keeps derivatives finite.
    hazard = jnp.exp(jnp.minimum(predictor, 20))
    return -jnp.expm1(-hazard), jnp.exp(-hazard)


def _loglog(predictor: Array) -> Pair:
    complement, probability = _cloglog(-predictor)
    return probability, complement


# Each gives a probability and its complement, so that neither loses digits near one.
LINKS: dict[str, Callable[[Array], Pair]] = {
    "logit": _logit,
    "probit": _probit,
    "cloglog": _cloglog,
    "loglog": _loglog,
}


def binary(predictor: Array, link: str, interval: Array | None = None) -> Pair:
    """A probability and its complement; over an interval, the first is raised to its length."""
    return over_interval(*LINKS[link](predictor), interval)


def over_interval(p: Array, q: Array, interval: Array | None) -> Pair:
    if interval is None:
        return p, q
    high, positive = p > 0.5, p > 1e-150
    log_p = jnp.where(high, jnp.log1p(-jnp.where(high, q, 0)), jnp.log(jnp.where(positive, p, 1)))
    exponent = interval * log_p
    return jnp.where(positive, jnp.exp(exponent), 0), jnp.where(positive, -jnp.expm1(exponent), 1)


def row_shares(
    predictor: Float[Array, "*row cell-1"],
    is_open: Bool[Array, "*row cell"],
    link: str,
    interval: Float[Array, "*#row"] | None = None,
) -> Float[Array, "*row cell"]:
    """How the open cells of each row share it. The last cell's predictor is zero."""
    if is_open.shape[-1] == 2:
        return jnp.stack(binary(predictor[..., 0], link, interval), axis=-1)
    logits = jnp.concatenate([predictor, jnp.zeros_like(predictor[..., :1])], axis=-1)
    return jax.nn.softmax(jnp.where(is_open, logits, -jnp.inf), axis=-1)


def normal_shares(
    predictor: Float[Array, "*row 2"], midpoints: tuple[float, ...]
) -> Float[Array, "*row cell"]:
    """A normal density at the midpoints, made to sum to one, given its mean and log SD."""
    points = jnp.asarray(midpoints, predictor.dtype).reshape(*(1,) * (predictor.ndim - 1), -1)
    scores = (points - predictor[..., :1]) * jnp.exp(-jnp.maximum(predictor[..., 1:], -30))
    return jax.nn.softmax(-(scores**2) / 2, axis=-1)
