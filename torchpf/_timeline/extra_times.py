"""Adds a row at each time that `at=` asks for. Such a row has no reading and no jump, and changes no input."""

from typing import Any

import torch
from torch import Tensor

from .._checks import as_tensor, require
from .breaks import rows_at
from .data import Asked, Data, needs_integrating
from .interval import Interval


def with_times(data: Data, at: Any, t: Any) -> Data:
    """The data with those rows, and with `asked` to find them by. `at` and `t` are as the user gave them.

    One more row follows each sequence's last reading at once. Its density is the one from which a stream goes on.
    """
    count, at = data.t.shape[1], as_tensor("at", at)
    # A time that is 0.1 in float32 means the same as one that is 0.1 in float64.
    precision = torch.float32 if torch.float32 in (at.dtype, as_tensor("t", t).dtype) else torch.float64
    begun = ~data.end_time.isnan().unsqueeze(1)
    at = _checked(at, data, precision).masked_fill(~begun, torch.nan)

    # A time that is a reading's takes that reading's row, and padding takes the last reading's.
    known, wanted = _or_last(data.t, data.valid).to(precision), _or_last(at, ~at.isnan()).to(precision)
    before = (torch.searchsorted(known, wanted, right=True).minimum(data.valid.sum(1, True)) - 1).clamp(min=0)
    new = ~at.isnan() & (known.gather(1, before) != wanted)

    valid = torch.cat([data.valid, begun, new], 1)
    times = torch.cat([data.t, data.t[:, -1:], at.nan_to_num().clamp(min=data.interval.start[:, :1].detach())], 1)
    order = _or_last(times, valid).argsort(dim=1, stable=True)
    rows = order.argsort(1)
    merged = _merged(data, times, valid.gather(1, order), order)
    steps = (merged.given.cumsum(1) - merged.given.long()).clamp(max=count - 1)
    found = torch.where(new, rows[:, count + 1 :], rows.gather(1, before))
    return merged._replace(asked=Asked(at, found, rows[:, :count], rows[:, count : count + 1], steps))


def _checked(at: Tensor, data: Data, precision: torch.dtype) -> Tensor:
    batch, start = len(data.t), data.interval.start[:, :1]
    if at.ndim not in (1, 2) or not at.numel() or at.shape[:-1] not in ((), (1,), (batch,)):
        raise ValueError(f"at must have a non-empty shape (n,) or ({batch}, n), but has {tuple(at.shape)}.")
    at = at.to(data.t).expand(batch, -1)
    require(~at.isinf(), lambda b, j: f"at is infinite in sequence {b}, entry {j}. Pad with NaN.")
    require(
        ~(at.to(precision) < start.to(precision)) | data.end_time.isnan().unsqueeze(1),
        lambda b, j: (
            f"at asks for time {at[b, j].item()} in sequence {b}, which starts at {start[b, 0].item()}. "
            "Pass an earlier t0, or NaN for a time that a sequence does not need."
        ),
    )
    return at


def _or_last(times: Tensor, valid: Tensor) -> Tensor:
    """Times to sort by, which put the padding last."""
    return times.detach().masked_fill(~valid, torch.inf).contiguous()


def _merged(data: Data, times: Tensor, valid: Tensor, order: Tensor) -> Data:
    """The rows in this `order`. The first of `times` are the data's own."""
    count, whole = data.t.shape[1], data.interval
    given = valid & (order < count)
    # The data's step whose interval each row lies in. Past the last reading there is none, and its inputs hold.
    step = given.cumsum(1) - given.long()
    last = (valid.cumsum(1) - 1).clamp(min=0)
    t = torch.where(valid[:, :1], times.gather(1, order).gather(1, last), data.t[:, :1])
    start = torch.cat([whole.start[:, :1], t[:, :-1]], 1)

    def by_row(x: Tensor, past_the_end: Tensor | None = None) -> Tensor:
        return rows_at(torch.cat([x, torch.zeros_like(x[:, :1]) if past_the_end is None else past_the_end], 1), step)

    held = inputs = change = None
    if data.inputs is not None and whole.inputs is not None:
        held = inputs = by_row(whole.inputs, data.inputs[:, -1:])
        if whole.change is not None:
            span, origin, total = by_row(whole.length), by_row(whole.start), by_row(whole.change)
            done, reached = (((x - origin) / span.masked_fill(span == 0, 1)).to(total)[..., None] for x in (start, t))
            held, inputs, change = held + done * total, held + reached * total, (reached - done) * total
        inputs = torch.where(given.unsqueeze(-1), by_row(data.inputs), inputs)
    interval = Interval(start, t - start, held, change, None)
    observed = by_row(data.observed) & given.unsqueeze(-1)
    return data._replace(
        y=torch.where(observed, by_row(data.y), 0),
        observed=observed,
        valid=valid,
        given=given,
        t=t,
        inputs=inputs,
        interval=interval,
        moving=needs_integrating(interval, valid),
    )
