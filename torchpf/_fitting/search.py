"""Finds the minimum of a loss of a flat vector, whatever its units, and says how the search ended.

L-BFGS goes first, since its steps are cheap. With few numbers and a smooth loss, Newton's method takes over unless
L-BFGS soon shows that it is at a minimum. Last, each flat direction is walked along, and any gain restarts the search.
"""

import collections
import functools
import itertools
from collections.abc import Generator, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from . import lbfgs, newton
from .curvature import FLAT, Space, confirms_a_minimum, measure
from .lbfgs import Evaluate, Point
from .plateaus import Walker

FEW = 32  # numbers, up to which the whole Hessian is measured
_WEAK, _RAISE = 3.0, 1.5  # a slope, in log-likelihood, that jumps can hide; and the step in the logarithm that tests it
_MOST_PROBED = 100  # numbers, up to which each one's own curvature is measured
_TOLERANCE = 1e-5  # the log-likelihood left to gain, at which Newton's method stops
_RELAXING_STEPS, _RELAXING_TOLERANCE = 30, 0.005
_TOLERATED = 30.0  # beside a network, a scale within this factor of 1 is left at 1


class Ending(NamedTuple):
    left: float = 0.0  # the log-likelihood that seems left to gain, though no step gains it
    sunk: Sequence[int] = ()  # as in `plateaus.Survey`
    stranded: Sequence[int] = ()


Search = Generator[Point, None, Ending]


def minimise(evaluate: Evaluate, first: Point, space: Space, explore: Evaluate | None = None) -> Search:
    """Yields points from `first` on, each better than the one before, and returns how it ended.

    `explore` stands in for `evaluate` far from the best point, where any failure of the model should give None.
    """
    search = _with_hessian if _is_small(space) and not space.rough else _without_hessian
    return search(evaluate, first, space, explore or evaluate)


def _is_small(space: Space) -> bool:
    return len(space.is_log) <= FEW and not space.networks


def _with_hessian(evaluate: Evaluate, best: Point, space: Space, explore: Evaluate) -> Search:
    size, scales, path = len(best.position), measure(evaluate, best, space, space.has_units, None).scales, [best]
    for best in itertools.islice(scaled_lbfgs(evaluate, path[0], space, scales), most := max(20, 5 * size)):
        path.append(best)
        yield best
    if len(path) <= most and confirms_a_minimum(evaluate, path, space, scales):
        return Ending()
    while True:
        best, curvature, left = yield from newton.minimise(evaluate, best, space, scales, _TOLERANCE)
        scales = curvature.scales
        sound = functools.partial(_as_sound_as, best, explore)
        walker = Walker(sound, space, scales, functools.partial(_relaxed, sound, space, scales))
        better, sunk, stranded = walker.survey(best, curvature, np.ones(size, bool))
        if better is None:
            return Ending(left, sunk, stranded)
        yield (best := better)


def _as_sound_as(best: Point, evaluate: Evaluate, position: np.ndarray) -> Point | None:
    """None where more sequences fail, or where the filter starts to warn: rounding can look like a gain there."""
    point = evaluate(position)
    return point if point and point.dropped <= best.dropped and (best.warnings or not point.warnings) else None


def _relaxed(evaluate: Evaluate, space: Space, scales: np.ndarray, point: Point) -> Point:
    steps = newton.minimise(evaluate, point, space, scales, _RELAXING_TOLERANCE)
    return [point, *itertools.islice(steps, _RELAXING_STEPS)][-1]


def _without_hessian(evaluate: Evaluate, best: Point, space: Space, explore: Evaluate) -> Search:
    """Runs L-BFGS again for as long as the scales change or a logarithm that has sunk can be raised with gain."""
    probed = space.has_units & (space.has_units.sum() <= _MOST_PROBED)
    scales = measure(evaluate, best, space, probed, None).scales
    while True:
        near_one = (np.abs(np.log(scales)) < np.log(_TOLERATED)) & (not _is_small(space))
        start = best
        for best in scaled_lbfgs(evaluate, start, space, np.where(near_one, 1, scales)):
            yield best
        level = space.is_log & (np.abs(best.gradient) < FLAT * space.nat)
        level &= level.sum() <= _MOST_PROBED
        curvature = measure(evaluate, best, space, level, scales)
        walker = Walker(functools.partial(_as_sound_as, best, explore), space, scales)
        better, sunk, stranded = walker.survey(best, curvature, level)
        if better := better or (_raised(walker, best) if space.rough else None):
            yield (best := better)
        before, scales = scales, measure(evaluate, best, space, probed, scales).scales
        if best is start or (not better and np.abs(np.log(scales / before)).max() < np.log(5)):
            return Ending(0.0, sunk, stranded)


def _raised(walker: Walker, best: Point) -> Point | None:
    """A better point with one small scale raised. Jumps can hide a slope that is too steep for a plateau."""
    weak = walker.space.is_log & (best.gradient < 0) & (best.gradient > -_WEAK * walker.space.nat)
    trials = (
        walker.evaluate(best.position + _RAISE * (np.arange(len(weak)) == i))
        for i in np.flatnonzero(weak)[:_MOST_PROBED]
    )
    return next((trial for trial in trials if trial and best.gain_to(trial) > walker.space.nat), None)


def scaled_lbfgs(evaluate: Evaluate, first: Point, space: Space, scales: np.ndarray) -> Iterator[Point]:
    """L-BFGS in the numbers over their scales. With few, its limit on a step grows with the distance from `first`."""
    origin = first.position if _is_small(space) else 0.0
    latest: collections.deque[Point] = collections.deque(maxlen=1)

    def scaled(position: np.ndarray) -> Point | None:
        if (point := evaluate(origin + position * scales)) is None:
            return None
        latest.append(point)
        return point._replace(position=position, gradient=point.gradient * scales)

    start = first._replace(position=(first.position - origin) / scales, gradient=first.gradient * scales)
    for _ in lbfgs.minimise(scaled, start, lbfgs.Noise(space.nat) if space.rough else None):
        yield latest[0]  # it yields the point that it has just evaluated
