"""The gradient across a switch in the model, such as `where(x > level, ...)` or dry friction.

The moments' rate F jumps by ΔF when a quadrature node crosses a surface g = 0. A change in the parameters moves the
time of that by −δg / ġ, which autograd cannot see. So after such a step, the moments get a term whose value is zero,
and whose gradient is the saltation

    ΔF δg / ġ⁻

where ġ⁻ is g's rate before the crossing. If its rate after, ġ⁺, points back, the node slides along the surface. The
divisor is then ġ⁻ − ġ⁺, which leaves δg = 0.
"""

import torch
from torch import Tensor

from ..._analysis.switches import Bracket
from ..._compiler.internals import is_transformed
from ..._timeline.interval import Interval
from .crossings import Step, first_crossing, if_crossed, points, side, values
from .moments import MomentEquations, rate


def needs_saltation(equations: MomentEquations, step: Step) -> bool:
    """Whether the model has switches, and a derivative could pass through this step."""
    if equations.switches is None or not torch.is_grad_enabled():
        return False
    return step.after.requires_grad or equations.switches.learned or is_transformed()


def with_saltation(equations: MomentEquations, step: Step, interval: Interval) -> Tensor:
    """The moments after the step, with the gradient of any crossing in it."""
    return if_crossed(equations, _corrected, step.after, step, interval)


def _corrected(equations: MomentEquations, step: Step, ends: Bracket, interval: Interval) -> Tensor:
    start, moments = points(equations, step.before, interval.at(step.position)), step.before.detach()
    near, far = (crossing := first_crossing(equations, ends)).bracket
    with torch.no_grad():
        # Of the values that change sign at a node, the first stands for all. It is taken as rising.
        direction = side(equations, far).double() - side(equations, near).double()
        direction = direction * (direction.abs().cumsum(-1) == 1)

    def value(where: Tensor) -> Tensor:
        return (torch.where(direction != 0, values(equations, where), 0) * direction).sum(-1)

    def speed(where: Tensor, moving: Tensor, span: float) -> Tensor:
        """ġ times the interval's length, if the moments move at this rate."""
        part = step.size / 10
        moved = moments + (part * interval.length)[:, None, None] * moving
        velocity = (points(equations, moved, interval.at(step.position + part)) - start) / part[:, None, None]
        return (value(where + span * velocity) - value(where)) / span

    with torch.no_grad():
        before, span = rate(moments, step.first), torch.finfo(equations.dtype).eps ** (1 / 3)
        after = before + crossing.jump_in_rate(equations, moments, direction.abs().sum(-1))
        # Each rate is taken on its own side, since a value may depend on an earlier switch.
        arriving, leaving = speed(near, before, -span), speed(far, after, span)
        delay = torch.where(arriving > 0, interval.length.unsqueeze(-1) / (arriving - leaving.clamp(max=0)), 0)
    g = value(near + (start - start.detach()))
    return step.after + crossing.jump_in_rate(equations, moments, (g - g.detach()) * delay.nan_to_num(0, 0, 0))
