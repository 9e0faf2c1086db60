"""Checks on the names of states and events, and on what is known of each state."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._errors import ModelError
from .._tables import label
from ..data.events import is_code
from ..formulas import Levels, Variable, as_variable
from ..formulas.variables import is_missing
from .structure import DEAD
from .variables import RESERVED

StateCovariates = Mapping[str, Sequence[Any] | Mapping[Any, Any]]


def state_names(states: Iterable[Hashable], dead: Sequence[str] = (DEAD,)) -> tuple[str, ...]:
    if isinstance(states, str) or not isinstance(states, Iterable):
        raise ModelError(f"states={states!r} is not valid. Give a list, as in ['A', 'B'].")
    names = tuple(map(label, states))
    if not names or len(set(names)) < len(names):
        raise ModelError(f"states={list(names)} is not valid. Name each live state once.")
    for name in set(dead) & set(names):
        raise ModelError(f"The state {name!r} is implied. List only the live states.")
    return names


def event_codes(codes: Iterable[Hashable], what: str) -> tuple[str, ...]:
    names = tuple(map(label, codes))
    for name in names:
        if not is_code(name) or names.count(name) > 1:
            raise ModelError(
                f"The {what} {name!r} cannot be the code of a sighting. Use letters or digits, "
                "each code once. 0 (not seen) and . (not sampled) are implied."
            )
    return names


def state_variables(
    covariates: StateCovariates | None, states: tuple[str, ...]
) -> dict[str, Variable]:
    """`state` and its covariates, with one value for each live state."""
    result: dict[str, Variable] = {"state": Levels(np.arange(len(states)), states)}
    for name, values in (covariates or {}).items():
        if name in RESERVED:
            raise ModelError(f"The state covariate {name!r} has a reserved name. Rename it.")
        if isinstance(values, Mapping):
            by_state = {label(state): value for state, value in values.items()}
            values = [by_state[s] for s in states] if set(by_state) == set(states) else []
        variable = as_variable(values, name) if np.shape(values) == (len(states),) else None
        if variable is None or is_missing(variable).any():
            raise ModelError(
                f"The state covariate {name!r} needs one value for each of the states "
                f"{', '.join(states)}. Give them in that order, or by name."
            )
        result[name] = variable
    return result


def destination(name: str) -> str:
    """What a variable of the state left is called for the state reached."""
    return "to" if name == "state" else f"to_{name}"
