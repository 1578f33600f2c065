"""Brings the tables of other libraries to pandas."""

import importlib.util
from typing import Any

import numpy as np
import pandas as pd


def as_frame(table: Any) -> Any:
    """A pandas DataFrame as it is, or a copy of a polars or Arrow table, indexed by the numbers of its rows."""
    if not isinstance(table, pd.DataFrame):
        table = _converted(table)
    if not isinstance(table, pd.DataFrame) or table.empty:
        raise ValueError("table must be a pandas DataFrame, or a polars or Arrow table, with at least one row.")
    return table


def _converted(table: Any) -> Any:
    if (is_polars := type(table).__module__.startswith("polars.")) and hasattr(table, "collect"):
        table = table.collect()
    if is_polars and hasattr(table, "get_columns") and importlib.util.find_spec("pyarrow") is None:
        return pd.DataFrame({column.name: _without_arrow(column) for column in table.get_columns()})
    if not (hasattr(table, "to_pandas") and isinstance(frame := table.to_pandas(), pd.DataFrame)):
        return None
    # Their categories come in the order of first appearance, which must not decide the order of the sequences.
    return frame.astype(dict.fromkeys(frame.select_dtypes("category").columns, object))


def _without_arrow(column: Any) -> Any:
    """A polars column. Its own `to_pandas` needs pyarrow, and in early releases its `to_numpy` crashes on dates."""
    if (unit := getattr(column.dtype, "time_unit", None)) is None:
        return pd.Series(column.to_list())
    kind = "datetime64" if hasattr(column.dtype, "time_zone") else "timedelta64"
    series = pd.Series(np.array(column.to_physical().to_list(), f"{kind}[{unit}]"))  # which keeps nanoseconds
    zone = getattr(column.dtype, "time_zone", None)
    return series if zone is None else series.dt.tz_localize("UTC").dt.tz_convert(zone)
