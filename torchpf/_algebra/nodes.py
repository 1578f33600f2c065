"""Dense nodes, for integrals of densities that are far from Gaussian."""

import functools
import math

import numpy as np
import torch

from .quadrature import MOST_NODES, product_rule
from .tables import Tables

# By dimension: points on each axis, and the radius in deviations.
_GRIDS = {1: (96, 12.0), 2: (56, 9.0), 3: (32, 7.5)}
_STRETCH = 3.0
_SCATTERED = 4096


class Nodes(Tables):
    """Points `z` and `log_volume`, so that ∫ f(z) dz ≈ Σ f(z) exp(log_volume) for f of mean 0 and covariance I.

    `neighbours` `(2, d, nodes)` holds the node before and the one after on each axis, or the node itself.
    """

    def __init__(self, z: np.ndarray, log_volume: np.ndarray, neighbours: np.ndarray) -> None:
        self.z, self.log_volume, self.neighbours = map(torch.from_numpy, (z, log_volume, neighbours))


def grid_size(d: int, resolution: float) -> int:
    """The number of points in the cube that `grid` cuts its ball from."""
    return round(_GRIDS[min(d, 3)][0] * resolution) ** d


@functools.lru_cache(maxsize=16)
@torch.inference_mode(False)
def grid(d: int, resolution: float = 1.0) -> Nodes:
    """The trapezoid rule on a ball, with z = 3 sinh(u) on each axis: fine in the middle and coarse outside."""
    assert grid_size(d, resolution) <= MOST_NODES
    points, radius = _GRIDS[min(d, 3)]
    points = round(points * resolution)
    u, spacing = np.linspace(-1, 1, points, retstep=True)
    reach = math.asinh(radius / _STRETCH)
    z, volume = product_rule([(_STRETCH * np.sinh(reach * u), _STRETCH * np.cosh(reach * u) * reach * spacing)] * d)
    inside = np.linalg.norm(z, axis=1) <= radius * 1.0005
    number = np.pad(np.where(inside, inside.cumsum() - 1, -1).reshape([points] * d), 1, constant_values=-1)
    beside = np.array([[np.roll(number, way, axis)[number >= 0] for axis in range(d)] for way in (1, -1)])
    return Nodes(z[inside], np.log(volume[inside]), np.where(beside < 0, number[number >= 0], beside))


@functools.lru_cache(maxsize=16)
@torch.inference_mode(False)
def scattered(d: int) -> Nodes:
    """Sobol points under the normal density, mirrored and whitened so that a normal integrates exactly."""
    with torch.device("cpu"):
        uniform = torch.quasirandom.SobolEngine(d, scramble=True, seed=0).draw(_SCATTERED // 2, dtype=torch.float64)
    z = torch.special.ndtri(uniform.clamp(1e-9, 1 - 1e-9)).numpy()
    z = np.concatenate([z, -z])
    z = np.linalg.solve(np.linalg.cholesky(z.T @ z / len(z)), z.T).T.copy()
    log_normal = -np.square(z).sum(1) / 2 - d * math.log(2 * math.pi) / 2
    return Nodes(z, -math.log(len(z)) - log_normal, np.tile(np.arange(len(z)), (2, 1, 1)))


def dense(d: int) -> Nodes:
    """A grid where one is affordable, and scattered points beyond."""
    return grid(d) if d <= 3 else scattered(d)
