"""States and predictors that are known so well that the likelihood is level across them.

Quadrature nodes stay where they are when the prior is differentiated, so that a likelihood may have jumps. The gradient
in the prior's mean then comes from how the likelihood differs between nodes, and across a point that is all rounding.
So there the gradient is taken from the likelihood's own slope.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._algebra.frame import Frame

_REACH = 6  # deviations


def slight(size: Tensor, dtype: torch.dtype) -> Tensor:
    """A change that is too small to matter beside this size, yet far above its rounding."""
    return torch.finfo(dtype).eps ** 0.4 * (1 + size)


def is_level(log_likelihood: Callable[[Tensor], Tensor], centre: Tensor, std: Tensor, dtype: torch.dtype) -> Tensor:
    """Whether it hardly changes over many deviations either way. Its nodes lie along dimension 1."""
    values = log_likelihood(torch.cat([centre, centre - _REACH * std, centre + _REACH * std], 1))
    return (values[:, 1:] - values[:, :1]).abs().amax(1, keepdim=True) < torch.finfo(dtype).eps ** 0.4


@torch.no_grad()
def known_states(log_likelihood: Callable[[Tensor], Tensor], frame: Frame, dtype: torch.dtype) -> Tensor:
    """Which states `(B, d)` are points to the likelihood."""
    known = frame.std <= slight(frame.mean.abs(), dtype)
    for i in known.any(0).nonzero()[:, 0].tolist():
        axis = frame.std.diag_embed()[:, i, None]
        known[:, i] &= is_level(log_likelihood, frame.mean.unsqueeze(1), axis, dtype)[:, 0]
    return known
