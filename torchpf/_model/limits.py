"""A sensor's limits of detection, and which readings they censor."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import as_tensor, require


class Limits(NamedTuple):
    """The limits for m channels. Each tensor is `(2, m)` in float64: the lower limits, and then the upper ones."""

    values: Tensor
    edges: Tensor  # where censoring starts: a limit given in float32 covers every value that rounds to it
    rounded: Tensor  # the limits rounded to float32, which a float32 reading at a limit equals
    channels: tuple[int, ...]  # those that have a limit

    def censor(self, y: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
        """y in float64 with each censored reading set to its limit; and −1, 1 or 0 for low, high or not censored."""
        y, (low, high) = y.double(), self.values
        below = observed & ((y <= self.edges[0]) | (y == self.rounded[0]))
        above = observed & ~below & ((y >= self.edges[1]) | (y == self.rounded[1]))
        return torch.where(below, low, torch.where(above, high, y)), above.double() - below.double()

    def clip(self, y: Tensor) -> Tensor:
        return y.clamp(*self.values.to(y))


def checked_limits(low: Any, high: Any, angles: Sequence[int]) -> tuple[Tensor, Tensor] | tuple[None, None]:
    """`low` and `high` broadcast together, each in its own dtype; or None for both if all are infinite."""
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
    edges = torch.stack([_rounding_edge(low, torch.inf).expand(m), _rounding_edge(high, -torch.inf).expand(m)])
    channels = tuple(i for i, limited in enumerate(values.isfinite().any(0).tolist()) if limited)
    return Limits(values.to(device), edges.to(device), values.float().double().to(device), channels)


def _checked(name: str, value: Any, default: float) -> Tensor:
    limit = as_tensor(f"The sensor's {name}", default if value is None else value)
    if limit.ndim > 1 or not limit.numel():
        raise ValueError(f"The sensor's {name} must be a number or have shape (m,), but has {tuple(limit.shape)}.")
    if limit.requires_grad:
        raise ValueError(f"The sensor's {name} says which readings are censored, so it cannot be learned. Detach it.")
    return limit.cpu() if limit.dtype == torch.float32 else limit.cpu().double()


def _rounding_edge(limit: Tensor, inwards: float) -> Tensor:
    if limit.dtype == torch.float64:
        return limit
    return (limit.double() + limit.nextafter(torch.full_like(limit, inwards)).double()) / 2
