"""What the model does with a dosing record: when the dose arrives, how much of it, and how fast."""

import functools
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._checks import require, require_entries
from .calling import When, broadcast_result, checked_result
from .parameters import Part, Positive, read, register

_PROBES = 0.0, 0.7, 1e6, -1e6  # the states at which a function is called, to see that it does not read them


class Doses(Part):
    """Has an `SDE` take the doses that `from_nonmem` reads. Compartment n is state n − 1.

    Each argument is a number, `(d,)` with an entry for each compartment, a `Positive` or `nn.Parameter` to learn it, or
    a callable `(t, x, u)` that returns `(..., 1)` or `(..., d)`. That is read at the dose's row, and the value holds
    for the row's additional doses too. It cannot depend on x.

    Args:
        lag: The time from a dose until it starts to arrive. The default is 0.
        fraction: The share of it that arrives. The default is 1. An infusion keeps its rate, or under RATE = −2 its
            duration.
        rate: That of infusions with RATE = −1.
        duration: That of infusions with RATE = −2.

    >>> import torchpf as pf
    >>> sde = pf.SDE(lambda t, x, u: -0.2 * x, 0.0, doses=pf.Doses(lag=pf.Positive(0.5), fraction=0.8))
    """

    PARTS: ClassVar = "lag", "fraction", "rate", "duration"
    lag: Any
    fraction: Any
    rate: Any
    duration: Any

    def __init__(self, *, lag: Any = None, fraction: Any = None, rate: Any = None, duration: Any = None) -> None:
        super().__init__()
        for name, given in zip(self.PARTS, (lag, fraction, rate, duration), strict=True):
            if _is_function(given):
                setattr(self, name, given)
                continue
            register(self, name, given)
            if given is not None:
                if (value := read(getattr(self, name))).ndim > 1:
                    raise ValueError(f"The doses' {name} must be a number or (d,), but has shape {tuple(value.shape)}.")
                require_entries(f"The doses' {name}", value, (value >= 0) & value.isfinite(), "finite and at least 0")

    def _read(self, name: str, when: When, state: Tensor, like: Tensor) -> Tensor | None:
        """One of `PARTS` in float64, for doses `(n,)` into these states. `like` is `(d,)`, in the data's dtype."""
        part, d = getattr(self, name), len(like)
        if part is None:
            return None
        if not _is_function(part):
            if (value := read(part)).shape not in ((), (1,), (d,)):
                raise ValueError(f"The doses' {name} has {len(value)} entries, but the model has {d} states.")
            return value.to(like.device, torch.float64).expand(d)[state]
        x = like.new_tensor(_PROBES).unsqueeze(-1).repeat(len(state), 1, d)
        found = when.call(name, functools.partial(broadcast_result, part, d), x)
        fits = torch.is_tensor(found) and found.shape == x.shape
        found = checked_result(f"The doses' {name}", found, x, fits, f"shape (..., 1) or (..., {d})")
        found = found.gather(2, state.view(-1, 1, 1).expand(-1, len(_PROBES), 1)).squeeze(2)
        first, rounding = found.detach()[:, :1], torch.finfo(x.dtype).eps ** 0.75
        require(
            found.detach().isclose(first, rtol=rounding, atol=0, equal_nan=True),
            lambda *_: (
                f"The doses' {name} depends on x, but doses are scheduled before the state is known. Make it a "
                "function of t, u and constants, which a Population can make random; or give the dose by jump=."
            ),
        )
        return found[:, 0].double()


def _is_function(part: Any) -> bool:
    return callable(part) and not isinstance(part, Positive)
