"""The exact solution of a linear SDE over any time, by a Taylor series on a short step and then doubling."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.linalg import identity
from ..._compiler.control import repeat
from .moments import Linearisation, split

_REACH, _TERMS = 1 / 8, 10  # ‖S‖ times the short step, and how many terms are then good to 2e-14
_MOST_DOUBLINGS = 1100  # beyond which the short step underflows


class Transition(NamedTuple):
    """A point that starts `offset` from where the velocity was taken ends `offset + offset G + shift + w` from there.

    G is the propagator less the identity, so a slow state keeps its digits beside a fast one.
    """

    shift: Tensor
    growth: Tensor  # G
    noise: Tensor  # the covariance of w

    def apply(self, moments: Tensor) -> Tensor:
        """The moments after it, of a density whose mean is where the velocity was taken."""
        mean, spread, noise = split(moments)
        moved = spread.baddbmm(spread, self.growth), self.propagate(noise) + self.noise
        return torch.cat([mean + self.shift, *moved], -2)

    def propagate(self, covariance: Tensor) -> Tensor:
        half = covariance.baddbmm(covariance, self.growth)
        return half.baddbmm(self.growth.mT, half)


def transition(linear: Linearisation, duration: Tensor, ramp: Tensor | None = None) -> Transition:
    """The transition over `duration` `(B,)`, during which the velocity may grow evenly by `ramp`."""
    with torch.no_grad():
        reach = linear.slope.square().sum((-2, -1)).sqrt() * duration / _REACH
        doublings = reach.log2().ceil().clamp(0, _MOST_DOUBLINGS)
        fraction = 0.5**doublings
    step = (duration * fraction)[:, None, None]
    slope, first = linear.slope * step, linear.noise * step
    eye = identity(slope)
    second, noise = eye / math.factorial(_TERMS) + slope / math.factorial(_TERMS + 1), first
    for order in range(_TERMS - 1, 1, -1):  # φ₂(S) = I/2! + S/3! + ...
        second = torch.baddbmm(eye, slope, second, beta=1 / math.factorial(order))
    for order in range(_TERMS, 1, -1):
        half = noise.bmm(slope)
        noise = first.add(half + half.mT, alpha=1 / order)
    integral = torch.baddbmm(eye, slope, second)  # φ₁(S)
    short, lead = Transition((linear.velocity * step).bmm(integral), slope.bmm(integral), noise), None
    if ramp is not None:
        rise = ramp * (step * fraction[:, None, None])
        short, lead = short._replace(shift=short.shift.baddbmm(rise, second)), rise.bmm(integral)
    return repeat(doublings > 0, _double, _Doubling(doublings, short, lead)).transition


class _Doubling(NamedTuple):
    left: Tensor  # doublings still to do
    transition: Transition
    lead: Tensor | None  # how much further a ramp moves the mean in the second of two steps


def _double(state: _Doubling) -> tuple[Tensor, _Doubling]:
    left, (shift, growth, noise), lead = state.left.detach(), state.transition, state.lead
    shift, noise = shift.baddbmm(shift, growth, beta=2), state.transition.propagate(noise) + noise
    if lead is not None:
        shift, lead = shift + lead, lead.baddbmm(lead, growth, beta=4, alpha=2)
    return left > 1, _Doubling(left - 1, Transition(shift, growth.baddbmm(growth, growth, beta=2), noise), lead)
