"""What a layer with heads expects of each reading before it sees it."""

import functools
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Independent, Normal

from .._checks import as_tensor
from .._families.heads.family import Heads, block_diagonal
from .._families.heads.kalman import Gaussians
from .._families.mixture.posterior import MixturePosterior
from .._families.posterior import normal_quantile
from .prediction import BasePrediction


class HeadsPrediction(BasePrediction):
    """For each group of features, the equal mixture of a normal distribution from each of its heads."""

    def __init__(self, heads: Heads, filtered: Gaussians, usable: Tensor) -> None:
        self._heads, self._filtered, self._usable = heads, filtered, usable

    @property
    def mean(self) -> Tensor:
        return self._blanked(self._mixture.mean)

    @property
    def std(self) -> Tensor:
        return self._blanked(self._mixture.stddev)

    @property
    def _covariance(self) -> Tensor:
        heads, (means, variances) = self._heads, self._each
        apart = (means - means.mean(2, keepdim=True)).unflatten(-1, (heads.groups, -1))
        loadings = heads.loadings.double().unflatten(0, (heads.groups, -1))
        spread = torch.einsum(
            "btghij,ghmi->btghmj", self._predicted.covariance.unflatten(2, loadings.shape[:2]), loadings
        )
        blocks = torch.einsum("btghmj,ghnj->btgmn", spread, loadings) + torch.einsum("bthgm,bthgn->btgmn", apart, apart)
        variance = variances.mean(2) + apart.square().mean(2).flatten(-2)  # which has the noise too
        joint = block_diagonal(blocks / means.shape[2]).diagonal_scatter(variance, dim1=-2, dim2=-1)
        return self._shaped(joint).masked_fill(~self._usable[..., None, None], torch.nan)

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
    def _predicted(self) -> Gaussians:
        return self._heads.predicted(self._filtered)

    @functools.cached_property
    def _each(self) -> Gaussians:
        """Each head's mean and variance of the readings, `(B, T, heads of a group, features)`, in float64."""
        heads, (mean, covariance), loadings = self._heads, self._predicted, self._heads.loadings.double()
        expected = heads.by_feature(torch.einsum("bthi,hmi->bthm", mean, loadings))
        spread = heads.by_feature(torch.einsum("bthij,hmi,hmj->bthm", covariance, loadings, loadings))
        noise = heads.by_feature(heads.noise)
        if heads.std is not None:
            noise = torch.where((own := heads.std.unsqueeze(2)) > 0, own, noise)
        return Gaussians(heads.offset + expected, noise.square() + spread)

    @functools.cached_property
    def _mixture(self) -> Any:
        mean, std = (self._shaped(x).to(self._heads.offset) for x in (self._each.mean, self._each.covariance.sqrt()))
        each = _Normals(Normal(mean, std, validate_args=False), 1, validate_args=False)
        return MixturePosterior(torch.zeros_like(mean[..., 0]), each)

    def _shaped(self, values: Tensor) -> Tensor:
        """Without B, if the user gave one sequence."""
        return values.reshape(*self._usable.shape, *values.shape[2:])

    def _blanked(self, values: Tensor) -> Tensor:
        return values.masked_fill(~self._usable.unsqueeze(-1), torch.nan)


class _Normals(Independent):
    def quantile(self, q: Any) -> Tensor:
        return normal_quantile(self.mean, self.stddev, q)

    def _marginal_cdf(self, x: Tensor) -> Tensor:
        return self.base_dist.cdf(x)
