"""Each animal's LRS distribution in the `covariate` workload, by a NumPy loop over animals."""

import numpy as np
from scipy.special import expit, softmax


def lrs_distributions(theta: np.ndarray, events: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """All that does not depend on the animal is computed once, and counts grow as needed."""
    own, (a, b, c, d, e, f, p0, p1, s0, s1, i0, i1) = theta[:-12], theta[-12:]
    breeder = np.array([0, 1, 1])
    moves = softmax([[0, a, b], [c, 0, d], [e, f, 0]], axis=1)
    detection, sure = expit(p0 + p1 * breeder), expit(s0 + s1 * breeder)
    assignment = np.vstack([np.zeros(3), np.diag(sure), 1 - sure])
    emission = np.vstack([1 - detection, detection * assignment[1:]])
    arrivals, starts = emission[:, :, None] * moves.T, assignment * softmax([0, i0, i0 + i1])
    logits = own[0] + np.append(0, own[3:-1])[:, None] + np.append(0, own[1:3])

    n_occasions = events.shape[1]
    result = np.zeros((len(events), 2 * n_occasions + 1))
    for row, history, size in zip(result, events.tolist(), mass, strict=True):
        seen = [t for t, event in enumerate(history) if event]
        survival = expit(logits + own[-1] * size)
        alive = np.diag(starts[history[seen[0]]])
        for t in range(seen[0], n_occasions - 1):
            width = alive.shape[1]
            if t >= seen[-1]:
                row[:width] += (1 - survival[t]) @ alive
            moved = (arrivals[history[t + 1]] * survival[t]) @ alive
            alive = np.zeros((3, width + 2))
            alive[0, :-2], alive[1, 1:-1], alive[2, 2:] = moved
        row[: alive.shape[1]] += alive.sum(axis=0)
        row /= row.sum()
    return result
