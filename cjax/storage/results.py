"""`save` and `load`. docs/saving.md describes the format."""

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from .._errors import DataError, ModelError
from .._files import PathLike, write_whole
from ..data import Histories
from ..data.pedigree import Pedigree
from ..data.records import Origin
from ..inference import Draws, Fit, Posterior
from ..inference.descent import Curvature
from ..inference.overall import Overall
from ..inference.results import Result
from ..likelihood.laplace import Conditional
from ..models.design import Design
from . import netcdf, regressions
from .models import ModelKinds, encode_model
from .values import Encoder, decode

FORMAT_VERSION = 1
LIBRARIES = ("jax", "jaxlib", "numpy", "numpyro", "optax", "pandas", "scipy", "formulaic")

# A file names each field. To rename one here is to change the format.
_RECORDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        Histories,
        Origin,
        Pedigree,
        Curvature,
        Conditional,
        Fit,
        Posterior,
        Draws,
        Overall,
    )
} | regressions.RECORDS
_PLACES = {
    ("Histories", "events"): ("observed_data/events", "history occasion"),
    ("Histories", "counts"): ("observed_data/counts", "history"),
    ("Histories", "removed"): ("observed_data/removed", "history"),
    ("Posterior", "draws"): ("posterior/theta", "chain draw coefficient"),
    ("RegressionPosterior", "draws"): ("posterior/theta", "chain draw coefficient"),
    ("Draws", "draws"): ("resampled/theta", "draw coefficient"),
}


class Writer(Encoder):
    def __call__(self, value: Any) -> Any:
        kind = type(value).__name__
        if isinstance(value, Design):
            settings = (
                value.data,
                value.nodes,
                value.room,
                value.names,
                value.root,
                *[value.sample] * (value.sample is not None),
            )
            return {"design": [encode_model(value.model, self), *map(self, settings)]}
        if isinstance(value, regressions.Problem):
            return {"problem": self(regressions.arguments(value))}
        if _RECORDS.get(kind) is not type(value):
            return super().__call__(value)
        names = list(getattr(value, "_fields", None) or (x.name for x in fields(value)))
        if isinstance(value, Draws):
            names.remove("_design")  # Its fit has it.
        pairs = [[name, self._field(kind, name, getattr(value, name))] for name in names]
        return {kind: {"mapping": pairs}}

    def _field(self, kind: str, name: str, value: Any) -> Any:
        if name == "_statistics":
            pairs = [
                [k, self.named(f"sample_stats/{k}", "chain draw", x)] for k, x in value.items()
            ]
            return {"mapping": pairs}
        place = _PLACES.get((kind, name))
        return (
            self.named(*place, value) if place and place[0] not in self.variables else self(value)
        )


def save(result: Any, path: PathLike, overwrite: bool) -> Path:
    writer = Writer()
    whole, result = result, getattr(result, "_result", result)
    document = json.dumps([writer(whole), writer(_probes(result))], allow_nan=False)
    stored = {path: variable.values for path, variable in writer.variables.items()}
    attributes = {
        "title": f"cjax {type(whole).__name__}",
        "cjax_format_version": FORMAT_VERSION,
        "model": repr(result.model) if isinstance(result, Result) else result.formula,
        "library_versions": json.dumps({"cjax": __version__} | {x: version(x) for x in LIBRARIES}),
        **({} if result.seed is None else {"seed": str(result.seed)}),
        "cjax_checksum": _checksum(document, stored),
    }
    _label(writer, result)
    writer.named("cjax/document", "byte", np.frombuffer(document.encode(), np.uint8))
    return write_whole(path, netcdf.as_bytes(attributes, writer.variables), overwrite)


def _label(writer: Encoder, result: Any) -> None:
    """What other programs need, and cjax does not read back."""
    table = result.coefficients
    for name, column in table.items():
        writer.named(f"coefficients/{name}", "coefficient", column)
    writer.named("coefficients/coefficient", "coefficient", np.array(table.index, object))
    for group in ("posterior", "sample_stats", "resampled"):
        found = [x for path, x in writer.variables.items() if path.startswith(f"{group}/")]
        for axis, n in {
            k: n for x in found for k, n in zip(x.dimensions, x.values.shape, strict=True)
        }.items():
            labels = np.array(result.names, object) if axis == "coefficient" else np.arange(n)
            writer.named(f"{group}/{axis}", axis, labels)
    if isinstance(result, Result):
        data = result.data
        for axis, values in {"history": data.ids, "occasion": data.occasions}.items():
            given = np.asarray(values) if axis == "history" else np.fromiter(values, object)
            labels = given if given.dtype.kind in "iuf" else given.astype(object)
            writer.named(f"observed_data/{axis}", axis, labels)
        writer.named("observed_data/code", "code", np.array(data.codes, object))


