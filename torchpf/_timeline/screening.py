"""Finds the sequences whose own data are at fault, so that `on_failure="mask"` can go on with the rest."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import as_tensor, require_exact_gaps
from .._model.records import own_inputs


class Screened(NamedTuple):
    t: Tensor  # shaped like y without its channels, and with padding from each sequence's first fault on
    given_t: Tensor  # (B, T)
    refused: Tensor  # (B,)


def screened(y: Any, t: Any, inputs: Any, start: Any) -> Screened | None:
    """Looks for a reading that is infinite, has inputs that are not finite, or precedes the last one or the `start`.

    Wrong shapes, and faults in times that all sequences share, are left for `prepare` to report.
    """
    y, t = as_tensor("y", y), as_tensor("t", t)
    if y.ndim not in (2, 3) or not y.numel() or t.shape not in (y.shape[:-1], y.shape[-2:-1], (1, y.shape[-2])):
        return None
    require_exact_gaps(t)
    shape, shared = y.shape[:-1], t.numel() < y.shape[:-1].numel()
    t = t.to(y.device, t.dtype if t.is_floating_point() else torch.float64).expand(shape)
    faulty = y.isinf().any(-1)
    if not shared:
        faulty |= t.isinf()
        faulty[..., 1:] |= ~(t[..., 1:] >= t[..., :-1])
    if start is not None and (start := as_tensor("t0", start).to(y.device)).shape in ((), (1,), shape[:-1]):
        faulty |= (t.double() < start.double().reshape(-1, 1)).view(shape)
    if inputs is not None and (inputs := as_tensor("inputs", inputs).to(y.device)).ndim:
        rows = ~own_inputs(inputs).isfinite().all(-1)
        faulty |= rows if rows.shape == shape else rows.unsqueeze(-1) if rows.shape == shape[:-1] else False
    lost = (faulty & ~t.isnan()).cumsum(-1) > 0
    return Screened(t.masked_fill(lost, torch.nan), t.double().reshape(-1, shape[-1]), lost[..., -1].reshape(-1))
