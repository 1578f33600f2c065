"""Adds a row for each bolus, for each end of an infusion, and for each restart of the state.

An added row has no reading. It comes before any row of the user's at the same time, so a reading there sees the dose;
but never before the rows that precede the dose's own record. Its time carries the gradient of the lag and the duration.

All sequences' doses are handled together, in flat lists `(n,)` that say which sequence each belongs to.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from .._bundles import map_tensors
from .._checks import require_memory
from .breaks import Restarts, Timeline
from .data import Data
from .interval import Interval
from .regimens import Regimens

_BYTES_IN_ROW = 400  # for each state, in the layout and in what a pass keeps


class Placed(NamedTuple):
    """Regimens, and where their records stand in the timeline."""

    regimens: Regimens
    sequence: Tensor
    row: Tensor  # −1 for one that an earlier call left pending
    under_way: Tensor  # how many of its doses were taken before the record, at a steady state


class Events(NamedTuple):
    """Rows to add."""

    sequence: Tensor
    before: Tensor  # the row of the timeline that each precedes
    time: Tensor
    bolus: Tensor  # (n, d)
    inflow: Tensor  # (n, d): how the rate of infusion changes
    infusions: Tensor  # (n, d): and how their number does
    jumps: Tensor

    @classmethod
    def of(cls, sequence: Tensor, before: Tensor, time: Tensor, d: int) -> "Events":
        """Rows at which nothing is given."""
        zeros = time.new_zeros(len(time), d)
        return cls(sequence, before, time, zeros, zeros, zeros, torch.zeros_like(time, dtype=torch.bool))


def schedule(data: Data, placed: Placed, stops: Tensor, last: Tensor, d: int, eps: float) -> tuple[Events, Tensor]:
    """The events of the regimens within the data's span, and what is still to come, as `FilterState.doses`.

    Args:
        stops: `(B, rows)`, true where a restart cancels all earlier regimens.
        last: `(B,)`, the row after which a later call goes on.
        eps: The relative rounding error of lags and intervals. A bolus that close to a row's time is at that time.
    """
    (batch, rows), t, end = data.t.shape, data.t.detach().contiguous(), data.valid.sum(1)
    following = torch.where(stops, torch.arange(rows, device=t.device), rows).flip(1).cummin(1).values.flip(1)
    stop = pad(following, (0, 1), value=rows)[placed.sequence, placed.row + 1]
    which, number = _each_dose(placed.regimens, t[placed.sequence, stop.clamp(max=rows - 1)], placed.sequence, batch, d)
    dose, sequence, own, under_way = map_tensors(lambda x: x[which], placed)
    infused, limit = dose.duration > 0, stop[which].minimum(end[sequence])

    arrival = dose.first + number * dose.interval
    earliest = torch.where(own < 0, data.interval.start[sequence, 0], data.t[sequence, own])
    with torch.no_grad():
        span, since = dose.first.abs() + number * dose.interval, (arrival - dose.recorded).abs()
        roundings = 4 + torch.where(dose.interval > 0, since / dose.interval, 0)  # a state's `first` is a running sum
        slack = (2 * eps * since + roundings * torch.finfo(t.dtype).eps * span) * ~infused
        before = _first_row(t, sequence, arrival - slack).maximum(own)
        latest = t[sequence, before.clamp(max=rows - 1)]
    begun = (arrival < earliest) | ((arrival == earliest) & ((own < 0) | (number < under_way)))
    time = torch.where(begun, earliest, arrival.detach().minimum(latest) + (arrival - arrival.detach()))
    into, given = one_hot(dose.state.long(), d).double(), before < limit
    inflow, infusions = into * dose.rate.unsqueeze(1), into * infused.unsqueeze(1)
    events = Events(sequence, before, time, into * dose.amount.unsqueeze(1), inflow, infusions, ~infused)
    events, done = map_tensors(lambda x: x[given], events), before

    if infused.any():
        finish = torch.where(arrival + dose.duration < earliest, earliest, arrival + dose.duration)
        done = torch.where(infused, _first_row(t, sequence, finish.detach()).maximum(before), before)
        cancelled, row = done >= limit, done.minimum(limit)
        finish = torch.where(cancelled, data.t[sequence, row.clamp(max=rows - 1)], finish)
        ends = Events.of(sequence, row, finish, d)._replace(inflow=-inflow, infusions=-infusions)
        needed = given & infused & (row < end[sequence])
        events = joined(events, map_tensors(lambda x: x[needed], ends))

    over = which[done <= last[sequence]].bincount(minlength=len(stop))
    left = placed.regimens.without_first(over)
    pending = (left.doses > 0) & (stop > last[placed.sequence])
    return events, _by_sequence(placed.sequence[pending], torch.stack(left, -1)[pending], batch)[0]


def joined(*events: Events) -> Events:
    return map_tensors(lambda *parts: torch.cat(parts), *events)


def with_events(timeline: Timeline, events: Events, restarts: Restarts | None, own_jump: bool) -> Timeline:
    """The timeline with a row for each event. Those at one time keep their order.

    Args:
        restarts: What the state becomes at the first so many events, as a flat list; or None.
        own_jump: Whether the model also jumps at the user's rows.
    """
    data, whole, (batch, count) = timeline.data, timeline.data.interval, timeline.data.t.shape
    steps, rows, place = _merged(events, batch, count)
    cells = (steps + count * torch.arange(batch, device=steps.device).unsqueeze(1)).flatten()

    def by_row(x: Tensor) -> Tensor:
        return x.gather(1, steps) if x.ndim == 2 else x.flatten(0, 1).index_select(0, cells).unflatten(0, steps.shape)

    def spread(values: Tensor) -> Tensor:
        """Values of the first so many events, at their rows; and zeros at the other rows."""
        own = map_tensors(lambda x: x[: len(values)], place)
        return values.new_zeros(*steps.shape, *values.shape[1:]).index_put(own, values)

    old = torch.zeros_like(steps, dtype=torch.bool).scatter(1, rows, True)
    added = spread(torch.ones_like(events.jumps))
    t, valid = by_row(data.t).index_put(place, events.time), (by_row(data.valid) & old) | added
    first = whole.start[:, :1]
    before = torch.cat([first, t[:, :-1]], 1)
    elapsed, length = before - by_row(torch.cat([first, data.t[:, :-1]], 1)), t - before
    interval = _pieces(map_tensors(by_row, whole), elapsed, length)
    if events.infusions.any():
        running = spread(events.inflow).cumsum(1) * (spread(events.infusions).cumsum(1) > 0)  # exactly 0 after the last
        interval = interval._replace(inflow=pad(running[:, :-1], (0, 0, 1, 0)).to(data.y.dtype))

    # An empty interval is integrated only if an end of it can move, for the sake of that gradient.
    moving = (length > 0) | (by_row(data.moving & (whole.length <= 0)) & old)
    if length.requires_grad:
        moving = moving | added | pad(added[:, :-1], (1, 0))
    if restarts is not None:
        restarts = map_tensors(spread, restarts)
        moving = moving & ~restarts.mask
    boluses = spread(events.jumps)
    data = data._replace(
        y=by_row(data.y),
        observed=by_row(data.observed) & old.unsqueeze(-1),
        valid=valid,
        t=t,
        inputs=map_tensors(by_row, data.inputs),
        limits=map_tensors(by_row, data.limits),
        interval=interval,
        moving=moving & valid,
        given=boluses | (by_row(data.given) & old & own_jump),
        bolus=spread(events.bolus).to(data.y.dtype),
        bolus_only=boluses if own_jump else None,
    )
    if timeline.steps is None or timeline.rows is None:
        return Timeline(data, steps, rows, restarts)
    return Timeline(data, by_row(timeline.steps), rows.gather(1, timeline.rows), restarts)


@torch.no_grad()
def _each_dose(regimens: Regimens, until: Tensor, sequence: Tensor, batch: int, d: int) -> tuple[Tensor, Tensor]:
    """The regimen of each dose that may arrive by the times `until`, and its number in that regimen."""
    wait, interval = until - regimens.first, regimens.interval
    counts = torch.where(interval > 0, (wait / interval).floor() + 2, 1).clamp(min=0).minimum(regimens.doses)
    most = float(counts.new_zeros(batch).index_add(0, sequence, counts).max())
    what = f"{batch:,} sequences of up to {most:,.0f} doses"
    require_memory(what, batch * most * d * _BYTES_IN_ROW, counts.device, "Check ADDL and II, or pass fewer at once.")
    which = torch.repeat_interleave(counts := counts.long())
    return which, torch.arange(len(which), device=which.device) - (counts.cumsum(0) - counts)[which]


def _first_row(t: Tensor, sequence: Tensor, times: Tensor) -> Tensor:
    """For each of the times, the first row of its sequence that is no earlier."""
    padded, place = _by_sequence(sequence, times, len(t))
    return torch.searchsorted(t, padded)[sequence, place]


def _by_sequence(sequence: Tensor, values: Tensor, batch: int) -> tuple[Tensor, Tensor]:
    """A flat list as `(B, n, ...)`, padded with zeros; and each value's place in its sequence."""
    place, most = _places(sequence, sequence.argsort(stable=True), batch)
    return values.new_zeros(batch, most, *values.shape[1:]).index_put((sequence, place), values), place


