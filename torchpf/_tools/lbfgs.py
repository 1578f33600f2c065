"""L-BFGS with a backtracking search, for which a trial that fails is only a step too far.

`torch.optim.LBFGS` cannot be told that, and takes steps long enough to make a model very stiff.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

_CONVERGED = 3e-8  # it stops when its next step promises less than this
_MEMORY = 30


class Point(NamedTuple):
    place: np.ndarray
    loss: float
    gradient: np.ndarray
    dropped: int  # sequences that failed. Fewer is better than any loss.


def minimise(evaluate: Callable[[np.ndarray], Point | None], best: Point) -> Iterator[Point]:
    """Each point that improves on the one before. `evaluate` gives None for a trial that fails."""
    pairs: list[tuple[np.ndarray, np.ndarray]] = []
    while True:
        gradient = best.gradient
        step = _direction(gradient, pairs) if pairs else -gradient / max(float(np.linalg.norm(gradient)), 1e-300)
        step = step / max(1, (np.abs(step) / (1 + np.abs(best.place) / 4)).max())
        while (promised := -float(gradient @ step)) > _CONVERGED:
            if (trial := evaluate(best.place + step)) is None:
                gain = -math.inf
            else:
                gain = (
                    best.loss - trial.loss
                    if trial.dropped == best.dropped
                    else math.inf * (best.dropped - trial.dropped)
                )
                if gain >= 1e-4 * promised and np.isfinite(trial.gradient).all():
                    break
            # The least point of the parabola through what is known. Under the solver's noise that shrinks fast.
            step = step * (max(0.02, promised / (promised - gain) / 2) if -math.inf < gain < 0 else 0.3)
        else:
            return
        change = trial.gradient - gradient
        if step @ change > 1e-10 * np.linalg.norm(step) * np.linalg.norm(change) and trial.dropped == best.dropped:
            pairs = [*pairs[1 - _MEMORY :], (step, change)]
        else:
            pairs.clear()  # the curvature is negative here, so the old estimate would only creep
        yield (best := trial)


def _direction(gradient: np.ndarray, pairs: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The two-loop recursion."""
    direction, weights = -gradient, []
    for step, change in reversed(pairs):
        weights.append(step @ direction / (step @ change))
        direction = direction - weights[-1] * change
    step, change = pairs[-1]
    direction = direction * (step @ change) / (change @ change)
    for (step, change), weight in zip(pairs, reversed(weights), strict=True):
        direction = direction + (weight - change @ direction / (step @ change)) * step
    return direction
