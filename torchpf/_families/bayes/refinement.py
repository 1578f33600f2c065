"""Bayes' rule where no one set of nodes will do: adaptive panels across the ridges, and fixed nodes along them."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.frame import Frame
from ..._algebra.linalg import identity
from ..._algebra.nodes import Nodes, grid, scattered
from .panels import Lines, Panels, cover, log_sums
from .ridges import Axes, log_share
from .target import Target

_REACH = 12.0  # of a line, in the prior's deviations
_TOLERANCE = 0.02  # the share of the evidence that may be in doubt
_NEGLIGIBLE = -40.0  # a panel's log-share of the evidence. Far from a sharp peak, little mass makes much variance.
_LINES_AT_ONCE = 4000
# Each attempt's resolution, by the numbers of axes along and across ridges; or else its points, by the number across.
_GRIDS = {(1, 1): (0.5, 2.0, 8.0, 24.0), (1, 2): (0.25, 0.5, 1.0), (2, 1): (0.5, 0.5, 1.0, 1.5)}
_SCATTERED = {1: (256, 256, 1024, 4096), 2: (32, 32, 128), 3: (8,)}


class Refined(NamedTuple):
    """The posterior of some members. `frame` is in the prior's z."""

    members: Tensor
    frame: Frame
    moments: Tensor
    log_evidence: Tensor
    exact: Tensor


