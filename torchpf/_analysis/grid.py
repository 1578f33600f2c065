"""Finds pulses in a function whose operations cannot be watched, such as one that calls NumPy or has a Python `if`.

The drift and the diffusion are evaluated on a fine grid in each interval, at a few fixed states. Large fourth
differences mark a sharp feature.
"""

import operator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from .._bundles import map_tensors
from .._model.sde import Dynamics
from .._timeline.interval import Interval
from .features import Features, Places, joined

_POINTS = 513  # of the grid, so that a pulse of 1/500 of the interval covers one
_BLOCK = 128  # intervals that are searched at once, which bounds the memory
# A fourth difference of this share of the function's range comes from a feature under a twentieth of the interval.
_SHARP = 1e-5
_MISSED = 0.1  # the share of its range by which a function may stray from the lines between the times of fixed steps
_HALVINGS = 46  # which narrow a cell of the grid down to rounding


class _Intervals(NamedTuple):
    """Some intervals, each with the states at which the dynamics are evaluated."""

    dynamics: Dynamics
    interval: Interval
    x: Tensor
    singly: bool

    def evaluate(self, which: Tensor, fractions: Tensor) -> Tensor:
        """The drift and the noise's variances `(n, functions)`, at those fractions of the intervals `which`."""
        whole = map_tensors(lambda part: part[which], self.interval).at(fractions)
        found, size = [], 1 if self.singly else len(which)
        for part in (slice(first, first + size) for first in range(0, len(which), size)):
            when, x = map_tensors(operator.itemgetter(part), whole), self.x[which[part]]
            drift, diffusion = self.dynamics.drift(when, x), self.dynamics.diffusion(when, x)
            found.append(drift if diffusion.constant else torch.cat([drift, diffusion.variances()], -1))
        return torch.cat(found).flatten(1)


def find_on_grid(dynamics: Dynamics, interval: Interval, x: Tensor, singly: bool, steps: int | None) -> Features:
    """The sharp features of intervals `(n,)`, at the states x `(n, states, d)`.

    `singly` passes one time in each call. Given a number of fixed `steps`, only the bends that those would miss count.
    """
    switches, bends = list[Places](), list[Places]()
    for block in torch.arange(len(x), device=x.device).split(_BLOCK):
        some = _Intervals(dynamics, map_tensors(operator.itemgetter(block), interval), x[block], singly)
        for places, (which, fractions) in zip((switches, bends), _search(some, steps), strict=False):
            places.append(Places(block[which], fractions, torch.zeros_like(fractions)))
    unbounded = torch.full_like(interval.length, torch.inf)
    return Features(joined(switches, unbounded), joined(bends, unbounded), unbounded)


def _search(some: _Intervals, steps: int | None) -> list[tuple[Tensor, Tensor]]:
    """The intervals and fractions where a sharp stretch is steepest; and where it begins, ends or bends most."""
    start, length, eps = some.interval.start, some.interval.length, torch.finfo(some.x.dtype).eps
    rounding = (4 * eps * (start.abs() + length) / length).clamp(max=0.5 / _POINTS).unsqueeze(1)
    grid = torch.linspace(0, 1, _POINTS).to(start).clamp(rounding, 1 - rounding)  # a jump at an end is not inside
    which = torch.arange(len(start), device=start.device)
    values = some.evaluate(which.repeat_interleave(_POINTS), grid.flatten()).view(len(start), _POINTS, -1).mT
    low, high = values.amin(-1, keepdim=True), values.amax(-1, keepdim=True)
    span = high - low
    sharp = values.diff(n=4).abs() > span * (_SHARP + 64 * rounding.unsqueeze(1)) + 64 * eps * high.maximum(-low)
    if not sharp.any():
        return []
    sharp = _extended(sharp)
    if steps is None:
        stretch, bends = pad(sharp.any(1), (1, 1)), (sharp & pad(_peaks(values.diff(n=2).abs()), (1, 1))).any(1)
        marked = bends | (~stretch[:, 1:-1] & (stretch[:, :-2] | stretch[:, 2:]))
    else:  # the stages of a step see its ends and its middle
        seen = interpolate(values, 2 * steps + 1, mode="linear", align_corners=True)
        missed = (values - interpolate(seen, _POINTS, mode="linear", align_corners=True)).abs() > _MISSED * span
        marked = (sharp & missed.any(-1, keepdim=True)).any(1)
    which, points = marked.nonzero(as_tuple=True)
    steep, function, cell = (sharp[..., 1:] & _peaks(values.diff().abs())).nonzero(as_tuple=True)
    edges = _steepest(some, steep, function, grid[steep, cell], grid[steep, cell + 1]) if len(steep) else start[:0]
    return [(steep, edges), (which, grid[which, points])]


def _extended(x: Tensor) -> Tensor:
    """With two more copies of the entry at each end."""
    return torch.cat([x[..., :1], x[..., :1], x, x[..., -1:], x[..., -1:]], -1)


def _peaks(sizes: Tensor) -> Tensor:
    """Marks the local maxima, but not those of a flat stretch."""
    around = _extended(sizes).unfold(-1, 5, 1)
    return (sizes >= 0.999 * around[..., 1:4].amax(-1)) & (sizes > 1.001 * around.amin(-1))


def _steepest(some: _Intervals, which: Tensor, function: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Bisects each cell, keeping the half in which its function changes more. That ends on a jump, if there is one."""

    def evaluate(fractions: Tensor) -> Tensor:
        return some.evaluate(which, fractions).gather(1, function.unsqueeze(1)).squeeze(1)

    left, right = evaluate(low), evaluate(high)
    for _ in range(_HALVINGS):
        value = evaluate(middle := (low + high) / 2)
        later = (right - value).abs() > (value - left).abs()
        low, left = torch.where(later, middle, low), torch.where(later, value, left)
        high, right = torch.where(later, high, middle), torch.where(later, right, value)
    return high
