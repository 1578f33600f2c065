"""Smolyak's sparse grids, which reach a given polynomial degree with far fewer nodes than a product grid."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._checks import require_integer
from .quadrature import MOST_NODES, hermite, product_rule

_HIGHEST_LEVEL = {"patterson": 7, "hermite": 50}


@dataclass(frozen=True)
class SparseGrid:
    """A Smolyak rule. Some of its weights are negative, so it can make a variance negative too.

    Args:
        level: How fine the rule is, from 1 up to 7 for "patterson" and 50 for "hermite".
        nodes: "patterson" takes the nested Gauss–Kronrod–Patterson rules of 2ˡ⁺¹ − 1 points on an interval, as the
            paper does, and maps them through the normal quantile function. The map is singular at the ends, so
            only moments up to degree 3 are exact; higher ones converge with the level. It needs `chaospy`.
            "hermite" takes Gauss–Hermite rules of 2l + 1 points, and is exact up to total degree 2·level + 1.
    """

    level: int
    nodes: str = "patterson"

    def __post_init__(self) -> None:
        require_integer("level", self.level, 1)
        if self.nodes not in _HIGHEST_LEVEL:
            raise ValueError(f'nodes must be "patterson" or "hermite", but is {self.nodes!r}.')
        if self.level > _HIGHEST_LEVEL[self.nodes]:
            raise ValueError(f"level must be at most {_HIGHEST_LEVEL[self.nodes]}, but is {self.level}.")

    def __call__(self, d: int) -> tuple[Tensor, Tensor]:
        levels = range(self.level + 1)
        sizes = [2 ** (k + 1) - 1 if self.nodes == "patterson" else 2 * k + 1 for k in levels]
        totals = range(max(0, self.level - d + 1), self.level + 1)
        counts = np.ones(1)  # counts[k] is the number of nodes in all products of rules whose levels add up to k
        for _ in range(d):
            counts = np.convolve(counts, sizes)[: self.level + 1]
        if counts[totals].sum() > 5 * MOST_NODES or counts[totals].sum() * d > 50 * MOST_NODES:
            raise ValueError(f"{self} needs too many nodes in {d} dimensions. Use a lower level, or Cubature().")

        rules = [_patterson(k) if self.nodes == "patterson" else hermite(sizes[k]) for k in levels]
        all_nodes, all_weights = [], []
        for total in totals:  # Smolyak's formula: a signed sum of those products
            factor = (-1) ** (self.level - total) * math.comb(d - 1, self.level - total)
            for raised in itertools.combinations_with_replacement(range(d), total):
                axes = sorted(set(raised)) or [0]
                nodes, weights = product_rule([rules[raised.count(axis)] for axis in axes])
                all_nodes.append(np.zeros((len(nodes), d)))
                all_nodes[-1][:, axes] = nodes
                all_weights.append(factor * weights)
        nodes = np.concatenate(all_nodes)
        _, first, same = np.unique(nodes.round(10) + 0.0, axis=0, return_index=True, return_inverse=True)  # no −0.0
        nodes, weights = nodes[first], np.bincount(same.ravel(), np.concatenate(all_weights))
        # Without this, the Patterson rule's variance falls short, and a linear model would not be exact.
        return torch.from_numpy(nodes / np.sqrt(weights @ nodes**2)), torch.from_numpy(weights)


def _patterson(level: int) -> tuple[np.ndarray, np.ndarray]:
    try:
        import chaospy
    except ImportError as error:
        raise ImportError('Patterson nodes need chaospy: install "torchpf[sparse]", or use nodes="hermite".') from error
    (nodes,), weights = chaospy.quadrature.patterson(level, (0, 1))
    nodes = torch.special.ndtri(torch.from_numpy(nodes)).numpy()
    return (nodes - nodes[::-1]) / 2, weights / weights.sum()
