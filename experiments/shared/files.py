"""Reading the files that users give."""

import codecs
import gzip
import io
import math
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from .tables import GAPS, TableError, named_cells

_MOST_UNPACKED = 128 * 2**20  # bytes


class InputError(ValueError):
    """A config or data file cannot be used."""


def read_columns(path: Path, names: Sequence[str], least_rows: int, gaps: bool = False) -> list[torch.Tensor]:
    """Named columns of a table, split by commas, tabs, spaces, or semicolons (which allow decimal commas).

    With `gaps`, an empty cell or NA is NaN. experiments/README.md says what may surround the header.
    """
    try:
        cells, delimiter = named_cells(read_text(path), names, str(path))
    except TableError as error:
        raise InputError(f"{path}{error}") from None
    if len(cells) < least_rows:
        raise InputError(f"{path} has {len(cells)} rows of data, but this experiment needs {least_rows}.")
    commas = delimiter == ";" and any("," in cell for cell in cells.to_numpy().flat)
    values = cells.map(_number, commas=commas).to_numpy(float)
    for row, column in np.argwhere(~np.isfinite(values)):
        cell = cells.iat[row, column]
        if gaps and cell.lower() in GAPS:
            continue
        place = f"{path}, line {cells.index[row]}, column {names[column]!r}: {cell!r}"
        if commas and "." in cell:
            raise InputError(f"{place} has a point, in a file of decimal commas. Remove thousands separators.")
        could_be_units = row == 0 and np.isnan(values[0]).all() and cell.isalpha() and cell.lower() not in GAPS
        hint = " If this is a row of units, put each in square brackets." if could_be_units else ""
        raise InputError(f"{place} is not a finite number.{hint}")
    return list(torch.tensor(values).T)


def _number(cell: str, commas: bool) -> float:
    """NaN if it is none. `pandas.to_numeric` would not round correctly."""
    if commas and "." in cell:
        return math.nan
    try:
        return float((cell.replace(",", ".") if commas else cell).replace("−", "-"))
    except ValueError:
        return math.nan


def read_matrices(path: Path, names: Sequence[str], finite: bool = True) -> list[np.ndarray]:
    """Named matrices of a MATLAB file, in float64. A vector keeps its two axes, as in `(n, 1)`."""
    import scipy.io

    raw = read_bytes(path)
    try:
        variables = scipy.io.loadmat(io.BytesIO(raw))
    except Exception as error:  # scipy raises a dozen kinds for a damaged file
        raise InputError(f"{path} is not a whole MATLAB file of version 7 or older ({error}).") from None
    for name in names:
        found = variables.get(name)
        if not isinstance(found, np.ndarray) or found.dtype.kind not in "fiu" or found.ndim != 2 or not found.size:
            held = [key for key in variables if not key.startswith("__")]
            raise InputError(
                f"{path} has no matrix of numbers named {name}. It needs {', '.join(names)}, and holds {held[:20]}."
            )
        if finite:
            check_finite(path, name, found)
    return [variables[name].astype(np.float64) for name in names]


def check_finite(path: Path, name: str, matrix: np.ndarray) -> None:
    if not (finite := np.isfinite(matrix).all(1)).all():
        raise InputError(f"{path}: row {finite.argmin() + 1} of {name} is not finite.")


def read_bytes(path: Path) -> bytes:
    """Unpacked, if they are gzip's."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if not raw.startswith(b"\x1f\x8b"):
        return raw
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(raw)) as stream:
            if stream.seek(_MOST_UNPACKED + 1) > _MOST_UNPACKED:  # a seek keeps nothing of what it passes
                raise InputError(f"{path} unpacks to more than {_MOST_UNPACKED >> 20} MiB. Unpack it yourself first.")
            stream.seek(0)
            return stream.read()
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{path} is a gzip file that is cut short or damaged ({error}). Fetch it again.") from None


def read_text(path: Path) -> str:
    raw = read_bytes(path)
    is_wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    for encoding in ["utf-16"] if is_wide else ["utf-8-sig", "cp1252"]:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")
