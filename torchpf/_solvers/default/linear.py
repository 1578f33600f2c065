"""One exact step, for a model that is known to be linear."""

import torch
from torch import Tensor

from ..._status import Status
from ..._timeline.interval import Interval
from .moments import Linearisation, MomentEquations
from .transition import transition

# So far out that the drift's constant term vanishes beside its slope, and a power of two so that nothing is rounded.
_FAR, _FAR_IN_FLOAT32 = 2.0**200, 2.0**44


def integrate(equations: MomentEquations, moments: Tensor, interval: Interval) -> tuple[Tensor, Tensor]:
    """The moments at the interval's end, and the status.

    The drift is evaluated at the origin and far along each axis, so its coefficients are as exact as it is, however
    narrow or wide the density. It gets as many points as when it was recorded; the spare ones stay at the origin.
    Bounds change none of the moments' equations. They only limit where those points can lie.
    """
    d, dynamics, nodes = moments.shape[-1], equations.dynamics, len(equations.family.weights)
    eye = torch.eye(nodes, d + 1, dtype=moments.dtype, device=moments.device)
    far, zero = _FAR_IN_FLOAT32 if equations.structure.uses_float32 else _FAR, torch.zeros_like(interval.length)
    points = _within_bounds(equations, eye[:, 1:], far) if equations.family.bounded else eye[:, 1:] * far
    x, when = points.to(equations.dtype).repeat(len(moments), 1, 1), interval.at(zero)
    origin, beyond, _ = dynamics.drift(when, x).double().split([1, d, nodes - d - 1], -2)
    if equations.family.bounded:
        slope = (beyond - origin) / (points[1 : d + 1] - points[:1]).sum(-1, keepdim=True)
        velocity = origin - points[:1] @ slope
    else:
        slope, velocity = (beyond - origin) * (1 / far), origin
    noise = dynamics.diffusion(when, x).mean_square(eye[:, 0]).expand_as(slope)
    ramp = None
    if equations.structure.reads_t or interval.change is not None:
        ramp = dynamics.drift(interval.at(zero + 1), x)[:, :1] - origin
    moved = transition(Linearisation(velocity, slope, noise), interval.length, ramp)
    moved = moved._replace(shift=moved.shift.baddbmm(moments[:, :1], moved.growth))
    finite = (slope.detach() + noise.detach()).sum((-2, -1)).isfinite()
    return moved.apply(moments), torch.where(finite, 0, int(Status.NON_FINITE_FLOW))


def _within_bounds(equations: MomentEquations, axes: Tensor, far: float) -> Tensor:
    """The state nearest the origin, moved along each row's axis as far as the bounds allow, whichever way that is."""
    below, start, above = (equations.family.clamp(torch.full_like(axes[:1], end)) for end in (-far, 0.0, far))
    return torch.where(axes > 0, torch.where(above - start >= start - below, above, below), start)
