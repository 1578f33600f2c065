"""Probes the prior for ridges of the likelihood that are too sharp for the nodes, and finds axes that cross them."""

import functools
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize, pad

from ..._algebra.linalg import identity
from ..._algebra.nodes import scattered
from .target import Target

_NUDGE = 0.02  # the step of a finite difference, in the prior's standard deviations: large enough for float32
_SHARP_NORMAL, _SHARP = 1.5, 0.7  # the spacing, in widths of a normal or another peak, past which sums go wrong
_PARALLEL = 1e-6  # the squared sine of the angle below which two directions count as one
_CURVED = 3e-3  # the squared sine of the angle through which a ridge may bend before lines graze it
_MOST_ACROSS, _MOST_SWEEPS = 3, 6  # bounds on `Axes.across` and `Axes.sweeps`, with which the cost grows


class Ridges(NamedTuple):
    sharp: Tensor  # some ridge is too narrow for the nodes
    multimodal: Tensor  # tempering may lose a part of the posterior, and converge all the same
    light_tailed: bool  # the peaks have light tails
    slope: Float[Tensor, "batch probes centres d"]  # each residual's gradient in z, in widths. It is 0 far from a zero.
    sharpness: Float[Tensor, "batch centres"]  # above 1 for a ridge that is too narrow


class Axes(NamedTuple):
    """For each batch element, the directions in which `refinement` integrates."""

    normals: Float[Tensor, "batch d d"]  # N, for coordinates z Nᵀ
    across: Tensor  # this many of the last axes cross a ridge each. The others are at right angles to those.
    sweeps: Tensor  # this many of the last axes each cross one curved ridge somewhere, so lines run along each in turn
    tangled: Tensor  # ridges meet that cannot have an axis each: too many, or curved. Lines cross only the sharpest.
    second_width: Tensor  # of the second sharpest ridge, in z
    planar: Tensor  # the ridges depend on only the last two axes
    sharpest: Tensor  # which residual makes the sharpest ridge
    steepness: Tensor  # the greatest slope


def find_ridges(target: Target, spacing: float) -> Ridges:
    """Linearises the residuals at each probe, and compares the width of the peaks nearby with the nodes' spacing."""
    d = target.frame.mean.shape[-1]
    points = _probes(d).to(target.frame.mean.device)
    found = target.residuals(points.flatten(0, 1))
    value, width = (part.unflatten(1, points.shape[:2]) for part in (found.value, found.width))
    slope = ((value[:, 1:] - value[:, :1]) / width[:, :1] / _NUDGE).movedim(1, -1).nan_to_num(0, 0, 0)
    steepness, height = slope.norm(dim=-1), (value[:, 0] / width[:, 0]).abs()
    near = height < (0.3 if d == 1 else 0.7) * steepness + 1  # the zero is about height / steepness from the probe
    sharpness = (steepness * near).amax(1) * spacing / (_SHARP_NORMAL if found.light_tailed else _SHARP)
    ridge = sharpness > 1
    multimodal = sharp = ridge.any(-1)
    if not found.may_have_floor and sharp.any():
        # If the residuals have several common zeros, their Jacobian's orientation flips from one to the next.
        unit = normalize(slope, dim=-1, eps=1e-300) * ridge[:, None, :, None]
        distance = (height / steepness).nan_to_num(torch.inf).masked_fill(~ridge.unsqueeze(1), 0).amax(-1)
        nearest = unit.take_along_dim(distance.argmin(1)[:, None, None, None], 1)
        flipped = torch.linalg.det(unit.mT @ nearest + 1e-3 * identity(slope)) < 0
        multimodal = (flipped & (near | ~ridge.unsqueeze(1)).all(-1)).any(-1)
    return Ridges(sharp, multimodal, found.light_tailed, slope * near.unsqueeze(-1), sharpness)


def is_too_sharp(ridges: Ridges) -> Tensor:
    """Whether to skip tempering and go straight to panels. The more they cost, the sharper a ridge must be for that."""
    too_sharp = ridges.multimodal if ridges.light_tailed else ridges.sharp
    if not too_sharp.any() or (d := ridges.slope.shape[-1]) == 1:
        return too_sharp
    axes = axes_across(ridges.slope, ridges.sharpness, ridges.slope[:, 0, 0])
    severe = ridges.sharpness.amax(-1) > torch.where(axes.across > 1, 4, min(d - 1, 2))
    return too_sharp & (severe | ridges.multimodal) & ~axes.tangled


def log_share(target: Target, axes: Axes, owner: Tensor, z: Float[Tensor, "panels nodes d"]) -> Tensor:
    """A partition of unity between the sweeps: the last axis takes little of the density where it grazes the ridge."""
    points = z.unsqueeze(2) + pad(_NUDGE * axes.normals[owner, None, -int(axes.sweeps[0]) :], (0, 0, 1, 0))
    found, sharpest = target.select(owner).residuals(points.flatten(1, 2)), axes.sharpest[owner, None, None]
    value, width = (part.take_along_dim(sharpest, -1).view(points.shape[:-1]) for part in (found.value, found.width))
    slope = (value[..., 1:] - value[..., :1]) / width[..., :1] / _NUDGE / axes.steepness[owner, None, None]
    parts = (slope.nan_to_num(0, 0, 0).square() + 1e-3).square()
    return (parts[..., -1] / parts.sum(-1)).log()


