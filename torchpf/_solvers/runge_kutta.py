"""Explicit Runge–Kutta methods: their tableaus, and the one loop over their stages."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._algebra.tables import Tables


class Tableau(Tables):
    """A Butcher tableau. Each row has a later stage's weights on the slopes before it, and the last row the step's."""

    always_double = True

    def __init__(self, *rows: Sequence[float]) -> None:
        self.stages, self.times = len(rows), (0, *map(sum, rows[:-1]))  # of the stages, as fractions of the step
        # Transposed, so that row i has slope i's weight in each later stage.
        padded = np.array([(*row, *[0.0] * (len(rows) - len(row))) for row in rows], dtype=float)
        self.weights, self.nodes = torch.from_numpy(padded.T.copy()), torch.from_numpy(np.array([*self.times, 1.0]))


class Stages(NamedTuple):
    end: Tensor
    slopes: list[Tensor]


def runge_kutta(tableau: Tableau, slope: Callable[[int, Tensor], Tensor], start: Tensor, duration: Tensor) -> Stages:
    """One step from `start` `(B, ...)` over `duration` `(B,)`. `slope(i, state)` is the derivative at stage i."""
    weights = tableau.weights[(..., *[None] * start.ndim)] * duration[(..., *[None] * (start.ndim - 1))]
    state, later, slopes = start, start.expand(tableau.stages, *start.shape), []
    for i, own in enumerate(weights.unbind()):
        slopes.append(slope(i, state))
        # One operation adds a slope to all the stages after it.
        following, later = later.addcmul(own[i:], slopes[-1]).split([1, len(later) - 1])
        state = following.squeeze(0)
    return Stages(state, slopes)


def combine(weights: Sequence[float], slopes: list[Tensor]) -> Tensor:
    """The weighted sum of the slopes."""
    total = slopes[0] * weights[0]
    for weight, term in zip(weights[1:], slopes[1:], strict=True):
        total = total.add(term, alpha=weight) if weight else total
    return total


EULER = Tableau([1])
MIDPOINT = Tableau([1 / 2], [0, 1])
THREE_EIGHTHS = Tableau([1 / 3], [-1 / 3, 1], [1, -1, 1], [1 / 8, 3 / 8, 3 / 8, 1 / 8])  # torchdiffeq's "rk4"

# Cash and Karp's method of order 5. Its differences from their methods of orders 4 and 3 estimate a step's error.
_FIFTH = 37 / 378, 0, 250 / 621, 125 / 594, 0, 512 / 1771
_FOURTH = 2825 / 27648, 0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4
_THIRD = 19 / 54, 0, -10 / 27, 55 / 54, 0, 0
CASH_KARP = Tableau(
    [1 / 5],
    [3 / 40, 9 / 40],
    [3 / 10, -9 / 10, 6 / 5],
    [-11 / 54, 5 / 2, -70 / 27, 35 / 27],
    [1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096],
    _FIFTH,
)
FIFTH_LESS_FOURTH, FIFTH_LESS_THIRD = (np.subtract(_FIFTH, lower).tolist() for lower in (_FOURTH, _THIRD))
