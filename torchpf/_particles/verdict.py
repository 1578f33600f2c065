"""The particles' estimate with its error, and what it proves about the filter's."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

# The filter disagrees if its error surely exceeds so many nats, and also so many for each row with a reading:
_LEAST, _PER_ROW = 1.0, 0.07  # over all the sequences
_LEAST_IN_ONE, _PER_ROW_IN_ONE = 5.0, 0.2  # or in any one of them
_AGREEMENT = 1.5  # it agrees if the error is surely below this many times the first limit
_SURE = 3.0  # standard errors
_LUCK = 7.0  # an unbiased estimate of a likelihood is this many nats too high less than once in a thousand times
_MOST_VARIANCE = 2.0  # between replicas in one row. Beyond it, their spread understates how far they all fall short.


class Estimate(NamedTuple):
    """Of each row's log-likelihood. Every part is `(B, T)`, but for the standard error of a sequence's sum."""

    steps: Tensor
    step_error: Tensor
    reliable: Tensor  # whether the errors can be believed. Elsewhere the estimate is likely to be too low.
    std_error: Tensor

    @classmethod
    def of(cls, log_evidence: Tensor, doubtful: Tensor) -> "Estimate":
        """From each replica's results `(B, T, replicas)`. A replica's product over the rows is unbiased."""
        replicas, running = log_evidence.shape[-1], log_evidence.cumsum(1)
        total = running.logsumexp(-1) - math.log(replicas)
        steps = total.diff(dim=1, prepend=torch.zeros_like(total[:, :1]))
        variance = log_evidence.var(-1).nan_to_num(torch.inf, torch.inf)
        # The rows' variances have many degrees of freedom, but miss what one row's luck does to the next.
        whole = variance.sum(1).maximum(running[:, -1].var(-1).nan_to_num(torch.inf, torch.inf))
        step_error = (variance * running.softmax(-1).square().sum(-1)).sqrt().nan_to_num(torch.inf, torch.inf)
        reliable = (doubtful | (variance > _MOST_VARIANCE)).cumsum(1) == 0
        return cls(steps, step_error, reliable, _pooled_error(whole, replicas))


def _pooled_error(variance: Tensor, replicas: int) -> Tensor:
    """The root mean square error of the log of a mean of log-normal numbers, which falls short by half its variance."""
    pooled = torch.logaddexp(variance, torch.full_like(variance, math.log(replicas - 1))) - math.log(replicas)
    return (pooled.clamp(min=0) + pooled.square() / 4).sqrt()


def agreement(filtered: Tensor, estimate: Estimate, read: Tensor) -> bool | None:
    """Whether the filter's log-likelihoods `(B, T)` are right, in the rows that were `read`; or None if unknown.

    The error is the sum of each row's, whatever their signs. Noise adds at most 0.8 standard errors to a row's on
    average, and takes nothing from it.
    """
    gap, sure = (filtered - estimate.steps).where(read, 0), read & estimate.reliable
    size, noise, rows = gap.abs().where(sure, 0), estimate.step_error.where(sure, 0), read.sum(1)
    least, variance = (size - 0.8 * noise).sum(1), noise.square().sum(1)
    limit, limits = max(_LEAST, _PER_ROW * int(rows.sum())), (_PER_ROW_IN_ONE * rows).clamp(min=_LEAST_IN_ONE)
    if least.sum() - _SURE * variance.sum().sqrt() > limit or (least - _SURE * variance.sqrt() > limits).any():
        return False
    # Particles may fall short without limit, but they cannot find a likelihood that is not there.
    if (-gap.sum(1) > limits + _LUCK + math.log(len(gap))).any():
        return False
    most = size.sum() + _SURE * variance.sum().sqrt()
    return True if torch.equal(sure, read) and most <= _AGREEMENT * limit else None


def surely_wrong_by(filtered: Tensor, estimate: Estimate, rows: Tensor) -> tuple[float, float]:
    """The error of the filter's total over those rows, and a lower bound on its size."""
    gap, variance = (filtered - estimate.steps).where(rows, 0).sum(), estimate.step_error.where(rows, 0).square().sum()
    return float(gap), float(gap.abs() - variance - _SURE * variance.sqrt())


def remedy(model: Any) -> str:
    """What to try if this filter is wrong."""
    components = getattr(model.family, "components", None)
    if components is not None:
        advice = f"Try components={4 * components}."
    elif model.family.normal:
        advice = "One Gaussian does not hold this model's density: try components=16."
    else:
        advice = "Try a higher degree or resolution, or components=16."
    if model.solver._fixed:
        advice += " The fixed steps may also be too long: try the default Solver()."
    return advice
