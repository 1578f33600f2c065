"""Fixed Runge–Kutta steps in ν, equal to torchdiffeq's where it has the method.

`odeint` itself waits for the device, and cannot be traced.
"""

import functools
from typing import Any

import torch
from torch import Tensor

from ..._compiler.control import repeat_times
from ..._families.family import Family, Function
from ..._model.sde import Dynamics
from ..._status import Status
from ..solver import FIXED_TABLEAUS
from .interval import Interval


def cross(constants: tuple[Any, int], density: Tensor, *interval: Any) -> tuple[Tensor, ...]:
    """The density at the interval's end, and the status."""
    return take_steps(functools.partial(fixed_step, constants[0]), constants[1], density, *interval)


def take_steps(step: Function, count: int, density: Tensor, *interval: Any) -> tuple[Tensor, ...]:
    def advance(density: Tensor, status: Tensor, position: Tensor, *interval: Any) -> tuple[Tensor, ...]:
        position = position.detach()
        density, found = step(density, position, torch.full_like(position, 1 / count), *interval)
        return density, status.maximum(found), position + 1 / count

    zero = torch.zeros_like(interval[0])
    return repeat_times(count, advance, (density, zero.long(), zero), *interval)[:2]


def fixed_step(
    constants: tuple[Dynamics, Family, str], density: Tensor, position: Tensor, share: Tensor, *rest: Any
) -> tuple[Tensor, Tensor]:
    """One step, over a `share` of the interval from `position` on; and the status."""
    (dynamics, family, method), interval = constants, Interval(*rest)
    slopes: list[Tensor] = []
    stage, fraction, step = density, position, share * interval.length
    for weights in FIXED_TABLEAUS[method]:
        slopes.append(family.rate(dynamics, interval.at(fraction), stage, step) * step.to(density.dtype).unsqueeze(-1))
        stage, fraction = density, position + sum(weights) * share
        for weight, slope in zip(weights, slopes, strict=True):
            stage = stage.add(slope, alpha=weight)
    if method == "covariance_euler":
        stage = family.add_in_covariance(density, slopes[0])
    status = family.fault(stage, Status.NON_FINITE_STEP)
    return torch.where((status == 0).unsqueeze(-1), stage, density), status
