"""Bayes' rule where no fixed nodes will do: adaptive panels across the ridges, and fixed nodes along them.

A line starts from each node and runs across the ridges. If the sum's estimated error is too large, the next attempt
has more nodes, and centres them on the posterior found so far.
"""

import functools
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.frame import Frame
from ..._algebra.linalg import diagonal, identity, log_det
from ..._algebra.nodes import Nodes, grid, scattered
from ..._bundles import map_tensors
from ..._status import INEXACT
from .panels import Lines, Panels, concatenate, cover, group_logsumexp
from .ridges import Axes, log_share
from .target import OnNodes, Posterior, Target

_REACH = 12.0  # a line runs at least this many of the prior's standard deviations each way
_TOLERANCE = 0.02  # on the evidence's estimated relative error
_NEGLIGIBLE = -40.0  # panels with a lower log-share are dropped. Far from a sharp peak, little mass adds much variance.
_LINES_AT_ONCE = 4000  # bounds the memory
# Each attempt's grid resolution, by the numbers of axes along and across ridges. Otherwise its size, by those across.
_GRIDS = {(1, 1): (0.5, 2.0, 8.0, 24.0), (1, 2): (0.25, 0.5, 1.0), (2, 1): (0.5, 0.5, 1.0, 1.5)}
_SCATTERED = {1: (256, 256, 1024, 4096), 2: (32, 32, 128), 3: (8,)}


class _Sums(NamedTuple):
    log_evidence: Tensor
    mean: Tensor
    covariance: Tensor
    weights: Tensor  # of each panel's nodes


