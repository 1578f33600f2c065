"""A trial step by Cash and Karp's Runge–Kutta pair of orders 5 and 4, on the moments."""

import torch
from torch import Tensor

from ..._timeline.interval import Interval
from ..runge_kutta import FIFTH_LESS_FOURTH, FIFTH_LESS_THIRD, combine, runge_kutta
from .moments import Linearisation, MomentEquations, Trial, error_ratio, linearise, rate

ORDER = 5  # the estimate of the error shrinks as this power of the step
STABLE = 1.7  # the longest step, in time constants, on which Q does not grow: it decays at twice the drift's rate

# For a drift that may have a kink or a jump:
_KINK, _JUMP = 1e-3, 3e-3  # errors, as fractions of the velocity's range over a step, that a smooth drift seldom makes
_UNDERESTIMATE = 20.0  # at either, the pair's difference is about this many times less than the true error
_SLIDING = 1e-2  # the fraction of an error that lasts, while a node slides along a jump


def step(
    equations: MomentEquations,
    moments: Tensor,
    first: Linearisation,
    position: Tensor,
    size: Tensor,
    interval: Interval,
) -> Trial:
    """The step from `position` on, of this `size`: both are fractions of the interval. `first` is at its start.

    A node can slide along a jump in the drift, as with dry friction. Every step then errs, and the next undoes it.
    """

    def slope(stage: int, state: Tensor) -> Tensor:
        if not stage:
            return rate(state, first)
        when = interval.at(position.add(size, alpha=equations.tableau.times[stage]))
        return rate(state, linearise(equations, state, when))

    after, slopes = runge_kutta(equations.tableau, slope, moments, duration := size * interval.length)
    with torch.no_grad():
        duration, difference = duration[:, None, None], combine(FIFTH_LESS_FOURTH, slopes)
        estimate = error_ratio(equations, duration * difference, moments, after)
        if not equations.structure.has_kinks:
            return Trial(estimate, estimate, after)
        # One difference can vanish at a kink by chance, so that from the third order counts too.
        velocities = [x[:, :1] for x in slopes]
        suspect = _UNDERESTIMATE * difference[:, :1].abs() + combine(FIFTH_LESS_THIRD, velocities).abs()
        span = torch.stack(velocities).amax(0) - torch.stack(velocities).amin(0)
        at_kink = torch.nn.functional.pad(suspect * (suspect > _KINK * span), (0, 0, 0, 2 * equations.family.d))
        error = estimate.maximum(error_ratio(equations, duration * at_kink, moments, after))
        jumps = (difference[:, :1].abs() > _JUMP * span).any(-1)[:, 0]
        slides = (error > estimate) & jumps & (not equations.structure.reads_t)
    return Trial(error, torch.where(slides, estimate * _SLIDING, error), after)
