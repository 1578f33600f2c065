"""Walks along the directions in which the loss is flat, where a gradient cannot show that better lies further on.

The usual one is a `Positive` that has sunk until it hardly matters. Another is a rate so fast that the state forgets
everything between readings.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .curvature import FLAT, Curvature, Space
from .lbfgs import Evaluate, Point

_LEVEL = 0.1  # the loss of log-likelihood at which a plateau has ended
_SHORT, _LONG, _FARTHEST = 1.5, 4.0, 30.0  # strides where a slope shows and where none does, and their sum, in scales
_MOST_RELAXATIONS = 4  # in one walk


class Survey(NamedTuple):
    better: Point | None
    sunk: list[int]  # the numbers that are best at the edge of their range: a scale at 0, or a correlation at ±1
    stranded: list[int]  # the numbers that are on a plateau with no such explanation


class Walker(NamedTuple):
    """`relax` takes a point some way downhill. With it a walk can follow a bending valley, or come down elsewhere."""

    evaluate: Evaluate
    space: Space
    scales: np.ndarray
    relax: Callable[[Point], Point] | None = None

    def survey(self, best: Point, curvature: Curvature, chosen: np.ndarray) -> Survey:
        """Walks each flat direction among the `chosen` numbers, until one leads to a better point."""
        indices, sunk, stranded = np.flatnonzero(chosen), set[int](), set[int]()
        for i, part in _flat_directions(curvature.hessian / self.space.nat, together=self.relax is not None):
            direction, number = np.zeros(len(chosen)), int(indices[i])
            direction[indices] = part
            alone = np.abs(part).sum() < 1.1
            if alone and not best.gradient[number] and not self.space.is_log[number]:
                continue
            edges = []
            for sign in (1, -1):
                if end := self._walk(best, sign * direction):
                    if self._is_better(end, best):
                        return Survey(end, [], [])
                    edges.append(sign)
                    if alone:
                        break
            moving = np.abs(direction) > 0.2
            # A direction that is flat both ways is a redundancy in the model, and any point along it will do.
            if alone or len(edges) == 1:
                shrinks = alone and edges == [1] and self.space.is_log[number]
                correlation = (moving & ~self.space.is_log & ~self.space.has_units).any()
                (sunk if shrinks or correlation else stranded).update(np.flatnonzero(moving).tolist())
        return Survey(None, sorted(sunk - stranded), sorted(stranded))

    def _is_better(self, point: Point, best: Point) -> bool:
        return best.gain_to(point) > (_LEVEL if self.space.rough else 0.005) * self.space.nat

    def _walk(self, best: Point, direction: np.ndarray) -> Point | None:
        """The first point that is better than `best` or past the plateau's edge. None if there is no edge."""
        here, distance, relaxations, nat = best, 0.0, 0, self.space.nat
        while distance < _FARTHEST and relaxations < _MOST_RELAXATIONS:
            sloping = abs(here.gradient @ (direction * self.scales)) > 1e-5 * nat
            for stride in (_SHORT if sloping or here is best else _LONG) * np.array([1, 0.4, 0.15]):
                trial = self.evaluate(here.position + stride * direction * self.scales)
                if trial and np.isfinite(trial.gradient).all():
                    break
            else:
                return None
            if self.relax and best.gain_to(trial) < -_LEVEL * nat:
                trial, relaxations = self.relax(trial), relaxations + 1
            moved = (trial.position - here.position) / self.scales
            fell_back = moved @ direction < stride / 3 * (direction @ direction)
            if fell_back or self._is_better(trial, best) or best.gain_to(trial) < -_LEVEL * nat:
                return trial
            here, distance, direction = trial, distance + stride, moved / np.abs(moved).max()
        return None


def _flat_directions(hessian: np.ndarray, together: bool) -> Iterator[tuple[int, np.ndarray]]:
    """Each number that is flat alone, with its axis. If `together`, then also each that is flat when others follow."""
    axes, alone = np.eye(len(hessian)), np.abs(hessian.diagonal()) < FLAT
    yield from ((int(i), axes[i]) for i in np.flatnonzero(alone))
    if not together:
        return
    hessian = np.where(alone | alone[:, None], axes, hessian)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    flat = vectors[:, values < FLAT + np.linalg.norm((hessian - hessian.T) @ vectors, axis=0)]
    taken: list[np.ndarray] = []
    for i, direction in enumerate(flat @ flat.T):
        if (length := np.linalg.norm(direction)) > 0.2 and all(abs(direction @ x) < 0.95 * length for x in taken):
            taken.append(direction / length)
            yield i, direction / np.abs(direction).max()
