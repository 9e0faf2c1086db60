"""Table 2 and Figures 1 and 2 of Gimenez, Cam & Gaillard (2017), from the authors' simulated data.

Usage: python examples/heterogeneity.py [OUTPUT_FOLDER]
"""

import sys
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import expit

import cjax
from cjax.datasets import fetch

out = Path(sys.argv[1] if len(sys.argv) > 1 else "cjax-heterogeneity")
out.mkdir(parents=True, exist_ok=True)

# Table 2. A cost of breeding shows only once quality is known. State 2 is a breeder.
# The paper prints two lower limits as 0.77 and 0.28; they are 0.775 and 0.285.
breeders = cjax.read(fetch("multistate_cov.inp"), groups={"quality": ["frail", "robust"]})
fits = {
    "Ignoring": cjax.fit(cjax.Multistate(["1", "2"], "~ state"), breeders),
    "Incorporating": cjax.fit(cjax.Multistate(["1", "2"], "~ state * quality"), breeders),
}
cells = {
    "Survival of frail non-breeders": ("survival", {"quality": "frail", "state": 1}),
    "Survival of frail breeders": ("survival", {"quality": "frail", "state": 2}),
    "Survival of robust non-breeders": ("survival", {"quality": "robust", "state": 1}),
    "Survival of robust breeders": ("survival", {"quality": "robust", "state": 2}),
    "Non-breeding to breeding": ("transition", {"state": 1, "to": 2}),
    "Breeding to non-breeding": ("transition", {"state": 2, "to": 1}),
    "Detection": ("detection", {}),
}
text = "{estimate:.2f} [{lower:.2f}; {upper:.2f}]".format_map
table = pd.DataFrame(
    {
        name: {row: text(fit.predict(*cell).iloc[0]) for row, cell in cells.items()}
        for name, fit in fits.items()
    }
).assign(Truth=[0.7, 0.6, 0.7, 0.8, 0.8, 0.3, 0.9])
gain = fits["Ignoring"].aicc - fits["Incorporating"].aicc
print(f"{table}\nQuality lowers AICc by {gain:.0f}.\n")
table.to_csv(out / "table_2.csv")

ages = np.arange(1, 20)


def plot(
    name: str,
    title: str,
    truths: list[np.ndarray],
    curves: dict[str, list],
    animals: Iterable[np.ndarray] = (),
) -> None:
    figure = Figure(figsize=(6, 4.2), dpi=150, layout="constrained")
    axes = figure.subplots()
    for k, animal in enumerate(animals):
        axes.plot(ages, animal, color="#d8d8d8", lw=0.5, zorder=0, label=None if k else "Animals")
    for k, truth in enumerate(truths):
        axes.plot(ages, truth, "--", color="#c0392b", label=None if k else "Truth")
    for (label, frames), colour in zip(curves.items(), ("#2f6f9f", "#2e8b57"), strict=True):
        for k, frame in enumerate(frames):
            axes.plot(ages, frame["estimate"], color=colour, label=None if k else label)
            axes.fill_between(ages, frame["lower"], frame["upper"], color=colour, alpha=0.12, lw=0)
    axes.set(xlabel="Age", ylabel="Survival", ylim=(0, 1), xticks=ages[::2], title=title)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(out / name)


# Figure 1. The frail die first, so survival seems to rise with age.
cohort = cjax.read(fetch("random.inp"), age=1)
plain, frailty = (cjax.fit(cjax.CJS(formula), cohort) for formula in ("~ age", "~ age + (1|id)"))
print(
    frailty.random_effects[["sd", "lower", "upper"]],
    cjax.likelihood_ratio(plain, frailty),
    "",
    sep="\n",
)
curves = {
    "Ignoring heterogeneity": [plain.predict("survival", {"age": ages})],
    "Typical animal": [frailty.predict("survival", {"age": ages})],
}
effects = frailty.predicted_effects["estimate"].unique()
animals = expit(frailty.theta[0] + frailty.theta[1] * ages + effects[:, None])
plot("figure_1.png", "An individual random effect", [expit(1 - 0.05 * ages)], curves, animals)

# Figure 2. The caption's frail slope is -0.07, but the authors' code simulates -0.05.
cohort = cjax.read(fetch("mixture.inp"), age=1)
plain = cjax.fit(cjax.CJS("~ age"), cohort)
classes = cjax.fit(cjax.CJS("~ mixture * age", mixtures=2), cohort)
print(
    classes.estimates("proportion"),
    f"Classes lower AICc by {plain.aicc - classes.aicc:.0f}.",
    sep="\n",
)
curves = {
    "Ignoring heterogeneity": [plain.predict("survival", {"age": ages})],
    "Each class": [classes.predict("survival", {"age": ages, "mixture": k}) for k in (1, 2)],
}
plot("figure_2.png", "Two hidden classes", [expit(-0.05 * ages), np.full(19, 0.85)], curves)
