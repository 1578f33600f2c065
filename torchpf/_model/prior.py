"""The state's density before any reading."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from .._algebra.linalg import invert_lower
from .._algebra.projection import SOSProjection
from .._checks import as_tensor, require_entries
from .covariance import protect
from .parameters import Positive, checked_cholesky, hold, read, require_one_of, require_positive


class Prior(nn.Module):
    """A Gaussian density for the state at `t0`.

    Args:
        mean: `(d,)`, or `(B, d)` for one prior a sequence.
        std: A number, `(d,)`, `(B, d)`, or a `Positive`.
        cov: `(d, d)` or `(B, d, d)`, in place of `std`.
    """

    mean: Tensor | Positive
    std: Tensor | Positive | None
    cov: Tensor | None

    def __init__(self, mean: Any, std: Any = None, *, cov: Any = None) -> None:
        super().__init__()
        require_one_of("Prior", std=std, cov=cov)
        if isinstance(cov, Positive):
            raise ValueError("Prior takes a Positive as its std, not as its cov.")
        for name, value in (("mean", mean), ("std", std), ("cov", cov)):
            hold(self, name, value)
        self._dimension = self._factored()[0].shape[-1]

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(stored)
        protect(self.cov)

    @classmethod
    def from_natural(cls, theta_l: Tensor, theta_u: Tensor) -> "Prior":
        """The density proportional to exp(θ_l·x + θ_u·(x², xy, y², …)), differentiable in both.

        `theta_l` is `(..., d)` and `theta_u` is `(..., d(d+1)/2)`. Any finite values will do, a network's
        output for one: `SOSProjection` moves `theta_u` to the nearest that gives a density.

        >>> Prior.from_natural(torch.tensor([2.0]), torch.tensor([-0.5])).mean.tolist()
        [2.0]
        """
        theta_l, theta_u = as_tensor("theta_l", theta_l), as_tensor("theta_u", theta_u)
        if theta_l.ndim not in (1, 2) or theta_u.shape[:-1] != theta_l.shape[:-1]:
            raise ValueError(
                "theta_l must have shape (d,) or (B, d), and theta_u the same leading dimension, "
                f"but they have shapes {tuple(theta_l.shape)} and {tuple(theta_u.shape)}."
            )
        require_entries("theta_l", theta_l, theta_l.isfinite(), "finite")
        # The covariance stays in float64: outside the cone its condition number is about 1e6.
        gram = SOSProjection(theta_l.shape[-1], 1)(theta_u.double())[1]
        cov = torch.cholesky_inverse(torch.linalg.cholesky(2 * gram))
        return cls((cov @ theta_l.double().unsqueeze(-1)).squeeze(-1), cov=cov)

    def _factored(self) -> tuple[Tensor, Tensor]:
        """The mean, and the Cholesky factor of the precision, broadcast together in float64."""
        mean = torch.atleast_1d(read(self.mean)).double()
        if mean.ndim > 2 or not mean.shape[-1]:
            raise ValueError(f"The prior's mean must have shape (d,) or (B, d), but has {tuple(mean.shape)}.")
        require_entries("The prior's mean", mean, mean.abs() < torch.inf, "finite")
        d = mean.shape[-1]
        if self.std is not None:
            name, spread = "std", read(self.std).to(mean)
            require_positive("The prior's std", spread)
            fits = spread.shape[-1:] in ((), (1,), (d,))
            whitener = (spread.new_ones(d) / spread).diag_embed() if fits else None
        else:
            assert self.cov is not None
            protect(self.cov)
            name, spread = "cov", self.cov.to(mean)
            fits = spread.shape[-2:] == (d, d)
            whitener = _precision_factor(spread) if fits else None
        sizes = {math.prod(mean.shape[:-1]), 1 if whitener is None else math.prod(whitener.shape[:-2])}
        if whitener is None or whitener.ndim > 3 or len(sizes - {1}) > 1:
            raise ValueError(
                f"The prior's {name} has shape {tuple(spread.shape)}, "
                f"which does not fit its mean of shape {tuple(mean.shape)}."
            )
        batch = max(mean.shape[:-1], whitener.shape[:-2])
        return mean.expand(*batch, d), whitener.expand(*batch, d, d)


def _precision_factor(cov: Tensor) -> Tensor:
    """Reversing rows and columns turns a Cholesky factor into an upper one, whose inverse is what we want."""
    return invert_lower(checked_cholesky("The prior's cov", cov.flip(-2, -1)).flip(-2, -1).mT)
