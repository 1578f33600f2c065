"""A smoother for any framed family and any solver, from the gradient of the log-likelihood.

With a tilt λ_k·z_k + z_k Λ_k z_kᵀ added to step k's log-likelihood, the total is the cumulant function of z_k and
z_kᵀz_k given all readings. Its gradient at zero is their mean. z_k is the state in step k's filtered frame.
"""

import torch
from torch import Tensor

from .._algebra.frame import Tilt
from .._algebra.linalg import vecmat
from .._compiler.control import select
from .._timeline.breaks import rows_at
from .abilities import ForwardPass, Smoothed, refuse_gradients
from .framed import FramedFamily

_CANCELLED = 0.02  # of the filtered variance: a smaller smoothed one has few digits left
_TOO_WIDE = "the filtered density is too much wider than the smoothed one for this smoother. Try degree 2."


def smooth_by_gradient(family: FramedFamily, forward: ForwardPass) -> tuple[Smoothed, Tensor]:
    """The smoothed moments, and the rows `(B, T)` at which a variance has lost most of its digits."""
    refuse_gradients(family)
    frame, valid = family.frame(forward.filtered.double()), forward.problem.timeline.data.valid
    tilts = torch.zeros_like(frame.mean).requires_grad_(), torch.zeros_like(frame.root).requires_grad_()
    with torch.enable_grad():
        log_evidence, status = forward.tilted(family, Tilt(frame, *tilts))
        total = log_evidence.sum() + sum(tilt.sum() for tilt in tilts) * 0
    first, second = torch.autograd.grad(total, tilts)
    spread = (second + second.mT) / 2 - first.unsqueeze(-1) * first.unsqueeze(-2)
    # The gradient is only as exact as the filter, so a variance near zero can come out below it.
    values, vectors = torch.linalg.eigh(spread)
    root = (vectors * values.clamp(min=0).sqrt().unsqueeze(-2)).mT @ frame.root
    last = (valid.cumsum(1) - 1).clamp(min=0)  # which padding repeats
    found = rows_at(frame.mean + vecmat(first, frame.root), last), rows_at(root.mT @ root, last)
    mean, covariance = select(valid[:, 0], found, (frame.mean, frame.covariance))
    return Smoothed(mean, covariance, status), (values[..., 0] < _CANCELLED) & valid & (status == 0).unsqueeze(1)


def smooth_and_warn(family: FramedFamily, forward: ForwardPass) -> Smoothed:
    smoothed, cancelled = smooth_by_gradient(family, forward)
    warn_if_cancelled(family, forward, cancelled)
    return smoothed


def warn_if_cancelled(family: FramedFamily, forward: ForwardPass, cancelled: Tensor) -> None:
    """Lost digits matter where the filtered density is far wider than it ends up, as under a wide prior."""
    std = family.frame(forward.filtered.double()).std
    forward.problem.timeline.warn(cancelled & (std > 7 * std[:, -1:]).any(-1), _TOO_WIDE)
