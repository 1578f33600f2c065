"""What a layer with heads returns. Whatever is as large as the states' square is made only when it is asked for."""

import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Independent, Normal

from ..._algebra.frame import Frame
from ..._algebra.linalg import diagonal
from ..._checks import as_tensor
from ..._inference.driver import Trace
from ..._inference.output import FilterOutput, Moments
from ..._inference.state import FilterState
from ..._timeline.data import Data
from ..gaussian.family import GaussianFamily
from ..mixture.posterior import MixturePosterior
from ..posterior import checked_levels, normal_quantile
from .step import predict, propagator


class Heads(NamedTuple):
    """A `HeadsFilter` during one call."""

    start: Tensor  # (B, heads, 1 + size, size): the mean, and then the covariance
    turn: Tensor  # (B, T, size, heads), as `propagator` takes it
    pulled: Tensor  # (B, T, size, heads), or with a size of 0 if there are no inputs: a pytree cannot hold None
    loadings: Tensor
    noise: Tensor
    offset: Tensor

    @property
    def centre(self) -> Tensor | None:
        return self.pulled if self.pulled.shape[2] else None

    def information(self, y: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
        """The log-likelihood's `terms` `(B, T, k, heads)` and its constant, by products over all heads at once.

        They are in float64, since with a precise feature they nearly cancel.
        """
        loadings, variance = self.loadings.double().permute(1, 2, 0), self.noise.double().square().T
        error, count = torch.where(seen, y.double() - self.offset, 0), seen.double()
        rows, columns = torch.tril_indices(size := loadings.shape[1], size, device=y.device)
        weighted = loadings / variance.unsqueeze(1)
        terms = torch.cat(
            [error @ weighted.flatten(1), count @ (weighted[:, rows] * loadings[:, columns]).flatten(1)], -1
        )
        sizes = torch.cat([1 / variance, (2 * math.pi * variance).log()]) / -2
        return terms.unflatten(-1, (-1, len(self.noise))), torch.cat([error.square(), count], -1) @ sizes


class HeadsOutput(FilterOutput):
    """As any `FilterOutput`. `covariance` has a block for each head, and `prediction` is the mixture of the heads'."""

    def __init__(self, heads: Heads, data: Data, trace: Trace, state: FilterState, lost: Tensor | None) -> None:
        self._heads, self._single, self._means, self._blocks = heads, data.single, trace.filtered, trace.predicted
        self._lost = torch.zeros_like(data.valid) if lost is None else lost
        self._usable, mean = (
            data.valid & ~self._lost,
            trace.filtered.to(data.y.dtype, memory_format=torch.contiguous_format),
        )
        self.t = self._shaped(data.t.masked_fill(~data.valid, torch.nan))
        self.mean = self._shaped(mean) if lost is None else self._blanked(mean)
        self.step_log_likelihood = self._shaped(trace.log_evidence)
        self.log_likelihood = self.step_log_likelihood.sum(-1, dtype=torch.float64).to(mean.dtype)
        self.state = state._map(lambda part: self._shaped(part).clone())
        self.status, self._y = self.state.status.clone(), self._shaped(data.y.masked_fill(~data.observed, torch.nan))

    def __repr__(self) -> str:
        return f"FilterOutput(mean={self.mean}, log_likelihood={self.log_likelihood}, status={self.status})"

    @functools.cached_property
    def std(self) -> Tensor:  # type: ignore[override]
        return self._blanked(diagonal(self._filtered[1]).flatten(2).sqrt())

    @functools.cached_property
    def covariance(self) -> Tensor:  # type: ignore[override]
        return self._blanked(_block_diagonal(self._filtered[1].to(self.mean.dtype)))

    @functools.cached_property
    def prediction(self) -> "HeadsPrediction":  # type: ignore[override]
        (mean, covariance), (*_, loadings, noise, offset) = self._predicted(), self._heads
        expected = offset + torch.einsum("bthi,hmi->bthm", mean, loadings := loadings.double())
        variance = noise.square() + torch.einsum("bthij,hmi,hmj->bthm", covariance, loadings, loadings)
        return HeadsPrediction(
            *(self._shaped(x) for x in (expected.to(offset), variance.sqrt().to(offset), self._usable))
        )

    @functools.cached_property
    def _family(self) -> GaussianFamily:  # type: ignore[override]
        return GaussianFamily(self.mean.shape[-1]).like(self.mean)

    @functools.cached_property
    def _densities(self) -> Tensor:  # type: ignore[override]
        frame = Frame.of_moments(self._means, _block_diagonal(self._filtered[1]))
        return self._blanked(self._family.start(frame))

    @property
    def _filtered(self) -> tuple[Tensor, Tensor]:
        """`(B, T, heads, size)` and `(B, T, heads, size, size)`, in float64."""
        heads, _, size = self._heads.loadings.shape
        return self._means.unflatten(2, (heads, size)), self._blocks.unflatten(2, (heads, size, size))

    def _predicted(self) -> tuple[Tensor, Tensor]:
        start, turn, centre = self._heads.start, self._heads.turn, self._heads.centre
        first = start[:, None, :, 0], start[:, None, :, 1:]
        before = [
            torch.cat([x, rest[:, :-1]], 1).flatten(0, 2).movedim(0, -1)
            for x, rest in zip(first, self._filtered, strict=True)
        ]
        mean, covariance = predict(*before, _by_member(turn), _by_member(centre))  # type: ignore[call-arg]
        return mean.T.reshape_as(self._filtered[0]), covariance.movedim(-1, 0).reshape_as(self._filtered[1])

    def _smoothed(self) -> Moments:
        """Rauch, Tung and Striebel's recursion."""
        (means, covariances), (ahead, spread) = self._filtered, self._predicted()
        matrix = propagator(_by_member(self._heads.turn), means.shape[-1]).movedim(-1, 0).reshape_as(spread)
        gains = torch.linalg.solve_ex(spread[:, 1:], matrix[:, 1:] @ covariances[:, :-1])[0].mT
        found = [(means[:, -1], covariances[:, -1])]
        for j in reversed(range(means.shape[1] - 1)):
            (mean, covariance), gain = found[-1], gains[:, j]
            shift = (gain @ (mean - ahead[:, j + 1]).unsqueeze(-1))[..., 0]
            found.append((means[:, j] + shift, covariances[:, j] + gain @ (covariance - spread[:, j + 1]) @ gain.mT))
        mean, blocks = (torch.stack(x[::-1], 1).to(self.mean.dtype) for x in zip(*found, strict=True))
        parts = mean.flatten(2), diagonal(blocks).flatten(2).sqrt(), _block_diagonal(blocks)
        mean, std, covariance = (self._blanked(x, self._lost.any(1, keepdim=True)) for x in parts)
        return Moments(self.t, mean, std, covariance, self.status, self._family)

    def _blanked(self, tensor: Tensor, lost: Tensor | None = None) -> Tensor:
        lost = self._lost if lost is None else lost
        blank = tensor.masked_fill(lost.view(*lost.shape, *[1] * (tensor.ndim - 2)), torch.nan)
        return self._shaped(blank.to(self._heads.offset.dtype))

    def _shaped(self, tensor: Tensor) -> Tensor:
        return tensor[0] if self._single else tensor


class HeadsPrediction:
    """As a `Prediction`: each channel's distribution given the steps before, which is a normal from each head."""

    def __init__(self, means: Tensor, stds: Tensor, usable: Tensor) -> None:
        self._unusable = ~usable.unsqueeze(-1)
        self._each = _Normals(Normal(means, stds, validate_args=False), 1, validate_args=False)
        self._mixture = MixturePosterior(torch.zeros_like(means[..., 0]), self._each)
        self.mean, self.std = (
            x.masked_fill(self._unusable, torch.nan) for x in (self._mixture.mean, self._mixture.stddev)
        )

    def quantile(self, q: Any) -> Tensor:
        """Of shape `(*q.shape, *y.shape)`."""
        return self._mixture.quantile(q).masked_fill(self._unusable, torch.nan)

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of the central interval that holds this probability."""
        checked_levels(level, self.mean)
        low, high = self.quantile([(1 - level) / 2, (1 + level) / 2])
        return low, high

    def cdf(self, y: Any) -> Tensor:
        """The probability of a reading below y."""
        if (y := as_tensor("y", y).to(self.mean)).shape != self.mean.shape:
            raise ValueError(f"y must have shape {tuple(self.mean.shape)}, but has {tuple(y.shape)}.")
        return self._each._marginal_cdf(y.unsqueeze(-2)).mean(-2).masked_fill(self._unusable, torch.nan)

    def _standardise(self, y: Tensor) -> Tensor:
        """NaN stays out of the arithmetic, so that gradients through the other entries are finite."""
        missing = y.isnan() | self._unusable
        return ((y.masked_fill(missing, 0) - self._mixture.mean) / self._mixture.stddev).masked_fill(missing, torch.nan)


class _Normals(Independent):
    def quantile(self, q: Any) -> Tensor:
        return normal_quantile(self.mean, self.stddev, q)

    def _marginal_cdf(self, x: Tensor) -> Tensor:
        return self.base_dist.cdf(x)


def _by_member(series: Any) -> Any:
    return None if series is None else series.movedim(2, 0).flatten(1).double()


def _block_diagonal(blocks: Tensor) -> Tensor:
    """From `(..., heads, size, size)`."""
    return blocks.movedim(-3, -1).diag_embed(dim1=-4, dim2=-2).flatten(-2).flatten(-3, -2)
