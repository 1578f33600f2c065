"""Dense nodes, for integrals of densities that are far from Gaussian."""

import functools
import itertools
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

    `parities` has a column of ±1 for each way to split a grid into two interleaved halves. The halves of a
    density that the grid resolves have equal mass.
    """

    def __init__(self, z: np.ndarray, log_volume: np.ndarray, parities: np.ndarray) -> None:
        self.z, self.log_volume, self.parities = map(torch.from_numpy, (z, log_volume, parities))


def grid_size(d: int, resolution: float) -> int:
    """The number of points in the cube that `grid` cuts its ball from."""
    return round(_GRIDS[min(d, 3)][0] * resolution) ** d


@functools.lru_cache(maxsize=16)
@torch.inference_mode(False)
def grid(d: int, resolution: float = 1.0) -> Nodes:
    """The trapezoid rule on a ball, with z = 3 sinh(u) on each axis: fine in the middle and coarse outside."""
    assert grid_size(d, resolution) <= MOST_NODES
    points, radius = grid_size(1, resolution * _GRIDS[min(d, 3)][0] / _GRIDS[1][0]), _GRIDS[min(d, 3)][1]
    u, spacing = np.linspace(-1, 1, points, retstep=True)
    reach = math.asinh(radius / _STRETCH)
    z, volume = product_rule([(_STRETCH * np.sinh(reach * u), _STRETCH * np.cosh(reach * u) * reach * spacing)] * d)
    position = product_rule([(np.arange(points), u)] * d)[0]
    parities = (-1.0) ** (position @ np.array(list(itertools.product((0, 1), repeat=d))[1:]).T)
    inside = np.linalg.norm(z, axis=1) <= radius * 1.0005
    return Nodes(z[inside], np.log(volume[inside]), parities[inside])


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
    return Nodes(z, -math.log(len(z)) - log_normal, np.zeros((len(z), 1)))


def dense(d: int) -> Nodes:
    """A grid where one is affordable, and scattered points beyond."""
    return grid(d) if d <= 3 else scattered(d)
