"""Warns of readings that float32 cannot hold to within their noise, as when a sensor adds a large offset."""

import torch
from torch import Tensor

from .._families.family import Family
from .._model.calling import When
from .._model.likelihood import Sensor
from .._model.modes import Seeded
from .._status import ModelError
from .._timeline.breaks import Timeline
from .._timeline.data import Data
from .failures import Outcome

_EPS = torch.finfo(torch.float32).eps
_MOST_ROUNDING = 0.02  # in standard deviations of the noise
_LARGEST_SWING = 0.02  # readings that stay within this fraction of their size are taken to have an offset
_LARGEST_COUNT = 2**16  # whole numbers up to this are taken to be exact
_DRAWS = 64
_MESSAGE = (
    "the reading is so large beside its noise that float32 rounds it, so the result may be inexact. Pass y in "
    "float64, as from_table(..., dtype=torch.float64) does, or take an offset off the readings and the sensor first."
)


def may_be_coarse(data: Data, sensor: Sensor) -> Tensor | bool:
    """Whether `review_coarse_readings` could find anything. This costs little, and does not wait for the device."""
    return data.y.dtype == torch.float32 and _suspects(data, sensor).any()


@torch.no_grad()
def review_coarse_readings(outcome: Outcome, timeline: Timeline, family: Family, sensor: Sensor) -> None:
    data = timeline.data
    if not may_be_coarse(data, sensor):
        return
    suspects = _suspects(data, sensor) & ~outcome.lost.unsqueeze(-1)
    if sensor.constant_deviations is None and suspects.any():
        # Noise that a function gives is measured by drawing from it, at each channel's first suspect in each sequence.
        suspects = suspects & (suspects.cumsum(1) == 1)
        rows = suspects.any(-1)
        when = When(data.t[rows], None if data.inputs is None else data.inputs[rows])
        centres = family.centre(outcome.result.filtered[rows]).unsqueeze(1)
        try:
            with Seeded(data.y.device):  # draws that piled up on a limit would pass for a lack of noise
                draws = sensor.uncensored().sample(when, centres.expand(-1, _DRAWS, -1))
        except ModelError:
            return  # a distribution needs no sampler to be filtered with
        low, high = draws.quantile(draws.new_tensor([0.16, 0.84]), 1)
        suspects[rows] &= _is_rounded(data.y[rows], (high - low) / 2)
    timeline.warn(suspects.any(-1), _MESSAGE)


def _suspects(data: Data, sensor: Sensor) -> Tensor:
    """The readings `(B, T, m)` that are too coarse for constant noise, or that have an offset, for any other."""
    y = data.y.detach()
    if (std := sensor.constant_deviations) is not None:
        return _is_rounded(y, std.detach())
    size = y.abs()
    least, most = size.masked_fill(~data.observed, torch.inf).amin(1, True), size.amax(1, True)
    has_offset = (most - least < _LARGEST_SWING * most) & (data.observed.sum(1, True) > 1)
    return has_offset & ((size > _LARGEST_COUNT) | (y != y.round()))


def _is_rounded(y: Tensor, std: Tensor) -> Tensor:
    return y.abs() > std * (_MOST_ROUNDING / _EPS)