def axes_across(slope: Tensor, sharpness: Tensor, otherwise: Float[Tensor, "batch d"]) -> Axes:
    """Axes of which the last crosses the sharpest ridge, or runs in the direction `otherwise` if there is none."""
    d, batch, sharpest = slope.shape[-1], torch.arange(len(slope), device=slope.device), sharpness.argmax(-1)
    # A ridge's normal is the principal component of its unit gradients. If there are others, it is curved.
    unit = normalize(slope, dim=-1, eps=1e-300).movedim(1, 2)
    variances, principal = torch.linalg.eigh(scatter := unit.mT @ unit)
    directions, waiting = principal[..., -1], sharpness > 1
    curved = (waiting & (variances[..., :-1].sum(-1) > _PARALLEL * variances[..., -1])).any(-1)
    # From the sharpest down, each normal gets an axis if it is independent of those before. Parallel ridges share one.
    complement, chosen, count = identity(slope).expand(len(slope), d, d), [], torch.zeros_like(batch)
    for axis in range(min(d, _MOST_ACROSS)):
        light_tailed = directions[batch, (sharpness * waiting).argmax(-1)]
        if axis == 0:
            light_tailed = torch.where(sharpness.amax(-1, keepdim=True) > 0.5, directions[batch, sharpest], otherwise)
        new = (light_tailed.unsqueeze(1) @ complement).squeeze(1)
        taken = (waiting.any(-1) & (count == axis) & (new.norm(dim=-1) > 0.02)) | (axis == 0)
        new = normalize(new, dim=-1, eps=1e-300) * taken.unsqueeze(-1)
        complement, count = complement - new.unsqueeze(-1) * new.unsqueeze(-2), count + taken
        parallel = 1 - (directions @ light_tailed.unsqueeze(-1)).squeeze(-1).square() < _PARALLEL
        waiting = waiting & ~(parallel & taken.unsqueeze(-1))
        chosen.append(light_tailed)
    tangled = waiting.any(-1) | (curved & (count > 1))
    count = count.masked_fill(tangled, 1)
    # The chosen normals go last, after an orthonormal basis of their complement.
    across = torch.stack(chosen, 1) * (torch.arange(len(chosen), device=batch.device) < count[:, None]).unsqueeze(-1)
    normals = torch.linalg.eigh(across.mT @ across).eigenvectors.mT
    across = pad(across, (0, 0, 0, d - len(chosen))).flip(1)
    normals = torch.where(across.any(-1, keepdim=True), across, normals)
    # A curved ridge gets its principal components instead, with a sweep for each that is not negligible.
    variances, principal = variances[batch, sharpest], principal[batch, sharpest]
    sweeps = (variances > _CURVED * variances[:, -1:]).sum(-1).clamp(1, _MOST_SWEEPS)
    sweeps = sweeps.masked_fill((count > 1) | (sharpness.amax(-1) <= 1), 1)
    normals = torch.where((sweeps > 1)[:, None, None], principal.mT, normals)
    # With tangled ridges, the axes that are not swept go in order of how much the ridges depend on them.
    swept = (torch.arange(d, device=batch.device) >= d - sweeps.unsqueeze(-1)).unsqueeze(-1)
    complement = identity(slope) - (normals * swept).mT @ (normals * swept)
    scatter = (scatter * (sharpness > 1)[..., None, None]).sum(1)
    scatter = scatter / (1 + scatter.norm(dim=(1, 2), keepdim=True))
    ordered = torch.linalg.eigh(complement @ scatter @ complement - 2 * complement).eigenvectors.mT
    normals = torch.where(tangled[:, None, None] & ~swept, ordered, normals)
    planar = torch.linalg.eigvalsh(scatter)[:, :-2].sum(-1) < _PARALLEL
    steepest, second = pad(slope.norm(dim=-1).amax(1), (0, 1)).topk(2).values.unbind(-1)
    return Axes(normals, count, sweeps, tangled, 1 / second, planar, sharpest, steepest)


@functools.lru_cache(maxsize=16)
@torch.inference_mode(False)
def _probes(d: int) -> Float[Tensor, "nudges probes d"]:
    """Points that reach well into the prior's tails, followed by the same points nudged along each axis."""
    eye = torch.eye(d, dtype=torch.float64, device="cpu")
    z = torch.linspace(-9, 9, 64, dtype=eye.dtype, device="cpu").unsqueeze(-1) if d == 1 else 2 * scattered(d, 256).z
    return z + _NUDGE * torch.cat([0 * eye[:1], eye]).unsqueeze(1)
