"""Splits the components that a reading bears on, until the sensor bends little over each."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .bending import Bend
from .components import Components
from .mixtures import Mixtures

_DEEPEST = 4  # splits in a row
_AGAIN = 0.07  # the mean bend from which the children are assessed in turn
_CROWD = 4  # a split after the first takes at most this many parents for each of the K
_TEMPERING = 0.1  # the evidence is only estimated, so half of a component's importance goes by this power of it


class Assessment(NamedTuple):
    """What a sensor does over each component."""

    bend: Bend
    total: Tensor  # the variance that a fit leaves, over all directions
    expected: Tensor  # roughly, the log-evidence
    surprise: Tensor  # how many deviations out the reading points


def refine(
    mixtures: Mixtures, assess: Callable[[Components], Assessment], parts: Components
) -> tuple[Components, Tensor]:
    """The children, and for each sequence the mean bend that is left over them.

    After the first split only the worst are split again, since a kink or a peak troubles just a few.
    """
    error = torch.zeros(parts.sequences, dtype=torch.float64, device=parts.owner.device)
    going = error == 0
    for depth in range(_DEEPEST):
        bend, total, expected, surprise = assess(parts)
        first, second = (parts.shares(parts.log_weight + x * expected.nan_to_num(0, 0)) for x in (_TEMPERING, 1))
        weight, total = (first + second).nan_to_num(0) / 2, total.nan_to_num(0, 0)
        if depth:
            usual, active = parts.spread((parts.total(burden := weight * bend.size).clamp(min=_AGAIN), going))
            bend = bend._replace(size=bend.size * (active & (burden * mixtures.count * _CROWD > usual)))
        plan = mixtures.plan_split(bend, weight, surprise)
        left = (total - bend.size.square() * (1 - plan.kept.square())).maximum(total * plan.kept.square())
        error = torch.where(going, parts.total(weight * left.clamp(min=1e-200).sqrt()), error)
        going = going & (parts.total(weight * total.sqrt()) > _AGAIN) & (parts.total(plan.rule) > 0)
        parts = mixtures.split(parts, bend, plan)
        if not going.any():
            break
    return parts, error
