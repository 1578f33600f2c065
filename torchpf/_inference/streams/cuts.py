"""Where a program cuts an interval: at the model's breaks, and at the switches that an ordinary call would find.

`_analysis/pulses.py` searches all of a call's intervals at once, with lists of any length. A program has none, so it
goes along one interval and stops at the next switch. Both look at the same signals, with the same tests.
"""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._analysis import features
from ..._analysis.model import PulseSearch, functions_of, plain, pulse_search
from ..._analysis.pulses import Stepping
from ..._analysis.signals import Signals, signals_of
from ..._compiler import UserFunction
from ..._compiler.control import repeat
from ..._families.moves import Problem
from ..._model.calling import When
from ..._timeline.interval import Interval

_GAPS = features._FIRST_POINTS - 1


class Span(NamedTuple):
    """An interval, with all that the search needs of it."""

    interval: Interval
    end: When
    x: Tensor  # a state at which to call the model
    rounding: Tensor  # see `rounding_of`


class Survey(NamedTuple):
    """What a first look at a whole interval shows."""

    longest_step: Tensor  # as a fraction of it
    unclear: Tensor  # whether it may hold a switch
    pulse: Tensor  # whether it may hold a smooth pulse or edge


class _Scan(NamedTuple):
    low: Tensor  # the fraction up to which there is no switch
    width: Tensor  # of the next cell
    looks: Tensor


class Watch(NamedTuple):
    """The `Signals` of a drift and a diffusion, side by side."""

    signals: UserFunction
    columns: tuple[int, ...]  # of each kind
    stepping: Stepping

    @classmethod
    def of(cls, problem: Problem, nodes: int) -> "Watch | None":
        """None if the model does nothing in time that steps could miss."""
        data, solver = problem.timeline.data, problem.solver
        if pulse_search(problem.dynamics, data, nodes) is not PulseSearch.SIGNALS:
            return None
        model, examples = functions_of(plain(problem.dynamics)), functions_of(problem.dynamics)[0].examples
        run = data.interval.change is not None
        columns = tuple(x.shape[1] for x in signals_of(model, [x.expand(_GAPS + 1, 1, -1) for x in examples], run))
        stepping = Stepping(solver.steps if solver._fixed else None, solver.max_steps)
        signals = UserFunction(functools.partial(_signals, model, run), examples, computed=1)
        return cls(signals, columns, stepping) if any(columns) else None

    @property
    def switches(self) -> bool:
        counts = Signals(*self.columns)
        return bool(counts.sides or counts.counts)

    def survey(self, span: Span) -> Survey:
        zero = torch.zeros_like(span.rounding)
        signals = self._look(span, zero, zero + 1)
        advance = signals.phases.diff(dim=1).abs().nan_to_num(0, 0)
        turn = pad(_median(advance), (1, 0)).amax(1)
        switching, unclear = _troubled(signals)
        pulse = zero > 0
        if signals.arguments.shape[-1] + signals.divisors.shape[-1]:
            narrow = (features._NARROW_IN_CYCLE / turn).clamp(max=features._NARROW * _GAPS)
            steep, widths = features._bending(signals, switching)
            pulse = (steep | (widths < narrow[:, None]) | (advance > features._TURN).any(-1)).any(-1)
        return Survey(features._LONGEST_STEP / (turn * _GAPS), unclear.any(-1), pulse)

    def next_switch(self, span: Span, after: Tensor, going: Tensor) -> Tensor:
        """The fraction at which the first switch beyond `after` lies, or 1. It is NaN if the search takes too long."""
        start = _Scan(after, torch.ones_like(after), torch.zeros_like(after))
        end = repeat(going & (after < 1), self._scan, start, span)
        return torch.where(going, end.low.clamp(max=1), 1).masked_fill(end.looks >= self._most_looks, torch.nan)

    @property
    def _most_looks(self) -> int:
        return features._CELLS_PER_STEP * self.stepping.most

    def _scan(self, scan: _Scan, span: Span) -> tuple[Tensor, _Scan]:
        """Goes into the cell's first gap that may hold a switch; or if there is none, on to a wider cell."""
        high = (scan.low + scan.width).clamp(max=1)
        gap = (high - scan.low) / _GAPS
        switching, unclear = _troubled(self._look(span, scan.low, high))
        finest = gap <= span.rounding / span.interval.length / 4
        suspect = torch.where(finest.unsqueeze(-1), switching, unclear)
        clear = ~suspect.any(-1)
        found = finest & ~clear
        low = scan.low + gap * ((suspect.cumsum(-1) == 0).sum(-1) + found / 2)
        scan = _Scan(torch.where(clear, high, low), torch.where(clear, scan.width * _GAPS, gap), scan.looks + 1)
        return ~found & (scan.low < 1) & (scan.looks < self._most_looks), scan

    def _look(self, span: Span, low: Tensor, high: Tensor) -> Signals:
        """The signals `(B, points, columns)` at equally spaced points."""
        interval, end, dtype = span.interval, span.end, span.x.dtype
        grid = torch.lerp(low[:, None], high[:, None], torch.linspace(0, 1, _GAPS + 1).to(low)).unsqueeze(-1)
        arguments = [torch.lerp(interval.start[:, None, None], end.t[:, None, None], grid), span.x[:, None]]
        if interval.inputs is not None:
            inputs = interval.inputs[:, None].double()
            if interval.change is not None and end.inputs is not None:
                inputs = torch.lerp(inputs, end.inputs[:, None].double(), grid)
            arguments.append(inputs)
        found = self.signals(*(x.to(dtype).expand(-1, _GAPS + 1, -1) for x in arguments))
        return Signals(*found.split(self.columns, -1))


def _signals(functions: list[Any], inputs_run: bool, *arguments: Tensor) -> Tensor:
    found = signals_of(functions, [x.reshape(-1, 1, x.shape[-1]) for x in arguments], inputs_run)
    return torch.cat(found, -1).unflatten(0, arguments[0].shape[:-1])


def _troubled(signals: Signals) -> tuple[Tensor, Tensor]:
    """The gaps that hold a switch, and those that may."""
    switching, dips = features._switching(signals, depth=0)
    fast = signals.phases.diff(dim=1).abs().nan_to_num(0, 0) > features._TURN
    return switching, switching | dips | fast.any(-1)


def _median(values: Tensor) -> Tensor:
    """torch's along dimension 1, without a sort: the least value that half of them do not exceed."""
    below = (values.unsqueeze(1) <= values.unsqueeze(2)).sum(2)
    return torch.where(2 * below >= values.shape[1], values, torch.inf).amin(1)
