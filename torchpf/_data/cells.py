"""A table's cells as numbers, with errors that name the column and the row."""

from typing import Any

import numpy as np


def numbers(column: Any, advice: str = "") -> np.ndarray:
    import pandas as pd

    cells = column
    if column.dtype.kind not in "biufmMc":
        cells = column.astype(object).map(lambda cell: cell.strip() or None if isinstance(cell, str) else cell)
    if cells.dtype.kind in "mMc" or isinstance(cells.dtype, pd.PeriodDtype | pd.IntervalDtype):
        refuse(column, column.notna().to_numpy(), "is not a real number", advice)
        return np.full(len(column), np.nan)
    values = pd.to_numeric(cells, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    refuse(column, np.isnan(values) & cells.notna().to_numpy(), "is not a number", advice)
    refuse(column, np.isinf(values), "is infinite")
    return values


def refuse(column: Any, faulty: np.ndarray, fault: str, advice: str = "") -> None:
    if faulty.any():
        cell = column.iloc[[faulty.argmax()]]
        raise ValueError(
            f"Column {column.name!r}, row {cell.index.tolist()[0]!r}: {cell.tolist()[0]!r} {fault}.{advice}"
        )
