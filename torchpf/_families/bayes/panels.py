"""Adaptive quadrature on many lines at once. A panel is an interval of a line with a Gauss–Legendre rule on it."""

from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from numpy.polynomial.legendre import leggauss, legvander
from torch import Tensor

from ..._algebra.tables import Tables
from ..._bundles import Bundle, map_tensors
from .target import Target

_EDGES = (-1, -0.6, -0.35, -0.165, 0, 0.165, 0.35, 0.6, 1)  # of the first panels, in s
_MOST_ROUNDS = 24
_CUTS = 6  # on each side of a peak in one round, each at a third of the distance of the one before
_MOST_PANELS = 400_000  # that one round may make for one batch element, which bounds the memory
_MISFIT = 2e-3  # allowed at a panel's ends, as a share of the line's mass. The panel's sum is far more accurate.


class Lines(NamedTuple):
    owner: Tensor  # the batch element that each line belongs to
    origin: Float[Tensor, "lines d"]
    direction: Float[Tensor, "lines d"]  # the line is z = origin + s · direction, for |s| up to 1
    log_volume: Tensor  # that it stands for, per unit of s


class Panels(NamedTuple):
    owner: Tensor
    line: Tensor
    z: Float[Tensor, "panels order d"]
    log_volume: Float[Tensor, "panels order"]
    log_mass: Float[Tensor, "panels order"]
    finished: Tensor  # false for a panel that needed another cut, but had reached a limit


class _Cut(NamedTuple):
    wanted: Tensor
    centre: Tensor  # the s that the new edges close in on
    shortest: Tensor  # the length of panel that is needed there


class _Legendre(Tables):
    """A rule on [0, 1]. `points` are its nodes with 0 and 1 around them, and `to_ends` extrapolates to those two."""

    def __init__(self, order: int) -> None:
        nodes, weights = leggauss(order)
        self.points, self.log_weights = map(torch.from_numpy, (np.r_[0, (nodes + 1) / 2, 1], np.log(weights / 2)))
        to_ends = legvander(np.array([-1.0, 1.0]), order - 1) @ np.linalg.inv(legvander(nodes, order - 1))
        self.to_ends = torch.from_numpy(to_ends.T)


_RULES = {order: _Legendre(order) for order in (4, 8)}


def cover(target: Target, lines: Lines, order: int, innermost: bool, log_share: Callable[..., Tensor] | None) -> Panels:
    """Covers the lines with panels, and cuts them in rounds until none holds a peak that its rule cannot resolve.

    Only on the `innermost` lines of an iterated integral is the density the integrand. On the others the residuals
    alone guide the cuts. `log_share(owner, z)` is these lines' part of the volume, if other lines take the rest.
    """
    rule, size, slack = _RULES[order].like(lines.origin), len(target.frame.mean), 8 / order
    line = torch.arange(len(lines.owner), device=lines.owner.device)
    line, low, high = _intervals(line, rule.points.new_tensor(_EDGES).expand(len(line), -1))
    log_kept, least_step, kept = torch.full_like(lines.log_volume, -torch.inf), _least_step(target, lines), []
    for remaining in reversed(range(_MOST_ROUNDS)):  # each round tests the panels from `low` to `high` on `line`
        owner, length = lines.owner[line], high - low
        here, s = target.select(owner), low[:, None] + length[:, None] * rule.points
        z = lines.origin[line].unsqueeze(1) + s.unsqueeze(-1) * lines.direction[line].unsqueeze(1)
        log_length = (lines.log_volume[line] + length.log())[:, None].expand_as(s)
        log_length = log_length if log_share is None else log_length + log_share(owner, z)
        found = here.residuals(z)
        cut = _cut_at_peak(found.value, found.width * (2.5 if found.light_tailed else 1), s, least_step[line], slack)
        log_density = here.log_density(z).detach() + log_length if innermost else torch.zeros_like(s)
        log_volume, log_mass = log_length[:, 1:-1] + rule.log_weights, log_density[:, 1:-1] + rule.log_weights
        if innermost:  # also halve a panel if the polynomial through its nodes misses the density at its ends
            log_line = torch.logaddexp(log_kept, group_logsumexp(log_mass.logsumexp(-1), line, len(log_kept)))
            negligible = group_logsumexp(log_line, lines.owner, size)[owner] - 14
            density = (log_density - torch.maximum(log_line[line], negligible)[:, None]).clamp(max=50).exp()
            misfit = (density[:, 1:-1] @ rule.to_ends - density[:, [0, -1]]).abs().amax(-1)
            # Short panels must fit better: a derivative in a peak's place magnifies the error by the peak's sharpness.
            strictness = (10 * length.sqrt()).clamp(max=1).where((length > 1e4 * least_step[line]) & (order == 8), 1)
            rough, middle = ~cut.wanted & (misfit > _MISFIT * strictness * slack**4), (low + high) / 2
            cut = _Cut(cut.wanted | rough, cut.centre.where(~rough, middle), cut.shortest.where(~rough, length))
        # Keep the panels that need no cut or can have none. `log_kept` is each line's mass on all those kept so far.
        crowded = torch.bincount(owner[cut.wanted], minlength=size) * 2 * _CUTS > _MOST_PANELS
        split = cut.wanted & (length > least_step[line]) & ~crowded[owner] & (remaining > 0)
        panels = Panels(owner, line, z[:, 1:-1], log_volume, log_mass, ~cut.wanted)
        kept.append(panels := map_tensors(itemgetter(~split), panels))
        if not split.any():
            break
        log_kept = torch.logaddexp(log_kept, group_logsumexp(panels.log_mass.logsumexp(-1), panels.line, len(log_kept)))
        line, low, high = _intervals(line[split], _edges(low[split], high[split], map_tensors(itemgetter(split), cut)))
    return concatenate(kept)


