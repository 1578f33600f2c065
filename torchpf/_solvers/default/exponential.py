"""A trial step by the exponential midpoint rule: solve exactly the linear SDE that fits the model at the step's middle.

It is stable at any length, and keeps the covariance positive. The velocity runs straight from the start's through the
middle's, so that a fast state does not lag behind a slow one.
"""

from functools import partial

import torch
from torch import Tensor

from ..._algebra.linalg import identity
from ..._compiler.control import branch
from ..._timeline.interval import Interval
from .moments import Linearisation, MomentEquations, Trial, error_ratio, linearise, split
from .transition import Transition, transition

ORDER = 3  # the estimate of the error shrinks as this power of the step
_GOLDEN = (5**0.5 - 1) / 2


def step(
    equations: MomentEquations,
    moments: Tensor,
    first: Linearisation,
    position: Tensor,
    size: Tensor,
    interval: Interval,
) -> Trial:
    """The step from `position` on, of this `size`: both are fractions of the interval. `first` is at its start."""
    duration = size * interval.length
    half = transition(first, duration / 2)
    middle = linearise(equations, half.apply(moments), interval.at(position + size / 2))
    ramp = 2 * (middle.velocity.baddbmm(half.shift, middle.slope, alpha=-1) - first.velocity)
    fitted = middle._replace(velocity=first.velocity)
    whole = transition(fitted, duration, ramp)
    after = whole.apply(moments)

    # Simpson's rule on what the fit leaves out at the two ends. A fast state forgets all but its last moments, so
    # the end's weight falls from h/6 to the time constant.
    with torch.no_grad():
        last = linearise(equations, after, interval.at(position + size))
        fitted_at_end = fitted._replace(velocity=(first.velocity + ramp).baddbmm(whole.shift, fitted.slope))
        sixth = duration[:, None, None] / 6
        weight = torch.linalg.inv_ex(identity(fitted.slope) - sixth * fitted.slope).inverse * sixth
        at_end = _defect(after, last, fitted_at_end).bmm(weight)
        error = _symmetric(at_end) + _propagate(whole, _symmetric(_defect(moments, first, fitted)) * sixth)
        correction = torch.nn.functional.pad(at_end[:, :1], (0, 0, 0, 2 * equations.family.d))
        kinds = [error]
        if equations.structure.reads_t:
            kinds.append(_symmetric(_curvature_in_time(equations, after, position, size, interval).bmm(weight)))
        if equations.structure.turns:
            given = moments, fitted, ramp, position, size, interval
            moved = after[:, 0] - moments[:, 0]
            far = (moved.square() > split(after).spread.square().sum(-2)).any(-1)
            stray = branch(far, partial(_defect_between, equations), torch.zeros_like(moments), *given)
            kinds.append(_symmetric(stray.bmm(weight)))
        now, later = (
            torch.stack([error_ratio(equations, x, moments, after) for x in errors]).amax(0)
            for errors in (kinds, [_propagate(whole, x) for x in kinds])
        )
    return Trial(now, later, after + correction)


def _defect(moments: Tensor, true: Linearisation, fitted: Linearisation) -> Tensor:
    """The difference between the rates of the moments under the two. Q's is halved, for `_symmetric`."""
    _, spread, noise = split(moments.bmm(true.slope - fitted.slope))
    return torch.cat([true.velocity - fitted.velocity, spread, noise + (true.noise - fitted.noise) / 2], -2)


def _defect_between(
    equations: MomentEquations,
    moments: Tensor,
    fitted: Linearisation,
    ramp: Tensor,
    position: Tensor,
    size: Tensor,
    interval: Interval,
) -> Tensor:
    """The defect at an irrational part of the step. A state that is an angle may turn once in each half of it."""
    part = transition(fitted, _GOLDEN * size * interval.length, _GOLDEN * ramp)
    there = part.apply(moments)
    velocity = (fitted.velocity + _GOLDEN * ramp).baddbmm(part.shift, fitted.slope)
    true = linearise(equations, there, interval.at(position + _GOLDEN * size))
    return _defect(there, true, fitted._replace(velocity=velocity))


def _symmetric(error: Tensor) -> Tensor:
    mean, spread, noise = split(error)
    return torch.cat([mean, spread, noise + noise.mT], -2)


def _propagate(whole: Transition, error: Tensor) -> Tensor:
    """What becomes of an error in the moments over one step."""
    rows, noise = error.split([1 + error.shape[-1], error.shape[-1]], -2)
    return torch.cat([rows.baddbmm(rows, whole.growth), whole.propagate(noise)], -2)


def _curvature_in_time(
    equations: MomentEquations, moments: Tensor, position: Tensor, size: Tensor, interval: Interval
) -> Tensor:
    """How far the model strays from a straight line in t, as a defect.

    A step of whole days would meet a daily cycle at the same phase three times, so this looks at an irrational time.
    """
    x = equations.family.clamp(moments[:, :1]).to(equations.dtype).repeat(1, len(equations.family.weights), 1)

    def evaluate(fraction: float) -> Tensor:
        when = interval.at(position + fraction * size)
        drift, variances = equations.dynamics.drift(when, x), equations.dynamics.diffusion(when, x).variances()
        return torch.stack([drift[:, 0], variances.expand_as(drift)[:, 0]], 1).double()

    drift, variances = (evaluate(_GOLDEN) - torch.lerp(evaluate(0), evaluate(1), _GOLDEN)).unbind(1)
    noise = variances.diag_embed()
    return torch.cat([drift.unsqueeze(1), torch.zeros_like(noise), noise / 2], -2)
