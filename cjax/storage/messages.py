"""Values as bytes for another process of the same run, which already has the model."""

import io
import json
from dataclasses import replace
from typing import Any

import numpy as np

from ..models.design import Design
from .results import Writer, record_kinds
from .values import decode


class _Packer(Writer):
    def __call__(self, value: Any) -> Any:
        return {"design": value.nodes} if isinstance(value, Design) else super().__call__(value)


def pack(value: Any) -> bytes:
    packer, buffer = _Packer(), io.BytesIO()
    buffer.write(json.dumps([packer(value), list(packer.variables)]).encode() + b"\n")
    for variable in packer.variables.values():
        np.save(buffer, variable.values, allow_pickle=False)
    return buffer.getvalue()


def unpack(message: bytes, design: Any) -> Any:
    buffer = io.BytesIO(message)
    value, names = json.loads(buffer.readline())
    arrays = {name: np.load(buffer, allow_pickle=False) for name in names}
    own = {"array": arrays.__getitem__, "design": lambda nodes: replace(design, nodes=nodes)}
    return decode(value, record_kinds() | own)
