"""Checkpoints. A run is deterministic, so it resumes by replaying its costly steps."""

import hashlib
import io
import os
import struct
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, BinaryIO

import jax
import numpy as np

from .._errors import DataError, warn
from .._files import PathLike, writing
from ..models.design import Design

Arrays = Sequence[np.ndarray]

_MARK = b"cjax checkpoint 1\n"
_OTHER = "is the checkpoint of other data, another model or other options"
_FRAME = struct.Struct("<QI")
_SECONDS_BETWEEN_SYNCS = 5.0
_OPEN: ContextVar["Journal | None"] = ContextVar("journal", default=None)


def recorded(compute: Callable[[], Arrays], key: Any) -> Arrays:
    """What `compute` returns, or returned before at this step. `key` shows that it is the same."""
    if (journal := _OPEN.get()) is None:
        return compute()
    token = _OPEN.set(None)  # Steps within a step are not recorded.
    try:
        return journal.step(compute, np.asarray(key, float))
    finally:
        _OPEN.reset(token)


@contextmanager
def checkpointed(path: PathLike | None, design: Design, *options: Any) -> Iterator[None]:
    if path is None:
        yield
        return
    path, data = Path(path), design.data
    tables = [x for s in design.steps for x in (s.table.matrix, s.table.features, s.table.context)]
    profiles = [x for s in design.steps for x in (s.profile, s.fixed)]
    priors = [x for s in design.steps for x in _leaves(s.step.rate)]
    words = repr([design.names, design.nodes, [s.step.rate.link for s in design.steps], *options])
    given = design.events, data.counts, data.removed, data.intervals
    header = _MARK + _digest(np.array(words), *given, *tables, *profiles, *priors)
    with writing(path):
        file = open(path, "a+b", buffering=0)  # noqa: SIM115 (errors of the run are not the file's)
    with file:
        token = _OPEN.set(Journal(path, file, header))
        try:
            yield
        finally:
            _OPEN.reset(token)


def _leaves(rate: Any) -> list[Any]:
    start = [] if rate._function is None else [rate._function.start]
    kind = np.array(type(rate.prior).__name__)
    return [kind, rate.effect_scale, rate.penalty, *jax.tree.leaves(rate.prior), *start]


def _digest(*arrays: Any) -> bytes:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.digest()


def _foreign(path: Path, what: str) -> DataError:
    return DataError(f"{path} {what}. Give another path, or delete it to start again.")


class Journal:
    """Records are appended, each with a checksum, so a torn last one costs only itself."""

    def __init__(self, path: Path, file: BinaryIO, header: bytes) -> None:
        self.path, self.file, self.synced = path, file, time.monotonic()
        file.seek(0)
        found = file.read(len(header))
        if not header.startswith(found):
            raise _foreign(path, _OTHER if found.startswith(_MARK[:-2]) else "is not a checkpoint")
        self.replaying, self.steps = found == header, 0
        if not self.replaying:
            self._append(header[len(found) :])

    def step(self, compute: Callable[[], Arrays], key: np.ndarray) -> Arrays:
        if self.replaying and (found := self._replayed(key)) is not None:
            # The first step is cheap to repeat, and tells apart whatever the header does not.
            if not self.steps and not np.allclose(found[0], compute()[0], 1e-9, equal_nan=True):
                raise _foreign(self.path, _OTHER)
            self.steps += 1
            return found
        arrays, buffer = [np.asarray(x) for x in compute()], io.BytesIO()
        for array in (key, *arrays):
            np.save(buffer, array, allow_pickle=False)
        body = buffer.getvalue()
        self._append(_FRAME.pack(len(body), zlib.crc32(body)) + body)
        return arrays

    def _replayed(self, key: np.ndarray) -> Arrays | None:
        start = self.file.tell()
        size, checksum = _FRAME.unpack(self.file.read(_FRAME.size).ljust(_FRAME.size, b"\xff"))
        whole = start + _FRAME.size + size <= os.fstat(self.file.fileno()).st_size
        if whole and zlib.crc32(body := self.file.read(size)) == checksum and body:
            buffer, arrays = io.BytesIO(body), []
            while buffer.tell() < size:
                arrays.append(np.load(buffer, allow_pickle=False))
            if arrays[0].shape == key.shape and np.allclose(arrays[0], key, 1e-11, 1e-11):
                return arrays[1:]
            warn(
                f"After {self.steps} steps this run differs from {self.path}, as it may on another "
                "machine or version. It goes on afresh from there."
            )
        self.replaying = False
        with writing(self.path):
            self.file.truncate(start)
        return None

    def _append(self, content: bytes) -> None:
        with writing(self.path):
            while content:
                content = content[self.file.write(content) :]
            if time.monotonic() > self.synced + _SECONDS_BETWEEN_SYNCS:
                os.fsync(self.file.fileno())
                self.synced = time.monotonic()
