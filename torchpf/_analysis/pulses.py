"""Keeps a solver from passing over what the model does in time: switches, pulses, bands of an input, and cycles.

Switches and pulses get breaks, and a cycle bounds the length of a step.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._bundles import flatten, map_tensors
from .._model.sde import Dynamics
from .._timeline.breaks import Timeline, cut, on_clock, rounding_of
from .._timeline.data import Data
from .._timeline.interval import Interval
from .crossings import with_gradients
from .features import Features, Places, find_features, joined
from .grid import find_on_grid
from .model import PulseSearch, functions_of, parameters_of, plain, pulse_search
from .signals import Signals, signals_of

_MOST_ROWS = 2**26  # that breaks may add to a batch
_FOLLOWED = 4  # fixed steps follow a smooth feature if each is at most this many times its width
_INSIDE, _STEPS_INSIDE = 16, 16  # a piece under so many widths long takes at least so many steps

_TOO_FAST = "the model changes faster with time than fixed steps look. Use Solver(), or give more steps or breaks=."
_TIED = (
    "two switches that move differently fall on the same time, so the gradient cannot tell them apart. Start their "
    "lags or thresholds at different values."
)


class Stepping(NamedTuple):
    """What the search must know of the solver."""

    fixed: int | None = None  # its steps in each interval, if it does not choose them
    most: int = 10_000  # that it may choose


def cut_at_features(
    dynamics: Dynamics,
    data: Data,
    breaks: Tensor | None,
    states: Callable[[], Tensor],
    stepping: Stepping,
    nodes: int = 2,
    moves: bool | None = None,
    origin: Tensor | None = None,
) -> Timeline | None:
    """`cut(data, breaks)`, with a break at each feature in time and each interval's `longest_step`.

    It is None if the model has no such feature. Fixed steps get breaks at switches, and a warning of the rest.

    Args:
        dynamics: From `recorded_dynamics`.
        states: Gives a few valid states `(B, n, d)` for each sequence. It is called only if there is a search.
        nodes, moves: As for `pulse_search`.
        origin: As for `on_clock`.
    """
    if (search := pulse_search(dynamics, data, nodes, moves)) is PulseSearch.NEVER:
        return None
    x, rounding, features = states(), rounding_of(data.interval, data.y.dtype), None
    with _faults_left_to_the_solver():
        features = _search(plain(dynamics), on_clock(data, origin), x, rounding, search, stepping)
    if features is None:
        return None
    switches, bends, longest = features
    uncut, length = Timeline(data, None, None), data.interval.length.detach()
    if stepping.fixed is not None:
        missed = (longest * stepping.fixed < 1).flatten()
        missed[bends.which[bends.width * stepping.fixed * _FOLLOWED < 1]] = True
        uncut.warn(missed.view_as(length), _TOO_FAST)
        bends = joined([], length.flatten())
    elif (longest < 1).any():
        data = data._replace(interval=data.interval._replace(longest_step=(longest * length).nan_to_num(torch.inf)))
    elif not len(switches.which) + len(bends.which):
        return None

    which, times = _distinct(switches, data, rounding)
    if len(which) and torch.is_grad_enabled() and search is not PulseSearch.SINGLY:
        with _faults_left_to_the_solver():
            zero = 0 if origin is None else origin.flatten()[which]
            times, tied = with_gradients(
                functions_of(plain(dynamics)),
                parameters_of(dynamics, nodes),
                times - zero,
                rounding.flatten()[which],
                map_tensors(lambda part: part.flatten(0, 1)[which], on_clock(data, origin).interval),
                x[which // length.shape[1], 0],
            )
            times = times + zero
            uncut.warn(torch.bincount(which[tied], minlength=length.numel()).view_as(length) > 0, _TIED)
    places, bend_times = _distinct(bends, data, rounding)
    which, times = torch.cat([which, places]), torch.cat([times, bend_times])
    timeline = cut(data, _with_given(breaks, which, times, rounding) if len(which) else breaks)
    return _finely_stepped(timeline, bends, length) if len(places) else timeline


def _finely_stepped(timeline: Timeline, bends: Places, length: Tensor) -> Timeline:
    """Shortens the steps inside smooth features, where a gradient's error is that of the value over their width."""
    assert timeline.steps is not None
    interval, widest = timeline.data.interval, length.new_zeros(length.numel())
    widest = widest.scatter_reduce(0, bends.which, bends.width, "amax").view_as(length) * length
    piece = interval.length.detach()
    longest = torch.where(piece < _INSIDE * widest.gather(1, timeline.steps), piece / _STEPS_INSIDE, torch.inf)
    longest = longest.masked_fill(piece == 0, torch.inf)
    if interval.longest_step is not None:
        longest = longest.minimum(interval.longest_step)
    return timeline._replace(data=timeline.data._replace(interval=interval._replace(longest_step=longest)))


@contextlib.contextmanager
def _faults_left_to_the_solver() -> Iterator[None]:
    """A fault of the model's comes again in the solver, where its place is known."""
    with contextlib.suppress(ValueError, RuntimeError, IndexError, TypeError):
        yield


