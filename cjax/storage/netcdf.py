"""A netCDF file as attributes, and arrays by path. Nothing in one is ever run."""

import io
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._errors import DataError


class Variable(NamedTuple):
    dimensions: tuple[str, ...]
    values: np.ndarray


Variables = dict[str, Variable]


def as_bytes(attributes: dict[str, Any], variables: Variables) -> bytes:
    """It is built in memory, because HDF5 does not recover from a full disk."""
    import h5netcdf
    import h5py

    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        file.attrs.update(attributes)
        for path, (dimensions, values) in variables.items():
            folder, name = path.split("/")
            group = file.groups[folder] if folder in file.groups else file.create_group(folder)
            for dimension, size in zip(dimensions, values.shape, strict=True):
                if dimension not in group.dimensions:
                    group.dimensions[dimension] = size
            if values.dtype.kind in "OU":
                texts = [x.replace("\0", " ").encode(errors="replace") for x in map(str, values)]
                group.create_variable(name, dimensions, h5py.string_dtype())[:] = texts
                continue
            stored = values.astype(np.int8) if values.dtype == bool else values
            packing = {"compression": "gzip", "compression_opts": 1} if values.size > 999 else {}
            variable = group.create_variable(name, dimensions, data=stored, **packing)
            if values.dtype == bool:
                variable.attrs["dtype"] = "bool"  # As xarray marks them.
    return buffer.getvalue()


def read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The attributes, and the arrays of numbers."""
    import h5py

    try:
        content = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    if not b"\x89HDF".startswith(content[:4]):
        raise DataError(f"{path} is not a saved result. Give a file that result.save wrote.")
    arrays = {}

    def collect(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.dtype.kind in "iuf" and not node.external:
            arrays[name] = np.asarray(node[()], bool if "dtype" in node.attrs else None)

    try:
        with h5py.File(io.BytesIO(content)) as file:
            file.visititems(collect)
            found = dict(file.attrs)
            return {k: x.decode() if isinstance(x, bytes) else x for k, x in found.items()}, arrays
    except (OSError, KeyError, RuntimeError, ValueError, TypeError, OverflowError):
        raise damaged(path) from None


def damaged(path: Path) -> DataError:
    return DataError(f"{path} is cut short or damaged. Copy it again, or run the fit again.")
