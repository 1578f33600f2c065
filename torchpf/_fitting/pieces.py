"""Long records cut into pieces that run side by side."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from .._inference.output import FilterOutput
from .._status import FilterWarning
from .._timeline.data import prepare

_MOST_VALUES = 2**30
_FORGOTTEN = 0.02  # nats a reading


class Batch(NamedTuple):
    """The arguments of a call, and for each sequence the `first` row that is scored, unless all are."""

    data: dict[str, Tensor]
    first: Tensor | None = None

    def take(self, rows: Tensor) -> "Batch":
        shared = {"t": 1, "t0": 0}
        data = {name: x if x.ndim == shared.get(name) else x[rows] for name, x in self.data.items()}
        return Batch(data, None if self.first is None else self.first[rows])

    def head(self, count: int) -> "Batch":
        return self.take(torch.arange(min(count, len(self.data["y"]))))

    @property
    def warming(self) -> Tensor | None:
        """`(B, T)`: the rows that are filtered, but not scored."""
        if self.first is None:
            return None
        return torch.arange(self.data["y"].shape[1], device=self.first.device) < self.first.unsqueeze(1)

    def in_order(self, out: FilterOutput) -> Tensor:
        """The log-likelihood of each reading that is scored, in the records' order; NaN if its piece failed."""
        scored = ~self.data["y"].isnan().all(-1)
        if (warming := self.warming) is not None:
            scored &= ~warming
        return out.step_log_likelihood.detach().masked_fill(out.status.unsqueeze(1) != 0, torch.nan)[scored]


def cut(data: dict[str, Tensor], window: int, warm_up: int) -> Batch:
    """Pieces of `warm_up + window` rows, in order, that score each row once. A sequence's first has no warm-up."""
    whole = prepare(data["y"], data["t"], data.get("inputs"), data.get("t0"), None, resumed=False, hold="constant")
    counts = ((whole.valid.sum(1) - warm_up) / window).ceil().long().clamp(min=1)
    total, length = whole.valid.shape[1], min(warm_up + window, whole.valid.shape[1])
    if (values := int(counts.sum()) * length * whole.y.shape[-1]) > _MOST_VALUES:
        raise ValueError(
            f"The pieces would hold {values:,} readings, and the limit is {_MOST_VALUES:,}. Try a shorter warm_up."
        )
    sequence = torch.repeat_interleave(counts)
    number = torch.arange(len(sequence), device=sequence.device) - (counts.cumsum(0) - counts)[sequence]
    rows = window * number.unsqueeze(1) + torch.arange(length, device=sequence.device)
    index = sequence.unsqueeze(1), rows.clamp(max=total - 1)
    present = whole.valid[index] & (rows < total)
    pieces = {
        "y": whole.y[index].masked_fill(~(whole.observed[index] & present.unsqueeze(-1)), torch.nan),
        "t": whole.t[index].masked_fill(~present, torch.nan),
    }
    if "t0" in data:
        pieces["t0"] = torch.where(number == 0, whole.interval.start[sequence, 0], pieces["t"][:, 0])
    if "inputs" in data:
        inputs = (data["inputs"].unsqueeze(0) if whole.single else data["inputs"]).to(sequence.device)
        pieces["inputs"] = inputs[index] if inputs.ndim == 3 else inputs[sequence]
    return Batch(pieces, warm_up * (number > 0))


def review_warm_up(short: Tensor, long: Tensor, warm_up: int) -> None:
    """Warn unless the readings are scored as they are in longer pieces. Both are from `Batch.in_order`."""
    count = min(len(short), len(long))
    if (gap := float((short[:count] - long[:count]).abs().nanmean())) > _FORGOTTEN:
        warnings.warn(
            f"The pieces have not forgotten where they start: with warm_up={warm_up}, a reading's log-likelihood is "
            f"{gap:.2g} on average from that given a longer past, so the fit may be biased. Try a longer warm_up that "
            "holds several readings, a prior that covers the state at any time, or no window.",
            FilterWarning,
            stacklevel=4,
        )
