"""Moments of truncated and clipped normals, in float64 and from operations that the compiler supports."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_FAR, _TERMS = 8.0, 14  # beyond 8 deviations, 14 terms of Laplace's continued fraction are exact to rounding
_REACH = 37.0  # limits are clamped to this many deviations, since the density underflows soon after
_NARROW = 1e-4  # on a narrower interval the closed forms cancel, so a Taylor series is used
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class Truncated(NamedTuple):
    log_mass: Tensor
    mean: Tensor
    variance: Tensor
    excess: Tensor  # mean − edge, which a subtraction would lose far out in the tail


def above(edge: Tensor) -> Truncated:
    """The mass and moments of a standard normal z given z > edge, with precise values and gradients at any edge."""
    is_far = edge > _FAR
    near, far = torch.where(is_far, 0, edge), torch.where(is_far, edge, _FAR)
    mass, likely = _tail(near), near < 0
    log_mass = torch.where(likely, (-_tail(torch.where(likely, -near, 0))).log1p(), mass.log())
    mean = _density(near) / mass
    rest = torch.zeros_like(far)
    for k in range(_TERMS, 1, -1):
        rest = k / (far + rest)
    excess = 1 / (far + rest)
    return Truncated(
        torch.where(is_far, normal_log_pdf(far) - (far + excess).log(), log_mass),
        torch.where(is_far, far + excess, mean),
        torch.where(is_far, excess * (rest - excess), 1 - mean * (mean - near)),
        torch.where(is_far, excess, mean - near),
    )


def clipped(mean: Tensor, std: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of a normal that is clipped to [low, high]."""
    anchor = mean.detach().clamp(low, high)  # moments about this do not cancel when most mass is at a limit
    start, lower, upper = ((x - mean).clamp(-_REACH * std, _REACH * std) / std for x in (anchor, low, high))
    (up, up_square), (down, down_square) = _clipped_moments(start, upper), _clipped_moments(-start, -lower)
    return anchor + std * (up - down), std.square() * (up_square + down_square - (up - down).square())


def _clipped_moments(start: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the mean square of z − start, with z clipped to [start, end]."""
    width, tail, density, beyond = end - start, _tail(start), _density(start), _tail(end)
    first, last = density - start * tail, _density(end) - end * beyond
    square = (tail - start * first) - (beyond - end * last) - 2 * width * last
    mean = torch.where(width < _NARROW, width * (tail - width * density / 2), first - last)
    return mean, torch.where(width < _NARROW, width.square() * (tail - width * density * 2 / 3), square)


def normal_cdf(z: Tensor) -> Tensor:
    return (z * -math.sqrt(0.5)).erfc() / 2


def normal_log_pdf(z: Tensor) -> Tensor:
    return -z.square() / 2 - _LOG_ROOT_TWO_PI


def _tail(z: Tensor) -> Tensor:
    return normal_cdf(-z)


def _density(z: Tensor) -> Tensor:
    return normal_log_pdf(z).exp()
