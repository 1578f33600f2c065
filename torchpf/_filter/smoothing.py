"""Smoothing for any family, from one backward pass through the filter."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._algebra.linalg import vecmat
from .._families.frame import Frame, Tilt
from .failures import Outcome


def smoothed(run: Callable[[Tilt], Outcome], filtered: Frame, valid: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The mean and covariance at each step given all readings, and each sequence's status.

    With λ_k·z_k + z_k Λ_k z_kᵀ added to step k's log-likelihood, the total is the cumulant function of z_k and
    z_kᵀz_k given all readings. Its gradient at zero is their mean.
    """
    tilts = torch.zeros_like(filtered.mean).requires_grad_(), torch.zeros_like(filtered.root).requires_grad_()
    with torch.enable_grad():
        trace, status, _ = run(Tilt(filtered, *tilts))
        total = trace.log_evidence.sum() + sum(tilt.sum() for tilt in tilts) * 0
    first, second = torch.autograd.grad(total, tilts)
    spread = (second + second.mT) / 2 - first.unsqueeze(-1) * first.unsqueeze(-2)
    # The gradient is only as exact as the filter, so a variance near zero can come out below it.
    values, vectors = torch.linalg.eigh(spread)
    root = (vectors * values.clamp(min=0).sqrt().unsqueeze(-2)).mT @ filtered.root
    mean, covariance = filtered.mean + vecmat(first, filtered.root), root.mT @ root

    sequences = torch.arange(len(valid), device=valid.device).unsqueeze(1)
    last = (valid.cumsum(1) - 1).clamp(min=0)
    empty, failed = ~valid[:, :1, None], (status != 0)[:, None, None]
    mean = torch.where(empty, filtered.mean, mean[sequences, last]).masked_fill(failed, torch.nan)
    covariance = torch.where(empty.unsqueeze(-1), filtered.covariance, covariance[sequences, last])
    return mean, covariance.masked_fill(failed.unsqueeze(-1), torch.nan), status
