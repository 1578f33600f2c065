"""The heads' densities, their sensor and their smoother."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.linalg import cholesky, diagonal
from ..._algebra.tables import Tables
from ..._bundles import map_tensors
from ..._solvers.method import Belief
from ..abilities import Smoothed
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
        lower = _block_diagonal(cholesky(density.covariance)).to(self._dtype)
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
        return _block_diagonal(self.blocks.to(self.like)).masked_fill(self.blocks[..., 0, :1, :1].isnan(), torch.nan)


class Heads(NamedTuple):
    """A `HeadsFilter` during one call."""

    start: Gaussians  # (B, heads, ...)
    transition: Transition  # (B, T, size, heads)
    loadings: Tensor
    noise: Tensor
    offset: Tensor

    def information(self, y: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
        """The log-likelihood's `terms` `(B, T, k, heads)` and its constant, by products over all heads at once.

        They are in float64, since with a precise feature they nearly cancel.
        """
        loadings, variance = self.loadings.double().permute(1, 2, 0), self.noise.double().square().T
        error, count = torch.where(seen, y.double() - self.offset, 0), seen.double()
        rows, columns = torch.tril_indices(size := loadings.shape[1], size, device=y.device)
        weighted = loadings / variance.unsqueeze(1)
        products = weighted[:, rows] * loadings[:, columns]
        terms = torch.cat([error @ weighted.flatten(1), count @ products.flatten(1)], -1)
        sizes = torch.cat([1 / variance, (2 * math.pi * variance).log()]) / -2
        return terms.unflatten(-1, (-1, len(self.noise))), torch.cat([error.square(), count], -1) @ sizes

    def predicted(self, filtered: Gaussians) -> Gaussians:
        """The densities `(B, T, heads, ...)` before each reading."""
        before = map_tensors(
            lambda x, rest: torch.cat([x[:, None], rest[:, :-1]], 1).flatten(0, 2), self.start, filtered
        )
        transition = map_tensors(lambda x: x.mT.flatten(0, 2), self.transition)
        return map_tensors(Tensor.reshape_as, kalman.predict(Belief(before, None), transition).density, filtered)

    def smooth(self, filtered: Gaussians, status: Tensor) -> Smoothed:
        """Rauch, Tung and Striebel's recursion."""
        (means, covariances), (ahead, spread) = filtered, self.predicted(filtered)
        matrix = kalman.propagator(self.transition.factors.movedim(2, 0).flatten(1).double(), means.shape[-1])
        matrix = matrix.movedim(-1, 0).reshape_as(spread)
        gains = torch.linalg.solve_ex(spread[:, 1:], matrix[:, 1:] @ covariances[:, :-1]).result.mT
        found = [(means[:, -1], covariances[:, -1])]
        for j in reversed(range(means.shape[1] - 1)):
            (mean, covariance), gain = found[-1], gains[:, j]
            shift = (gain @ (mean - ahead[:, j + 1]).unsqueeze(-1))[..., 0]
            found.append((means[:, j] + shift, covariances[:, j] + gain @ (covariance - spread[:, j + 1]) @ gain.mT))
        mean, blocks = (torch.stack(x[::-1], 1).to(self.offset) for x in zip(*found, strict=True))
        return Smoothed(mean.flatten(2), _block_diagonal(blocks), status)


def _block_diagonal(blocks: Tensor) -> Tensor:
    """From `(..., heads, size, size)`."""
    return blocks.movedim(-3, -1).diag_embed(dim1=-4, dim2=-2).flatten(-2).flatten(-3, -2)
