"""Reads NONMEM's data items from a table's columns, and refuses those that make no sense, with their row."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._model.records import MODELLED_DURATION, MODELLED_RATE, Records
from .columns import as_numbers, first_cell, refuse_cells
from .ordering import sequence_codes

_CODES = {"EVID": (0, 1, 2, 3, 4), "MDV": (0, 1), "SS": (0, 1, 2), "CENS": (-1, 0, 1)}
# What other programs take from these would be lost without a word.
_UNREAD = {
    "DATE": "Give TIME as a number on one clock.",
    "LIMIT": "A censored reading has one limit here, which is its DV.",
    "TINF": "Give an infusion's RATE, or RATE = -2 with this column in inputs, for Doses(duration=).",
    "DUR": "Give an infusion's RATE, or RATE = -2 with this column in inputs, for Doses(duration=).",
    "BLQ": "Mark a reading below its limit with CENS = 1, and give the limit as DV.",
    "ADM": "Give each dose's compartment as CMT.",
    "YTYPE": "Name it DVID.",
    "OBSID": "Name it DVID.",
}
_NAMES = "ID", "TIME", "DV", "AMT", "CMT", "RATE", "ADDL", "II", "DVID", "DOSE", *_CODES, *_UNREAD
_MOST_ADDITIONAL = 100_000


def others_than(names: Sequence[str]) -> list[str]:
    return [name for name in _NAMES if name not in map(str.upper, names)]


def is_comment(label: Any, cell: Any) -> bool:
    """Whether a row's first cell takes it out of the data: by #, or by C in a column of that name."""
    return isinstance(cell, str) and cell.upper().startswith(("#", "C") if str(label).upper() == "C" else "#")


def without_comments(table: Any) -> Any:
    column = table.iloc[:, 0]
    commented = np.array([is_comment(column.name, cell) for cell in column])
    if commented.all():
        refuse_cells(column, commented, "marks a comment, and so does every other row")
    _warn_of(column, commented, "marks a comment, so the row is left out")
    return table[~commented]


