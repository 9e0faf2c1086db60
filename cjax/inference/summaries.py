"""A result's summary: a heading, notes and tables, for a terminal, a notebook or the report."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from .._html import notebook

if TYPE_CHECKING:
    from .drawn import Draws, Posterior
    from .fitted import Fit
    from .results import Result


class Summary(NamedTuple):
    heading: str
    notes: Sequence[str]
    tables: Mapping[str, pd.DataFrame]

    def text(self) -> str:
        tables = [f"{title}\n{as_text(table)}" for title, table in self.tables.items()]
        return "\n\n".join([self.heading, *paragraphs(self.notes), *tables])

    def html(self) -> str:
        return notebook(*self)


def of_fit(fit: "Fit") -> Summary:
    lines = [
        _heading(
            fit, "maximum likelihood" + " by Laplace's method" * bool(fit._design.effects.n_shared)
        ),
        f"-2 log L {-2 * fit.log_likelihood:.4f}   AIC {fit.aic:.2f}   AICc {fit.aicc:.2f}   "
        f"{fit.n_parameters} coefficients, rank {fit.rank}"
        + f"   errors widened for c-hat {fit.c_hat:g}"
        * (fit.c_hat != 1),
    ]
    notes = list(fit.warnings)
    if len(fit.optima) > 1:
        others = ", ".join(f"{-2 * value:.2f}" for value in fit.optima["log_likelihood"][1:])
        reached = fit.optima["starts"][0]
        advice = " A better one may exist, so try more starts." if reached < 3 else ""
        notes.append(
            f"The likelihood has other optima, at -2 log L {others}. Of {fit._n_starts} starts, "
            f"{reached} reached the best.{advice}"
        )
    return Summary("\n".join(lines), notes, _tables(fit))


def of_posterior(posterior: "Posterior") -> Summary:
    chains, draws, _ = posterior.draws.shape
    found = posterior.diagnostics
    priors = "; ".join(f"{rate} {prior}" for rate, prior in posterior.priors.items())
    lines = [
        _heading(posterior, f"NUTS, {chains} x {draws:,} draws"),
        f"Largest R-hat {found['r_hat'].max():.3f}   least effective draws "
        f"{found['ess_bulk'].min():,.0f} (tails {found['ess_tail'].min():,.0f})   "
        f"{posterior.divergences} divergences",
        *paragraphs([f"Priors: {priors}"]),
    ]
    return Summary("\n".join(lines), posterior.warnings, _tables(posterior))


def of_draws(draws: "Draws") -> Summary:
    heading = _heading(draws, f"{len(draws.draws):,} draws by the {draws.method}")
    return Summary(heading, draws.warnings, _tables(draws))


def _heading(result: "Result", method: str) -> str:
    data, design = result.data, result._design
    method += f", {design.n_nodes} nodes" if design.n_nodes else ""
    size = f"{data.n_individuals:,.10g} animals, {data.n_surveys} occasions"
    return f"{type(result.model).__name__.removesuffix('Model')} model, {method}: {size}"


def paragraphs(notes: Iterable[str]) -> list[str]:
    return [textwrap.fill(note, 96) for note in notes]


def _tables(result: "Result") -> dict[str, pd.DataFrame]:
    """Each title starts with its rate's name."""
    found = {}
    for step in map(result.model._step, result.model.rates):
        formula = step.rate.formula
        title = f"{step.name} {formula}" if isinstance(formula, str) else step.name
        found[title] = result.estimates(step.name)
        if step.midpoints:
            sd = np.exp(result.coefficients.loc[[f"{step.name}: log sd"]])
            found[f"{step.name} SD"] = sd[["estimate", "lower", "upper"]].reset_index(drop=True)
    if not result._design.effects.blocks:
        return found
    effects = result.random_effects.iloc[:, 3:].reset_index()
    inherited = getattr(result, "heritability", pd.DataFrame()).reset_index()
    tables = {
        "Random effects; the rates above are typical": effects,
        "Correlations": result.effect_correlations,
        "Heritability, on the link scale": inherited,
    }
    return found | {title: frame for title, frame in tables.items() if len(frame)}


def as_text(frame: pd.DataFrame, rows: int = 24) -> str:
    if frame.empty:
        return "  (never used by these data)"
    frame = frame.copy()
    for name in {"age", "trend", "count", "offspring_seen"} & set(frame):
        frame[name] = [f"{x:g}" if isinstance(x, float) else x for x in frame[name]]
    text = frame.head(rows).to_string(index=False, float_format="{:.4f}".format, na_rep="-")
    more = f"\n... and {len(frame) - rows:,} more rows" if len(frame) > rows else ""
    return textwrap.indent(text + more, "  ")
