"""Fits a model with a `Population`, in rounds: place the nodes, then step until they go stale or nothing is gained.

The first rounds have a few nodes for each sequence. They also measure the curvature and walk along any plateau, which
take many evaluations. With that curvature, the last rounds need only a few on all the nodes.
"""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from .._status import FilterError
from . import newton, search
from .calls import Evaluation
from .curvature import Curvature, measure
from .lbfgs import Point
from .nodes import NOISE
from .objective import Objective
from .plateaus import Walker
from .runs import DEFAULT_STEPS, Run, begin, ran_out, verdict_on

_MOST_NUMBERS = 100  # whose whole Hessian is measured
# Log-likelihoods, on few nodes and on all: what may be left when a round ends, and gained in the last round.
_LEFT, _SETTLED = (0.01, 0.002), (2.0, 0.5)
_MOST_ROUNDS = 3  # that end with the nodes still fresh. Any gain beyond those is the nodes' own noise.
_ABSURD = 100.0  # a first loss for each reading, at which the readings are over ten deviations from any prediction
_MOST_WALKS = 3
_PATIENCE = 5  # steps of L-BFGS, which must together gain more than may be left


def run_in_rounds(objective: Objective, steps: int | None) -> Run:
    objective.nodes.renew(fine=False)
    if (rounds := _Rounds(objective)).best.loss > _ABSURD:
        _fit_pooled(objective)
        objective.nodes.renew(fine=False)
        rounds = _Rounds(objective)
    points, recent = rounds.minimise(), list[float]()
    for _ in range(steps or DEFAULT_STEPS):
        try:
            best = next(points)
        except StopIteration as end:
            return verdict_on(rounds.trials, end.value)
        objective.keep(best.position)
        recent.append(best.loss / rounds.space.nat)
        yield Evaluation(best.loss, best.dropped, round(1 / rounds.space.nat), best.warnings)
    return ran_out(objective, steps, recent[-_PATIENCE:][0] - recent[-1])


def _fit_pooled(objective: Objective) -> None:
    """Fits the model without its effects. With far too little noise, the spreads would explode instead."""
    with objective.nodes.pooled(), contextlib.suppress(FilterError):
        trials, best, space = begin(objective, objective.evaluate)
        *_, best = best, *itertools.islice(search.minimise(trials.explore, best, space), DEFAULT_STEPS)
        objective.keep(best.position)


class _Rounds:
    def __init__(self, objective: Objective) -> None:
        self.trials, self.best, space = begin(objective, objective.evaluate)
        self.objective, self.space = objective, space._replace(eps=max(space.eps, NOISE))
        self.small = len(self.best.position) <= _MOST_NUMBERS and not space.networks
        self.curvature = Curvature(np.zeros((0, 0)), np.ones(len(self.best.position)))
        self.descent = newton.Descent(self.curvature, space.nat)

    def minimise(self) -> search.Search:
        yield self.best
        self._measure(first=True)
        for _ in range(_MOST_WALKS):
            yield from self._until_settled(fine=False)
            chosen = self._measure()
            walker = Walker(self.trials.explore, self.space._replace(rough=True), self.curvature.scales)
            better, sunk, stranded = walker.survey(self.best, self.curvature, chosen)
            if better is None or better.dropped > self.best.dropped:
                break
            self.best = better
            yield self._renewed(fine=False)
            self._measure()
        yield self._renewed(fine=True)
        yield from self._until_settled(fine=True)
        return search.Ending(self.descent.left, sunk, stranded)

    def _until_settled(self, fine: bool) -> Iterator[Point]:
        for _ in range(_MOST_ROUNDS):
            while True:
                start = self.best
                for point in self._steps(_LEFT[fine]):
                    self.best = point
                    self.trials.tolerate()
                    yield self.best
                    if self.objective.processes.any(self.objective.nodes.stale, self.objective.parameters[0].device):
                        break
                else:
                    break
                self._renewed(fine)
            if start.gain_to(self.best) < _SETTLED[fine] * self.space.nat:
                return
            self._renewed(fine)

    def _renewed(self, fine: bool) -> Point:
        self.objective.layout.move_to(self.best.position)
        self.objective.nodes.renew(fine)
        trials, self.best, _ = begin(self.objective, self.objective.evaluate)
        self.trials.felt |= trials.felt
        return self.best

    def _measure(self, first: bool = False) -> np.ndarray:
        """The curvature, or if that costs too much the scales alone. It returns the numbers that were measured."""
        chosen = self.space.has_units & (self.space.has_units.sum() <= _MOST_NUMBERS) | self.small
        self.curvature = measure(self.trials, self.best, self.space, chosen, None if first else self.curvature.scales)
        self.descent = newton.Descent(self.curvature, self.space.nat)
        return chosen

    def _steps(self, tolerance: float) -> Iterator[Point]:
        if self.small:
            yield from self.descent.steps(self.trials, self.best, tolerance)
            return
        path = [self.best]
        for point in search.scaled_lbfgs(self.trials, self.best, self.space, self.curvature.scales):
            yield point
            path.append(point)
            if len(path) > _PATIENCE and path[-1 - _PATIENCE].gain_to(point) < _PATIENCE * tolerance * self.space.nat:
                return
