"""The density at which a regimen settles, found by giving its doses until nothing changes.

That needs no linearity, keeps the process noise, and has the gradient of any other pass. A linear model's mean is
solved for first, so that one round is usually enough.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from .._families.family import Family, StateMoments
from .._status import Status
from .._timeline.regimens import Regimens

_ROUNDS = [8 * 2**k for k in range(10)]  # the doses in each. It goes on from the round before.
_TOLERANCE = 1e-8  # on what is still to change, relative to each state's size
_ROUGH_TOLERANCE = 1e-5  # for a family that makes discrete choices, which never quite repeat
_HOPELESS_AFTER, _HOPELESS_RATIO = 256, 0.999  # by then, changes that shrink no faster would outlast the last round
_FADES_WITHIN = 2**13  # intervals. A map that contracts no faster may have a state that only accumulates.
_STRETCH = 8  # how much longer each round may make a constant infusion's period


class Run(NamedTuple):
    """One round, for some of the regimens: take these doses from `start`, and give the densities at `times`."""

    which: Tensor
    density: Tensor
    start: Tensor
    times: Tensor  # (n, T)
    regimens: Regimens


def steady_states(
    run: Callable[[Run], tuple[Tensor, Tensor]],
    family: Family,
    density: Tensor,
    regimens: Regimens,
    period: float,
    fixed_steps: bool,
    linear: bool,
) -> tuple[Tensor, Tensor]:
    """The densities `(n, size)` at the records' times had the doses been taken for ever, and each one's status.

    Args:
        run: Gives the densities `(n, T, size)` and the statuses of a round.
        density: Where to start from.
        period: Stands for the interval of a constant infusion.
        fixed_steps: Whether the solver's steps grow with an interval, so that `period` must not.
        linear: Whether one interval is the same affine map of the mean each time, and a density starts with its mean.
    """
    which = torch.arange(len(density), device=density.device)
    status = torch.full_like(which, int(Status.NO_STEADY_STATE))
    mean, std, _ = family.moments(density.detach().double())
    dose = (regimens.amount + regimens.rate * regimens.duration).detach()
    size = mean.abs() + std + one_hot(regimens.state.long(), family.d) * dose.unsqueeze(1)
    if linear:
        density = _at_fixed_point(run, family.d, density, _last_doses(regimens, 1, period), size.amax(1) + (dose == 0))
    for count in _ROUNDS:
        past = _last_doses(regimens.take(which), count, period)
        times = past.recorded.unsqueeze(1) - past.interval.unsqueeze(1) * mean.new_tensor([4, 3, 2, 1, 0]) * (count / 4)
        found, failed = run(Run(which, density[which], times[:, 0], times[:, 1:], past))
        settled, hopeless = _progress(family, found.detach(), size[which], count)
        density = density.index_copy(0, which[failed == 0], found[failed == 0, -1])
        status[which] = torch.where((failed > 0) | settled, failed, status[which])
        if not len(which := which[(failed == 0) & ~settled & ~hopeless]):
            break
        period *= 1 if fixed_steps else _STRETCH
    return density, status


def _at_fixed_point(
    run: Callable[[Run], tuple[Tensor, Tensor]], d: int, density: Tensor, once: Regimens, reach: Tensor
) -> Tensor:
    """The densities with the mean that one interval leaves as it is, wherever the doses would lead there."""
    which, eye = torch.arange(len(density), device=density.device).repeat_interleave(d + 1), torch.eye(d).to(reach)
    offsets = reach[:, None, None] * pad(eye, (0, density.shape[1] - d, 1, 0))  # none, and then one along each state
    starts, each = (density.unsqueeze(1) + offsets.to(density)).flatten(0, 1), once.take(which)
    found, failed = run(Run(which, starts, each.recorded - each.interval, each.recorded.unsqueeze(1), each))
    end, others = found[:, 0, :d].double().unflatten(0, (-1, d + 1)).split([1, d], 1)
    slope, mean = (others - end) / reach[:, None, None], density[:, None, :d].double()
    fades = torch.linalg.matrix_power(slope.detach(), _FADES_WITHIN).abs().sum((1, 2)) < 1e-3
    usable = (fades & (failed == 0).view(-1, d + 1).all(1))[:, None, None]
    step = torch.linalg.solve(eye - torch.where(usable, slope, 0), torch.where(usable, end - mean, 0), left=False)
    return density + pad(step[:, 0], (0, density.shape[1] - d)).to(density)


def _last_doses(regimens: Regimens, count: int, period: float) -> Regimens:
    """The doses that arrive in the `count` intervals before the record. A constant infusion is cut into periods."""
    constant, under_way = regimens.interval == 0, regimens.under_way()
    interval, duration = (x.masked_fill(constant, period) for x in (regimens.interval, regimens.duration))
    past = regimens._replace(interval=interval, duration=duration).without_first(-count - under_way)
    return past._replace(doses=count + under_way * (duration > 0))


def _progress(family: Family, densities: Tensor, size: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Which have settled, and which never will, if their changes go on as a geometric series.

    The last density is left out, since it alone may lack a dose that falls on its time.
    """
    moments, limits = StateMoments(*family.moments(densities[:, :-1].double())), torch.finfo(densities.dtype)
    size = ((moments.mean.abs() + moments.std).amax(1).maximum(size) + limits.tiny**0.3).unsqueeze(1)
    mean, std = moments.mean / size, moments.std / size
    earlier, later = torch.cat([mean, std], -1).diff(dim=1).abs().unbind(1)
    tolerance = max(_TOLERANCE if family.continuous_likelihood else _ROUGH_TOLERANCE, 2 * limits.eps)
    ratio = later / earlier
    still = later <= tolerance * count / _ROUNDS[0]  # a solver's own error may keep it from ever being less
    settled = still | (later * ratio.square() <= tolerance * (1 - ratio))
    # A random walk's deviation slows down, but its variance does not.
    earlier, later = torch.cat([mean, std.square()], -1).diff(dim=1).abs().unbind(1)
    hopeless = ~still & (later >= _HOPELESS_RATIO * earlier) & (count >= _HOPELESS_AFTER)
    return settled.all(-1), hopeless.any(-1)
