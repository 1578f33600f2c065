"""Turns tables with a row for each reading into padded tensors, and results back into tables."""

import dataclasses
import warnings
import weakref
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import as_tensor, require_exact_gaps
from .._inference.output import FilterOutput, Moments
from .files import require_pandas

_MOST_VALUES = 2**30  # in the padded tensors, to refuse what would exhaust the memory
Columns = Hashable | Sequence[Hashable]


@dataclasses.dataclass(frozen=True, eq=False)
class Sequences(torch.utils.data.Dataset[tuple[Tensor, ...]]):
    """What `from_table` returns. Call the model as `model(data.y, data.t, inputs=data.inputs)`.

    It is also a dataset: item i is that sequence's `(y, t)` or `(y, t, inputs)` without padding, for `collate`.

    Attributes:
        y, t, inputs: `(B, T, m)`, `(B, T)` in float64, and `(B, T, k)` or None. NaN pads all three.
        ids: The id of each sequence, in sorted order. After `like`, the first table's ids keep their order there.
        origin: The datetime at which t is 0. For numbers and durations it is as given, and by default None.
    """

    y: Tensor
    t: Tensor
    inputs: Tensor | None
    ids: list[Any]
    origin: Any
    _keys: Any = dataclasses.field(repr=False)  # the id and time columns, in the order of the tensors
    _layout: dict[str, Any] = dataclasses.field(repr=False)  # the arguments of `from_table`

    def __post_init__(self) -> None:
        _alive[id(self)] = self

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        valid = ~self.t[index].isnan()
        return tuple(part[index][valid] for part in (self.y, self.t, self.inputs) if part is not None)

    def like(self, table: Any, *, readings: bool = True) -> "Sequences":
        """Reads another `table` with the same columns and origin. If not `readings`, it needs no channels: y is NaN."""
        table = as_pandas(table)
        if not readings:
            table = table.copy()
            for name in self._layout["channels"]:
                table[name] = np.nan
        other = _read(table, self.ids, **self._layout)
        if self.origin is None and other.origin is not None:
            raise ValueError(
                f"This table's times need an origin, such as {other.origin!r}, but the first table's have none. Give "
                "both the same kind of times, and for large integers pass origin= to the first from_table."
            )
        moved = [label for label, before in zip(other.ids, self.ids, strict=False) if label != before]
        if moved and len(other) == len(self) and not set(other.ids).isdisjoint(self.ids):
            warnings.warn(
                f"This table has some of the first one's ids, but {moved[0]!r} stands in another's place. A state "
                "knows its sequences by position: to go on from one, take those of these ids with state[positions].",
                stacklevel=2,
            )
        return other

    def to_table(self, out: Moments, states: Sequence[str] | None = None, *, level: float | None = None) -> Any:
        """Returns `out` as a table with the original's index: the id, the time, and each state's mean and deviation.

        `states` names the states, which are otherwise x0, x1 and so on. With a `level` such as 0.9, the table also has
        each channel's predicted median, and the ends of the central interval that holds this probability.
        """
        self._require_own(out := out._by_time())
        if level is not None and not isinstance(out, FilterOutput):
            raise ValueError("level needs the output of a call or a forecast. smooth and at= predict no readings.")
        d = out.mean.shape[-1]
        names = [f"x{i}" for i in range(d)] if states is None else list(states)
        if len(names) != d or len(set(names)) != d:
            raise ValueError(f"states must be {d} different names, but is {names}.")
        columns: dict[str, Tensor] = {}
        for i, name in enumerate(names):
            columns |= {f"{name}_mean": out.mean[..., i], f"{name}_std": out.std[..., i]}
        if isinstance(out, FilterOutput):
            if level is not None:
                low, high = out.prediction.interval(level)
                band = {"median": out.prediction.quantile(0.5), "low": low, "high": high}
                for name, i in zip(self._layout["channels"], range(low.shape[-1]), strict=True):
                    columns |= {f"{name}_{part}": values[..., i] for part, values in band.items()}
            columns["log_likelihood"] = out.step_log_likelihood
        columns["status"] = out.status.unsqueeze(1).expand(self.t.shape)
        valid = ~self.t.isnan().cpu()
        return self._keys.assign(**{name: values.detach().cpu()[valid].numpy() for name, values in columns.items()})

    def _require_own(self, out: Moments) -> None:
        """Refuses results that would get the wrong rows' labels. The readings may have been transformed or hidden."""
        advice = "For other times, read a table of them with data.like(table, readings=False), and use its to_table."
        if (shape := out.mean.shape[:-1]) != self.t.shape:
            raise ValueError(f"out is for shape {tuple(shape)}, but the data has {tuple(self.t.shape)}. {advice}")
        t, own = out.t.detach().cpu(), self.t.detach().cpu()
        if not (same := _equal(t, own) | _equal(t, own.float())).all():
            b, j = (~same).nonzero()[0].tolist()
            raise ValueError(
                f"out is not for this table: in sequence {b} at step {j} its time is {t[b, j].item()}, and the "
                f"table's is {own[b, j].item()}. {advice}"
            )
        if isinstance(out, FilterOutput) and not (self._has_readings(out._y) or out._y.isnan().all()):
            others = (ref() for ref in _alive.valuerefs())
            if any(other is not None and other._has_readings(out._y) for other in others):
                raise ValueError(
                    "out is for the readings of another table with the same times. Use that one's to_table."
                )

    def _has_readings(self, y: Tensor) -> bool:
        return y.shape == self.y.shape and bool(_equal(y, self.y.to(y)).all())


