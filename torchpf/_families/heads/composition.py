"""A head's filter and smoother as maps that compose, for a scan in parallel over time.

They are the elements of Särkkä and García-Fernández's temporal parallelisation of Bayesian smoothers. The batch comes
first and vectors are columns, so that each product is one operation.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._execution.parallel import Composition
from ..._solvers.method import Belief
from .kalman import Gaussians, added_variance, propagator, unpack
from .matrices import batch_first, batch_last
from .smoother import Kernel, Passage, kernel


class Stretch(NamedTuple):
    """Some rows, given the state x before them.

    After them the state is N(gain x + shift, covariance). Their log-likelihood is slope·x − ½ x precision x, plus a
    constant.
    """

    gain: Tensor
    shift: Tensor
    covariance: Tensor
    slope: Tensor
    precision: Tensor


def _stretch(row: Any) -> Stretch:
    (factors, centre), terms = batch_last((row.interval, row.reading))
    matrix = propagator(factors)
    matrix, variance, centre, (slope, precision) = batch_first((matrix, added_variance(matrix), centre, unpack(terms)))
    noise, slope = variance.diag_embed(), slope.unsqueeze(-1)
    shift = torch.zeros_like(slope) if centre is None else _minus(centre.unsqueeze(-1), matrix, centre.unsqueeze(-1))
    kept = _kept(noise, precision)
    gain, pull = kept.bmm(matrix), _minus(slope, precision, shift)
    after = kept.bmm(shift.baddbmm(noise, slope)), kept.bmm(noise)
    return Stretch(gain, *after, gain.mT.bmm(pull), gain.mT.bmm(precision.bmm(matrix)))


def _joined(first: Stretch, second: Stretch) -> Stretch:
    kept = _kept(first.covariance, second.precision)
    forward, backward = second.gain.bmm(kept), kept.bmm(first.gain).mT
    return Stretch(
        forward.bmm(first.gain),
        *_after(first.shift, first.covariance, forward, second),
        first.slope.baddbmm(backward, _minus(second.slope, second.precision, first.shift)),
        first.precision.baddbmm(backward, second.precision.bmm(first.gain)),
    )


def _filtered(before: Belief, stretch: Stretch) -> Belief:
    mean, covariance = before.density
    forward = stretch.gain.bmm(_kept(covariance, stretch.precision))
    mean, covariance = _after(mean.unsqueeze(-1), covariance, forward, stretch)
    return before._replace(density=Gaussians(mean.squeeze(-1), covariance))


def _after(mean: Tensor, covariance: Tensor, forward: Tensor, stretch: Stretch) -> tuple[Tensor, Tensor]:
    """The moments after a stretch, from those before it. `forward` is its gain times `_kept`."""
    mean = stretch.shift.baddbmm(forward, mean.baddbmm(covariance, stretch.slope))
    return mean, stretch.covariance.baddbmm(forward.bmm(covariance), stretch.gain.mT)


def _kept(covariance: Tensor, precision: Tensor) -> Tensor:
    """(I + Σ J)⁻¹: how much of a prediction is left after the readings. It exists even if Σ and J are singular."""
    eye = torch.eye(covariance.shape[-1], dtype=covariance.dtype, device=covariance.device)
    return torch.linalg.inv_ex(eye.baddbmm(covariance, precision)).inverse


def _minus(vector: Tensor, matrix: Tensor, other: Tensor) -> Tensor:
    return vector.baddbmm(matrix, other, alpha=-1)


def _kernel(passage: Passage) -> Kernel:
    return batch_first(kernel(batch_last(passage)))


def _chained(first: Kernel, second: Kernel) -> Kernel:
    return Kernel(second.gain.bmm(first.gain), *_smoothed(Gaussians(first.shift, first.covariance), second))


def _smoothed(later: Gaussians, back: Kernel) -> Gaussians:
    mean = back.gain.bmm(later.mean.unsqueeze(-1)).squeeze(-1) + back.shift
    if back.covariance is None:
        return Gaussians(mean, None)
    return Gaussians(mean, back.covariance.baddbmm(back.gain.bmm(later.covariance), back.gain.mT))


FILTERING, SMOOTHING = Composition(_stretch, _joined, _filtered), Composition(_kernel, _chained, _smoothed)
