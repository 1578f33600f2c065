"""A search of the prior for ridges of the likelihood that are too sharp for the nodes, and for their directions."""

import functools
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from ..._algebra.linalg import identity
from ..._algebra.nodes import scattered
from .target import Target

_NUDGE = 0.02  # a finite difference that float32 can carry, in deviations
_SHARP_NORMAL, _SHARP = 1.5, 0.7  # the nodes' spacing in a peak's widths, past which sums over them go wrong
_PARALLEL = 1e-6  # the squared sine of an angle that counts as none
_BENT = 3e-3  # and one through which a ridge may turn until lines graze it
_MOST_AXES, _MOST_TURNS = 3, 6


class Ridges(NamedTuple):
    """For each member. Slopes are in the prior's z."""

    sharp: Tensor  # there is a ridge
    deceptive: Tensor  # tempering can lose a part of the posterior, and come to rest all the same
    normal: bool
    slope: Float[Tensor, "batch probes centres d"]  # of each residual near its zero, in widths
    sharpness: Float[Tensor, "batch centres"]  # above 1 for a ridge


class Axes(NamedTuple):
    """Coordinates u = z Nᵀ of which the last `across` each cross ridges. The rest are at right angles to those."""

    normals: Float[Tensor, "batch d d"]
    across: Tensor
    turns: Tensor  # how many of the last axes a curved ridge faces, somewhere along it
    tangled: Tensor  # ridges meet at places that these axes do not single out
    finest: Tensor  # the width of the second sharpest ridge
    planar: Tensor  # the ridges involve only the last two axes
    centre: Tensor  # which residual makes the sharpest
    steepness: Tensor  # its greatest slope


def find_ridges(target: Target, spacing: float) -> Ridges:
    mean = target.frame.mean
    d = mean.shape[-1]
    points = _probes(d).to(mean.device)
    found = target.residuals(points.flatten(0, 1))
    value, width = (part.unflatten(1, points.shape[:2]) for part in found[:2])
    slope = ((value[:, 1:] - value[:, :1]) / width[:, :1] / _NUDGE).movedim(1, -1).nan_to_num(0, 0, 0)
    steepness, height = slope.norm(dim=-1), (value[:, 0] / width[:, 0]).abs()
    near = height < (0.3 if d == 1 else 0.7) * steepness + 1
    sharpness = (steepness * near).amax(1) * spacing / (_SHARP_NORMAL if found.normal else _SHARP)
    ridge = sharpness > 1
    deceptive = sharp = ridge.any(-1)
    if not found.mixed and sharp.any():
        # Where the residuals have several common zeros, their slopes turn over from one to the next.
        unit = slope / steepness.clamp(min=1e-300).unsqueeze(-1) * ridge[:, None, :, None]
        distance = (height / steepness).nan_to_num(torch.inf).masked_fill(~ridge.unsqueeze(1), 0).amax(-1)
        nearest = unit.take_along_dim(distance.argmin(1)[:, None, None, None], 1)
        turned = torch.linalg.det(unit.mT @ nearest + 1e-3 * identity(slope)) < 0
        deceptive = (turned & (near | ~ridge.unsqueeze(1)).all(-1)).any(-1)
    return Ridges(sharp, deceptive, found.normal, slope * near.unsqueeze(-1), sharpness)


def log_share(target: Target, axes: Axes, member: Tensor, z: Float[Tensor, "panels nodes d"]) -> Tensor:
    """The part of the density that lines along the last axis take: little where they graze a curved ridge.

    The parts of the last `turns` axes add up to 1 at every z.
    """
    nudges = _NUDGE * axes.normals[member, None, -int(axes.turns[0]) :]
    points = z.unsqueeze(2) + torch.nn.functional.pad(nudges, (0, 0, 1, 0))
    centre = axes.centre[member, None, None]
    value, width = (
        part.take_along_dim(centre, -1).view(points.shape[:-1])
        for part in target.of(member).residuals(points.flatten(1, 2))[:2]
    )
    slope = (value[..., 1:] - value[..., :1]) / width[..., :1] / _NUDGE / axes.steepness[member, None, None]
    parts = (slope.nan_to_num(0, 0, 0).square() + 1e-3).square()
    return (parts[..., -1] / parts.sum(-1)).log()


