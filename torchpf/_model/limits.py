"""A sensor's limits of detection, and which readings they censor."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._algebra.tables import constant
from .._bundles import flatten
from .._checks import as_tensor, require
from .._compiler.control import is_traced
from .._status import ModelError
from .calling import When, broadcast_result, checked_result
from .parameters import Positive

_SLACK = 4  # a computed limit may differ from the reading that is at it by this many units in the last place
_LEARNED = "The sensor's {} says which readings are censored, so it cannot be learned. Detach it."


class Limits(NamedTuple):
    """The limits for m channels. The first three are `(2, ..., m)` in float64: the lower, and then the upper."""

    values: Tensor
    edges: Tensor  # where censoring starts: a limit given in float32 covers every value that rounds to it
    rounded: Tensor  # the limits rounded to float32, which a float32 reading at a limit equals
    channels: tuple[int, ...]  # those that have a limit
    faulty: Tensor | None = None  # (..., m): where a function's limits make no sense. A reading there becomes NaN.

    def at(self, when: When, x: Tensor) -> "Limits":
        """Those of the readings at `when`, whose states' nodes are x."""
        if when.limits is None:
            return self
        given = when.limits.movedim(-2, 0)
        replaced = given.isfinite().any(0)
        own = (
            torch.stack(torch.broadcast_tensors(*part, replaced)[:2])
            for part in (self.values, self.edges, self.rounded)
        )
        values, edges, rounded = (torch.where(replaced, given, part) for part in own)
        return self._replace(values=values, edges=edges, rounded=rounded)

    def over_nodes(self) -> "Limits":
        """The same limits, for values `(..., nodes, m)`."""
        values, edges, rounded = (x.unsqueeze(-2) for x in (self.values, self.edges, self.rounded))
        return Limits(values, edges, rounded, self.channels, None if self.faulty is None else self.faulty.unsqueeze(-2))

    def censor(self, y: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
        """y in float64 with each censored reading set to its limit; and −1, 1 or 0 for low, high or not censored."""
        y, (low, high) = y.double(), self.values
        if self.faulty is not None:
            y = y.masked_fill(self.faulty & observed, torch.nan)
        below = observed & ((y <= self.edges[0]) | (y == self.rounded[0]))
        above = observed & ~below & ((y >= self.edges[1]) | (y == self.rounded[1]))
        return torch.where(below, low, torch.where(above, high, y)), above.double() - below.double()

    def clip(self, y: Tensor) -> Tensor:
        y = y.clamp(*self.values.to(y))
        return y if self.faulty is None else y.masked_fill(self.faulty, torch.nan)


class VaryingLimits(NamedTuple):
    """Limits of which one or both are functions `(t, x, u)`. Where one is None, that of `fixed` holds."""

    low: Callable[..., Any] | None
    high: Callable[..., Any] | None
    fixed: Limits
    angular: Tensor  # (m,): 1 for an angle, which can have no limit
    channels: tuple[int, ...]  # the rest

    def at(self, when: When, x: Tensor) -> Limits:
        """As `Limits.at`. The data alone say what is censored, so a limit that differs between nodes is faulty."""
        values, edges, faults = [], [], []
        for i, (name, function, inwards) in enumerate((("low", self.low, 1), ("high", self.high, -1))):
            if function is None:
                value, edge = (part[i].expand(*x.shape[:-2], -1) for part in (self.fixed.values, self.fixed.edges))
            else:
                value = (found := self._called(name, function, when, x.detach()))[..., 0, :]
                edge = value.detach() * (1 + inwards * _SLACK * torch.finfo(x.dtype).eps * value.detach().sign())
                faults += [(found != found[..., :1, :]).any(-2), (self.angular > 0) & (value.abs() < torch.inf)]
            values.append(value)
            edges.append(edge)
        both, faulty = torch.stack(values), functools.reduce(torch.logical_or, faults, ~(values[0] < values[1]))
        return Limits(both, torch.stack(edges), both.detach().float().double(), self.channels, faulty).at(when, x)

    def _called(self, name: str, function: Callable[..., Any], when: When, x: Tensor) -> Tensor:
        result, m = when.call(name, function, x), len(self.angular)
        fits = torch.is_tensor(result) and result.shape == (*x.shape[:-1], m)
        expected = f"shape (..., {m}) or (..., 1), as y has {m} channels"
        result = checked_result(f"The sensor's {name}", result, x, fits, expected)
        if result.requires_grad and not (is_traced() or any(part.requires_grad for part in flatten(when))):
            raise ModelError(_LEARNED.format(name))
        return result.double()


def checked_limits(low: Any, high: Any, angles: Sequence[int]) -> tuple[Any, Any]:
    """`low` and `high` broadcast together, each in its own dtype; or None for both if all are infinite.

    One that is a callable stays as it is.
    """
    given, low, high = (low, high), _checked("low", low, -torch.inf), _checked("high", high, torch.inf)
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
    if not (any(limited) or any(map(callable, given))):
        return None, None
    return given[0] if callable(given[0]) else low, given[1] if callable(given[1]) else high


def with_functions(fixed: Limits, low: Any, high: Any, angles: Sequence[int]) -> Limits | VaryingLimits:
    """The limits that `bind_limits` gave, with whichever of `low` and `high` is a callable in place of its own."""
    if not (callable(low) or callable(high)):
        return fixed
    m = fixed.values.shape[-1]
    low, high = (functools.partial(broadcast_result, x, m) if callable(x) else None for x in (low, high))
    angular = constant(tuple(float(i in angles) for i in range(m)), fixed.values.device)
    return VaryingLimits(low, high, fixed, angular, tuple(i for i in range(m) if i not in angles))


def bind_limits(low: Any, high: Any, m: int, device: torch.device) -> Limits:
    """A callable counts as no limit."""
    low, high = torch.broadcast_tensors(_checked("low", low, -torch.inf), _checked("high", high, torch.inf))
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
    if isinstance(value, Positive):
        raise ValueError(_LEARNED.format(name))
    limit = as_tensor(f"The sensor's {name}", default if value is None or callable(value) else value)
    if limit.ndim > 1 or not limit.numel():
        raise ValueError(f"The sensor's {name} must be a number or have shape (m,), but has {tuple(limit.shape)}.")
    if limit.requires_grad:
        raise ValueError(_LEARNED.format(name))
    return limit.cpu() if limit.dtype == torch.float32 else limit.cpu().double()


def _rounding_edge(limit: Tensor, inwards: float) -> Tensor:
    if limit.dtype == torch.float64:
        return limit
    return (limit.double() + limit.nextafter(torch.full_like(limit, inwards)).double()) / 2
