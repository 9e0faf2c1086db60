"""A small network learns how survival depends on age and mass, from simulated histories.

Usage: python examples/network.py [OUTPUT_FOLDER]
"""

import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import cjax

out = Path(sys.argv[1] if len(sys.argv) > 1 else "cjax-network")
out.mkdir(parents=True, exist_ok=True)


def true_logit(p: dict, age: jax.Array, mass: jax.Array) -> jax.Array:
    """Survival peaks in the prime of life, and being light costs the old the most."""
    return p["peak"] - 0.06 * (age - 4) ** 2 + (0.3 + 0.1 * age) * jnp.tanh((mass - 22) / 2)


truth = cjax.CJS(cjax.Rate("~ age + mass", function=true_logit, parameters={"peak": 2.0}), 0.7)
mass = np.random.default_rng(1).normal(22, 2, 3000).round(1)
data = truth.simulate([1000] * 3 + [0] * 9, [2.0], covariates={"mass": mass}).data

network = eqx.nn.MLP(2, "scalar", 5, 1, jnp.tanh, key=jax.random.key(0))
survival = cjax.Rate("~ scale(age) + scale(mass)", function=network, penalty=0.3)
fit = cjax.fit(cjax.CJS(survival), data, starts=3)
straight = cjax.fit(cjax.CJS("~ age + mass"), data)
print(f"AIC {fit.aic:.1f} with {fit.rank} effective parameters; {straight.aic:.1f} with lines.")

figure = Figure(figsize=(6, 4.2), dpi=150, layout="constrained")
axes, ages, errors = figure.subplots(), np.arange(11), []
for kilos, colour in ((19, "#d1782b"), (22, "#8a8a8a"), (25, "#2f6f9f")):
    found = fit.predict("survival", {"age": ages, "mass": kilos})
    expected = jax.nn.sigmoid(true_logit({"peak": 2.0}, ages, kilos))
    errors.append(found["estimate"] - np.asarray(expected))
    axes.plot(ages, found["estimate"], color=colour, label=f"{kilos} kg")
    axes.fill_between(ages, found["lower"], found["upper"], color=colour, alpha=0.15, lw=0)
    axes.plot(ages, expected, "--", color=colour)
axes.set(xlabel="Age", ylabel="Survival", ylim=(0, 1), title="The network, and the truth dashed")
axes.spines[["top", "right"]].set_visible(False)
axes.legend(frameon=False, loc="lower left")
figure.savefig(out / "survival.png")
print(f"The curves are off by {np.abs(errors).mean():.3f} on average.")
