"""A mixture's update by a reading with Gaussian noise.

The likelihood comes in by stages. Each is a power of it, which is the same reading with more noise, and so can be
chosen for h to bend little beside that noise.
"""

import functools
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..._algebra.linalg import diagonal
from ..._compiler.control import repeat
from ..._model.calling import Reading, When
from ..._model.sensor import GaussianNoise
from ..family import Update
from ..gaussian.family import GaussianFamily
from .bending import Bend, Stencil
from .components import Components
from .refining import Look, refine

if TYPE_CHECKING:
    from .family import MixtureFamily

Constants = tuple[GaussianFamily, Stencil, GaussianNoise]

_TOLERANCE = 0.08  # the mean bend of a stage, in the deviations of its noise
_FIRST = 1e-9  # the least power


def update(family: "MixtureFamily", sensor: GaussianNoise, reading: Reading, density: Tensor) -> Update:
    zero = torch.zeros_like(density[:, 0], dtype=torch.float64)
    stage, given = functools.partial(_stage, family, sensor), (*reading.when, reading.y, reading.observed)
    posterior, log_evidence, status, _ = repeat(zero == 0, stage, (density, zero, zero.long(), zero), *given)
    return Update(posterior, log_evidence.to(density.dtype), status)


def _stage(
    family: "MixtureFamily", sensor: GaussianNoise, density: Tensor, evidence: Tensor, status: Tensor, *rest: Any
) -> tuple[Tensor, ...]:
    (done, *row), constants, parts = rest, (family.component, family.stencil, sensor), family.live(density)
    power = left = 1 - done

    def look(parts: Components) -> Look:
        found = family.run(sensed)(constants, parts.density, *parts.spread(*row, left))
        return Look(Bend(*found[:3]), *found[3:])

    if family.components > 1 and not sensor.linear:
        parts, error = refine(family, look, parts)
        # Each stage at least doubles the power so far, or a mixture too small for its posterior would never finish.
        power = (left * (_TOLERANCE / error).square()).maximum(done).clamp(min=_FIRST)
        power = torch.where(power > 0.7 * left, left, power.minimum(left / 2))
    parts, status = parts.moved(functools.partial(family.run(conditioned), constants), *row, power)
    posterior, gain = family.merged(parts)
    return (power < left) & (status == 0), posterior, evidence + gain, status, done + power


def sensed(constants: Constants, density: Tensor, *row: Any) -> tuple[Tensor, ...]:
    """The parts of a `Look` at h, in the deviations of the noise at this power."""
    (family, stencil, sensor), (t, inputs, y, observed, power) = constants, row
    frame, reading = family.unpack(density.double())[0], Reading(When(t, inputs), y, observed)
    x = stencil.place(family, frame).to(y.dtype)
    centre, change = sensor.around(reading.when, frame.mean.unsqueeze(-2), x, observed)
    std = sensor.averaged_std(reading, x[:, :1], torch.ones_like(stencil.z[:1, 0]))
    white = sensor.whiten(observed, std, torch.cat([sensor.wrap(y.unsqueeze(-2) - centre), change], -2))[0]
    white = white * power.sqrt()[:, None, None]
    fit = stencil.differences(white[:, 1:])
    matrix, linear = fit.beyond_linear, fit.first.square().sum(1)
    spread = 1 + linear + fit.second.square().sum((1, 2)) / 2
    misses = (white[:, 0] - fit.mean).square() / spread
    # A curved h reaches far readings from nearer states than a straight one does.
    surprise = (misses * linear / spread).maximum((misses * (1 - 1 / spread)).clamp(max=9)).amax(-1).sqrt()
    expected = -(misses + spread.log()).sum(-1) / 2
    return *stencil.bend(family, frame, matrix), diagonal(matrix).sum(-1), expected, surprise


def conditioned(constants: Constants, density: Tensor, *row: Any) -> tuple[Tensor, ...]:
    (family, _, sensor), (t, inputs, *rest) = constants, row
    found = family.update(sensor, Reading(When(t, inputs), *rest), density, None)
    posterior, log_evidence, status = family.checked(found)
    return posterior, log_evidence.double(), status
