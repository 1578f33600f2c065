"""A mixture's update by a reading with Gaussian noise.

The likelihood comes in by stages. Each is a power of it, which is the same reading with more noise, and so can be
chosen for h to bend little beside that noise.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.linalg import diagonal
from ..._compiler.control import repeat
from ..._execution.runners import compilable
from ..._model.calling import Reading
from ..._model.sensor import GaussianNoise
from ..moves import Update, checked
from .bending import where_it_bends
from .components import Components
from .mixtures import Mixtures
from .refining import Assessment, refine

_TOLERANCE = 0.08  # the mean bend of a stage, in the deviations of its noise
_FIRST = 1e-9  # the least power


class _Progress(NamedTuple):
    update: Update
    power: Tensor  # of the likelihood, that has been taken in


def update(mixtures: Mixtures, sensor: GaussianNoise, reading: Reading, density: Tensor) -> Update:
    zero = torch.zeros_like(density[:, 0], dtype=torch.float64)
    start = _Progress(Update(density, zero, zero.long()), zero)
    found = repeat(zero == 0, functools.partial(_stage, mixtures, sensor), start, reading).update
    return found._replace(log_evidence=found.log_evidence.to(density.dtype))


def _stage(mixtures: Mixtures, sensor: GaussianNoise, done: _Progress, reading: Reading) -> tuple[Tensor, _Progress]:
    parts = mixtures.live(done.update.density)
    power = left = 1 - done.power

    def assess(parts: Components) -> Assessment:
        own = parts.spread(reading._replace(power=left))
        return where_it_bends(functools.partial(_assess, (mixtures, sensor)), parts.density, own)

    if mixtures.count > 1 and not sensor.linear:
        parts, error = refine(mixtures, assess, parts)
        # Each stage at least doubles the power so far, or a mixture too small for its posterior would never finish.
        power = (left * (_TOLERANCE / error.clamp(min=_TOLERANCE)).square()).maximum(done.power).clamp(min=_FIRST)
        power = torch.where(power > 0.7 * left, left, power.minimum(left / 2))
    own = parts.spread(reading._replace(power=power))
    parts, status = parts.moved(functools.partial(update_each, (mixtures, sensor)), own)
    posterior, gain = mixtures.merged(parts)
    found = Update(posterior, done.update.log_evidence + gain, status)
    return (power < left) & (status == 0), _Progress(found, done.power + power)


@compilable("split", graph=False)
def _assess(constants: tuple[Mixtures, GaussianNoise], density: Tensor, reading: Reading) -> Assessment:
    """How h bends over each component, in the deviations of the noise at the reading's power."""
    (mixtures, sensor), y, observed = constants, reading.y, reading.observed
    family, stencil = mixtures.component, mixtures.stencil
    assert reading.power is not None
    x = stencil.place(family, frame := family.frame(density.double())).to(y.dtype)
    centre, change = sensor.around(reading.when, frame.mean.unsqueeze(-2), x, observed)
    root = sensor.averaged_root(reading, x[:, :1], None)
    white, _ = sensor.whiten(observed, root, torch.cat([sensor.wrap(y.unsqueeze(-2) - centre), change], -2))
    white = white * reading.power.sqrt()[:, None, None]
    fit = stencil.differences(white[:, 1:])
    matrix, linear = fit.beyond_linear, fit.first.square().sum(1)
    spread = 1 + linear + fit.second.square().sum((1, 2)) / 2
    misses = (white[:, 0] - fit.mean).square() / spread
    # A curved h reaches far readings from nearer states than a straight one does.
    surprise = (misses * linear / spread).maximum((misses * (1 - 1 / spread)).clamp(max=9)).amax(-1).sqrt()
    expected = -(misses + spread.log()).sum(-1) / 2
    return Assessment(stencil.bend(family, frame, matrix), diagonal(matrix).sum(-1), expected, surprise.detach())


@compilable("update", graph=False)
def update_each(constants: tuple[Mixtures, GaussianNoise], density: Tensor, reading: Reading) -> Update:
    """The Gaussian update of each component."""
    mixtures, sensor = constants
    found = checked(mixtures.component, mixtures.component.update(sensor, reading, density))
    return found._replace(log_evidence=found.log_evidence.double())
