"""Rank-normalised R-hat and effective sizes (Vehtari et al. 2021), and what they say."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import scipy.special
from jaxtyping import Float

Draws = Float[np.ndarray, "chain draw coefficient"]


def diagnose(draws: Draws) -> dict[str, Float[np.ndarray, " coefficient"]]:
    from numpyro.diagnostics import effective_sample_size, gelman_rubin

    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    bulk = _normal_scores(split)
    folded = _normal_scores(np.abs(split - np.median(split, axis=(0, 1))))
    below = [1.0 * (split <= cut) for cut in np.quantile(split, [0.05, 0.95], axis=(0, 1))]

    def size(values: Draws) -> np.ndarray:
        # Antithetic chains can give any estimate, so it is capped as in Stan.
        found, n = effective_sample_size(values), values[..., 0].size
        return np.where(found < 0, n * np.log10(n), np.minimum(found, n * np.log10(n)))

    with np.errstate(all="ignore"):
        return {
            "r_hat": np.maximum(gelman_rubin(bulk), gelman_rubin(folded)),
            "ess_bulk": size(bulk),
            "ess_tail": np.minimum(*map(size, below)),
        }


def _normal_scores(draws: Draws) -> Draws:
    ranks = pd.DataFrame(draws.reshape(-1, draws.shape[-1])).rank().to_numpy()
    return scipy.special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)


def complaints(found: pd.DataFrame, statistics: Mapping[str, np.ndarray]) -> tuple[str, ...]:
    messages, diverging = [], statistics["diverging"]
    r_hat = found["r_hat"].fillna(np.inf)
    if r_hat.max() > 1.01:
        messages.append(
            f"The chains disagree: R-hat is {r_hat.max():.3f} for {r_hat.idxmax()!r}, and should "
            "be under 1.01. Take more warmup and draws. If it stays high, the posterior has "
            "several modes: simplify the model or give priors."
        )
    sizes = found[["ess_bulk", "ess_tail"]].fillna(0).min(axis=1)
    if sizes.min() < 400:
        messages.append(
            f"There are only {sizes.min():.0f} effective draws for {sizes.idxmin()!r}; intervals "
            "need about 400. Take more draws."
        )
    if diverging.any():
        messages.append(
            f"{diverging.sum()} of {diverging.size} draws diverged, so part of the posterior may "
            "be missed. Raise target_accept towards 0.99, or give priors that are more informative."
        )
    if (cut := statistics["reached_max_treedepth"]).mean() > 0.05:
        messages.append(
            f"{cut.mean():.0%} of draws reached the longest trajectory. Raise max_tree_depth, or "
            "simplify the model."
        )
    return tuple(messages)