def axes_across(slope: Tensor, sharpness: Tensor, otherwise: Float[Tensor, "batch d"]) -> Axes:
    """The sharpest ridge gets the last axis. A member with none gets the direction `otherwise`."""
    d, rows = slope.shape[-1], torch.arange(len(slope), device=slope.device)
    unit = (slope / slope.norm(dim=-1, keepdim=True).clamp(min=1e-300)).movedim(1, 2)
    scatter = unit.mT @ unit
    shares, principal = torch.linalg.eigh(scatter)
    directions, waiting = principal[..., -1], sharpness > 1
    curved = (waiting & (shares[..., :-1].sum(-1) > _PARALLEL * shares[..., -1])).any(-1)
    rest = identity(slope).expand(len(slope), d, d)
    chosen, count = [], torch.zeros_like(rows)
    for axis in range(min(d, _MOST_AXES)):
        normal = directions[rows, (sharpness * waiting).argmax(-1)]
        if axis == 0:
            normal = torch.where(
                sharpness.amax(-1, keepdim=True) > 0.5, directions[rows, sharpness.argmax(-1)], otherwise
            )
        new = (normal.unsqueeze(1) @ rest).squeeze(1)
        taken = (waiting.any(-1) & (count == axis) & (new.norm(dim=-1) > 0.02)) | (axis == 0)
        new = new / new.norm(dim=-1, keepdim=True).clamp(min=1e-300) * taken.unsqueeze(-1)
        rest, count = rest - new.unsqueeze(-1) * new.unsqueeze(-2), count + taken
        parallel = 1 - (directions @ normal.unsqueeze(-1)).squeeze(-1).square() < _PARALLEL
        waiting = waiting & ~(parallel & taken.unsqueeze(-1))
        chosen.append(normal)
    tangled = waiting.any(-1) | (curved & (count > 1))
    count = count.masked_fill(tangled, 1)
    across = torch.stack(chosen, 1) * (torch.arange(len(chosen), device=rows.device) < count[:, None]).unsqueeze(-1)
    normals = torch.linalg.eigh(across.mT @ across)[1].mT
    across = torch.nn.functional.pad(across, (0, 0, 0, d - len(chosen))).flip(1)
    normals = torch.where(across.any(-1, keepdim=True), across, normals)
    shares, principal = (part[rows, sharpness.argmax(-1)] for part in (shares, principal))
    turns = (shares > _BENT * shares[:, -1:]).sum(-1).clamp(1, _MOST_TURNS)
    turns = turns.masked_fill((count > 1) | (sharpness.amax(-1) <= 1), 1)
    normals = torch.where((turns > 1)[:, None, None], principal.mT, normals)
    # The other axes go in order of how much the ridges depend on them.
    scatter, last = (scatter * (sharpness > 1)[..., None, None]).sum(1), normals * _last(turns, d).unsqueeze(-1)
    rest = identity(slope) - last.mT @ last
    scatter = scatter / (1 + scatter.norm(dim=(1, 2), keepdim=True))
    ordered = torch.linalg.eigh(rest @ scatter @ rest - 2 * rest)[1].mT
    normals = torch.where((tangled[:, None] & ~_last(turns, d)).unsqueeze(-1), ordered, normals)
    planar = torch.linalg.eigvalsh(scatter)[:, :-2].sum(-1) < _PARALLEL
    steepest = torch.nn.functional.pad(slope.norm(dim=-1).amax(1), (0, 1))
    return Axes(
        normals,
        count,
        turns,
        tangled,
        1 / steepest.topk(2).values[:, 1],
        planar,
        sharpness.argmax(-1),
        steepest.amax(-1),
    )


def _last(count: Tensor, d: int) -> Tensor:
    return torch.arange(d, device=count.device) >= d - count.unsqueeze(-1)


@functools.lru_cache(maxsize=16)
@torch.inference_mode(False)
def _probes(d: int) -> Float[Tensor, "nudges probes d"]:
    """Points that reach well into the prior's tails, and each again a little further along each axis."""
    eye = torch.eye(d, dtype=torch.float64, device="cpu")
    z = torch.linspace(-9, 9, 64, dtype=eye.dtype, device="cpu").unsqueeze(-1) if d == 1 else 2 * scattered(d, 256).z
    return z + _NUDGE * torch.cat([0 * eye[:1], eye]).unsqueeze(1)
