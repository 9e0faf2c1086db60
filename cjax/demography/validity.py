"""Whether a projection model's rates and mesh can be trusted."""

import jax
import numpy as np
from jaxtyping import Array

from .._errors import ModelError, warn
from .cycles import Cycle
from .outputs import Outputs
from .vitals import NORMALS, PROBABILITIES, Vitals, allowed

# With an SD of this many cells, the midpoint rule is wrong by one part in 8,000.
_LEAST_SD = 0.7
_MOST_LOST = 1e-3


def is_traced(tree: object) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))


def require_valid(cycle: Cycle, vitals: Vitals) -> None:
    """Under `jit`, `grad` or `vmap` nothing can be raised, and outputs are NaN instead."""
    if is_traced(vitals):
        return
    rates = jax.device_get(vitals.rates)
    for name, values in [*rates.items(), ("survival", np.asarray(vitals.survival))]:
        if not (good := np.asarray(allowed(name, values))).all():  # type: ignore[arg-type]
            index = tuple(map(int, np.unravel_index(good.argmin(), good.shape)))
            raise ModelError(_out_of_range(name, values[index], cycle.place(index[1], index[-1])))
    if not _breeds(vitals):
        raise ModelError(
            "This population never breeds: recruitment is zero wherever a newborn can get to. "
            "Check recruitment, and the survival of the young."
        )
    if vitals.sizes is not None:
        _check_mesh(cycle, vitals, rates)


def _out_of_range(name: str, value: float, place: str) -> str:
    if name.endswith("_sd"):
        return (
            f"The variance of {name[:-3]} is not positive{place}: its signed root is {value:.4g}. "
            "Model its logarithm, as regress(variance=...) does, or narrow the mesh."
        )
    if name in PROBABILITIES:
        remedy = "Keep it in [0, 1], as a logistic function does."
    else:
        remedy = "Make it finite." if name in NORMALS else "Make it finite and not negative."
    return f"{name} is {value:.6g}{place}. {remedy}"


@jax.jit
def _breeds(vitals: Vitals) -> Array:
    """Whether any newborn can reach a state that has offspring."""
    blocks = vitals.blocks()
    born = blocks.at_first_age(blocks.recruits(jax.numpy.ones(blocks.shape))) > 0

    def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        reached = carry[0] | (blocks.survivors(1.0 * carry[0]) > 0)
        return reached, (reached != carry[0]).any()

    reached = jax.lax.while_loop(lambda carry: carry[1], spread, (born, jax.numpy.array(True)))[0]
    return blocks.recruits(1.0 * reached).sum() > 0


@jax.jit
def lost(vitals: Vitals) -> dict[str, Array]:
    return Outputs(vitals).lost()


def _check_mesh(cycle: Cycle, vitals: Vitals, rates: dict[str, np.ndarray]) -> None:
    assert cycle.sizes is not None
    n, width = len(cycle.sizes), cycle.sizes[1] - cycle.sizes[0]
    for name, rate in zip(NORMALS, (vitals.survival, vitals.recruitment), strict=True):
        if (
            sd := np.where(np.asarray(rate) > 0, rates[f"{name}_sd"], np.inf).min()
        ) < _LEAST_SD * width:
            warn(
                f"The mesh is too coarse for {name}: its cells are {width:.3g} wide and the SD is "
                f"as small as {sd:.3g}, so animals are made or lost. Use at least "
                f"{np.ceil(n * width / sd):,.0f} sizes."
            )
    for name, (share, _, gain) in jax.device_get(lost(vitals)).items():
        if cycle.eviction == "none" and max(share, gain) > _MOST_LOST:
            warn(
                f"In {name}, {share:.2%} of animals leave the mesh and are lost, which lowers the "
                f"growth rate by about {gain:.2%} or more. Widen the mesh, or give "
                "eviction='renormalise' or 'edges'."
            )
