"""Single steps of an SDE, for particles `(B, N, d)`. Each is a pure function of the states and of normal noise."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._algebra.linalg import diagonal, identity, matmul
from .._model.bounds import Bounds
from .._model.calling import When
from .._model.sde import Diffusion, Dynamics
from .._solvers.default.moments import Linearisation
from .._solvers.default.transition import transition
from .._timeline.interval import Interval


class Equation(NamedTuple):
    """An SDE whose functions are only ever called within its bounds."""

    dynamics: Dynamics
    bounds: Bounds | None
    sources: int  # of noise, or 0 if there is none
    multiplicative: bool  # whether the diffusion may depend on x
    switches: Callable[..., Tensor] | None = None  # the model's `switching_values`, if any depends on x

    def clamp(self, x: Tensor) -> Tensor:
        return x if self.bounds is None else self.bounds.clamp(x)

    def drift(self, when: When, x: Tensor) -> Tensor:
        return self.dynamics.drift(when, self.clamp(x))

    def diffusion(self, when: When, x: Tensor) -> Diffusion:
        return self.dynamics.diffusion(when, self.clamp(x))

    def jump(self, when: When, x: Tensor) -> Tensor:
        return self.clamp(self.dynamics.jump(when, x))


def passed_over(equation: Equation, start: Tensor, end: Tensor, part: Interval) -> Tensor | float:
    """How much a step's drift may have missed in a band of the state that lies between its stages.

    The drift is probed between the first two switches on the line from `start` to `end`, or at the only one, which may
    be a band's middle. What counts is how far it lies there outside the range of its values at the two ends.
    """
    assert equation.switches is not None
    when = _at(part, 0.5)
    before, after = (when.call("drift", equation.switches, equation.clamp(x)) for x in (start, end))
    if not (crossed := before * after < 0).any():
        return 0.0
    shares = (before / (before - after)).masked_fill(~crossed, torch.nan)
    share = shares.sort(-1).values[..., :2].nanmean(-1, keepdim=True)  # NaN sorts last
    first, last, inside = (equation.drift(when, x) for x in (start, end, start.lerp(end, share.nan_to_num(0))))
    outside = inside - inside.clamp(first.minimum(last), first.maximum(last))
    return _length(part, start) * outside.abs().nan_to_num(0, 0)


class Step(NamedTuple):
    """Where the particles end, and two measures of the step's error in the units of x."""

    x: Tensor
    drift_error: Tensor
    curvature: Tensor | None = (
        None  # how far from linear the model is over the distance that the noise moves a particle
    )


