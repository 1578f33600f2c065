"""Carries particles across an interval: exactly if the model is linear, and otherwise in steps of controlled error.

Each sequence has its own steps, which all its particles share. A step's error is judged over those particles, against
their spread. A lone path would be biased if its own noise chose its steps, so a few scouts take each step for it.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._analysis.structure import Structure
from .._bundles import map_tensors
from .._timeline.interval import Interval
from .schemes import Affine, Equation, Exponential, Splitting, Step, passed_over

_FAR, _FAR_IN_FLOAT32 = 2.0**200, 2.0**44  # see `Affine.of`
_SCOUTS = 4
_LOOKOUT = 3  # a scout looks for bands over this many of its moves each way, since its path may go further
_TOGETHER = 2**18  # lone paths times d² in one batch, which bounds the memory
_MOST_SLOPES = 2**23  # particles times d², beyond which exponential steps would take too much memory
_JUDGES = 512  # at most this many of a sequence's particles judge its steps
_MOST_TRIALS = 50_000  # in one interval
_PATIENCE, _AUDITION = 48, 8  # after so many trials of one scheme, the other gets so many
_DEARER = 6  # an exponential step costs about this many explicit ones
_GOLDEN = (5**0.5 - 1) / 2  # a first step of this share is in tune with no cycle in t
_DIVERGED = 1e-2  # a particle whose squared error is this share of the particles' variance
_NEGLIGIBLE = 1e-4  # the share of the weight that may diverge in a step, rather than shorten it for all


class Move(NamedTuple):
    """What happened to the particles of the sequences in `mask`, so that it can be done again with other noise."""

    apply: Callable[[Tensor, Any, Tensor], tuple[Tensor, Tensor | None]]  # the states, and errors in tolerances
    mask: Tensor  # (B,)
    given: Any  # a bundle with a row for each sequence
    noise: Tensor  # (B, N, width), standard normal


class Progress(NamedTuple):
    move: Move
    x: Tensor
    lost: Tensor | None = None  # (B, N): the particles that diverged. They stay where they were.


class Stuck(NamedTuple):
    """These sequences go no further: their paths blow up, reach states where the model is NaN, or take too long."""

    sequences: Tensor


class _Trial(NamedTuple):
    end: Tensor
    noise: Tensor
    allowed: Tensor  # see `_Tolerance`
    error: Tensor  # (B,), in tolerances
    lost: Tensor  # see `Progress`


class _Tolerance(NamedTuple):
    part: Interval
    allowed: Tensor  # (B, 1, d): the error of the drift's step


class Sampler:
    """Draws from an SDE's transitions.

    Args:
        tolerance: A step's error, as a share of the particles' spread.
        generator: The source of the noise, or None for torch's global one.
    """

    def __init__(
        self, equation: Equation, structure: Structure, tolerance: float, generator: torch.Generator | None
    ) -> None:
        self.equation, self.structure, self.generator = equation, structure, generator
        # At a kink the errors of steps are far larger, but they have either sign and strike few particles at a time.
        self.tolerance = tolerance * (10 if structure.has_kinks else 1)
        self._curvature = 2 * tolerance**0.5

    def normal(self, like: Tensor, width: int) -> Tensor:
        """Noise `(B, N, width)`. Single precision is drawn four times as fast, and loses nothing."""
        shape = *like.shape[:2], width
        return torch.randn(shape, dtype=torch.float32, device=like.device, generator=self.generator).to(like.dtype)

    def cross(
        self, x: Tensor, interval: Interval, mask: Tensor, weights: Tensor | None = None
    ) -> Iterator[Progress | Stuck]:
        """Each step of the sequences in `mask`. `weights` `(B, N)` are the particles', or None for lone paths."""
        if self.structure.linear and self.equation.bounds is None:
            yield self._exactly(x, interval, mask)
        else:
            yield from self._in_steps(x, interval, mask, weights)

    def paths(self, x: Tensor, interval: Interval) -> Tensor:
        """Where lone paths `(B, 1, d)` end, or NaN for those that get stuck."""
        if len(x) > (most := max(1, _TOGETHER // x.shape[-1] ** 2)):
            parts = torch.arange(len(x), device=x.device).split(most)
            return torch.cat([self.paths(x[rows], _take(interval, rows)) for rows in parts])
        stuck = torch.zeros_like(interval.length, dtype=torch.bool)
        for progress in self.cross(x, interval, ~stuck):
            if isinstance(progress, Stuck):
                stuck[progress.sequences] = True
            else:
                x = progress.x
        return x.masked_fill(stuck[:, None, None], torch.nan)

    def _exactly(self, x: Tensor, interval: Interval, mask: Tensor) -> Progress:
        rows, far = mask.nonzero()[:, 0], _FAR_IN_FLOAT32 if self.structure.uses_float32 else _FAR
        step = Affine.of(self.equation, _take(interval, rows), x[rows, :1], far)
        noise = self.normal(x, x.shape[-1] if self.equation.sources else 0)
        step = map_tensors(lambda part: _spread_out(part, rows, len(x)), step)  # zeros leave the others as they are
        return Progress(Move(_affine, mask, step, noise), step.apply(x, noise))

    def _in_steps(
        self, x: Tensor, interval: Interval, going: Tensor, weights: Tensor | None
    ) -> Iterator[Progress | Stuck]:
        position, origin = torch.zeros_like(interval.length), x
        proposed = position + (_GOLDEN if self.structure.reads_t else 1)
        choice = _Choice(
            Splitting(self.equation), Exponential(self.equation, x.shape[-1] * bool(self.equation.sources))
        )
        for _ in range(_MOST_TRIALS):
            if not len(rows := going.nonzero()[:, 0]):
                return
            left = 1 - position[rows]
            share = left / (left / proposed[rows] - 1e-9).ceil().clamp(min=1)  # so that no sliver is left at the end
            if self.structure.reads_t:  # equal steps could fall in with a cycle
                share = proposed[rows].minimum(left)
            if (stuck := share < 1e-15 * position[rows] + 1e-40).any():
                yield Stuck(rows[stuck])
                going = going.index_fill(0, rows[stuck], False)
                continue
            part, start, scheme = _take(interval, rows).part(position[rows], share), x[rows], choice.scheme
            own = None if weights is None else weights[rows]
            end, noise, allowed, error, lost = self._try(scheme, start, part, share, own, origin[rows])
            passed = error <= 1
            proposed[rows] = share * (0.85 * error.pow(-0.25)).clamp(0.1, 5)
            if start.numel() * x.shape[-1] <= _MOST_SLOPES:
                proposed = choice.review(proposed, rows)
            if not passed.any():
                continue
            position[rows] += share * passed
            done, taken = rows[passed & (share >= left)], _spread_out(passed, rows, len(x))
            going, lost = going.index_fill(0, done, False), lost & passed.unsqueeze(1)
            x = x.index_copy(0, rows, torch.where((lost | ~passed.unsqueeze(1)).unsqueeze(-1), start, end))
            whole = map_tensors(functools.partial(_spread_out, rows=rows, count=len(x)), (part, allowed, noise, lost))
            move = Move(functools.partial(_again, scheme), taken, _Tolerance(*whole[:2]), whole[2])
            yield Progress(move, x, whole[3] if lost.any() else None)
            if weights is not None and lost.any():
                weights = weights.masked_fill(whole[3], 0)
        yield Stuck(going.nonzero()[:, 0])

    def _try(
        self, scheme: Any, x: Tensor, part: Interval, share: Tensor, weights: Tensor | None, origin: Tensor
    ) -> _Trial:
        """A step over a `share` of the interval, which began with the particles at `origin`."""
        count, scouts = x.shape[1], _SCOUTS if weights is None and scheme.width else 0
        start, origin = (own.expand(-1, count + scouts, -1) for own in (x, origin))
        noise = self.normal(start, scheme.width)
        step: Step = scheme(start, part, noise, measure=True)
        if self.equation.switches is not None:
            move = (step.x - start).nan_to_num(0, 0, 0)
            line = (start - _LOOKOUT * move, start + _LOOKOUT * move) if scouts else (start, start + move)
            step = step._replace(drift_error=step.drift_error.abs() + passed_over(self.equation, *line, part))
        judges = slice(1, None) if scouts else slice(None, None, -(-count // _JUDGES))
        mass = torch.ones_like(start[..., 0]) if weights is None else weights.to(x.dtype)
        mass = mass[:, None, judges] + 1e-30
        mass = mass / mass.sum(-1, keepdim=True)
        # At a kink, or in a state that a fast rate holds at rest, the error does not shrink beside the step's own move.
        far = self.structure.has_kinks or isinstance(scheme, Exponential)
        ends = step.x, step.drift_error, start, origin if far else start
        scale, rounding = _scale(mass, *(own[:, judges] for own in ends))
        allowed = self.tolerance * scale + rounding

        finite = step.x.sum(-1).isfinite()
        squares = (step.drift_error / allowed).square().amax(-1).nan_to_num(1e30, 1e30).masked_fill(~finite, 1e30)
        if weights is None:
            error, lost = squares[:, judges].mean(1).masked_fill(~finite[:, 0], 1e30), torch.zeros_like(finite[:, :1])
        else:
            # Where a very short step does not help, the model itself is undefined or explodes.
            lost, total = squares > _DIVERGED / self.tolerance**2, weights.sum(1)
            lost &= ((weights * lost).sum(1) <= torch.where(share < 1e-7, 0.2, _NEGLIGIBLE) * total).unsqueeze(1)
            error = (weights * squares.masked_fill(lost, 0)).sum(1) / total
        if step.curvature is not None:
            bends = (step.curvature[:, judges] / (self._curvature * scale + rounding)).nan_to_num(0, 0, 0)
            # By the interval's end the noise will have spread the particles further, which dilutes this error. The
            # power makes it grow with the step about as the other does.
            error = error.maximum(((mass @ bends.square().clamp(max=1e4)).amax((1, 2)) * share).pow(3))
        return _Trial(step.x[:, :count], noise[:, :count], allowed, error.double().sqrt().nan_to_num(torch.inf), lost)


def _scale(mass: Tensor, end: Tensor, error: Tensor, start: Tensor, origin: Tensor) -> tuple[Tensor, Tensor]:
    """What each state's error is judged against `(B, 1, d)`, and its rounding.

    That is the particles' spread, or for want of one a share of their distance from `origin`.
    """
    # A particle that has diverged must not set the scale by which it is judged.
    end = torch.where((error.abs() <= 0.005 * (end - start).abs()) & end.isfinite(), end, start)
    spread, moved, size = (mass @ (end - mass @ end).square()).sqrt(), mass @ (end - origin).abs(), mass @ end.abs()
    scale = spread + 0.01 * moved + 1e-7 * size + 1e-9 * moved.amax(-1, keepdim=True)
    return scale, 8 * torch.finfo(end.dtype).eps * size + torch.finfo(end.dtype).tiny ** 0.5


class _Choice:
    """Takes explicit steps until they have been many, then tries exponential ones, and keeps those that go further."""

    def __init__(self, explicit: Splitting, exponential: Exponential) -> None:
        self.scheme: Any = explicit
        self._other: Any = exponential
        self._left = self._patience = _PATIENCE
        self._before: Tensor | None = None  # the steps that the other scheme proposed, while this one is on trial

    def review(self, proposed: Tensor, rows: Tensor) -> Tensor:
        """Counts one trial, and gives the steps to go on with."""
        self._left -= 1
        if self._left:
            return proposed
        if self._before is None:
            self.scheme, self._other, self._before, self._left = self._other, self.scheme, proposed.clone(), _AUDITION
            return proposed
        before, self._before, self._patience = self._before, None, 2 * self._patience
        self._left, gain = self._patience, proposed[rows].min() / before[rows].min()
        if gain > (_DEARER if isinstance(self.scheme, Exponential) else 1 / _DEARER):
            return proposed
        self.scheme, self._other = self._other, self.scheme
        return before


def _affine(x: Tensor, step: Affine, noise: Tensor) -> tuple[Tensor, None]:
    return step.apply(x, noise), None


def _again(scheme: Any, x: Tensor, given: _Tolerance, noise: Tensor) -> tuple[Tensor, Tensor]:
    step = scheme(x, given.part, noise)
    return step.x, (step.drift_error / given.allowed).abs().amax(-1)


def _take(interval: Interval, rows: Tensor) -> Interval:
    return map_tensors(lambda part: part[rows], interval)


def _spread_out(part: Tensor, rows: Tensor, count: int) -> Tensor:
    """The `rows` of a batch of `count`, among zeros."""
    return part if len(rows) == count else part.new_zeros(count, *part.shape[1:]).index_copy(0, rows, part)
