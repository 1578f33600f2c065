"""The update of bounded states by channels that each read one state.

Each state is x = φ(u) for a normal u, so expectation propagation runs in u. It gives a normal density q, and the
Hermite coefficients aᵢₙ of each state that is read. The moments of x then follow from

    E[F] = E_q[F] + Σᵢ Σₙ aᵢₙ E_q[∂ᵢⁿ F] / n!      for n from 3,

where ∂ᵢ is the derivative along state i under q. For F = φⱼ φₗ, each term is a series in the Hermite coefficients of
the two φ. Unlike a sum over nodes in all states, this is as accurate in many as in one.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float
from numpy.polynomial.hermite_e import hermevander
from torch import Tensor

from ..._algebra.frame import Frame
from ..._algebra.linalg import matmul, take_columns
from ..._algebra.quadrature import hermite
from ..._model.bounds import Bounds, Shape
from ..._model.calling import Reading
from ..._model.channels import Channels, Terms
from ..bayes.propagation import ORDER, Approximation, Predictors, exponential_terms, propagate

_DEGREE = 14  # of the series for φ
_NODES, _WEIGHTS = hermite(20)
_PROJECTOR = (hermevander(_NODES, _DEGREE).T * _WEIGHTS)[1:].tolist()  # from values of φ to E[φ Heₙ], for n from 1


class _Given(NamedTuple):
    """A reading, with the maps from u to x."""

    reading: Reading
    shape: Shape

    @property
    def y(self) -> Tensor:
        return self.reading.y


class _InNormalVariables(NamedTuple):
    """The channels, with the u of the states that they read for predictors."""

    channels: Channels
    bounds: Bounds

    @property
    def heavy_tailed(self) -> bool:
        return self.channels.heavy_tailed

    def totals(self, values: Tensor) -> Tensor:
        return self.channels.totals(values)

    def terms(self, given: _Given, s: Tensor) -> Terms:
        read, zero = dict(zip(self.channels.states, s.unbind(-1), strict=True)), torch.zeros_like(s[..., 0])
        u = torch.stack([read.get(i, zero) for i in range(given.shape.mean.shape[-1])], -1)
        return self.channels.terms(given.reading, self.bounds.place(given.shape, u))


def condition_bounded(bounds: Bounds, sensor: Channels, reading: Reading, frame: Frame) -> Approximation:
    """The posterior, as a frame in x."""
    shape = bounds.shape(frame.mean.unsqueeze(-2), std := frame.std.unsqueeze(-2))
    directions = take_columns(root := frame.root / std, sensor.states)
    zero = torch.zeros_like(directions[:, :1])
    predictors = Predictors(zero, zero + 1, directions, zero != 0)
    found = propagate(_InNormalVariables(sensor, bounds), _Given(reading, shape), predictors)

    centre, root = matmul(found.frame.mean.unsqueeze(1), root), matmul(found.frame.root, root)
    spread = root.square().sum(1, keepdim=True).sqrt()
    x = bounds.place(shape, centre + spread * centre.new_tensor(_NODES).unsqueeze(-1))
    middle = x.new_tensor(_WEIGHTS).unsqueeze(0) @ x
    series = x.new_tensor(_PROJECTOR) @ (x - middle)
    correlation = matmul((root / spread).mT, root / spread)
    shift, second, last = _moments(series, correlation, sensor.states, found.coefficients)
    posterior = Frame.of_moments((middle + shift)[:, 0], second - shift.mT * shift)
    with torch.no_grad():
        whitener = posterior.whitener.unsqueeze(1)
        left_out = (whitener.mT @ last @ whitener).abs().amax((1, 2, 3)) / 4
        cut_off = (series[:, -2:].square().sum(1) / posterior.std.square()).amax(1) / math.factorial(_DEGREE - 1)
    return Approximation(posterior, found.log_evidence, found.error + left_out + cut_off)


def _moments(
    series: Float[Tensor, "batch degree d"], correlation: Tensor, states: tuple[int, ...], a: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """E[φ] and E[φᵀφ] for φ of mean 0 under q, and what the last two orders of a add to the second.

    Of the n derivatives along state i, α fall on φⱼ and n − α on φₗ. By Mehler's formula, γ more on each pair them up.
    """
    c = torch.nn.functional.pad(series, (0, 0, 1, ORDER))
    windows = torch.stack([c[:, alpha : alpha + _DEGREE + 1] for alpha in range(ORDER + 1)], 1)
    links = exponential_terms(correlation, _DEGREE)
    paired = torch.einsum("bagjl,bcgl->bacjl", windows.unsqueeze(-1) * links.unsqueeze(1), windows)
    along = exponential_terms(take_columns(correlation, states), ORDER)  # (batch, α, j, i)
    shift = ((along[:, 3:] * a[:, 2:].unsqueeze(2)).sum(3) * c[:, 3 : ORDER + 1]).sum(1, keepdim=True)
    terms = []
    for n in range(3, ORDER + 1):
        weights = matmul(along[:, : n + 1] * a[:, n - 1, None, None], along[:, : n + 1].flip(1).mT)
        terms.append((weights * torch.stack([paired[:, alpha, n - alpha] for alpha in range(n + 1)], 1)).sum(1))
    return shift, paired[:, 0, 0] + torch.stack(terms).sum(0), torch.stack(terms[-2:], 1)
