"""Which rates does a roe deer's fitness depend on, and which females drive the estimate?

Usage: python examples/sensitivity.py [OUTPUT_FOLDER]
"""

import sys
import warnings
from pathlib import Path

import cjax
from cjax import quantities, report

out = Path(sys.argv[1] if len(sys.argv) > 1 else "cjax-sensitivity")
out.mkdir(parents=True, exist_ok=True)

deer = cjax.datasets.roe_deer()
deer = deer[~deer.removed]
offspring = {"B1": 1, "B2": 2}
states = {"states": ["NB", "B1", "B2"], "state_covariates": {"breeder": [False, True, True]}}
events = {"1": "NB", "2": "B1", "3": "B2", "4": states["states"]}
rates = dict.fromkeys(["detection", "assignment"], "~ breeder")
model = cjax.Multievent(**states, events=events, survival="~ breeder * I(age >= 8)", **rates)
posterior = cjax.sample(model, deer, seed=1)

newcomer = {
    "years alive from age 2": quantities.life_expectancy(),
    "expected LRS": quantities.expected_lrs(offspring),
    "variance of LRS": quantities.lrs_variance(offspring),
}
print(cjax.derive(posterior, lambda rates: {k: f(rates) for k, f in newcomer.items()}).round(2))

found = cjax.sensitivities(posterior, newcomer["expected LRS"])
print("\n", found.rates.round(3), sep="")
report.plot_elasticities(found, title="A newcomer's expected LRS").savefig(out / "elasticities.png")

# What is inferred about one female depends on detection too.
lives = cjax.decode(posterior, offspring)
female = (lives.table["lrs"] - lives.table["offspring_seen"]).idxmax()
print(f"\nFemale {female} has the most fawns that were not seen.\n{lives.paths(female, 0.5)}")
report.plot_life(lives, female).savefig(out / "life.png")
report.plot_lrs(lives, female).savefig(out / "lrs.png")
hers = cjax.sensitivities(posterior, quantities.individual_lrs(offspring)).rates.loc[female]
print("\n", hers.sort_values("elasticity", key=abs, ascending=False).head().round(3), sep="")

with warnings.catch_warnings():
    warnings.simplefilter("ignore", cjax.CjaxWarning)  # The boundary that roe_deer.py shows.
    fit = cjax.fit(model, deer)
changes = cjax.influence(fit, newcomer["expected LRS"])["value"]
print("\nChange in the maximum-likelihood expected LRS if a female is left out:")
print(changes.sort_values(key=abs, ascending=False).head().round(3).to_string())
