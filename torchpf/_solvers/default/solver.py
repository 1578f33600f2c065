"""The loop of trial steps across an interval. Nothing is remembered from one interval to the next."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.linalg import covariance_root, diagonal, invert_lower
from ..._analysis.model import structure_of
from ..._analysis.switches import state_switches
from ..._bundles import map_tensors
from ..._compiler.control import attempt_one, branch, repeat, select
from ..._compiler.internals import has_hooks
from ..._execution.runners import compilable
from ..._status import THIN, Status, warn
from ..._timeline.data import Data
from ..._timeline.interval import Interval
from ..method import Belief, Equation, Method, Settings
from ..runge_kutta import CASH_KARP
from . import explicit, exponential, linear
from .crossings import Step, error_of_bands
from .moments import MomentEquations, Trial, at_start, least_deviations, linearise, split, without_rounding
from .saltation import needs_saltation, with_saltation
from .step_size import Controller

_THIN = 1e-11  # of the variance that noise has added to a state: what is left given the others then has five digits


class Integrated(NamedTuple):
    moments: Tensor
    status: Tensor


class MomentSolver(Method):
    adaptive = follows_switches = takes_points = True

    def prepare(self, equation: Equation, settings: Settings, data: Data) -> MomentEquations:
        if equation.flow is not None and has_hooks(equation.flow):
            warn('The default solver for a Gaussian does not call model.flow or its hooks. Try Solver("dopri5").')
        structure = structure_of(equation.dynamics, data, equation.family.recorded_nodes)
        model = equation.dynamics, structure, equation.family, equation.dtype
        equations = MomentEquations(*model, CASH_KARP.like(data.y), settings.rtol, settings.atol, settings.max_steps)
        if structure.linear:
            return equations._replace(usual_gap=linear.usual_gap(equations, data, compiled=equation.flow is None))
        if not data.moves:
            return equations
        return equations._replace(switches=state_switches(equation.dynamics, equation.family.recorded_nodes))

    def propagate(self, prepared: MomentEquations, start: Belief, interval: Interval) -> Belief:
        return _propagate(prepared, start.density, interval)


@compilable("solver", graph=False)
def _propagate(equations: MomentEquations, density: Tensor, interval: Interval) -> Belief:
    """From the family's coordinates to the moments, across the interval, and back."""
    family = equations.family
    start = family.frame(density.double())
    moments, status = integrate(equations, at_start(start), interval)
    mean, spread, noise = split(moments)
    root = covariance_root(spread, noise, least_deviations(equations, start, moments)).root
    thin = (diagonal(root).square() < _THIN * diagonal(noise)).any(-1)
    mean = family.undo_overshoot(start.mean, mean[:, 0], torch.linalg.vector_norm(root.detach(), dim=-2))
    end = family.pack(mean, invert_lower(root)).to(density.dtype)
    status = torch.where(status == 0, family.fault(end, Status.DIVERGED), status)
    return Belief(select(status == 0, end, density), torch.where((status == 0) & thin, THIN, status))


def integrate(equations: MomentEquations, moments: Tensor, interval: Interval) -> Integrated:
    """The moments at the interval's end."""
    if equations.structure.linear:
        return Integrated(*linear.integrate(equations, moments, interval))
    zero = torch.zeros_like(interval.length)
    controller = Controller(
        position=zero, proposed_step=zero + 1, trials=zero, setbacks=zero, stalled=zero, step_at_jump=zero
    )
    start = Integrated(moments, zero.long()), controller
    end, _ = repeat(zero == 0, functools.partial(_try_step, equations), start, interval)
    return end


def _try_step(
    equations: MomentEquations, state: tuple[Integrated, Controller], interval: Interval
) -> tuple[Tensor, tuple[Integrated, Controller]]:
    """One trial step, which is kept if its error is small enough; and whether each sequence goes on."""
    (moments, status), controller = state[0], map_tensors(Tensor.detach, state[1])
    first = linearise(equations, moments, interval.at(controller.position))
    first = without_rounding(equations, moments, first, interval.length)
    plan = controller.plan(equations, moments, first, interval)
    unknown = torch.full_like(plan.step, torch.inf)
    trial, given = Trial(unknown, unknown, moments), (moments, first, controller.position, plan.step, interval)
    methods = (~plan.exponential, explicit.step), (plan.exponential, exponential.step)
    trial = attempt_one(
        [(own & plan.finite, functools.partial(step, equations)) for own, step in methods], trial, *given
    )
    step = Step(moments, trial.moments, first, controller.position, plan.step)
    if equations.switches is not None and (equations.switches.number > 1 or equations.switches.curved):
        missed = branch(trial.error <= 1, functools.partial(error_of_bands, equations), 0 * plan.step, step, interval)
        trial = trial._replace(error=trial.error.maximum(missed), lasting_error=trial.lasting_error.maximum(missed))
    accepted, controller = controller.judge(plan, trial)
    if needs_saltation(equations, step):
        moments = branch(accepted, functools.partial(with_saltation, equations), moments, step, interval)
    else:
        moments = select(accepted, trial.moments, moments)

    done = accepted & plan.last
    vanished = controller.proposed_step < 1e-13 * controller.position + 1e-30  # it would hardly change the position
    for failed, code in (
        (controller.trials >= equations.max_steps, Status.TOO_MANY_STEPS),
        (~plan.finite | vanished, Status.DIVERGED),
        (~plan.finite & (controller.trials == 1), Status.NON_FINITE_FLOW),
    ):
        status = status.masked_fill(failed & ~done, int(code))
    return ~done & (status == 0), (Integrated(moments, status), controller)


MOMENT_SOLVER = MomentSolver()
