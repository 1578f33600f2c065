"""One exact step, for a model that is known to be linear."""

import torch
from torch import Tensor

from ..._status import Status
from .interval import Interval
from .moments import Crossing, Linear, probes
from .transition import transition

# So far out that the drift's constant term vanishes beside its slope, and a power of two so that nothing is rounded.
_FAR = 2.0**60


def cross(crossing: Crossing, moments: Tensor, interval: Interval) -> tuple[Tensor, Tensor]:
    """The drift is read at the origin, far along each axis, and at the origin again at the interval's end.

    So its coefficients are as exact as it is, however narrow or wide the density.
    """
    batch, d, dynamics = len(moments), moments.shape[-1], crossing.dynamics
    eye = torch.eye(count := probes(crossing.family), d + 2, dtype=moments.dtype, device=moments.device)
    x = (eye[:, 1:-1] * _FAR).to(crossing.dtype).repeat(batch, 1, 1)
    when = interval.at(eye[:, -1].expand(batch, -1))
    origin, far, later, _ = dynamics.drift(when, x).double().split([1, d, 1, count - d - 2], -2)
    slope = (far - origin) * (1 / _FAR)
    noise = dynamics.diffusion(when, x).mean_square(eye[:, 0]).expand_as(slope)
    ramp = later - origin if crossing.form.timed or interval.change is not None else None
    moved = transition(Linear(origin, slope, noise), interval.length, ramp)
    moved = moved._replace(shift=moved.shift.baddbmm(moments[:, :1], moved.growth))
    finite = (slope.detach() + noise.detach()).sum((-2, -1)).isfinite()
    return moved.apply(moments), torch.where(finite, 0, int(Status.NON_FINITE_FLOW))
