"""`MatrixModel`: a model by stage."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._errors import ModelError
from .cycles import Cycle, Parameters, as_limit, as_parameters
from .projection import Projection
from .vitals import shift


@dataclass(frozen=True, eq=False, kw_only=True)
class _Staged(Cycle):
    given: Mapping[str, Any]

    @property
    def rate_names(self) -> tuple[str, ...]:
        return tuple(self.given)

    def rates(self, parameters: Parameters, shifts: Mapping[str, Array]) -> dict[str, Array]:
        found = _matrices(self.given, parameters)
        return {name: shift(name, x[None], shifts.get(name)) for name, x in found.items()}


def _matrices(given: Mapping[str, Any], parameters: Parameters) -> dict[str, Array]:
    try:
        found = {
            k: jnp.asarray(x(dict(parameters)) if callable(x) else parameters[k], float)
            for k, x in given.items()
        }
    except KeyError as error:
        raise ModelError(
            f"The matrices need the parameter {error}. Add it to parameters."
        ) from None
    a, b = (x.shape for x in found.values())
    if a != b or len(a) != 2 or a[0] != a[1]:
        raise ModelError(f"The matrices have shapes {a} and {b}. Give two square ones of one size.")
    return found


class MatrixModel(Projection):
    """A matrix model, P + F, whose columns are the source.

    Args:
        survival: P, whose columns sum to at most one; or a JAX function of the parameters that
            returns it. A plain matrix is itself the parameter "survival".
        recruitment: F, in the same way.
        stages: Their names; by default 1, 2, ...
        max_iterations: The limit on the search for the growth rate.
    """

    def __init__(
        self,
        survival: Any,
        recruitment: Any,
        *,
        stages: Iterable[Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
        max_iterations: int | None = None,
    ) -> None:
        given = {"survival": survival, "recruitment": recruitment}
        values = as_parameters(parameters) | as_parameters(
            {k: x for k, x in given.items() if not callable(x)}
        )
        n = len(_matrices(given, values)["survival"])
        names = tuple(map(str, range(1, n + 1) if stages is None else stages))
        if len(names) != n or len(set(names)) != n:
            raise ModelError(f"The matrices have {n} stages. Give as many different names.")
        functions = {k: x if callable(x) else None for k, x in given.items()}
        cycle = _Staged(
            ages=None, stages=names, max_iterations=as_limit(max_iterations), given=functions
        )
        self._begin(cycle, values)
