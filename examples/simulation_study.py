"""Are the intervals honest? Simulate many herds of roe deer, fit each, and compare with the truth.

Usage: python examples/simulation_study.py [HERDS] [OUTPUT_FOLDER]

It reports how often the parameters' 95% intervals cover the truth, the rank of each animal's true
LRS in its estimated distribution, and the bias of counting only the fawns seen. It does so twice:

- With each herd's truth drawn from the default priors. A correct method then has exactly nominal
  coverage and uniform ranks, so this tests the software.
- With the truth at the published estimates. This shows what flat priors cost at this size.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import logit
from tqdm import trange

import cjax

n_herds = int(sys.argv[1]) if len(sys.argv) > 1 else 100
out = Path(sys.argv[2] if len(sys.argv) > 2 else "cjax-simulation-study")
out.mkdir(parents=True, exist_ok=True)

# Without intercepts, each coefficient is the logit of one cell.
model = cjax.Multievent(
    states=["NB", "B1", "B2"],
    events={"1": "NB", "2": "B1", "3": "B2", "4": ["NB", "B1", "B2"]},
    state_covariates={"breeder": [False, True, True]},
    survival="~ breeder:I(age >= 8)",
    detection="~ 0 + breeder",
    assignment="~ 0 + breeder",
    initial="~ 0 + state",
)
releases, offspring = [7] * 32 + [0] * 3, {"B1": 1, "B2": 2}
random = np.random.default_rng(0)


def coefficients(binary: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """From 8 probabilities, and the 3 rows of moves and the initial row, each reference last."""
    odds = np.log(rows[:, :2] / rows[:, 2:])
    return np.concatenate([logit(binary[:4]), odds[:3].ravel(), logit(binary[4:]), odds[3]])


published = coefficients(
    np.array([0.84, 0.69, 0.97, 0.83, 0.53, 0.92, 0.26, 0.93]),
    np.array([[0.13, 0.12, 0.75], [0.54, 0.25, 0.21], [0.49, 0.17, 0.34], [0.15, 0.21, 0.64]]),
)
truths = {
    "Truth from the prior": lambda: coefficients(random.random(8), random.dirichlet([1] * 3, 4)),
    "Truth as published": lambda: published,
}


def one_herd(truth: np.ndarray, seed: int) -> dict:
    deer = model.simulate(releases, truth, seed=seed, age=2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cjax.CjaxWarning)  # Counted below; no herd is left out.
        posterior = cjax.sample(model, deer.data, seed=seed, chains=2, draws=600, progress=False)
    limits = posterior.coefficients

    # LRS is discrete, so its rank is spread at random over the probability of its true value.
    true_lrs = np.array([0, 1, 2, 0])[deer.paths].sum(axis=1)  # -1, not yet caught, reads the last.
    chances = cjax.lrs_distribution(posterior, offspring, draws=100).to_numpy()
    counts = np.arange(chances.shape[1])
    below = (chances * (counts < true_lrs[:, None])).sum(axis=1)
    equal = (chances * (counts == true_lrs[:, None])).sum(axis=1)
    ranks = below + random.random(len(below)) * equal
    seen = [history.count("2") + 2 * history.count("3") for history in deer.data.to_strings()]
    return {
        "warned": not posterior.converged,
        "covered": ((limits["lower"] <= truth) & (truth <= limits["upper"])).to_numpy(),
        "tenths": np.histogram(ranks, 10, (0, 1 + 1e-9))[0] / len(ranks),
        "lrs_covered": np.mean((below < 0.975) & (below + equal >= 0.025)),
        "truth": true_lrs.mean(),
        "Estimated": (chances @ counts).mean() - true_lrs.mean(),
        "Fawns seen": np.mean(seen) - true_lrs.mean(),
    }


figure = Figure(figsize=(11.4, 6.4), dpi=150, layout="constrained")
for (title, draw), panel in zip(truths.items(), figure.subfigures(2, 1), strict=True):
    herds = pd.DataFrame(one_herd(draw(), seed) for seed in trange(n_herds, disable=None))
    coverage, tenths = np.stack(herds["covered"]).mean(axis=0), np.stack(herds["tenths"])
    # Animals of one herd share their parameters' error, so standard errors are taken over herds.
    shares, errors = tenths.mean(axis=0), tenths.std(axis=0, ddof=1) / np.sqrt(n_herds)
    bias, noise = herds[["Estimated", "Fawns seen"]], np.sqrt(0.95 * 0.05 / n_herds)
    print(f"\n{title}: {n_herds} herds; the sampler warned of {herds['warned'].sum()}.")
    print(f"Coverage of 95% intervals: {coverage.mean():.3f}; each (SE {noise:.3f}):", coverage)
    print(f"Ranks of the true LRS by tenth (SE up to {errors.max():.3f}):", shares.round(3))
    print(f"95% intervals of LRS hold the truth for {herds['lrs_covered'].mean():.1%} of animals.")
    print(f"Mean LRS in truth: {herds['truth'].mean():.2f}")
    for name, values in bias.items():
        print(f"{name}: bias {values.mean():+.3f} (SE {values.sem():.3f})", flush=True)

    panel.suptitle(title)
    left, middle, right = panel.subplots(1, 3)
    left.axhspan(0.95 - 2 * noise, min(1, 0.95 + 2 * noise), color="0.9")
    left.plot(range(1, 17), coverage, "o")
    left.set(xlabel="Coefficient", ylabel="Coverage of 95% intervals", xticks=range(1, 17, 3))
    left.set_ylim(min(0.8, coverage.min() - 0.02), 1.005)
    middle.bar(np.arange(0.05, 1, 0.1), shares, 0.09, yerr=2 * errors)
    middle.axhline(0.1, color="0.3", linewidth=0.8)
    middle.set(xlabel="Randomised rank of the true LRS", ylabel="Share of animals")
    right.hist(bias, 30, histtype="stepfilled", alpha=0.7, label=list(bias))
    right.set(xlabel="Error in a herd's mean LRS", ylabel="Herds")
    right.legend(frameon=False)
figure.savefig(out / "simulation_study.png")
