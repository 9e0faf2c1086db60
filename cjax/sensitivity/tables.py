"""`sensitivities`: every derivative of a quantity, as labelled frames."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._errors import ModelError, choices
from ..fitness.parameters import caution
from ..inference.results import Result
from ..inference.summaries import as_text, paragraphs
from .derived import QuantityLike, derivatives_at, evaluator_of
from .shifts import COMPENSATIONS, Inputs

_COMPENSATION = {
    "proportional": "When a cell rises, the other cells of its row fall in proportion.",
    "reference": "When a cell rises, the reference cell of its row falls.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivities:
    """Each frame has a `sensitivity` and an `elasticity` for each input.

    For a quantity with several entries, the entry is the first level of the index. An elasticity
    is the relative change in the quantity over the relative change in the input; it is NaN where
    the quantity is zero.

    Attributes:
        value: The quantity itself.
        coefficients: To the link-scale coefficients.
        rates: To each cell's probability, fixed cells included.
        covariates: To each numeric variable, moved in every rate and on every occasion at once.
    """

    value: float | pd.Series
    coefficients: pd.DataFrame
    rates: pd.DataFrame
    covariates: pd.DataFrame
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        scalar = isinstance(self.value, float)
        size = f"a value of {self.value:.6g}" if scalar else f"{np.size(self.value):,} values"
        frames = (self.rates, self.covariates, self.coefficients)
        blocks = [as_text(frame.reset_index(), rows=30) for frame in frames if len(frame)]
        return "\n\n".join([f"Sensitivities of {size}", *paragraphs(self.notes), *blocks])


def sensitivities(
    result: Result, quantity: QuantityLike, *, compensation: str = "proportional"
) -> Sensitivities:
    """The derivatives of a quantity in every coefficient, rate and covariate, at `result.theta`.

    Args:
        quantity: As for `derive`.
        compensation: What keeps a row summing to one when a cell rises: the other cells, in
            "proportional" shares, or the "reference" cell alone.
    """
    if compensation not in COMPENSATIONS:
        raise ModelError(
            f"There is no compensation {compensation!r}. {choices(compensation, COMPENSATIONS)}"
        )
    evaluator, inputs = evaluator_of(result, quantity), Inputs(compensation)
    notes = [*caution(result), _COMPENSATION[compensation]]
    values, slopes = derivatives_at(result, evaluator, inputs)
    sizes = np.where(values == 0, np.nan, values)[:, None]

    def frame(
        name: str, labels: Sequence[str], added: np.ndarray, scaled: np.ndarray
    ) -> pd.DataFrame:
        index = pd.Index(labels, name=name, dtype=object)
        if not evaluator.is_scalar:
            index = pd.MultiIndex.from_product([evaluator.index, index])
        columns = {"sensitivity": added.ravel(), "elasticity": (scaled / sizes).ravel()}
        return pd.DataFrame(columns, index) + 0.0

    theta, cells, covariates = map(np.array, slopes)
    rates, theta = result.model.rates, theta[:, : result.n_parameters]
    keys = sorted(inputs.cells, key=lambda key: rates.index(key[0]))
    cells = cells[..., [inputs.cells[key] for key in keys]]
    for name in inputs.stuck:
        covariates[..., inputs.covariates.index(name)] = np.nan
        notes.append(
            f"{name!r} is aliased, has a random slope, or has no derivative in its formula."
        )
    return Sensitivities(
        float(values[0])
        if evaluator.is_scalar
        else pd.Series(values, evaluator.index, name="value"),
        frame("coefficient", result.names, theta, theta * result.theta),
        frame("cell", [name for _, name in keys], cells[:, 0], cells[:, 1]),
        frame("covariate", inputs.covariates, covariates[:, 0], covariates[:, 1]),
        tuple(notes),
    )
