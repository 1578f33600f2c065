"""The state's moments given all readings."""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from .._algebra.frame import Frame, Tilt
from .._algebra.linalg import diagonal, vecmat
from .._families.family import Function
from .._families.gaussian import smoother as backward
from .._timeline.data import Data
from .failures import Outcome
from .steps import Steps

_CANCELLED = 0.02  # of the filtered variance
_BLOCK = 2**16  # about this many entries of densities are carried across their intervals at once


def by_recursion(steps: Steps, data: Data, filtered: Tensor, status: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and covariance at each step in float64, for the default solver."""
    return _recursion(steps, filtered, _kernels(steps, data, filtered, status))[2:]


def paths(steps: Steps, data: Data, filtered: Tensor, status: Tensor, samples: int) -> Tensor:
    """Draws `(samples, B, T, d)` in float64, from the last step backwards."""
    kernels, last = _kernels(steps, data, filtered, status), steps.family.unpack(filtered[:, -1].double())[0]
    size = len(filtered), samples, steps.family.d
    found = [last.place(torch.randn(size, dtype=torch.float64, device=filtered.device))]
    for start, end, gain, spread, noise in zip(*(x.unbind(1) for x in kernels), strict=True):
        root = backward.root_of(spread, noise)
        found.append(start + (found[-1] - end) @ gain + torch.randn_like(found[-1]) @ root)
    x = torch.stack(found[::-1], 1).movedim(2, 0)
    if steps.family.affine_nodes:
        return x
    linear_mean, linear_std, mean, covariance = _recursion(steps, filtered, kernels)
    return steps.family.from_normal(mean, diagonal(covariance).sqrt(), (x - linear_mean) / linear_std)


def _recursion(steps: Steps, filtered: Tensor, kernels: list[Tensor]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The mean and deviations as the linear recursion gives them, and the mean and covariance inside any bounds."""
    frame = steps.family.unpack(filtered.double())[0]
    moments = frame.mean[:, -1:], frame.root[:, -1]
    mean, root = (x.unsqueeze(1) for x in moments)
    if kernels:
        earlier = steps.whole.scan(backward.smoother, None, moments, kernels, []) if steps.whole else None
        if earlier is None:
            rows = zip(*(x.unbind(1) for x in kernels), strict=True)
            _, *found = itertools.accumulate(rows, lambda x, row: backward.smoother(None, *x, *row), initial=moments)
            earlier = tuple(torch.stack(x, 1) for x in zip(*found, strict=True))
        mean, root = (torch.cat([x.flip(1), end], 1) for x, end in zip(earlier, (mean, root), strict=True))
    mean, std = mean.squeeze(-2), torch.linalg.vector_norm(root, dim=-2)
    inside, shrinking = steps.family.confine(frame, mean, std)
    root = root * shrinking.unsqueeze(-2)
    return mean, std, inside, root.mT @ root


def _kernels(steps: Steps, data: Data, filtered: Tensor, status: Tensor) -> list[Tensor]:
    """From each row to the next, the last first. All intervals are crossed again side by side."""
    kernel: Function = backward.kernel
    if steps.whole:
        kernel = steps.whole.wrap(kernel, len(filtered), filtered.device)
    fine = (status == 0).unsqueeze(1)
    earlier = (x if x is None else x[:, :-1] for x in (data.own & fine & steps.jumps, data.t, data.inputs))
    moving, *interval = (x if x is None else x[:, 1:] for x in (data.moving & fine, *data.interval))
    members = [x if x is None else x.flatten(0, 1) for x in (filtered[:, :-1], moving, *earlier, *interval)]
    size = 1 + _BLOCK // filtered.shape[-1]
    blocks = (
        kernel(steps.constants, *(x if x is None else x[first : first + size] for x in members))
        for first in range(0, filtered[:, :-1, 0].numel(), size)
    )
    return [torch.cat(parts).unflatten(0, (len(filtered), -1)).flip(1) for parts in zip(*blocks, strict=True)]


def by_gradient(run: Callable[[Tilt], Outcome], filtered: Frame, valid: Tensor) -> tuple[Tensor, ...]:
    """The mean and covariance at each step given all readings, and each sequence's status, for any family and solver.

    With λ_k·z_k + z_k Λ_k z_kᵀ added to step k's log-likelihood, the total is the cumulant function of z_k and
    z_kᵀz_k given all readings. Its gradient at zero is their mean.

    The last result says where a variance is so far below the filtered one that few of its digits are left.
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
    empty = ~valid[:, :1, None]
    mean = torch.where(empty, filtered.mean, mean[sequences, last])
    return (
        mean,
        torch.where(empty.unsqueeze(-1), filtered.covariance, covariance[sequences, last]),
        status,
        (values[..., 0] < _CANCELLED) & valid,
    )
