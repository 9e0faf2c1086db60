"""Each female's fitness from the Trois Fontaines roe deer, after Gimenez & Gaillard (2017).

Usage: python examples/roe_deer.py [OUTPUT_FOLDER]

The file comes from the folder CJAX_DATA, or is downloaded once.
"""

import sys
from pathlib import Path

import pandas as pd

import cjax

out = Path(sys.argv[1] if len(sys.argv) > 1 else "cjax-roe-deer")
out.mkdir(parents=True, exist_ok=True)

deer = cjax.datasets.roe_deer()
deer = deer[~deer.removed]  # The authors leave out the 56 females that were removed.
print(deer, end="\n\n")

model = cjax.Multievent(
    states=["NB", "B1", "B2"],  # No fawn, one, two.
    events={"1": "NB", "2": "B1", "3": "B2", "4": ["NB", "B1", "B2"]},
    state_covariates={"breeder": [False, True, True]},
    survival="~ breeder * I(age >= 8)",
    transition="~ state:to",
    detection="~ breeder",
    assignment="~ breeder",
    initial="~ state",
)

# The maximum says that no fawn is ever missed, so fitness must come from the posterior.
fit = cjax.fit(model, deer)
print(f"Maximum likelihood: -2 log L = {-2 * fit.log_likelihood:.4f}")
print("On the boundary:", *fit.boundaries, sep="\n  ", end="\n\n")

posterior = cjax.sample(model, deer, seed=1)
print(posterior, end="\n\n")

# The paper's Table 1. It prints .34 for B2 to B1, which is B2 to B2; its own model gives .17.
published = {
    "survival": {
        "state": ["NB", "NB", "B1", "B1"],
        "age": [2, 8, 2, 8],
        "paper": [0.84, 0.69, 0.97, 0.83],
    },
    "transition": {
        "state": ["NB", "NB", "B1", "B1", "B2", "B2"],
        "to": ["B1", "B2", "NB", "B2", "NB", "B1"],
        "paper": [0.13, 0.12, 0.54, 0.25, 0.49, 0.17],
    },
    "detection": {"state": ["NB", "B1"], "paper": [0.53, 0.92]},
    "assignment": {"state": ["NB", "B1"], "event": ["1", "2"], "paper": [0.26, 0.93]},
    "initial": {"state": ["NB", "B1"], "paper": [0.64, 0.15]},
}
table = pd.concat({rate: posterior.predict(rate, new) for rate, new in published.items()})
table = table.droplevel(1)[["state", "age", "to", "event", "paper", "estimate", "lower", "upper"]]
print(table.to_string(na_rep="", float_format="{:.3g}".format))
gap = (table["estimate"] - table["paper"]).abs().max()
print(f"Largest difference from the paper: {gap:.3f}\n")

fitness = cjax.individual_fitness(posterior, offspring={"B1": 1, "B2": 2})
print(fitness)
print(f"\nSD of LIC across females: {fitness.table['lic'].std():.3f}")

table.to_csv(out / "estimates.csv", index_label="rate")
fitness.table.to_csv(out / "fitness.csv")
cjax.report.plot_fitness(fitness, title="Roe deer of Trois Fontaines").savefig(out / "fitness.png")
print(f"Wrote estimates.csv, fitness.csv and fitness.png to {out}.")
