"""Cash and Karp's Runge–Kutta pair of orders 5 and 4, on the moments."""

import torch
from torch import Tensor

from ..._timeline.interval import Interval
from .moments import Crossing, Linear, error_ratio, rate

ORDER = 5
STABLE = 1.7  # the longest step, in time constants, on which Q does not grow: it decays at twice the drift's rate
_KINK, _JUMP = 1e-3, 3e-3  # errors, as shares of the velocity's range over a step, that a smooth drift seldom makes
_HIDDEN = 20.0  # at a kink or a jump, the pair's difference is about this many times less than the error
_FORGIVEN = 1e-2

STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (3 / 10, -9 / 10, 6 / 5),
    (-11 / 54, 5 / 2, -70 / 27, 35 / 27),
    (1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096),
)
FIFTH = 37 / 378, 0, 250 / 621, 125 / 594, 0, 512 / 1771
_FOURTH = 2825 / 27648, 0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4
_THIRD = 19 / 54, 0, -10 / 27, 55 / 54, 0, 0
ERROR, _COARSE = (tuple(a - b for a, b in zip(FIFTH, lower, strict=True)) for lower in (_FOURTH, _THIRD))


def step(
    crossing: Crossing, moments: Tensor, first: Linear, position: Tensor, share: Tensor, interval: Interval
) -> tuple[Tensor, Tensor, Tensor]:
    """Its error as a ratio, what may be expected to last of that, and the moments after that `share`.

    A node can slide along a jump in the drift, as with dry friction. Every step then errs, and the next undoes it.
    """
    duration, rates = (share * interval.length)[:, None, None], [rate(moments, first)]
    for weights in STAGES:
        stage = moments.addcmul(duration, combine(weights, rates))
        rates.append(rate(stage, crossing.linearise(interval.at(position.add(share, alpha=sum(weights))), stage)))
    after = moments.addcmul(duration, combine(FIFTH, rates))
    with torch.no_grad():
        difference = combine(ERROR, rates)
        error = error_ratio(crossing, duration * difference, moments, after)
        if not crossing.form.rough:
            return error, error, after
        # One difference can vanish at a kink by chance, so that from the third order is asked too.
        velocities = [x[:, :1] for x in rates]
        suspect = _HIDDEN * difference[:, :1].abs() + combine(_COARSE, velocities).abs()
        span = torch.stack(velocities).amax(0) - torch.stack(velocities).amin(0)
        hidden = torch.nn.functional.pad(suspect * (suspect > _KINK * span), (0, 0, 0, 2 * crossing.family.d))
        true = error.maximum(error_ratio(crossing, duration * hidden, moments, after))
        slides = (true > error) & (difference[:, :1].abs() > _JUMP * span).any(-1)[:, 0] & (not crossing.form.timed)
    return true, torch.where(slides, error * _FORGIVEN, true), after


def combine(weights: tuple[float, ...], rates: list[Tensor]) -> Tensor:
    total = rates[0] * weights[0]
    for weight, term in zip(weights[1:], rates[1:], strict=True):
        total = total.add(term, alpha=weight) if weight else total
    return total
