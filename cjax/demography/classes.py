"""Shifts of a model's rates: for the whole population, or for fixed classes."""

from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import scipy.special

from .._errors import ModelError, whole_number
from .cycles import Shifts, as_parameters, require_known

if TYPE_CHECKING:
    from .projection import Projection


def added(model: "Projection", shifts: Mapping[str, Any], shape: tuple[int, ...] = ()) -> Shifts:
    """The model's shifts and these, each of which has `shape`."""
    require_known(shifts, [*model._cycle.rate_names, *model.parameters], "rate or parameter")
    total = dict(model._shifts)
    for name, value in as_parameters(shifts).items():
        if value.shape != shape:
            wanted = "one number for each class" if shape else "one number"
            raise ModelError(f"The shift of {name} has shape {value.shape}. Give {wanted}.")
        total[name] = value + total.get(name, jnp.zeros(len(model._mixing)))
    return total


def divided(
    model: "Projection", shifts: Mapping[str, Any], proportions: Any, fidelity: float
) -> dict[str, Any]:
    if len(model._mixing) > 1:
        raise ModelError("This model has classes already. Start from one that has none.")
    n = max((np.size(values) for values in shifts.values()), default=0)
    if n < 2:
        raise ModelError("Give a shift for each of several classes, as in {'survival': [-1, 1]}.")
    if not isinstance(fidelity, Real) or not 0 <= fidelity <= 1:
        raise ModelError(f"fidelity={fidelity!r} is not valid. Give a probability.")
    total = {k: jnp.broadcast_to(x, (n,)) for k, x in added(model, shifts, (n,)).items()}
    mixing = (1 - fidelity) * as_shares(proportions, n)[:, None] + fidelity * np.eye(n)
    return {"_shifts": total, "_mixing": mixing}


def as_shares(proportions: Any, n: int) -> np.ndarray:
    shares = np.full(n, 1 / n) if proportions is None else np.asarray(proportions, float)
    if shares.shape != (n,) or (shares < 0).any() or not abs(shares.sum() - 1) < 1e-6:
        raise ModelError(f"proportions={proportions!r} is not valid. Give {n} that sum to one.")
    return shares / shares.sum()


def of_quality(sds: Mapping[str, float], n: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    nodes, weights = scipy.special.roots_hermitenorm(whole_number("n", n, 2))
    return {name: sd * nodes for name, sd in sds.items()}, weights / weights.sum()
