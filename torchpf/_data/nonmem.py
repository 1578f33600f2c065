"""Reads a table of doses and readings in NONMEM's layout."""

import dataclasses
import os
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._inference.output import Moments
from .._model.records import WIDTH, Records
from .files import read_rows, require_pandas
from .tables import Columns, Grid, Sequences, as_list, as_pandas


@dataclasses.dataclass(frozen=True, eq=False)
class DosedSequences(Sequences):
    """What `from_nonmem` returns. The last columns of `inputs` are the dosing records."""

    def like(self, table: Any, *, readings: bool = True) -> "DosedSequences":
        """Reads another `table` with the same inputs and channels. If not `readings`, it needs no DV: y is NaN."""
        return _read(table, self._layout["inputs"], self.y.dtype, self, readings)

    def to_table(self, out: Moments, states: Sequence[str] | None = None, *, level: float | None = None) -> Any:
        """As for `from_table`, with the rows in the table's own order. A dose's row shows the state after the dose."""
        return super().to_table(out, states, level=level).iloc[self._layout["order"].argsort()]


def from_nonmem(table: Any, *, inputs: Columns = (), dtype: torch.dtype | None = None) -> DosedSequences:
    """Makes padded tensors from a table of doses and readings, for a model with `SDE(..., doses=Doses())`.

    It reads ID, TIME, DV, AMT, EVID, MDV, CMT, RATE, ADDL, II, SS, DVID and CENS, in any letter case and with "." for
    an empty cell. Only TIME and DV must be there. Each row of the table becomes a step, and each DVID a channel.

    Args:
        table: A pandas, polars or Arrow table, or the path of a text file such as `read_table` takes.
        inputs: The columns that the model's functions get as u, which without any is one column of zeros. An empty cell
            repeats the sequence's last value.
        dtype: That of y and inputs. The default is torch's.
    """
    return _read(table, as_list(inputs), dtype or torch.get_default_dtype(), None, readings=True)


def _read(
    source: Any, inputs: list[Hashable], dtype: torch.dtype, first: DosedSequences | None, readings: bool
) -> DosedSequences:
    """`first` is an earlier table, whose channels and order of ids this one keeps."""
    require_pandas()
    from . import items
    from .columns import held_input

    needed = ["TIME", "DV"] if readings else ["TIME"]
    if isinstance(source, str | os.PathLike):
        named = [name for name in map(str, inputs) if name.upper() not in needed]
        table = read_rows(Path(source), [*needed, *named], items.others_than([*needed, *named]), items.is_comment)
        if table.empty:
            raise ValueError(f"{source} has a header, but no rows.")
        table = table.set_index([np.arange(len(table)), table.index]).rename_axis(["row", "line"])
        index = table.index.get_level_values("row").rename(None)
    else:
        table = items.without_comments(as_pandas(source))
        index = table.index
    found = items.Items(table, needed, inputs)
    codes, ids = found.sequences(() if first is None else first.ids)
    records, times = found.records(codes, index)
    y, kinds = found.readings(records, None if first is None else first._layout["kinds"], readings)

    order = codes.argsort(kind="stable")
    grid = Grid(codes[order], 2 + len(y) + len(inputs) + WIDTH)
    u = [held_input(found.column(name).iloc[order], times[order], codes[order], "constant") for name in inputs]
    columns = Records._make(grid.padded([item[order] for item in records], torch.float64).unbind(-1))
    t = grid.padded([times[order]], torch.float64).squeeze(-1)
    whole = columns.after(grid.padded(u or [np.zeros(len(order))], dtype)).masked_fill(t.isnan()[..., None], torch.nan)

    id_, time = found.name("ID"), found.name("TIME")
    keys = table[[time] if id_ is None else [id_, time]].set_axis(index).iloc[order]
    name = found.name("DV") or "DV"
    channels = [name] if len(kinds) == 1 else [f"{name}_{kind}" for kind in kinds]
    layout = {"time": time, "sequence": id_, "channels": channels, "unit": "s"}
    layout |= {"inputs": inputs, "kinds": kinds, "order": order}
    return DosedSequences(grid.padded([channel[order] for channel in y], dtype), t, whole, ids, None, keys, layout)
