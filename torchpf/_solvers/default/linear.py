"""One exact step, for a model that is known to be linear.

If its matrices are the same for every row, and many gaps are equal, their transition is found once for the whole call.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.linalg import identity
from ..._analysis.model import has_constant_matrices
from ..._bundles import map_tensors
from ..._checks import has_values
from ..._compiler.control import branch
from ..._execution.runners import compilable
from ..._status import Status
from ..._timeline.data import Data
from ..._timeline.interval import Interval
from .moments import Linearisation, MomentEquations
from .transition import Transition, transition

# So far out that the drift's constant term vanishes beside its slope, and a power of two so that nothing is rounded.
_FAR, _FAR_IN_FLOAT32 = 2.0**200, 2.0**44
# The repeats of a gap, times d², from which its transition is worth a call of its own: eagerly, and compiled.
_WORTH_EAGERLY, _WORTH_COMPILED = 16, 600
_EQUAL = 1e-11  # the most by which equal gaps may differ, if the rounding of their times explains that


class UsualGap(NamedTuple):
    """The commonest gap. Its transition's `shift` `(1, 2d, d)` is per unit of each state's velocity, and then ramp."""

    length: Tensor
    tolerance: Tensor
    transition: Transition


class _Coefficients(NamedTuple):
    linear: Linearisation  # at the origin
    ramp: Tensor | None  # how much the velocity grows across the interval


def usual_gap(equations: MomentEquations, data: Data, compiled: bool) -> UsualGap | None:
    interval, fewest = data.interval, max(4, (_WORTH_COMPILED if compiled else _WORTH_EAGERLY) / equations.family.d**2)
    if data.moving.numel() < fewest or interval.length.requires_grad or not has_values(interval.length):
        return None
    if compiled and not interval.length.is_cpu:  # finding it would wait for the device
        return None
    if not has_constant_matrices(equations.dynamics, equations.family.recorded_nodes):
        return None
    length, place = interval.length.masked_fill(~data.moving, torch.nan).flatten().nanmedian(0)
    tolerance = (4 * torch.finfo(length.dtype).eps * (interval.start.abs().max() + length)).minimum(_EQUAL * length)
    if ((interval.length - length).abs() <= tolerance).sum() < fewest:
        return None
    one = map_tensors(lambda x: x.detach().flatten(0, 1)[place, None], interval)
    return UsualGap(length, tolerance.detach(), _unit_transition(equations, one))


def integrate(equations: MomentEquations, moments: Tensor, interval: Interval) -> tuple[Tensor, Tensor]:
    """The moments at the interval's end, and the status."""
    if (usual := equations.usual_gap) is None:
        return _integrate_anew(equations, moments, interval)
    linear, ramp = _coefficients(equations, interval)
    moved = map_tensors(lambda x: x.expand(len(moments), -1, -1), usual.transition)
    push = linear.velocity if ramp is None else torch.cat([linear.velocity, ramp.double()], -1)
    found = _moved(moved._replace(shift=push.bmm(moved.shift[:, : push.shape[-1]])), moments, linear)
    unusual = (interval.length - usual.length).abs() > usual.tolerance
    return branch(unusual, functools.partial(_integrate_anew, equations), found, moments, interval)


@compilable("solver", graph=False)
def _unit_transition(equations: MomentEquations, interval: Interval) -> Transition:
    linear, _ = _coefficients(equations, interval)
    eye, zero = identity(linear.slope).expand_as(linear.slope), torch.zeros_like(linear.slope)
    return transition(linear._replace(velocity=torch.cat([eye, zero], 1)), interval.length, torch.cat([zero, eye], 1))


def _integrate_anew(equations: MomentEquations, moments: Tensor, interval: Interval) -> tuple[Tensor, Tensor]:
    linear, ramp = _coefficients(equations, interval)
    return _moved(transition(linear, interval.length, ramp), moments, linear)


def _moved(moved: Transition, moments: Tensor, linear: Linearisation) -> tuple[Tensor, Tensor]:
    moved = moved._replace(shift=moved.shift.baddbmm(moments[:, :1], moved.growth))
    finite = (linear.slope.detach() + linear.noise.detach()).sum((-2, -1)).isfinite()
    return moved.apply(moments), torch.where(finite, 0, int(Status.NON_FINITE_FLOW))


def _coefficients(equations: MomentEquations, interval: Interval) -> _Coefficients:
    """The drift is evaluated at the origin and far along each axis, so its coefficients are as exact as it is, however
    narrow or wide the density. It gets as many points as when it was recorded; the spare ones stay at the origin.
    Bounds change none of the moments' equations. They only limit where those points can lie.
    """
    d, dynamics, nodes = equations.family.d, equations.dynamics, len(equations.family.weights)
    eye = torch.eye(nodes, d + 1, dtype=torch.float64, device=interval.length.device)
    far, zero = _FAR_IN_FLOAT32 if equations.structure.uses_float32 else _FAR, torch.zeros_like(interval.length)
    points = _within_bounds(equations, eye[:, 1:], far) if equations.family.bounded else eye[:, 1:] * far
    x, when = points.to(equations.dtype).repeat(len(zero), 1, 1), interval.at(zero)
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
    return _Coefficients(Linearisation(velocity, slope, noise), ramp)


def _within_bounds(equations: MomentEquations, axes: Tensor, far: float) -> Tensor:
    """The state nearest the origin, moved along each row's axis as far as the bounds allow, whichever way that is."""
    below, start, above = (equations.family.clamp(torch.full_like(axes[:1], end)) for end in (-far, 0.0, far))
    return torch.where(axes > 0, torch.where(above - start >= start - below, above, below), start)
