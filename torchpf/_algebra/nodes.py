"""Dense sets of nodes in whitened coordinates, for integrals of densities that are far from Gaussian."""

import functools
import math

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from .quadrature import MOST_NODES, GaussHermite, hermite, product_rule
from .tables import Tables

_GRIDS = {1: (96, 12.0), 2: (56, 9.0), 3: (32, 7.5)}  # by dimension: the points on an axis, and the radius
_STRETCH = 3.0  # a grid is nearly even out to this radius, and ever coarser beyond
_LINE = 0.42  # the resolution of `sliced_rule`: 40 nodes, a third of a standard deviation apart in the middle


class Nodes(Tables):
    """Points `z` and `log_volume`, so that ∫ f(z) dz ≈ Σ f(z) exp(log_volume) for f of mean 0 and covariance I.

    `neighbours` `(2, d, nodes)` holds the node before and the one after on each axis, or the node itself.
    Each row of `contrasts` is a difference between coarser rules on these nodes, which is near 0 for a smooth f.
    `spacing` is that in the middle of a grid. For scattered points it is that of a grid which resolves as much.
    """

    def __init__(
        self, z: np.ndarray, log_volume: np.ndarray, neighbours: np.ndarray, contrasts: np.ndarray, spacing: float
    ) -> None:
        self.z, self.log_volume, self.neighbours = map(torch.from_numpy, (z, log_volume, neighbours))
        self.contrasts, self.spacing = torch.from_numpy(contrasts), spacing

    def roughness(self, weights: Float[Tensor, "*batch nodes"]) -> Float[Tensor, "*batch"]:
        """The sum of the weights' absolute second differences along the worst axis. It is 0 for scattered points."""
        second_difference = weights[..., self.neighbours].sum(-3) - 2 * weights.unsqueeze(-2)
        return second_difference.abs().sum(-1).amax(-1)

    def mass_at_steps(self, weights: Float[Tensor, "*batch nodes"]) -> Float[Tensor, "*batch"]:
        """The mass on nodes that have a neighbour with almost none, as at a step in the density."""
        return (weights * (weights[..., self.neighbours].amin((-3, -2)) < weights / 400)).sum(-1)

    def relative_error(self, weights: Float[Tensor, "*batch nodes"]) -> Float[Tensor, "*batch"]:
        """An estimate of the relative error in the sum whose normalised terms are `weights`."""
        differences = (weights @ self.contrasts.mT).abs().amax(-1)
        # A mode that is too narrow can fall evenly on the coarser rules, and a wide one can reach beyond the nodes.
        radius = self.z.norm(dim=-1)
        outside = weights @ (radius > 0.9 * radius.max()).to(weights) * (self.neighbours[0] != self.neighbours[1]).any()
        return differences + (self.roughness(weights) / 2.5) ** 4 / 10 + outside


def grid_size(d: int, resolution: float) -> int:
    """The number of points in the cube that `grid` cuts its ball from."""
    return round(_GRIDS[min(d, 3)][0] * resolution) ** d


@functools.lru_cache(maxsize=16)
@torch.inference_mode(False)
def grid(d: int, resolution: float = 1.0) -> Nodes:
    """The trapezoid rule on a ball, with z = 3 sinh(u) on each axis: fine in the middle and coarse outside."""
    if d == 0:  # one point, so that an integral over no axes needs no special case
        return Nodes(np.zeros((1, 0)), np.zeros(1), np.zeros((2, 1, 1), dtype=np.int64), np.zeros((1, 1)), 0.0)
    assert grid_size(d, resolution) <= MOST_NODES
    points, radius = _GRIDS[min(d, 3)]
    points = round(points * resolution)
    u, spacing = np.linspace(-1, 1, points, retstep=True)
    reach = math.asinh(radius / _STRETCH)
    z, volume = product_rule([(_STRETCH * np.sinh(reach * u), _STRETCH * np.cosh(reach * u) * reach * spacing)] * d)
    inside = np.linalg.norm(z, axis=1) <= radius * 1.0005
    number = np.pad(np.where(inside, inside.cumsum() - 1, -1).reshape([points] * d), 1, constant_values=-1)
    beside = np.array([[np.roll(number, way, axis)[number >= 0] for axis in range(d)] for way in (1, -1)])
    neighbours = np.where(beside < 0, number[number >= 0], beside)
    # Compare every second node with the rest, and every third too: a symmetric density falls evenly on the halves.
    phase = 2 * math.pi * np.indices([points] * d).reshape(d, -1)[:, inside]
    contrasts = np.concatenate([np.cos(phase / 2), np.cos(phase / 3), np.sin(phase / 3)])
    return Nodes(z[inside], np.log(volume[inside]), neighbours, contrasts, _STRETCH * reach * float(spacing))


