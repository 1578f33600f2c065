"""Replaces a component with narrower ones that keep its moments, on Gauss–Hermite nodes along one direction."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._algebra.linalg import identity
from ..._algebra.quadrature import hermite
from ..._algebra.tables import Tables
from ..family import Function
from ..frame import Frame
from ..gaussian import GaussianFamily
from .bending import Bend
from .components import Components

# For 1, 3, 5 and 7 children: the share of the variance that stays within each. Any less, and their sum would ripple.
_KEPT = [1.0, 0.45, 0.22, 0.14]
_ONSETS = [0.006, 0.015, 0.1]  # the bends from which 3, 5 and 7 are taken
_CLEARANCE = 0.7  # the share of its way to a bound that a child may go
_CRAMPED = 0.3  # deviations to a bound, within which a split would gain nothing
MOST_CHILDREN = 2 * len(_KEPT) - 1


class Plan(NamedTuple):
    """For each component."""

    level: Tensor  # it gets 2·level + 1 children
    width: Tensor  # the deviation of their means, in its z


class Splitter(Tables):
    always_double = True

    def __init__(self) -> None:
        rules = [hermite(2 * level + 1) for level in range(len(_KEPT))]
        nodes, weights = map(np.concatenate, zip(*rules, strict=True))
        self._nodes, self._log_weights = torch.from_numpy(nodes), torch.from_numpy(np.log(weights))
        self._outermost = torch.from_numpy(np.array([max(rule[0][-1], 1) for rule in rules]))
        self._kept, self._onsets = torch.from_numpy(np.array(_KEPT)), torch.from_numpy(np.array(_ONSETS))

    def plan(self, bend: Bend, importance: Tensor) -> Plan:
        """`importance` is 1 for a component of a full mixture's average weight."""
        level = torch.bucketize(bend.size * importance.clamp(max=4).sqrt(), self._onsets) * (bend.reach > _CRAMPED)
        room = _CLEARANCE * bend.reach / self._outermost[level]
        return Plan(level, (1 - self._kept[level]).sqrt().minimum(room))

    def split(self, narrow: Function, parents: Components, bend: Bend, plan: Plan) -> Components:
        """`narrow` is `child` with its constants."""
        level, width = plan
        if not level.any():
            return parents
        counts = 2 * level + 1
        rows = torch.repeat_interleave(counts)
        node = torch.arange(len(rows), device=rows.device) + (level.square() + counts - counts.cumsum(0))[rows]
        children = parents.take(rows)
        (density,) = narrow(children.density, (bend.direction * width.unsqueeze(1))[rows], self._nodes[node])
        return children._replace(density=density, log_weight=children.log_weight + self._log_weights[node])


def child(family: GaussianFamily, density: Tensor, step: Tensor, node: Tensor) -> tuple[Tensor]:
    """In its parent's z, it stands at `node` times the `step`, and has lost that step's variance."""
    inner = Frame.of_moments(node.unsqueeze(-1) * step, identity(step) - step.unsqueeze(-1) * step.unsqueeze(-2))
    return (family.start(family.unpack(density.double())[0].compose(inner)).to(density.dtype),)
