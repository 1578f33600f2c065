"""Fixed Runge–Kutta steps in ν, equal to torchdiffeq's where it has the method.

`odeint` itself waits for the device, and cannot be traced.
"""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._algebra.tables import Tables, kept
from .._compiler.control import repeat_times
from .._families.family import Family, Function
from .._model.calling import When
from .._model.sde import Dynamics
from .._status import Status
from .._timeline.interval import Interval
from .settings import FIXED_TABLEAUS


class Tableau(Tables):
    """A method's coefficients, as shares of an interval that is crossed in `count` steps."""

    always_double = True

    def __init__(self, method: str, count: int) -> None:
        rows = FIXED_TABLEAUS[method]
        self.stages, self.in_covariance = len(rows), method == "covariance_euler"
        # Row i has slope i's weight in each later stage, and last in the step. The row after those has the step itself.
        weights = np.array([(*row, *[0] * (len(rows) - len(row)), 1) for row in rows]).T
        self.weights = torch.from_numpy(np.ascontiguousarray(weights / count))
        self.nodes = torch.from_numpy(np.array([0, *map(sum, rows[:-1]), 1]) / count)


def tableau(method: str, count: int) -> Tableau:
    return kept(Tableau, (method, count), lambda: Tableau(method, count))


def cross(constants: tuple[Any, int], density: Tensor, *interval: Any) -> tuple[Tensor, ...]:
    """The density at the interval's end, and the status."""
    return take_steps(functools.partial(fixed_step, constants[0]), constants[1], density, *interval)


def take_steps(step: Function, count: int, density: Tensor, *interval: Any) -> tuple[Tensor, ...]:
    def advance(density: Tensor, status: Tensor, position: Tensor, *interval: Any) -> tuple[Tensor, ...]:
        density, found, position = step(density, position.detach(), *interval)
        return density, status.maximum(found), position

    start = torch.zeros_like(interval[0], dtype=torch.int64), torch.zeros_like(interval[0])
    return repeat_times(count, advance, (density, *start), *interval)[:2]


def fixed_step(
    constants: tuple[Dynamics, Family, Tableau], density: Tensor, position: Tensor, *rest: Any
) -> tuple[Tensor, ...]:
    """One step, from a share of the way through the interval on; its status, and the share at which it ends."""
    (dynamics, family, method), interval, dtype = constants, Interval(*rest), density.dtype
    *weights, step = (method.weights.unsqueeze(-1) * interval.length).unbind()
    fractions = method.nodes.unsqueeze(-1) + position
    t, inputs = interval.at(fractions[:-1])
    held = inputs.unbind() if inputs is not None and interval.change is not None else [inputs] * method.stages
    stage = density.double()
    later = stage.expand(method.stages, -1, -1)  # each slope is added to all the stages after it at once
    for i, when in enumerate(map(When, t.to(dtype).unbind(), held)):
        rate = family.double_rate(dynamics, when, stage, step[0], dtype)
        if method.in_covariance:
            stage = family.add_in_covariance(stage, rate * step[0].unsqueeze(-1))
        else:
            first, later = later.addcmul(weights[i][i:].unsqueeze(-1), rate).split([1, len(later) - 1])
            stage = first.squeeze(0)
    status = family.fault(stage := stage.to(dtype), Status.NON_FINITE_STEP)
    return torch.where((status == 0).unsqueeze(-1), stage, density), status, fractions[-1]
