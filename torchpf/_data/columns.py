"""Reads a table's columns as numbers or as elapsed times, with errors that name the column and the row."""

import datetime
import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from .._checks import EXACT_INTEGERS, blurred_gaps

_DATE, _DURATION, _NUMBER = "datetime", "duration", "number"
_TERM = r"\s*(\d+\.?\d*|\.\d+)\s*([^\W\d_]+)[\s,]*"  # a count and a unit, as in "1.5h"
_CLOCK = r"(\d+ days?,? )?\d+:\d\d:\d\d(\.\d+)?"  # as in "2 days 03:00:00"
_CALENDAR = r"M|[MQYA][SE]|[QqYyA]|(?i:mo|mon|months?|quarters?|yrs?|years?)"  # units whose length varies


def as_numbers(column: Any, advice: str = "") -> np.ndarray:
    """The column in float64, with NaN for an empty or blank cell. `advice` ends the error for any other text."""
    cells = column
    if column.dtype.kind not in "biufmMc":
        cells = column.astype(object).map(lambda cell: cell.strip() or None if isinstance(cell, str) else cell)
    if cells.dtype.kind in "mMc" or isinstance(cells.dtype, pd.PeriodDtype | pd.IntervalDtype):
        refuse_cells(column, column.notna().to_numpy(), "is not a real number", advice)
        return np.full(len(column), np.nan)
    values = pd.to_numeric(cells, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    refuse_cells(column, np.isnan(values) & cells.notna().to_numpy(), "is not a number", advice)
    refuse_cells(column, np.isinf(values), "is infinite")
    return values


def held_input(column: Any, times: np.ndarray, codes: np.ndarray, hold: str) -> np.ndarray:
    """A column of inputs as numbers, with its gaps filled. The rows are sorted."""
    values = as_numbers(column, " If these are categories, make a column of each with pandas.get_dummies.")
    values = filled_in(values, times, codes, hold)
    fault = "is empty, and its sequence has no earlier input to hold"
    refuse_cells(column, np.isnan(values), fault, " Fill it in, before any split of the table.")
    return values


def filled_in(values: np.ndarray, times: np.ndarray, codes: np.ndarray, hold: str) -> np.ndarray:
    """An input with its gaps filled, for sorted rows. A sequence's last value holds. Before its first, NaN stays."""
    known = pd.DataFrame({"value": values, "time": np.where(np.isnan(values), np.nan, times)}).groupby(codes)
    before, start = known.ffill().to_numpy().T
    if hold == "constant":
        return before
    after, end = known.bfill().to_numpy().T
    between = end > start
    share = (times - start) / np.where(between, end - start, 1)
    return np.where(between, before + share * (after - before), before)


def refuse_cells(column: Any, faulty: np.ndarray, fault: str, advice: str = "") -> None:
    if faulty.any():
        raise ValueError(f"{first_cell(column, faulty)} {fault}.{advice}")


def first_cell(column: Any, rows: np.ndarray) -> str:
    """The place and the value of the first cell in these rows. A table from a file has its lines in its index."""
    first = column.iloc[[rows.argmax()]]
    row, cell = first.index.tolist()[0], first.tolist()[0]  # as Python's values, which print plainly
    places: dict[Any, str] = {("line",): "line {0}", ("row", "line"): "row {0[0]} (line {0[1]})"}
    return f"Column {column.name!r}, {places.get(tuple(first.index.names), 'row {0!r}').format(row)}: {cell!r}"


def elapsed(column: Any, unit: Any, origin: Any) -> tuple[np.ndarray, Any]:
    """Returns each row's time since the origin, in float64 with NaN for an empty cell, and that origin."""
    kind, column = _decoded(column)
    if origin is not None:
        origin = _parsed_origin(origin, kind, column.name)
    if kind == _NUMBER:
        advice = " If these are dates or durations, convert them with pandas.to_datetime or pandas.to_timedelta."
        times = as_numbers(column, advice)
        if unit != "s":
            warnings.warn(
                f"unit={unit!r} has no effect: column {column.name!r} holds numbers, which become t as they are. "
                "Leave unit out, or convert the column with pandas.to_datetime or pandas.to_timedelta.",
                stacklevel=4,
            )
        if np.nanmax(np.abs(times), initial=0) > EXACT_INTEGERS and (integers := _as_integers(column)) is not None:
            return _elapsed_integers(integers, origin)
        return times - float(origin or 0), origin
    length = _nanoseconds(unit)
    if column.isna().all():
        return np.full(len(column), np.nan), origin
    if kind == _DATE:
        origin = column.min() if origin is None else origin
        if (origin.tzinfo is None) != (column.dt.tz is None):
            raise ValueError(f"origin and column {column.name!r} must both have a time zone, or neither.")
    try:
        since = column if origin is None else column - origin
    except (OverflowError, pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):
        since = column.dt.as_unit("us") - origin.as_unit("us")  # nanoseconds reach only 292 years
    tick = np.timedelta64(1, since.dt.unit)
    return since.to_numpy() / tick * (tick / np.timedelta64(1, "ns")) / length, origin


class Rounding(NamedTuple):
    """How far the arithmetic that made a column's times may have moved them."""

    eps: float  # relative to their size before the origin was taken off
    origin: float = 0.0
    tick: float = 0.0  # and besides that, in units of t


def rounding(column: Any, unit: Any, origin: Any) -> Rounding:
    """Integers are exact. Computed dates and durations are cut off at a nanosecond."""
    kind, column = _decoded(column)
    if kind != _NUMBER:
        return Rounding(float(np.finfo(np.float64).eps), tick=1 / _nanoseconds(unit))
    if column.dtype.kind in "biu" or (column.dtype.kind != "f" and _as_integers(column) is not None):
        return Rounding(0.0)
    is_single = column.dtype.kind == "f" and getattr(column.dtype, "itemsize", 8) <= 4
    return Rounding(float(np.finfo(np.float32 if is_single else np.float64).eps), float(origin or 0))


def _as_integers(column: Any) -> np.ndarray | None:
    """The column with all its digits, if it holds only integers."""
    values = pd.to_numeric(column.astype(object), errors="coerce")
    return values.to_numpy() if values.dtype.kind in "iu" else None


def _elapsed_integers(times: np.ndarray, origin: Any) -> tuple[np.ndarray, Any]:
    """Takes the origin off before rounding. If there is none and the gaps need one, it is the earliest time."""
    if origin is None and blurred_gaps(torch.from_numpy(np.unique(times))).any():
        origin = int(times.min())
    whole = int(origin or 0)
    return (times.astype(object) - whole).astype(np.float64) - float((origin or 0) - whole), origin


def _decoded(column: Any) -> tuple[str, Any]:
    """Returns the kind of time in the column, and the column in pandas' usual type for it. A period is its start."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return _DATE, column.dt.start_time
    if column.dtype.kind in "biuf":
        return _NUMBER, column
    if column.dtype.kind in "mM" and isinstance(column.dtype, np.dtype | pd.DatetimeTZDtype):
        return _DATE if column.dtype.kind == "M" else _DURATION, column
    column, filled = column.astype(object), column.notna().to_numpy()
    ranges = np.array([isinstance(cell, pd.Interval) for cell in column])
    refuse_cells(column, ranges, "is an interval, not one time", " Use its left, mid or right.")
    kinds = np.array([_kind(cell) for cell in column])
    kind = str(kinds[filled.argmax()])
    refuse_cells(column, filled & (kinds != kind), f"is not of one kind with {column.iloc[filled.argmax()]!r}")
    if kind == _NUMBER:
        return kind, column
    column = column.where(filled, None)
    if kind == _DURATION:
        return kind, pd.to_timedelta(column)
    aware = np.array([getattr(cell, "tzinfo", None) is not None for cell in column])
    refuse_cells(column, aware.any() & ~aware & filled, "has no time zone, but other rows do")
    starts = pd.Series([_start(cell) for cell in column], column.index, object, column.name)
    return kind, pd.to_datetime(starts, utc=bool(aware.any()))


def _kind(cell: Any) -> str:
    if isinstance(cell, datetime.date | np.datetime64 | pd.Period):
        return _DATE
    return _DURATION if isinstance(cell, datetime.timedelta | np.timedelta64) else _NUMBER


def _start(cell: Any) -> Any:
    return getattr(cell, "start_time", cell)


def _parsed_origin(origin: Any, kind: str, name: Any) -> Any:
    read: Any = {_DATE: pd.Timestamp, _DURATION: pd.Timedelta, _NUMBER: _number}[kind]
    found: Any
    try:
        found = read(_start(origin)) if isinstance(origin, str) or _kind(origin) == kind else None
    except (TypeError, ValueError):
        found = None
    if pd.isna(found) or (kind == _NUMBER and abs(found) == np.inf):
        raise ValueError(f"origin must be a {kind}, as the times in column {name!r} are, but is {origin!r}.")
    return found


def _number(value: Any) -> int | float:
    """An integer keeps all its digits."""
    return int(value) if re.fullmatch(r"\s*[-+]?\d+\s*", str(value)) else float(value)


def _nanoseconds(unit: Any) -> float:
    """The unit's length. Terms are split here, since pandas skips what it does not expect: "1,5h" is 15 hours."""
    terms: list[tuple[str, Any]] = []
    if _kind(unit) == _DURATION:
        terms = [("1", unit)]
    elif isinstance(unit, str):
        text = unit.strip()
        if re.fullmatch(_CLOCK, text):
            terms = [("1", text)]
        elif re.fullmatch(f"({_TERM})+", text := f"1{text}" if text.isalpha() else text):
            terms = [(count, f"1{name}") for count, name in re.findall(_TERM, text)]
    if any(isinstance(one, str) and re.fullmatch(_CALENDAR, one[1:]) for _, one in terms):
        raise ValueError(f'unit is {unit!r}, but months and years vary in length. Use days, such as "365.25D".')
    try:
        length = sum(float(count) * pd.Timedelta(one).value for count, one in terms)
    except (ValueError, OverflowError):
        length = 0
    if length <= 0:
        raise ValueError(f'unit must be a length of time such as "s", "h" or "15min", but is {unit!r}.')
    return length
