"""L-BFGS with a backtracking line search, which takes a trial where the filter fails as a step that was too long.

`torch.optim.LBFGS` cannot be told that, and takes steps long enough to make a model very stiff.
A step's "predicted" gain is minus the gradient times the step. A "pair" is a step and the gradient's change over it.
"""

import collections
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

_CONVERGED = 3e-8  # it stops when the predicted gain of its next step is less than this
_MOST_PAIRS, _RECENT_PAIRS = 300, 5  # that it remembers, and that an optimistic step takes its scale from
_MOST_VALUES = 2**22  # in all the pairs, to bound the memory. It keeps a tenth of `_MOST_PAIRS` regardless.
_LEAST_PAIRS = 20  # that it must have, unless there are fewer parameters, before a small predicted gain stops it
# In log-likelihood, where a predicted gain of 1 is a step of one standard error: the longest step that `Noise` judges
# by its gradients, and the largest discrepancy that it takes for a jump.
_SHORT_STEP, _LARGEST_JUMP = 4.0, 4.0
_PATIENCE = 4  # it stops after this many trials in a row gain no more than the noise


class Point(NamedTuple):
    position: np.ndarray
    loss: float
    gradient: np.ndarray
    dropped: int  # how many sequences failed. A point with fewer is better, whatever its loss.
    warnings: tuple[str, ...] = ()  # that the model gave there

    def gain_to(self, other: "Point") -> float:
        return math.inf * recovered if (recovered := self.dropped - other.dropped) else self.loss - other.loss


class _Pair(NamedTuple):
    step: np.ndarray
    change: np.ndarray  # of the gradient


class Noise:
    """Estimates the gain of each trial when the loss has small jumps, which its gradient does not show.

    Over a short step the trapezoid rule on the gradients gives the gain, and the loss's difference from that is noise.
    `unit` is the change in the loss for 1 in the log-likelihood.
    """

    def __init__(self, unit: float) -> None:
        self.unit, self._fruitless = unit, 0
        self._jumps: collections.deque[float] = collections.deque([0.0], maxlen=_PATIENCE)

    @property
    def level(self) -> float:
        return sum(self._jumps) / len(self._jumps)

    @property
    def exhausted(self) -> bool:
        return self._fruitless >= _PATIENCE

    def gain(self, measured: float, predicted: float, remaining: float) -> float:
        """`predicted` and `remaining` are minus the gradient times the step, at the step's start and at its end."""
        gain = (predicted + remaining) / 2
        if predicted < _SHORT_STEP * self.unit and abs(measured - gain) < _LARGEST_JUMP * self.unit:
            self._jumps.append(abs(measured - gain))
        else:
            gain = measured
        if gain > self.level:
            self._fruitless = 0
        elif predicted < 2 * self.level and remaining < predicted / 2:  # otherwise the step was just too short
            self._fruitless += 1
        return gain


Evaluate = Callable[[np.ndarray], Point | None]  # None where the filter fails


def minimise(evaluate: Evaluate, best: Point, noise: Noise | None = None) -> Iterator[Point]:
    """Yields points from `best` on, each better than the one before (up to the `noise`), until it has converged."""
    pairs: list[_Pair] = []
    memory = min(_MOST_PAIRS, max(_MOST_PAIRS // 10, _MOST_VALUES // (2 * len(best.position))))
    optimistic = noise is not None  # see `_direction`. It is also set once the line search has stalled.
    while True:
        gradient = best.gradient
        steepest = -gradient / max(float(np.linalg.norm(gradient)), 1e-300)
        step = _limited(_direction(gradient, pairs, optimistic) if pairs else steepest, best.position)
        while (predicted := -float(gradient @ step)) > _CONVERGED:
            if noise and noise.exhausted:
                return
            gain = -math.inf
            if (trial := evaluate(best.position + step)) is not None:
                gain, finite = best.gain_to(trial), np.isfinite(trial.gradient).all()
                if noise and math.isfinite(gain) and finite:
                    gain = noise.gain(gain, predicted, -float(trial.gradient @ step))
                if gain >= 1e-4 * predicted and finite:  # Armijo's condition
                    break
            # Go to the minimum of the parabola that fits the slope and the gain. Under solver noise it shrinks fast.
            step = step * (max(0.02, predicted / (predicted - gain) / 2) if -math.inf < gain < 0 else 0.3)
        else:  # no step along this direction gains enough
            unsure = noise is None and len(pairs) < min(len(step), _LEAST_PAIRS)
            if unsure and (pair := _probe(evaluate, best, step)):
                pairs.append(pair)
            elif optimistic or not pairs:
                return
            optimistic = True
            continue
        change = trial.gradient - gradient
        if noise and pairs and predicted < max(noise.unit, 2 * noise.level):
            # Powell's damping: so short a step may show any curvature, and must not undo what longer ones have shown.
            change = change - gradient * max(0, 0.25 - step @ change / predicted)
        if _curves_up(step, change) and trial.dropped == best.dropped:
            pairs = [*pairs[1 - memory :], _Pair(step, change)]
        else:
            pairs.clear()  # the curvature is negative here, so the old pairs would give tiny steps
        yield (best := trial)


def _limited(step: np.ndarray, position: np.ndarray) -> np.ndarray:
    """The step, shortened so that no parameter moves by more than 1 plus a quarter of its size."""
    return step / max(1, (np.abs(step) / (1 + np.abs(position) / 4)).max())


def _curves_up(step: np.ndarray, change: np.ndarray) -> bool:
    return bool(step @ change > 1e-10 * np.linalg.norm(step) * np.linalg.norm(change))


def _probe(evaluate: Evaluate, best: Point, step: np.ndarray) -> _Pair | None:
    """Measures the curvature along a step whose predicted gain was too small to take it.

    Parameters that are fitted already have a high curvature, which hides the slope of the rest until it is measured.
    """
    if not (predicted := -float(best.gradient @ step)) > 0:
        return None
    step = _limited(step * (10 * _CONVERGED / predicted), best.position)
    if (trial := evaluate(best.position + step)) is None or trial.dropped != best.dropped:
        return None
    return _Pair(step, change) if _curves_up(step, change := trial.gradient - best.gradient) else None


def _direction(gradient: np.ndarray, pairs: list[_Pair], optimistic: bool) -> np.ndarray:
    """The quasi-Newton step, by the two-loop recursion.

    If `optimistic`, a direction not yet tried is taken to be as flat as the flattest recent one. The usual guess is
    the steepest, whose short steps along a valley would gain less than any noise.
    """
    direction, weights = -gradient, []
    for step, change in reversed(pairs):
        weights.append(step @ direction / (step @ change))
        direction = direction - weights[-1] * change
    step, change = pairs[-1]
    if optimistic:
        direction = direction * max(step @ step / (step @ change) for step, change in pairs[-_RECENT_PAIRS:])
    else:
        direction = direction * (step @ change) / (change @ change)
    for (step, change), weight in zip(pairs, reversed(weights), strict=True):
        direction = direction + (weight - change @ direction / (step @ change)) * step
    return direction