_alive = weakref.WeakValueDictionary[int, Sequences]()  # to tell another table's readings from transformed ones


class Grid:
    """Where sorted rows go in padded tensors, given each one's sequence. `width` counts the columns to come."""

    def __init__(self, codes: np.ndarray, width: int) -> None:
        lengths = np.bincount(codes)
        self._shape = len(lengths), int(lengths.max())
        self._index = codes, np.arange(len(codes)) - (lengths.cumsum() - lengths)[codes]
        if (size := self._shape[0] * self._shape[1] * width) > _MOST_VALUES:
            raise ValueError(f"Padding would take {size:,} values, over {_MOST_VALUES:,}. Split the table by length.")

    def padded(self, columns: Sequence[np.ndarray], dtype: torch.dtype | None) -> Tensor:
        whole = np.full((*self._shape, len(columns)), np.nan)
        whole[self._index] = np.stack(columns, -1)
        return torch.from_numpy(whole).to(dtype or torch.get_default_dtype())


def from_table(
    table: Any,
    time: Hashable,
    channels: Columns,
    sequence: Hashable | None = None,
    inputs: Columns = (),
    *,
    events: Columns = (),
    hold: str = "constant",
    unit: str = "s",
    origin: Any = None,
    dtype: torch.dtype | None = None,
) -> Sequences:
    """Makes padded tensors from a table.

    Args:
        table: A pandas, polars or Arrow table with a row for each reading, in any order. Rows that have the same time,
            or the same but for rounding, keep their order.
        time: The column or index level of times: numbers, datetimes in any time zone, periods, or durations.
        channels: The columns of y. An empty cell is a missing channel.
        sequence: The column or index level that says which sequence a row belongs to. Without it, B is 1.
        inputs: The columns of inputs. An empty cell is filled in as `hold` says.
        events: More columns of inputs, such as doses, in which an empty cell is 0. They come after `inputs`.
        hold: With "constant", an empty cell of `inputs` repeats the sequence's last value. With "linear", it lies on
            the line between the values before and after it. Give the filter the same `hold`.
        unit: What one unit of t is for datetimes and durations, such as "s", "h", "D" or "15min".
        origin: The time at which t is 0: by default the earliest datetime, or zero. Integers whose gaps float64
            would round count from the earliest too. To read a second table on the same clock, use `like`.
        dtype: That of y and inputs. The default is torch's.
    """
    return _read(as_pandas(table), (), time, channels, sequence, inputs, events, unit, origin, dtype, hold)


def as_pandas(table: Any) -> Any:
    require_pandas()
    from .frames import as_frame

    return as_frame(table)


