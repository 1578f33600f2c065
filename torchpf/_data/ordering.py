"""Puts a table's rows in order: by sequence, and then by time."""

import datetime
import decimal
import numbers
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .columns import Rounding, refuse_cells

_SEPARATION = 1e3  # times are one only if their neighbours lie this many times further off than they do from each other
_ROUNDINGS = 32  # units in the last place. Text with 15 digits, as spreadsheets write it, is off by up to 23.


def sequence_codes(column: Any, known: Sequence[Any] = ()) -> tuple[np.ndarray, list[Any]]:
    """Each row's position among the sorted ids, and those ids.

    Ids that are `known` from another table keep its order and its spelling, even if their type has changed.
    """
    codes, labels = pd.factorize(column, sort=True)
    refuse_cells(column, codes < 0, "is empty, but every row needs a sequence")
    ids = labels.tolist()
    for code, twin in enumerate(_twins(ids, ids)):
        if twin is not None:
            refuse_cells(column, codes == code, f"is also written {ids[twin]!r}", " Give all the ids one type.")
    exact = {label: position for position, label in enumerate(known)}
    positions = [exact.get(label, twin) for label, twin in zip(ids, _twins(ids, known), strict=True)]
    matched = {position: code for code, position in enumerate(positions) if position is not None}
    order = np.arange(len(ids))
    for code, position in enumerate(positions):
        if position is not None and matched[position] != code:
            fault = f"and {ids[matched[position]]!r} both stand for the first table's {known[position]!r}"
            refuse_cells(column, codes == code, fault)
    order[sorted(matched.values())] = [matched[position] for position in sorted(matched)]
    spelt = [label if position is None else known[position] for label, position in zip(ids, positions, strict=True)]
    return order.argsort()[codes], [spelt[code] for code in order]


def _twins(ids: Sequence[Any], others: Sequence[Any]) -> list[int | None]:
    """For each id, the position among `others` of one that means the same in another type, as "2" and 2 do."""
    if len({type(label) for label in (*ids, *others)}) == 1:
        return [None] * len(ids)
    by_meaning: dict[Hashable, list[int]] = {}
    for position, label in enumerate(others):
        by_meaning.setdefault(_meaning(label), []).append(position)
    found: list[int | None] = []
    for label in ids:
        twins = [i for i in by_meaning.get(_meaning(label), ()) if type(others[i]) is not type(label)]
        if len(twins) > 1:
            raise ValueError(f"The id {label!r} could be {others[twins[0]]!r} or {others[twins[1]]!r}. Use one type.")
        found.append(twins[0] if twins else None)
    return found


def _meaning(label: Any) -> Hashable:
    """What stays of an id when it is written to text and read back."""
    if isinstance(label, numbers.Real) and float(label).is_integer():
        return int(label)  # type: ignore[call-overload]
    text = (label.decode(errors="replace") if isinstance(label, bytes) else str(label)).strip()
    if re.fullmatch(r"[-+]?\d+(\.\d*)?([eE][-+]?\d{1,3})?", text):
        return decimal.Decimal(text)
    try:
        return datetime.datetime.fromisoformat(text)
    except ValueError:
        return {"true": 1, "false": 0}.get(text.lower(), text)


def without_rounding(times: np.ndarray, codes: np.ndarray, rounding: Rounding) -> np.ndarray:
    """Makes times equal where only rounding would take their rows out of the table's order, as with 3 * 0.1 and 0.3."""
    if not (eps := rounding.eps):
        return times
    order = np.lexsort((times, codes))
    t, lengths = times[order], np.bincount(codes)
    ends = lengths.cumsum()
    first, last = t[ends - lengths], t[ends - 1]
    size = np.maximum(abs(first + rounding.origin), abs(last + rounding.origin))
    # A running sum of steps, as in `t += dt`, gathers a rounding with each row.
    tolerance = eps * (_ROUNDINGS * size + np.minimum(lengths, eps ** (-1 / 3)) * (last - first))
    tolerance += rounding.tick
    gaps = np.diff(t, prepend=-np.inf, append=np.inf)  # before each row, and after the last
    gaps[ends] = np.inf
    starts = np.flatnonzero(gaps[:-1] > tolerance[codes[order]])  # of the runs of times that are nearly equal
    stops, sequences = np.append(starts[1:], len(t)), codes[order[starts]]

    room = np.minimum(gaps[starts], gaps[stops])
    widest = np.where(np.isinf(room), 2 * eps * size[sequences], room / _SEPARATION)
    run = np.repeat(np.arange(len(starts)), stops - starts)
    reordered = np.bincount(run[1:], (np.diff(order) < 0) & (np.diff(run) == 0), len(starts)) > 0
    merged = (reordered & (t[stops - 1] - t[starts] <= widest))[run]
    times = times.copy()
    times[order[merged]] = t[starts][run[merged]]
    return times
