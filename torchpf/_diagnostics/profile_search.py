"""Follows a profile likelihood outwards from its maximum, to where it has dropped by a given amount.

Distances are measured by the root, √(2 × drop in log-likelihood), which is linear in the coordinate if the likelihood
is normal. A position is in the coordinates of `charts`, and a loss is minus the log-likelihood per reading.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from .._fitting.curvature import Curvature, Space, measure
from .._fitting.lbfgs import Evaluate, Point
from .._fitting.newton import Descent
from .._fitting.nodes import NOISE, HeldNodes
from .._fitting.search import minimise

_POINTS, _MOST_TRIALS = 5, 60  # on each side: the points that it aims to draw, and the most that it tries
_MOST_STEPS = 300  # of the optimiser, at one point
_MOST_PLACINGS, _LEFT = 3, 0.005  # for a population at one point: of its nodes, and the log-likelihood left to gain
_GROWTH = 4.0  # the largest factor between two strides, and the longest stride in a logarithm
_FAR, _FARTHEST = 7.0, 45.0  # in a logarithm: where a curve that has levelled off is taken to stay so, and any other
_FARTHEST_STRIDES = 1e9  # the same for a number with units, in first strides
_LEVEL = 1e-3  # a change of the root, over a stride, that counts as none


class Side(NamedTuple):
    points: list[Point]
    end: float  # the coordinate at the interval's end. It is infinite if the curve never drops that far.
    cut: bool = False  # whether the model failed there, before the curve had dropped that far


class Refitter:
    """Fits some of the coordinates again, by `fit`'s own optimiser."""

    def __init__(self, evaluate: Evaluate, space: Space) -> None:
        self.evaluate, self.space = evaluate, space

    def __call__(self, first: Point, moving: np.ndarray) -> Point:
        return _optimised(self.evaluate, first, self.space, moving)

    def starting_from(self, top: Point) -> Point:
        """The point from which a walk is about to set out."""
        return top


class PopulationRefitter(Refitter):
    """The same on held nodes. They are placed at the top, and again whenever a walk has left them behind.

    The likelihood then jumps by about its error, which is taken off so that the curve stays in one piece.
    """

    def __init__(self, evaluate: Evaluate, space: Space, nodes: HeldNodes) -> None:
        super().__init__(self._joined_up, space._replace(rough=True))
        self._plain, self._nodes, self._jump, self._probing = evaluate, nodes, 0.0, space._replace(eps=NOISE)
        self._curvature: Curvature | None = None

    def __call__(self, first: Point, moving: np.ndarray) -> Point:
        if self._curvature is None:
            self._curvature = measure(self.evaluate, first, self._probing, np.ones(len(moving), bool), None)
            self._descent = Descent(self._curvature, self.space.nat)
        for _ in range(_MOST_PLACINGS):
            steps = self._descent.steps(self.evaluate, first, _LEFT, moving)
            *_, first = first, *itertools.islice(steps, _MOST_STEPS)
            if not self._nodes.stale or (placed := self._placed(first)) is None:
                break
            self._jump = placed.loss - first.loss
            first = placed._replace(loss=first.loss)
        return first

    def starting_from(self, top: Point) -> Point:
        assert self._curvature is not None
        self._jump, self._descent = 0.0, Descent(self._curvature, self.space.nat)
        return self._placed(top) or top

    def _placed(self, point: Point) -> Point | None:
        self._nodes.renew(fine=True)
        return self._plain(point.position)

    def _joined_up(self, position: np.ndarray) -> Point | None:
        point = self._plain(position)
        return point and point._replace(loss=point.loss - self._jump)


