"""`Changing`: a continuous covariate that is hidden between captures, on a grid of states."""

from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real

import numpy as np
from jaxtyping import Float, Int

from .._errors import DataError, ModelError, choices, whole_number
from ..data import Histories
from ..formulas import Variable, as_variable
from ..formulas.variables import rearrange
from .crossing import Crossing
from .rates import Rate, RateLike, as_rate
from .steps import BuiltStep, Chain, Pattern, make_step, plain_step
from .structure import Structure
from .variables import RESERVED


@dataclass(frozen=True)
class Changing:
    """A covariate, such as mass, that changes and is known only when the animal is caught.

    Its next value is normal, and so is its value at first capture. Each has a formula for its mean
    and one SD. The model's other formulas can use it by name.

    Attributes:
        name: A covariate of the data with a value for each occasion, missing where not measured.
        grid: The lowest value, the highest, and the number of bins between them.
        mean: The mean of the next value, given survival. By default, linear in the present one.
        initial: The mean at first capture.
    """

    name: str
    grid: tuple[float, float, int]
    _: KW_ONLY
    mean: Rate | str | None = None
    initial: Rate | str = "~ 1"

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.isidentifier() or self.name in RESERVED:
            raise ModelError(f"A changing covariate cannot be named {self.name!r}. Rename it.")
        numbers = np.shape(self.grid) == (3,) and all(isinstance(x, Real) for x in self.grid)
        if not numbers or not -np.inf < self.grid[0] < self.grid[1] < np.inf:
            raise ModelError(f"grid={self.grid!r} is not valid. Give (lowest, highest, bins).")
        whole_number("The grid's bins", self.grid[2], 3)

    @property
    def width(self) -> float:
        return (self.grid[1] - self.grid[0]) / self.grid[2]

    @property
    def midpoints(self) -> Float[np.ndarray, " bin"]:
        return self.grid[0] + self.width * (np.arange(self.grid[2]) + 0.5)

    def values(self, data: Histories) -> Float[np.ndarray, "history occasion"]:
        if self.name not in data.time_varying:
            raise DataError(
                f"The data have no covariate {self.name!r} with a value for each occasion. "
                f"{choices(self.name, data.time_varying)} Give it as a matrix, or with "
                "time_varying= when reading."
            )
        values = as_variable(data.time_varying[self.name], self.name)
        if not isinstance(values, np.ndarray):
            raise DataError(f"The covariate {self.name!r} is not numeric. Give numbers.")
        return values

    def bins(self, data: Histories, caught: np.ndarray) -> Int[np.ndarray, "history occasion"]:
        """Each measurement's bin; one past the last where there is none."""
        values, (low, high, n) = self.values(data), self.grid
        problems = {
            "but the animal was not caught alive then. Leave it empty": ~np.isnan(values) & ~caught,
            f"outside the grid from {low:g} to {high:g}. Widen the grid": (values < low)
            | (values > high),
        }
        for problem, wrong in problems.items():
            if wrong.any():
                row, t = np.argwhere(wrong)[0]
                raise DataError(
                    f"{data._place(row, t)}: {self.name} is {values[row, t]:g}, {problem}."
                )
        return np.nan_to_num(np.minimum((values - low) // self.width, n - 1), nan=n).astype(int)


def with_changing(structure: Structure, changing: Changing) -> Structure:
    """The first value is drawn given the first state, and each change comes last in an interval."""
    name, told = changing.name, structure.living_columns
    if name in structure.variables:
        raise ModelError(f"{name!r} is both a state covariate and changing. Rename one.")
    crossing = Crossing.of(structure, name, changing.midpoints, told, unrolled=False)
    space, events = crossing.states, crossing.events
    alive = structure.alive[space.origin]

    def normal(
        name: str, chain: Chain, rate: RateLike, origin: np.ndarray, known: dict[str, Variable]
    ) -> BuiltStep:
        rows, rate = np.flatnonzero(structure.alive[origin]), as_rate(rate, name)
        if not isinstance(rate.formula, str) or rate.fixed is not None or rate.function:
            raise ModelError(f"{name}: a mean takes a formula, with no fixed cell or function.")
        of_rows = {key: rearrange(x, lambda x: x[rows]) for key, x in known.items()}
        step = make_step(
            name, chain, rate, (len(origin), 2), dict.fromkeys(rows, (0, 1)), of_rows=of_rows
        )
        stays = np.flatnonzero(~alive).tolist() if chain == "transition" else []
        targets = tuple(map(tuple, space.copies[origin[rows]].tolist()))
        shape = (len(origin), len(space))
        pattern = Pattern(shape, tuple(rows.tolist()), targets, tuple((i, i) for i in stays))
        keys = (changing.name,) if chain == "transition" else ()
        return replace(
            step, pattern=pattern, midpoints=tuple(changing.midpoints.tolist()), extra_keys=keys
        )

    # Each sighting keeps its bin, and also counts whole under a column for no measurement.
    unmeasured = len(events) + np.cumsum(told) - 1
    pairs = [(i, i) for i in range(len(events))]
    pairs += [(i, int(unmeasured[j])) for i, j in enumerate(events.origin) if told[j]]
    each = np.arange(len(structure.shown))
    steps = (
        *crossing.steps(initial=False),
        normal(name, "transition", changing.mean or f"~ {name}", space.origin, crossing.variables),
        normal(f"initial_{name}", "initial", changing.initial, each, dict(structure.variables)),
        plain_step("event", (len(events), int(unmeasured[-1]) + 1), pairs),
    )
    return replace(
        structure,
        steps=steps,
        shown=structure.shown[space.origin],
        variables=crossing.variables,
        columns=np.column_stack([events.copies, np.where(told, unmeasured, events.copies[:, 0])]),
        changing=changing,
    )
