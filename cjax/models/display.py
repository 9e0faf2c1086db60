"""A model's matrices as text."""

import textwrap

import numpy as np
import pandas as pd

from ..formulas.variables import as_column
from .fixed import constant_cells
from .steps import BuiltStep
from .structure import Structure

_LARGEST = 16
_TITLES = {
    "initial": "At first capture",
    "transition": "Over an interval",
    "event": "On an occasion",
}


def matrices(plain: Structure, whole: Structure) -> str:
    """The steps in the order in which they act. Those that split the states are told in words."""
    own = {step.name: step for step in plain.steps}
    blocks = ["A letter is estimated, * is the rest of its row, and - cannot happen."]
    for chain, title in _TITLES.items():
        steps = [step for step in whole.steps if step.chain == chain and step.name]
        parts = [_matrix(own[s.name]) if s.name in own else _in_words(s, whole) for s in steps]
        if chain == "initial" and whole.conditioned:
            parts.insert(0, "The state is taken as given.")
        blocks.append(f"{title}\n" + textwrap.indent("\n\n".join(parts), "  "))
    return "\n\n".join(blocks)


def _heading(step: BuiltStep) -> str:
    return step.name if step.internal else f"{step.name} {step.rate!r}".replace("'", "", 2)


def _in_words(step: BuiltStep, whole: Structure) -> str:
    if step.midpoints is None:
        return f"{_heading(step)}: among {whole.mixtures} classes"
    return f"{_heading(step)}: the mean of a normal, on {len(step.midpoints)} bins"


def _matrix(step: BuiltStep) -> str:
    pattern = step.pattern
    if max(pattern.shape) > _LARGEST:
        return f"{_heading(step)}: {pattern.shape[0]} rows by {pattern.shape[1]} columns"
    fixed = constant_cells(step)
    letters = as_column(step.of_cells["cell"]) if "cell" in step.of_cells else step.name[0]
    numbers = np.array([f"{x:g}" if x else "-" for x in fixed.ravel()]).reshape(fixed.shape)
    cells = np.where(np.isnan(fixed), np.where(step.reference, "*", letters), numbers)
    text = np.append(cells, ["-", "*"])[pattern.sources]
    frame = pd.DataFrame(text, *map(list, step.labels))
    return f"{_heading(step)}\n{textwrap.indent(frame.to_string(), '  ')}"
