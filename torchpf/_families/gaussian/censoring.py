"""The update of a normal density on a reading of which some channels are at a limit.

It conditions on the ordinary channels first. Then each censored one truncates the density, which is replaced by the
normal with the same moments. The regression's residuals stay correlated between all channels.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._algebra.frame import Frame
from ..._algebra.linalg import identity, invert_lower, log_det, matmul, take_columns, triangularise, vecmat
from ..._model.sensor import GaussianNoise, factor_rows, log_normaliser
from ..._model.tails import above
from . import conditioning
from .conditioning import Conditioned, Regression


class _Unknowns(NamedTuple):
    """k normal unknowns of mean zero given the ordinary channels. The last d are the state, whitened given those."""

    rows: Tensor  # (B, n, k), whose weighted Gram matrix is their covariance
    weights: Tensor  # (n,)
    loadings: Tensor  # (..., k, c): their effects on the channels that have a limit
    gaps: Tensor  # (B, c): from each prediction to its limit


def condition_censored(fit: Regression, sensor: GaussianNoise, positive: bool) -> Conditioned:
    """Like `condition`, for a regression with a `side`."""
    assert sensor.limits is not None
    assert fit.side is not None
    channels, censored = list(sensor.limits.channels), fit.side != 0
    ordinary, limited = _only(fit, fit.observed & ~censored), _only(fit, censored)
    if conditioning.has_many_channels(fit, sensor, positive):
        first, unknowns = _given_many(ordinary, limited, channels)
    else:
        first, unknowns = _given_few(ordinary, limited, sensor, channels)
    noise = torch.where(censored, fit.std, 1).square()
    second = _truncate(unknowns, take_columns(noise, channels), take_columns(fit.side, channels), fit.slope.shape[-2])
    return Conditioned(first.frame.compose(second.frame), first.log_evidence + second.log_evidence)


def _only(fit: Regression, mask: Tensor) -> Regression:
    slope, residuals = (torch.where(mask.unsqueeze(-2), x, 0) for x in (fit.slope, fit.residuals))
    return fit._replace(innovation=fit.innovation.where(mask, 0), slope=slope, residuals=residuals, observed=mask)


def _given_many(ordinary: Regression, censored: Regression, channels: list[int]) -> tuple[Conditioned, _Unknowns]:
    """Conditions on many ordinary channels. The unknowns are one for each node's residual, and the state."""
    joint, log_evidence = conditioning.condition_with_nodes(ordinary)
    effects = torch.cat([censored.residuals * censored.weights.sqrt().unsqueeze(-1), censored.slope], -2)
    effects = take_columns(effects, channels)
    gaps = take_columns(censored.innovation, channels) - vecmat(joint.mean, effects)
    rows, weights = identity(joint.mean).expand_as(joint.root), gaps.new_ones(joint.mean.shape[-1])
    unknowns = _Unknowns(rows, weights, matmul(joint.root, effects), gaps)
    return Conditioned(conditioning.state_of(joint, ordinary), log_evidence), unknowns


def _given_few(
    ordinary: Regression, censored: Regression, sensor: GaussianNoise, channels: list[int]
) -> tuple[Conditioned, _Unknowns]:
    """Conditions on few ordinary channels. The unknowns are h on the channels that have a limit, and the state."""
    d, (errors, weights) = ordinary.slope.shape[-2], conditioning.noise_and_residuals(ordinary, sensor)
    whitener = invert_lower(root := factor_rows(errors, weights))
    inner, log_evidence = conditioning.condition_whitened(white := matmul(whitener, ordinary.augmented))
    # Regress each censored channel's residual on the errors of the ordinary ones, and subtract what they explain.
    basis, own = matmul(errors, whitener.mT), pad(take_columns(censored.residuals, channels), (0, 0, 0, root.shape[-1]))
    explained = matmul(basis.mT * weights, own)
    slope, gaps = (take_columns(censored.augmented.mT, channels) - matmul(white.mT, explained)).split([d, 1], -2)
    state = torch.cat([matmul(inner.root, slope), identity(inner.mean).expand_as(inner.root)], -1)
    rows = torch.cat([state, pad(own - matmul(basis, explained), (0, d))], -2)
    loadings, gaps = identity(rows)[:, : len(channels)], gaps.squeeze(-2) - vecmat(inner.mean, slope)
    unknowns = _Unknowns(rows, pad(weights, (d, 0), value=1), loadings, gaps)
    return Conditioned(inner, log_evidence - log_normaliser(log_det(root), ordinary.observed)), unknowns


def _truncate(unknowns: _Unknowns, noises: Tensor, sides: Tensor, d: int) -> Conditioned:
    """Truncates at each channel's limit in turn, by Potter's square-root update. A side of 0 changes nothing."""
    rows, weights = unknowns.rows, unknowns.weights
    mean, log_mass = torch.zeros_like(rows[..., 0, :]), torch.zeros_like(unknowns.gaps[..., :1])
    per_channel = (x.split(1, -1) for x in (unknowns.gaps, noises, sides))
    for loading, gap, noise, side in zip(unknowns.loadings.unbind(-1), *per_channel, strict=True):
        column = matmul(rows, loading.unsqueeze(-1)).squeeze(-1)
        variance, covariance = (weights * column.square()).sum(-1, keepdim=True), vecmat(weights * column, rows)
        std = (total := variance + noise).sqrt()
        tail, active = above(side * (gap - (mean * loading).sum(-1, keepdim=True)) / std), side.abs()
        gain = active * (1 - tail.variance) / (total + std * (noise + tail.variance * variance).sqrt())
        mean, log_mass = mean + covariance * (side * tail.mean / std), log_mass + active * tail.log_mass
        rows = rows - (gain * column).unsqueeze(-1) * covariance.unsqueeze(-2)
    root = triangularise(rows[..., -d:].flip(-1), weights).flip(-2, -1).mT
    return Conditioned(Frame(mean[..., -d:], invert_lower(root), root), log_mass.squeeze(-1))