@functools.lru_cache(maxsize=16)
@torch.inference_mode(False)
def scattered(d: int, size: int = 4096) -> Nodes:
    """Sobol points under the normal density, mirrored and whitened so that a normal integrates exactly."""
    with torch.device("cpu"):
        uniform = torch.quasirandom.SobolEngine(d, scramble=True, seed=0).draw(size // 2, dtype=torch.float64)
    z = torch.special.ndtri(uniform.clamp(1e-9, 1 - 1e-9)).numpy()
    z = np.concatenate([z, -z])
    z = np.linalg.solve(np.linalg.cholesky(z.T @ z / len(z)), z.T).T.copy()
    log_pdf = -np.square(z).sum(1) / 2 - d * math.log(2 * math.pi) / 2
    contrasts = (-1.0) ** (np.arange(size) // np.array([[size // 4], [max(size // 8, 1)]]))
    return Nodes(z, -math.log(size) - log_pdf, np.tile(np.arange(size), (2, 1, 1)), contrasts, 16 / math.sqrt(size))


class WeightedNodes(Tables):
    """Nodes and positive weights under the standard normal density."""

    def __init__(self, z: Tensor, weights: Tensor) -> None:
        self.z, self.weights = z, weights

    @property
    def rule(self) -> tuple[Tensor, Tensor]:
        return self.z, self.weights


@functools.lru_cache(maxsize=16)
@torch.inference_mode(False)
def small_rule(d: int) -> WeightedNodes:
    """A small rule with positive weights, for a smooth function that is not far from quadratic."""
    if d <= 3:
        return WeightedNodes(*GaussHermite((9, 5, 4)[d - 1])(d))
    z = scattered(d, max(64, 4 * 2 ** (d - 1).bit_length())).z
    return WeightedNodes(z, torch.full_like(z[:, 0], 1 / len(z)))


@functools.lru_cache(maxsize=16)
@torch.inference_mode(False)
def sliced_rule(d: int) -> WeightedNodes:
    """A fine line along the first axis, with a small rule across it at each node: `(slices, nodes, d)`.

    Beyond three states that rule is `Cubature`, rotated at random in each slice.
    """
    line = grid(1, _LINE)
    along, mass = line.z.numpy(), (line.log_volume - line.z[:, 0].square() / 2).softmax(0).numpy()
    if d > 3:
        rotations = np.linalg.qr(np.random.default_rng(0).normal(size=(len(along), d - 1, d - 1))).Q
        across = np.concatenate([rotations, -rotations], 1) * math.sqrt(d - 1)
        weights = np.full(2 * d - 2, 0.5 / (d - 1))
    else:
        across, weights = product_rule([hermite(7 - d)] * (d - 1)) if d > 1 else (np.zeros((1, 0)), np.ones(1))
    shape = len(along), len(weights)
    z = np.concatenate([np.broadcast_to(along[:, None], (*shape, 1)), np.broadcast_to(across, (*shape, d - 1))], -1)
    return WeightedNodes(torch.from_numpy(z), torch.from_numpy(mass[:, None] * weights))


def dense_nodes(d: int) -> Nodes:
    """A grid where one is affordable, and scattered points beyond."""
    return grid(d) if d <= 3 else scattered(d)
