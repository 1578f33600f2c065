"""Finds the switches, pulses and cycles in time that a function's `Signals` show.

Each interval is a *cell* with a few equally spaced points. A gap between two points that may hide something becomes a
cell of its own, and so on. So an interval in which nothing happens costs one look, and no pulse is too short.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._bundles import map_tensors
from .signals import Signals

_FIRST_POINTS, _POINTS = 9, 33  # of a whole interval, and of a cell inside one
_MOST_POINTS = 2**15  # in one call of the model, which bounds the memory
_CELLS_PER_STEP = 8  # that an interval may take, for each step that the solver may

_TURN = 0.8  # radians: the most that a phase may advance over a gap, if what is made of it is to be followed
_LONGEST_STEP = 2.4  # radians. It is no simple fraction of a turn, so equal steps do not keep meeting one phase.
# A smooth signal is watched on a logarithmic scale, on which a narrow feature has wide flanks.
_UNIT, _SPENT = 4.0, 30.0  # an argument's scale is linear up to the first. At the second, exp or sigmoid is flat.
_BEND = 0.4  # the second difference on that scale, from which the points are too far apart
_FAINT = _BEND / 2 / (_POINTS - 1) ** 2  # what a finer look leaves of that
_NARROW, _NARROW_IN_CYCLE = 0.25, 0.4  # a feature under this fraction of its interval, or these radians, gets breaks


class Places(NamedTuple):
    """Fractions of the intervals `which`, each with the width of what happens there: zero for a jump or a kink."""

    which: Tensor
    fraction: Tensor
    width: Tensor


class Features(NamedTuple):
    switches: Places
    bends: Places  # of smooth pulses and edges
    longest_step: Tensor  # the fraction of each interval on which no cycle is aliased. Zero if it holds too much.


class _Cells(NamedTuple):
    which: Tensor
    low: Tensor
    high: Tensor


def find_features(watch: Callable[[Tensor, Tensor], Signals], finest: Tensor, most: int) -> Features:
    """Searches intervals down to gaps of the fraction `finest` `(n,)`, unless one would take over `most` steps.

    `watch(which, fractions)` gives the signals at those points.
    """
    count, zero = len(finest), torch.zeros_like(finest)
    pending = [(_Cells(torch.arange(count, device=finest.device), zero, zero + 1), 0)]
    switches, bends, speed, spent = list[Places](), list[Places](), zero, zero
    while pending:
        cells, depth = pending.pop()
        points = _POINTS if depth else _FIRST_POINTS
        if len(cells.which) > (size := _MOST_POINTS // points):
            pending.append((map_tensors(lambda x, size=size: x[size:], cells), depth))
            cells = map_tensors(lambda x, size=size: x[:size], cells)
        grid = torch.lerp(cells.low[:, None], cells.high[:, None], torch.linspace(0, 1, points).to(finest))
        found = watch(cells.which.repeat_interleave(points), grid.flatten())
        signals = Signals._make(x.view(*grid.shape, x.shape[1]) for x in found)
        gap = (cells.high - cells.low) / (points - 1)

        advance = signals.phases.diff(dim=1).abs().nan_to_num(0, 0)
        turn = pad(advance.median(1).values, (1, 0)).amax(1)  # the median ignores a jump in a phase
        if depth < 2:
            speed = speed.scatter_reduce(0, cells.which, turn / gap, "amax")
        if not any(x.shape[-1] for x in (signals.sides, signals.counts, signals.arguments, signals.divisors)):
            continue
        switching, unclear = _switching(signals, depth)
        unclear = unclear | switching | (advance > _TURN).any(-1)
        if signals.arguments.shape[-1] + signals.divisors.shape[-1]:
            narrow = (_NARROW / gap).minimum(_NARROW_IN_CYCLE / turn)
            steep, widths = _bending(signals, switching)
            cell, point = (widths < narrow[:, None]).nonzero(as_tuple=True)
            bends.append(Places(cells.which[cell], grid[cell, point], widths[cell, point] * gap[cell]))
            unclear = unclear | steep

        last = (gap <= finest[cells.which]).unsqueeze(1)
        cell, point = (switching & last).nonzero(as_tuple=True)
        switches.append(Places(cells.which[cell], grid[cell, point] + gap[cell] / 2, gap[cell] * 0))
        spent = spent.index_add(0, cells.which, (unclear & ~last).sum(1).to(spent))
        feasible = (spent <= _CELLS_PER_STEP * most) & (speed <= _LONGEST_STEP * most)
        cell, point = (unclear & ~last & feasible[cells.which, None]).nonzero(as_tuple=True)
        if len(cell):
            pending.append((_Cells(cells.which[cell], grid[cell, point], grid[cell, point + 1]), depth + 1))
    longest = (_LONGEST_STEP / speed).masked_fill(spent > _CELLS_PER_STEP * most, 0)
    return Features(joined(switches, finest), joined(bends, finest), longest)


def joined(places: list[Places], like: Tensor) -> Places:
    return map_tensors(lambda *parts: torch.cat(parts), Places(like[:0].long(), like[:0], like[:0]), *places)


def _switching(signals: Signals, depth: int) -> tuple[Tensor, Tensor]:
    """The gaps `(cells, points - 1)` that hold a switch, and those in which a side may dip through zero and back.

    A switch that falls on a point belongs to the gap after it.
    """
    sides, size = signals.sides, signals.sides.abs()
    before, after = sides[:, :-1].sign(), sides[:, 1:].sign()
    flips = (before != after) & (after != 0) & ~sides.diff(dim=1).isnan()
    curve = _at_every_point(sides.diff(n=2, dim=1).abs())
    dips = _is_peak(-size) & (size < 2 * curve)
    if depth:  # where a side is all rounding error, one of its changes stands for all
        noisy = size.amax(1, keepdim=True) < 4 * curve.amax(1, keepdim=True)
        flips, dips = flips & ~(noisy & (flips.cumsum(1) > 1)), dips & ~noisy
    dips = dips.any(-1)
    return flips.any(-1) | (signals.counts.diff(dim=1).abs() > 0).any(-1), dips[:, :-1] | dips[:, 1:]


def _bending(signals: Signals, switching: Tensor) -> tuple[Tensor, Tensor]:
    """The gaps that are too wide for a smooth signal; and the width in gaps of any feature at each point, or infinity.

    A feature is marked where it bends most, and where an argument leaves the range in which it matters.
    """
    arguments = signals.arguments
    scaled = torch.cat([(arguments / _UNIT).asinh(), signals.divisors.abs().log()], -1)
    bend = pad(scaled.diff(n=2, dim=1).abs().nan_to_num(0, 0), (0, 0, 1, 1))
    sharp = pad(bend > _BEND, (0, 0, 1, 1))
    steep = sharp[:, :-3] | sharp[:, 1:-2] | sharp[:, 2:-1] | sharp[:, 3:]  # two gaps on each side of the point
    clear = ~(steep | switching.unsqueeze(-1))
    peaks = _is_peak(bend) & (bend > _FAINT) & (2 * bend > bend.amax(1, keepdim=True))
    peaks = peaks[:, :-1] & clear & clear.roll(1, 1)
    leaves = (arguments.abs() > _SPENT).diff(dim=1) & clear[..., : arguments.shape[-1]]
    widths = (
        torch.where(peaks, (_BEND / bend[:, :-1]).sqrt(), math.inf),
        torch.where(leaves, 2 * _UNIT / arguments.diff(dim=1).abs(), math.inf).nan_to_num(math.inf, math.inf),
    )
    return steep.any(-1), torch.cat(widths, -1).amin(-1)


def _at_every_point(inner: Tensor) -> Tensor:
    """Extends second differences to the ends. Each point takes the largest of its own and its neighbours'."""
    padded = pad(inner, (0, 0, 2, 2))
    return padded[:, :-2].maximum(padded[:, 1:-1]).maximum(padded[:, 2:])


def _is_peak(values: Tensor) -> Tensor:
    """The local maxima along each cell, its ends included. Of equal neighbours, the first."""
    padded = pad(values, (0, 0, 1, 1), value=-math.inf)
    return (values > padded[:, :-2]) & (values >= padded[:, 2:])
