"""NumPy loops: each animal's LRS distribution in `covariate`, and the likelihood of `frailty`."""

import numpy as np
from scipy.special import expit, softmax


def _tables(theta: np.ndarray) -> tuple[np.ndarray, ...]:
    own, (a, b, c, d, e, f, p0, p1, s0, s1, i0, i1) = theta[:-12], theta[-12:]
    breeder = np.array([0, 1, 1])
    moves = softmax([[0, a, b], [c, 0, d], [e, f, 0]], axis=1)
    detection, sure = expit(p0 + p1 * breeder), expit(s0 + s1 * breeder)
    assignment = np.vstack([np.zeros(3), np.diag(sure), 1 - sure])
    emission = np.vstack([1 - detection, detection * assignment[1:]])
    logits = own[0] + np.append(0, own[3:-1])[:, None] + np.append(0, own[1:3])
    return moves, emission, assignment * softmax([0, i0, i0 + i1]), logits


def tuned_lrs_distributions(theta: np.ndarray, events: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """For this model alone: the dead state is summed out, and the counts grow as needed."""
    moves, emission, starts, logits = _tables(theta)
    arrivals = emission[:, :, None] * moves.T
    n_occasions = events.shape[1]
    result = np.zeros((len(events), 2 * n_occasions + 1))
    for row, history, size in zip(result, events.tolist(), mass, strict=True):
        seen = [t for t, event in enumerate(history) if event]
        survival = expit(logits + theta[-13] * size)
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


def plain_lrs_distributions(theta: np.ndarray, events: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """The obvious loop: the recursion as written, with a full matrix and rescaling at each step."""
    moves, emission, starts, logits = _tables(theta)
    emission = np.column_stack([emission, np.eye(5)[0]])
    rewards, size = [0, 1, 2, 0], 2 * events.shape[1] + 1
    result = np.zeros((len(events), size))
    for i, history in enumerate(events):
        first, counts = np.argmax(history > 0), np.zeros((4, size))
        counts[range(3), rewards[:3]] = starts[history[first]]
        for t in range(first, len(history) - 1):
            survival, matrix = expit(logits[t] + theta[-13] * mass[i]), np.eye(4)
            matrix[:3, :3], matrix[:3, 3] = survival[:, None] * moves, 1 - survival
            moved = (matrix * emission[history[t + 1]]).T @ counts
            counts = np.zeros((4, size))
            for state, reward in enumerate(rewards):
                counts[state, reward:] = moved[state, : size - reward]
            counts /= counts.sum()
        result[i] = counts.sum(axis=0)
    return result


def frailty_log_likelihood(theta: np.ndarray, events: np.ndarray, mass: np.ndarray) -> float:
    """The `frailty` model by a plain rule of 101 points, as a check. It is not timed."""
    seen, p = events > 0, expit(theta[3])
    first, last = seen.argmax(axis=1), seen.shape[1] - 1 - seen[:, ::-1].argmax(axis=1)
    points = np.linspace(-7, 7, 101)
    chance = np.ones((len(mass), len(points)))
    for t in reversed(range(seen.shape[1] - 1)):
        own = theta[0] + theta[1] * (t - first) + theta[2] * mass
        survival = expit(own[:, None] + theta[4] * points)
        onwards = survival * np.where(seen[:, t + 1], p, 1 - p)[:, None] * chance
        chance = np.where(
            (t < first)[:, None], chance, onwards + (t >= last)[:, None] * (1 - survival)
        )
    return float(np.log(chance @ softmax(-(points**2) / 2)).sum())
