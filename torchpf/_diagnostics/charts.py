"""Coordinates for a parameter in which every point is a valid value, so that a step or a draw may go anywhere.

A chart has as many coordinates as its block has reported entries. The coordinate in the place of the `lead` entry fixes
that entry alone, which lets a profile hold it while the others move.
"""

from typing import Protocol

import torch
from torch import Tensor

from .._population.effects import CORRELATIONS, below_diagonal, with_unit_diagonal
from .parameters import Block


class Chart(Protocol):
    sums: Tensor  # marks the coordinates that hold a sum of a mixture's weights, which the likelihood ignores

    def encode(self, value: Tensor) -> Tensor:
        """The coordinates `(n,)` of a value that is shaped like the parameter, in the user's units."""

    def decode(self, coordinates: Tensor) -> Tensor: ...


def chart_of(block: Block, lead: tuple[int, ...] | None = None) -> Chart:
    if block.is_shares:
        return _Shares(block, lead)
    if block.link is CORRELATIONS:
        return _Correlations(block, lead)
    return _Covariance(block, lead) if block.symmetric else _Entrywise(block)


class _Entrywise:
    def __init__(self, block: Block) -> None:
        self._link, self._shape = block.link, block.parameter.shape
        self.sums = ~block.reported[block.reported]

    def encode(self, value: Tensor) -> Tensor:
        return self._link.stored(value).flatten()

    def decode(self, coordinates: Tensor) -> Tensor:
        return self._link.value(coordinates).view(self._shape)


class _Covariance:
    """The Cholesky factor with the lead's column first, and the logarithm on its diagonal.

    Under the first pivot stand the covariance's own entries, which are the factor's times that pivot.
    """

    def __init__(self, block: Block, lead: tuple[int, ...] | None) -> None:
        self._block, d = block, block.parameter.shape[-1]
        self.sums = ~block.reported[block.reported]
        self._order = torch.arange(d, device="cpu").roll(-lead[-1] if lead else 0)
        self._diagonal, self._first = torch.eye(d, dtype=torch.bool, device="cpu"), self._order == self._order[0]

    def encode(self, value: Tensor) -> Tensor:
        lower = torch.linalg.cholesky(_permuted(value, self._order))
        below = (lower * lower[..., :1, :1]).where(self._first, lower).tril(-1)
        whole = below + below.mT + lower.diagonal(dim1=-2, dim2=-1).log().diag_embed()
        return _permuted(whole, self._order.argsort())[self._block.reported]

    def decode(self, coordinates: Tensor) -> Tensor:
        whole = _permuted(self._block.shaped(coordinates), self._order)
        pivots = whole.diagonal(dim1=-2, dim2=-1).exp()
        lower = (whole / pivots[..., :1, None]).where(self._first, whole).tril(-1) + pivots.diag_embed()
        return _permuted(lower @ lower.mT, self._order.argsort())


class _Correlations:
    """The angles, with the lead's two effects first. The lead's own place holds Fisher's z, which has no ends."""

    def __init__(self, block: Block, lead: tuple[int, ...] | None) -> None:
        self.sums = ~block.reported
        places = with_unit_diagonal(torch.arange(2.0, len(block.reported) + 2, device="cpu"))
        pair = (places == lead[0] + 2).nonzero()[0].tolist() if lead else [0, 1]
        self._order = torch.tensor([*pair, *(i for i in range(len(places)) if i not in pair)], device="cpu")
        # Among the permuted entries the lead's comes first. It changes places with the one that stands in its own.
        self._swap = torch.arange(len(block.reported), device="cpu")
        self._swap[[0, lead[0] if lead else 0]] = self._swap[[lead[0] if lead else 0, 0]]
        self._is_lead = (self._swap == 0) & bool(lead)

    def encode(self, value: Tensor) -> Tensor:
        angles = CORRELATIONS.stored(below_diagonal(_permuted(with_unit_diagonal(value), self._order)))[self._swap]
        return angles.tan().asinh().where(self._is_lead, angles)

    def decode(self, coordinates: Tensor) -> Tensor:
        angles = coordinates.sinh().atan().where(self._is_lead, coordinates)[self._swap]
        return below_diagonal(_permuted(with_unit_diagonal(CORRELATIONS.value(angles)), self._order.argsort()))


class _Shares:
    """Each weight's log-odds against those after it, from the lead and then from the lightest up.

    The heaviest comes last, and its place holds the logarithm of the weights' sum.
    """

    def __init__(self, block: Block, lead: tuple[int, ...] | None) -> None:
        weights = block.value().clone()
        if lead:
            weights[lead] = -1
        self._order = weights.argsort(-1)
        self.sums = torch.zeros_like(block.reported).scatter(-1, self._order[..., -1:], True).flatten()

    def encode(self, value: Tensor) -> Tensor:
        logs = value.gather(-1, self._order).clamp(min=1e-300).log()
        from_here = logs.flip(-1).logcumsumexp(-1).flip(-1)
        ordered = torch.cat([logs[..., :-1] - from_here[..., 1:], from_here[..., :1]], -1)
        return ordered.gather(-1, self._order.argsort(-1)).flatten()

    def decode(self, coordinates: Tensor) -> Tensor:
        ordered = coordinates.view(self._order.shape).gather(-1, self._order)
        odds, total = ordered[..., :-1], ordered[..., -1:]
        taken, passed = torch.nn.functional.logsigmoid(odds), torch.nn.functional.logsigmoid(-odds)
        logs = torch.cat([taken, 0 * total], -1) + torch.cat([total, passed], -1).cumsum(-1)
        return logs.exp().gather(-1, self._order.argsort(-1))


def _permuted(matrix: Tensor, order: Tensor) -> Tensor:
    return matrix[..., order, :][..., order]
