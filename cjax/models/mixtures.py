"""Finite mixtures: hidden classes, as a larger state space."""

from dataclasses import replace

import numpy as np

from ..formulas import Levels
from ..formulas.variables import rearrange
from .crossing import Crossing
from .rates import RateLike, as_rate
from .steps import BuiltStep, make_step
from .structure import Structure


def with_mixtures(
    structure: Structure, plain: Structure, k: int, proportion: RateLike, switching: RateLike | None
) -> Structure:
    """The class is drawn before all else, and any switch comes last in an interval.

    `plain` is the model before any state was split.
    """
    classes = Levels(np.arange(k), tuple(range(1, k + 1)))
    untold = np.zeros(len(structure.code_of_column), bool)
    crossing = Crossing.of(structure, "mixture", classes, untold, unrolled=True)
    steps = list(crossing.steps(initial=True))
    first = next((i for i, step in enumerate(steps) if step.chain == "initial"), len(steps))
    steps.insert(first, _proportion(crossing, plain, proportion))
    if switching is not None:
        steps.append(_switching(crossing, switching))
    return replace(
        structure,
        steps=tuple(steps),
        shown=structure.shown[crossing.states.origin],
        variables=crossing.variables,
        mixtures=k,
    )


def _proportion(crossing: Crossing, plain: Structure, rate: RateLike) -> BuiltStep:
    space, classes = crossing.start(), crossing.levels
    rows = np.flatnonzero(plain.alive) if plain.conditioned else np.zeros(1, int)
    known = plain.variables if plain.conditioned else {}
    return make_step(
        "proportion",
        "initial",
        as_rate(rate, "proportion"),
        (len(space.single), len(space)),
        {row: np.roll(space.copies[row], -1).tolist() for row in rows.tolist()},
        of_rows={name: rearrange(x, lambda x: x[rows]) for name, x in known.items()},
        of_targets={"mixture": rearrange(classes, lambda x: x[space.level])},
        keys=(None, "mixture"),
        copies=space.k,
        extra_keys=("state",) if known else (),
    )


def _switching(crossing: Crossing, rate: RateLike) -> BuiltStep:
    space, variables = crossing.states, crossing.variables
    alive = crossing.structure.alive[space.origin]
    rows, classes = np.flatnonzero(alive), space.copies[space.origin]
    changing = crossing.structure.changing
    return make_step(
        "switching",
        "transition",
        as_rate(rate, "switching"),
        (len(space), len(space)),
        {i: [*classes[i][classes[i] != i].tolist(), i] for i in rows.tolist()},
        certain={i: i for i in np.flatnonzero(~alive).tolist()},
        of_rows={name: rearrange(x, lambda x: x[rows]) for name, x in variables.items()},
        of_targets={"to_mixture": variables["mixture"]},
        keys=("mixture", "to_mixture"),
        copies=space.k,
        extra_keys=("state", *([changing.name] if changing else [])),
    )
