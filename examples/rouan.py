"""The first worked history of Rouan et al. (2009), by generalized Viterbi and by counting.

The paper does not print its parameters. This chain is built to give its path probabilities.
"""

import numpy as np
import pandas as pd

import cjax

states = ["NB", "B1", "B2", "B3", "dead"]
fawns = np.array([0, 1, 2, 3, 0])
history = [1, 0, 4, 0, 2, 2, 0, 2, 2, 2, 0]  # 0 is not seen; k is seen with k - 1 fawns.

transition = np.tile(np.eye(5), (10, 1, 1))
transition[0, 0] = [0.4069, 0.3336, 0, 0.2595, 0]
transition[1, :4] = [0, 0, 0, 1, 0]
transition[2:9, :4] = [0, 1, 0, 0, 0]
transition[9, 1] = [0, 0.65734, 0.14225, 0, 0.20041]
by_event = np.vstack([[0.5, 0.5, 0.5, 0.5, 1], 0.5 * np.eye(4, 5)])
chain = np.eye(5)[0], transition, by_event[history]

best = cjax.hmm.best_paths(*chain)
lrs = fawns[best.paths].sum(axis=1)
paths = pd.DataFrame(np.array(states)[best.paths], columns=range(1, 12))
print(paths.assign(probability=best.probabilities.round(4), lrs=lrs).to_string(index=False))

# The paper counts the visits to one state at a time, which gives the mean of LRS.
visits = {
    states[k]: cjax.hmm.count_distribution(*chain, np.eye(5, dtype=int)[k]) for k in (1, 2, 3)
}
visits = pd.DataFrame(visits).rename_axis("visits")
print("\n", visits[visits.any(axis=1)].round(4))

# With a reward for each state, the same recursion gives its whole distribution.
chances = pd.Series(cjax.hmm.count_distribution(*chain, fawns), name="probability").rename_axis(
    "lrs"
)
print("\n", chances[chances > 0].round(4).to_frame())

by_paths, by_counts = (
    best.probabilities @ lrs,
    (visits.index.to_numpy() @ visits.to_numpy()) @ fawns[1:4],
)
print(f"\nLRS: {by_paths:.3f} by generalized Viterbi, {by_counts:.3f} by counting")
