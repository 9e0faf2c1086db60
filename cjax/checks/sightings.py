"""Histories as the classical tests take them, and their m-array."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Int

from .._errors import DataError, choices, listing
from ..data import UNSAMPLED, Histories
from ..data.live_dead import RECOVERED
from ..models import Model
from .ucare import Occasion, occasions

By = str | Sequence[str] | None


@dataclass(frozen=True, eq=False)
class Sightings:
    """Live sightings on the occasions searched, by site from 0. `notes` say what was changed."""

    data: Histories
    sites: Int[np.ndarray, "history occasion"]
    names: tuple[str, ...]
    labels: tuple[Hashable, ...]
    notes: tuple[str, ...]

    @classmethod
    def of(cls, data: Histories, model: Model | None, collapse: bool) -> "Sightings":
        if not isinstance(data, Histories):
            raise DataError(f"The data are a {type(data).__name__}. Give Histories, or a result.")
        searched, notes = np.asarray(data._searched.any(axis=0)), []
        if (
            dots := (data.events == UNSAMPLED)
            & searched
            & (np.arange(data.n_occasions) > data.first[:, None])
        ).any():
            raise DataError(
                f"{data._place(*np.argwhere(dots)[0])}: this animal was not looked for, but others "
                "were. The tests need one schedule, so select such rows apart, or use "
                "cjax.simulation_check."
            )
        if not searched.all():
            left_out = [
                name for name, kept in zip(data.occasions, searched, strict=True) if not kept
            ]
            notes.append(f"Left out the occasions with no live search: {listing(left_out)}.")
        dead, uncertain = _kinds(data, model)
        if dead:
            notes.append(f"Recoveries ({listing(dead)}) were read as not seen, so are not tested.")
        names = tuple(code for code in data.codes if code not in dead)
        number = [-1, *(names.index(code) if code in names else -1 for code in data.codes), -1]
        sites = np.array(number)[data.events[:, searched]]
        if len(names) > 1 and (collapse or uncertain):
            why = (
                f"Since {listing(uncertain)} can come from several states, the"
                if uncertain
                else "The"
            )
            notes.append(
                f"{why} events {listing(names)} were collapsed into seen. Differences between "
                "states can then look like lack of fit, and moves are not tested."
            )
            sites, names = np.minimum(sites, 0), ("seen",)
        labels = tuple(name for name, kept in zip(data.occasions, searched, strict=True) if kept)
        return cls(data, sites, names, labels, tuple(notes))

    def groups(self, by: By) -> Iterator[tuple[str, Iterator[Occasion]]]:
        data, names = self.data, [by] if isinstance(by, str) else list(by or ())
        for name in names:
            if name not in data.covariates:
                raise DataError(
                    f"by= names no covariate {name!r}. {choices(name, data.covariates)}"
                )
        members = {"all": np.arange(len(data))}
        if names:
            found = data.covariates.groupby(names, observed=True, dropna=False).indices
            members = {", ".join(map(str, np.atleast_1d(key))): rows for key, rows in found.items()}
        for name, rows in members.items():
            yield name, occasions(self.sites[rows], data.counts[rows], data.removed[rows])


def _kinds(data: Histories, model: Model | None) -> tuple[list[str], list[str]]:
    """The codes of the dead, and those that do not tell the state."""
    if model is None:
        return [code for code in data.codes if code == RECOVERED and data._unsearched], []
    plain, codes = model._plain, model._codes_for(data)
    givers = dict(zip(codes, plain.support("event")[plain.alive, 1:].sum(axis=0), strict=True))
    dead = [code for code in data.codes if givers.get(code) == 0]
    return dead, [code for code in data.codes if givers.get(code, 0) > 1]


def m_array(data: Histories, *, by: By = None, collapse: bool = False) -> pd.DataFrame:
    """For the animals released on each occasion, how many were next seen on each later one.

    With several codes, rows and columns are also by code, unless `collapse`. `by` names covariates
    whose groups get their own rows.
    """
    found, frames = Sightings.of(data, None, collapse), {}
    a, k = len(found.names), len(found.labels)
    places = [(t, site) for t in found.labels for site in found.names]
    columns = [t if a == 1 else f"{t}: {site}" for t, site in places[a:]]
    for name, each in found.groups(by):
        parts = []
        for t, now in enumerate(each):
            following = np.where(now.after < 0, (k - 1) * a, (t + now.wait) * a + now.after)
            parts.append(now.table(now.here >= 0, now.here, following, (a, (k - 1) * a + 1)))
        table = np.vstack(parts)
        index = pd.MultiIndex.from_tuples(places[:-a], names=["occasion", "state"])
        frame = pd.DataFrame(
            table, index.droplevel("state") if a == 1 else index, [*columns, "never"]
        )
        frame.insert(0, "released", table.sum(axis=1))
        frames[name] = frame if (table % 1).any() else frame.astype(int)
    return pd.concat(frames, names=["group"]) if by else frames["all"]
