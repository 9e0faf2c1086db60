"""A model from the keys of a model file and the flags, or from the data alone."""

import inspect
import re
from collections.abc import Callable
from typing import Any

from .. import recipes
from .._errors import ModelError, choices, listing, warn
from ..data import Histories
from ..data.doubts import suspects
from ..models import CJS, Changing, Model, Multievent, Multistate, Rate, Step, StepModel
from ..models.model import Hidden
from .model_file import require_keys

_NOT_RATES = ("states", "sites", "events", "dead", "state_covariates", "mixtures", "changing")
_PRIORS = ("Normal", "StudentT", "Cauchy", "Laplace", "Logistic", "Beta")
_MOST_STATES, _MOST_CLASSES = 1000, 100


def build(keys: dict[str, Any], flags: dict[str, Any], data: Histories) -> Model:
    keys = dict(keys)
    maker = _maker(keys, data)
    steps = require_keys(keys.pop("steps", {}), ("transition", "event", "initial"), "[steps]")
    flags = {name: _number_or_text(value) for name, value in flags.items()}
    chains = {chain: [_step(x, flags) for x in tables] for chain, tables in steps.items()}
    if maker is StepModel and (missing := {"transition", "event"} - set(chains)):
        raise ModelError(f"There is no [[steps.{min(missing)}]]. Give at least one.")
    parameters = inspect.signature(maker).parameters.values()
    known = [x.name for x in parameters if x.kind != x.VAR_KEYWORD and x.name[0] != "_"]
    known = [
        x for x in known if maker is not StepModel or x not in ("transition", "event", "initial")
    ]
    for name, value in flags.items():
        keys[name] = keys[name] | {"formula": value} if isinstance(keys.get(name), dict) else value
    known = list(dict.fromkeys([*known, "mixtures", *Hidden.__annotations__]))
    given = require_keys(keys, known, f"A {maker.__name__} model")
    for name in (x.name for x in parameters if x.default is x.empty and x.name in known):
        if name not in given:
            raise ModelError(f"A {maker.__name__} model needs {name}. Give it above any heading.")
    if isinstance(n := given.get("mixtures"), int) and n > _MOST_CLASSES:
        raise ModelError(f"mixtures = {n} is past the limit of {_MOST_CLASSES}. Give fewer.")
    if "changing" in given:
        given["changing"] = _changing(given["changing"])
    return maker(**{k: x if k in _NOT_RATES else _rate(x, k) for k, x in given.items()}, **chains)


def _maker(keys: dict[str, Any], data: Histories) -> Callable[..., Model]:
    if (name := keys.pop("recipe", None)) is not None:
        if name not in recipes.__all__:
            raise ModelError(f"There is no recipe {name!r}. {choices(name, recipes.__all__)}")
        return getattr(recipes, name)
    if "steps" in keys:
        return StepModel
    if "states" in keys or "events" in keys:
        return Multievent if "events" in keys else Multistate
    if data._unsearched is not None:
        recaptured = ((data.events == 1).sum(axis=1) > 1).any()
        return recipes.live_dead if recaptured else recipes.recoveries
    if len(data.codes) == 1:
        return CJS
    if odd := suspects(data.codes):
        raise ModelError(
            f"The code {odd[0]} stands among numbers. If it means not seen, write 0 or give "
            "blank='0'. If it is a state, list the states in a model file."
        )
    keys["states"] = list(data.codes)
    warn(
        f"Each of the codes {listing(data.codes)} was taken as a state. If one means that the "
        "state is not known, list the events in a model file."
    )
    return Multistate


def _number_or_text(value: Any) -> Any:
    """The formula 1 is a constant, so only a number with a point fixes a rate."""
    return (
        float(value) if isinstance(value, str) and re.fullmatch(r"[0-9]*\.[0-9]+", value) else value
    )


def _step(table: Any, flags: dict[str, Any]) -> Step:
    given = require_keys(
        table, ("name", "pattern", "rate", "columns", "per_time", "capture"), "A step"
    )
    if not {"name", "pattern"} <= set(given):
        raise ModelError('A step needs a name and a pattern, as in pattern = ["s *", "- *"].')
    if (flag := flags.pop(given["name"], None)) is not None:
        given["rate"] = (
            given["rate"] | {"formula": flag} if isinstance(given.get("rate"), dict) else flag
        )
    return Step(**given | {"rate": _rate(given.get("rate"), given["name"])})


def _changing(table: Any) -> Changing:
    given = require_keys(table, ("name", "grid", "mean", "initial"), "[changing]")
    rates = {name: _rate(given[name], name) for name in ("mean", "initial") if name in given}
    changing = Changing(given.get("name", ""), tuple(given.get("grid", ())), **rates)
    if changing.grid[2] > _MOST_STATES:
        raise ModelError(f"The grid is past the limit of {_MOST_STATES:,} bins. Give fewer.")
    return changing


def _rate(value: Any, name: str) -> Any:
    if not isinstance(value, dict):
        return value
    given = require_keys(value, ("formula", "fixed", "link", "prior", "effect_scale"), name)
    if isinstance(given.get("fixed"), dict):
        given["fixed"] = {_cell(key): x for key, x in given["fixed"].items()}
    if "prior" in given:
        given["prior"] = _prior(given["prior"], name)
    return Rate(**given)


def _cell(key: str) -> str | tuple[str, ...]:
    return tuple(part.strip() for part in key.split("->")) if "->" in key else key


def _prior(text: Any, rate: str) -> Any:
    from numpyro import distributions

    number = r"\s*[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)\s*"
    found = re.fullmatch(rf"\s*(\w+)\(({number}(?:,{number})*)\)\s*", str(text))
    kind = next((x for x in _PRIORS if found and x.lower() == found[1].lower()), None)
    if found and kind:
        values = [float(x) for x in found[2].split(",")]
        positive = {"Beta": values, "StudentT": values[::2]}.get(kind, values[1:])
        if len(values) == 2 + (kind == "StudentT") and min(positive) > 0:
            return getattr(distributions, kind)(*values)
    raise ModelError(
        f'{rate}: cannot read the prior {text!r}. Write it as in "Normal(0, 2)", "Beta(2, 2)" or '
        f'"StudentT(3, 0, 2)", with one of {listing(_PRIORS)}.'
    )