@torch.no_grad()
def _search(
    dynamics: Dynamics, data: Data, x: Tensor, rounding: Tensor, search: PulseSearch, stepping: Stepping
) -> Features:
    """The features, with the intervals numbered as in a flattened `(B, T)`, and `longest_step` `(B, T)`."""
    (batch, steps), whole = data.t.shape, map_tensors(Tensor.detach, data.interval)
    alike = all(torch.equal(part, part[:1].expand_as(part)) for part in (*flatten(whole), x))
    b, j = (whole.length[: 1 if alike else None] > 0).nonzero(as_tuple=True)
    interval = map_tensors(lambda part: part[b, j], whole)
    if search is PulseSearch.SIGNALS:
        finest = rounding[b, j] / interval.length / 4
        found = find_features(_watcher(dynamics, data, interval, (b, j), x[b, :1]), finest, stepping.most)
    else:
        found = find_on_grid(dynamics, interval, x[b], search is PulseSearch.SINGLY and alike, stepping.fixed)
    longest = torch.full_like(whole.length, torch.inf).index_put((b, j), found.longest_step)
    offsets = steps * torch.arange(batch if alike else 1, device=b.device).unsqueeze(1)

    def numbered(places: Places) -> Places:
        which, fraction, width = map_tensors(lambda part: part[found.longest_step[places.which] > 0], places)
        return Places(
            ((b * steps + j)[which] + offsets).flatten(), *(x.repeat(len(offsets)) for x in (fraction, width))
        )

    return Features(numbered(found.switches), numbered(found.bends), longest[:1].repeat(batch, 1) if alike else longest)


def _watcher(
    dynamics: Dynamics, data: Data, interval: Interval, rows: tuple[Tensor, Tensor], x: Tensor
) -> Callable[[Tensor, Tensor], Signals]:
    """It meets each row's own time and inputs exactly, so that two intervals agree on which of them has a switch."""
    end, end_inputs = map_tensors(lambda part: part.detach()[rows], (data.t, data.inputs))

    def watch(which: Tensor, fractions: Tensor) -> Signals:
        t = torch.lerp(interval.start[which], end[which], fractions)
        arguments = [t[:, None, None].to(x.dtype), x[which]]
        if interval.inputs is not None:
            inputs = interval.inputs[which]
            if interval.change is not None and end_inputs is not None:
                inputs = torch.lerp(inputs.double(), end_inputs[which].double(), fractions.unsqueeze(1)).to(inputs)
            arguments.append(inputs.unsqueeze(1))
        return signals_of(functions_of(dynamics), arguments, interval.change is not None)

    return watch


@torch.no_grad()
def _distinct(places: Places, data: Data, rounding: Tensor) -> tuple[Tensor, Tensor]:
    """The intervals and the times, in order, without those that rounding or their width cannot tell from the last."""
    order = places.fraction.argsort()
    which, fraction, width = map_tensors(lambda part: part[order[places.which[order].argsort(stable=True)]], places)
    start, length, end = (
        part.detach().flatten()[which] for part in (data.interval.start, data.interval.length, data.t)
    )
    times = (start + fraction * length).minimum(end.nextafter(start))
    apart = times.diff() > (2 * rounding.flatten()[which]).maximum(width * length / 8)[1:]
    kept = pad(apart | (which.diff() > 0), (1, 0), value=True)[: len(which)]
    return which[kept], times[kept]


def _with_given(given: Tensor | None, which: Tensor, times: Tensor, rounding: Tensor) -> Tensor:
    """All breaks `(B, n)`. Where the user gave one that was also found, the one with a gradient stays."""
    batch, steps = rounding.shape
    order = which.argsort(stable=True)
    owner, counts = which[order] // steps, (which // steps).bincount(minlength=batch)
    if batch * (most := int(counts.max())) > _MOST_ROWS:
        raise ValueError(
            f"The model switches {most:,} times in a sequence, too often for {batch:,} at once. Pass fewer."
        )
    index = owner, torch.arange(len(owner), device=owner.device) - (counts.cumsum(0) - counts)[owner]
    found = times.new_full((batch, most), torch.nan).index_put(index, times[order])
    if given is None or not given.numel():
        return found
    given = given.to(found.device).expand(batch, -1)
    ordered, places = given.detach().nan_to_num(torch.inf).sort(1)
    radius = torch.zeros_like(found).index_put(index, 2 * rounding.flatten()[which[order]])
    nearest = torch.searchsorted(ordered, found.detach() - radius).clamp(max=given.shape[1] - 1)
    twice = (ordered.gather(1, nearest) - found).abs() <= radius
    if found.requires_grad and not given.requires_grad:
        dropped = torch.zeros_like(places).scatter_add(1, places.gather(1, nearest), twice.long()) > 0
        return torch.cat([found, given.masked_fill(dropped, torch.nan)], 1)
    return torch.cat([found.masked_fill(twice, torch.nan), given], 1)