def refine(target: Target, axes: Axes, mean: Tensor, covariance: Tensor, statistics: OnNodes) -> Posterior:
    """The posterior, from a guess of its moments in the prior's z. Each batch element gets the attempts it needs."""
    mean, covariance, finished, results = mean.clone(), covariance.clone(), [], []
    layouts = torch.stack([axes.across, axes.sweeps, axes.tangled], 1)  # those with the same are integrated together
    for layout in layouts.unique(dim=0):
        waiting, (across, sweeps, tangled) = (layouts == layout).all(-1), layout.tolist()
        attempts = _attempts(mean.shape[-1] - across, across, tangled)
        # Attempts that are too coarse are skipped. If all are, a single cheap one is made.
        enough, cheap = torch.stack([_resolves(nodes, axes) for nodes in attempts], 1), min(1, len(attempts) - 1)
        first = torch.where(enough.any(1), enough.int().argmax(1), cheap)
        last = torch.where(enough.any(1), len(attempts) - 1, cheap)
        for attempt, nodes in enumerate(attempts):
            if not len(due := (waiting & (first <= attempt)).nonzero()[:, 0]):
                continue
            lines = len(nodes.z) * 100 ** (across - 1) * sweeps  # each outer line starts about 100 inner ones
            for index in due.split(max(1, _LINES_AT_ONCE // lines)):
                part, own = target.select(index), map_tensors(itemgetter(index), axes)
                with torch.no_grad():
                    panels, accurate = _place_panels(part, own, nodes.like(mean), mean[index], covariance[index])
                    sums = _sums(panels.z, panels.log_mass, panels.owner, len(index))
                # With no mass, or a sensor that gives NaN, finer nodes would find the same.
                final = accurate | ~sums.mean.isfinite().all(-1) | (attempt == last[index])
                moved = ~final & ~own.tangled
                mean[index[moved]] = sums.mean[moved]
                covariance[index[moved]] = (sums.covariance + covariance[index] / 20)[moved]
                waiting[index[final]] = False
                if final.any():
                    finished.append(index[final])
                    results.append(_posterior(part, panels, final, accurate, statistics))
    found = map_tensors(itemgetter(torch.cat(finished).argsort()), concatenate(results))
    return found._replace(frame=target.frame.detach().compose(found.frame))


def _attempts(along: int, across: int, tangled: bool) -> list[Nodes]:
    """Ever finer nodes for the axes that run along the ridges. With no such axis, an attempt only recentres."""
    if along == 0:
        return [grid(0)] * 3
    if (along, across) in _GRIDS and not (tangled and along > 1):
        return [grid(along, resolution) for resolution in _GRIDS[along, across]]
    return [scattered(along, max(size, 4 * along)) for size in _SCATTERED[across]]


def _resolves(nodes: Nodes, axes: Axes) -> Tensor:
    """Whether lines from these nodes are too close together to miss a place where tangled ridges meet."""
    even = axes.planar & (nodes.z.shape[1] > 1)  # only one axis matters, and Sobol points cover their first evenly
    return ~axes.tangled | (torch.where(even, 8 / len(nodes.z), nodes.spacing) < axes.second_width)


def _place_panels(target: Target, axes: Axes, nodes: Nodes, mean: Tensor, covariance: Tensor) -> tuple[Panels, Tensor]:
    """The panels that hold mass, and whether each batch element's sum over them is accurate."""
    sweeps, found = int(axes.sweeps[0]), []
    for shift in range(sweeps):  # each axis that a curved ridge faces takes its turn as the last
        normals = torch.cat([axes.normals[:, :-sweeps], axes.normals[:, -sweeps:].roll(shift, 1)], 1)
        found.append(_sweep(target, axes._replace(normals=normals), nodes, mean, covariance))
    panels, log_errors = concatenate(found)
    log_mass = panels.log_mass.logsumexp(-1)
    log_evidence = group_logsumexp(log_mass, panels.owner, len(mean))
    accurate = ((log_errors.view(sweeps, -1) - log_evidence).exp().norm(dim=0) < _TOLERANCE) & _resolves(nodes, axes)
    return map_tensors(itemgetter(~(log_mass - log_evidence[panels.owner] < _NEGLIGIBLE)), panels), accurate


def _sweep(target: Target, axes: Axes, nodes: Nodes, mean: Tensor, covariance: Tensor) -> tuple[Panels, Tensor]:
    """Panels on lines along the last axis, and the log of each batch element's estimated error in the evidence.

    In the coordinates u = z Nᵀ of `axes`, the first axes get the fixed `nodes`, scaled to the guessed moments. Each of
    the others gets panels from −reach to reach. With several such axes the cost multiplies, so the order is lower.
    """
    (size, d), across, count = mean.shape, int(axes.across[0]), len(nodes.z)
    along, basis, order = d - across, torch.linalg.inv(axes.normals.mT), 8 if across == 1 else 4
    partition = functools.partial(log_share, target, axes) if axes.sweeps[0] > 1 else None
    mean, covariance = (axes.normals @ mean.unsqueeze(-1)).squeeze(-1), axes.normals @ covariance @ axes.normals.mT
    reach = (mean.abs() + 8 * diagonal(covariance).sqrt()).clamp(min=_REACH)
    frame = Frame.of_moments(mean[:, :along], covariance[:, :along, :along])
    origin = (frame.place(nodes.z.flip(-1)) @ basis[:, :along]).flatten(0, 1)
    log_scale = torch.linalg.slogdet(basis).logabsdet + reach[:, along:].log().sum(-1)
    log_volume = (log_scale.unsqueeze(-1) + nodes.log_volume + log_det(frame.root).unsqueeze(-1)).flatten()
    node = torch.arange(size * count, device=mean.device)  # which batch element's which node each line comes from
    for axis in range(along, d):  # an iterated integral: the panels' points on one axis start the lines of the next
        lines = Lines(node // count, origin, (reach[:, axis, None] * basis[:, axis])[node // count], log_volume)
        panels = cover(target, lines, order, axis == d - 1, partition)
        node, origin, log_volume = node[panels.line], panels.z.flatten(0, 1), panels.log_volume.flatten()
        node = node.repeat_interleave(order) if axis < d - 1 else node

    # The error is the mass on unfinished panels and near the lines' ends, plus that of the sum over the fixed nodes.
    owner, log_mass = panels.owner, panels.log_mass.logsumexp(-1)
    log_evidence = group_logsumexp(log_mass, owner, size)
    share = (log_mass - log_evidence.clamp(min=-1e300)[owner]).exp()
    position = (panels.z[:, order // 2, None] @ axes.normals[owner].mT).squeeze(1).abs() / reach[owner]
    suspect = ~panels.finished | (position[:, along:] > 0.75).any(-1)
    weights = share.new_zeros(size * count).index_add(0, node, share).view(size, count)
    error = share.new_zeros(size).index_add(0, owner, share * suspect) + nodes.relative_error(weights)
    return panels, error.log() + log_evidence


def _posterior(target: Target, panels: Panels, chosen: Tensor, accurate: Tensor, statistics: OnNodes) -> Posterior:
    """Repeats the sums of the `chosen` batch elements, with gradients. The frame is in the prior's z."""
    panels, size = map_tensors(itemgetter(chosen[panels.owner]), panels), int(chosen.sum())
    log_mass = target.select(panels.owner).log_density(panels.z) + panels.log_volume
    owner = (chosen.cumsum(0) - 1)[panels.owner]
    sums = _sums(panels.z, log_mass, owner, size)
    frame = Frame.of_moments(sums.mean, sums.covariance * (1 + 1e-14 * identity(sums.mean)))
    terms = (sums.weights.unsqueeze(1) @ statistics(map_tensors(itemgetter(owner), frame).whiten(panels.z))).squeeze(1)
    moments = terms.new_zeros(size, terms.shape[-1]).index_add(0, owner, terms)
    return Posterior(frame, moments, sums.log_evidence, ~accurate[chosen] * INEXACT)


def _sums(z: Tensor, log_mass: Tensor, owner: Tensor, size: int) -> _Sums:
    """Adds up the panels' points `(panels, order, d)` for each of `size` batch elements."""
    d = z.shape[-1]
    log_evidence = group_logsumexp(log_mass.flatten(), owner.repeat_interleave(z.shape[1]), size)
    weights = (log_mass - log_evidence[owner, None]).exp()
    mean = z.new_zeros(size, d).index_add(0, owner, (weights.unsqueeze(-1) * z).sum(1))
    offset = z - mean[owner].unsqueeze(1)
    covariance = z.new_zeros(size, d, d).index_add(0, owner, (weights.unsqueeze(-1) * offset).mT @ offset)
    return _Sums(log_evidence, mean, covariance, weights)
