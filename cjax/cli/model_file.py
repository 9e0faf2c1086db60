"""A TOML model file. It is data: nothing in it is evaluated as Python."""

import tomllib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._errors import DataError, ModelError, choices, warn
from ..data import Histories, read
from ..data.content import decode
from .reading import FLAGS

if TYPE_CHECKING:
    from ..models import Model

_OF_BOTH = ("seed", "nodes")
_OF_FIT = ("starts", "max_iterations")
_OF_SAMPLE = ("chains", "warmup", "draws", "target_accept", "max_tree_depth")
_MOST_BYTES = 2**20


def require_keys(table: Any, known: Collection[str], where: str) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise ModelError(f"{where} is not a table. Write its keys under a heading in [brackets].")
    for key in table:
        if key not in known:
            raise ModelError(f"{where} has the unknown key {key!r}. {choices(key, known)}")
    return dict(table)


@dataclass(frozen=True)
class ModelFile:
    name: str
    content: dict[str, Any]

    @contextmanager
    def _placed(self) -> Iterator[None]:
        """A value of the wrong type can fail anywhere, and is the file's fault."""
        try:
            yield
        except ModelError as error:
            raise ModelError(f"{self.name}: {error}" if self.content else str(error)) from None
        except (TypeError, ValueError, AttributeError, KeyError, IndexError) as error:
            if isinstance(error, DataError) or not self.content:
                raise
            raise ModelError(
                f"{self.name}: a value has the wrong type ({error}). Check it against the manual's "
                "page on commands."
            ) from None

    def data(self, file: Path, flags: dict[str, Any]) -> Histories:
        with self._placed():
            known = [*FLAGS, "occasion_covariates", "recode"]
            options = require_keys(self.content.get("data", {}), known, "[data]") | flags
            leave_out, codes = options.pop("without_removed", False), options.pop("recode", None)
            data = read(file, **options)
            data = data.recode(codes) if codes else data
        if leave_out and data.removed.any():
            note = f"The {data.counts[data.removed].sum():,.10g} removed animals were left out."
            data = data[~data.removed]._noted(note)
        return data

    def model(self, data: Histories, flags: dict[str, Any]) -> "Model":
        from .building import build

        own = {k: x for k, x in self.content.items() if k not in ("data", "offspring", "run")}
        with self._placed():
            return build(own, flags, data)

    def method(self, flags: dict[str, Any]) -> tuple[bool, dict[str, Any]]:
        """Whether to sample, and the options of `sample` or `fit`."""
        with self._placed():
            known = ("bayes", *_OF_BOTH, *_OF_FIT, *_OF_SAMPLE)
            options = require_keys(self.content.get("run", {}), known, "[run]") | flags
            if not isinstance(bayes := options.pop("bayes", False), bool):
                raise ModelError(f"bayes = {bayes!r} is not valid. Write true or false.")
        for name in [x for x in options if x in (_OF_FIT if bayes else _OF_SAMPLE)]:
            warn(f"{name} has no effect {'with' if bayes else 'without'} --bayes.")
            del options[name]
        return bayes, options

    @property
    def offspring(self) -> dict[str, Any]:
        """The keys of TOML are text, so those of a litter's sizes become numbers."""
        with self._placed():
            return {
                state: {float(k): x for k, x in litter.items()}
                if isinstance(litter, dict)
                else litter
                for state, litter in self.content.get("offspring", {}).items()
            }


def read_model_file(path: Path | None) -> ModelFile:
    if path is None:
        return ModelFile("", {})
    try:
        with open(path, "rb") as file:
            raw = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise ModelError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    if len(raw) > _MOST_BYTES:
        raise ModelError(f"{path.name} is over 1 MB, too large for a model file. Check the path.")
    try:
        return ModelFile(path.name, tomllib.loads(decode(raw, path.name, None, []) + "\n"))
    except DataError:
        raise
    except (ValueError, RecursionError) as error:
        raise ModelError(
            f'{path.name} is not valid TOML: {error}. Quote text, as in survival = "~ time".'
        ) from None