def _places(sequence: Tensor, order: Tensor, batch: int) -> tuple[Tensor, int]:
    """Each entry's place in its sequence under an `order` that sorts by sequence, and the most that a sequence has."""
    counts, ranks = sequence.bincount(minlength=batch), torch.arange(len(order), device=order.device)
    return ranks.scatter(0, order, ranks) - (counts.cumsum(0) - counts)[sequence], int(counts.max())


def _merged(events: Events, batch: int, count: int) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor]]:
    """The old row that each new one is or precedes, the new row of each old one, and the index of each event."""
    cell, order = events.sequence * count + events.before, events.time.argsort(stable=True)
    place, most = _places(events.sequence, order[cell[order].argsort(stable=True)], batch)
    numbers = torch.arange(count, device=cell.device).expand(batch, -1)
    rows = numbers + cell.bincount(minlength=batch * count).view(batch, count).cumsum(1)
    index = events.sequence, events.before + place
    steps = rows.new_full((batch, count + most), count - 1).scatter(1, rows, numbers).index_put(index, events.before)
    return steps, rows, index


def _pieces(whole: Interval, elapsed: Tensor, length: Tensor) -> Interval:
    """The part of each interval that begins so long after its start."""
    piece = whole._replace(start=whole.start + elapsed, length=length)
    if whole.inputs is not None and whole.change is not None:
        span = whole.length.masked_fill(whole.length == 0, torch.inf)
        done, share = ((x / span).to(whole.change).unsqueeze(-1) for x in (elapsed, length))
        piece = piece._replace(inputs=whole.inputs + whole.change * done, change=whole.change * share)
    if whole.margin is not None:
        piece = piece._replace(margin=(whole.margin * whole.length / length).detach().nan_to_num(0).clamp(0, 0.5))
    return piece
