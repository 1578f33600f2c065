"""Propagates states that are known exactly, under an SDE with no noise: an ODE, with no covariance to carry."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from .._compiler.control import attempt, branch, repeat, select
from .._execution.runners import compilable
from .._status import Status
from .._timeline.data import Data
from .._timeline.interval import Interval
from .default.moments import MomentEquations
from .default.solver import MOMENT_SOLVER, Integrated, integrate
from .method import Belief, Equation, Method, Settings
from .runge_kutta import FIFTH_LESS_FOURTH, combine, runge_kutta

_MOST_TRIALS = 400  # in one interval. A state that needs more is stiff, and the Gaussian's solver takes over.
# A step may err by rtol times the sum of the state's movement, and of these shares of its size and of its greatest yet.
_OF_SIZE, _OF_PEAK = 1e-2, 1e-4


class _Progress(NamedTuple):
    x: Tensor  # (B, d)
    peak: Tensor  # (B, d): the greatest size that each state has had
    position: Tensor  # this and the next are fractions of the interval
    proposed_step: Tensor
    trials: Tensor


class _Trial(NamedTuple):
    error: Tensor  # over what is allowed
    x: Tensor


class PointSolver(Method):
    """Its densities `(B, 2d)` hold the states and their peaks. The family has a `gaussian` for the hard cases."""

    adaptive = follows_switches = takes_points = True

    def prepare(self, equation: Equation, settings: Settings, data: Data) -> MomentEquations:
        return MOMENT_SOLVER.prepare(equation._replace(family=equation.family.gaussian), settings, data)

    def propagate(self, prepared: MomentEquations, start: Belief, interval: Interval) -> Belief:
        return _propagate(prepared, start.density, interval)


@compilable("solver", graph=False)
def _propagate(equations: MomentEquations, density: Tensor, interval: Interval) -> Belief:
    x, peak = density.double().chunk(2, -1)
    peak, structure = peak.detach().maximum(x.detach().abs()), equations.structure
    if structure.linear or structure.has_kinks or structure.turns:
        x, status = _as_a_gaussian(equations, x, interval)
    else:
        zero = torch.zeros_like(interval.length)
        start = _Progress(x, peak, zero, zero + 0.25, zero)
        x, peak, position, *_ = repeat(zero == 0, functools.partial(_try_step, equations), start, interval)
        rest, so_far = interval.part(position.detach(), 1 - position.detach()), Integrated(x, zero.long())
        x, status = branch(position < 1, functools.partial(_as_a_gaussian, equations), so_far, x, rest)
    end = torch.cat([x, peak.detach()], -1).to(density.dtype)
    status = torch.where((status == 0) & ~end.isfinite().all(-1), int(Status.DIVERGED), status)
    return Belief(select(status == 0, end, density), status)


def _as_a_gaussian(equations: MomentEquations, x: Tensor, interval: Interval) -> Integrated:
    """By the default solver, which is exact for a linear drift, and takes care over kinks, cycles and stiffness."""
    limits = torch.finfo(equations.dtype)
    spread = (x.detach().abs() * (4 * limits.eps) + limits.tiny**0.4).diag_embed()
    moments, status = integrate(equations, torch.cat([x.unsqueeze(1), spread, torch.zeros_like(spread)], 1), interval)
    return Integrated(moments[:, 0], status)


def _try_step(equations: MomentEquations, state: _Progress, interval: Interval) -> tuple[Tensor, _Progress]:
    peak, position, proposed, trials = (part.detach() for part in state[1:])
    if interval.longest_step is not None:
        proposed = proposed.minimum(interval.longest_step.detach() / interval.length.detach())
    last = proposed >= 1 - position
    size, unknown = torch.where(last, 1 - position, proposed), _Trial(torch.full_like(position, torch.inf), state.x)
    step = functools.partial(_step, equations)
    error, after = attempt(size > 0, step, unknown, state.x, peak, position, size, interval)
    accepted = error <= 1
    position = torch.where(accepted, torch.where(last, 1.0, position + size), position)
    x, growth = select(accepted, after, state.x), (0.85 * error.detach() ** -0.2).clamp(0.1, 5)
    going = (position < 1) & (trials + 1 < min(_MOST_TRIALS, equations.max_steps))
    return going, _Progress(x, peak.maximum(x.detach().abs()), position, size * growth, trials + 1)


def _step(
    equations: MomentEquations, x: Tensor, peak: Tensor, position: Tensor, size: Tensor, interval: Interval
) -> _Trial:
    """One step of Cash and Karp's pair of orders 5 and 4."""

    def slope(stage: int, state: Tensor) -> Tensor:
        when = interval.at(position.add(size, alpha=equations.tableau.times[stage]))
        return equations.dynamics.drift(when, state.to(equations.dtype).unsqueeze(1))[:, 0].double()

    after, slopes = runge_kutta(equations.tableau, slope, x, duration := size * interval.length)
    with torch.no_grad():
        allowed = equations.rtol * ((after - x).abs() + _OF_SIZE * after.abs() + _OF_PEAK * peak) + 1e-100
        allowed = allowed + torch.finfo(equations.dtype).eps * after.abs()
        error = ((duration.unsqueeze(-1) * combine(FIFTH_LESS_FOURTH, slopes)).abs() / allowed).amax(-1)
        error = torch.where(error + allowed.sum(-1) < torch.inf, error, torch.inf)
    return _Trial(error, after)


POINT_SOLVER = PointSolver()
