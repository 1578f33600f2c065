"""Merges the components that differ least. The grouping carries no gradient; the merged moments do."""

import torch
from torch import Tensor

from ..._algebra.frame import Frame
from ..._algebra.grouping import ward_clusters
from ..._algebra.linalg import identity, matmul, vecmat
from ..._execution.runners import active_runner, compilable
from ..gaussian.normal import NormalFamily
from .components import Components

_LIGHTEST = -60.0  # the log-weight below which a component is dropped
_POWER = 0.5  # on the weights, when grouping: a light component may be the one that the next reading picks
_ROUNDING = 1e-13  # of a second moment: the least variance that is left where its digits cancel
_CROWDED = 8  # times K: more components than this are first thinned
_FAR = 1e10  # a component's divergence from a reference, beyond which that from its neighbours is lost in rounding
_MOST_REFERENCES = 16  # in one run
_FREE = 1e-6  # a join that costs no more is made even if there is room


def merge(family: NormalFamily, parts: Components, most: int) -> tuple[Components, Tensor]:
    """At most `most` components for each sequence, whose weights sum to 1; and the log of the sum that they had."""
    log_total = parts.log_total(parts.log_weight)
    parts = parts._replace(log_weight=parts.log_weight - log_total[parts.owner])
    if (light := parts.log_weight < _LIGHTEST).any():
        parts = parts.take((~light).nonzero()[:, 0])
    sizes, crowd = parts.layout().sizes, _CROWDED * most
    # Grouping takes time as the square of the count. Siblings stand together, so a crowd is first thinned in runs.
    while (runs := (sizes + crowd - 1) // crowd).max() > 1:
        count, size = parts.spread((runs, sizes))
        run = (runs.cumsum(0) - runs)[parts.owner] + parts.layout().places * count // size
        parts = _merge_runs(family, parts, torch.bincount(run), crowd // 3, count > 1)
        sizes = parts.layout().sizes
    return (parts if len(parts.owner) == parts.sequences else _merge_runs(family, parts, sizes, most, None)), log_total


def _merge_runs(family: NormalFamily, parts: Components, sizes: Tensor, most: int, among: Tensor | None) -> Components:
    """Leaves at most `most` in each run of these sizes, but merges only `among` some components if those are given."""
    own, frames = torch.arange(len(parts.owner), device=sizes.device), parts.density.detach()
    with torch.no_grad():
        first = torch.repeat_interleave(sizes.cumsum(0) - sizes, sizes)
        # A split's mirror images tie, and rounding must not decide between them.
        importance = (_POWER * parts.log_weight + 1e-4 * (own - first).double().sqrt()).exp()
        leader = ward_clusters(_points(family, frames, first), importance, sizes, most, _FREE, active_runner().native)
        leader = leader if among is None else torch.where(among, leader, own)
    if len(rows := (leads := leader == own).nonzero()[:, 0]) == len(own):
        return parts
    terms = _weighted_moments(family, parts.density, frames[leader], parts.log_weight.exp())
    sums = terms.new_zeros(len(rows), terms.shape[1]).index_add(0, (leads.cumsum(0) - 1)[leader], terms)
    density, log_weight = matched(family, sums, frames[rows])
    return Components(parts.owner[rows], log_weight, density, parts.sequences)


def _points(family: NormalFamily, density: Tensor, first: Tensor) -> Tensor:
    """The `_features` for grouping. `first` is the first component of each one's run, which is its reference.

    Components that are too far from that take the first of themselves as theirs, and so on. Each reference then adds
    one term to s·θ': 0 for two components that share it, and otherwise the distance to it.
    """
    points, own = _features(family, density, density[first]), torch.arange(len(first), device=first.device)
    level = points.shape[1] // 2  # the column of θ that is about the divergence from the reference
    distances, chosen = [points[:, level]], torch.zeros_like(first)
    while (far := points[:, level] > _FAR).any() and len(distances) < _MOST_REFERENCES:
        reference = first.scatter_reduce(0, first[far], own[far], "amin", include_self=False)[first]
        again = _features(family, density, density[reference])
        points, chosen = torch.where(far.unsqueeze(1), again, points), chosen.masked_fill(far, len(distances))
        distances.append(again[:, level])
    if len(distances) == 1:
        return points
    marks = torch.nn.functional.one_hot(chosen, len(distances)).double()
    to_others = torch.stack(distances, 1).clamp(min=_FAR) * (1 - marks)
    return torch.cat([points[:, :level], marks, points[:, level:], to_others], 1)


@compilable("merge", graph=False)
def _features(family: NormalFamily, density: Tensor, reference: Tensor) -> Tensor:
    """[s, θ] such that s·θ' + θ·s' is the symmetric divergence of two components, which is blind to units.

    s holds the moments (1, z, zᵀz), and θ the natural parameters, both in the reference's z.
    """
    own, around = (family.frame(x.double()) for x in (density, reference))
    offset, second = _moments(own, around)
    whitener = matmul(around.root, own.whitener)
    precision, white = matmul(whitener, whitener.mT), vecmat(offset, whitener)
    doubled = family.triangle.vecs(family.triangle.half(precision))
    level, one = (white.square().sum(-1, keepdim=True) - family.d) / 2, torch.ones_like(offset[:, :1])
    parts = one, offset, family.triangle.vecs(second), level, -vecmat(white, whitener.mT), doubled
    return torch.cat(parts, -1)


@compilable("merge", graph=False)
def _weighted_moments(family: NormalFamily, density: Tensor, leader: Tensor, weight: Tensor) -> Tensor:
    """A component's share of its group's moments. In the leader's z, a narrow direction keeps its digits."""
    offset, second = _moments(*(family.frame(x.double()) for x in (density, leader)))
    return torch.cat([torch.ones_like(offset[:, :1]), offset, family.triangle.vecs(second)], -1) * weight[:, None]


@compilable("merge", graph=False)
def matched(family: NormalFamily, sums: Tensor, leader: Tensor) -> tuple[Tensor, Tensor]:
    """The Gaussian that matches a sum of such moments, and its log-weight."""
    _, mean, second = (sums / sums[:, :1]).split([1, family.d, family.triangle.size], -1)
    second = family.triangle.unvecs(second) * (1 + _ROUNDING * identity(mean))
    inner = Frame.of_moments(mean, second - mean.unsqueeze(-1) * mean.unsqueeze(-2))
    return family.start(family.frame(leader.double()).compose(inner)).to(leader.dtype), sums[:, 0].log()


def _moments(own: Frame, around: Frame) -> tuple[Tensor, Tensor]:
    offset, root = vecmat(own.mean - around.mean, around.whitener), matmul(own.root, around.whitener)
    rows = torch.cat([root, offset.unsqueeze(-2)], -2)
    return offset, matmul(rows.mT, rows)
