"""The exponential midpoint rule: cross the step exactly, for the linear SDE that fits the model at its middle.

It is stable at any length, and keeps the covariance positive. The velocity runs straight from the start's through the
middle's, so that a fast state does not lag behind a slow one.
"""

import torch
from torch import Tensor

from ..._algebra.linalg import identity
from ..._timeline.interval import Interval
from .moments import Crossing, Linear, error_ratio, split
from .transition import Transition, transition

ORDER = 3
_GOLDEN = (5**0.5 - 1) / 2


def step(
    crossing: Crossing, moments: Tensor, first: Linear, position: Tensor, share: Tensor, interval: Interval
) -> tuple[Tensor, Tensor, Tensor]:
    """Its error as a ratio, what is left of that after another such step, and the moments after that `share`."""
    duration = share * interval.length
    half = transition(first, duration / 2)
    middle = crossing.linearise(interval.at(position + share / 2), half.apply(moments))
    ramp = 2 * (middle.velocity.baddbmm(half.shift, middle.slope, alpha=-1) - first.velocity)
    fitted = middle._replace(velocity=first.velocity)
    whole = transition(fitted, duration, ramp)
    after = whole.apply(moments)

    # Simpson's rule on what the fit leaves out at the two ends. A fast state forgets all but its last moments, so
    # the end's weight falls from h/6 to the time constant.
    with torch.no_grad():
        last = crossing.linearise(interval.at(position + share), after)
        at_end = _defect(
            after, last, fitted._replace(velocity=(first.velocity + ramp).baddbmm(whole.shift, fitted.slope))
        )
        sixth = duration[:, None, None] / 6
        weight = torch.linalg.inv_ex(identity(fitted.slope) - sixth * fitted.slope)[0] * sixth
        at_end = at_end.bmm(weight)
        error = _symmetric(at_end) + _propagate(whole, _symmetric(_defect(moments, first, fitted)) * sixth)
        correction = torch.nn.functional.pad(at_end[:, :1], (0, 0, 0, 2 * crossing.family.d))
        kinds = [error]
        if crossing.form.timed:
            kinds.append(_symmetric(_wobble(crossing, after, position, share, interval).bmm(weight)))
        now, later = (
            torch.stack([error_ratio(crossing, x, moments, after) for x in errors]).amax(0)
            for errors in (kinds, [_propagate(whole, x) for x in kinds])
        )
    return now, later, after + correction


def _defect(moments: Tensor, true: Linear, fitted: Linear) -> Tensor:
    """The difference of their rates, with only half of Q's."""
    _, spread, noise = split(moments.bmm(true.slope - fitted.slope))
    return torch.cat([true.velocity - fitted.velocity, spread, noise + (true.noise - fitted.noise) / 2], -2)


def _symmetric(error: Tensor) -> Tensor:
    mean, spread, noise = split(error)
    return torch.cat([mean, spread, noise + noise.mT], -2)


def _propagate(whole: Transition, error: Tensor) -> Tensor:
    rows, noise = error.split([1 + error.shape[-1], error.shape[-1]], -2)
    return torch.cat([rows.baddbmm(rows, whole.growth), whole.propagate(noise)], -2)


def _wobble(crossing: Crossing, moments: Tensor, position: Tensor, share: Tensor, interval: Interval) -> Tensor:
    """How far the model strays from a straight line in t, as a defect.

    A step of whole days would meet a daily cycle at the same phase three times, so this looks at an irrational time.
    """
    x = crossing.family.clamp(moments[:, :1]).to(crossing.dtype).repeat(1, len(crossing.family.weights), 1)

    def read(fraction: float) -> Tensor:
        when = interval.at(position + fraction * share)
        drift, variances = crossing.dynamics.drift(when, x), crossing.dynamics.diffusion(when, x).variances()
        return torch.stack([drift[:, 0], variances.expand_as(drift)[:, 0]], 1).double()

    drift, variances = (read(_GOLDEN) - torch.lerp(read(0), read(1), _GOLDEN)).unbind(1)
    noise = variances.diag_embed()
    return torch.cat([drift.unsqueeze(1), torch.zeros_like(noise), noise / 2], -2)
