"""The analysis of Plard et al. (2015), on the Soay sheep of Ellner, Childs & Rees (2016).

How much do age, mass and unmeasured quality change a population's growth? The paper asks this of
roe deer, but its coefficients are in a supplement that is not at hand, so its Table 1 cannot be
reproduced. Usage: python examples/soay.py [FOLDER FOR THE PLOTS]
"""

import sys
import warnings
from pathlib import Path

import pandas as pd

import cjax
from cjax import demography, report

pd.set_option("display.width", 160, "display.max_columns", 20, "display.precision", 3)
out = Path(sys.argv[1] if len(sys.argv) > 1 else "soay")
out.mkdir(exist_ok=True)

sheep = cjax.datasets.soay()


def by_mother(lambs: pd.DataFrame) -> pd.DataFrame:
    """With the mother's id, and her age and mass in the August before the birth."""
    return lambs.assign(id=lambs["mother_id"], age=lambs["mother_age"] - 1, z=lambs["z_mother"])


tables = {
    "survival": ("survived", sheep["survival"]),
    "fertility": ("bred_next", sheep["breeding"]),
    "twinning": ("twins_next", sheep["twinning"]),
    "offspring_survival": ("survived", by_mother(sheep["lamb_survival"])),
    "growth": ("z_next", sheep["growth"]),
    "inheritance": ("z_lamb", by_mother(sheep["inheritance"])),
}

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", ".* is singular")  # A variance of zero is an answer here.
    frailty = demography.regress(
        "survived ~ z + age_class + (1|year) + (1|id)", sheep["survival"], "binomial"
    )
    # Only ewes that survive the winter lamb. z is the logarithm of mass in kg, less 3.
    models = demography.model_ladder(
        tables,
        size=(-2.0, 0.9, 200),
        ages=range(12),
        age_classes=[(), (1,), (1, 8), (1, 2, 8)],
        chosen=3,
        after_survival=True,
    )
print("Frailty in survival", frailty.random_effects.join(frailty.test_effects()), sep="\n")

columns = ["growth_rate", "net_reproductive_rate", "replacement_time"]
columns += ["mean_survival", "mean_recruitment", "life_expectancy"]
print("\nThe six models", demography.summarise(models)[columns], sep="\n")

*_, sized, full = models.values()
print("\nThe last model", full.intervals(columns[:3], draws=300), sep="\n")
stochastic = full.stochastic_growth_rate()
print(f"\nIn random years it grows at {stochastic.estimate:.3f} (error {stochastic.se:.3f})")

perturbed = demography.perturbations(full)
print("\nLow and high quality, and bad and good years", perturbed, sep="\n")
print("\nWhat individual effects change", demography.decompose(sized, full), sep="\n")

classes = full.with_quality(5)
daughters = classes.lifetime_offspring()
print(f"\nWith five classes of quality it grows at {classes.growth_rate():.3f}. Daughters:")
print(daughters)

xlabel = "ln mass - 3"
figures = {
    "rates": report.plot_rates(full, xlabel=xlabel),
    "structure": report.plot_structure({"With (1|id)": full, "Without": sized}, xlabel=xlabel),
    "elasticities": report.plot_kernel_elasticities(sized, xlabel=xlabel),
    "perturbations": report.plot_perturbations(perturbed),
    "daughters": report.plot_lifetime(daughters, xlabel="Lifetime daughters"),
    "residuals": report.plot_residuals(frailty),
}
for name, figure in figures.items():
    figure.savefig(out / f"{name}.png")
