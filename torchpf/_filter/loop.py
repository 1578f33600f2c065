"""The predict-update loop over a ragged batch."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import has_values
from .._families.frame import Frame, Tilt
from .._model.calling import ModelError
from .data import Data
from .recompute import recomputed
from .steps import Steps

_MOST_MOVES = 4096  # in one segment, since a sweep holds the density after each
_TILTS = 5  # tensors


class Trace(NamedTuple):
    """What one pass found. `predicted` and `filtered` are densities `(B, T, size)`."""

    predicted: Tensor
    filtered: Tensor
    log_evidence: Tensor  # (B, T)
    status: Tensor  # (B, 2T): after each interval and each reading, with 0 for success
    first_step: Tensor


@dataclass(frozen=True)
class _Rows:
    """The sequences that take part in one move: `count` of them, listed in `index` unless that is all."""

    count: int
    index: Tensor | None

    def take(self, tensor: Tensor | None) -> Any:
        return tensor if self.index is None or tensor is None else tensor.index_select(0, self.index)

    def put(self, whole: Tensor, part: Tensor) -> Tensor:
        return part if self.index is None else whole.index_copy(0, self.index, part)


def run(steps: Steps, data: Data, density: Tensor, first_step: float, active: Tensor, tilt: Tilt | None) -> Trace:
    """Filter the `active` sequences. The others, and padding, never reach the user's functions."""
    # An interval of length zero is skipped, unless its length needs a gradient.
    moving = (data.dt > 0) | (data.valid & data.dt.requires_grad)
    reading = data.valid if tilt is not None else data.observed.any(-1)
    masks = moving & active[:, None], reading & active[:, None]
    tilts = (None,) * _TILTS if tilt is None else (*tilt.frame, tilt.linear, tilt.quadratic)
    series = (*masks, data.t - data.dt, data.t, data.dt, data.held, data.inputs, data.y, data.observed, *tilts)
    status = torch.zeros(len(density), dtype=torch.int64, device=density.device)
    hint = torch.tensor(first_step, dtype=torch.float64, device="cpu")

    checkpoint, total = steps.solver.checkpoint, moving.shape[1]
    length = math.isqrt(total) if checkpoint is True else checkpoint or 1 + _MOST_MOVES // steps.solver.steps
    offsets, parts = range(0, total, length), []
    pieces = zip(*([None] * len(offsets) if x is None else x.split(length, 1) for x in series), strict=True)
    for offset, piece in zip(offsets, pieces, strict=True):
        segment = functools.partial(_segment, steps, offset)
        arguments = (density, status, hint, *piece)
        *part, density, status, hint = recomputed(segment, *arguments) if checkpoint else segment(*arguments)
        parts.append(part)
    predicted, filtered, log_evidence, statuses = (torch.cat(part, 1) for part in zip(*parts, strict=True))
    return Trace(predicted, filtered, log_evidence, statuses, hint)


def _segment(
    steps: Steps, offset: int, density: Tensor, status: Tensor, hint: Tensor, *series: Any
) -> tuple[Tensor, ...]:
    by_step: list[Any] = [None if x is None else x.transpose(0, 1).contiguous() for x in series]
    if (swept := steps.sweep(density, *by_step[:-_TILTS])) is None:
        return _step_by_step(steps, offset, density, status, hint, *by_step)
    predicted, filtered, evidence, crossed, read = (x.transpose(0, 1) for x in swept)
    return predicted, filtered, evidence, torch.stack([crossed, read], 2).flatten(1), filtered[:, -1], status, hint


def _step_by_step(
    steps: Steps, offset: int, density: Tensor, status: Tensor, hint: Tensor, *series: Any
) -> tuple[Tensor, ...]:
    predicted, filtered, evidence, statuses = [], [], [], []
    nothing, fine = density.new_zeros(len(density)), torch.zeros_like(status)
    # Unbinding once keeps the backward pass linear in T, where indexing each step would not.
    columns = ([None] * len(series[0]) if x is None else x.unbind() for x in series[2:])
    for j, (moving, reading, start, t, dt, held, inputs, y, observed, *tilt) in enumerate(
        zip(*map(_rows, series[:2]), *columns, strict=True), offset
    ):
        # An adaptive solver waits for the device anyway, so it can afford to look for failures as it goes.
        halted = steps.adaptive and steps.stop_at_first and has_values(status) and bool(status.any())
        rows, log_evidence, crossed, read = moving, nothing, fine, fine
        try:
            if rows.count and not halted:
                interval = map(rows.take, (density, start, dt, held, status))
                moved, found, hint = steps.predict(*interval, first_step=hint)
                density, crossed = rows.put(density, moved), rows.put(fine, found)
            predicted.append(density)
            rows = reading
            if rows.count and not halted:
                row = map(rows.take, (density, t, inputs, y, observed))
                posterior, gained, found = steps.update(*row, tilt=_tilt(*map(rows.take, tilt)))
                density, log_evidence = rows.put(density, posterior), rows.put(nothing, gained)
                read = rows.put(fine, found)
        except ModelError as error:
            sequence = 0 if rows.index is None else int(rows.index[0])
            raise ValueError(f"{error} This was at step {j}, for sequence {sequence} and its batch.") from None
        if steps.adaptive:
            status = status.maximum(crossed).maximum(read)
        filtered.append(density)
        evidence.append(log_evidence)
        statuses += [crossed, read]
    return *(torch.stack(x, 1) for x in (predicted, filtered, evidence, statuses)), density, status, hint


def _tilt(mean: Tensor, whitener: Tensor, root: Tensor, linear: Tensor, quadratic: Tensor) -> Tilt | None:
    return None if mean is None else Tilt(Frame(mean, whitener, root), linear, quadratic)


def _rows(mask: Tensor) -> Iterator[_Rows]:
    """Each step's rows. The counts come to the host in one transfer, and the indices stay on the device."""
    length, batch = mask.shape
    counts = mask.sum(1).tolist() if has_values(mask) else [batch] * length
    order = (~mask).argsort(dim=1, stable=True)
    return (_Rows(count, None if count in (0, batch) else order[j, :count]) for j, count in enumerate(counts))
