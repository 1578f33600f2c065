"""The update of a normal density on a reading of which some channels are at a limit.

The ordinary channels come first. Then each censored one cuts the density off, and the normal with the same moments
takes its place. What the regression leaves over stays correlated between all channels.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._algebra.frame import Frame
from ..._algebra.linalg import identity, invert_lower, log_det, matmul, picked, triangularise, vecmat
from ..._model.sensor import GaussianNoise, factor_rows, log_normaliser
from ..._model.tails import above
from .conditioning import Regression, condition_with_nodes, has_many_channels, noise_and_residuals, on_white


class _Unknowns(NamedTuple):
    """k normal unknowns of mean zero given the ordinary channels. The last d are the state, whitened given those."""

    rows: Tensor  # (B, n, k), whose weighted Gram matrix is their covariance
    weights: Tensor  # (n,)
    loadings: Tensor  # (..., k, c): their effects on the channels that have a limit
    gaps: Tensor  # (B, c): from each prediction to its limit


def condition_censored(fit: Regression, sensor: GaussianNoise, positive: bool) -> tuple[Frame, Tensor]:
    """As `condition`."""
    assert sensor.limits is not None
    assert fit.side is not None
    channels, censored = list(sensor.limits.channels), fit.side != 0
    first = _given_many if has_many_channels(fit, sensor, positive) else _given_few
    inner, log_evidence, unknowns = first(_only(fit, fit.observed & ~censored), _only(fit, censored), sensor, channels)
    noise = torch.where(censored, fit.std, 1).square()
    cut, log_mass = _truncate(unknowns, picked(noise, channels), picked(fit.side, channels), fit.slope.shape[-2])
    return inner.compose(cut), log_evidence + log_mass


def _only(fit: Regression, mask: Tensor) -> Regression:
    slope, residuals = (torch.where(mask.unsqueeze(-2), x, 0) for x in (fit.slope, fit.residuals))
    return fit._replace(
        innovation=torch.where(mask, fit.innovation, 0), slope=slope, residuals=residuals, observed=mask
    )


def _given_many(
    ordinary: Regression, censored: Regression, sensor: GaussianNoise, channels: list[int]
) -> tuple[Frame, Tensor, _Unknowns]:
    """The unknowns are one for each node, and the state."""
    inner, log_evidence, joint = condition_with_nodes(ordinary)
    effects = torch.cat([censored.residuals * censored.weights.sqrt().unsqueeze(-1), censored.slope], -2)
    effects = picked(effects, channels)
    gaps = picked(censored.innovation, channels) - vecmat(joint.mean, effects)
    rows, weights = identity(joint.mean).expand_as(joint.root), gaps.new_ones(joint.mean.shape[-1])
    return inner, log_evidence, _Unknowns(rows, weights, matmul(joint.root, effects), gaps)


def _given_few(
    ordinary: Regression, censored: Regression, sensor: GaussianNoise, channels: list[int]
) -> tuple[Frame, Tensor, _Unknowns]:
    """The unknowns are h on the channels that have a limit, and the state."""
    d, (errors, weights) = ordinary.slope.shape[-2], noise_and_residuals(ordinary, sensor)
    whitener = invert_lower(root := factor_rows(errors, weights))
    inner, log_evidence = on_white(white := matmul(whitener, ordinary.lines))
    # Take out of each censored channel what the errors of the ordinary ones say of its own.
    basis, own = matmul(errors, whitener.mT), pad(picked(censored.residuals, channels), (0, 0, 0, root.shape[-1]))
    shares = matmul(basis.mT * weights, own)
    slope, gaps = (picked(censored.lines.mT, channels) - matmul(white.mT, shares)).split([d, 1], -2)
    state = torch.cat([matmul(inner.root, slope), identity(inner.mean).expand_as(inner.root)], -1)
    rows = torch.cat([state, pad(own - matmul(basis, shares), (0, d))], -2)
    loadings, gaps = identity(rows)[:, : len(channels)], gaps.squeeze(-2) - vecmat(inner.mean, slope)
    unknowns = _Unknowns(rows, pad(weights, (d, 0), value=1), loadings, gaps)
    return inner, log_evidence - log_normaliser(log_det(root), ordinary.observed), unknowns


def _truncate(unknowns: _Unknowns, noises: Tensor, sides: Tensor, d: int) -> tuple[Frame, Tensor]:
    """Potter's update of the rows for each channel in turn. One whose side is 0 changes nothing."""
    rows, weights, loadings, gaps = unknowns
    mean, log_mass = torch.zeros_like(rows[..., 0, :]), torch.zeros_like(gaps[..., :1])
    for loading, gap, noise, side in zip(
        loadings.unbind(-1), *(x.split(1, -1) for x in (gaps, noises, sides)), strict=True
    ):
        column = matmul(rows, loading.unsqueeze(-1)).squeeze(-1)
        spread, cross = (weights * column.square()).sum(-1, keepdim=True), vecmat(weights * column, rows)
        std = (total := spread + noise).sqrt()
        tail, counts = above(side * (gap - (mean * loading).sum(-1, keepdim=True)) / std), side.abs()
        gain = counts * (1 - tail.variance) / (total + std * (noise + tail.variance * spread).sqrt())
        mean, log_mass = mean + cross * (side * tail.mean / std), log_mass + counts * tail.log_mass
        rows = rows - (gain * column).unsqueeze(-1) * cross.unsqueeze(-2)
    root = triangularise(rows[..., -d:].flip(-1), weights).flip(-2, -1).mT
    return Frame(mean[..., -d:], invert_lower(root), root), log_mass.squeeze(-1)
