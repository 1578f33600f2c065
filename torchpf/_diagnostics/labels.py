"""The names and dates with which summaries and plots speak of the data."""

import datetime
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._data.tables import Sequences


class Labels(NamedTuple):
    channels: tuple[str, ...]
    time: str = "time"  # the name of its axis
    origin: Any = None  # the table's time at t = 0
    unit: Any = "s"

    @property
    def dated(self) -> bool:
        return isinstance(self.origin, datetime.datetime)

    def times(self, t: np.ndarray) -> np.ndarray:
        """The times as the table has them: as dates, or as numbers with the origin added back."""
        if not self.dated:
            return t + float(self.origin) if isinstance(self.origin, numbers.Real) else t
        import pandas as pd

        from .._data.columns import _nanoseconds  # it imports pandas, which is optional

        since = (t * (_nanoseconds(self.unit) / 1000)).round().astype("timedelta64[us]")
        return (self.origin.as_unit("us") + pd.TimedeltaIndex(since)).to_pydatetime()

    def moment(self, t: float) -> str:
        (when,) = self.times(np.array([t]))
        return str(when).removesuffix(" 00:00:00") if self.dated else f"{self.time} {when:g}"


def as_labels(labels: Any, channels: int | None = None) -> Labels:
    """Reads the `labels` argument. If the channels' names are to be shown, `channels` is how many the data have."""
    if labels is None:
        return Labels(tuple(f"channel {i}" for i in range(channels or 0)))
    if isinstance(labels, Sequences):
        layout = labels._layout
        found = Labels(tuple(map(str, layout["channels"])), str(layout["time"]), labels.origin, layout["unit"])
        if not found.dated and found.unit != "s":  # durations, which are drawn as numbers of the unit
            found = found._replace(time=f"{found.time} ({found.unit})")
    elif isinstance(labels, Sequence):
        found = Labels((labels,) if isinstance(labels, str) else tuple(map(str, labels)))
    else:
        kind = type(labels).__name__
        raise ValueError(f"labels must be what from_table returned, or a list of the channels' names, but is a {kind}.")
    if channels not in (None, len(found.channels)):
        raise ValueError(f"labels names the channels {list(found.channels)}, but the data have {channels}.")
    return found
