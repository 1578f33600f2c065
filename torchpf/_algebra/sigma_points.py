"""A Gaussian filter's nodes, and how means and variances are found from a function's values on them."""

import math
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from .._checks import has_values
from .linalg import add_product, matmul
from .tables import Tables

_TRUSTED = 0.25  # a mean square is taken as it is down to this fraction of its value at the centre


class Residuals(NamedTuple):
    """What a linear fit to m channels leaves over. Its covariance is rowsᵀ diag(weights) rows."""

    rows: Tensor
    weights: Tensor


class Groups(NamedTuple):
    """Weights `(..., n)` of groups of nodes, and the moments `(..., n, m)` within each."""

    weights: Tensor
    means: Tensor
    spread: Tensor  # (..., n, r, m): rows whose Gram matrix is the covariance
    noises: Tensor  # the mean square of the sensor's std

    @classmethod
    def of_nodes(cls, weights: Tensor, values: Tensor, deviations: Tensor) -> "Groups":
        """Each node on its own."""
        return cls(weights, values, values.unsqueeze(-2)[..., :0, :], deviations.square())


class SigmaPoints(Tables):
    """Nodes `z` and `weights` under the standard normal density. Every moment is a weighted sum."""

    always_double = True

    def __init__(self, z: Tensor, weights: Tensor) -> None:
        self.z, self.weights = z, weights
        self.projector = torch.cat([weights.unsqueeze(0), z.T * weights])  # one product gives both E[f] and E[zᵀf]
        self.positive = has_values(weights) and bool((weights >= 0).all())  # whether the `Residuals`' weights are

    @property
    def rule(self) -> tuple[Tensor, Tensor]:
        return self.z, self.weights

    def residuals(self, values: Float[Tensor, "... nodes m"], mean: Tensor, z: Tensor, slope: Tensor) -> Residuals:
        """Of the fit `mean + z slope`. z is the nodes, or where bounds have moved them to."""
        return Residuals(add_product(values - mean, z, slope, -1), self.weights)

    def mean_square(self, values: Float[Tensor, "... nodes m"]) -> Float[Tensor, "... m"]:
        return (self.weights.unsqueeze(-1) * values.square()).sum(-2)

    def groups(self, weights: Tensor, values: Tensor, deviations: Tensor) -> Groups:
        """Groups with positive weights, from the nodes of one density or of each component of a mixture in turn."""
        return Groups.of_nodes(weights, values, deviations)


class DividedDifferences(SigmaPoints):
    """The centre, and a node at ±√3 on each axis (Nørgaard, Poulsen and Ravn, 2000).

    Each axis has the three-point Gauss–Hermite rule, and the axes' effects are added. An axis along which a function is
    constant adds nothing, so unrelated states change no result. The centre's weight is 1 − d/3, which is negative
    beyond three states. So a covariance is not a weighted sum, but the sum over the axes of two squares:

        (f₊ − f₋)² / 12 + (f₊ + f₋ − 2 f₀)² / 18
    """

    def __init__(self, d: int) -> None:
        eye = np.eye(d)
        z = math.sqrt(3) * np.concatenate([np.zeros((1, d)), eye, -eye])
        super().__init__(torch.from_numpy(z), torch.from_numpy(np.array([1 - d / 3] + [1 / 6] * (2 * d))))
        self.d, self.positive, self._eighteenths = d, True, torch.from_numpy(np.full(d, 1 / 18))

    def residuals(self, values: Tensor, mean: Tensor, z: Tensor, slope: Tensor) -> Residuals:
        if z is not self.z:  # on symmetric nodes, the fit has no second differences
            values = add_product(values, z, slope, -1)
        centre, plus, minus = values.split([1, self.d, self.d], -2)
        return Residuals((plus + minus).sub(centre, alpha=2), self._eighteenths)

    def mean_square(self, values: Tensor) -> Tensor:
        """The weighted sum. Falls along many axes could add up to more than there is, so they level off."""
        squares = values.square()
        centre = squares[..., 0, :]
        total, least = centre + (squares - centre.unsqueeze(-2)).sum(-2) / 6, _TRUSTED * centre
        low = total < least
        return torch.where(low, least.square() / torch.where(low, 2 * least - total, 1), total)

    def mean_outer(self, matrices: Float[Tensor, "... nodes d w"]) -> Float[Tensor, "... d d"]:
        """E[ϱϱᵀ]: each column's sum of squares, scaled to have the diagonal that `mean_square` gives."""
        values = matrices.flatten(-2)
        rows = torch.cat(self._mean_and_spread(values), -2)
        own = rows.square().sum(-2)
        ratio = torch.where(own > 0, self.mean_square(values), 1) / torch.where(own > 0, own, 1)
        rows = (rows * ratio.sqrt().unsqueeze(-2)).unflatten(-1, matrices.shape[-2:]).mT.flatten(-3, -2)
        return matmul(rows.mT, rows)

    def groups(self, weights: Tensor, values: Tensor, deviations: Tensor) -> Groups:
        """One group for each density."""
        values, deviations = (x.unflatten(-2, (-1, len(self.z))) for x in (values, deviations))
        shares = weights.unflatten(-1, (-1, len(self.z)))[..., -1]
        mean, spread = self._mean_and_spread(values)
        shares = shares / shares.sum(-1, keepdim=True)
        return Groups(shares, mean.squeeze(-2), spread, self.mean_square(deviations))

    def _mean_and_spread(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The mean as a row, and 2d rows whose Gram matrix is the covariance."""
        centre, plus, minus = values.split([1, self.d, self.d], -2)
        second = plus + minus - 2 * centre
        spread = torch.cat([(plus - minus) / math.sqrt(12), second / math.sqrt(18)], -2)
        return centre + second.sum(-2, keepdim=True) / 6, spread
