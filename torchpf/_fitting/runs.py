"""One run of an optimiser from the model's present parameters, and the verdict on how it ended."""

import contextlib
import dataclasses
import math
import traceback
from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from .._model.covariance import is_covariance, unconstrained
from .._status import FilterError, warn
from . import search
from .calls import Evaluation, gradient_error, is_rough
from .curvature import Space
from .lbfgs import Point
from .objective import Objective

DEFAULT_STEPS = 200
_LITTLE, _MUCH = 0.05, 1.0  # log-likelihoods left to gain: within which a fit has converged, and over which it warns
_REFUSALS_AT_FIRST, _REFUSALS = 2, 8  # trials in a row, at which the model's error is raised: at the guess, and later
_LOOK_AHEAD = 15  # evaluations, that show how much was left to gain when the steps ran out
_LEAST_CHECKED, _CHECKED_BATCHES, _MOST_SCALED = 100, 4, 64  # for Adam's look ahead: steps, minibatches and numbers


class Verdict(NamedTuple):
    converged: bool
    reason: str
    warns: bool = False


Run = Generator[Evaluation, None, Verdict]


class _OutOfEvaluations(Exception):
    pass


@dataclasses.dataclass
class _Trials:
    """The loss as a function of the position, for `search`. It notes which numbers ever get a gradient."""

    objective: Objective
    evaluate: Callable[[], Evaluation]
    felt: np.ndarray
    budget: float = math.inf  # of evaluations
    invalid: int = 0
    most_invalid: int = _REFUSALS_AT_FIRST

    def __call__(self, position: np.ndarray) -> Point | None:
        """A value that the library refuses, such as a negative deviation, is at first just a step too far."""
        try:
            point, self.invalid = self._at(position), 0
        except ValueError as error:
            self.invalid += 1
            if self.invalid >= self.most_invalid or not (self.objective.processes.size > 1 or _is_a_refusal(error)):
                raise
            return None
        return point

    def tolerate(self) -> None:
        """After a first step has worked, a refusal is more likely a step too far than a fault in the model."""
        self.most_invalid = _REFUSALS

    def explore(self, position: np.ndarray) -> Point | None:
        with contextlib.suppress(ValueError, torch.linalg.LinAlgError):
            return self._at(position)
        return None

    def _at(self, position: np.ndarray) -> Point | None:
        if self.budget <= 0:
            raise _OutOfEvaluations
        self.budget -= 1
        self.objective.layout.move_to(position)
        try:
            result = self.evaluate()
        except FilterError:
            return None
        self.felt |= (gradient := self.objective.layout.gradient()) != 0
        return Point(position, result.loss, gradient, result.dropped, result.warnings)