def _checksum(document: str, arrays: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256(document.encode())
    for path in sorted(arrays):
        digest.update(np.ascontiguousarray(arrays[path], arrays[path].dtype.newbyteorder("<")).data)
    return digest.hexdigest()


def _probes(result: Any) -> dict[str, np.ndarray]:
    """Each of the user's functions at a few inputs, by which it is known again."""
    found = {}
    for step in result._design.steps if isinstance(result, Result) else ():
        if (function := step.step.rate._function) is not None:
            inputs = np.linspace(0.3, 2.9, 3 * len(step.table.coding.names)).reshape(3, -1)
            found[step.step.name] = np.asarray(function(result.theta[step.span], inputs))  # type: ignore[arg-type]
    return found


def load(path: PathLike, *, functions: Mapping[str, Any] | None = None) -> Any:
    """A result that `save` wrote, with its model and data. Nothing in the file is run.

    Args:
        functions: By the name of its rate, each function or module of your own that the model has.
            The fitted weights come from the file.
    """
    path = Path(path, "result.nc") if Path(path).is_dir() else Path(path)
    attributes, arrays = netcdf.read(path)
    if "cjax_format_version" not in attributes:
        raise DataError(f"{path} was not saved by cjax. Open it with xarray instead.")
    used: dict[str, np.ndarray] = {}

    def noted(value: dict[str, Any]) -> dict[str, Any]:
        if "array" in value:
            used[value["array"]] = arrays[value["array"]]
        return value

    try:
        if (found := int(np.ravel(attributes["cjax_format_version"])[0])) > FORMAT_VERSION:
            raise DataError(
                f"{path} has format {found}, from a newer cjax; this one reads up to "
                f"{FORMAT_VERSION}. Upgrade cjax."
            )
        document = arrays["cjax/document"].tobytes().decode()
        parsed = json.loads(document, object_hook=noted)
        if _checksum(document, used) != attributes["cjax_checksum"]:
            raise netcdf.damaged(path)
        result, probes = decode(parsed, _kinds(path, arrays, functions or {}))
    except (DataError, ModelError):
        raise
    except (KeyError, ValueError, TypeError, IndexError, RecursionError):
        raise netcdf.damaged(path) from None
    for name, values in _probes(getattr(result, "_result", result)).items():
        if not np.allclose(values, probes[name], rtol=1e-4, atol=1e-6, equal_nan=True):
            raise ModelError(
                f"The function for {name} gives other values than the one that {path.name} was "
                "fitted with. Give the same function."
            )
    return result


def _kinds(
    path: Path, arrays: Mapping[str, np.ndarray], functions: Mapping[str, Any]
) -> dict[str, Callable[[Any], Any]]:
    def design(saved: list[Any]) -> Design:
        model, data, nodes, room, names, root, *sample = saved
        found = Design.of(model, (*sample, data)[0], nodes=nodes)
        found = found.on(data) if sample else found
        # The curvature was saved in the coordinates that `root` gives.
        if found.names != names or not np.allclose(
            found.root, root, 1e-5, 1e-7 * abs(root).max(initial=0)
        ):
            remedy = "Give the same functions." if functions else "Fit it again."
            raise ModelError(f"The model in {path.name} now has other coefficients. {remedy}")
        return replace(found, room=room)

    return {
        "array": arrays.__getitem__,
        "design": design,
        "problem": regressions.problem,
        **record_kinds(),
        **ModelKinds(path.name, functions)(),
    }


def record_kinds() -> dict[str, Callable[[Any], Any]]:
    def record(kind: type) -> Callable[[Any], Any]:
        return lambda x: kind(**x, **({"_design": x["fit"]._design} if kind is Draws else {}))

    return {name: record(kind) for name, kind in _RECORDS.items()}
