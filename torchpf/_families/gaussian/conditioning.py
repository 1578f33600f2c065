"""The update of a normal density on a reading with Gaussian noise, in square-root information form."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.frame import Frame
from ..._algebra.linalg import add_product, invert_lower, log_det, matmul, take_columns, triangularise
from ..._model.sensor import GaussianNoise, factor_rows, log_normaliser

_SEQUENTIAL = 8  # this many angles are unwrapped one after another. Any others are unwrapped together, given those.


class Regression(NamedTuple):
    """The sensor's statistical linearisation in the whitened state z: innovation = z slope + residual + noise."""

    innovation: Tensor  # (B, m): the reading minus its prediction. Missing channels hold zeros, also in the next two.
    slope: Tensor  # (B, d, m)
    residuals: Tensor  # (B, nodes, m): what the linear fit misses. See `Residuals`.
    weights: Tensor  # (nodes,)
    observed: Tensor
    std: Tensor  # (B, m) or (m,), the noise's standard deviations; or the Cholesky factor of the sensor's covariance
    side: Tensor | None  # (B, m): −1 or 1 for a censored channel, whose innovation is that of its limit

    @property
    def augmented(self) -> Tensor:
        """For each channel, its slope and then its innovation."""
        return torch.cat([self.slope.mT, self.innovation.unsqueeze(-1)], -1)


class Conditioned(NamedTuple):
    frame: Frame  # the posterior, in the prior's whitened coordinates
    log_evidence: Tensor


def condition(fit: Regression, sensor: GaussianNoise, positive: bool) -> Conditioned:
    """The posterior of z ~ N(0, I), and the reading's log-probability. `positive` means no weight is negative."""
    if has_many_channels(fit, sensor, positive):
        joint, log_evidence = condition_with_nodes(fit)
        return Conditioned(state_of(joint, fit), log_evidence)
    root = factor_rows(*noise_and_residuals(fit, sensor))
    inner, log_evidence = condition_whitened(matmul(invert_lower(root), fit.augmented))
    return Conditioned(inner, log_evidence - log_normaliser(log_det(root), fit.observed))


class Distance(NamedTuple):
    """Of a reading from its prediction. Its normal log-density is `log_peak − squared / 2`."""

    squared: Tensor
    log_peak: Tensor


def distance(fit: Regression, sensor: GaussianNoise) -> Distance:
    """Mahalanobis's, over the channels that were read."""
    rows, weights = noise_and_residuals(fit, sensor)
    weights = torch.nn.functional.pad(weights, (fit.slope.shape[-2], 0), value=1)
    root = factor_rows(torch.cat([fit.slope, rows], -2), weights)
    white = torch.linalg.solve_triangular(root, fit.innovation.unsqueeze(-1), upper=False)
    return Distance(white.square().sum((-2, -1)), -log_normaliser(log_det(root), fit.observed))


def tempered(fit: Regression, sensor: GaussianNoise, power: Tensor) -> tuple[Regression, Tensor]:
    """The regression for the likelihood raised to `power`, and the term to add to its log-evidence."""
    scale = power.sqrt().unsqueeze(-1)
    slope, residuals = (x * scale.unsqueeze(-1) for x in (fit.slope, fit.residuals))
    _, log_det_noise = sensor.whiten(fit.observed, fit.std, fit.slope)
    normaliser = log_normaliser(log_det_noise, fit.observed)
    return fit._replace(innovation=fit.innovation * scale, slope=slope, residuals=residuals), (1 - power) * normaliser


def has_many_channels(fit: Regression, sensor: GaussianNoise, positive: bool) -> bool:
    """Whether `condition_with_nodes` applies, and has smaller matrices than the reading's covariance."""
    (nodes, m), d = fit.residuals.shape[-2:], fit.slope.shape[-2]
    return sensor.independent and positive and m > nodes + d


def condition_with_nodes(fit: Regression) -> Conditioned:
    """The joint posterior of one unknown for each node's residual, and then z. No matrix in it is m × m."""
    std = torch.where(fit.observed, fit.std, 1)
    effects = fit.residuals * fit.weights.sqrt().unsqueeze(-1), fit.slope, fit.innovation.unsqueeze(-2)
    joint, log_evidence = condition_whitened(torch.cat(effects, -2).mT / std.unsqueeze(-1))
    return Conditioned(joint, log_evidence - log_normaliser(std.log().sum(-1), fit.observed))


