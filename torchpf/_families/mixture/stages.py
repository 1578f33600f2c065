"""Bayes' rule for a mixture: the likelihood comes in by stages, each a power of it over which little bends."""

import functools
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..._compiler.control import repeat
from ..._model.calling import Reading, When
from ..._model.likelihood import Sensor
from ..._model.sensor import GaussianNoise
from ..._status import Status
from ..family import Update
from ..gaussian import GaussianFamily
from . import quadratic
from .bending import Bend, Stencil

if TYPE_CHECKING:
    from .family import MixtureFamily

_TOLERANCE = 0.06  # what a stage's fit may leave, in the deviations of its noise
_LOG_TOLERANCE = 0.1  # the same for a fit of the log-likelihood
_GROWTH = 1.0  # a stage is at least this many times all those before, or a mixture that is full would never finish
_FIRST = 1e-9  # the least power


def update(family: "MixtureFamily", sensor: Sensor, reading: Reading, density: Tensor) -> Update:
    zero = torch.zeros_like(density[:, 0], dtype=torch.float64)
    stage, given = functools.partial(_stage, family, sensor), (*reading.when, reading.y, reading.observed)
    posterior, log_evidence, status, _ = repeat(zero == 0, stage, (density, zero, zero.long(), zero), *given)
    return Update(posterior, log_evidence.to(density.dtype), status)


def _stage(
    family: "MixtureFamily", sensor: Sensor, density: Tensor, evidence: Tensor, status: Tensor, done: Tensor, *row: Any
) -> tuple[Tensor, ...]:
    additive, parts, left = (
        isinstance(sensor, GaussianNoise) and sensor.additive,
        family.live(density),
        1 - done.detach(),
    )
    probe, absorb = (family.run(sensed), family.run(conditioned)) if additive else (quadratic.probe, quadratic.absorb)
    constants, power = (family.component, family.stencil, sensor), left
    if family.components > 1 and not (additive and sensor.linear):  # type: ignore[union-attr]
        with torch.no_grad():
            *found, total, expected = probe(constants, parts.density, *parts.spread(*row, left))
            bend, later = Bend(*found), parts.log_weight + expected.nan_to_num(0, 0)
            weight = (parts.log_weight.exp() + (later - parts.log_total(later)[parts.owner]).exp().nan_to_num(0)) / 2
            urgency = (left.sqrt() if additive else left)[parts.owner]
            plan = family.plan(bend._replace(size=bend.size * urgency), weight)
            remaining = total.nan_to_num(0, 0) - bend.size.square() * (1 - (1 - plan.width.square()).square())
            error = parts.total(weight * remaining.clamp(min=0).sqrt())
            power = (_TOLERANCE / error).square() if additive else _LOG_TOLERANCE / error
            power = power.maximum(_GROWTH * done).clamp(min=_FIRST)
            power = torch.where(power > 0.7 * left, left, power.minimum(left / 2))
        parts = family.split(parts, bend, plan)
    parts, code = parts.moved(functools.partial(absorb, constants), *row, power)
    posterior, gain = family.merged(parts)
    status = torch.where(code == 0, status, code)
    return (power < left) & (status <= 0), posterior, evidence + gain, status, done + power


def sensed(constants: tuple[GaussianFamily, Stencil, GaussianNoise], density: Tensor, *row: Any) -> tuple[Tensor, ...]:
    """A `Bend` of h in the noise's deviations, the variance that a linear fit leaves, and a rough log-evidence."""
    (family, stencil, sensor), (t, inputs, y, observed, power) = constants, row
    frame, reading = family.unpack(density.double())[0], Reading(When(t, inputs), y, observed)
    x = stencil.place(family, frame).to(y.dtype)
    centre, change = sensor.around(reading.when, frame.mean.unsqueeze(-2), x, observed)
    std = sensor.averaged_std(reading, x[:, :1], torch.ones_like(stencil.z[:1, 0]))
    white = sensor.whiten(observed, std, torch.cat([sensor.wrap(y.unsqueeze(-2) - centre), change], -2))[0]
    fit = stencil.differences(white[:, 1:])
    matrix, power = fit.beyond_linear, power.unsqueeze(-1)
    spread = 1 + power * (fit.first.square().sum(1) + fit.second.square().sum((1, 2)) / 2)
    expected = -(power * (white[:, 0] - fit.mean).square() / spread + spread.log()).sum(-1) / 2
    return *stencil.bend(family, frame, matrix), matrix.diagonal(dim1=1, dim2=2).sum(-1), expected


def conditioned(constants: tuple[GaussianFamily, Stencil, Sensor], density: Tensor, *row: Any) -> tuple[Tensor, ...]:
    (family, _, sensor), (t, inputs, *rest) = constants, row
    posterior, log_evidence, _ = family.update(sensor, Reading(When(t, inputs), *rest), density, None)
    sound = family.is_sound(posterior) & log_evidence.isfinite()
    return posterior, log_evidence.double(), torch.where(sound, 0, int(Status.NON_FINITE_UPDATE))
