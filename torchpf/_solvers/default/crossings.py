"""Where the quadrature nodes cross a switch in the model during a step, and how the moments' rate jumps there.

A switch is a surface on which one of the model's `switching_values` g is zero. A *point* is a node's t, x and u side by
side, so a tensor of points is `(B, nodes, 1 + d + k)`. Within a step, each node is taken to move in a straight line.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._analysis.switches import Bracket, narrowed
from ..._compiler.control import branch, repeat_times, select
from ..._model.calling import When
from ..._model.sde import Diffusion
from ..._timeline.interval import Interval
from .moments import Linearisation, MomentEquations, error_ratio, nodes_of, rate, regression

_HALVINGS = 8  # of a step, to bracket a crossing. What is left of the step's smooth change counts as part of the jump.
_FINE_HALVINGS = 30  # to land inside a band, which can be far shorter than the step


class Step(NamedTuple):
    """A trial step. Its position and size are fractions of the interval."""

    before: Tensor
    after: Tensor
    first: Linearisation
    position: Tensor
    size: Tensor


class Crossing(NamedTuple):
    """Each node's first crossing: points on either side of it, and the jumps in the drift and in ϱϱᵀ between those."""

    bracket: Bracket
    drift: Tensor
    noise: Tensor | None

    def jump_in_rate(self, equations: MomentEquations, moments: Tensor, weights: Tensor) -> Tensor:
        """The jump in the rate of these moments, with each node's part weighted."""
        velocity, slope = regression(equations, nodes_of(equations, moments), weights.unsqueeze(-1) * self.drift)
        weights = (weights * equations.family.weights)[..., None, None]
        noise = torch.zeros_like(slope) if self.noise is None else (weights * self.noise).sum(1)
        return rate(moments, Linearisation(velocity, slope, noise))


def if_crossed(
    equations: MomentEquations, function: Callable[..., Tensor], otherwise: Tensor, step: Step, interval: Interval
) -> Tensor:
    """`function(equations, step, ends, interval)` for the sequences in which some node ends on another side."""
    with torch.no_grad():
        start = points(equations, step.before, interval.at(step.position))
        ends = Bracket(start, points(equations, step.after, interval.at(step.position + step.size)))
        crossed = (side(equations, ends.near) != side(equations, ends.far)).flatten(1).any(1)
    return branch(crossed, functools.partial(function, equations), otherwise, step, ends, interval)


@torch.no_grad()
def first_crossing(equations: MomentEquations, ends: Bracket, halvings: int = _HALVINGS) -> Crossing:
    near, far = bracket = narrowed(functools.partial(side, equations), ends, halvings)
    drift, diffusion = equations.dynamics.drift_function, equations.dynamics.diffusion_term

    def squared(where: Tensor) -> Tensor:
        values = _call(equations, diffusion, where)
        columns = Diffusion(values, diagonal=values.ndim == where.ndim, constant=False).columns()
        return columns @ columns.mT

    noise = squared(far) - squared(near) if callable(diffusion) else None
    return Crossing(bracket, _call(equations, drift, far) - _call(equations, drift, near), noise)


@torch.no_grad()
def error_of_bands(equations: MomentEquations, step: Step, interval: Interval) -> Tensor:
    """The error ratio of a step that takes a node into a band of the state and out again, which its stages may miss."""

    def bound(ends: Bracket, beyond: Tensor, step: Step, interval: Interval) -> Tensor:
        crossing = first_crossing(equations, Bracket(ends.near, beyond), _FINE_HALVINGS)
        again = (side(equations, crossing.bracket.far) != side(equations, ends.far)).any(-1)
        missed = crossing.jump_in_rate(equations, step.before, again.double())
        return error_ratio(equations, (step.size * interval.length)[:, None, None] * missed, step.before, step.after)

    assert equations.switches is not None
    start = points(equations, step.before, interval.at(step.position))
    end = beyond = points(equations, step.after, interval.at(step.position + step.size))
    first, last = values(equations, start), values(equations, end)
    flips = (first > 0) != (last > 0)
    twice = flips.sum(-1) > 1
    if equations.switches.curved:  # one value can then dip through zero and back, as in (x - c)**2 < w**2
        middle = values(equations, (start + end) / 2)
        nearest = first.abs().minimum(middle.abs()).minimum(last.abs())
        dips = ~flips & (nearest < 2 * (first - 2 * middle + last).abs())
        direction = torch.where(first > 0, 1.0, -1.0) * (dips & (dips.double().cumsum(-1) == 1))
        beyond = branch(dips.flatten(1).any(1), functools.partial(_deepest, equations), end, start, end, direction)
        twice = twice | dips.any(-1)
    return branch(twice.any(1), bound, torch.zeros_like(step.size), Bracket(start, end), beyond, step, interval)


def _deepest(equations: MomentEquations, start: Tensor, end: Tensor, direction: Tensor) -> Tensor:
    """The point of each node's line where the value that `direction` marks is furthest past zero; or else its end."""

    def height(where: Tensor, direction: Tensor) -> Tensor:
        return torch.where(direction != 0, values(equations, where) * direction, 0).sum(-1)

    def narrow(ends: Bracket, direction: Tensor) -> Bracket:
        left, right = (ends.near + share * (ends.far - ends.near) for share in (0.45, 0.55))
        earlier = height(left, direction) < height(right, direction)
        return select(earlier, Bracket(ends.near, right), Bracket(left, ends.far))

    deepest = repeat_times(_FINE_HALVINGS, narrow, Bracket(start, end), direction).near
    return select(height(deepest, direction) < 0, deepest, end)


def points(equations: MomentEquations, moments: Tensor, when: When) -> Tensor:
    x = nodes_of(equations, moments).rule.x
    columns = [when.t[:, None, None], x] + ([] if when.inputs is None else [when.inputs.double().unsqueeze(1)])
    return torch.cat([part.expand(*x.shape[:-1], -1) for part in columns], -1)


def values(equations: MomentEquations, where: Tensor) -> Tensor:
    assert equations.switches is not None
    return _call(equations, equations.switches.values, where)


def side(equations: MomentEquations, where: Tensor) -> Tensor:
    return values(equations, where) > 0


def _call(equations: MomentEquations, function: Any, where: Tensor) -> Tensor:
    d = equations.family.d
    t, x, u = where.split([1, d, where.shape[-1] - 1 - d], -1)
    arguments = t, equations.family.clamp(x), *([u] if u.shape[-1] else [])
    return function(*(part.to(equations.dtype).contiguous() for part in arguments)).double()
