"""One animal's first capture and later occasions, from the scalars that its kind shares."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..data import MISSED, UNSAMPLED
from ..models.steps import Chain
from ..models.tables import multiply
from .flows import ScalarFlow
from .scalars import Form, Numbers, Scalars
from .stepper import GAP
from .surface import Theta

States = tuple[Float[Array, ""], ...]
SIGHTS = "sights"


class Phases(NamedTuple):
    """Scalars by step: at first capture, those that never change after it, and those that do."""

    start: dict[str, Any]
    steady: dict[str, Any]
    varying: dict[str, Any]
    slopes: dict[str, Any]


@dataclass(frozen=True)
class Chains:
    """The static form of a model.

    Attributes:
        sights: For each state, the events that it can give, and where their chances are listed.
            Without any, the event steps depend on the animal and are applied one by one.
        visible: The states from which an animal can be seen, now or later.
        has_gaps: Whether any occasion is unsampled, or follows a removal.
    """

    steps: tuple[Form, ...]
    sights: tuple[tuple[tuple[int, int | None], ...], ...]
    visible: tuple[bool, ...]
    has_gaps: bool

    def factors(self, slopes: dict[str, Any], features: Any) -> dict[str, list[Array]]:
        return {k: Form.factors(x, features[int(k)]) for k, x in slopes.items()}

    def begin(self, fixed: Any, free: Any, factors: Any, event: Array, features: Any) -> States:
        given = fixed, free, factors, features
        sizes = [x.pattern.shape[0] for x in self.steps if x.chain == "initial"]
        ones = (jnp.ones(()),) * (*sizes, len(self.visible))[0]
        return self._seen(self._through("initial", ones, *given), event, *given)

    def advance(
        self,
        fixed: Any,
        free: Any,
        factors: Any,
        states: States,
        event: Array | None,
        features: Any,
    ) -> States:
        """An event of None is a miss in every lane."""
        given = fixed, free, factors, features
        return self._seen(self._through("transition", states, *given), event, *given)

    def _through(
        self, chain: Chain, values: Any, fixed: Any, free: Any, factors: Any, features: Any
    ) -> States:
        forwards = chain != "event"
        for k, step in list(enumerate(self.steps))[:: 1 if forwards else -1]:
            if step.chain == chain:
                own = factors.get(str(k), features[k])
                cells = step.cells(free.get(str(k)), fixed.get(str(k)), own)
                values = ScalarFlow().apply(step.pattern, cells, values, forwards)
        return values

    def _seen(
        self, states: States, event: Array | None, fixed: Any, free: Any, *own: Any
    ) -> States:
        def is_event(column: int) -> Any:
            if event is None:
                return column == MISSED
            return (event == column) | (event == GAP) if column == MISSED else event == column

        if self.sights:
            known = free[SIGHTS] if SIGHTS in free else fixed[SIGHTS]
            chances = [
                _chosen([(is_event(e), 1.0 if k is None else known[k]) for e, k in row])
                for row in self.sights
            ]
        else:
            n = [x for x in self.steps if x.chain == "event"][-1].pattern.shape[1]
            marks = [jnp.asarray(is_event(column), states[0].dtype) for column in range(n)]
            chances = list(self._through("event", marks, fixed, free, *own))
        if event is not None:
            chances = [
                x if kept else jnp.where(event == GAP, 0, x)
                for x, kept in zip(chances, self.visible, strict=True)
            ]
            chances = (
                [jnp.where(event == UNSAMPLED, 1, x) for x in chances] if self.has_gaps else chances
            )
        return tuple(x * y for x, y in zip(states, chances, strict=True))


def _chosen(options: Sequence[tuple[Any, Any]]) -> Any:
    def either(other: Any, option: tuple[Any, Any]) -> Any:
        if isinstance(option[0], bool):
            return option[1] if option[0] else other
        return jnp.where(*option, other)

    return reduce(either, options, 0.0)


class Occasions(eqx.Module):
    """Gives the shared scalars of every kind of animal on every occasion.

    Attributes:
        steady: For each step, whether each kind keeps one context after its first capture.
        listed: The entries of the event matrix that `sights` lists.
    """

    steps: tuple[Scalars, ...]
    contexts: tuple[Int[Array, "kind occasion"], ...]
    firsts: Int[Array, " kind"]
    steady: tuple[bool, ...] = eqx.field(static=True)
    listed: tuple[tuple[int, int], ...] = eqx.field(static=True)
    form: Chains = eqx.field(static=True)

    def numbers(self, theta: Theta) -> Numbers:
        found = Numbers(*(Phases({}, {}, {}, {}) for _ in range(2)))

        def note(phase: str, name: str, numbers: Numbers) -> None:
            for side, values in zip(found, numbers, strict=True):
                getattr(side, phase).update({name: values} if jax.tree.leaves(values) else {})

        def at(phase: str, contexts: Array) -> Array:
            if phase == "start":
                return jnp.take_along_axis(contexts, self.firsts[:, None], 1)[:, 0]
            return contexts[:, -1] if phase == "steady" else contexts

        merged = [
            k for k, x in enumerate(self.form.steps) if x.chain == "event" and self.form.sights
        ]
        for k, (step, contexts) in enumerate(zip(self.steps, self.contexts, strict=True)):
            later = "steady" if self.steady[k] else "varying"
            phases = {"initial": ["start"], "transition": [later], "event": ["start", later]}
            for phase in () if k in merged else phases[step.table.chain]:
                note(phase, str(k), step.numbers(theta, at(phase, contexts)))
            note("slopes", str(k), step.slopes(theta))
        later = "steady" if all(self.steady[k] for k in merged) else "varying"
        for phase in ("start", later) if merged else ():
            tables = [(self.steps[k].table, at(phase, self.contexts[k])) for k in merged]
            whole = multiply([x.matrix(x.at(theta, where, jnp.zeros(0))) for x, where in tables])
            note(phase, SIGHTS, Numbers([whole[..., i, j] for i, j in self.listed], None))
        return found


def sights_of(patterns: Sequence[Any]) -> tuple[Any, tuple[tuple[int, int], ...]]:
    """`Chains.sights` and `Occasions.listed`, from the patterns of the event steps."""
    support, first = reduce(np.matmul, [x.support for x in patterns]), patterns[0]
    # Classes that are seen alike share their chances.
    repeats = first.repeats if all(x.repeats == first.repeats for x in patterns) else 1
    like = {row: first.rows[k - k % repeats] for k, row in enumerate(first.rows)}
    listed: dict[tuple[int, int], int] = {}
    sights = tuple(
        tuple(
            (j, listed.setdefault((like.get(i, i), j), len(listed)) if row.sum() > 1 else None)
            for j in np.flatnonzero(row).tolist()
        )
        for i, row in enumerate(support)
    )
    return sights, tuple(listed)
