"""Finds the peaks of each sequence's posterior over its effects, by Newton's method from several starts.

The derivatives are differences over about a third of the posterior's width. They need no backward pass, and a kink or
a solver's noise does them little harm. Positions are the standard normal e of `Normal`. Derivatives are by the effects.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from .conditional import Conditional
from .effects import Normal

STARTS = 4  # at most, for each sequence
_SCOUTS, _SCOUTS_REACH = 64, 1.3  # draws from which the starts are picked, and their spread over the population's
_STEP = 0.3  # of a difference, in the deviations that an effect has given the others
_MOST_ITERATIONS = 60
_NEAR, _STALLED = 0.05, 0.01  # in log-density: the gain that is predicted, or made, when the search stops
_MULTIPLES, _RADII = (4.0, 2.0, 1.0, 0.5, 0.2), (1.0, 0.2, 0.03)  # of the trial steps: Newton's, and damped ones
_LONGEST = 2.0  # Newton step, in the population's deviations
_HOPELESS = 25.0  # a start is given up if it will stay this far below the best
_NO_INFORMATION = 1e-3  # beside the population's own. Less could be rounding, which a small spread would magnify.


class Peaks(NamedTuple):
    """Each part is `(n, STARTS, ...)`, the highest first. One that was not found has a height of −∞."""

    position: Tensor
    height: Tensor  # the posterior's log-density, up to a constant
    slope: Tensor  # of the log-likelihood
    information: Tensor  # minus its Hessian, made positive semidefinite
    width: Tensor  # each effect's deviation given the others


def find_peaks(given: Conditional, normal: Normal, sequences: Tensor, guess: Tensor | None = None) -> Peaks:
    """With a `guess` `(n, q)`, the other starts are tried only if they are higher than it."""
    position, height = _starts(given, normal, sequences, guess)
    (n, _, q), spread = position.shape, normal.spread
    slope, information = torch.zeros_like(position), position.new_zeros(n, STARTS, q, q)
    width, going, tried = (spread / 10).expand_as(position).clone(), height.isfinite(), position.clone()
    for _ in range(_MOST_ITERATIONS):
        if not len((at := going.nonzero(as_tuple=True))[0]):
            break
        owners, here, used = sequences[at[0]], position[at], width[at]
        value, slope[at], hessian, blocked = _differences(given, owners, normal.effects(here), _STEP * used)
        height[at], information[at] = value - here.square().sum(-1) / 2, _semidefinite(-hessian, spread)
        wanted = (hessian.diagonal(dim1=1, dim2=2).abs() + spread**-2).rsqrt()
        width[at] = torch.where(blocked, used / 4, wanted.clamp(used / 30, used * 30))
        measured = (width[at] > used / 4).all(-1)

        steps, gain = _trial_steps(slope[at] @ normal.root - here, normal.precision(-hessian))
        near = (gain < _NEAR) & measured
        moved, risen = here + steps[:, _MULTIPLES.index(1.0)] * near.unsqueeze(1), gain * near
        if (far := ~near).any():
            trials = here[far].unsqueeze(1) + steps[far]
            top, best = _heights(given, normal, owners[far], trials).max(1)
            risen[far] = (top - height[at][far]).clamp(min=0)
            moved[far] = torch.where(risen[far, None] > 0, trials[torch.arange(len(best)), best], here[far])
        slope[at] += (hessian @ normal.effects(moved - here).unsqueeze(-1)).squeeze(-1) * near.unsqueeze(1)
        position[at], tried[at], height[at] = moved, here, height[at] + risen
        going[at] = far & ((risen > _STALLED) | ~measured) & (width[at] > 1e-9 * spread).all(-1)

        hope = height.index_put(at, height[at] + 10 * gain.maximum(risen))
        useless = (hope + _HOPELESS < height.amax(1, keepdim=True)) | _repeated(position, height, information, normal)
        height, going = height.masked_fill(useless, -torch.inf), going & ~useless
    order = torch.arange(n, device=height.device).unsqueeze(1), height.argsort(dim=1, descending=True, stable=True)
    peaks = Peaks(*(part[order] for part in (position, height, slope, information, width)))
    # The last step was taken untried, and may have left the constants at which the filter works.
    works = _heights(given, normal, sequences, peaks.position[:, :1]).isfinite()
    peaks.position[:, 0] = peaks.position[:, 0].where(works, tried[order][:, 0])
    return peaks


def _heights(given: Conditional, normal: Normal, sequences: Tensor, positions: Tensor) -> Tensor:
    values = given.log_likelihood(sequences, normal.effects(positions))
    return (values - positions.square().sum(-1) / 2).nan_to_num(-torch.inf, -torch.inf, -torch.inf)


def _starts(given: Conditional, normal: Normal, sequences: Tensor, guess: Tensor | None) -> tuple[Tensor, Tensor]:
    """The highest of the scouts that are higher than their neighbours, and so may each be on a peak of its own."""
    scouts, neighbours = (part.to(sequences.device) for part in _scouts(len(normal.root)))
    positions = scouts.expand(len(sequences), -1, -1)
    if guess is not None:
        positions = torch.cat([positions, guess.unsqueeze(1)], 1)
    heights = _heights(given, normal, sequences, positions)
    beaten = heights[:, neighbours].amax(-1) > heights[:, : len(scouts)]
    if guess is not None:
        beaten |= heights[:, :-1] < heights[:, -1:]
    heights[:, : len(scouts)].masked_fill_(beaten, -torch.inf)
    top, best = heights.topk(STARTS)
    return positions.take_along_dim(best.unsqueeze(-1), 1), top


@functools.cache
def _scouts(q: int) -> tuple[Tensor, Tensor]:
    """Points `(_SCOUTS, q)` that start with the origin, and the indices of each one's nearest."""
    with torch.inference_mode(False), torch.device("cpu"):
        uniform = torch.quasirandom.SobolEngine(q, scramble=True, seed=0).draw(_SCOUTS, dtype=torch.float64)
        points = _SCOUTS_REACH * torch.special.ndtri(uniform.clamp(1e-3, 1 - 1e-3))
        points[0] = 0
        return points, torch.cdist(points, points).argsort(1)[:, 1 : 3 * q + 2]


