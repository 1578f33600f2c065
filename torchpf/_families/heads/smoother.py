"""A head's Rauch–Tung–Striebel smoother, and its paths.

With the filtered N(μ, Σ) at one row, and N(μ', Σ') predicted from it at the next, the gain is G = Σ Fᵀ Σ'⁻¹. Given the
next state x', this one is

    μ + G (x' − μ') + noise of covariance (I − G F) Σ (I − G F)ᵀ + G Q Gᵀ

which is a sum of squares, so no digits cancel. It is singular over an empty gap, so a path does not factor it. It
draws a pair of states from the filter and the transition, and puts them in place of μ and μ' (Matheron's rule).
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .kalman import Gaussians, Transition, added_variance, moved_mean, propagator
from .matrices import batch_first, batch_last, congruence, identity, invert, times_transpose, times_vector


class Passage(NamedTuple):
    """From one row to the next. For a path, the filtered mean is a draw from that density."""

    filtered: Gaussians
    transition: Transition
    draws: Tensor | None  # for a path: standard normal, for the transition's noise


class Kernel(NamedTuple):
    """x = gain x' + shift + noise of this covariance, which is None for a path."""

    gain: Tensor
    shift: Tensor
    covariance: Any


def step_back(_: None, later: Gaussians, passage: Passage) -> tuple[Gaussians, Gaussians]:
    """A step for `scan`: the smoothed density at a passage's start, from that at its end."""
    mean, covariance = batch_last(later)
    back = kernel(batch_last(passage), covariance)
    earlier = batch_first(Gaussians(times_vector(back.gain, mean) + back.shift, back.covariance))
    return earlier, earlier


def draw_back(_: None, later: Gaussians, passage: Passage) -> tuple[Gaussians, Gaussians]:
    """The same for a point of a path."""
    back = kernel(batch_last(passage))
    return (
        earlier := batch_first(Gaussians(times_vector(back.gain, batch_last(later.mean)) + back.shift, None))
    ), earlier


def kernel(passage: Passage, later: Tensor | float = 0.0) -> Kernel:
    """With the batch last. Given the covariance of x' as `later`, the result's includes what that adds."""
    (mean, covariance), (factors, centre) = passage.filtered, passage.transition
    matrix = propagator(factors)
    ahead, variance = moved_mean(mean, matrix, centre), added_variance(matrix)
    cross, added = times_transpose(covariance, matrix), identity(matrix) * variance
    gain = times_transpose(cross, invert(times_transpose(matrix, cross.transpose(0, 1)) + added)[0])
    if passage.draws is not None:
        noise = torch.where(variance > 0, variance, 1).sqrt() * (variance > 0) * passage.draws  # √0 has no slope
        return Kernel(gain, mean - times_vector(gain, ahead + noise), None)
    rest = identity(gain) - times_transpose(gain, matrix.transpose(0, 1))
    return Kernel(
        gain, mean - times_vector(gain, ahead), congruence(rest, covariance) + congruence(gain, added + later)
    )
