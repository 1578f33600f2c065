"""The hidden state's dynamics."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from .._algebra.linalg import matmul
from .._checks import as_tensor, has_values, require_entries, require_type
from .._status import ModelError
from .bounds import checked_box
from .calling import When, checked_result
from .doses import Doses
from .parameters import Part, Positive, read, register


class Diffusion(NamedTuple):
    """The SDE's diffusion matrix ϱ, evaluated at the quadrature nodes. Below, W is the whitener: W Wᵀ = Σ⁻¹."""

    values: Tensor  # `(..., d)` if diagonal, and otherwise `(..., d, w)`
    diagonal: bool
    constant: bool  # if so, `values` has no leading dimensions for the batch and the nodes
    squares: Tensor | None = None  # values² in float64, if ϱ is constant and diagonal and they were computed ahead

    def columns(self) -> Float[Tensor, "... d w"]:
        return self.values.diag_embed() if self.diagonal else self.values

    def variances(self) -> Float[Tensor, "... d"]:
        return self.values.square() if self.diagonal else self.values.square().sum(-1)

    def mean_square(self, weights: Float[Tensor, " nodes"]) -> Float[Tensor, "... d d"]:
        """ϱϱᵀ averaged over the nodes, in the dtype of `weights`."""
        values = self.values.to(weights.dtype)
        if self.diagonal:
            return (values * values if self.constant else weights @ (values * values)).diag_embed()
        return values @ values.mT if self.constant else (values @ values.mT * weights[:, None, None]).sum(-3)

    def whitened_mean(self, whitener: Float[Tensor, "*batch d d"], weights: Tensor) -> Float[Tensor, "*batch d d"]:
        """Wᵀϱϱᵀ W, averaged over the nodes."""
        if not self.constant:
            return self.whitened_sums(whitener, weights.unsqueeze(-2)).squeeze(-3)
        values = self.values.to(whitener.dtype)
        root = values.unsqueeze(-1) * whitener if self.diagonal else matmul(values.mT, whitener)
        return matmul(root.mT, root)

    def half_covariance_rate(self, cross: Tensor, whitener: Tensor, weights: Tensor) -> Tensor:
        """An A with A + Aᵀ = WᵀΣ̇W, the whitened rate of the covariance. `cross` is Cov(z, f) for z = Wᵀ(x − mean)."""
        if self.squares is not None:
            return matmul(cross.addcmul(whitener.mT, self.squares, value=0.5), whitener)
        return matmul(cross, whitener).add(self.whitened_mean(whitener, weights), alpha=0.5)

    def whitened_sums(
        self, whitener: Float[Tensor, "*batch d d"], weights: Float[Tensor, "... k nodes"]
    ) -> Float[Tensor, "*batch k d d"]:
        """Wᵀϱϱᵀ W, summed over the nodes with each row of `weights`."""
        if self.constant:
            return weights.sum(-1)[..., None, None] * self.whitened_mean(whitener, weights).unsqueeze(-3)
        values, whitener = self.values.to(whitener.dtype), whitener.unsqueeze(-3)
        if self.diagonal:
            return matmul(whitener.mT * matmul(weights, values.square()).unsqueeze(-2), whitener)
        root = matmul(values.mT, whitener)
        return matmul(weights, matmul(root.mT, root).flatten(-2)).unflatten(-1, whitener.shape[-2:])


class Dynamics(NamedTuple):
    """An `SDE`, as one call of the filter uses it."""

    drift_function: Callable[..., Tensor]
    diffusion_term: Tensor | Callable[..., Tensor]
    noise_everywhere: bool  # True if every state is known to have noise of its own, without reading a tensor's values
    jump_function: Callable[..., Tensor] | None = None
    squares: Tensor | None = None  # see `squared`

    def squared(self, d: int, device: torch.device) -> "Dynamics":
        """A copy that holds the squares of a constant, diagonal diffusion, so that no solver stage computes them."""
        if not isinstance(self.diffusion_term, Tensor) or self.diffusion_term.shape not in ((), (1,), (d,)):
            return self
        noise = self.diffusion_term.to(device, torch.float64)
        return self._replace(diffusion_term=noise, squares=noise.square())

    def drift(self, when: When, x: Float[Tensor, "*batch nodes d"]) -> Float[Tensor, "*batch nodes d"]:
        drift = _call_on_states("drift", self.drift_function, when, x)
        return drift if when.inflow is None else drift + when.inflow.to(x.dtype).unsqueeze(-2)

    def jump(self, when: When, x: Float[Tensor, "*batch nodes d"]) -> Float[Tensor, "*batch nodes d"]:
        after = _call_on_states("jump", self.jump_function, when, x)
        if when.bolus_only is not None:
            after = torch.where(when.bolus_only[..., None, None], x, after)
        return after if when.bolus is None else after + when.bolus.to(x.dtype).unsqueeze(-2)

    def diffusion(self, when: When, x: Float[Tensor, "*batch nodes d"]) -> Diffusion:
        d = x.shape[-1]
        if isinstance(self.diffusion_term, Tensor):
            if self.squares is not None:
                return Diffusion(self.diffusion_term.expand(d), diagonal=True, constant=True, squares=self.squares)
            value = self.diffusion_term.to(x)
            if value.shape in ((), (1,), (d,)):
                return Diffusion(value.expand(d), diagonal=True, constant=True)
            if value.ndim == 2 and len(value) == d:
                return Diffusion(value, diagonal=False, constant=True)
            raise ModelError(
                f"diffusion must be a number or have shape ({d},) or ({d}, w), but has shape {tuple(value.shape)}."
            )
        result = when.call("diffusion", self.diffusion_term, x)
        fits = torch.is_tensor(result) and x.shape in (result.shape, result.shape[:-1])
        value = checked_result("diffusion", result, x, fits, f"shape (..., {d}) or (..., {d}, w)")
        return Diffusion(value, diagonal=value.ndim == x.ndim, constant=False)


