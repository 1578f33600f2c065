"""Cuts intervals at the times where the model is discontinuous. Each cut adds a row with no reading."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._checks import has_values
from .._status import warn
from .data import Data
from .interval import Interval

_ROUNDING = 4  # a model's own test of t against a break may be off by this many units in the last place


class Restarts(NamedTuple):
    """The rows `(B, rows)` at which the past is forgotten, and a density takes the place of the predicted one."""

    mask: Tensor
    density: Tensor
    status: Tensor  # positive if no such density could be found


class Timeline(NamedTuple):
    """The data, with a row for each of the user's steps, each break and each dose. With none, the indices are None."""

    data: Data
    steps: Tensor | None  # (B, rows): the user's step that each row ends or is part of
    rows: Tensor | None  # (B, T): the row of each of the user's steps
    restarts: Restarts | None = None

    def at_steps(self, tensor: Tensor) -> Tensor:
        """Takes a tensor `(B, rows, ...)` to `(B, T, ...)`, by dropping the rows that breaks and doses added."""
        return tensor if self.rows is None else rows_at(tensor, self.rows)

    def step(self, sequence: int, row: int) -> int:
        step = row if self.steps is None else int(self.steps[sequence, row])
        return step if self.data.asked is None else int(self.data.asked.steps[sequence, step])

    def warn(self, suspect: Tensor, message: str) -> None:
        """Gives one warning that names the first sequence and step where the mask `suspect` `(B, rows)` is true."""
        if has_values(suspect) and suspect.any():
            (sequence, row), others = suspect.nonzero()[0].tolist(), int(suspect.any(1).sum()) - 1
            more = f", and in {others} more" if others else ""
            warn(f"In sequence {sequence} at step {self.step(sequence, row)}{more}, {message}")


def cut(data: Data, breaks: Tensor | None, sync: bool = True) -> Timeline:
    """Adds a row at each break inside a sequence. Without `sync` they cannot be counted, so every break gets one."""
    if breaks is None:
        return Timeline(data, None, None)
    (batch, count), whole = data.t.shape, data.interval
    if breaks.shape[:-1] not in ((), (1,), (batch,)):
        raise ValueError(f"breaks is for {len(breaks)} sequences, but y has {batch}.")
    breaks, end = breaks.to(data.t.device).expand(batch, -1), data.t[:, -1:]
    inside = (whole.start[:, :1] <= breaks) & (breaks < end)
    most = int(inside.sum(1).max()) if sync and has_values(inside) else inside.shape[1]
    breaks = torch.where(inside, breaks, end).sort(1).values[:, :most]
    steps = torch.searchsorted(data.t.contiguous(), breaks.contiguous(), right=True)
    t, order = torch.cat([data.t, breaks], 1).sort(dim=1, stable=True)
    steps = torch.cat([torch.arange(count, device=t.device).expand(batch, -1), steps], 1).gather(1, order)
    given, spare, steps = order < count, steps == count, steps.clamp(max=count - 1)

    def by_row(x: Any) -> Any:
        return None if x is None else rows_at(x, steps)

    start = torch.cat([whole.start[:, :1], t[:, :-1]], 1)
    length, inputs, change = t - start, by_row(whole.inputs), by_row(whole.change)
    valid, rounding = by_row(data.valid) & ~spare, by_row(rounding_of(whole, data.y.dtype))
    with torch.no_grad():
        margin = (rounding / length).nan_to_num(0).clamp(max=0.5)
        # A break on one of the user's rows leaves an empty piece, whose length still has a gradient. That needs the
        # model from the piece's own side of the break, so it is evaluated just outside the interval.
        outwards = given.double() - pad(given[:, :-1], (1, 0), value=True).double()
        outwards = outwards * (valid & (length < 2 * rounding) & length.requires_grad)
    start = start + outwards * rounding
    if change is not None:
        span = by_row(whole.length)
        done, share = (x / span.masked_fill(span == 0, 1) for x in (start - by_row(whole.start), length))
        inputs, change = inputs + change * done.to(change).unsqueeze(-1), change * share.to(change).unsqueeze(-1)
    interval = Interval(start, length, inputs, change, margin, by_row(whole.longest_step))
    rows = data._replace(
        y=by_row(data.y),
        observed=by_row(data.observed) & given.unsqueeze(-1),
        valid=valid,
        given=valid & given & by_row(data.given),
        t=t,
        inputs=by_row(data.inputs),
        limits=by_row(data.limits),
        interval=interval,
        moving=valid if whole.length.requires_grad else (length > 0) | (outwards != 0),
    )
    return Timeline(rows, steps, order.argsort(1)[:, :count])


def on_clock(data: Data, origin: Tensor | None) -> Data:
    """The data with the times that the model's functions see, which count from `origin` `(B, T)` and may go back."""
    if origin is None:
        return data
    return data._replace(t=data.t - origin, interval=data.interval._replace(start=data.interval.start - origin))


@torch.no_grad()
def rounding_of(interval: Interval, dtype: torch.dtype) -> Tensor:
    """How far from a break a model's own test, of t or of a running input, may still give the other side's answer."""
    start, length, eps = interval.start.detach(), interval.length.detach(), torch.finfo(dtype).eps
    share = torch.full_like(length, eps**0.75)  # for a t that is first added to something larger
    if interval.inputs is not None and interval.change is not None and interval.change.shape[-1]:
        slowest = (interval.inputs.detach() / interval.change.detach()).abs().nan_to_num(0, 0).amax(-1)
        share = share + (2 * _ROUNDING * eps * slowest).clamp(max=eps**0.5)
    return _ROUNDING * eps * torch.maximum(start.abs(), (start + length).abs()) + share * length


def rows_at(tensor: Tensor, index: Tensor) -> Tensor:
    return tensor[torch.arange(index.shape[0], device=index.device).unsqueeze(1), index]
