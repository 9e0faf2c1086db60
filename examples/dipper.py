"""The dippers of Lebreton et al. (1992), from the tests of fit to a model average.

Usage: python examples/dipper.py [OUTPUT_FOLDER]
"""

import sys
from pathlib import Path

import cjax

out = Path(sys.argv[1] if len(sys.argv) > 1 else "cjax-dipper")
out.mkdir(parents=True, exist_ok=True)

# A flood struck in the third breeding season, between the second and fourth occasions.
flood = {"flood": [False, True, True, False, False, False]}
dippers = cjax.datasets.dipper().with_covariates(occasion_covariates=flood)
tests = cjax.goodness_of_fit(dippers, by="sex")
print(cjax.m_array(dippers), tests, sep="\n\n")

survival = ["~ 1", "~ sex", "~ flood", "~ time", "~ sex * time"]
fits = cjax.fit_all(cjax.CJS, dippers, survival=survival, detection=["~ 1", "~ sex", "~ time"])
table = cjax.compare(fits, c_hat=max(1, tests.c_hat))
print(
    "",
    table.round(2).to_string(),
    cjax.identifiability(fits["survival ~ time, detection ~ time"]),
    sep="\n\n",
)

constant, flooded, yearly = (fits[f"survival ~ {x}, detection ~ 1"] for x in ("1", "flood", "time"))
print("", cjax.likelihood_ratio(constant, flooded), sep="\n")
print(cjax.analysis_of_deviance(constant, flooded, yearly).round(3).to_string())

profile = cjax.profile(flooded, "survival", {"flood": True})
cjax.report.plot_profile(profile).savefig(out / "profile.png")
average = cjax.model_average(fits, c_hat=max(1, tests.c_hat))
estimates = average.predict("survival", {"time": range(1, 6), "sex": "female"})
print("", profile, "\nAveraged over models:", estimates.round(3).to_string(index=False), sep="\n")
