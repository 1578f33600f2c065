"""The heads' densities, and their sensor."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.linalg import cholesky, diagonal
from ..._algebra.tables import Tables
from ..._bundles import map_tensors
from ..._solvers.method import Belief
from ..posterior import NormalPosterior
from . import kalman
from .kalman import Gaussians, Transition


class HeadsFamily(Tables):
    """Independent Gaussians `(..., heads, size)`. A stored density has each head's mean, then its covariance's rows."""

    _dtype = property(lambda self: self._kind[0])  # the data's, after `like`

    def __init__(self, heads: int, size: int) -> None:
        self.heads, self.size, self.signature = heads, size, f"Heads(heads={heads}, size={size})"

    def pack(self, density: Gaussians) -> Tensor:
        return torch.cat([density.mean.unsqueeze(-2), density.covariance], -2).flatten(-3)

    def unpack(self, stored: Tensor) -> Gaussians:
        rows = stored.unflatten(-1, (self.heads, -1, self.size))
        return Gaussians(rows[..., 0, :], rows[..., 1:, :])

    def at_rest(self, like: Tensor) -> Gaussians:
        eye = torch.eye(self.size, dtype=like.dtype, device=like.device)
        return Gaussians(like.new_zeros(self.heads, self.size), eye.expand(self.heads, -1, -1))

    def distribution(self, density: Gaussians) -> NormalPosterior:
        lower = block_diagonal(cholesky(density.covariance)).to(self._dtype)
        return NormalPosterior(density.mean.flatten(-2).to(self._dtype), scale_tril=lower, validate_args=False)

    def from_normal(self, mean: Tensor, std: Tensor, u: Tensor) -> Tensor:
        return mean + std * u


class BlockSpread(NamedTuple):
    """An output's `std` and `covariance`. The latter is as large as the states' square, so both are made on demand."""

    blocks: Tensor  # (..., heads, size, size)
    like: Tensor  # empty, in the data's dtype

    @property
    def std(self) -> Tensor:
        return diagonal(self.blocks).flatten(-2).sqrt().to(self.like)

    @property
    def covariance(self) -> Tensor:
        return block_diagonal(self.blocks.to(self.like)).masked_fill(self.blocks[..., 0, :1, :1].isnan(), torch.nan)


class Heads(NamedTuple):
    """A `HeadsFilter` during one call."""

    start: Gaussians  # (B, heads, ...)
    transition: Transition  # (B, T, size, heads)
    loadings: Tensor  # (heads, features of a group, size)
    noise: Tensor  # (heads, features of a group)
    offset: Tensor  # (features,)
    std: Tensor | None  # (B, T, features), in place of `noise` wherever it is not 0

    @property
    def groups(self) -> int:
        return len(self.offset) // self.noise.shape[1]

    def information(self, y: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
        """The log-likelihood's `terms` `(B, T, k, heads)` and its constant, by products over all heads at once.

        They are in float64, since with a precise feature they nearly cancel.
        """
        loadings, variance = self.loadings.double().permute(1, 2, 0), self.noise.double().square().T
        error, count = torch.where(seen, y.double() - self.offset, 0), seen.double()
        weight, weighted_error, misfit = count, error, error.square()
        if self.std is not None:
            std = torch.where(seen, self.std.double(), 1)
            variance = variance**0  # 1, with a gradient of 0: a distributed job needs one for every parameter
            weight = count / std.square()
            weighted_error, misfit = weight * error, weight * misfit + 2 * std.log()
        rows, columns = torch.tril_indices(size := loadings.shape[1], size, device=y.device)
        weighted = loadings / variance.unsqueeze(1)
        products = weighted[:, rows] * loadings[:, columns]
        terms = torch.cat([self._summed(weighted_error, weighted), self._summed(weight, products)], 2)
        sizes = torch.stack([1 / variance, (2 * math.pi * variance).log()], 1).flatten(0, 1).unsqueeze(1) / -2
        return terms, self._summed(torch.stack([misfit, count], -1).flatten(2), sizes)[:, :, 0]

    def _summed(self, values: Tensor, weights: Tensor) -> Tensor:
        """Each head's sums `(B, T, k, heads)` over its own features, with weights `(features of a group, k, heads)`."""
        values, weights = (x.unflatten(-1, (self.groups, -1)) for x in (values, weights))
        if len(weights) == 1:
            return (values.unsqueeze(2) * weights[0]).flatten(3)
        return torch.einsum("btgm,mkgh->btkgh", values, weights).flatten(3)

    def log_evidence(self, each: Tensor, seen: Tensor) -> Tensor:
        """From that of each head `(B, T, heads)`. Groups are independent, and each is an equal mixture of its heads."""
        each, seen = (x.unflatten(-1, (self.groups, -1)) for x in (each, seen))
        return torch.where(seen.any(-1), each.logsumexp(-1) - math.log(each.shape[-1]), 0).sum(-1)

    def is_sharper(self, ratio: float) -> Tensor:
        """Whether some head's loadings exceed this many deviations: for each feature, or for each reading."""
        size = self.loadings.detach().norm(dim=-1)
        if self.std is None:
            return self.by_feature(size > ratio * self.noise.detach()).any(0)
        return (self.by_feature(size).amax(0) > ratio * self.std.detach()) & (self.std > 0)

    def by_feature(self, values: Tensor) -> Tensor:
        """From `(..., heads, features of a group)` to `(..., heads of a group, features)`."""
        return values.unflatten(-2, (self.groups, -1)).transpose(-3, -2).flatten(-2)

    def predicted(self, filtered: Gaussians) -> Gaussians:
        """The densities `(B, T, heads, ...)` before each reading."""
        before = map_tensors(
            lambda x, rest: torch.cat([x[:, None], rest[:, :-1]], 1).flatten(0, 2), self.start, filtered
        )
        transition = map_tensors(lambda x: x.mT.flatten(0, 2), self.transition)
        return map_tensors(Tensor.reshape_as, kalman.predict(Belief(before, None), transition).density, filtered)


def block_diagonal(blocks: Tensor) -> Tensor:
    """From `(..., heads, size, size)`."""
    return blocks.movedim(-3, -1).diag_embed(dim1=-4, dim2=-2).flatten(-2).flatten(-3, -2)
