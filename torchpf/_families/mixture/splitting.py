"""Replaces a component with narrower ones along one direction, which keep its mean and covariance.

N(0, 1) is the mixture of N(u, k) over u ~ N(0, 1 − k). The children are that integral's trapezoid rule, whose sum
ripples far less than Gauss–Hermite's. The outermost child on each side stands for all that lies beyond it.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._algebra.frame import Frame
from ..._algebra.linalg import identity
from ..._algebra.tables import Tables
from ..._execution.runners import compilable
from ..gaussian.normal import NormalFamily
from .bending import Bend
from .components import Components

# Each rule's number of children, and k. After the first four, one for a heavy parent and one that reaches far out.
_RULES = [(1, 1.0), (3, 0.55), (5, 0.28), (7, 0.16), (21, 0.06), (23, 0.2)]
_FINE, _LONG = 4, 5
_SPACING = 1.9  # in units of √(k(1 − k)). The ripple is 2 exp(−2π² / spacing²) of the density.
_ONSETS = [0.006, 0.015, 0.06]  # the bends from which 3, 5 and 7 are taken, at average weight
_OPENING = 0.01  # the bend at which children stand half as far apart as they can, in variance
_HEAVY = 6.0  # times the average weight
_SURPRISING, _UNHEARD_OF = 2.2, 7.0  # deviations between a reading and its prediction
_CLEARANCE = 0.7  # the share of its way to a bound that a child may go
_CRAMPED = 0.3  # deviations to a bound, within which a split would gain nothing
USUAL_CHILDREN = 25  # for each of the K, after a reading's splits. A round has about a fifth as many.


class Split(NamedTuple):
    """How to split each component."""

    rule: Tensor  # an index into `_RULES`
    opening: Tensor  # a factor on the children's offsets, which leaves them wider
    kept: Tensor  # the share of the variance that stays within a child


class Splitter(Tables):
    always_double = True

    def __init__(self) -> None:
        rules = [_rule(*rule) for rule in _RULES]
        offsets, weights, variances = map(np.concatenate, zip(*rules, strict=True))
        self._offsets, self._log_weights, self._lost = map(torch.from_numpy, (offsets, np.log(weights), 1 - variances))
        counts, kept = map(np.array, zip(*_RULES, strict=True))
        self._counts, self._kept, self._firsts = map(torch.from_numpy, (counts, kept, counts.cumsum() - counts))
        self._outermost = torch.from_numpy(np.array([max(rule[0][-1], 1) for rule in rules]))
        self._onsets = torch.from_numpy(np.array(_ONSETS))

    def plan(self, bend: Bend, importance: Tensor, surprise: Tensor | None) -> Split:
        """`importance` is 1 for the average weight in a full mixture. `surprise` is how far out a reading points."""
        rule = torch.bucketize(bend.size.detach() * importance.detach().clamp(max=4).sqrt(), self._onsets)
        roomy = bend.reach >= self._outermost[_FINE] / _CLEARANCE
        rule = rule.masked_fill((rule == len(_ONSETS)) & (importance > _HEAVY) & roomy, _FINE)
        if surprise is not None:
            rule = rule.masked_fill((rule > 0) & (surprise > _SURPRISING) & (importance > 1) & roomy, _LONG)
            rule = rule.masked_fill(surprise > _UNHEARD_OF, 0)
        rule = rule * (bend.reach > _CRAMPED)
        widest = _CLEARANCE * bend.reach / self._outermost[rule]
        opening = (bend.size / (bend.size.square() + _OPENING**2).sqrt()).minimum(widest)
        return Split(rule, opening, 1 - opening.square() * (1 - self._kept[rule]))

    def split(self, family: NormalFamily, parents: Components, bend: Bend, plan: Split) -> Components:
        if not plan.rule.any():
            return parents
        rows = torch.repeat_interleave(counts := self._counts[plan.rule])
        node = torch.arange(len(rows), device=rows.device) + (self._firsts[plan.rule] + counts - counts.cumsum(0))[rows]
        children, step = parents.take(rows), (bend.direction * plan.opening.unsqueeze(1))[rows]
        density = _child(family, children.density, step, self._offsets[node], self._lost[node])
        return children._replace(density=density, log_weight=children.log_weight + self._log_weights[node])


@compilable("split", graph=False)
def _child(family: NormalFamily, density: Tensor, step: Tensor, offset: Tensor, lost: Tensor) -> Tensor:
    """In its parent's z, it stands `offset` steps out, and its variance along a step is less by the fraction `lost`."""
    covariance = identity(step) - (lost.unsqueeze(-1) * step).unsqueeze(-1) * step.unsqueeze(-2)
    inner = Frame.of_moments(offset.unsqueeze(-1) * step, covariance)
    return family.start(family.frame(density.double()).compose(inner)).to(density.dtype)


def _rule(count: int, kept: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The children's means, weights and variances."""
    if count == 1:
        return np.zeros(1), np.ones(1), np.ones(1)
    index = np.arange(-60, 61)
    u, group = index * _SPACING * np.sqrt(kept * (1 - kept)), index.clip(-(count // 2), count // 2) + count // 2
    mass = np.exp(-(u**2) / (2 * (1 - kept)))
    weights, first, second = (np.bincount(group, mass * u**power) / mass.sum() for power in range(3))
    means, scale = first / weights, (1 - kept) / second.sum()
    return means * np.sqrt(scale), weights, kept + scale * (second / weights - means**2).clip(0)
