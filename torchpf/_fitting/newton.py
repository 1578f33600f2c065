"""Newton's method in a trust region, for a few numbers. The Hessian is measured now and then, and updated by BFGS.

Where the loss curves down, its curvature counts as if it curved up. A step then leaves a saddle, and climbs off the
flat tail of a logarithm at the pace at which it would go down it.
"""

import math
from collections.abc import Generator, Iterator
from typing import Any, NamedTuple

import numpy as np

from .curvature import FLAT, Curvature, Space, measure_all
from .lbfgs import Evaluate, Point

_LONGEST = 2.0  # step, in scales. A longer one could make a model very stiff.
_NEAR = 0.01  # in log-likelihood: a Hessian still holds after steps that gain less


class Minimum(NamedTuple):
    point: Point
    curvature: Curvature
    left: float  # the log-likelihood that the curvature predicts is left to gain


def minimise(
    evaluate: Evaluate, best: Point, space: Space, scales: np.ndarray, tolerance: float
) -> Generator[Point, None, Minimum]:
    """Yields better and better points, until less log-likelihood than `tolerance` is left or no step gains any."""
    size, radius = len(scales), 1.0
    while True:
        (curvature, space), measured_at = measure_all(evaluate, best, space, scales), best
        scales, hessian = curvature.scales, _made_positive(curvature.hessian)
        for _ in range(max(4, size)):
            gradient = best.gradient * scales
            if (left := _step(hessian, gradient, _LONGEST).gain / space.nat) < tolerance:
                break
            trial, radius = _advance(evaluate, best, hessian, scales, radius, tolerance * space.nat / 10)
            if trial is None:
                radius = 1.0
                break
            step, change = (trial.position - best.position) / scales, trial.gradient * scales - gradient
            hessian = _updated(hessian, step, change)
            yield (best := trial)
        else:
            continue
        if best.dropped == measured_at.dropped and measured_at.loss - best.loss < _NEAR * space.nat:
            if (trial := _off_a_saddle(evaluate, best, space, curvature, tolerance * space.nat)) is None:
                return Minimum(best, curvature, left)
            yield (best := trial)


class Descent:
    """The same steps for a loss that is costly and a little noisy. The Hessian is measured once, and then only updated.

    Attributes:
        left: The log-likelihood that seemed left to gain when the last steps ended.
    """

    def __init__(self, curvature: Curvature, nat: float) -> None:
        self._hessian, self._scales, self._nat, self.left = (
            _made_positive(curvature.hessian),
            curvature.scales,
            nat,
            0.0,
        )

    def steps(self, evaluate: Evaluate, best: Point, tolerance: float, moving: Any = True) -> Iterator[Point]:
        """Better and better points, as for `minimise`. Only the numbers in the mask `moving` change."""
        radius, scales, mask = 1.0, self._scales, np.broadcast_to(moving, self._scales.shape)
        while True:
            hessian = np.where(np.outer(mask, mask), self._hessian, np.eye(len(mask)))
            start = best._replace(gradient=best.gradient * mask)
            self.left = _step(hessian, start.gradient * scales, _LONGEST).gain / self._nat
            if self.left < tolerance:
                return
            trial, radius = _advance(evaluate, start, hessian, scales * mask, radius, tolerance * self._nat / 4)
            if trial is None:
                return
            step, change = (trial.position - best.position) / scales, (trial.gradient - best.gradient) * scales
            self._hessian = _updated(self._hessian, step, change)
            yield (best := trial)


def _made_positive(hessian: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return (vectors * np.abs(values)) @ vectors.T


def _off_a_saddle(evaluate: Evaluate, best: Point, space: Space, curvature: Curvature, least: float) -> Point | None:
    """A point that gains over `least` in the direction that curves down most, if one clearly does."""
    hessian, scales = curvature
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    step = vectors[:, 0] * (-1 if vectors[:, 0] @ (best.gradient * scales) > 0 else 1)
    if -values[0] < FLAT * space.nat + np.linalg.norm((hessian - hessian.T) @ step):
        return None
    while -values[0] * (step @ step) > least:
        trial = evaluate(best.position + step * scales)
        if trial and best.gain_to(trial) > least and np.isfinite(trial.gradient).all():
            return trial
        step = step / 3
    return None


class _Step(NamedTuple):
    step: np.ndarray
    gain: float  # that the quadratic model predicts


def _step(hessian: np.ndarray, gradient: np.ndarray, radius: float) -> _Step:
    """The model's minimum within about `radius`, by Levenberg's damping."""
    if not (slope := float(np.linalg.norm(gradient))):
        return _Step(gradient, 0.0)
    values, vectors = np.linalg.eigh(hessian)
    values, along = np.abs(values), gradient @ vectors
    damping = slope / radius * 0.8 ** np.arange(200)[:, None]  # the first is always enough
    steps = -along / (values + damping)
    step = steps[np.flatnonzero(np.linalg.norm(steps, axis=1) <= radius * 1.001)[-1]]
    return _Step(vectors @ step, float(-along @ step - values @ step**2 / 2))


def _advance(
    evaluate: Evaluate, best: Point, hessian: np.ndarray, scales: np.ndarray, radius: float, least: float
) -> tuple[Point | None, float]:
    """A better point, or None if the steps shrink to gain less than `least` first; and the next radius."""
    while (proposal := _step(hessian, best.gradient * scales, radius)).gain > least:
        gain, length = -math.inf, float(np.linalg.norm(proposal.step))
        if (trial := evaluate(best.position + proposal.step * scales)) and np.isfinite(trial.gradient).all():
            gain = best.gain_to(trial)
        if gain > 0.6 * proposal.gain:
            return trial, min(_LONGEST, max(radius, 2 * length))
        if gain > 1e-4 * proposal.gain:
            return trial, radius if gain > 0.2 * proposal.gain else length / 2
        radius = length / 4
    return None, radius


def _updated(hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """BFGS, with Powell's damping to keep it positive definite."""
    expected = hessian @ step
    if not (predicted := step @ expected) > 0:
        return hessian
    if step @ change < 0.2 * predicted:
        share = 0.8 * predicted / (predicted - step @ change)
        change = share * change + (1 - share) * expected
    return hessian - np.outer(expected, expected) / predicted + np.outer(change, change) / (step @ change)
