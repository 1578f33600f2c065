"""L-BFGS with a backtracking search, for which a trial that fails is only a step too far.

`torch.optim.LBFGS` cannot be told that, and takes steps long enough to make a model very stiff.
"""

import collections
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

_CONVERGED = 3e-8  # it stops when its next step promises less than this
_MEMORY, _RECENT = 300, 5
_MOST_VALUES = 2**22  # in the pairs, unless that leaves under a tenth of the memory
_LEAST_PAIRS = 20  # directions whose curvature it must know, before it believes a small promise
# In units of log-likelihood, where a step that promises 1 is a standard error long:
_SHORT, _LARGEST_JUMP = 4.0, 4.0
_PATIENCE = 4  # trials that find nothing above the noise


class Point(NamedTuple):
    place: np.ndarray
    loss: float
    gradient: np.ndarray
    dropped: int  # sequences that failed. Fewer is better than any loss.


class Noise:
    """Judges the trials of a loss that has small jumps, which its gradient does not see.

    Over a short step the trapezoid rule on the gradients gives the gain, and what the loss says otherwise is noise.
    `unit` is the change in the loss for 1 in the log-likelihood.
    """

    def __init__(self, unit: float) -> None:
        self.unit, self._idle = unit, 0
        self._jumps: collections.deque[float] = collections.deque([0.0], maxlen=_PATIENCE)

    @property
    def level(self) -> float:
        return sum(self._jumps) / len(self._jumps)

    @property
    def exhausted(self) -> bool:
        return self._idle >= _PATIENCE

    def gain(self, measured: float, promised: float, left: float) -> float:
        """`promised` and `left` are the descent along the step, at its start and at its end."""
        gain = (promised + left) / 2
        if promised < _SHORT * self.unit and abs(measured - gain) < _LARGEST_JUMP * self.unit:
            self._jumps.append(abs(measured - gain))
        else:
            gain = measured
        if gain > self.level:
            self._idle = 0
        elif promised < 2 * self.level and left < promised / 2:  # with more left, the step was only too short
            self._idle += 1
        return gain


def minimise(
    evaluate: Callable[[np.ndarray], Point | None], best: Point, noise: Noise | None = None
) -> Iterator[Point]:
    """Each point that improves on the one before, but for any `noise`. `evaluate` gives None for a trial that fails."""
    pairs: list[tuple[np.ndarray, np.ndarray]] = []
    memory = min(_MEMORY, max(_MEMORY // 10, _MOST_VALUES // (2 * len(best.place))))
    bold = noise is not None  # or once it has stalled
    while True:
        gradient = best.gradient
        steepest = -gradient / max(float(np.linalg.norm(gradient)), 1e-300)
        step = _limited(_direction(gradient, pairs, bold) if pairs else steepest, best.place)
        while (promised := -float(gradient @ step)) > _CONVERGED:
            if noise and noise.exhausted:
                return
            if (trial := evaluate(best.place + step)) is None:
                gain = -math.inf
            else:
                gain = (
                    best.loss - trial.loss
                    if trial.dropped == best.dropped
                    else math.inf * (best.dropped - trial.dropped)
                )
                if noise and math.isfinite(gain) and np.isfinite(trial.gradient).all():
                    gain = noise.gain(gain, promised, -float(trial.gradient @ step))
                if gain >= 1e-4 * promised and np.isfinite(trial.gradient).all():
                    break
            # The least point of the parabola through what is known. Under the solver's noise that shrinks fast.
            step = step * (max(0.02, promised / (promised - gain) / 2) if -math.inf < gain < 0 else 0.3)
        else:
            unsure = noise is None and len(pairs) < min(len(step), _LEAST_PAIRS)
            if unsure and (pair := _probe(evaluate, best, step)):
                pairs.append(pair)
            elif bold or not pairs:
                return
            bold = True
            continue
        change = trial.gradient - gradient
        if noise and pairs and promised < max(noise.unit, 2 * noise.level):
            # Powell's damping: so short a step may show any curvature, and must not undo what longer ones have shown.
            change = change - gradient * max(0, 0.25 - step @ change / promised)
        if _curves_up(step, change) and trial.dropped == best.dropped:
            pairs = [*pairs[1 - memory :], (step, change)]
        else:
            pairs.clear()  # the curvature is negative here, so the old estimate would only creep
        yield (best := trial)


def _limited(step: np.ndarray, place: np.ndarray) -> np.ndarray:
    return step / max(1, (np.abs(step) / (1 + np.abs(place) / 4)).max())


def _curves_up(step: np.ndarray, change: np.ndarray) -> bool:
    return bool(step @ change > 1e-10 * np.linalg.norm(step) * np.linalg.norm(change))


def _probe(
    evaluate: Callable[[np.ndarray], Point | None], best: Point, step: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """A step along a direction that promised too little, and the gradient's change over it.

    Where some parameters are fitted already, their steep walls hide the slope of the rest until they are known.
    """
    if not (promised := -float(best.gradient @ step)) > 0:
        return None
    step = _limited(step * (10 * _CONVERGED / promised), best.place)
    if (trial := evaluate(best.place + step)) is None or trial.dropped != best.dropped:
        return None
    return (step, change) if _curves_up(step, change := trial.gradient - best.gradient) else None


def _direction(gradient: np.ndarray, pairs: list[tuple[np.ndarray, np.ndarray]], bold: bool) -> np.ndarray:
    """The two-loop recursion.

    If `bold`, a direction not yet tried is taken to be as flat as the flattest recent one. The usual guess is the
    steepest, whose short steps along a valley would gain less than any noise.
    """
    direction, weights = -gradient, []
    for step, change in reversed(pairs):
        weights.append(step @ direction / (step @ change))
        direction = direction - weights[-1] * change
    step, change = pairs[-1]
    if bold:
        direction = direction * max(step @ step / (step @ change) for step, change in pairs[-_RECENT:])
    else:
        direction = direction * (step @ change) / (change @ change)
    for (step, change), weight in zip(pairs, reversed(weights), strict=True):
        direction = direction + (weight - change @ direction / (step @ change)) * step
    return direction