def _call_on_states(name: str, function: Any, when: When, x: Tensor) -> Tensor:
    result = when.call(name, function, x)
    return checked_result(name, result, x, torch.is_tensor(result) and result.shape == x.shape, "the shape of x")


def _unchanged(t: Tensor, x: Tensor, *u: Tensor) -> Tensor:
    """The jump of an SDE that has none but its doses."""
    return x


class SDE(Part):
    """The Itô equation dx = drift(t, x) dt + diffusion(t, x) dW.

    Args:
        drift: A callable or module. x is `(..., d)` and t is `(..., 1)`; it returns the shape of x.
        diffusion: A number, a tensor `(d,)` or `(d, w)`, a `Positive`, or a callable that returns `(..., d)`
            for independent noise on each state or `(..., d, w)`. It may be zero or rank-deficient.
        breaks: Times `(n,)` or `(B, n)` at which the drift or the diffusion is discontinuous, in any order and padded
            with NaN. The solver ends a step at each.
        jump: After the update at each time, x becomes `jump(t, x)`: for kicks, resets, and maps in discrete time.
        doses: A `Doses`, to take the dosing records that `from_nonmem` reads.
        low, high: Bounds on the states: a number or `(d,)`, with infinity for none. No function is called outside them.

    When the filter is given `inputs`, the callables take a third argument u of shape `(..., k)`.
    """

    diffusion: Any
    breaks: Tensor | None

    def __init__(
        self,
        drift: Callable[..., Tensor],
        diffusion: Any,
        *,
        breaks: Any = None,
        jump: Callable[..., Tensor] | None = None,
        doses: Doses | None = None,
        low: Any = None,
        high: Any = None,
    ) -> None:
        super().__init__()
        if not callable(drift):
            raise ValueError(f"drift must be a callable (t, x), but is a {type(drift).__name__}.")
        if jump is not None and not callable(jump):
            raise ValueError(f"jump must be a callable (t, x), but is a {type(jump).__name__}.")
        if doses is not None:
            require_type("doses", doses, Doses)
        self.jump, self.doses, self._limits = jump, doses, checked_box(low, high)
        # Not a buffer, which a cast to float32 would round.
        self.drift, self.breaks, self._positive = drift, None if breaks is None else as_tensor("breaks", breaks), False
        self._break_times()
        if callable(diffusion):
            self.diffusion = diffusion
            return
        if diffusion is None:
            raise ValueError("diffusion must be given; pass 0 for a state without noise.")
        register(self, "diffusion", diffusion)
        value = read(self.diffusion)
        require_entries("diffusion", value, value.isfinite(), "finite")
        if value.ndim < 2:
            require_entries("diffusion", value, value >= 0, "non-negative")
            self._positive = has_values(value) and not value.requires_grad and bool((value > 0).all())

    @property
    def _jumps(self) -> bool:
        return self.jump is not None or self.doses is not None

    def _bind(self) -> Dynamics:
        jump = _unchanged if self.jump is None and self.doses is not None else self.jump
        if isinstance(self.diffusion, Positive):
            return Dynamics(self.drift, self.diffusion.value, self.diffusion.log_value.ndim < 2, jump)
        return Dynamics(self.drift, self.diffusion, self._positive, jump)

    def _break_times(self) -> Tensor | None:
        if self.breaks is None:
            return None
        times = torch.atleast_1d(as_tensor("breaks", self.breaks)).double()
        if times.ndim > 2:
            raise ValueError(f"breaks must have shape (n,) or (B, n), but has {tuple(times.shape)}.")
        return times