class Items:
    """The items of one table. It must have those `needed`, and the user's `inputs`."""

    def __init__(self, table: Any, needed: Sequence[str], inputs: Sequence[Hashable]) -> None:
        self._table, self._inputs = table, {str(name).upper() for name in inputs}
        for name in (*needed, *inputs):
            if self.name(name) is None:
                raise ValueError(f"The table has no column named {name!r}. It has {list(table.columns)}.")
        if self.name("AMT") is None and self.name("DOSE") is not None and "DOSE" not in self._inputs:
            raise ValueError(f"The table has no column AMT. If {self.name('DOSE')!r} holds the doses, rename it.")

    def name(self, item: Hashable) -> Any:
        """The table's own spelling, or None if it has no such column."""
        alike = [name for name in self._table.columns if str(name).strip().upper() == str(item).upper()]
        exact = [] if item in _NAMES else [name for name in alike if name == item]
        if len(found := exact or alike) > 1:
            raise ValueError(f"The table has {len(found)} columns for {item}: {found}. Keep one.")
        return found[0] if found else None

    def column(self, item: Hashable) -> Any:
        """With NaN for ".", and everywhere if there is no such column."""
        if (name := self.name(item)) is None:
            return pd.Series(np.nan, self._table.index, name=item)
        column = self._table[name]
        if column.dtype.kind in "biufmM":
            return column
        return column.astype(object).map(lambda x: None if isinstance(x, str) and x.strip() in ("", ".") else x)

    def sequences(self, known: Sequence[Any]) -> tuple[np.ndarray, list[Any]]:
        """Each row's sequence, and their ids in sorted order. As in NONMEM, an ID that comes back is someone new."""
        if self.name("ID") is None:
            return np.zeros(len(self._table), np.int64), [None]
        codes, ids = sequence_codes(column := self.column("ID"), list(dict.fromkeys(known)))
        starts = np.diff(codes, prepend=-1) != 0
        again = np.zeros_like(starts)
        again[starts] = pd.Series(codes[starts]).duplicated()
        advice = " If it is the same individual, sort the table by ID."
        _warn_of(column, again, "comes back after another ID, so it starts a new sequence", advice)
        order = codes[starts].argsort(kind="stable")
        return order.argsort()[starts.cumsum() - 1], [ids[code] for code in codes[starts][order]]

    def records(self, codes: np.ndarray, index: Any) -> tuple[Any, np.ndarray]:
        """`Records` of arrays, and the times on a clock that never goes back."""
        amount, rate, steady, additional, interval = map(self._numbers, ("AMT", "RATE", "SS", "ADDL", "II"))
        self._refuse("AMT", amount < 0, "is a negative dose")
        dose, reset = self._events((amount > 0) | (steady > 0))
        for item, values in (("AMT", amount), ("SS", steady), ("ADDL", additional)):
            self._refuse(item, ~dose & (values != 0), "belongs to a dose, but the row's EVID is not 1 or 4")
        rate, interval = rate * dose, interval * dose
        self._require_regimens(amount, rate, steady, additional, interval)

        compartment = self._numbers("CMT", dose | (self._numbers("EVID") == 2))
        self._refuse("CMT", compartment < 0, "turns a compartment off, which is not supported")
        self._refuse("CMT", compartment % 1 != 0, "is not the number of a compartment")
        self._refuse_other_layouts(dose, rate, self._is_reading(dose | reset))

        times = as_numbers(self.column("TIME"), " Give the times as numbers, such as hours since the first dose.")
        self._refuse("TIME", np.isnan(times), "is empty, but every row needs a time")
        origin = self._origins(times, codes, reset)
        row = index.to_numpy() if index.dtype.kind in "iu" else np.arange(len(index))
        censored = self._numbers("CENS") * self._is_reading(dose | reset)
        compartment = np.maximum(compartment, 1) * dose
        fields: Any = amount, compartment, rate, additional, interval, steady, reset, censored, row, origin
        return Records._make(fields), times + origin

    def readings(self, records: Any, kinds: list[Any] | None, read: bool) -> tuple[list[np.ndarray], list[Any]]:
        """Each channel's readings, and the DVID or CMT that it stands for. `kinds` are those of an earlier table."""
        events = (records.compartment > 0) | records.reset
        if not read:
            assert kinds is not None
            records.censored[:] = 0
            return [np.full(len(events), np.nan)] * len(kinds), kinds
        is_reading, column = self._is_reading(events), self.column("DV")
        values = as_numbers(column.where(is_reading), " If it is below a limit, give the limit as DV, with CENS = 1.")
        self._refuse(
            "CENS", (records.censored != 0) & np.isnan(values), "marks a censored reading, but DV has no limit"
        )
        unused = ~is_reading & (self._numbers("MDV") == 0) & (pd.to_numeric(column, errors="coerce").fillna(0) != 0)
        advice = " Give a reading a row of its own, or set MDV to 1."
        _warn_of(column, unused.to_numpy(bool), "is not used, since the row is a dose or another event", advice)

        labels, present = self._labels("CMT" if self.name("DVID") is None else "DVID"), ~np.isnan(values)
        if kinds is None:
            planned = labels[present | (self.name("DVID") is not None and is_reading & (labels != 0).to_numpy())]
            kinds = sorted(planned.dropna().unique().tolist(), key=lambda kind: (isinstance(kind, str), kind)) or [None]
        chosen = [(labels == kind).to_numpy(bool) | (len(kinds) == 1 and labels.isna().to_numpy()) for kind in kinds]
        if kinds == [None]:
            return [values], kinds
        refuse_cells(labels, present & ~np.any(chosen, 0), f"is not one of the readings' kinds, {kinds}")
        return [np.where(own, values, np.nan) for own in chosen], kinds

    def _numbers(self, item: str, rows: Any = True) -> np.ndarray:
        """Zero where empty, and outside these rows."""
        column = self.column(item)
        values = np.nan_to_num(as_numbers(column if rows is True else column.where(rows)))
        if item in _CODES:
            self._refuse(item, ~np.isin(values, _CODES[item]), f"is not among {item}'s codes, {_CODES[item]}")
        return values

    def _labels(self, item: str) -> Any:
        """A column of numbers or names, in which 1, 1.0 and "1" are the same."""
        column = self.column(item)
        numbers = pd.to_numeric(column, errors="coerce").to_numpy(np.float64, na_value=np.nan)
        cells = [
            int(x) if x % 1 == 0 else None if pd.isna(cell) else cell for x, cell in zip(numbers, column, strict=True)
        ]
        return pd.Series(cells, column.index, object, column.name)

    def _refuse(self, item: str, faulty: np.ndarray, fault: str, advice: str = "") -> None:
        if faulty.any():
            refuse_cells(self.column(item), faulty, fault, advice)

    def _refuse_other_layouts(self, dose: np.ndarray, rate: np.ndarray, reading: np.ndarray) -> None:
        """Refuses the cells from which another program would learn something that the standard items do not say."""
        censored, bolus = self._numbers("CENS") != 0, dose & (rate == 0)
        for item, rows in {
            "DATE": True,
            "LIMIT": censored,
            "TINF": bolus,
            "DUR": bolus,
            "BLQ": reading & ~censored,
        }.items():
            self._refuse_unread(item, rows)
        for item, standard, rows in (("ADM", "CMT", dose), ("YTYPE", "DVID", reading), ("OBSID", "DVID", reading)):
            if self.name(item) is not None and self.name(standard) is None and rows.any():
                kinds = self._labels(item)
                usual = 1 if item == "ADM" else kinds[rows].iloc[0]
                self._refuse_unread(item, rows & (kinds != usual).to_numpy(bool))

    def _refuse_unread(self, item: str, rows: Any) -> None:
        if self.name(item) is not None and item not in self._inputs:
            column = self.column(item)
            used = column.notna() & (pd.to_numeric(column, errors="coerce") != 0)
            self._refuse(item, rows & used.to_numpy(bool), "is not supported", f" {_UNREAD[item]} Or drop the column.")

    def _events(self, looks_like_dose: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which rows are doses, and which are resets. Where there is no EVID, a row with an amount is a dose."""
        event = np.where(self.column("EVID").isna(), looks_like_dose, self._numbers("EVID"))
        return np.isin(event, (1, 4)), event >= 3

    def _is_reading(self, events: np.ndarray) -> np.ndarray:
        return ~events & (self._numbers("EVID") == 0) & (self._numbers("MDV") == 0)

    def _require_regimens(
        self, amount: np.ndarray, rate: np.ndarray, steady: np.ndarray, additional: np.ndarray, interval: np.ndarray
    ) -> None:
        unknown = (rate < 0) & ~np.isin(rate, (MODELLED_RATE, MODELLED_DURATION))
        self._refuse("RATE", unknown, "is neither a rate, nor -1 or -2 for one that the model gives")
        self._refuse("II", interval < 0, "is a negative interval")
        absurd = (additional < 0) | (additional % 1 != 0) | (additional > _MOST_ADDITIONAL)
        self._refuse("ADDL", absurd, f"is not a whole number of doses from 0 to {_MOST_ADDITIONAL:,}")
        self._refuse("ADDL", (additional > 0) & (interval == 0), "needs the interval between the doses, II")
        self._refuse("SS", (steady > 0) & (amount > 0) & (interval == 0), "needs the interval between the doses, II")
        endless = (amount == 0) & (rate != 0)
        advice = " A constant infusion at steady state has SS, a RATE that is positive or -1, and no AMT or II."
        self._refuse(
            "RATE", endless & (steady > 0) & ((interval > 0) | (rate == MODELLED_DURATION)), "has no AMT", advice
        )
        self._refuse("RATE", endless & (steady == 0) & (rate > 0), "has no AMT to say when it ends", advice)

    def _origins(self, times: np.ndarray, codes: np.ndarray, reset: np.ndarray) -> np.ndarray:
        """What to add to each time. It is a whole number that float32 holds, so that inputs carry it exactly."""
        back = (np.diff(times, prepend=times[0]) < 0) & (np.diff(codes, prepend=-1) == 0)
        advice = " Sort each ID's rows by time. Only a reset, EVID 3 or 4, may put the clock back."
        self._refuse("TIME", back & ~reset, "is earlier than the row before it", advice)
        origin, ends = np.zeros_like(times), np.append(np.flatnonzero(np.diff(codes)) + 1, len(codes))
        for row in np.flatnonzero(back):
            before = times[row - 1] + origin[row - 1]
            shift = np.float32(np.ceil(before - times[row]))
            if times[row] + float(shift) < before:
                shift = np.ceil(np.nextafter(shift, np.float32(np.inf)))
            origin[row : ends[ends.searchsorted(row, "right")]] = shift
        return origin


def _warn_of(column: Any, rows: np.ndarray, fault: str, advice: str = "") -> None:
    if count := int(rows.sum()):
        more = f", and likewise in {count - 1} more" if count > 1 else ""
        warnings.warn(f"{first_cell(column, rows)} {fault}{more}.{advice}", stacklevel=5)
