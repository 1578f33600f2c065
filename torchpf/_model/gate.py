"""A sensor's gate: which readings it turns away, and what those add to the log-likelihood.

A reading of k channels passes if its squared Mahalanobis distance q from the prediction is at most c, the quantile of
χ²(k) at the gate's probability p. Inside, its density is the usual normal one. Outside, it continues from the edge as

    (q / c)^(−k/2) (1 + a log(q / c))^−2,    with the a that leaves a mass of 1 − p there.

The whole is thus a density. With a constant cost for an outlier, or none, a fit could raise the likelihood without end,
by shrinking the prediction until it turned every reading away. And the tail is almost the same whatever the
prediction's scale, so an outlier pulls on the parameters the less, the further out it is.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._algebra.tables import cached_for

_BISECTIONS = 64


class Gate(NamedTuple):
    """c and a, `(m + 1,)`, for each number of channels that are read."""

    edges: Tensor
    slopes: Tensor

    def turns_away(self, squared_distance: Tensor, observed: Tensor) -> Tensor:
        return squared_distance > self.edges[observed.sum(-1)]

    def log_tail(self, squared_distance: Tensor, observed: Tensor) -> Tensor:
        """What stands for −q / 2 in the log-density of a reading outside."""
        edge, slope = (table[observed.sum(-1)] for table in self)
        beyond = (squared_distance.maximum(edge) / edge).log()
        return -(edge + observed.sum(-1) * beyond) / 2 - 2 * (slope * beyond).log1p()


def checked_gate(gate: Any) -> float | None:
    if gate is not None and not (isinstance(gate, float) and 0 < gate < 1):
        raise ValueError(f"gate must be a probability strictly between 0 and 1, such as 0.999, but is {gate!r}.")
    return gate


def bind_gate(probability: float, m: int, device: torch.device) -> Gate:
    def make() -> Gate:
        half = torch.arange(m + 1, dtype=torch.float64, device="cpu").clamp(min=1) / 2
        low, high = torch.zeros_like(half), 2 * half + 100  # these bracket c / 2
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            inside = torch.special.gammaincc(half, middle) > 1 - probability
            low, high = torch.where(inside, middle, low), torch.where(inside, high, middle)
        # The mass outside is c f(c) / a, where f is the density of χ²(k).
        slopes = (half * high.log() - high - half.lgamma() - math.log1p(-probability)).exp()
        return Gate((2 * high).to(device), slopes.to(device))

    return cached_for(bind_gate, (probability, m, device), make)
