"""A model in plain words."""

from .._errors import listing
from ..models import CJS, Model, Multievent, Multistate
from ..models.steps import BuiltStep

_MEANINGS = {
    "survival": "staying alive and in the study area for one unit of time",
    "detection": "being seen on an occasion, if alive",
    "transition": "each move between states, given survival",
    "assignment": "each event being recorded, given a sighting",
    "initial": "each state at first capture",
    "proportion": "each hidden class at first capture",
    "reporting": "a death being found and reported",
}
_NAMES = {"time": "the occasion", "to": "the state reached", "mixture": "the hidden class"}


def in_words(model: Model) -> list[str]:
    states = listing(model.states, 30)
    if isinstance(model, CJS):
        lines = ["A Cormack-Jolly-Seber model. It follows each animal from its first capture."]
    elif isinstance(model, Multistate):
        lines = [f"A multistate model with the states {states}. Every sighting shows the state."]
    elif isinstance(model, Multievent):
        events = [f"{code} means {' or '.join(given)}" for code, given in model.events.items()]
        lines = [f"A multievent model with the states {states}. Event {'; '.join(events)}."]
    else:
        lines = [f"A model of elementary steps, with the live states {states}."]
    if model.mixtures > 1:
        lines.append(f"Each animal belongs to one of {model.mixtures} hidden classes.")
    return [*lines, *(_rate(model._step(name)) for name in model.rates)]


def _rate(step: BuiltStep) -> str:
    name, rate, formula = step.name.capitalize(), step.rate, step.formula
    name += f", the chance of {_MEANINGS[step.name]}," if step.name in _MEANINGS else ""
    if not isinstance(rate.formula, str):
        return f"{name} is fixed at {rate.formula:g}."
    terms = [
        " by ".join(_NAMES.get(x.text, x.text.removeprefix("I")) for x in term)
        for term in formula.terms
        if term
    ]
    text = f"{name} depends on {_and(terms)}" if terms else f"{name} is constant"
    text += " through a function" * (rate.function is not None)
    if smooth := [x.name for x in formula.random if x.kind == "smooth"]:
        text += f", with the smooth curve {_and(smooth)}"
    if random := [
        "animal" if x.kind == "id" else x.name for x in formula.random if x.kind != "smooth"
    ]:
        text += f", {'and' if terms else 'but for'} a random effect of {_and(random)}"
    text += f". Its link is {rate.link}" * (rate.link != "logit")
    fixed = (
        [f"{value:g} where {where.text}" for where, value in step.conditions] if rate.fixed else []
    )
    return text + (f". It is fixed at {listing(fixed, 6)}." if fixed else ".")


def _and(items: list[str]) -> str:
    return items[0] if len(items) == 1 else f"{listing(items[:-1], 20)} and {items[-1]}"
