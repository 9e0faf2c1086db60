"""Are the intervals honest? Simulate many herds of roe deer, fit each, and compare with the truth.

Usage: python examples/simulation_study.py [REPLICATES] [OUTPUT_FOLDER]

It shows three things: how often the parameters' 95% intervals cover the truth; that the true LRS
has a uniform rank in its estimated distribution; and the bias of counting only the fawns seen.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from tqdm import trange

import cjax

replicates = int(sys.argv[1]) if len(sys.argv) > 1 else 100
out = Path(sys.argv[2] if len(sys.argv) > 2 else "cjax-simulation-study")
out.mkdir(parents=True, exist_ok=True)

model = cjax.Multievent(
    states=["NB", "B1", "B2"],
    events={"1": "NB", "2": "B1", "3": "B2", "4": ["NB", "B1", "B2"]},
    state_covariates={"breeder": [False, True, True]},
    survival="~ breeder * I(age >= 8)",
    detection="~ breeder",
    assignment="~ breeder",
)
releases, offspring = [7] * 32 + [0] * 3, {"B1": 1, "B2": 2}
fawns = np.array([0, 1, 2, 0])  # By state. A path's -1, before first capture, reads the last.

# The published estimates on the link scale, in the order of `model.coefficient_names`.
survival, moves = [1.66, 1.82, -0.86, -1.03], [-1.75, -1.83, 0.94, 0.17, 0.37, -0.69]
truth = np.array([*survival, *moves, 0.12, 2.32, -1.05, 3.63, -1.45, 0.34])

random = np.random.default_rng(0)
covered, ranks, herds, flagged = [], [], [], 0
for replicate in trange(replicates, disable=None):
    deer = model.simulate(releases, truth, seed=replicate, age=2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cjax.CjaxWarning)  # Counted below; no herd is left out.
        posterior = cjax.sample(model, deer.data, seed=replicate, chains=2, progress=False)
    flagged += not posterior.converged
    limits = posterior.coefficients
    covered.append((limits["lower"] <= truth) & (truth <= limits["upper"]))

    # LRS is discrete, so its rank is spread at random over the probability of its true value.
    true_lrs = fawns[deer.paths].sum(axis=1)
    chances = cjax.lrs_distribution(posterior, offspring, draws=100)
    counts, chances = chances.columns.to_numpy(), chances.to_numpy()
    below = (chances * (counts < true_lrs[:, None])).sum(axis=1)
    equal = (chances * (counts == true_lrs[:, None])).sum(axis=1)
    ranks.append(below + random.random(len(below)) * equal)
    herds.append(
        {
            "truth": true_lrs.mean(),
            "estimated": (chances @ counts).mean(),
            "seen": np.array([0, 0, 1, 2, 0])[deer.data.events].sum(axis=1).mean(),
            "covered": np.mean((below < 0.975) & (below + equal >= 0.025)),
        }
    )

coverage, means = pd.DataFrame(covered).mean(), pd.DataFrame(herds)
error = np.sqrt(0.95 * 0.05 / replicates)
print(f"{replicates} herds of {sum(releases)} deer; {flagged} had a warning from the sampler.\n")
print(f"Coverage of 95% intervals (Monte Carlo SE {error:.3f} each):")
print(coverage.round(3).to_string(header=False), f"\nMean: {coverage.mean():.3f}\n")

# Animals of one herd share their parameters' error, so the standard error is taken over herds.
tenths = np.array([np.histogram(herd, 10, (0, 1 + 1e-9))[0] / len(herd) for herd in ranks])
shares, errors = tenths.mean(axis=0), tenths.std(axis=0, ddof=1) / np.sqrt(replicates)
print("Share of randomised ranks of the true LRS in each tenth:", shares.round(3))
print(f"Standard error: about {errors.mean():.4f}")
print(f"95% intervals of LRS hold the truth for {means['covered'].mean():.1%} of animals.\n")

bias = means[["estimated", "seen"]].sub(means["truth"], axis=0)
print(f"Mean LRS: {means['truth'].mean():.3f} in truth.")
for name, text in {"estimated": "the model's estimate", "seen": "the fawns seen"}.items():
    print(f"Bias of {text}: {bias[name].mean():+.3f} (SE {bias[name].sem():.3f})")

figure = Figure(figsize=(11.4, 3.2), dpi=150, layout="constrained")
left, middle, right = figure.subplots(1, 3)
left.axhspan(0.95 - 2 * error, min(1, 0.95 + 2 * error), color="0.9")
left.plot(range(1, 17), coverage, "o")
left.set(xlabel="Coefficient", ylabel="Coverage of 95% intervals", xticks=range(1, 17, 3))
left.set_ylim(min(0.8, coverage.min() - 0.02), 1.005)
middle.bar(np.arange(0.05, 1, 0.1), shares, 0.09, yerr=2 * errors)
middle.axhline(0.1, color="0.3", linewidth=0.8)
middle.set(xlabel="Randomised rank of the true LRS", ylabel="Share of animals")
right.hist(bias, 30, histtype="stepfilled", alpha=0.8, label=["Estimated", "Fawns seen"])
right.set(xlabel="Error in a herd's mean LRS", ylabel="Herds")
right.legend(frameon=False)
figure.savefig(out / "simulation_study.png")