def state_of(joint: Frame, fit: Regression) -> Frame:
    """The marginal of z in the joint posterior from `condition_with_nodes`."""
    nodes = fit.residuals.shape[-2]
    return Frame(joint.mean[..., nodes:], joint.whitener[..., nodes:, nodes:], joint.root[..., nodes:, nodes:])


def noise_and_residuals(fit: Regression, sensor: GaussianNoise) -> tuple[Tensor, Tensor]:
    """Rows and weights whose Gram matrix is the covariance of the reading given z."""
    noise = sensor.noise_rows(fit.observed, fit.std)
    return torch.cat([fit.residuals, noise], -2), torch.nn.functional.pad(fit.weights, (0, noise.shape[-2]), value=1)


def condition_whitened(rows: Tensor) -> Conditioned:
    """Conditions on rows [slope, innovation] with noise N(0, I). The evidence leaves out that noise's normaliser."""
    d = rows.shape[-1] - 1
    prior = torch.eye(d, d + 1, dtype=rows.dtype, device=rows.device).expand(*rows.shape[:-2], d, d + 1)
    rows = torch.cat([rows, prior], -2)
    whitener, projected = triangularise(rows, columns=d).split([d, 1], -2)
    root = invert_lower(whitener, prior[..., :d])
    mean = matmul(projected, root)
    slopes, innovations = rows.mT.split([d, 1], -2)
    residual = add_product(innovations, mean, slopes, -1)  # of the reading, and then of the prior
    distance = matmul(residual, residual.mT).squeeze((-2, -1))
    return Conditioned(Frame(mean.squeeze(-2), whitener, root), log_det(root).add(distance, alpha=-0.5))


def unwrap_angles(fit: Regression, sensor: GaussianNoise) -> tuple[Regression, Tensor]:
    """Shifts each angle by whole turns to lie nearest what those before it predict, so that two compasses agree.

    Also returns what the other turns add to the log-evidence, which matters if the prediction spans the circle.
    """
    angles, count = sensor.angles, min(len(sensor.angles), _SEQUENTIAL)
    observed, error = take_columns(fit.observed, angles), take_columns(fit.innovation, angles)
    noise = torch.where(observed, take_columns(sensor.variances(fit.std), angles), 1)
    spread = take_columns(torch.cat([fit.slope, fit.residuals * fit.weights.abs().sqrt().unsqueeze(-1)], -2), angles)
    own = torch.eye(count, len(angles), dtype=noise.dtype, device=noise.device) * noise.sqrt().unsqueeze(-2)
    rows = torch.cat([spread, own], -2)
    variances, errors, turns = [], [], []
    for _ in range(count):  # Gram–Schmidt, which conditions the remaining angles on this one
        pivot, rows = rows[..., :1], rows[..., 1:]
        turns.append(turn := _nearest_turn(error[..., :1]))
        variances.append(variance := pivot.square().sum(-2))
        errors.append(first := error[..., :1] - turn)
        slope = (pivot * rows).sum(-2) / variance
        rows, error = rows - pivot * slope.unsqueeze(-2), error[..., 1:] - slope * first
    whole = torch.cat([*turns, turn := _nearest_turn(error)], -1)
    variance = torch.cat([*variances, rows.square().sum(-2) + noise[..., count:]], -1)
    log_ratio = _other_turns(torch.cat([*errors, error - turn], -1), variance).masked_fill(~observed, 0).sum(-1)
    own_turns = dict(zip(angles, whole.unbind(-1), strict=True))
    channels = [x - own_turns[i] if i in own_turns else x for i, x in enumerate(fit.innovation.unbind(-1))]
    return fit._replace(innovation=torch.stack(channels, -1)), log_ratio


def _nearest_turn(angle: Tensor) -> Tensor:
    return 2 * math.pi * (angle.detach() / (2 * math.pi)).round()


def _other_turns(error: Tensor, variance: Tensor) -> Tensor:
    """log(wrapped normal density / normal density): a sum over turns if narrow, and a Fourier series if wide."""
    narrow, wide = variance.clamp(max=6), variance.clamp(min=6)
    turns = sum((-math.pi * k * (2 * math.pi * k + 2 * error) / narrow).exp() for k in (-3, -2, -1, 1, 2, 3))
    harmonics = sum(2 * (-wide * k**2 / 2).exp() * (k * error).cos() for k in (1, 2))
    flat = torch.log1p(harmonics) + ((wide / (2 * math.pi)).log() + error.square() / wide) / 2  # type: ignore[arg-type]
    return torch.where(variance < 6, torch.log1p(turns), flat)  # type: ignore[arg-type]
