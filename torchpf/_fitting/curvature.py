"""Measures the loss's curvature by differences of its gradient, and from that a scale for each number.

A logarithm has the scale 1. A number with units gets the change that matters as much to the loss. In these scales
nothing that the optimisers do depends on the units.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .lbfgs import Evaluate, Point

FLAT = 0.1  # a curvature, in log-likelihood by squared scales. It is that of a standard error of about three scales.
_NEARBY = 0.1  # in scales: how far from the end of a path its steps still say something of the curvature there
_NOISIEST = 1e-4  # the most relative noise in a smooth loss that the probes allow for
_TRIES = 6  # to find a number's scale
_CLOSE = 30.0  # a probe that was sized for a scale within this factor of the one that it finds is kept


class Space(NamedTuple):
    """What the optimisers know of the numbers in a position, and of the loss."""

    is_log: np.ndarray  # true for a logarithm
    has_units: np.ndarray  # true for a number that may be of any size
    nat: float = 1.0  # the change in the loss for 1 in the log-likelihood. The loss is expected to be per reading.
    rough: bool = False  # whether the loss has small jumps, as a mixture's has
    eps: float = 2.0**-52  # the relative rounding of the numbers and of the loss
    networks: bool = False  # whether some numbers are a network's weights

    @property
    def probe(self) -> float:
        """The length of a difference, in scales. If the loss is rough, it is about a standard error."""
        return min(0.3, self.nat**0.5) if self.rough else self.eps ** (1 / 3) / 2


class Curvature(NamedTuple):
    """The Hessian by the numbers over their scales. Its asymmetry shows its error."""

    hessian: np.ndarray
    scales: np.ndarray

    @property
    def error(self) -> float:
        """Relative to its size."""
        return float(np.linalg.norm(self.hessian - self.hessian.T) / (np.linalg.norm(self.hessian) or 1))


def measure_all(evaluate: Evaluate, point: Point, space: Space, scales: np.ndarray) -> tuple[Curvature, Space]:
    """The whole Hessian. If the gradient proves noisier than its rounding, it comes with a space of longer probes."""
    curvature = measure(evaluate, point, space, everything := np.ones(len(scales), bool), scales)
    if curvature.error > 30 * space.probe and space.eps < _NOISIEST:
        coarse = space._replace(eps=min(1e6 * space.eps, _NOISIEST))
        if (again := measure(evaluate, point, coarse, everything, curvature.scales)).error < curvature.error:
            return again, coarse
    return curvature, space


def measure(evaluate: Evaluate, point: Point, space: Space, chosen: np.ndarray, scales: np.ndarray | None) -> Curvature:
    """The Hessian among the `chosen` numbers, which is a mask, and all the scales. `scales` are the last ones found."""
    indices, found = np.flatnonzero(chosen), np.ones(len(chosen)) if scales is None else scales.copy()
    # How much there is to gain for each reading. If the noise is far too small, every curvature is that much larger.
    excess = max(2.0, np.abs(point.gradient[space.is_log]).max(initial=0))
    columns = np.zeros((len(indices), len(indices)))
    for column, i in enumerate(indices.tolist()):
        if space.has_units[i]:
            guess = _first_scale(point, i, excess) if scales is None else scales[i]
            found[i], change = _find_scale(evaluate, point, space, i, guess, excess)
        else:
            change = _difference(evaluate, point, space, i, 1.0)
        if change is not None:
            columns[:, column] = change[indices]
    return Curvature(columns * np.outer(found[indices], found[indices]), found)


def _first_scale(point: Point, i: int, excess: float) -> float:
    size, slope = abs(point.position[i]), abs(point.gradient[i])
    return min(size or math.inf, excess / slope) if slope > 1e-150 else size or 1.0


def _find_scale(
    evaluate: Evaluate, point: Point, space: Space, i: int, scale: float, excess: float
) -> tuple[float, np.ndarray | None]:
    """The change in number i that would change the loss by about `excess`, and the Hessian's column."""
    longest, column = math.inf, None
    for _ in range(_TRIES):
        if (change := _difference(evaluate, point, space, i, scale)) is None:
            scale = longest = scale / _CLOSE**2
            continue
        column = change
        if not (size := max(abs(change[i]) / excess, (point.gradient[i] / excess) ** 2)):
            break  # the loss does not depend on it here
        wanted = min(size**-0.5, longest)
        if scale / _CLOSE <= wanted <= scale * _CLOSE:
            return wanted, column
        if wanted < scale:
            longest = scale / _CLOSE
        scale = min(max(wanted, scale * 1e-6), scale * 1e6)
    return scale, column


def _difference(evaluate: Evaluate, point: Point, space: Space, i: int, scale: float) -> np.ndarray | None:
    """Column i of the Hessian, by a step downhill, or uphill if the model fails there."""
    length = max(space.probe * scale, 100 * space.eps * abs(point.position[i]))
    for step in (-length, length) if point.gradient[i] > 0 else (length, -length):
        position = point.position.copy()
        position[i] += step
        if (trial := evaluate(position)) and trial.dropped == point.dropped and np.isfinite(trial.gradient).all():
            return (trial.gradient - point.gradient) / step
    return None


def confirms_a_minimum(evaluate: Evaluate, path: Sequence[Point], space: Space, scales: np.ndarray) -> bool:
    """Whether a path surely ends at a minimum with no flat direction. It costs at most half of a Hessian.

    A step s that changes the gradient by y shows a curvature of at least y yᵀ / sᵀy, less some doubt for how far the
    Hessian may have turned between there and the end. What the path's last steps leave unknown is probed.
    """
    end, size = path[-1], len(scales)
    shown, doubt, gradient = np.zeros((size, size)), 0.0, end.gradient * scales

    def curvature_between(before: Point, after: Point | None) -> np.ndarray:
        if after is None or after.dropped != before.dropped:
            return np.zeros_like(shown)
        step, change = (after.position - before.position) / scales, (after.gradient - before.gradient) * scales
        return np.outer(change, change) / (step @ change) if 0 < step @ change < np.inf else np.zeros_like(shown)

    steps, probes = list(itertools.pairwise(path)), size // 2
    while True:
        values, vectors = np.linalg.eigh(shown - doubt * np.eye(size))
        if values[0] > space.nat and ((gradient @ vectors) ** 2 / values).sum() < 0.01 * space.nat:
            return True
        if steps and (distance := np.abs((steps[-1][0].position - end.position) / scales).max()) < _NEARBY:
            shown += (more := curvature_between(*steps.pop()))
            doubt += distance**2 * more.trace()
        elif (values < space.nat).sum() <= probes > 0:
            shown += curvature_between(end, evaluate(end.position + space.probe * vectors[:, 0] * scales))
            probes -= 1
        else:
            return False
