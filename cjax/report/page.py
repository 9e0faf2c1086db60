"""`write_report`: one HTML page that needs no network, with its tables as CSV beside it."""

import base64
import io
import re
import warnings
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .. import __version__
from .._errors import CjaxWarning, DataError, ModelError
from .._files import PathLike, as_csv, require_new, write_whole, writing
from ..checks import goodness_of_fit
from ..data.description import by_occasion, covariates_of, events_of
from ..fitness import Fitness
from ..inference import Draws, Fit, Posterior
from ..inference.results import Result
from .estimates import plot_chains, plot_estimates
from .fitness import plot_fitness
from .words import in_words

# A page shows no more rows of a table than this. Its CSV has them all.
_MOST_ROWS = 5000
_FITNESS = (
    "Each row is one animal, or one of several with the same history. lrs is its lifetime number "
    "of offspring, and offspring_seen the fewest that its sightings allow. lambda_ind is its "
    "individual growth rate, and lic its lifetime contribution to population growth. If it was "
    "alive at the end, these are its totals so far. Click a heading to sort."
)


@dataclass
class _Section:
    title: str
    blocks: list[dict[str, Any]] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    def add(self, kind: str, *texts: str) -> None:
        self.blocks += [{"kind": kind, "text": text} for text in texts]

    def plot(self, figure: Figure, description: str) -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # The table beside it has every letter.
            figure.savefig(buffer := io.BytesIO(), format="png", metadata={"Software": None})
        image, width = base64.b64encode(buffer.getvalue()).decode(), 105 * figure.get_figwidth()
        self.blocks.append(
            {"kind": "plot", "text": description, "image": image, "width": int(width)}
        )

    def table(self, name: str, frame: pd.DataFrame, folded: str | None = None) -> None:
        if frame.empty:
            return
        name = re.sub(r"\W+", "_", name).strip("_").lower() + ".csv"
        self.tables[name] = frame
        columns = [_cells(column) for _, column in frame.head(_MOST_ROWS).items()]
        heads = [(k, x.kind in "iuf") for k, x in frame.dtypes.items()]
        shown = {"heads": heads, "rows": list(zip(*columns, strict=True)), "total": len(frame)}
        self.blocks.append({"kind": "table", "text": folded, "file": name, **shown})


def _cells(column: pd.Series) -> list[tuple[str, Any]]:
    """Each cell's text, and the number that it sorts by, if it has one."""
    if column.dtype.kind not in "iuf":
        return [("" if pd.isna(x) else str(x), None) for x in column.astype(object)]
    whole = not (column[np.isfinite(column)] % 1).any()

    def text(x: float) -> str:
        if whole or abs(x) >= 1e5:
            return f"{x:.0f}"
        return f"{x:.2g}" if 1e-8 < abs(x) < 5e-4 else f"{round(x, 3) + 0:.3f}"

    return [(text(x), x) if np.isfinite(x) else ("\u2013", "") for x in column]