def refine(
    target: Target, members: Tensor, axes: Axes, guess: tuple[Tensor, Tensor], statistics: Callable[[Tensor], Tensor]
) -> Iterator[Refined]:
    """`guess` is a mean and a covariance in the prior's z. Each member is refined as it alone needs."""
    d = axes.normals.shape[-1]
    mean, covariance = (part.clone() for part in guess)
    kinds = torch.stack([axes.across, axes.turns, axes.tangled], 1)
    for kind in kinds.unique(dim=0):
        waiting, (count, turns, tangled) = (kinds == kind).all(-1), kind.tolist()
        attempts = _attempts(d - count, count, tangled)
        first, last = _worth_trying(axes, attempts)
        for attempt, nodes in enumerate(attempts):
            if not len(due := (waiting & (first <= attempt)).nonzero()[:, 0]):
                continue
            nodes = None if nodes is None else nodes.like(mean)
            lines = (1 if nodes is None else len(nodes.z)) * 100 ** (count - 1) * turns
            for rows in due.split(max(1, _LINES_AT_ONCE // lines)):
                here, own = target.of(members[rows]), Axes(*(part[rows] for part in axes))
                with torch.no_grad():
                    panels, member, exact = _survey(here, own, nodes, mean[rows], covariance[rows])
                    _, centre, spread, _ = _sums(panels.z, panels.log_mass, member, len(rows))
                # With no mass, or a sensor that gives NaN, finer nodes would find the same.
                final = exact | ~centre.isfinite().all(-1) | (attempt == last[rows])
                follow = ~final & ~own.tangled
                mean[rows[follow]], covariance[rows[follow]] = centre[follow], (spread + covariance[rows] / 20)[follow]
                waiting[rows[final]] = False
                if final.any():
                    found = _posterior(here, panels, member, final, statistics)
                    yield Refined(members[rows[final]], *found, exact[final])


def _attempts(d: int, count: int, tangled: bool) -> Sequence[Nodes | None]:
    """Ever finer nodes for the d axes that run along the ridges."""
    if d == 0:
        return [None] * 3
    if (d, count) in _GRIDS and not (tangled and d > 1):
        return [grid(d, resolution) for resolution in _GRIDS[d, count]]
    return [scattered(d, max(size, 4 * d)) for size in _SCATTERED[count]]


def _worth_trying(axes: Axes, attempts: Sequence[Nodes | None]) -> tuple[Tensor, Tensor]:
    """Each member's first and last attempt. One that none can resolve gets a single cheap one."""
    enough = torch.stack([_resolves(nodes, axes) for nodes in attempts], 1)
    cheap = min(1, len(attempts) - 1)
    return torch.where(enough.any(1), enough.int().argmax(1), cheap), torch.where(
        enough.any(1), len(attempts) - 1, cheap
    )


def _resolves(nodes: Nodes | None, axes: Axes) -> Tensor:
    """Whether the lines are too close together to miss a place where tangled ridges meet."""
    if nodes is None:
        return torch.ones_like(axes.tangled)
    # Sobol points are evenly spread along their first axis.
    even = axes.planar & (nodes.z.shape[1] > 1)
    return ~axes.tangled | (torch.where(even, 8 / len(nodes.z), nodes.spacing) < axes.finest)


def _survey(
    target: Target, axes: Axes, nodes: Nodes | None, mean: Tensor, covariance: Tensor
) -> tuple[Panels, Tensor, Tensor]:
    """The panels that hold mass, the member of each, and whether each member's sum can be trusted."""
    size, turns, sweeps = len(mean), int(axes.turns[0]), []
    for turn in range(turns):
        normals = torch.cat([axes.normals[:, :-turns], axes.normals[:, -turns:].roll(turn, 1)], 1)
        sweeps.append(_sweep(target, axes._replace(normals=normals), nodes, mean, covariance))
    panels = Panels(*map(torch.cat, zip(*(sweep[0] for sweep in sweeps), strict=True)))
    member, log_doubt = torch.cat([sweep[1] for sweep in sweeps]), torch.stack([sweep[2] for sweep in sweeps])
    mass = panels.log_mass.logsumexp(-1)
    total = log_sums(mass, member, size)
    exact = (log_doubt - total).exp().norm(dim=0) < _TOLERANCE
    exact = exact & _resolves(nodes, axes)
    some = ~(mass - total[member] < _NEGLIGIBLE)
    return Panels(*(part[some] for part in panels)), member[some], exact


def _sweep(
    target: Target, axes: Axes, nodes: Nodes | None, mean: Tensor, covariance: Tensor
) -> tuple[Panels, Tensor, Tensor]:
    """Panels on lines along the last axis, the member of each, and the log of each member's mass that is in doubt."""
    count = int(axes.across[0])
    partition = functools.partial(log_share, target, axes) if axes.turns[0] > 1 else None
    size, d = mean.shape
    along, basis = d - count, torch.linalg.inv(axes.normals.mT)
    mean, covariance = (axes.normals @ mean.unsqueeze(-1)).squeeze(-1), axes.normals @ covariance @ axes.normals.mT
    reach = (mean.abs() + 8 * covariance.diagonal(dim1=1, dim2=2).sqrt()).clamp(min=_REACH)
    origin = mean.new_zeros(size, 1, d)
    log_volume = (torch.linalg.slogdet(basis)[1] + reach[:, along:].log().sum(-1)).unsqueeze(-1)
    if nodes is not None:
        frame = Frame.of_moments(mean[:, :along], covariance[:, :along, :along])
        origin = frame.place(nodes.z.flip(-1)) @ basis[:, :along]
        log_volume = log_volume + nodes.log_volume + frame.root.diagonal(dim1=1, dim2=2).log().sum(-1, keepdim=True)
    width = origin.shape[1]
    node, origin, log_volume = (
        torch.arange(size * width, device=mean.device),
        origin.flatten(0, 1),
        log_volume.flatten(),
    )
    order = 8 if count == 1 else 4
    for axis in range(along, d):
        member = node // width
        lines = Lines(member, origin, (reach[:, axis, None] * basis[:, axis])[member], log_volume)
        panels = cover(target, lines, order, axis == d - 1, partition)
        node = node[panels.line]
        if axis < d - 1:
            node, origin, log_volume = (
                node.repeat_interleave(order),
                panels.z.flatten(0, 1),
                panels.log_volume.flatten(),
            )

    member, mass = node // width, panels.log_mass.logsumexp(-1)
    total = log_sums(mass, member, size)
    share = mass - total.clamp(min=-1e300)[member]
    outermost = (panels.z[:, order // 2, None] @ axes.normals[member].mT).squeeze(1).abs() / reach[member]
    doubtful = ~panels.finished | (outermost[:, along:] > 0.75).any(-1)
    doubt = share.new_zeros(size).index_add(0, member, share.exp() * doubtful)
    if nodes is not None:
        weights = share.new_zeros(size * width).index_add(0, node, share.exp()).view(size, width)
        doubt = doubt + nodes.doubt(weights)
    return panels, member, doubt.log() + total


def _posterior(
    target: Target, panels: Panels, member: Tensor, chosen: Tensor, statistics: Callable[[Tensor], Tensor]
) -> tuple[Frame, Tensor, Tensor]:
    """The same sums once more for the chosen members, now with derivatives."""
    some, size = chosen[member], int(chosen.sum())
    z, member = panels.z[some], member[some]
    log_mass = target.of(member).log_density(z) + panels.log_volume[some]
    member = (chosen.cumsum(0) - 1)[member]
    log_evidence, mean, covariance, weights = _sums(z, log_mass, member, size)
    frame = Frame.of_moments(mean, covariance * (1 + 1e-14 * identity(mean)))
    values = (weights.unsqueeze(1) @ statistics(Frame(*(part[member] for part in frame)).whiten(z))).squeeze(1)
    return frame, values.new_zeros(size, values.shape[-1]).index_add(0, member, values), log_evidence


def _sums(z: Tensor, log_mass: Tensor, member: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each member's log-evidence, mean and covariance, and the nodes' weights."""
    d = z.shape[-1]
    log_evidence = log_sums(log_mass.flatten(), member.repeat_interleave(z.shape[1]), size)
    weights = (log_mass - log_evidence[member, None]).exp()
    mean = z.new_zeros(size, d).index_add(0, member, (weights.unsqueeze(-1) * z).sum(1))
    offset = z - mean[member].unsqueeze(1)
    covariance = z.new_zeros(size, d, d).index_add(0, member, (weights.unsqueeze(-1) * offset).mT @ offset)
    return log_evidence, mean, covariance, weights
