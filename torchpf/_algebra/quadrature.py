"""Rules for expectations under the standard normal density.

A rule is any callable that takes the dimension d and returns nodes `(N, d)` and weights `(N,)`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._checks import has_values, require_integer

Quadrature = Callable[[int], tuple[Tensor, Tensor]]

MOST_NODES = 200_000  # bounds the memory, since the model is evaluated at every node for every sequence


@dataclass(frozen=True)
class Cubature:
    """2d nodes at ±√d on each axis, exact for polynomials up to degree 3."""

    def __call__(self, d: int) -> tuple[Tensor, Tensor]:
        nodes = math.sqrt(d) * np.concatenate([np.eye(d), -np.eye(d)])
        return torch.from_numpy(nodes), torch.from_numpy(np.full(2 * d, 0.5 / d))


@dataclass(frozen=True)
class GaussHermite:
    """A product grid of `points`ᵈ nodes, exact up to degree 2·points − 1 in each variable.

    Args:
        points: The number of nodes on each axis, from 2 to 200.
    """

    points: int = 3

    def __post_init__(self) -> None:
        require_integer("points", self.points, 2)
        if self.points > 200:
            raise ValueError(f"points must be at most 200, beyond which weights underflow, but is {self.points}.")

    def __call__(self, d: int) -> tuple[Tensor, Tensor]:
        if self.points**d > MOST_NODES:
            raise ValueError(
                f"{self} needs {self.points}^{d} nodes in {d} dimensions, and the limit is {MOST_NODES:,}. "
                "Use fewer points, or Cubature()."
            )
        nodes, weights = product_rule([hermite(self.points)] * d)
        return torch.from_numpy(nodes), torch.from_numpy(weights)


def hermite(points: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    return nodes, weights / weights.sum()


def product_rule(rules: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of the tensor product of one-dimensional rules."""
    nodes, weights = (np.stack(np.meshgrid(*parts, indexing="ij"), -1) for parts in zip(*rules, strict=True))
    return nodes.reshape(-1, len(rules)), weights.prod(-1).ravel()


def checked_rule(quadrature: Quadrature, d: int) -> tuple[Tensor, Tensor]:
    """The rule's nodes and weights. Raises unless they reproduce the standard normal's first two moments."""
    if isinstance(quadrature, type) or not callable(quadrature):
        raise ValueError(f"quadrature must be a rule such as GaussHermite(5), but is {quadrature!r}.")
    nodes, weights = (part.to("cpu", torch.float64) for part in quadrature(d))
    if weights.ndim != 1 or nodes.shape != (len(weights), d):
        raise ValueError(
            f"quadrature must return nodes (N, {d}) and weights (N,), "
            f"but returned {tuple(nodes.shape)} and {tuple(weights.shape)}."
        )
    affine = torch.cat([torch.ones_like(nodes[:, :1]), nodes], 1)
    error = (affine.T * weights) @ affine - torch.eye(d + 1, dtype=nodes.dtype, device=nodes.device)
    if has_values(error) and not error.abs().max() < 1e-6:
        raise ValueError("quadrature must have weights that sum to 1, and nodes of mean 0 and covariance I.")
    return nodes, weights
