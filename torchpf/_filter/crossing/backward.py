"""The Rauch–Tung–Striebel smoother, on the linear model that the default solver fits along its way.

Given the state x' at an interval's end, the one at its start is μ + (x' − μ') J, plus noise of covariance P. Both come
from one Gram–Schmidt process, and the recursion only adds to a root, so no digits cancel under a wide prior.
"""

import functools
from typing import Any

import torch
from torch import Tensor

from ..._algebra.linalg import diagonal, identity
from ..._compiler.control import when
from .auto import carry, least_deviations
from .interval import Interval
from .moments import Crossing, factor, split


def kernel(crossing: Crossing, density: Tensor, moving: Tensor, *interval: Any) -> tuple[Tensor, ...]:
    """μ `(B, 1, d)`, μ', J, and the U and Q of P, for an interval that starts from this density."""
    frame = crossing.family.unpack(density.double())[0]
    mean, zero = frame.mean.unsqueeze(-2), torch.zeros_like(frame.root)
    still = mean, zero + identity(zero), zero, zero
    return mean, *when(moving, functools.partial(_kernel, crossing), still, density, *interval)


def _kernel(crossing: Crossing, density: Tensor, *interval: Any) -> tuple[Tensor, ...]:
    frame = crossing.family.unpack(density.double())[0]
    moments, status = carry(crossing, frame, Interval(*interval))
    mean, spread, noise = split(moments.masked_fill((status != 0)[:, None, None], torch.nan))
    joint, *remaining = factor(spread, noise, least_deviations(crossing, frame, moments), beside=frame.root)
    cross, root = joint.chunk(2, -1)
    return mean, torch.linalg.solve_triangular(root, cross, upper=False), *remaining


def smoother(
    _: None, mean: Tensor, root: Tensor, start: Tensor, end: Tensor, gain: Tensor, spread: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """The smoothed mean and a root of the covariance at an interval's start, from those at its end."""
    spread, limits = torch.cat([root.bmm(gain), spread], -2), torch.finfo(mean.dtype)
    least = limits.eps * spread.abs().amax(-2) + (limits.eps * diagonal(noise).abs()).sqrt() + limits.tiny**0.4
    return start.baddbmm(mean - end, gain), factor(spread, noise, least.unsqueeze(-2))[0]
