"""The limits of a sensor's readings, and which readings are at them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import as_tensor, require


class Limits(NamedTuple):
    """During one pass of the filter. Each tensor is `(2, m)` in float64: the lower limits, and the upper ones."""

    values: Tensor
    edges: Tensor  # a limit that was given in float32 stands for all that rounds to it
    rounded: Tensor  # what a reading at the limit is once it has been in float32
    channels: tuple[int, ...]  # those that have a limit

    def censor(self, y: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
        """In float64, y with the limit for each reading at or past one; and the side of that: −1, 1, or 0 for none."""
        y, (low, high) = y.double(), self.values
        below = observed & ((y <= self.edges[0]) | (y == self.rounded[0]))
        above = observed & ~below & ((y >= self.edges[1]) | (y == self.rounded[1]))
        return torch.where(below, low, torch.where(above, high, y)), above.double() - below.double()

    def clip(self, y: Tensor) -> Tensor:
        return y.clamp(*self.values.to(y))


def checked_limits(low: Any, high: Any, angles: Sequence[int]) -> tuple[Tensor, Tensor] | tuple[None, None]:
    """Both in one shape and in their own dtypes, or None if neither limits anything."""
    low, high = _checked("low", low, -torch.inf), _checked("high", high, torch.inf)
    if low.numel() != high.numel() and 1 not in (low.numel(), high.numel()):
        raise ValueError(
            f"The sensor's low and high must have one shape, but have {tuple(low.shape)} and {tuple(high.shape)}."
        )
    low, high = (x.clone() for x in torch.broadcast_tensors(low, high))
    require(
        low.double() < high.double(),
        lambda *i: (
            f"The sensor's low must be below its high, but{f' in channel {i[0]}' if i else ''} low is "
            f"{low[i].item():g} and high is {high[i].item():g}. Use -inf or inf for no limit."
        ),
    )
    limited = (low.isfinite() | high.isfinite()).flatten().tolist()
    for channel in angles:
        if any(limited if len(limited) == 1 else limited[channel : channel + 1]):
            raise ValueError(
                f"Channel {channel} is an angle, which has no low or high. Give limits of shape (m,) with -inf and "
                "inf for that channel, or take it out of angles."
            )
    return (low, high) if any(limited) else (None, None)


def bind_limits(low: Tensor, high: Tensor, m: int, device: torch.device) -> Limits:
    if low.shape not in ((), (1,), (m,)):
        raise ValueError(
            f"The sensor's low and high must be numbers or have shape ({m},) for y with {m} channels, "
            f"but have shape {tuple(low.shape)}."
        )
    values = torch.stack([low.double().expand(m), high.double().expand(m)])
    edges = torch.stack([_edge(low, torch.inf).expand(m), _edge(high, -torch.inf).expand(m)])
    channels = tuple(i for i, limited in enumerate(values.isfinite().any(0).tolist()) if limited)
    return Limits(values.to(device), edges.to(device), values.float().double().to(device), channels)


def _checked(name: str, value: Any, default: float) -> Tensor:
    limit = as_tensor(f"The sensor's {name}", default if value is None else value)
    if limit.ndim > 1 or not limit.numel():
        raise ValueError(f"The sensor's {name} must be a number or have shape (m,), but has {tuple(limit.shape)}.")
    if limit.requires_grad:
        raise ValueError(f"The sensor's {name} says which readings are censored, so it cannot be learned. Detach it.")
    return limit.cpu() if limit.dtype == torch.float32 else limit.cpu().double()


def _edge(limit: Tensor, inwards: float) -> Tensor:
    if limit.dtype == torch.float64:
        return limit
    return (limit.double() + limit.nextafter(torch.full_like(limit, inwards)).double()) / 2
