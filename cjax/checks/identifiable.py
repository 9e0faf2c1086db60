"""`identifiability`: what a model and its data can tell apart, and what is left to the prior."""

from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd

from .._compile import outermost
from .._errors import ModelError, listing, whole_number
from ..data import Histories
from ..inference import Fit, Posterior
from ..inference.cells import cells_at
from ..inference.diagnosis import Scores, fuller_plan
from ..inference.listing import cell_names, distinct_cells
from ..inference.results import Result
from ..inference.summaries import as_text, paragraphs
from ..inference.variances import deviations
from ..likelihood.plan import Plan
from ..models import Model
from ..models.design import Design
from ..models.prior_draws import draw_prior
from ..models.priors import Prior, prior_of

# Gimenez, Morgan & Brooks (2009) call a parameter weakly identified above this overlap.
_WEAK = 0.35


@dataclass(frozen=True, eq=False, repr=False)
class Identifiability:
    """Ranks are judged at interior points, so a boundary is not confounding.

    Attributes:
        rank: The parameters that these data can separate.
        model_rank: Those that ample data from the same releases could.
        confounded: Each set of cells that move together, and its cause: "model" or "data".
        boundaries: For a fit, the cells that are estimated at the edge of their range.
        priors: For a posterior, each cell's `overlap` with its prior, from 0 to 1; and its
            `sensitivity`, the posterior SDs by which its mean moves if the prior counts twice.
    """

    n_parameters: int
    rank: int
    model_rank: int
    confounded: dict[tuple[str, ...], str]
    boundaries: dict[str, float]
    priors: pd.DataFrame | None

    def __repr__(self) -> str:
        remedies = {
            "model": "No amount of data would separate {}. Constrain or fix one.",
            "data": "These data do not separate {}, though more could. Pool them.",
        }
        notes = [remedies[cause].format(listing(cells)) for cells, cause in self.confounded.items()]
        if self.boundaries:
            notes.append(f"On a boundary, which is not confounding: {listing(self.boundaries)}.")
        tables = []
        if self.priors is not None:
            weak = self.priors.index[self.priors["overlap"] > _WEAK]
            notes += [f"Weakly identified, with much of the prior left: {listing(weak)}."] * bool(
                len(weak)
            )
            tables.append(as_text(self.priors.reset_index(), rows=40))
        heading = f"Rank {self.rank} of {self.n_parameters}; with ample data, {self.model_rank}"
        return "\n\n".join([heading, *paragraphs(notes), *tables])


def identifiability(
    model: Model | Result, data: Histories | None = None, *, seed: int = 0
) -> Identifiability:
    """Which parameters can be estimated: of a model on data before any fit, or of a result."""
    result = model if isinstance(model, Result) else None
    if (result is None) == (data is None):
        raise ModelError("Give a model and its data, or one result.")
    design = result._design if result else Design.of(model, data)  # type: ignore[arg-type]
    if design.explicit:
        raise ModelError(
            "This model draws each animal's effects, so has no rank. Check it without them."
        )
    random, plan = np.random.default_rng(whole_number("seed", seed, 0)), Plan.of(design)
    real = Scores.of(plan, random)
    fuller = fuller_plan(plan) if real.rank < len(design.names) else None
    ample = Scores.of(fuller, random) if fuller else real
    ample = max(ample, real, key=lambda scores: scores.rank)
    of_model = ample.confounded(design)
    # Where every animal is always seen, boundaries pin down what the scores cannot.
    rank = max(real.rank, result.rank) if isinstance(result, Fit) else real.rank
    of_data = real.confounded(design) if rank < ample.rank else ()
    confounded = dict.fromkeys(of_data, "data") | dict.fromkeys(of_model, "model")
    boundaries = dict(result.boundaries) if isinstance(result, Fit) else {}
    priors = _against_prior(result, random) if isinstance(result, Posterior) else None
    return Identifiability(
        len(design.names), rank, max(rank, ample.rank), confounded, boundaries, priors
    )


def _against_prior(posterior: Posterior, random: np.random.Generator) -> pd.DataFrame:
    design, draws = posterior._design, posterior._without_animals
    prior = prior_of(design)[0]
    both, names, parts = (
        np.vstack([draws, draw_prior(prior, 20_000, random)[:, : design.size]]),
        [],
        [],
    )
    for rate in design.model.rates:
        new, shown = distinct_cells(design.step(rate))
        if len(new):
            cells = cells_at(design, rate, new)
            names += cell_names(rate, shown[cells.left > 0])
            parts.append(cells.probabilities(cells.scores(both))[0][:, cells.left > 0])
    names += [f"the SD of {effect.name}" for effect in design.effects]
    after, before = np.split(np.hstack([*parts, deviations(design).values(both)]), [len(draws)])

    # In bins that the prior fills equally, the overlap is the sum of the smaller shares.
    n = int(np.clip(len(draws) // 80, 10, 100))
    edges = np.quantile(before, np.arange(1, n) / n, axis=0)
    shares = [
        np.bincount(np.searchsorted(e, x), minlength=n) / len(x)
        for e, x in zip(edges.T, after.T, strict=True)
    ]
    density = np.asarray(outermost(_densities, True)(prior, design.padded(draws)))
    moved = (density - density.mean()) @ after / len(draws) / after.std(axis=0)
    columns = {"overlap": np.minimum(shares, 1 / n).sum(axis=1), "sensitivity": moved}
    return pd.DataFrame(columns, pd.Index(names, name="cell"))


def _densities(prior: Prior, draws: jax.Array) -> jax.Array:
    return jax.vmap(prior)(draws)
