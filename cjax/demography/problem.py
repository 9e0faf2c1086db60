"""A regression's data, standardised for the optimiser and the sampler."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
import pandas as pd
import scipy.linalg
from jaxtyping import Float

from .._errors import DataError, ModelError
from .._tables import pad, padded_size
from ..formulas import Formula
from .families import Family, log_constant, require_counts
from .frames import Columns, Group, numbers
from .mixed import Mixed

Vector = Float[np.ndarray, " parameter"]

# A group with no more levels than this stays in the dense block.
NARROW = 32
_MOST_PAIRS = 50_000_000


@dataclass(frozen=True, eq=False)
class Problem:
    """`theta = centre + basis @ u`: fixed coefficients, those of the log SD, and groups' SDs."""

    formula: str
    response: str
    family: Family
    restricted: bool
    frame: pd.DataFrame
    y: Float[np.ndarray, " row"]
    trials: Float[np.ndarray, " row"]
    offset: Float[np.ndarray, " row"]
    mean: Columns
    columns: Float[np.ndarray, "row coefficient"]
    variance: Columns | None
    spread: Float[np.ndarray, "row spread"]
    groups: tuple[Group, ...]
    # The variance, trials and offset, as given.
    options: tuple[str | None, ...] = ()

    @classmethod
    def of(
        cls,
        formula: str,
        frame: pd.DataFrame,
        family: Family,
        restricted: bool,
        variance: str | None,
        trials: str | None,
        offset: str | None,
    ) -> "Problem":
        left, tilde, right = str(formula).partition("~")
        if not tilde or not (response := left.strip()):
            raise ModelError(f"{formula!r} has no response. Write it as in 'bred ~ z + (1|id)'.")
        for name, value, only in (
            ("variance", variance, "gaussian"),
            ("trials", trials, "binomial"),
        ):
            if value is not None and family.name != only:
                raise ModelError(f"{name}= is for the {only} family. Leave it out.")
        parsed, y = Formula.parse(f"~{right}", response), numbers(response, frame, response)
        n = numbers(trials or "1", frame, "trials")
        require_counts(family, y, n, response)
        spread: tuple[Columns | None, np.ndarray] = None, np.zeros((len(y), 0))
        if family.name == "gaussian":
            if (of_sd := Formula.parse(variance or "~ 1", "variance")).random:
                raise ModelError("variance takes no random term. Give fixed ones, as in '~ age'.")
            spread = Columns.learn(of_sd, frame, "variance")
        groups = tuple(Group.learn(term, frame, response) for term in parsed.random)
        for group in groups:
            if len(group.labels) == len(y) and family.name != "poisson" and n.max() == 1:
                raise DataError(
                    f"Each {group.name} has one row, so its variance cannot be told from chance. "
                    f"Drop (1|{group.name}), or give repeated measures."
                )
        known = y, n, numbers(offset or "0", frame, "offset")
        fixed = Columns.learn(parsed, frame, response)
        return cls(
            formula,
            response,
            family,
            restricted,
            frame,
            *known,
            *fixed,
            *spread,
            groups,
            (variance, trials, offset),
        )

    @property
    def sizes(self) -> tuple[int, int, int]:
        return self.columns.shape[1], self.spread.shape[1], len(self.groups)

    def split(self, theta: np.ndarray) -> list[np.ndarray]:
        return np.split(theta, np.cumsum(self.sizes[:2]), axis=-1)

    @property
    def names(self) -> tuple[str, ...]:
        of_sd = self.variance.coding.names if self.variance else ()
        of_groups = (f"sd(1|{group.name})" for group in self.groups)
        return (*self.mean.coding.names, *(f"log sd: {name}" for name in of_sd), *of_groups)

    @cached_property
    def whiteners(self) -> list[np.ndarray]:
        """For the mean and the log SD, what makes the columns orthonormal."""
        roots = [self.mean.coding.root, self.variance.coding.root if self.variance else np.eye(0)]
        return [scipy.linalg.solve_triangular(root, np.eye(len(root))) for root in roots]

    @cached_property
    def standard(self) -> Float[np.ndarray, "row coefficient"]:
        return self.columns @ self.whiteners[0]

    def least_squares(self, y: np.ndarray) -> np.ndarray:
        return self.whiteners[0] @ (y @ self.standard) / len(y)

    @cached_property
    def _start(self) -> tuple[np.ndarray, float]:
        """Fixed coefficients to start from, and the response's unit."""
        if self.family.name != "gaussian":
            level = np.log(self.y.mean() + 1e-3) * (self.family.name == "poisson")
            return self.least_squares(level - self.offset), 1.0
        beta = self.least_squares(self.y - self.offset)
        unit = float(np.sqrt(np.mean((self.y - self.offset - self.columns @ beta) ** 2)))
        if not unit > 1e-11 * np.abs(self.y).max():
            raise DataError(
                f"The formula gives {self.response} exactly, which leaves no variance. Give more "
                "rows or fewer terms."
            )
        return beta, unit

    @property
    def unit(self) -> float:
        return self._start[1]

    @cached_property
    def centre(self) -> Vector:
        gamma = np.linalg.lstsq(self.spread, np.full(len(self.y), np.log(self.unit)))[0]
        if self.variance and not np.allclose(self.spread @ gamma, np.log(self.unit)):
            raise ModelError("variance has no intercept, so it would depend on the unit. Keep it.")
        return np.concatenate([self._start[0], gamma, np.zeros(len(self.groups))])

    @cached_property
    def basis(self) -> Float[np.ndarray, "parameter parameter"]:
        of_groups = self.unit * np.eye(len(self.groups))
        return scipy.linalg.block_diag(self.unit * self.whiteners[0], self.whiteners[1], of_groups)

    @cached_property
    def constant(self) -> float:
        """What the log-likelihood in the user's units adds to the standardised one."""
        value = log_constant(self.family, self.y, self.trials) - len(self.y) * np.log(self.unit)
        if self.restricted:
            value += np.log(np.sqrt(2 * np.pi) * np.diag(self.basis)[: self.sizes[0]]).sum()
        return float(value)

    @cached_property
    def layout(self) -> tuple[list[int], list[int], int, int]:
        """Each group's slot and first level, and the padded numbers of wide and narrow levels."""
        counts = [len(group.labels) for group in self.groups]
        wide = int(np.argmax(counts)) if max(counts, default=0) > NARROW else -1
        n_wide = padded_size(counts[wide], 1024, 4) if wide >= 0 else 1
        slots, firsts, used, slot = [], [], 0, 0
        for k, count in enumerate(counts):
            slot += k != wide
            slots.append(0 if k == wide else slot)
            firsts.append(0 if k == wide else n_wide + used)
            used += count * (k != wide)
        if (n_wide + used) * used > _MOST_PAIRS:
            raise ModelError(
                f"Besides its largest group, {self.response} has {used:,} random levels, which is "
                "too many to cross with it. Drop a random term, or pool levels."
            )
        return slots, firsts, n_wide, padded_size(used, NARROW, 4)

    @cached_property
    def mixed(self) -> Mixed:
        (slots, firsts, n_wide, n_narrow), n = self.layout, len(self.y)
        level = np.full((n, 1 + max([1, *slots])), n_wide, np.int32)
        level[:, 0], group_of = 0, np.repeat([0, 1], [n_wide, n_narrow])
        for group, slot, first in zip(self.groups, slots, firsts, strict=True):
            level[:, slot] = first + group.level
            group_of[first : first + len(group.labels)] = slot
        y, offset = self.y / self.trials, self.offset + self.columns @ self._start[0]
        if self.family.name == "gaussian":
            y, offset = (y - offset) / self.unit, 0 * offset
        wide = [
            pad(x, padded_size(x.shape[1], least), 1, 0)
            for x, least in ((self.standard, 8), (self.spread @ self.whiteners[1], 4))
        ]
        rows = padded_size(n, 4096, 4)
        arrays = [pad(x, rows, 0, 0) for x in (y, self.trials, offset, *wide)]
        arrays = jax.device_put([*arrays, pad(level, rows), group_of])
        return Mixed(*arrays, n_wide, self.family, self.restricted)  # type: ignore[call-arg,arg-type]

    @cached_property
    def embedding(self) -> Float[np.ndarray, "padded parameter"]:
        """Places `u` in the padded vector that `mixed` takes."""
        (p, r, _), mixed = self.sizes, self.mixed
        first, second = np.cumsum([mixed.columns.shape[1], mixed.spread.shape[1]])
        places = [*range(p), *(first + np.arange(r)), *(second + k for k in self.layout[0])]
        return np.eye(second + mixed.level.shape[1])[:, places]

    def by_group(self, values: Float[np.ndarray, "*draw level"]) -> list[np.ndarray]:
        spans = zip(self.layout[1], self.groups, strict=True)
        return [values[..., first : first + len(group.labels)] for first, group in spans]
