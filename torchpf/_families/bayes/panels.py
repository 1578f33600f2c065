"""Gauss–Legendre panels along lines, cut finer towards each peak of the likelihood."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from .target import Target

_EDGES = (-1, -0.6, -0.35, -0.165, 0, 0.165, 0.35, 0.6, 1)
_MOST_ROUNDS = 24
_GRADES = 6  # cuts on each side of a peak in one round, each at a third of the distance of the one before
_MOST_PANELS = 400_000  # for one member
_MISFIT = 2e-3  # of a line's mass. The sum over a panel is far more exact than the polynomial through its nodes.


class Lines(NamedTuple):
    """z = origin + s · direction, for |s| up to 1."""

    member: Tensor
    origin: Float[Tensor, "lines d"]
    direction: Float[Tensor, "lines d"]
    log_volume: Tensor


class Panels(NamedTuple):
    line: Tensor
    z: Float[Tensor, "panels order d"]
    log_volume: Float[Tensor, "panels order"]
    log_mass: Float[Tensor, "panels order"]
    finished: Tensor  # false for a panel that would have been cut again


def cover(
    target: Target, lines: Lines, order: int, innermost: bool, log_share: Callable[[Tensor, Tensor], Tensor] | None
) -> Panels:
    """Only on innermost lines is the density the integrand. On the others the residuals alone guide the cuts.

    `log_share(member, z)` is the part of the volume that these lines stand for, if others take the rest.
    """
    places, weights, to_ends = (table.to(lines.origin.device) for table in _rule(order))
    edges, size = places.new_tensor(_EDGES), len(target.frame.mean)
    line = torch.arange(len(lines.member), device=edges.device)
    line, low, high = _between(line, edges.expand(len(line), -1))
    total, grain, kept = torch.full_like(lines.log_volume, -torch.inf), _grain(target, lines), []
    for remaining in reversed(range(_MOST_ROUNDS)):
        member, length = lines.member[line], high - low
        here, s = target.of(member), low[:, None] + length[:, None] * places
        z = lines.origin[line].unsqueeze(1) + s.unsqueeze(-1) * lines.direction[line].unsqueeze(1)
        log_length = (lines.log_volume[line] + length.log())[:, None].expand_as(s)
        log_length = log_length if log_share is None else log_length + log_share(member, z)
        value, width, normal, _ = here.residuals(z)
        cut, centre, finest = _towards_peak(value, width * (2.5 if normal else 1), s, grain[line], 8 / order)
        log_density = torch.zeros_like(s)
        if innermost:
            log_density = here.log_density(z).detach() + log_length
            mass = (log_density[:, 1:-1] + weights.log()).logsumexp(-1)
            so_far = torch.logaddexp(total, log_sums(mass, line, len(total)))
            floor = log_sums(so_far, lines.member, size)[member] - 14
            density = (log_density - torch.maximum(so_far[line], floor)[:, None]).clamp(max=50).exp()
            misfit = (density[:, 1:-1] @ to_ends - density[:, [0, -1]]).abs().amax(-1)
            # A derivative in a peak's place magnifies the error by the peak's sharpness.
            strict = (10 * length.sqrt()).clamp(max=1).where((length > 1e4 * grain[line]) & (order == 8), 1)
            rough = ~cut & (misfit > _MISFIT * strict * (8 / order) ** 4)
            centre, finest = torch.where(rough, (low + high) / 2, centre), torch.where(rough, length, finest)
            cut = cut | rough
        wanted = cut
        crowded = torch.bincount(member[cut], minlength=size) * 2 * _GRADES > _MOST_PANELS
        cut = cut & (length > grain[line]) & ~crowded[member] & (remaining > 0)
        stay = ~cut
        log_volume, log_mass = log_length[stay, 1:-1] + weights.log(), log_density[stay, 1:-1] + weights.log()
        kept.append(Panels(line[stay], z[stay, 1:-1], log_volume, log_mass, ~wanted[stay]))
        if not cut.any():
            break
        total = torch.logaddexp(total, log_sums(log_mass.logsumexp(-1), line[stay], len(total)))
        line, low, high = _between(line[cut], _graded(low[cut], centre[cut], high[cut], finest[cut]))
    return Panels(*map(torch.cat, zip(*kept, strict=True)))


def log_sums(values: Tensor, group: Tensor, groups: int) -> Tensor:
    """The logsumexp of each group."""
    top = values.new_full((groups,), -1e300).scatter_reduce(0, group, values.detach(), "amax")
    return values.new_zeros(groups).index_add(0, group, (values - top[group]).exp()).log() + top


def _towards_peak(value: Tensor, width: Tensor, s: Tensor, grain: Tensor, slack: float) -> tuple[Tensor, ...]:
    """Whether a residual asks for a cut, where it is nearest zero, and the length that its peak needs."""
    span, length = value.amax(1) - value.amin(1), s[:, -1] - s[:, 0]
    least, where = value.abs().min(1)
    steps = (span / width.take_along_dim(where.unsqueeze(1), 1).squeeze(1)).nan_to_num(0, 0)
    crossing = value[:, 1:] * value[:, :-1] < 0
    crosses, cell = crossing.any(1), crossing.int().argmax(1)
    before, after = (value.take_along_dim(cell.unsqueeze(1) + k, 1).squeeze(1) for k in (0, 1))
    root = torch.lerp(s.gather(1, cell), s.gather(1, cell + 1), before / (before - after))
    centre = torch.where(crosses, root, s.gather(1, where))
    # A peak may be a kink, whose derivative is right only if a panel ends on it.
    inside = crosses & (torch.minimum(centre - s[:, :1], s[:, -1:] - centre) > grain[:, None]) & (steps > 0.02)
    asks = inside | ((steps > slack) & (least < 0.4 / slack * span))
    first = (steps * asks).argmax(-1, keepdim=True)
    finest = 0.9 * slack * length / steps.gather(1, first).squeeze(1)
    return asks.any(-1), centre.gather(1, first).squeeze(1), finest


def _graded(low: Tensor, centre: Tensor, high: Tensor, finest: Tensor) -> Tensor:
    """Edges that close in on the centre, and mirror each other so that a peak's two slopes cancel."""
    reach = torch.maximum(centre - low, high - centre)[:, None]
    offsets = reach * 3.0 ** -torch.arange(1, _GRADES + 1).to(reach)
    offsets = offsets * (3 * offsets > finest[:, None])
    edges = centre[:, None] + torch.cat([-offsets, 0 * reach, offsets], 1)
    return torch.cat([low[:, None], edges.clamp(low[:, None], high[:, None]).sort().values, high[:, None]], 1)


