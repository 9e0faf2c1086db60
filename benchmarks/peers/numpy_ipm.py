"""The growth rate of the Soay sheep's model by age and size, in NumPy."""

import numpy as np
from scipy.special import expit

# Ellner, Childs & Rees (2016).
COEFFICIENTS = {
    **{"s0": -17.0, "sz": 6.68, "sa": -0.334, "b0": -7.88, "bz": 3.11, "ba": -0.078},
    **{"g0": 1.27, "gz": 0.612, "ga": -0.00724, "gsd": 0.0787, "r0": 1.11, "ra": 0.184},
    **{"c0": 0.362, "cz": 0.709, "csd": 0.159},
}
LOW, HIGH, SIZES, AGES = 1.6, 3.7, 200, 12


def blocks(p: dict[str, float]) -> tuple[np.ndarray, ...]:
    """P by age, recruitment, and the one inheritance kernel that all ages share."""
    h = (HIGH - LOW) / SIZES
    z, age = LOW + h * (np.arange(SIZES) + 0.5), np.arange(AGES)[:, None]

    def normal(mean: np.ndarray, sd: float) -> np.ndarray:
        scores = (z[:, None] - mean[..., None, :]) / sd
        return np.exp(-0.5 * scores * scores) * (h / sd / np.sqrt(2 * np.pi))

    survival = expit(p["s0"] + p["sz"] * z + p["sa"] * age)
    breeding = expit(p["b0"] + p["bz"] * z + p["ba"] * age) * (age > 0)
    recruitment = survival * breeding * expit(p["r0"] + p["ra"] * age) / 2
    growth = normal(p["g0"] + p["gz"] * z + p["ga"] * age, p["gsd"])
    return growth * survival[:, None], recruitment, normal(p["c0"] + p["cz"] * z, p["csd"])


def dense(p: dict[str, float]) -> float:
    P, recruitment, inheritance = blocks(p)
    whole = np.zeros((AGES, SIZES, AGES, SIZES))
    for a in range(AGES):
        whole[min(a + 1, AGES - 1), :, a] = P[a]
        whole[0, :, a] = inheritance * recruitment[a]
    return float(np.abs(np.linalg.eig(whole.reshape(AGES * SIZES, -1))[0]).max())


def iterated(p: dict[str, float]) -> float:
    P, recruitment, inheritance = blocks(p)
    x = np.full((AGES, SIZES), 1 / (AGES * SIZES))
    while True:
        grown = (P @ x[..., None])[..., 0]
        y = np.vstack([inheritance @ (recruitment * x).sum(axis=0), grown[:-1]])
        y[-1] += grown[-1]
        rate = y.sum()
        if np.abs(y / rate - x).sum() < 200 * np.finfo(float).eps:
            return float(rate)
        x = y / rate
