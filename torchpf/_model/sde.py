"""The hidden state's dynamics."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

from .._checks import require_entries
from .calling import ModelError, When, checked_result
from .parameters import Positive, hold, read


class Diffusion(NamedTuple):
    """ϱ: `(d,)` or `(d, w)` if constant, and otherwise with the nodes' leading dimensions before those."""

    values: Tensor
    diagonal: bool
    constant: bool


class SDE(nn.Module):
    """The Itô equation dx = drift(t, x) dt + diffusion(t, x) dW.

    Args:
        drift: A callable or module. x is `(..., d)` and t is `(..., 1)`; it returns the shape of x.
        diffusion: A number, a tensor `(d,)` or `(d, w)`, a `Positive`, or a callable that returns `(..., d)`
            for independent noise on each state or `(..., d, w)`. It may be zero or rank-deficient.

    When the filter is given `inputs`, both callables take a third argument u of shape `(..., k)`.
    """

    diffusion: Any

    def __init__(self, drift: Callable[..., Tensor], diffusion: Any) -> None:
        super().__init__()
        if not callable(drift):
            raise ValueError(f"drift must be a callable (t, x), but is a {type(drift).__name__}.")
        self.drift = drift
        if callable(diffusion):
            self.diffusion = diffusion
            return
        if diffusion is None:
            raise ValueError("diffusion must be given; pass 0 for a state without noise.")
        hold(self, "diffusion", diffusion)
        value = read(self.diffusion)
        require_entries("diffusion", value, value.isfinite(), "finite")
        if value.ndim < 2:
            require_entries("diffusion", value, value >= 0, "non-negative")

    def _drift(self, when: When, x: Float[Tensor, "*batch nodes d"]) -> Float[Tensor, "*batch nodes d"]:
        result = when.call("drift", self.drift, x)
        fits = torch.is_tensor(result) and result.shape == x.shape
        return checked_result("drift", result, x, fits, "the shape of x")

    def _diffusion(self, when: When, x: Float[Tensor, "*batch nodes d"]) -> Diffusion:
        d = x.shape[-1]
        if isinstance(self.diffusion, Tensor | Positive):
            value = read(self.diffusion).to(x)
            if value.shape in ((), (1,), (d,)):
                return Diffusion(value.expand(d), diagonal=True, constant=True)
            if value.ndim == 2 and len(value) == d:
                return Diffusion(value, diagonal=False, constant=True)
            raise ModelError(
                f"diffusion must be a number or have shape ({d},) or ({d}, w), but has shape {tuple(value.shape)}."
            )
        result = when.call("diffusion", self.diffusion, x)
        fits = torch.is_tensor(result) and x.shape in (result.shape, result.shape[:-1])
        value = checked_result("diffusion", result, x, fits, f"shape (..., {d}) or (..., {d}, w)")
        return Diffusion(value, diagonal=value.ndim == x.ndim, constant=False)
