"""The Rauch–Tung–Striebel smoother, on the linear model that the default solver fits along its way.

Given the state x' at an interval's end, the one at its start is μ + (x' − μ') J, plus noise of covariance P. Both come
from one Gram–Schmidt process, and the recursion only adds to a root, so no digits cancel under a wide prior.
"""

import functools
from typing import Any

import torch
from torch import Tensor

from ..._algebra.linalg import diagonal, factor, identity
from ..._compiler.control import when
from ..._model.calling import When
from ..._solvers.default.moments import Crossing, at_rest, split
from ..._solvers.default.solver import carry, least_deviations
from ..._timeline.interval import Interval


def kernel(crossing: Crossing, density: Tensor, moving: Tensor, jumping: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    """μ `(B, 1, d)`, μ', J, and the U and Q of P, from a row's filtered density through its jump and the next interval.

    `rest` is that row's time and inputs, and then the interval.
    """
    frame = crossing.family.unpack(density.double())[0]
    mean, zero = frame.mean.unsqueeze(-2), torch.zeros_like(frame.root)
    still, changing = (mean, zero + identity(zero), zero, zero), functools.partial(_kernel, crossing)
    return mean, *when(moving | jumping, changing, still, density, moving, jumping, *rest)


def _kernel(crossing: Crossing, density: Tensor, moving: Tensor, jumping: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    def jump(density: Tensor, *row: Any) -> tuple[Tensor]:
        parts = crossing.dynamics, When(*row), crossing.family.unpack(density.double())[0], crossing.dtype
        return (torch.cat(crossing.family.transport(*parts), -2),)

    def cross(moments: Tensor, *interval: Any) -> tuple[Tensor, Tensor]:
        return carry(crossing, moments, Interval(*interval))

    moments = at_rest(frame := crossing.family.unpack(density.double())[0])
    if crossing.dynamics.g is not None:
        (moments,) = when(jumping, jump, [moments], density, *rest[:2])
    moments, status = when(moving, cross, (moments, torch.zeros_like(moving).long()), moments, *rest[2:])
    mean, spread, noise = split(moments.masked_fill((status != 0)[:, None, None], torch.nan))
    joint, *remaining = factor(spread, noise, least_deviations(crossing, frame, moments), beside=frame.root)
    shared, root = joint.chunk(2, -1)
    return mean, torch.linalg.solve_triangular(root, shared, upper=False), *remaining


def smoother(
    _: None, mean: Tensor, root: Tensor, start: Tensor, end: Tensor, gain: Tensor, spread: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """The smoothed mean and a root of the covariance at an interval's start, from those at its end."""
    return start.baddbmm(mean - end, gain), root_of(torch.cat([root.bmm(gain), spread], -2), noise)


def root_of(spread: Tensor, noise: Tensor) -> Tensor:
    """Of UᵀU + Q, which may be singular."""
    limits = torch.finfo(spread.dtype)
    least = limits.eps * spread.abs().amax(-2) + (limits.eps * diagonal(noise).abs()).sqrt() + limits.tiny**0.4
    return factor(spread, noise, least.unsqueeze(-2))[0]
