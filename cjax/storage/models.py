"""A model as the arguments that make it. The user's own code is asked for again on loading."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from .._errors import ModelError, listing
from ..models import CJS, Changing, Model, Multievent, Multistate, Rate, Step, StepModel
from .values import Encoder

_MODELS = {kind.__name__: kind for kind in (CJS, Multistate, Multievent, StepModel)}


def encode_model(model: Model, encoder: Encoder) -> Any:
    def encode(value: Any, name: str) -> Any:
        if isinstance(value, list | tuple) and any(isinstance(x, Step) for x in value):
            return [encode(x, name) for x in value]
        if not isinstance(value, Rate | Step | Changing):
            return encoder(value)
        given = {x.name: getattr(value, x.name) for x in fields(value) if x.init}
        own = {}
        if isinstance(value, Step):
            name, given["pattern"] = value.name, [" ".join(row) for row in value._cells]
        if isinstance(value, Rate) and value._function is not None:
            own["function"] = {"function": name}
        if isinstance(value, Rate) and value.prior is not None:
            own["prior"] = _prior(value.prior, name, encoder)
        names = {}
        if isinstance(value, Changing):
            parts = [s for s in model._steps if s.midpoints]
            names = {"initial" if s.chain == "initial" else "mean": s.name for s in parts}
        pairs = [[k, own.get(k) or encode(x, names.get(k, name))] for k, x in given.items()]
        kind = next(x.__name__ for x in (Rate, Step, Changing) if isinstance(value, x))
        return {kind: {"mapping": pairs}}

    kind = next(name for name, kind in _MODELS.items() if isinstance(model, kind))
    given = dict(model._given)
    if kind == "StepModel":
        given["_misread"] = model._plain.misread
    return {"model": [kind, {"mapping": [[k, encode(x, k)] for k, x in given.items()]}]}


def _prior(prior: Any, name: str, encoder: Encoder) -> Any:
    from numpyro import distributions

    kind = type(prior)
    names = [x for x in inspect.signature(kind).parameters if x != "validate_args"]
    if getattr(distributions, kind.__name__, None) is kind:
        if kind is distributions.MultivariateNormal:
            names = ["loc", "scale_tril"]
        if set(names) <= set(kind.arg_constraints):
            return {"prior": encoder([kind.__name__, {x: getattr(prior, x) for x in names}])}
    return {"function": f"{name} prior"}


def distribution(name: str) -> Any:
    """NumPyro's class of this name, and nothing else of its module."""
    from numpyro import distributions

    kind = getattr(distributions, name, None)
    if not (isinstance(kind, type) and issubclass(kind, distributions.Distribution)):
        raise ModelError(f"There is no distribution {name!r}. Try Normal(0, 2) or Beta(2, 2).")
    return kind


@dataclass
class ModelKinds:
    """The kinds of value in a model, given the user's functions."""

    file: str
    functions: Mapping[str, Any]

    def __call__(self) -> dict[str, Callable[[Any], Any]]:
        return {
            "model": lambda x: _MODELS[x[0]](**x[1]),
            "prior": lambda x: distribution(x[0])(**x[1]),
            "function": self._function,
            **{kind.__name__: _called(kind) for kind in (Rate, Step, Changing)},
        }

    def _function(self, name: str) -> Any:
        if name not in self.functions:
            what = "distribution" if name.endswith(" prior") else "function"
            raise ModelError(
                f"{self.file} was made with your own {what} for {name}, and a file holds no code. "
                f"Give it again, as in cjax.load(path, functions={{{name!r}: ...}})."
                + f" You gave {listing(self.functions)}."
                * bool(self.functions)
            )
        return self.functions[name]


def _called(kind: type) -> Callable[[Any], Any]:
    return lambda given: kind(**given)