def _read(
    table: Any,
    known_ids: Sequence[Any],
    time: Hashable,
    channels: Columns,
    sequence: Hashable | None,
    inputs: Columns,
    events: Columns,
    unit: str,
    origin: Any,
    dtype: torch.dtype | None,
    hold: str = "constant",
) -> Sequences:
    """`from_table` for a DataFrame, in which the `known_ids` of an earlier table keep their order."""
    from .columns import as_numbers, elapsed, held_input, refuse_cells, rounding
    from .ordering import sequence_codes, without_rounding

    if hold not in ("constant", "linear"):
        raise ValueError(f'hold must be "constant" or "linear", but is {hold!r}.')
    channels, inputs, events = as_list(channels), as_list(inputs), as_list(events)
    keys = [time] if sequence is None else [sequence, time]
    if not all(isinstance(name, Hashable) for name in keys):
        raise ValueError("time and sequence must be names of columns, or of levels of the index, and not their values.")
    levels = [name for name in table.index.names if name is not None and name not in list(table.columns)]
    keys = [name for name in keys if name not in levels]
    for name in (*keys, *channels, *inputs, *events):
        if (count := list(table.columns).count(name)) != 1:
            advice = " To use the index, name it with rename_axis." if name in keys and not count and not levels else ""
            raise ValueError(
                f"The table has {count or 'no'} columns named {name!r}. It has {list(table.columns)}.{advice}"
            )
    if not channels:
        raise ValueError(
            "channels must name at least one column. For times to forecast, use data.like(table, readings=False)."
        )
    if both := [name for name in events if name in inputs]:
        raise ValueError(f"Column {both[0]!r} is in both inputs and events. Keep it in events if an empty cell is 0.")

    times, origin = elapsed(_column_or_level(table, time), unit, origin)
    refuse_cells(_column_or_level(table, time), np.isnan(times), "is empty, but every row needs a time")
    codes, ids = np.zeros(len(table), dtype=np.int64), [None]
    if sequence is not None:
        codes, ids = sequence_codes(_column_or_level(table, sequence), known_ids)
    times = without_rounding(times, codes, rounding(_column_or_level(table, time), unit, origin))
    order = np.lexsort((times, codes))
    grid = Grid(codes := codes[order], 1 + len(channels) + len(inputs) + len(events))
    input_columns = [held_input(table[name].iloc[order], times[order], codes, hold) for name in inputs]
    input_columns += [np.nan_to_num(as_numbers(table[name])[order]) for name in events]
    y = grid.padded([as_numbers(table[name])[order] for name in channels], dtype)
    t = grid.padded([times[order]], torch.float64).squeeze(-1)
    layout = {"time": time, "channels": channels, "sequence": sequence, "inputs": inputs, "events": events}
    layout |= {"unit": unit, "origin": origin, "dtype": y.dtype, "hold": hold}
    u = grid.padded(input_columns, dtype) if input_columns else None
    return Sequences(y, t, u, ids, origin, table[keys].iloc[order], layout)


def collate(items: Sequence[Sequence[Any]]) -> tuple[Tensor, ...]:
    """A `collate_fn` that pads `items` with NaN. They are all `(y, t)` or all `(y, t, inputs)`, of any lengths."""
    if not items or any(not isinstance(item, tuple | list) or len(item) != len(items[0]) for item in items):
        raise ValueError("collate takes a non-empty list whose items are all (y, t), or all (y, t, inputs).")
    batch = []
    for name, column in zip(("y", "t", "inputs"), zip(*items, strict=True), strict=False):
        parts = [as_tensor(name, part) for part in column]
        constant = name == "inputs" and parts[0].ndim == 1
        for i, part in enumerate(parts):
            shape = parts[0].shape if constant else (len(items[i][0]), *parts[0].shape[1:])
            if part.shape != shape:
                raise ValueError(f"{name} of item {i} must have shape {tuple(shape)}, but has {tuple(part.shape)}.")
            if name == "t":
                require_exact_gaps(part)
        dtype = parts[0].dtype if parts[0].is_floating_point() else torch.get_default_dtype()
        parts = [part.to(torch.float64 if name == "t" else dtype) for part in parts]
        batch.append(torch.nn.utils.rnn.pad_sequence(parts, batch_first=True, padding_value=torch.nan))
    return tuple(batch)


def _equal(a: Tensor, b: Tensor) -> Tensor:
    return (a == b) | (a.isnan() & b.isnan())


def as_list(names: Any) -> list[Hashable]:
    return [names] if isinstance(names, str) or not hasattr(names, "__iter__") else list(names)


def _column_or_level(table: Any, name: Hashable) -> Any:
    if name in list(table.columns):
        return table[name]
    return table.index.get_level_values(name).to_series(index=table.index)
