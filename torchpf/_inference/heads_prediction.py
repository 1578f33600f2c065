"""What a layer with heads expects of each reading before it sees it."""

import functools
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Independent, Normal

from .._checks import as_tensor
from .._families.heads.family import Heads
from .._families.heads.kalman import Gaussians
from .._families.mixture.posterior import MixturePosterior
from .._families.posterior import normal_quantile
from .prediction import BasePrediction


class HeadsPrediction(BasePrediction):
    """The equal mixture of a normal distribution from each head."""

    def __init__(self, heads: Heads, filtered: Gaussians, usable: Tensor) -> None:
        self._heads, self._filtered, self._usable = heads, filtered, usable

    @property
    def mean(self) -> Tensor:
        return self._blanked(self._mixture.mean)

    @property
    def std(self) -> Tensor:
        return self._blanked(self._mixture.stddev)

    def quantile(self, q: Any) -> Tensor:
        return self._blanked(self._mixture.quantile(q))

    def cdf(self, y: Any) -> Tensor:
        if (y := as_tensor("y", y).to(self.mean)).shape != self.mean.shape:
            raise ValueError(f"y must have shape {tuple(self.mean.shape)}, but has {tuple(y.shape)}.")
        return self._blanked(self._mixture.component_distribution._marginal_cdf(y.unsqueeze(-2)).mean(-2))

    def _standardise(self, y: Tensor) -> Tensor:
        """NaN stays out of the arithmetic, so that gradients through the other entries are finite."""
        missing = y.isnan() | ~self._usable.unsqueeze(-1)
        return ((y.masked_fill(missing, 0) - self._mixture.mean) / self._mixture.stddev).masked_fill(missing, torch.nan)

    @functools.cached_property
    def _mixture(self) -> Any:
        heads, (mean, covariance) = self._heads, self._heads.predicted(self._filtered)
        expected = heads.offset + torch.einsum("bthi,hmi->bthm", mean, loadings := heads.loadings.double())
        variance = heads.noise.square() + torch.einsum("bthij,hmi,hmj->bthm", covariance, loadings, loadings)
        mean, std = (x.to(heads.offset).view(*self._usable.shape, *x.shape[2:]) for x in (expected, variance.sqrt()))
        each = _Normals(Normal(mean, std, validate_args=False), 1, validate_args=False)
        return MixturePosterior(torch.zeros_like(mean[..., 0]), each)

    def _blanked(self, values: Tensor) -> Tensor:
        return values.masked_fill(~self._usable.unsqueeze(-1), torch.nan)


class _Normals(Independent):
    def quantile(self, q: Any) -> Tensor:
        return normal_quantile(self.mean, self.stddev, q)

    def _marginal_cdf(self, x: Tensor) -> Tensor:
        return self.base_dist.cdf(x)
