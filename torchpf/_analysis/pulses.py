"""Finds what a model does between the times at which a solver would look, such as a short dose."""

import enum
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from .._model.calling import When
from .._model.sde import Dynamics
from .._timeline.data import Data
from .._timeline.interval import Interval

_POINTS = 513  # in an interval, so that a pulse of 1/500 covers one
_BLOCK = 128  # intervals that are searched at once
# A fourth difference this large, beside the range over the interval, belongs to a feature under a twentieth as long.
_SHARP = 1e-5
_MISSED = 0.1  # of that range: how far the model may stray from a line through the times that fixed steps see
_HALVINGS = 46  # from one point to the next, down to rounding


class PulseSearch(enum.Enum):
    NEVER = enum.auto()
    TOGETHER = enum.auto()
    SINGLY = enum.auto()  # one time in each call, for a function with a Python `if`


class _Intervals(NamedTuple):
    """Some intervals, each with the state at which the model is read."""

    dynamics: Dynamics
    interval: Interval
    x: Tensor
    singly: bool

    def read(self, members: Tensor, fractions: Tensor) -> Tensor:
        """The drift and the noise's variances `(n, functions)`."""
        t, inputs = Interval._make(part if part is None else part[members] for part in self.interval).at(fractions)
        found, size = [], 1 if self.singly else len(members)
        for part in (slice(first, first + size) for first in range(0, len(members), size)):
            when, x = When(t[part], None if inputs is None else inputs[part]), self.x[members[part], None]
            drift, diffusion = self.dynamics.drift(when, x), self.dynamics.diffusion(when, x)
            found.append(drift if diffusion.constant else torch.cat([drift, diffusion.variances()], -1))
        return torch.cat(found).squeeze(1)


@torch.no_grad()
def sharp_times(dynamics: Dynamics, data: Data, x: Tensor, steps: int | None, scan: PulseSearch) -> Tensor | None:
    """Times `(B, n)`, padded with NaN, that fence in each sharp feature of the model at the states x `(B, d)`.

    Given a number of fixed `steps`, only in the intervals where those would miss much. None if there are none.
    """
    alike = all(torch.equal(part, part[:1].expand_as(part)) for part in (*data.interval, x) if part is not None)
    sequences, rows = (data.interval.length[: 1 if alike else None] > 0).nonzero(as_tuple=True)
    found = []
    for b, j in zip(sequences.split(_BLOCK), rows.split(_BLOCK), strict=True):
        interval = Interval._make(part if part is None else part[b, j].detach() for part in data.interval)
        members, fractions = _search(_Intervals(dynamics, interval, x[b], scan is PulseSearch.SINGLY and alike), steps)
        found.append((b[members], interval.start[members] + fractions * interval.length[members]))
    owners, times = (torch.cat(part) for part in zip(*found, strict=True))
    if not len(times):
        return None
    lists = times[owners.argsort(stable=True)].split(owners.bincount(minlength=1 if alike else len(x)).tolist())
    return torch.nn.utils.rnn.pad_sequence(list(lists), batch_first=True, padding_value=torch.nan).expand(len(x), -1)


def _search(some: _Intervals, steps: int | None) -> tuple[Tensor, Tensor]:
    """Where a sharp stretch begins, ends, bends most or is steepest, as members and shares of their intervals."""
    start, length, eps = some.interval.start, some.interval.length, torch.finfo(some.x.dtype).eps
    rounding = (4 * eps * (start.abs() + length) / length).clamp(max=0.5 / _POINTS).unsqueeze(1)
    grid = torch.linspace(0, 1, _POINTS).to(start).clamp(rounding, 1 - rounding)  # a jump at an end is not inside
    members = torch.arange(len(start), device=start.device)
    values = some.read(members.repeat_interleave(_POINTS), grid.flatten()).view(len(start), _POINTS, -1).mT
    low, high = values.amin(-1, keepdim=True), values.amax(-1, keepdim=True)
    span = high - low
    sharp = values.diff(n=4).abs() > span * (_SHARP + 64 * rounding.unsqueeze(1)) + 64 * eps * high.maximum(-low)
    if steps is not None:
        seen = interpolate(values, 2 * steps + 1, mode="linear", align_corners=True)
        strays = (values - interpolate(seen, _POINTS, mode="linear", align_corners=True)).abs() > _MISSED * span
        members, points = (sharp & strays.any(-1, keepdim=True)).any(1).nonzero(as_tuple=True)
        return members, grid[members, points + 2]
    if not sharp.any():
        return members[:0], start[:0]
    sharp = torch.cat([sharp[..., :1], sharp[..., :1], sharp, sharp[..., -1:], sharp[..., -1:]], -1)
    stretch = pad(sharp.any(1), (1, 1))
    fences = (sharp & pad(_peaks(values.diff(n=2).abs()), (1, 1))).any(1)
    fenced, points = (fences | (~stretch[:, 1:-1] & (stretch[:, :-2] | stretch[:, 2:]))).nonzero(as_tuple=True)
    steep, function, cell = (sharp[..., 1:] & _peaks(values.diff().abs())).nonzero(as_tuple=True)
    edges = _steepest(some, steep, function, grid[steep, cell], grid[steep, cell + 1]) if len(steep) else start[:0]
    return torch.cat([fenced, steep]), torch.cat([grid[fenced, points], edges])


def _peaks(sizes: Tensor) -> Tensor:
    """Those that stand out from what is around them, which a flat stretch does not."""
    padded = torch.cat([sizes[..., :1], sizes[..., :1], sizes, sizes[..., -1:], sizes[..., -1:]], -1)
    around = padded.unfold(-1, 5, 1)
    return (sizes >= 0.999 * around[..., 1:4].amax(-1)) & (sizes > 1.001 * around.amin(-1))


def _steepest(some: _Intervals, members: Tensor, function: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Halves each cell towards its greater change. That ends on its jump, if it has one."""

    def read(fractions: Tensor) -> Tensor:
        return some.read(members, fractions).gather(1, function.unsqueeze(1)).squeeze(1)

    left, right = read(low), read(high)
    for _ in range(_HALVINGS):
        value = read(middle := (low + high) / 2)
        later = (right - value).abs() > (value - left).abs()
        low, left = torch.where(later, middle, low), torch.where(later, value, left)
        high, right = torch.where(later, high, middle), torch.where(later, right, value)
    return high