def concatenate(bundles: list[Bundle]) -> Bundle:
    return map_tensors(lambda *parts: torch.cat(parts), *bundles)


def group_logsumexp(values: Tensor, group: Tensor, groups: int) -> Tensor:
    """The logsumexp of the values in each group, where `group` numbers them from 0 to `groups` − 1."""
    top = values.new_full((groups,), -1e300).scatter_reduce(0, group, values.detach(), "amax")
    return values.new_zeros(groups).index_add(0, group, (values - top[group]).exp()).log() + top


def _cut_at_peak(residual: Tensor, width: Tensor, s: Tensor, least_step: Tensor, slack: float) -> _Cut:
    """Cuts where a residual `(panels, points, centres)` changes sign, or nears 0 and spans over `slack` widths."""
    span, length = residual.amax(1) - residual.amin(1), s[:, -1] - s[:, 0]
    least, nearest = residual.abs().min(1)
    widths = (span / width.take_along_dim(nearest.unsqueeze(1), 1).squeeze(1)).nan_to_num(0, 0)
    sign_change = residual[:, 1:] * residual[:, :-1] < 0
    has_zero, cell = sign_change.any(1), sign_change.int().argmax(1)
    before, after = (residual.take_along_dim(cell.unsqueeze(1) + k, 1).squeeze(1) for k in (0, 1))
    zero = torch.lerp(s.gather(1, cell), s.gather(1, cell + 1), before / (before - after))
    centre = torch.where(has_zero, zero, s.gather(1, nearest))
    # Even a wide peak may be a kink, whose derivative is right only if a panel ends on it.
    inside = has_zero & (torch.minimum(centre - s[:, :1], s[:, -1:] - centre) > least_step[:, None]) & (widths > 0.02)
    wanted = inside | ((widths > slack) & (least < 0.4 / slack * span))
    sharpest = (widths * wanted).argmax(-1, keepdim=True)
    shortest = 0.9 * slack * length / widths.gather(1, sharpest).squeeze(1)
    return _Cut(wanted.any(-1), centre.gather(1, sharpest).squeeze(1), shortest)


def _edges(low: Tensor, high: Tensor, cut: _Cut) -> Tensor:
    """Edges that close in on the cut's centre. They mirror each other, so that a peak's two slopes cancel."""
    reach = torch.maximum(cut.centre - low, high - cut.centre)[:, None]
    offsets = reach * 3.0 ** -torch.arange(1, _CUTS + 1).to(reach)
    offsets = offsets * (3 * offsets > cut.shortest[:, None])
    edges = cut.centre[:, None] + torch.cat([-offsets, 0 * reach, offsets], 1)
    return torch.cat([low[:, None], edges.clamp(low[:, None], high[:, None]).sort().values, high[:, None]], 1)


def _intervals(line: Tensor, edges: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The line, the low end and the high end of each interval between edges, unless it is empty."""
    low, high = edges[:, :-1], edges[:, 1:]
    return map_tensors(itemgetter(high > low), (line[:, None].expand_as(low), low, high))


def _least_step(target: Target, lines: Lines) -> Tensor:
    """The least step in s that changes x in the sensor's dtype."""
    frame = target.select(lines.owner).frame.detach()
    speed = (lines.direction.unsqueeze(1) @ frame.root).squeeze(1).abs()
    eps = torch.finfo(target.log_likelihood.reading.y.dtype).eps
    return (eps * ((frame.mean.abs() + 2 * frame.std) / speed).amin(-1)).clamp(min=1e-13)