def write_report(
    result: Result,
    folder: PathLike,
    *,
    fitness: Fitness | None = None,
    title: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Write `report.html` and a folder `tables` of CSV files, and return the page's path.

    The page has the warnings, data, model, estimates, diagnostics, goodness of fit and any
    `fitness`. It is one file, so it can be sent alone.
    """
    if not isinstance(result, Result) or not isinstance(fitness, Fitness | None):
        raise ModelError(
            "Give a result of fit or sample, and as fitness= one of individual_fitness."
        )
    folder, summary = Path(folder), result._summary()
    goodness, lack_of_fit = _goodness(result)
    sections = [
        _data(result),
        _model(result),
        _estimates(result, summary.tables),
        _diagnostics(result),
        goodness,
    ]
    sections += [] if fitness is None else [_fitness(fitness)]
    own = files(__package__) / "assets"
    template = jinja2.Template((own / "page.html").read_text("utf-8"), autoescape=True)
    page = template.render(
        title=title or result.data._origin.file or "Capture-recapture analysis",
        heading=summary.heading.split("\n")[0],
        warnings=[*summary.notes, *lack_of_fit],
        assumed=result.data.notes,
        sections=sections,
        style=(own / "page.css").read_text("utf-8"),
        script=(own / "sort.js").read_text("utf-8"),
        version=__version__,
        seed=result.seed,
    )
    contents = {folder / "tables" / k: as_csv(x) for s in sections for k, x in s.tables.items()}
    contents[folder / "report.html"] = page.encode(errors="replace")
    for path in () if overwrite else contents:
        require_new(path)
    with writing(folder):
        # The tables of a report that is replaced must not pass for this one's.
        if overwrite and (old := folder / "report.html").exists():
            for name in re.findall(r'data-file="(\w+\.csv)"', old.read_text("utf-8", "replace")):
                if folder / "tables" / name not in contents:
                    (folder / "tables" / name).unlink(missing_ok=True)
        (folder / "tables").mkdir(parents=True, exist_ok=True)
    return [write_whole(path, content, overwrite) for path, content in contents.items()][-1]


def _data(result: Result) -> _Section:
    data, section = result.data, _Section("Data")
    lines = repr(data).split("\n")[: 1 + int(data.removed.any())]
    section.add("text", "; ".join(lines) + ".")
    section.table("covariates", covariates_of(data))
    section.table("events", events_of(data), "Sightings of each event")
    section.table("occasions", by_occasion(data), "Animals on each occasion")
    return section


def _model(result: Result) -> _Section:
    section = _Section("Model")
    section.add("text", *in_words(result.model))
    if isinstance(result, Posterior):
        section.add("text", f"Priors: {'; '.join(f'{k}, {x}' for k, x in result.priors.items())}.")
    section.add("code", str(result.model))
    return section


def _estimates(result: Result, tables: Any) -> _Section:
    section = _Section("Estimates")
    kind = "confidence intervals" if not isinstance(result, Posterior) else "credible intervals"
    section.add("text", f"Bars, and the columns lower and upper, are 95% {kind}.")
    rates = list(result.model.rates)
    for title, table in tables.items():
        name = title.split()[0]
        if name in rates and (
            table.empty or not isinstance(result.model._step(name).rate.formula, str)
        ):
            continue
        section.add("heading", title[0].upper() + title[1:])
        if name in rates:
            rates.remove(name)
            if table["se"].isna().any():
                section.add(
                    "note", "An open circle is on a boundary or confounded, and has no interval."
                )
            section.plot(plot_estimates(result, name), f"Estimates of {name}")
            section.table(f"estimates_{name}", table)
        else:
            section.table(re.split("[;,]", title)[0], table)
    section.table(
        "coefficients", result.coefficients.reset_index(), "Coefficients on the link scale"
    )
    return section


def _diagnostics(result: Result) -> _Section:
    section = _Section("Diagnostics")
    fit = result.fit if isinstance(result, Draws) else result
    if isinstance(fit, Fit):
        reached = f"{fit.optima['starts'][0]} of {fit._n_starts} starts reached the best optimum."
        section.add(
            "text", f"The fit {'converged' if fit.converged else 'did not converge'}. {reached}"
        )
        scores = {"-2 log L": -2 * fit.log_likelihood, "AIC": fit.aic, "AICc": fit.aicc}
        counts = {"coefficients": fit.n_parameters, "separable": fit.rank}
        section.table("fit", pd.DataFrame([scores | counts]))
    elif isinstance(result, Posterior):
        chains, draws, _ = result.draws.shape
        found = result.diagnostics
        section.add(
            "text",
            f"{chains} chains of {draws:,} draws, with {result.divergences} divergences. The "
            f"largest R-hat is {found['r_hat'].max():.3f}, and the fewest effective draws are "
            f"{found['ess_bulk'].min():,.0f}. These coefficients mixed worst:",
        )
        section.plot(plot_chains(result), "Traces of the chains")
        section.table("diagnostics", found.reset_index(), "Every coefficient")
    return section


def _goodness(result: Result) -> tuple[_Section, list[str]]:
    """The section, and a warning if the overall test fails."""
    section, data = _Section("Goodness of fit"), result.data
    factors = [factor for step in result.model._steps for factor in step.formula.column_factors]
    used = {name for factor in factors for name in factor.variables}
    by = [
        k for k, x in data.covariates.items() if k in used and x.nunique() <= 4 and x.notna().all()
    ]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CjaxWarning)  # Each is among the notes.
            found = goodness_of_fit(result, by=by or None)
    except (DataError, ModelError) as error:
        section.add("text", f"The tests could not be run. {error}")
        return section, []
    section.add("text", *found.reading)
    section.table("goodness_of_fit", found.table.rename_axis("test").reset_index())
    groups = f", within each group of {' and '.join(by)}" * bool(by)
    section.add(
        "note",
        f"These are U-CARE's tests of the model in which every rate varies by occasion{groups}. "
        "They check the data's assumptions, and not the formulas above.",
        *found.notes,
    )
    if found.table.loc["overall", "result"] != "fails":
        return section, []
    return section, [
        f"The goodness-of-fit test fails, with c-hat {found.c_hat:.2f}. Unless this model allows "
        "for the cause, its intervals are too narrow."
    ]


def _fitness(fitness: Fitness) -> _Section:
    section = _Section("Fitness")
    section.add("note", *fitness.notes)
    if fitness._values:
        section.plot(plot_fitness(fitness), "The spread of fitness across animals")
    section.add("text", _FITNESS)
    section.table("fitness", fitness.table.reset_index())
    return section
