"""Turns a file's cells into numbers. A point marks the decimals, unless semicolons or commas leave that in doubt."""

import math
import re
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

    in_doubt = cells.delimiter == ";" or any("," in cell for column in cells.columns.values() for cell in column)
    marks = {name: _decimal_mark(cells, name) if in_doubt else "." for name in cells.columns}
    columns = {name: [_value(cell, marks[name]) for cell in column] for name, column in cells.columns.items()}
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


def _decimal_mark(cells: Cells, name: str) -> str:
    """That of one column. If its own numbers could be read either way, the file's others must agree on one."""
    first: dict[frozenset[str], str] = {}  # for each set of possible marks, the place of a cell that has it
    for line, cell in zip(cells.lines, cells.columns[name], strict=True):
        first.setdefault(frozenset(_marks_of(cell)), f"line {line}, column {name!r}: {cell!r}")
    proved = [mark for mark in _MARKS if frozenset(mark) in first]
    if len(proved) == 2:
        point, comma = (first[frozenset(mark)] for mark in proved)
        raise TableError(f", {point} has a decimal point, but {comma} has a decimal comma. Use one or the other.")
    if not proved and frozenset(_MARKS) in first and len(proved := _proved_by(cells)) != 1:
        raise TableError(
            f", {first[frozenset(_MARKS)]} could have three decimals or a thousands separator, and the other numbers "
            "do not tell which. Remove the separator, or add a fourth decimal."
        )
    return proved[0] if proved else "."


def _proved_by(cells: Cells) -> list[str]:
    """The marks that some number of the file can only be read with."""
    return list({marks.pop() for row in cells.rows for marks in map(_marks_of, row) if len(marks) == 1})
