"""Turns a file's cells into numbers. Whether a point or a comma marks the decimals is decided for the whole file."""

import math
import re
from collections.abc import Iterable
from typing import Any

from .headers import GAPS, Cells, TableError

_SPACES = " '’\u00a0\u2009\u202f"  # which can only separate thousands
_MARKS = {".": ",", ",": "."}  # each decimal mark, and the thousands separator that goes with it


def _pattern(mark: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?P<gap>[{_MARKS[mark]}{_SPACES}])\d{{3}}((?P=gap)\d{{3}})*"
    return re.compile(rf"[-+−]?(({whole})([{mark}]\d*)?|[{mark}]\d+)([eE][-+−]?\d+)?")


_NUMBER = {mark: _pattern(mark) for mark in _MARKS}
_PLAIN = {mark: str.maketrans({mark: ".", "−": "-"} | dict.fromkeys(other + _SPACES)) for mark, other in _MARKS.items()}


def as_values(cells: Cells) -> Any:
    """The cells as a DataFrame, with NaN for a gap, and text wherever there is no number."""
    import pandas as pd

    mark = _decimal_mark(cells)
    columns = {name: [_value(cell, mark) for cell in column] for name, column in cells.columns.items()}
    return pd.DataFrame(columns, pd.Index(cells.lines, name="line"))


def _value(cell: str, mark: str) -> float | int | str:
    if not _NUMBER[mark].fullmatch(cell):
        return math.nan if cell.lower() in GAPS else cell
    plain = cell.translate(_PLAIN[mark])
    # Ids and times keep all their digits. `pandas.to_numeric` would not round the rest correctly.
    return int(plain) if plain.isdigit() and len(plain) < 19 else float(plain)


def _marks_of(cell: str) -> set[str]:
    """The decimal marks under which a cell with a point or a comma is a number."""
    return {mark for mark in _MARKS if _NUMBER[mark].fullmatch(cell)} if "." in cell or "," in cell else set()


def _decimal_mark(cells: Cells) -> str:
    """It is the point, unless the numbers say otherwise. Commas and semicolons leave room for doubt, so need proof."""
    if cells.delimiter != ";" and not any("," in cell for column in cells.columns.values() for cell in column):
        return "."
    first: dict[frozenset[str], str] = {}  # for each set of possible marks, the place of a cell that has it
    for name, column in cells.columns.items():
        for line, cell in zip(cells.lines, column, strict=True):
            first.setdefault(frozenset(_marks_of(cell)), f"line {line}, column {name!r}: {cell!r}")
    proved = [mark for mark in _MARKS if frozenset(mark) in first]
    if len(proved) == 2:
        point, comma = (first[frozenset(mark)] for mark in proved)
        raise TableError(f", {point} has a decimal point, but {comma} has a decimal comma. Use one or the other.")
    if not proved and frozenset(_MARKS) in first:
        proved = _proved_by(cell for row in cells.rows for cell in row)
        if len(proved) != 1:
            raise TableError(
                f", {first[frozenset(_MARKS)]} could have three decimals or a thousands separator, and no other number "
                "tells which. Remove the separator, or add a fourth decimal."
            )
    return proved[0] if proved else "."


def _proved_by(cells: Iterable[str]) -> list[str]:
    return list({marks.pop() for marks in map(_marks_of, cells) if len(marks) == 1})