def _is_a_refusal(error: ValueError) -> bool:
    """Whether a check in torchpf or in a torch distribution raised it, and not the user's own code."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return str(frame.f_globals.get("__name__")).startswith(("torchpf.", "torch.distributions."))


def begin(objective: Objective, evaluate: Callable[[], Evaluation]) -> tuple[_Trials, Point, Space]:
    result, layout = evaluate(), objective.layout
    _require_finite_gradient(objective)
    first = Point(layout.position(), result.loss, layout.gradient(), result.dropped, result.warnings)
    eps = max(objective.eps, *(torch.finfo(p.dtype).eps for p in layout.parameters))
    space = Space(
        layout.is_log, layout.has_units, 1 / result.readings, is_rough(objective.model), eps, layout.is_weight.any()
    )
    return _Trials(objective, evaluate, first.gradient != 0), first, space


def run_lbfgs(objective: Objective, steps: int | None) -> Run:
    trials, best, space = begin(objective, objective.evaluate)
    readings = round(1 / space.nat)
    yield Evaluation(best.loss, best.dropped, readings, best.warnings)
    points = search.minimise(trials, best, space, trials.explore)
    for _ in range((steps or DEFAULT_STEPS) - 1):
        try:
            best = next(points)
        except StopIteration as end:
            return verdict_on(trials, end.value)
        objective.keep(best.position)
        trials.tolerate()
        yield Evaluation(best.loss, best.dropped, readings, best.warnings)
    if _is_short(steps):
        return _as_asked(steps)
    trials.budget = _LOOK_AHEAD + (0 if space.networks else 2 * min(len(best.position), search.FEW))
    left = _gain_ahead(points, best) / space.nat
    return _without_gradient(trials) or _on_last_step(objective, steps, left, _LITTLE, "")


def run_adam(objective: Objective, steps: int | None, lr: float) -> Run:
    count, scales = steps or DEFAULT_STEPS, {id(x.parameter) for x in objective.priors.named.values() if x.is_log}
    groups = [{"params": p, "lr": 3 * lr if id(p) in scales or is_covariance(p) else lr} for p in objective.parameters]
    optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99))
    schedule, felt = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, count), np.False_
    for step in range(count):
        if step in (0, count * 3 // 4):
            objective.nodes.renew(fine=step > 0, when_stale=True)
        result = objective.evaluate()
        felt = felt | (_require_finite_gradient(objective) != 0)
        objective.keep()
        with unconstrained(objective.parameters):
            nn.utils.clip_grad_norm_(objective.parameters, 1.0)
            optimizer.step()
        schedule.step()
        for message in result.warnings:  # at once, since the last minibatch cannot speak for the others
            warn(message)
        yield result._replace(warnings=())
    if count < _LEAST_CHECKED:
        objective.keep()
        return _as_asked(steps)

    # Adam cannot tell how far it is from the maximum. A few steps of L-BFGS show that, and are then taken back.
    batches, whole = objective.sample(_CHECKED_BATCHES)
    objective.nodes.renew(fine=True, when_stale=False)
    trials, best, space = begin(objective, lambda: objective.evaluate_on(batches))
    objective.keep()
    space = space._replace(has_units=space.has_units & (space.has_units.sum() <= _MOST_SCALED))
    trials.budget, trials.felt = _LOOK_AHEAD + 2 * space.has_units.sum(), trials.felt | felt
    left = _gain_ahead(search.minimise(trials.explore, best, space), best) / space.nat
    # Minibatches leave some noise, and a sample has a maximum of its own, which is about 1/2 higher for each number.
    tolerance = _MUCH / 2 + (0 if whole else len(best.position))
    advice = ' a larger lr, optimizer="lbfgs",' if objective.batch_size is None else " a larger lr, no batch_size,"
    return _without_gradient(trials) or _on_last_step(objective, steps, left, tolerance, advice)


def verdict_on(trials: _Trials, ending: search.Ending) -> Verdict:
    return _without_gradient(trials) or _on_ending(trials.objective, ending)


def ran_out(objective: Objective, steps: int | None, gained: float) -> Verdict:
    """For a run that cannot look ahead. What its last few steps have `gained` stands for what is left."""
    return _as_asked(steps) if _is_short(steps) else _on_last_step(objective, steps, max(gained, _LITTLE), _LITTLE, "")


def _gain_ahead(points: search.Search, start: Point) -> float:
    best = start
    with contextlib.suppress(_OutOfEvaluations, ValueError):
        for best in points:  # noqa: B007
            pass
    return start.gain_to(best)


def _is_short(steps: int | None) -> bool:
    return steps is not None and steps <= DEFAULT_STEPS


def _as_asked(steps: int | None) -> Verdict:
    return Verdict(False, f"It stopped at steps={steps}, and may be short of the maximum.")


def _on_last_step(objective: Objective, steps: int | None, left: float, tolerance: float, advice: str) -> Verdict:
    count = steps or DEFAULT_STEPS
    if left < tolerance:
        return Verdict(True, f"It took all {count} steps, and little log-likelihood is left to gain.")
    # A network can always gain about 1/2 for each weight, just by fitting the noise.
    much = left > max(_MUCH, tolerance) + objective.layout.is_weight.sum()
    reason = (
        f"It ran out of its {count} steps with at least {left:.3g} of log-likelihood left to gain. "
        f"Try more steps,{advice} or guesses that are nearer."
    )
    return Verdict(False, reason, much and not _is_short(steps))


def _on_ending(objective: Objective, ending: search.Ending) -> Verdict:
    layout = objective.layout
    if names := ", ".join(layout.label(i) for i in ending.stranded if not layout.has_edges[i]):
        reason = (
            f"It stopped on a plateau, where the likelihood does not depend on {names}. Check the units of t and of "
            "the guesses, and try starts=8. If the data cannot determine it, give it a prior or hold it fixed."
        )
        return Verdict(False, reason, True)
    if ending.left > _LITTLE:
        reason = (
            f"It stopped on a slope, where about {ending.left:.3g} of log-likelihood seems left to gain but no step "
            "gains any. The filter may fail just beyond, or the likelihood may be noisy or have a kink. Try float64, "
            "tighter tolerances in the Solver, or starts=8."
        )
        return Verdict(False, reason, ending.left > _MUCH)
    names = ", ".join(map(layout.label, sorted([*ending.sunk, *ending.stranded])))
    remark = f" These are at the edge of their range, or hardly matter: {names}." if names else ""
    return Verdict(True, f"It reached a maximum.{remark}")


def _without_gradient(trials: _Trials) -> Verdict | None:
    """Names each `Positive` number, and each other parameter as a whole, whose gradient was always zero."""
    layout = trials.objective.layout
    idle = sorted(set(layout.owner) - set(layout.owner[trials.felt]))
    entries = np.flatnonzero(layout.is_positive & ~trials.felt & ~np.isin(layout.owner, idle))
    if not (names := ", ".join([*(layout.names[i] for i in idle), *map(layout.label, entries.tolist())])):
        return None
    reason = (
        f"It found no gradient for {names}. The model may not use it, may detach or round it, or may be flat around "
        "the guess. Mend that, or hold it fixed with requires_grad_(False)."
    )
    return Verdict(False, reason, True)


def _require_finite_gradient(objective: Objective) -> np.ndarray:
    if not np.isfinite(gradient := objective.layout.gradient()).all():
        names = [n for n, p in objective.model.named_parameters() if p.grad is not None and not p.grad.isfinite().all()]
        raise gradient_error(names)
    return gradient
