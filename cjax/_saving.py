"""The `save` method that every result has."""

from pathlib import Path

from ._files import PathLike


class Saveable:
    def save(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Write a netCDF file with the model and the data, which `cjax.load` reads back.

        The file appears whole or not at all. One that exists is replaced only with `overwrite`.
        """
        from .storage.results import save

        return save(self, path, overwrite)
