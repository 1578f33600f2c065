"""Reading the files that users give."""

import codecs
import contextlib
import io
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch

import torchpf as pf

_MOST_UNPACKED = 128 * 2**20  # bytes


class InputError(ValueError):
    """A config or data file cannot be used."""


def read_columns(path: Path, names: Sequence[str], least_rows: int, gaps: bool = False) -> list[torch.Tensor]:
    """Named columns of numbers, in float64. With `gaps`, an empty cell or NA is NaN."""
    with reading(path):
        table = pf.read_table(path, names)
    if len(table) < least_rows:
        raise InputError(f"{path} has {len(table)} rows of data, but this experiment needs {least_rows}.")
    text = table.map(lambda cell: isinstance(cell, str)).to_numpy(bool)
    values = table.mask(text).to_numpy(float)
    for row, column in np.argwhere(text | np.isinf(values) | (np.isnan(values) & (not gaps)))[:1]:
        cell = table.iloc[:, column].tolist()[row]
        could_be_units = row == 0 and np.isnan(values[0]).all() and text[row, column] and cell.isalpha()
        hint = " If this is a row of units, put each in square brackets." if could_be_units else ""
        place = f"{path}, line {table.index[row]}, column {names[column]!r}"
        raise InputError(f"{place}: {cell!r} is not a finite number.{hint}")
    return list(torch.tensor(values).T)


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turns what goes wrong with reading this file, as by `pf.read_table` or `pf.from_nonmem`, into an `InputError`."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    except ValueError as error:
        raise InputError(error if str(path) in str(error) else f"{path}: {error}") from None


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
    """Those of a file of arrays, which may be packed by gzip."""
    with reading(path):
        if not (raw := path.read_bytes()).startswith(b"\x1f\x8b"):
            return raw
        unpacker = zlib.decompressobj(wbits=31)
        with contextlib.suppress(zlib.error):
            raw = unpacker.decompress(raw, _MOST_UNPACKED)
        if not unpacker.eof:
            raise ValueError(f"it is damaged, or unpacks to over {_MOST_UNPACKED >> 20} MiB. Unpack it yourself first.")
        return raw


def read_text(path: Path) -> str:
    """That of a config, as any editor saves it."""
    raw = read_bytes(path)
    for encoding in (
        ["utf-16"] if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else ["utf-8-sig", "cp1252"]
    ):
        with contextlib.suppress(UnicodeDecodeError):
            return "\n".join(raw.decode(encoding).splitlines())
    raise InputError(f"{path} is not text. Save it as UTF-8.")
