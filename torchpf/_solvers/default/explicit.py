"""A trial step by Cash and Karp's Runge–Kutta pair of orders 5 and 4, on the moments."""

from functools import partial

import torch
from torch import Tensor

from ..._compiler.control import branch
from ..._timeline.interval import Interval
from ..runge_kutta import FIFTH_LESS_FOURTH, FIFTH_LESS_THIRD, combine, runge_kutta
from .moments import Linearisation, MomentEquations, Trial, error_ratio, linearise, rate, split

ORDER = 5  # the estimate of the error shrinks as this power of the step
STABLE = 1.7  # the longest step, in time constants, on which Q does not grow: it decays at twice the drift's rate

# For a drift that may have a kink or a jump:
_KINK, _JUMP = 1e-3, 3e-3  # errors, as fractions of the velocity's range over a step, that a smooth drift seldom makes
_UNDERESTIMATE = 20.0  # at either, the pair's difference is about this many times less than the true error
_SLIDING = 1e-2  # the fraction of an error that lasts, while a node slides along a jump

# For a model with a sine of the state:
_FAR = 50.0  # deviations that a state must move, if its phase is to turn as often as the stages need to miss it
_OFF_STAGE = 0.7236068  # a fraction of the step that is no simple one
_STRAY = 0.05  # of a rate's range over a step: how far it may lie from the line between two stages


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
        if equations.structure.turns:
            given = estimate, torch.stack(slopes, 1), moments, after, size, interval
            estimate = branch((position == 0) & (estimate <= 1), partial(_off_stages, equations), estimate, *given)
        if not equations.structure.has_kinks:
            return Trial(estimate, estimate, after)
        # One difference can vanish at a kink by chance, so that from the third order counts too.
        velocities = [x[:, :1] for x in slopes]
        suspect = _UNDERESTIMATE * difference[:, :1].abs() + combine(FIFTH_LESS_THIRD, velocities).abs()
        span = torch.stack(velocities).amax(0) - torch.stack(velocities).amin(0)
        at_kink = torch.nn.functional.pad(suspect * (suspect > _KINK * span), (0, 0, 0, 2 * equations.family.d))
        error = estimate.maximum(error_ratio(equations, duration * at_kink, moments, after))
        rounding = 16 * torch.finfo(equations.dtype).eps * velocities[0].abs()
        jumps = (difference[:, :1].abs() > _JUMP * span + rounding).any(-1)[:, 0]
        slides = (error > estimate) & jumps & (not equations.structure.reads_t)
    return Trial(error, torch.where(slides, estimate * _SLIDING, error), after)


def _off_stages(
    equations: MomentEquations,
    estimate: Tensor,
    slopes: Tensor,
    before: Tensor,
    after: Tensor,
    size: Tensor,
    interval: Interval,
) -> Tensor:
    """The error of an interval's first step, allowing that a state may be the phase of a cycle.

    Every stage lies at a multiple of 1/40 of the step, so all can meet one phase. This looks once between them. Later
    steps need not, since each is at most ten times as long as one that followed the cycle.
    """

    def look(
        estimate: Tensor, slopes: Tensor, before: Tensor, after: Tensor, size: Tensor, interval: Interval
    ) -> Tensor:
        s, duration, times = _OFF_STAGE, (size * interval.length)[:, None, None], equations.tableau.times
        bulge = s * (1 - s) * (duration * slopes[:, 0] - (after - before))
        there = before + s * (after - before) + bulge
        found = rate(there, linearise(equations, there, interval.at(s * size)))
        stray = (found - torch.lerp(slopes[:, 3], slopes[:, 5], (s - times[3]) / (times[5] - times[3]))).abs()
        stray = stray * (stray > _STRAY * (slopes.amax(1) - slopes.amin(1)))
        return estimate.maximum(error_ratio(equations, duration * stray, before, after))

    moved, variance = (after - before)[:, 0], split(before).spread.square().sum(-2)
    far = (moved.square() > _FAR**2 * variance).any(-1)
    return branch(far, look, estimate, estimate, slopes, before, after, size, interval)
