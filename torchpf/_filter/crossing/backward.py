"""The Rauch–Tung–Striebel smoother, on the linear model that the default solver fits along its way.

Given the state x' at an interval's end, the one at its start is μ + (x' − μ') J, plus noise of covariance P. Both come
from one Gram–Schmidt process, and the recursion only adds, so no digits cancel under a wide prior.
"""

import functools
from typing import Any

import torch
from torch import Tensor

from ..._compiler.control import when
from .auto import carry, least_deviations
from .interval import Interval
from .moments import Crossing, factor


def kernel(crossing: Crossing, density: Tensor, moving: Tensor, *interval: Any) -> tuple[Tensor, ...]:
    """μ `(B, 1, d)`, μ', J and P, for an interval that starts from this density."""
    frame = crossing.family.unpack(density.double())[0]
    mean, eye = frame.mean.unsqueeze(-2), torch.zeros_like(frame.mean).add(1).diag_embed()
    return mean, *when(moving, functools.partial(_kernel, crossing), (mean, eye, 0 * eye), density, *interval)


def _kernel(crossing: Crossing, density: Tensor, *interval: Any) -> tuple[Tensor, ...]:
    frame = crossing.family.unpack(density.double())[0]
    moments, _ = carry(crossing, frame, Interval(*interval))
    joint, remaining = factor(moments, least_deviations(crossing, frame, moments), beside=frame.root)
    cross, root = joint.chunk(2, -1)
    return moments[:, :1], torch.linalg.solve_triangular(root, cross, upper=False), remaining


def smoother(
    _: None, mean: Tensor, covariance: Tensor, start: Tensor, end: Tensor, gain: Tensor, remaining: Tensor
) -> tuple[Tensor, Tensor]:
    """The smoothed moments at an interval's start, from those at its end."""
    covariance = remaining.baddbmm(gain.mT, covariance.bmm(gain))
    return start.baddbmm(mean - end, gain), (covariance + covariance.mT) / 2
