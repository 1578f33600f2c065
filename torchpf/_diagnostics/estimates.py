"""Carries the estimates and their errors from the stored values to those that the user sees, by the delta method."""

import math
import statistics
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .information import Errors
from .parameters import Block, joined, split

_MOST_POWER = 2.0  # that of a deviation whose variance adds to a larger one


class Shape(NamedTuple):
    """What the likelihood's shape says beyond the covariance, for each row of the summary's table."""

    with_noise: Tensor  # the covariance with the mean logarithm of the predicted readings' deviations
    power: Tensor  # of a `Positive`, in which the log-likelihood has no third derivative. It is 0 for any other.


class Estimates(NamedTuple):
    """Each has an entry for every row of the summary's table."""

    names: list[str]
    estimate: Tensor
    std_error: Tensor
    low: Tensor
    high: Tensor
    covariance: Tensor
    shape: Shape
    flat: Tensor  # these two are as in `Errors`
    confounded: Tensor


def estimates(
    blocks: list[Block],
    position: Tensor,
    errors: Errors,
    noise_gradient: Tensor,
    skew: Tensor,
    level: float,
    counts: dict[int, int],
) -> Estimates:
    """`counts` has, by its parameter's id, how many sequences each typical value of a population is the mean of."""
    parts = list(split(position, blocks))
    estimate = joined([block.entries(values) for block, values in parts])
    jacobian = torch.block_diag(estimate.new_zeros(0, 0), *(block.jacobian(values) for block, values in parts))

    # Only a mixture's share depends on other free values than its own.
    depends, is_free = jacobian != 0, joined([block.free[block.reported] for block in blocks]).bool()
    confounded = (depends & errors.confounded).any(1)
    flat = depends.any(1) & ~(depends & ~errors.flat).any(1)
    flat[is_free] |= errors.flat
    flat &= ~confounded

    unknown, covariance = flat | confounded, jacobian @ errors.covariance @ jacobian.T
    covariance = covariance.masked_fill(unknown | unknown.unsqueeze(1), torch.nan)
    covariance.diagonal()[unknown] = torch.inf
    std_error = covariance.diagonal().sqrt()
    factors = [estimate.new_full((int(b.reported.sum()),), _factor(level, counts.get(id(b.parameter)))) for b in blocks]
    half = joined(factors) * std_error
    low, high = (_moved(blocks, estimate, step) for step in (-half, half))
    names = [name for block in blocks for name in block.labels(block.reported)]
    with_noise = (jacobian @ errors.covariance @ noise_gradient).masked_fill(unknown, 0)
    # A parabola in exp(λ·x) has a third derivative by x that is 3λ times its second.
    powers = (skew / 3).clamp(-_MOST_POWER, _MOST_POWER)
    power = joined(
        [x if b.is_log and not b.is_shares else x.new_zeros(int(b.reported.sum())) for b, x in split(powers, blocks)]
    )
    return Estimates(names, estimate, std_error, low, high, covariance, Shape(with_noise, power), flat, confounded)


def _factor(level: float, count: int | None) -> float:
    """The interval's half-width in standard errors: the normal's, or for a mean of `count` draws Student's.

    The latter allows too that the spread, by maximum likelihood, has divided by `count` and not by one less.
    """
    if count is None or count < 2:
        return -statistics.NormalDist().inv_cdf((1 - level) / 2)
    # Under t = √ν tan(angle), Student's density is a power of the cosine.
    angles = np.linspace(0, min(math.pi / 2, 12 / math.sqrt(count)), 20_001)
    mass = np.cumsum(np.cos((angles[1:] + angles[:-1]) / 2) ** (count - 2))
    return math.sqrt(count) * math.tan(np.interp(level * mass[-1], mass, angles[1:]))


def _moved(blocks: list[Block], estimate: Tensor, step: Tensor) -> Tensor:
    """A positive entry takes the step in its logarithm, and one with two limits in its log-odds, to stay in range."""
    parts = []
    sizes = [int(block.reported.sum()) for block in blocks]
    for block, value, own in zip(blocks, *(x.split(sizes) if blocks else () for x in (estimate, step)), strict=True):
        if block.limits is None:
            parts.append((value * (own / value).exp()).where(block.is_positive(), value + own))
            continue
        low, width = block.limits[0], block.limits[1] - block.limits[0]
        share = ((value - low) / width).clamp(0, 1)
        odds = (share.logit() + own / (width * share * (1 - share))).where(own.isfinite(), own)
        parts.append((low + width * odds.sigmoid()).where(own != 0, value))
    return joined(parts)
