"""Reading the files that users give."""

import codecs
import csv
import io
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import scipy.io
import torch


class InputError(ValueError):
    """A config or data file cannot be used."""


def read_columns(path: Path, names: Sequence[str], least_rows: int, gaps: bool = False) -> list[torch.Tensor]:
    """Named columns of a CSV file, split by commas, tabs, or semicolons (which allow decimal commas)."""
    lines = read_text(path).strip().splitlines() or [""]
    if lines[0].lower().startswith("sep=") and len(lines) > 1:
        del lines[0]
    delimiter = max(",;\t", key=lines[0].count)
    try:
        header, *rows = csv.reader(io.StringIO("\n".join(lines) + "\n"), delimiter=delimiter, strict=True)
    except csv.Error as error:
        raise InputError(f"{path} is not valid CSV: {error}.") from None
    folded = [name.strip().lower() for name in header]
    for name in names:
        if folded.count(name.lower()) != 1:
            raise InputError(f"{path} must have one column named {name!r}, but its columns are {header[:20]}.")
    columns = {name: folded.index(name.lower()) for name in names}
    cells = []
    for line, row in enumerate(rows, 2):
        if not "".join(row).strip():
            continue
        if "".join(row[len(header) :]).strip() or len(row) <= max(columns.values()):
            raise InputError(f"{path}, line {line}: {len(row)} cells do not fit a header of {len(header)}.")
        cells.append({f"{path}, line {line}, column {name!r}": row[column] for name, column in columns.items()})
    if len(cells) < least_rows:
        raise InputError(f"{path} has {len(cells)} rows of data, but this experiment needs {least_rows}.")
    commas = delimiter == ";" and any("," in cell for row in cells for cell in row.values())
    table = [[_number(cell, commas, gaps, place) for place, cell in row.items()] for row in cells]
    return list(torch.tensor(table, dtype=torch.float64).T)


def _number(cell: str, commas: bool, gaps: bool, place: str) -> float:
    if gaps and cell.strip().lower() in ("", "na", "n/a", "nan"):
        return math.nan
    if commas and "." in cell:
        raise InputError(f"{place}: {cell!r} has a point, in a file of decimal commas. Remove thousands separators.")
    try:
        value = float(cell.replace(",", ".") if commas else cell)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{place}: {cell!r} is not a finite number.")
    return value


def read_matrices(path: Path, names: Sequence[str], finite: bool = True) -> list[np.ndarray]:
    """Named matrices of a MATLAB file, in float64. A vector keeps its two axes, as in `(n, 1)`."""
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
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def read_text(path: Path) -> str:
    raw = read_bytes(path)
    try:
        text = raw.decode("utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path} is not text in UTF-8 or UTF-16. Save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")
