"""Cash and Karp's Runge–Kutta pair of orders 5 and 4, on the moments."""

import torch
from torch import Tensor

from .interval import Interval
from .moments import Crossing, Linear, error_ratio, rate

ORDER = 5
STABLE = 1.7  # the longest step, in time constants, on which Q does not grow: it decays at twice the drift's rate

_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (3 / 10, -9 / 10, 6 / 5),
    (-11 / 54, 5 / 2, -70 / 27, 35 / 27),
    (1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096),
)
_FIFTH = 37 / 378, 0, 250 / 621, 125 / 594, 0, 512 / 1771
_FOURTH = 2825 / 27648, 0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4
_ERROR = tuple(fifth - fourth for fifth, fourth in zip(_FIFTH, _FOURTH, strict=True))


def step(
    crossing: Crossing, moments: Tensor, first: Linear, position: Tensor, share: Tensor, interval: Interval
) -> tuple[Tensor, Tensor, Tensor]:
    """Its error as a ratio, twice, since none of it is damped later; and the moments after that `share`."""
    duration, rates = (share * interval.length)[:, None, None], [rate(moments, first)]
    for weights in _STAGES:
        stage = moments.addcmul(duration, _combine(weights, rates))
        rates.append(rate(stage, crossing.linearise(interval.at(position.add(share, alpha=sum(weights))), stage)))
    after = moments.addcmul(duration, _combine(_FIFTH, rates))
    with torch.no_grad():
        error = error_ratio(crossing, duration * _combine(_ERROR, rates), moments, after)
    return error, error, after


def _combine(weights: tuple[float, ...], rates: list[Tensor]) -> Tensor:
    total = rates[0] * weights[0]
    for weight, term in zip(weights[1:], rates[1:], strict=True):
        total = total.add(term, alpha=weight) if weight else total
    return total
