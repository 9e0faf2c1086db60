"""The table on which a formula is evaluated."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from .variables import Variable


@dataclass(frozen=True)
class Grid:
    """Variables on four axes: profile, occasion, row and cell.

    A variable has length one on each axis that it does not depend on, so the whole product is
    never stored. A profile stands for the animals that share their covariates.

    Attributes:
        owner: The rate, for messages.
        weights: How many animals need the rate at each position.
        animals: How many animals each profile stands for.
        free: The cells that take their value from the formula.
        place: Names a profile and an occasion, for messages.
        held: When a derivative is taken, the variables unmoved, for comparisons and classes.
    """

    owner: str
    variables: Mapping[str, Variable]
    weights: Float[np.ndarray, "profile occasion"]
    animals: Float[np.ndarray, " profile"]
    free: Bool[np.ndarray, "#profile #occasion row cell"]
    place: Callable[[int, int], str]
    held: Mapping[str, Variable] | None = None

    def used(self, shape: tuple[int, ...]) -> Bool[np.ndarray, "#profile #occasion #row #cell"]:
        """Which entries of an array of this shape reach a free cell that is needed."""
        needed = (self.weights > 0)[:, :, None, None]
        needed = _any_to(needed, np.maximum(shape, self.free.shape))
        free = _any_to(self.free, np.maximum(shape, needed.shape))
        return np.broadcast_to(_any_to(needed & free, shape), shape)

    def locate(self, bad: Bool[np.ndarray, "#profile #occasion #row #cell"]) -> tuple[int, ...]:
        """The first needed position and free cell at which `bad` holds."""
        bad = bad & self.free
        position = np.argwhere((self.weights > 0) & bad.any(axis=(2, 3)))[0]
        return (*position.tolist(), *np.argwhere(pick(bad, *position))[0].tolist())


def pick(array: np.ndarray, *index: np.ndarray | int) -> np.ndarray:
    """Index leading axes, any of which may have been left at length one."""
    return array[tuple(k * (n > 1) for k, n in zip(index, array.shape, strict=False))]


def _any_to(mask: np.ndarray, shape: tuple[int, ...] | np.ndarray) -> np.ndarray:
    return np.any(mask, axis=tuple(k for k, n in enumerate(shape) if n == 1), keepdims=True)
