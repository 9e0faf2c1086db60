"""Results that are sets of draws: a `Posterior`, or `Draws` around a fit."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from . import summaries
from .adequacy import grid_complaints, node_complaints, search_complaints
from .cells import Cells
from .convergence import complaints, diagnose
from .fitted import Fit
from .results import Result, summarise_draws, tails
from .variances import Quantities, heritabilities


@dataclass(frozen=True, eq=False, repr=False)
class Drawn(Result):
    draws: Float[np.ndarray, "*chain draw coefficient"]
    # For each draw, the normals of the effects that are not integrated out.
    _latent: Float[np.ndarray, "draw normal"] | None = field(default=None, kw_only=True)

    @cached_property
    def _flat(self) -> Float[np.ndarray, "draw parameter"]:
        theta = self.draws.reshape(int(np.prod(self.draws.shape[:-1])), self.n_parameters)
        return theta if self._latent is None else np.concatenate([theta, self._latent], axis=1)

    @property
    def _without_animals(self) -> Float[np.ndarray, "draw parameter"]:
        return self._flat[:, : self._design.size]

    @property
    def _point(self) -> np.ndarray:
        return np.append(self.theta, self._flat[:, self.n_parameters :].mean(axis=0))

    def _some(self, most: int) -> np.ndarray:
        n = min(most, len(self._flat))
        return self._flat[np.arange(n) * len(self._flat) // n]

    def _coefficients(self) -> tuple[np.ndarray, ...]:
        return summarise_draws(self._flat[:, : self.n_parameters], tails(0.95))

    def _derived(self, quantities: Quantities) -> tuple[np.ndarray, ...]:
        return summarise_draws(quantities.values(self._without_animals), tails(0.95))

    def _shared(self) -> tuple[np.ndarray, np.ndarray]:
        coefficients = self._design.effects.map(self._without_animals)
        return coefficients.mean(axis=0), coefficients.std(axis=0)

    def _summarise(self, cells: Cells, ends: tuple[float, float]) -> tuple[np.ndarray, ...]:
        size = max(1, 2**22 // (len(self._flat) * cells.is_open.shape[1]))
        parts = [cells[start : start + size] for start in range(0, len(cells), size)]
        values = [
            summarise_draws(p.probabilities(p.scores(self._without_animals))[0], ends)
            for p in parts
        ]
        return tuple(np.concatenate(values, axis=1))

    def _one(self, seed: int) -> np.ndarray:
        return np.random.default_rng([seed, 1]).choice(self._flat)


def _where_known(summary: tuple[np.ndarray, ...], errors: np.ndarray) -> tuple[np.ndarray, ...]:
    """Draws around a boundary or a confounded estimate say nothing of its uncertainty."""
    return summary[0], *np.where(np.isnan(errors), np.nan, summary[1:])


@dataclass(frozen=True, eq=False, repr=False)
class Draws(Drawn):
    """Coefficients drawn around a `Fit`, to be used wherever a `Posterior` can be.

    Estimates are means over the draws, `se` is their SD, and intervals are central. `theta` is
    the fit's.
    """

    fit: Fit
    method: str
    _failures: int = 0

    @property
    def warnings(self) -> tuple[str, ...]:
        failed = (
            f"{self._failures} of {len(self.draws)} refits did not converge, or lacked the animals "
            "to estimate some cell, which makes its draws arbitrary. Pool small groups, or use "
            "cjax.sample."
        )
        narrow = (
            "The bootstrap resamples animals, not the levels of a shared effect, so intervals for "
            "its SD and for the typical rate are too narrow. Use normal_draws or cjax.sample."
        )
        shared = any(effect.term.kind == "shared" for effect in self._design.effects)
        extra = {failed: self._failures, narrow: shared and self.method == "bootstrap"}
        return (*self.fit.warnings, *(message for message, holds in extra.items() if holds))

    def _coefficients(self) -> tuple[np.ndarray, ...]:
        return _where_known(super()._coefficients(), self.fit._coefficients()[1])

    def _summarise(self, cells: Cells, ends: tuple[float, float]) -> tuple[np.ndarray, ...]:
        errors = self.fit._errors(cells.slopes(self.fit._point))
        return _where_known(super()._summarise(cells, ends), errors)

    def _summary(self) -> summaries.Summary:
        return summaries.of_draws(self)


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Drawn):
    """Draws from the posterior. Estimates are means, `se` is the SD, and intervals are central.

    Attributes:
        draws: Link-scale coefficients, in the order of `names`.
        priors: Each rate's prior, in words.
    """

    priors: Mapping[str, str]
    _statistics: Mapping[str, Float[np.ndarray, "chain draw"]]
    _quadrature_error: float = field(default=0.0, kw_only=True)

    @property
    def heritability(self) -> pd.DataFrame:
        """For each rate with `(1|pedigree)`, the additive variance and its share of the whole.

        The whole is that of the link scale: every random intercept's, and the link's own.
        """
        return self._table(heritabilities(self._design))

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """Each coefficient's `r_hat`, `ess_bulk` and `ess_tail` (Vehtari et al. 2021)."""
        return pd.DataFrame(diagnose(self.draws), index=pd.Index(self.names, name="coefficient"))

    @property
    def divergences(self) -> int:
        return int(self._statistics["diverging"].sum())

    @property
    def converged(self) -> bool:
        """Whether the diagnostics raise no complaint."""
        return not complaints(self.diagnostics, self._statistics)

    @property
    def warnings(self) -> tuple[str, ...]:
        return (
            *complaints(self.diagnostics, self._statistics),
            *node_complaints(self._design, self._quadrature_error),
            *grid_complaints(self._design, self.theta),
            *search_complaints(self._design),
        )

    def to_arviz(self) -> Any:
        """The draws and the sampler's statistics, as ArviZ's `DataTree` or `InferenceData`."""
        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz needs ArviZ. Install it with: pip install arviz") from None
        groups = {"posterior": {"theta": self.draws}, "sample_stats": dict(self._statistics)}
        labels = {"coords": {"coefficient": list(self.names)}, "dims": {"theta": ["coefficient"]}}
        convert: Any = arviz.from_dict
        old = arviz.__version__.startswith("0.")
        return convert(**groups, **labels) if old else convert(groups, **labels)

    def _summary(self) -> summaries.Summary:
        return summaries.of_posterior(self)
