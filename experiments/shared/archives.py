"""Reads `.npz` files, with errors that say what the file should have held."""

import io
from pathlib import Path

import numpy as np

from .files import InputError, read_bytes


class Archive:
    def __init__(self, path: Path) -> None:
        self.path, raw = path, read_bytes(path)
        try:
            with np.load(io.BytesIO(raw)) as archive:
                self._arrays = {name: np.asarray(archive[name]) for name in archive}
        except Exception:  # numpy and zipfile raise many kinds for a damaged file
            raise InputError(f"{path} is not a whole .npz file of plain arrays, as numpy.savez writes.") from None

    def array(self, name: str, ndim: int, kinds: str, what: str) -> np.ndarray:
        """`kinds` has the letters of the dtypes that will do, and `what` describes the array for the error."""
        found = self._arrays.get(name)
        if found is None or found.ndim != ndim or found.dtype.kind not in kinds or not found.size:
            raise InputError(f"{self.path} must have an array named {name}, with {what}.")
        return found
