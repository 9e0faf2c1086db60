"""Results as text."""

import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from .drawn import Draws, Posterior
    from .fitted import Fit
    from .results import Result


def of_fit(fit: "Fit") -> str:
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
    return "\n\n".join(["\n".join(lines), *paragraphs(notes), *_rates(fit)])


def of_posterior(posterior: "Posterior") -> str:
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
    return "\n\n".join(["\n".join(lines), *paragraphs(posterior.warnings), *_rates(posterior)])


def of_draws(draws: "Draws") -> str:
    heading = _heading(draws, f"{len(draws.draws):,} draws by the {draws.method}")
    return "\n\n".join([heading, *paragraphs(draws.warnings), *_rates(draws)])


def _heading(result: "Result", method: str) -> str:
    data, design = result.data, result._design
    method += f", {design.n_nodes} nodes" if design.n_nodes else ""
    size = f"{data.n_individuals:,.10g} animals, {data.n_occasions} occasions"
    return f"{type(result.model).__name__.removesuffix('Model')} model, {method}: {size}"


def paragraphs(notes: Iterable[str]) -> list[str]:
    return [textwrap.fill(note, 96) for note in notes]


def _rates(result: "Result") -> list[str]:
    blocks = []
    for step in map(result.model._step, result.model.rates):
        formula = step.rate.formula
        title = f"{step.name} {formula}" if isinstance(formula, str) else step.name
        blocks.append(f"{title}\n{as_text(result.estimates(step.name))}")
        if step.midpoints:
            sd = np.exp(result.coefficients.loc[f"{step.name}: log sd"])
            blocks[-1] += f"\n  SD {sd['estimate']:.4g} ({sd['lower']:.4g} to {sd['upper']:.4g})"
    if not result._design.effects.blocks:
        return blocks
    tables = {
        "Random effects; the rates above are typical": result.random_effects.iloc[
            :, 3:
        ].reset_index(),
        "Correlations": result.effect_correlations,
        "Heritability, on the link scale": getattr(
            result, "heritability", pd.DataFrame()
        ).reset_index(),
    }
    return blocks + [f"{title}\n{as_text(frame)}" for title, frame in tables.items() if len(frame)]


def as_text(frame: pd.DataFrame, rows: int = 24) -> str:
    if frame.empty:
        return "  (never used by these data)"
    frame = frame.copy()
    for name in {"age", "trend", "count", "offspring_seen"} & set(frame):
        frame[name] = [f"{value:g}" for value in frame[name]]
    text = frame.head(rows).to_string(index=False, float_format="{:.4f}".format, na_rep="-")
    more = f"\n... and {len(frame) - rows:,} more rows" if len(frame) > rows else ""
    return textwrap.indent(text + more, "  ")