class Walk:
    """`held` is the index of the profiled coordinate. Those marked `movable` are fitted again at each value of it."""

    def __init__(self, refit: Refitter, movable: np.ndarray, held: int, top: Point) -> None:
        self.refit, self.evaluate, self.space = refit, refit.evaluate, refit.space
        self.movable, self.held, self.top = movable, held, top

    def side(self, sign: int, target: float) -> Side:
        """Walks until the root reaches `target`. It stops early at a point that is higher than the top."""
        self.top = self.refit.starting_from(self.top)
        is_log, stride = self.space.is_log[self.held], self._first_stride(sign)
        points, aim, first = [self.top], target / _POINTS, stride
        farthest, longest = (_FARTHEST, _GROWTH) if is_log else (_FARTHEST_STRIDES * first, math.inf)
        levelled, failed = False, False
        for _ in range(_MOST_TRIALS):
            last, distance = points[-1], abs(self.at(points[-1]) - self.at(self.top))
            if distance > farthest or (is_log and levelled and distance > _FAR and (failed or self.root(last) > aim)):
                return Side(points, sign * math.inf)
            if (point := self._fitted(self.at(last) + sign * stride, points[-2:])) is None:
                if stride < 1e-3 * max(distance, first):
                    break
                stride, failed = stride / _GROWTH, True
                continue
            rise = self.root(point) - self.root(last)
            if rise > 3 * aim and stride > 1e-3 * max(distance, first):  # so long a stride may have left the ridge
                stride *= max(aim / rise, 0.1)
                continue
            points.append(point)
            if is_higher(point, self.top, self.space):
                return Side(points, math.nan)
            if self.root(point) >= target:
                return self._crossing(points, target)
            levelled = abs(rise) < _LEVEL * min(stride, 1)
            stride = min(stride * min(aim / max(rise, 1e-300), 1 if failed else _GROWTH), longest)
        return Side(points, self.at(points[-1]), cut=True)

    def at(self, point: Point) -> float:
        return float(point.position[self.held])

    def root(self, point: Point) -> float:
        return math.sqrt(2 * max(0, point.loss - self.top.loss) / self.space.nat)

    def _first_stride(self, sign: int) -> float:
        """About half a standard error, were the other parameters known."""
        is_log, position = self.space.is_log[self.held], self.top.position.copy()
        stride = 0.1 if is_log else 0.1 * abs(self.at(self.top)) or 1.0
        for _ in range(12):
            position[self.held] = self.at(self.top) + sign * stride
            root = math.inf if (point := self.evaluate(position)) is None else self.root(point)
            if 0.2 < root < 1 or (is_log and root < 1 and stride >= 1):
                break
            stride = min(stride * min(max(0.5 / max(root, 1e-300), 1e-3), 30), 1 if is_log else math.inf)
        return stride

    def _fitted(self, value: float, near: list[Point]) -> Point | None:
        """The best point with the coordinate at `value`. It starts from the line through two points, or the last."""
        starts = [near[-1].position.copy()]
        if gap := self.at(near[-1]) - self.at(near[0]):
            starts.append(starts[0] + (value - self.at(near[-1])) / gap * (starts[0] - near[0].position))
        for start in starts:
            start[self.held] = value
        if not (found := [point for point in map(self.evaluate, starts) if point is not None]):
            return None
        others = self.movable & (np.arange(len(self.movable)) != self.held)
        return self.refit(min(found, key=lambda point: point.loss), others)

    def _crossing(self, points: list[Point], target: float) -> Side:
        """Finds the end between the last two points, by false position. Every third trial halves the gap."""
        inner, outer = points[-2:]
        for trial in itertools.count(1):
            share = (target - self.root(inner)) / (self.root(outer) - self.root(inner))
            miss = min(target - self.root(inner), self.root(outer) - target)
            if miss < (0.05 if self.space.rough else 0.003) or trial > 20:
                break
            value = self.at(inner) + (share if trial % 3 else 0.5) * (self.at(outer) - self.at(inner))
            if (point := self._fitted(value, [outer, inner])) is None:
                break
            points.append(point)
            inner, outer = (point, outer) if self.root(point) < target else (inner, point)
        return Side(points, self.at(inner) + share * (self.at(outer) - self.at(inner)))


def _optimised(evaluate: Evaluate, first: Point, space: Space, moving: np.ndarray) -> Point:
    """Runs `fit`'s optimiser over the coordinates that are marked `moving`."""
    if not moving.any():
        return first

    def whole(part: np.ndarray) -> np.ndarray:
        position = first.position.copy()
        position[moving] = part
        return position

    def restricted(point: Point | None) -> Point | None:
        return point and point._replace(position=point.position[moving], gradient=point.gradient[moving])

    best = restricted(first)
    assert best is not None
    space = space._replace(is_log=space.is_log[moving], has_units=space.has_units[moving])
    steps = minimise(lambda part: restricted(evaluate(whole(part))), best, space)
    *_, best = best, *itertools.islice(steps, _MOST_STEPS)
    return evaluate(whole(best.position)) or first


def is_higher(point: Point, top: Point, space: Space) -> bool:
    """Whether its likelihood is so far above the top's that the top is no maximum."""
    return top.loss - point.loss > (0.25 if space.rough else 0.03) * space.nat
