"""A fixed number of Runge–Kutta steps of the flow, equal to torchdiffeq's where it has the method.

`odeint` itself waits for the device, and cannot be traced.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._compiler.control import repeat_times, select
from .._execution.runners import compilable
from .._model.calling import When
from .._status import Status
from .._timeline.data import Data
from .._timeline.interval import Interval
from .method import Belief, Equation, Method, Settings
from .runge_kutta import Tableau, runge_kutta


class _Prepared(NamedTuple):
    equation: Equation
    tableau: Tableau
    steps: int
    in_covariance: bool


class _Progress(NamedTuple):
    density: Tensor
    status: Tensor
    position: Tensor  # the fraction of the interval that is behind


class FixedSteps(Method):
    """If `in_covariance`, the step of a one-stage method is straight in the covariance, and not in the coordinates."""

    def __init__(self, tableau: Tableau, in_covariance: bool = False) -> None:
        self.tableau, self.in_covariance = tableau, in_covariance

    def prepare(self, equation: Equation, settings: Settings, data: Data) -> _Prepared:
        equation = equation._replace(dynamics=equation.dynamics.squared(equation.family.d, data.y.device))
        return _Prepared(equation, self.tableau.like(data.y), settings.steps, self.in_covariance)

    def propagate(self, prepared: _Prepared, start: Belief, interval: Interval) -> Belief:
        progress = _Progress(start.density, start.status, torch.zeros_like(interval.length))
        end = repeat_times(prepared.steps, lambda *batch: _step(prepared, *batch), progress, interval)
        return Belief(end.density, end.status)

    def evaluations(self, steps: int) -> float:
        return steps * self.tableau.stages


@compilable("fixed step")
def _step(prepared: _Prepared, progress: _Progress, interval: Interval) -> _Progress:
    """The stages are in float64, whatever the data's dtype."""
    equation, tableau, duration = prepared.equation, prepared.tableau, interval.length / prepared.steps
    positions = progress.position.detach().add(tableau.nodes.unsqueeze(-1), alpha=1 / prepared.steps)
    t, inputs, *_ = interval.at(positions[:-1])
    held = inputs.unbind() if inputs is not None and interval.change is not None else [inputs] * tableau.stages
    stages = [When(*own, interval.inflow) for own in zip(t.to(equation.dtype).unbind(), held, strict=True)]
    start = progress.density.double()
    if prepared.in_covariance:
        end = equation.family.add_in_covariance(start, equation.rate(stages[0], start, duration) * duration[:, None])
    else:
        end = runge_kutta(tableau, lambda i, state: equation.rate(stages[i], state, duration), start, duration).end
    status = equation.family.fault(end := end.to(equation.dtype), Status.NON_FINITE_STEP)
    return _Progress(select(status == 0, end, progress.density), progress.status.maximum(status), positions[-1])
