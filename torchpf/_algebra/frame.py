"""The affine frame that follows a density's mean and covariance."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from .linalg import add_product, cholesky, invert_lower, matmul


class Frame(NamedTuple):
    """Whitened coordinates z = (x − mean) W, with points as rows. W is lower triangular, and W Wᵀ = Σ⁻¹."""

    mean: Tensor
    whitener: Tensor
    root: Tensor  # W⁻¹, so that Σ = rootᵀ root

    @classmethod
    def of(cls, mean: Float[Tensor, "*batch d"], whitener: Float[Tensor, "*batch d d"]) -> "Frame":
        return cls(mean, whitener, invert_lower(whitener))

    @classmethod
    def of_moments(cls, mean: Float[Tensor, "*batch d"], covariance: Float[Tensor, "*batch d d"]) -> "Frame":
        root = cholesky(covariance.flip(-2, -1)).flip(-2, -1).mT
        return cls(mean, invert_lower(root), root)

    @property
    def covariance(self) -> Float[Tensor, "*batch d d"]:
        return matmul(self.root.mT, self.root)

    @property
    def std(self) -> Float[Tensor, "*batch d"]:
        return torch.linalg.vector_norm(self.root, dim=-2)

    def place(self, z: Float[Tensor, "... nodes d"]) -> Float[Tensor, "... nodes d"]:
        return self.mean.unsqueeze(-2) + matmul(z, self.root)

    def whiten(self, x: Float[Tensor, "... nodes d"]) -> Float[Tensor, "... nodes d"]:
        return matmul(x - self.mean.unsqueeze(-2), self.whitener)

    def compose(self, inner: "Frame") -> "Frame":
        """Expresses `inner`, whose mean and covariance are given in this frame's z, in terms of x."""
        mean = add_product(self.mean.unsqueeze(-2), inner.mean.unsqueeze(-2), self.root).squeeze(-2)
        return Frame(mean, matmul(self.whitener, inner.whitener), matmul(inner.root, self.root))

    def detach(self) -> "Frame":
        return Frame(*(part.detach() for part in self))


class Tilt(NamedTuple):
    """A term λ·z + z Λ zᵀ added to a log-likelihood, with z in the filtered frame. It is evaluated at λ = Λ = 0.

    The total log-likelihood's gradients in λ and Λ are then the moments of z given all readings.
    """

    frame: Frame
    linear: Tensor
    quadratic: Tensor

    def __call__(self, x: Float[Tensor, "*batch nodes d"]) -> Float[Tensor, "*batch nodes"]:
        z = self.frame.whiten(x)
        return (z * (self.linear.unsqueeze(-2) + z @ self.quadratic)).sum(-1)


def rounding(size: Tensor, dtype: torch.dtype) -> Tensor:
    """The standard deviation that stands for a state of this `size` which is known exactly."""
    limits = torch.finfo(dtype)
    return 4 * limits.eps * size + limits.tiny**0.4


def narrowest(size: Tensor, dtype: torch.dtype) -> Tensor:
    """The smallest standard deviation at which nodes around a mean of this `size` stay well apart in `dtype`."""
    limits = torch.finfo(dtype)
    return limits.eps**0.6 * size + limits.tiny**0.4
