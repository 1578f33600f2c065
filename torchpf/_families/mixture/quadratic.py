"""A component's update for any likelihood.

Over a narrow component the log-likelihood is nearly quadratic. That gives a first posterior in closed form, and nodes
on it correct for the rest. Where they find too much left, the Gaussian family's own search takes over.
"""

import functools
from typing import Any

import torch
from torch import Tensor

from ..._algebra.linalg import identity, log_det, matmul, vecmat
from ..._algebra.nodes import moderate
from ..._compiler.control import when
from ..._model.calling import Reading, When
from ..._model.likelihood import Sensor
from ..._status import Status
from ..frame import Frame
from ..gaussian import GaussianFamily
from ..residuals import residuals
from ..target import LogLikelihood
from .bending import Differences, Stencil

Constants = tuple[GaussianFamily, Stencil, Sensor]

_CLIFF = 10.0  # for finding a direction, a likelihood of zero counts as this far below the least other, in logarithms
_FLATTEST = 0.2  # of the prior's precision, that the fit's must keep
_EFFECTIVE = 0.8  # the share of the nodes that must still count after the correction
_SHARP = 2.0  # a peak's widths in one of the component's deviations, beyond which it can hide between nodes
_NEAR = 6.0  # deviations


def probe(constants: Constants, density: Tensor, *row: Any) -> tuple[Tensor, ...]:
    """A `Bend` of the log-likelihood, the variance that a quadratic fit leaves, and a rough log-evidence."""
    (family, stencil, sensor), (t, inputs, y, observed, power) = constants, row
    frame, reading = family.unpack(density.double())[0], Reading(When(t, inputs), y, observed)
    values = LogLikelihood(sensor, reading, None)(x := stencil.place(family, frame))
    expected = power * values.amax(-1)
    least = values.nan_to_num(torch.inf, torch.inf, torch.inf).amin(-1, keepdim=True)
    matrix = stencil.differences(values.maximum(least - _CLIFF).unsqueeze(-1)).beyond_quadratic
    matrix = matrix + _peaks(stencil, sensor, reading, x)[1]
    return *stencil.bend(family, frame, matrix), matrix.diagonal(dim1=1, dim2=2).sum(-1), expected


def absorb(constants: Constants, density: Tensor, *row: Any) -> tuple[Tensor, ...]:
    """The posterior, the log-evidence and the status."""
    with torch.no_grad():
        *found, trusted, impossible = _corrected(constants, density, *row, checking=True)
    results: tuple[Tensor, ...] = found[0], found[1].masked_fill(impossible, -torch.inf), trusted.long() * 0
    if torch.is_grad_enabled():  # again, without those whose NaN would reach the shared gradients
        results = *when(trusted, functools.partial(_corrected, constants), results[:2], density, *row), results[2]
    return when(~trusted & ~impossible, functools.partial(_searched, constants), results, density, *row)


def _corrected(constants: Constants, density: Tensor, *row: Any, checking: bool = False) -> tuple[Tensor, ...]:
    """The posterior and the log-evidence. If `checking`, whether they hold, and whether the reading rules it out."""
    (family, stencil, sensor), (t, inputs, *rest) = constants, row
    frame, reading = family.unpack(density.double())[0], Reading(When(t, inputs), *rest)
    log_likelihood, (z, weights) = LogLikelihood(sensor, reading, None), moderate(family.d).like(frame.mean).rule
    values = log_likelihood(x := stencil.place(family, frame))
    proposal = _proposal(stencil.differences(values.unsqueeze(-1)))
    if checking:  # the model must not be shown a NaN
        fitted = proposal.root.sum((-2, -1)).isfinite() & proposal.mean.sum(-1).isfinite()
        fitted &= proposal.root.square().sum(-2).amax(-1) < 1 / _FLATTEST
        still = torch.zeros_like(frame.mean), identity(z), identity(z)
        proposal = Frame(
            *(torch.where(fitted.view(-1, *[1] * (a.ndim - 1)), a, b) for a, b in zip(proposal, still, strict=True))
        )
    u = proposal.place(z)
    nodes = family.place(frame.mean.unsqueeze(-2), frame.root, u)
    log_ratio = log_likelihood(nodes) + (z.square().sum(-1) - u.square().sum(-1)) / 2
    mass = (log_mass := log_ratio + weights.log()).softmax(-1)
    around = frame.compose(proposal).detach() if family.affine_nodes else frame.detach()
    mean = vecmat(mass, white := around.whiten(nodes))
    centred = white - mean.unsqueeze(-2)
    posterior = family.start(around.compose(Frame.of_moments(mean, matmul(centred.mT * mass.unsqueeze(-2), centred))))
    results = posterior.to(density.dtype), log_mass.logsumexp(-1) - log_det(proposal.whitener)
    if not checking:
        return results
    near, sharp = _peaks(stencil, sensor, reading, x)
    trusted = fitted & ((mass.square() / weights).sum(-1) < 1 / _EFFECTIVE) & family.is_sound(results[0])
    impossible = values.isneginf().all(-1) & log_ratio.isneginf().all(-1) & ~near
    return *results, trusted & ~sharp.flatten(1).any(1), impossible


def _proposal(fit: Differences) -> Frame:
    """The normal density in z whose logarithm is the prior's plus the quadratic."""
    slope, precision = (fit.first + fit.third.sum(1) / 2)[..., 0], identity(fit.first[..., 0]) - fit.second[..., 0]
    whitener, info = torch.linalg.cholesky_ex(precision)
    frame = Frame.of(slope, whitener.masked_fill((info != 0)[:, None, None], torch.nan))
    return frame._replace(mean=vecmat(slope, frame.covariance))


def _peaks(stencil: Stencil, sensor: Sensor, reading: Reading, x: Tensor) -> tuple[Tensor, Tensor]:
    """Whether a centre of the law comes near the reading, and `(N, d, d)` across those that make too sharp a peak."""
    found = residuals(sensor, reading, x.to(reading.y.dtype))
    fit = stencil.differences(found.value / found.width)
    slope = fit.first.nan_to_num(0, 0, 0)
    steepness = slope.norm(dim=1)
    near = fit.centre.abs() < _NEAR * steepness + 1
    sharp = near & (steepness > _SHARP) & (not found.normal)
    across = slope * (sharp / steepness.clamp(min=_SHARP)).unsqueeze(1)
    return near.any(-1), across @ across.mT


def _searched(constants: Constants, density: Tensor, *row: Any) -> tuple[Tensor, ...]:
    (family, stencil, sensor), (t, inputs, *rest) = constants, row
    posterior, log_evidence, status = family.search(sensor, reading := Reading(When(t, inputs), *rest), density, None)
    assert status is not None
    sound = family.is_sound(posterior) & log_evidence.isfinite()
    status = status.masked_fill(~sound & (status <= 0), int(Status.NON_FINITE_UPDATE))
    with torch.no_grad():
        values = LogLikelihood(sensor, reading, None)(stencil.place(family, family.unpack(density.double())[0]))
    return posterior, log_evidence.double().masked_fill((status > 0) & values.isneginf().all(-1), -torch.inf), status