def _between(line: Tensor, edges: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    low, high = edges[:, :-1], edges[:, 1:]
    some = high > low
    return line[:, None].expand_as(low)[some], low[some], high[some]


def _grain(target: Target, lines: Lines) -> Tensor:
    """The least step in s that the sensor's dtype can tell."""
    frame = target.of(lines.member).frame.detach()
    moved = (lines.direction.unsqueeze(1) @ frame.root).squeeze(1).abs()
    eps = torch.finfo(target.log_likelihood.reading.y.dtype).eps
    return (eps * ((frame.mean.abs() + 2 * frame.std) / moved).amin(-1)).clamp(min=1e-13)


@functools.lru_cache(maxsize=4)
@torch.inference_mode(False)
def _rule(order: int) -> tuple[Tensor, ...]:
    """The nodes between 0 and 1 with those ends, their weights, and the extrapolation from nodes to ends."""
    legendre = np.polynomial.legendre
    nodes, weights = legendre.leggauss(order)
    to_ends = legendre.legvander(np.array([-1.0, 1.0]), order - 1) @ np.linalg.inv(legendre.legvander(nodes, order - 1))
    return tuple(map(torch.from_numpy, (np.concatenate([[0], (nodes + 1) / 2, [1]]), weights / 2, to_ends.T)))
