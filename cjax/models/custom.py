"""`StepModel`: any multievent model, as three products of steps."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Unpack

import numpy as np

from .._errors import ModelError, listing
from .._tables import label
from ..formulas import Variable
from .model import Hidden, Model
from .patterns import NEVER, Step, build, column_names
from .states import StateCovariates, event_codes, state_names, state_variables
from .steps import BuiltStep, Chain, plain_step
from .structure import DEAD, Structure

Steps = Step | Sequence[Step]


class StepModel(Model):
    """A model whose initial, transition and event matrices are each a product of `Step`s.

    Args:
        states: The live states, in order.
        events: The codes of the sightings. The event matrix has "0" first, then these.
        transition: From the states, live then dead, to the same.
        event: From the states to the events.
        initial: From one row to the states at first capture. Without it, the first event must
            tell the state, which is conditioned on.
        dead: The dead states, in order. They may be seen.
        state_covariates: For each name, one value a live state.
        mixtures: The number of hidden classes.
    """

    def __init__(
        self,
        states: Sequence[Hashable],
        events: Sequence[Hashable],
        *,
        transition: Steps,
        event: Steps,
        initial: Steps = (),
        dead: Sequence[Hashable] = (DEAD,),
        state_covariates: StateCovariates | None = None,
        mixtures: int = 1,
        _misread: str | None = None,
        **hidden: Unpack[Hidden],
    ) -> None:
        gone = tuple(map(label, [dead] if isinstance(dead, str) else dead))
        if not gone or len(set(gone)) < len(gone):
            raise ModelError(f"dead={list(gone)} is not valid. Name each dead state once.")
        live, codes = state_names(states, gone), event_codes(events, "event")
        variables, every = state_variables(state_covariates, live), (*live, *gone)
        steps = (
            *_chain("transition", transition, every, every, variables),
            *_chain("event", event, every, ("0", *codes), variables),
            *_chain("initial", initial, ("",), every, variables),
        )
        structure = _checked(Structure.of(live, codes, steps, variables, gone))
        given = {"states": list(live), "events": list(codes), "dead": list(gone)}
        optional = {"initial": initial, "state_covariates": state_covariates}
        parts = {"transition": transition, "event": event} | {
            k: x for k, x in optional.items() if x
        }
        super().__init__(replace(structure, misread=_misread), given | parts, mixtures, hidden)

    __repr__ = Model.__repr__


def _chain(
    chain: Chain,
    given: Steps,
    rows: tuple[str, ...],
    last: tuple[str, ...],
    variables: Mapping[str, Variable],
) -> list[BuiltStep]:
    steps = list(given) if isinstance(given, Sequence) else [given]
    if not all(isinstance(step, Step) for step in steps) or not (steps or chain == "initial"):
        raise ModelError(f"{chain}= is not valid. Give a cjax.Step, or a list of them in order.")
    _check_shapes(chain, steps, rows, last)
    built = []
    for k, step in enumerate(steps):
        if (step.per_time and chain != "transition") or (step.capture and chain == "initial"):
            flag = "per_time" if step.per_time else "capture"
            raise ModelError(f"{step.name}: {flag} has no meaning in {chain}. Leave it out.")
        is_last = k == len(steps) - 1
        columns = last if is_last else column_names(step, rows, chain)
        key = "state" if rows == ("",) else "event" if is_last and chain == "event" else "to"
        unseen = reduce(np.matmul, [later._cells != NEVER for later in steps[k:]])[:, 0]
        chooses = (step._cells != NEVER).sum(axis=1) > 1
        only_if_seen = chain == "event" and not (unseen & chooses).any() and not step.capture
        built.append(build(step, chain, (rows, columns), variables, key, only_if_seen))
        rows = columns
    return built


def _check_shapes(
    chain: Chain, steps: list[Step], first: tuple[str, ...], last: tuple[str, ...]
) -> None:
    n, before = len(first), f"there are {len(first)} states ({listing(first)})"
    before = "an animal starts from 1" if chain == "initial" else before
    for k, step in enumerate(steps, 1):
        if len(step._cells) != n:
            raise ModelError(
                f"{chain}, step {k} ({step.name}): it has {len(step._cells)} rows, but {before}. "
                "Give it one row for each."
            )
        n = step._cells.shape[1]
        before = f"{step.name} before it has {n} columns"
    if steps and n != len(last):
        raise ModelError(
            f"{chain}, step {len(steps)} ({steps[-1].name}): it has {n} columns, but the last step "
            f"must end in the {len(last)} {'events' if chain == 'event' else 'states'} "
            f"({listing(last)}). Give it one for each."
        )


def _at_first_capture(step: BuiltStep) -> np.ndarray:
    support = step.pattern.support.copy()
    if step.certain_at_first:
        support[step.pattern.rows, np.array(step.pattern.targets)[:, -1]] = False
    return support


def _checked(structure: Structure) -> Structure:
    names, alive = (*structure.states, *structure.dead), structure.alive
    gives, moves = structure.support("event")[:, 1:], structure.support("transition")
    for k in np.flatnonzero(~gives.any(axis=0)):
        raise ModelError(
            f"No state can give the event {structure.codes[k]!r}: nothing leads to column {k + 2} "
            f"of {structure.chain('event')[-1].name}. Open a cell there, or drop the event."
        )
    for i, j in np.argwhere(moves & ~alive[:, None] & alive):
        raise ModelError(
            f"transition: the dead state {names[i]!r} can lead to the live state {names[j]!r}. "
            f"Write {NEVER} there, or list it among the live states."
        )
    at_first = reduce(np.matmul, map(_at_first_capture, structure.chain("event")))
    for i in np.flatnonzero(alive & at_first[:, 0] & gives.any(axis=1)):
        raise ModelError(
            f"event: the state {names[i]!r} can be missed at first capture, which the likelihood "
            "takes as given. Mark the step that catches animals with capture=True."
        )
    if not structure.conditioned:
        for j in np.flatnonzero(structure.support("initial")[0] & ~alive):
            raise ModelError(
                f"initial: an animal cannot start as {names[j]!r}. Write {NEVER} there."
            )
        return structure
    for k in np.flatnonzero(gives[alive].sum(axis=0) > 1):
        raise ModelError(
            f"The event {structure.codes[k]!r} can come from several states, so the first state "
            "is not known. Give its chances, as a step in initial=."
        )
    if not gives[~alive].any():
        return structure
    living = plain_step("initial", moves.shape, [(i, i) for i in range(len(structure.states))])
    return replace(structure, steps=(*structure.steps, living))
