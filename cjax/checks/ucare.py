"""The components of the U-CARE tests (Choquet et al. 2009), occasion by occasion."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .contingency import Outcome, Table, independence, mixture, pool, pool_in_order

CJS_TESTS = ("3.SR", "3.Sm", "2.CT", "2.CL")
MULTISTATE_TESTS = ("3G.SR", "3G.Sm", "3G.WBWA", "M.ITEC", "M.LTEC")


class Component(NamedTuple):
    test: str
    occasion: int
    site: int | None
    outcome: Outcome


@dataclass(frozen=True)
class Occasion:
    """Each row's site now, at its last capture before, and at its next; -1 where there is none.

    `wait` counts the occasions that are missed before that next capture.
    """

    here: Int[np.ndarray, " history"]
    before: Int[np.ndarray, " history"]
    after: Int[np.ndarray, " history"]
    wait: Int[np.ndarray, " history"]
    counts: Float[np.ndarray, " history"]

    def table(
        self, among: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
    ) -> Table:
        cells = rows[among] * shape[1] + columns[among]
        return np.bincount(cells, self.counts[among], shape[0] * shape[1]).reshape(shape)


def occasions(
    sites: Int[np.ndarray, "history occasion"],
    counts: Float[np.ndarray, " history"],
    removed: Bool[np.ndarray, " history"],
) -> Iterator[Occasion]:
    """`sites` count from 0, and are -1 if missed. An animal counts while it is at large."""
    (n, k), before = sites.shape, np.full(len(sites), -1)
    seen_at = np.where(sites >= 0, np.arange(k), k)
    following = np.minimum.accumulate(seen_at[:, ::-1], axis=1)[:, ::-1]
    for t in range(k - 1):
        when = following[:, t + 1]
        after = np.where(when < k, sites[np.arange(n), np.minimum(when, k - 1)], -1)
        yield Occasion(sites[:, t], before, after, when - t - 1, counts * ~(removed & (after < 0)))
        before = np.where(sites[:, t] >= 0, sites[:, t], before)


def cjs_components(now: Occasion, t: int, left: int) -> Iterator[Component]:
    """`left` is the number of occasions after this one."""
    caught, new, again = now.here >= 0, now.before < 0, now.after >= 0
    around = again & (caught | ~new)
    tables = {
        "3.SR": now.table(caught, new, ~again, (2, 2)),
        "3.Sm": pool_in_order(now.table(caught & again, new, now.wait, (2, left))),
    }
    if left > 1:
        tables["2.CT"] = now.table(around, caught, now.wait > 0, (2, 2))
    if left > 2:
        later = now.table(around & (now.wait > 0), caught, now.wait - 1, (2, left - 1))
        tables["2.CL"] = pool_in_order(later)
    for test, table in tables.items():
        found = independence(table)
        # As in U-CARE, so that the totals agree with published ones.
        yield Component(test, t, None, found._replace(statistic=round(found.statistic, 3)))


def multistate_components(now: Occasion, t: int, left: int, a: int) -> Iterator[Component]:
    """`a` is the number of sites."""
    old, again = now.before >= 0, now.after >= 0
    following = now.wait * a + now.after
    for site in range(a):
        here = now.here == site
        yield Component("3G.SR", t, site, independence(now.table(here, old, ~again, (2, 2))))
        tables = [
            now.table(here & again, old, following, (2, left * a)),
            now.table(here & old, now.before, ~again, (a, 2)),
            *(
                now.table(here & old & (now.after == k), now.before, now.wait, (a, left))
                for k in range(a)
            ),
        ]
        parts = [independence(pool(table)) for table in tables]
        method = "Fisher" if any(part.method == "Fisher" for part in parts) else "Pearson"
        df = sum(part.df for part in parts)
        total = Outcome(sum(part.statistic for part in parts), df, 0.0, method if df else "none")
        yield Component("3G.Sm", t, site, total)
        memory = now.table(here & old & again, now.before, now.after, (a, a))
        yield Component("3G.WBWA", t, site, independence(pool(memory)))

    around, row = again & (old | (now.here >= 0)), np.where(now.here >= 0, a + now.here, now.before)
    if left > 1:
        table = now.table(around, row, (now.wait > 0) * a + now.after, (2 * a, 2 * a))
        yield Component("M.ITEC", t, None, mixture(table[:a], table[a:]))
    if left > 2:
        table = now.table(around & (now.wait > 0), row, following - a, (2 * a, (left - 1) * a))
        yield Component("M.LTEC", t, None, mixture(table[:a], table[a:]))
