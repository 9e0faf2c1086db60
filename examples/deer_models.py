"""Competing models of the roe deer, and whether chance alone explains who breeds the most.

Usage: python examples/deer_models.py
"""

import warnings
from functools import partial

import cjax

deer = cjax.datasets.roe_deer()
deer = deer[~deer.removed]
deer_model = partial(
    cjax.Multievent,
    states=["NB", "B1", "B2"],
    events={"1": "NB", "2": "B1", "3": "B2", "4": ["NB", "B1", "B2"]},
    state_covariates={"breeder": [False, True, True]},
    survival="~ breeder * I(age >= 8)",
    detection="~ breeder",
    assignment="~ breeder",
)

survival = [
    "~ 1",
    "~ breeder",
    "~ I(age >= 8)",
    "~ breeder + I(age >= 8)",
    "~ breeder * I(age >= 8)",
]
table = cjax.compare(cjax.fit_all(deer_model, deer, survival=survival))
print(table.round(2).to_string())

# A female may breed again because she bred, or because she is a good one, or both. Gimenez, Cam &
# Gaillard (2017) advise comparing these over testing chance alone. With `latent`, her quality sets
# her first state too. In a move, an effect is against staying, so it takes the move's direction.
up = "I(1 * to_breeder - 1 * breeder):latent(quality)"
quality = "~ state + latent(quality)"
young = {"NB": 0, "B1": 1, "B2": 2}
anew = "0 + I(1 * (to == 'B1') - 1 * (state == 'B1')) + I(1 * (to == 'B2') - 1 * (state == 'B2'))"
models = {
    "chance alone": deer_model(transition=f"~ {anew}"),
    "state dependence": deer_model(),
    "fixed heterogeneity": deer_model(transition=f"~ {anew} + {up}", initial=quality),
    "both": deer_model(transition=f"~ state:to + {up}", initial=quality),
}
with warnings.catch_warnings():
    warnings.simplefilter("ignore", cjax.CjaxWarning)  # The boundary that roe_deer.py shows.
    fits = {name: cjax.fit(model, deer, starts=12) for name, model in models.items()}
causes = cjax.compare(fits)
print("", causes.round(2).to_string(), sep="\n")
for name in ("fixed heterogeneity", "both"):
    print(f"\n{name}:", *fits[name].warnings, fits[name].random_effects[["sd", "se"]], sep="\n")
print("", cjax.neutral_check(fits["state dependence"], young), sep="\n")
