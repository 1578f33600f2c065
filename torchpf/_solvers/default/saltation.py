"""The gradient across a switch in the model, such as `where(x > level, ...)` or dry friction.

The moments' rate F jumps by ΔF when a quadrature node crosses a surface g = 0. A change in the parameters moves the
time of that by −δg / ġ, which autograd cannot see. So after such a step, the moments get a term whose value is zero,
and whose gradient is the saltation

    ΔF δg / ġ⁻

where ġ⁻ is g's rate before the crossing. If its rate after, ġ⁺, points back, the node slides along the surface. The
divisor is then ġ⁻ − ġ⁺, which leaves δg = 0.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._compiler.control import branch, repeat_times, select
from ..._compiler.internals import is_transformed
from ..._model.calling import When
from ..._model.sde import Diffusion
from ..._timeline.interval import Interval
from .moments import Linearisation, MomentEquations, nodes_of, rate, regression

_HALVINGS = 8  # of a step, to bracket a crossing. What is left of the step's smooth change counts as part of the jump.


class Step(NamedTuple):
    """An accepted step. Its position and size are fractions of the interval."""

    before: Tensor
    after: Tensor
    first: Linearisation
    position: Tensor
    size: Tensor


class _Bracket(NamedTuple):
    """Points `(B, nodes, 1 + d + k)`, each a node's t, x and u: on the near side of its first crossing, and the far."""

    near: Tensor
    far: Tensor


def needs_saltation(equations: MomentEquations, step: Step) -> bool:
    """Whether the model has switches, and a derivative could pass through this step."""
    if equations.switches is None or not torch.is_grad_enabled():
        return False
    return step.after.requires_grad or equations.switches.learned or is_transformed()


def with_saltation(equations: MomentEquations, step: Step, interval: Interval) -> Tensor:
    """The moments after the step, with the gradient of any crossing in it."""
    with torch.no_grad():
        start = _points(equations, step.before, interval.at(step.position))
        ends = _Bracket(start, _points(equations, step.after, interval.at(step.position + step.size)))
        crossed = (_side(equations, ends.near) != _side(equations, ends.far)).flatten(1).any(1)
    return branch(crossed, lambda *own: _corrected(equations, *own), step.after, step, ends, interval)


def _corrected(equations: MomentEquations, step: Step, ends: _Bracket, interval: Interval) -> Tensor:
    start, dynamics = _points(equations, step.before, interval.at(step.position)), equations.dynamics
    with torch.no_grad():
        near, far = bracket(lambda points: _side(equations, points), ends)
        drift = _at(equations, dynamics.drift_function, far) - _at(equations, dynamics.drift_function, near)
        noise = None
        if callable(dynamics.diffusion_term):
            noise = _squared(equations, far) - _squared(equations, near)

    def jump_in_rate(weights: Tensor) -> Tensor:
        """ΔF, with each node's part weighted."""
        before = step.before.detach()
        velocity, slope = regression(equations, nodes_of(equations, before), weights.unsqueeze(-1) * drift)
        weighted = (weights * equations.family.weights)[..., None, None]
        return rate(before, Linearisation(velocity, slope, 0 * slope if noise is None else (weighted * noise).sum(1)))

    with torch.no_grad():
        # Of the values that change sign at a node, the first stands for all.
        direction = _side(equations, far).double() - _side(equations, near).double()
        direction = direction * (direction.abs().cumsum(-1) == 1)
        before = rate(step.before, step.first)
        after = before + jump_in_rate(direction.abs().sum(-1))
        # Each rate is taken on its own side, since a value may depend on an earlier switch.
        span = torch.finfo(equations.dtype).eps ** (1 / 3)
        arriving = _speed(equations, near, _velocity(equations, step, before, interval), direction, -span)
        leaving = _speed(equations, far, _velocity(equations, step, after, interval), direction, span)
        delay = torch.where(arriving > 0, interval.length.unsqueeze(-1) / (arriving - leaving.clamp(max=0)), 0)
    g = _value(equations, near + (start - start.detach()), direction)
    return step.after + jump_in_rate((g - g.detach()) * delay.nan_to_num(0, 0, 0))


def bracket(side: Callable[[Tensor], Tensor], ends: _Bracket) -> _Bracket:
    """Narrows each node's line to where the booleans `side(points)` first change."""

    def halve(ends: _Bracket, first: Tensor) -> _Bracket:
        middle = (ends.near + ends.far) / 2
        return select((side(middle) != first).any(-1), _Bracket(ends.near, middle), _Bracket(middle, ends.far))

    return repeat_times(_HALVINGS, halve, ends, side(ends.near))


def _points(equations: MomentEquations, moments: Tensor, when: When) -> Tensor:
    x = nodes_of(equations, moments).rule.x
    columns = [when.t[:, None, None], x] + ([] if when.inputs is None else [when.inputs.double().unsqueeze(1)])
    return torch.cat([part.expand(*x.shape[:-1], -1) for part in columns], -1)


def _velocity(equations: MomentEquations, step: Step, moving: Tensor, interval: Interval) -> Tensor:
    """How far each point would go in the whole interval, if the moments kept to this rate."""
    part = step.size / 10
    moved = step.before + (part * interval.length)[:, None, None] * moving
    later = _points(equations, moved, interval.at(step.position + part))
    return (later - _points(equations, step.before, interval.at(step.position))) / part[:, None, None]


def _speed(equations: MomentEquations, points: Tensor, velocity: Tensor, direction: Tensor, span: float) -> Tensor:
    """The rate of each node's chosen value, in its direction of crossing."""
    return (_value(equations, points + span * velocity, direction) - _value(equations, points, direction)) / span


def _value(equations: MomentEquations, points: Tensor, direction: Tensor) -> Tensor:
    return (torch.where(direction != 0, _at(equations, equations.switches.values, points), 0) * direction).sum(-1)


def _side(equations: MomentEquations, points: Tensor) -> Tensor:
    return _at(equations, equations.switches.values, points) > 0


def _squared(equations: MomentEquations, points: Tensor) -> Tensor:
    """ϱϱᵀ at each point."""
    values = _at(equations, equations.dynamics.diffusion_term, points)
    columns = Diffusion(values, diagonal=values.ndim == points.ndim, constant=False).columns()
    return columns @ columns.mT


def _at(equations: MomentEquations, function: Any, points: Tensor) -> Tensor:
    d = equations.family.d
    t, x, u = points.split([1, d, points.shape[-1] - 1 - d], -1)
    arguments = t, equations.family.clamp(x), *([u] if u.shape[-1] else [])
    return function(*(part.to(equations.dtype) for part in arguments)).double()
