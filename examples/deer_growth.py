"""From the roe deer's encounter histories to a growth rate, with its interval and elasticities."""

import pandas as pd

import cjax
from cjax import demography

deer = cjax.datasets.roe_deer()
model = cjax.Multievent(
    states=["NB", "B1", "B2"],
    events={"1": "NB", "2": "B1", "3": "B2", "4": ["NB", "B1", "B2"]},
    state_covariates={"breeder": [False, True, True]},
    survival="~ breeder * I(age >= 8)",
    transition="~ state:to",
    detection="~ breeder",
    assignment="~ breeder",
)
posterior = cjax.sample(model, deer[~deer.removed], seed=1)

# The histories start at age 2. The survival of a fawn until then is supposed, not estimated.
population = demography.BridgedModel(posterior, {"B1": 1, "B2": 2}, juvenile_survival=0.7)
outputs = ["growth_rate", "net_reproductive_rate", "replacement_time"]
supposed = {"juvenile_survival": lambda random, n: random.beta(35, 15, n)}
print(population.intervals(outputs, supposed=supposed).round(3))

by_age = pd.DataFrame(population.kernel_elasticities("age"), pd.Index(population.ages, name="age"))
print("\nElasticities", by_age.round(3), sep="\n")
print("\nSensitivities", population.intervals(lambda m: m.sensitivities()).round(3), sep="\n")