def _differences(given: Conditional, sequences: Tensor, effects: Tensor, steps: Tensor) -> tuple[Tensor, ...]:
    """The log-likelihood, its gradient and Hessian, and the axes along which a step failed. Those count as flat."""
    q = effects.shape[1]
    eye, (i, j) = torch.eye(q).to(effects), torch.tril_indices(q, q, -1, device=effects.device)
    half = torch.cat([eye, eye[i] + eye[j]])
    offsets = torch.cat([torch.zeros_like(eye[:1]), half, -half]) * steps.unsqueeze(1)
    values = given.log_likelihood(sequences, effects.unsqueeze(1) + offsets)
    up, down = (values[:, 1:] - values[:, :1]).chunk(2, 1)
    fine = (up + down).abs() < 1e150
    first, second = ((up - down) / 2).where(fine, 0)[:, :q], (up + down).where(fine, 0)
    hessian = second[:, :q].diag_embed()
    across = (second[:, q:] - second[:, i] - second[:, j]) / 2 * (fine[:, q:] & fine[:, i] & fine[:, j])
    hessian[:, i, j] = hessian[:, j, i] = across
    hessian = hessian / (steps.unsqueeze(1) * steps.unsqueeze(2))
    return values[:, 0].nan_to_num(-torch.inf, -torch.inf, -torch.inf), first / steps, hessian, ~fine[:, :q]


def _semidefinite(information: Tensor, spread: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(information * (scale := spread.outer(spread)))
    clipped = (vectors * values.clamp(0, 1e13).unsqueeze(1)) @ vectors.mT
    felt = clipped.diagonal(dim1=1, dim2=2) > _NO_INFORMATION
    return clipped * (felt.unsqueeze(1) & felt.unsqueeze(2)) / scale


def _trial_steps(gradient: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    """Steps `(n, trials, q)` to try at once, and the gain that Newton's predicts. Any curvature counts as a peak's."""
    values, vectors = torch.linalg.eigh(precision)
    values, along = values.abs().clamp(min=0.5).unsqueeze(1), gradient.unsqueeze(1) @ vectors
    newton = along / values
    gain = (along * newton).sum((1, 2)) / 2
    newton = newton / (newton.norm(dim=2, keepdim=True) / _LONGEST).clamp(min=1)
    damped = along / (values + along.norm(dim=2, keepdim=True) / along.new_tensor(_RADII).unsqueeze(1))
    return torch.cat([newton * along.new_tensor(_MULTIPLES).unsqueeze(1), damped], 1) @ vectors.mT, gain


def _repeated(position: Tensor, height: Tensor, information: Tensor, normal: Normal) -> Tensor:
    """Which starts have come within two deviations of a higher one."""
    apart = position.unsqueeze(1) - position.unsqueeze(2)  # [sequence, from, to]
    distance = ((apart @ normal.precision(information)) * apart).sum(-1)
    rank = height.argsort(dim=1, descending=True, stable=True).argsort(1)
    return ((distance < 4) & (rank.unsqueeze(2) < rank.unsqueeze(1))).any(1)