class Splitting(NamedTuple):
    """Noise at the step's start, middle and end, with a Runge–Kutta step of the drift over each half.

    The three get Simpson's shares of the variance: 1/6, 2/3 and 1/6. That has weak order 2, and a linear model's
    covariance is right to order 4.
    """

    equation: Equation

    @property
    def width(self) -> int:
        """How many normal numbers a particle takes."""
        return 3 * self.equation.sources * (1 + self.equation.multiplicative)

    def __call__(self, x: Tensor, part: Interval, noise: Tensor, measure: bool = False) -> Step:
        if not self.equation.sources:
            return Step(*self._merson(x, part, 0, 1)[:2])
        h, (first, second, third) = _length(part, x), noise.chunk(3, -1)
        start, middle, end = (_at(part, share) for share in (0, 0.5, 1))
        x, early = self._kick(start, x, h / 6, first)
        before, error, _, rate = self._merson(x, part, 0, 0.5)
        kicked, central = self._kick(middle, before, h * (2 / 3), second)
        x, later_error, kicked_rate, _ = self._merson(kicked, part, 0.5, 0.5)
        x, late = self._kick(end, x, h / 6, third)
        if not measure:
            return Step(x, error + later_error)
        curvature = (h * (kicked_rate + self.equation.drift(middle, 2 * before - kicked) - 2 * rate)).abs()
        if not central.constant:
            sizes = [diffusion.variances().sqrt() for diffusion in (early, central, late)]
            curvature = curvature + h.sqrt() * (sizes[0] - 2 * sizes[1] + sizes[2]).abs()
        return Step(x, error + later_error, curvature)

    def _merson(self, x: Tensor, part: Interval, start: float, share: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Merson's method of order 4 over a share of the step: the end, its error, and the drift at the two ends."""
        h, drift = _length(part, x) * share, self.equation.drift
        begin, third, half, end = (_at(part, start + share * c) for c in (0, 1 / 3, 1 / 2, 1))
        k1 = drift(begin, x)
        k2 = drift(third, x.addcmul(h, k1, value=1 / 3))
        k3 = drift(third, x.addcmul(h, k1 + k2, value=1 / 6))
        k4 = drift(half, x.addcmul(h, k1.add(k3, alpha=3), value=1 / 8))
        rough = x.addcmul(h, k1.add(k3, alpha=-3).add(k4, alpha=4), value=1 / 2)
        k5 = drift(end, rough)
        fine = x.addcmul(h, k1.add(k4, alpha=4).add(k5), value=1 / 6)
        return self.equation.clamp(fine), (fine - rough) / 5, k1, k5

    def _kick(self, when: When, x: Tensor, h: Tensor, noise: Tensor) -> tuple[Tensor, Diffusion]:
        """A step of dx = diffusion dW alone, of weak order 2, with differences in place of derivatives."""
        here, root = self.equation.diffusion(when, x), h.sqrt()
        if not self.equation.multiplicative:
            return self.equation.clamp(x.addcmul(root, _times(here, noise))), here
        # Milstein's term has a mean, which the same term for independent signs takes away.
        own, signs = noise[..., : self.equation.sources], noise[..., self.equation.sources :].sign()
        change = _times(here, own)
        reach, other = root / 2 * change, root / 2 * _times(here, signs)
        up, down, left, right = (self.equation.diffusion(when, x + s).values for s in (reach, -reach, other, -other))
        milstein = _times(here._replace(values=up - down), own) - _times(here._replace(values=left - right), signs)
        bend = _times(here._replace(values=left + right - 2 * here.values), own)
        return self.equation.clamp(x.addcmul(root, change + milstein / 2 + bend)), here


class Exponential(NamedTuple):
    """For stiff models: solves the SDE exactly as linearised at each particle, and corrects for what that left out."""

    equation: Equation
    width: int

    def __call__(self, x: Tensor, part: Interval, noise: Tensor, measure: bool = False) -> Step:
        equation, (_, count, d), start, end = self.equation, x.shape, _at(part, 0), _at(part, 1)
        rate, diffusion = equation.drift(start, x), equation.diffusion(start, x)
        slope = self._slope(start, x, rate, _length(part, x))
        columns = diffusion.columns().double().expand(*x.shape, -1).flatten(0, 1)
        # With the rows of I as velocities and as ramps, the shifts are the matrices that act on any others.
        eye, zero = identity(slope).expand_as(slope), torch.zeros_like(slope)
        linear = Linearisation(torch.cat([eye, zero], 1), slope, columns @ columns.mT)
        moved = transition(linear, part.length.repeat_interleave(count), torch.cat([zero, eye], 1))
        steady, ramped = moved.shift.chunk(2, 1)

        def times(vectors: Tensor, matrices: Tensor) -> Tensor:
            return (vectors.double().reshape(-1, 1, d) @ matrices).view_as(x).to(x.dtype)

        trend = equation.drift(end, x) - rate
        change = times(rate, steady) + times(trend, ramped)
        if equation.sources:
            change = change + times(noise, symmetric_root(moved.noise))
        first = equation.clamp(x + change)
        missed = equation.drift(end, first) - rate - trend - times(first - x, slope)
        correction = times(missed, ramped)
        bend = equation.drift(_at(part, 0.5), x) - rate - trend / 2
        error = correction.abs() + times(bend, steady).abs()
        if not diffusion.constant:
            sizes = (own.variances().sqrt() for own in (equation.diffusion(end, first), diffusion))
            spread = diagonal(moved.noise).sqrt().view_as(x).to(x.dtype)
            after, before = sizes
            error = error + spread * ((after - before) / (after + before)).nan_to_num(0).abs()
        return Step(equation.clamp(first + correction), error * _LENIENCE)

    def _slope(self, when: When, x: Tensor, rate: Tensor, h: Tensor) -> Tensor:
        """The drift's Jacobian `(B N, d, d)`, by forward differences. Row i is the derivative in state i."""
        size = x.abs().maximum((h * rate).abs().minimum(x.abs().amax(-1, keepdim=True)))
        nudge = torch.finfo(x.dtype).eps ** 0.5 * torch.where(size > 1e-30, size, 1)
        nudged = x.unsqueeze(-2) + nudge.diag_embed()
        change = self.equation.drift(when, nudged.flatten(1, 2)).view_as(nudged) - rate.unsqueeze(-2)
        return (change / (diagonal(nudged) - x).unsqueeze(-1)).double().flatten(0, 1).nan_to_num(0, 0, 0)


# `Exponential` measures the error of its uncorrected step, which is far above that of the step which it takes.
_LENIENCE = 0.02


class Affine(NamedTuple):
    """A linear SDE's exact step, x + shift + x growth + noise root, with matrices for each sequence."""

    shift: Tensor
    growth: Tensor
    root: Tensor

    @classmethod
    def of(cls, equation: Equation, part: Interval, like: Tensor, far: float) -> "Affine":
        """The drift is evaluated at the origin and `far` along each axis, where its constant term vanishes."""
        d, start = like.shape[-1], _at(part, 0)
        x = (torch.eye(d + 1, dtype=like.dtype, device=like.device)[:, 1:] * far).repeat(len(like), 1, 1)
        origin, beyond = equation.drift(start, x).double().split([1, d], -2)
        slope, ramp = (beyond - origin) / far, equation.drift(_at(part, 1), x[:, :1]) - origin
        noise = equation.diffusion(start, x[:, :1]).mean_square(origin.new_ones(1)).expand_as(slope)
        moved = transition(Linearisation(origin, slope, noise), part.length, ramp)
        return cls(moved.shift, moved.growth, symmetric_root(moved.noise))

    def apply(self, x: Tensor, noise: Tensor) -> Tensor:
        moved = x + self.shift + matmul(x.double(), self.growth)
        return (moved + matmul(noise.double(), self.root) if noise.shape[-1] else moved).to(x.dtype)


def symmetric_root(covariance: Tensor) -> Tensor:
    """An R with RᵀR = covariance, which may be singular and span many scales. It is NaN where that is not finite."""
    std = diagonal(covariance).clamp(min=0).sqrt()
    if covariance.shape[-1] == 1:
        return std.unsqueeze(-1)
    correlation = (covariance / std.unsqueeze(-1) / std.unsqueeze(-2)).nan_to_num(0, 0, 0)
    values, vectors = torch.linalg.eigh(correlation)
    return (vectors * values.clamp(min=0).sqrt().unsqueeze(-2)) @ vectors.mT * std.unsqueeze(-2)


def _times(diffusion: Diffusion, noise: Tensor) -> Tensor:
    if diffusion.diagonal:
        return diffusion.values * noise
    return noise @ diffusion.values.mT if diffusion.constant else (diffusion.values * noise.unsqueeze(-2)).sum(-1)


def _at(part: Interval, share: float) -> When:
    return part.at(torch.full_like(part.length, share))


def _length(part: Interval, like: Tensor) -> Tensor:
    return part.length.to(like.dtype)[:, None, None]
