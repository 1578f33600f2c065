"""Reads a table's cells as numbers, with errors that name the column and the row."""

from typing import Any

import numpy as np
import pandas as pd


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


def refuse_cells(column: Any, faulty: np.ndarray, fault: str, advice: str = "") -> None:
    if faulty.any():
        first = column.iloc[[faulty.argmax()]]
        row, cell = first.index.tolist()[0], first.tolist()[0]  # as Python's values, which print plainly
        raise ValueError(f"Column {column.name!r}, row {row!r}: {cell!r} {fault}.{advice}")
