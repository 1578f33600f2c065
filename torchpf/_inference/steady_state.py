"""The density at which a regimen settles, found by giving its doses until nothing changes.

That needs no linearity, keeps the process noise, and has the gradient of any other pass.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from .._families.family import Family, StateMoments
from .._status import Status
from .._timeline.regimens import Regimens

_ROUNDS = [8 * 2**k for k in range(10)]  # the doses in each. It goes on from the round before.
_TOLERANCE = 1e-8  # on what is still to change, relative to each state's size
_ROUGH_TOLERANCE = 1e-5  # for a family that makes discrete choices, which never quite repeat
_HOPELESS_AFTER, _HOPELESS_RATIO = 256, 0.999  # by then, changes that shrink no faster would outlast the last round
_STRETCH = 8  # how much longer each round may make a constant infusion's period


class Run(NamedTuple):
    """One round, for some of the regimens: take these doses from `start`, and give the densities at `times`."""

    which: Tensor
    density: Tensor
    start: Tensor
    times: Tensor  # (n, 4)
    regimens: Regimens


def steady_states(
    run: Callable[[Run], tuple[Tensor, Tensor]],
    family: Family,
    density: Tensor,
    regimens: Regimens,
    period: float,
    fixed_steps: bool,
) -> tuple[Tensor, Tensor]:
    """The densities `(n, size)` at the records' times had the doses been taken for ever, and each one's status.

    Args:
        run: Gives the densities `(n, 4, size)` and the statuses of a round.
        density: Where to start from.
        period: Stands for the interval of a constant infusion.
        fixed_steps: Whether the solver's steps grow with an interval, so that `period` must not.
    """
    which = torch.arange(len(density), device=density.device)
    status = torch.full_like(which, int(Status.NO_STEADY_STATE))
    mean, std, _ = family.moments(density.detach().double())
    dose = (regimens.amount + regimens.rate * regimens.duration).detach()
    size = mean.abs() + std + one_hot(regimens.state.long(), family.d) * dose.unsqueeze(1)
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
