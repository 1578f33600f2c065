"""The predict-update-jump loop over a ragged batch."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._algebra.frame import Tilt
from .._checks import has_values
from .._execution.recompute import recomputed
from .._model.calling import ModelError
from .._timeline.breaks import Pieces
from .._timeline.data import Data
from .steps import INTERVAL, Steps


class Trace(NamedTuple):
    """What one pass found. `predicted` and `filtered` are densities `(B, T, size)`."""

    predicted: Tensor
    filtered: Tensor
    log_evidence: Tensor  # (B, T)
    status: Tensor  # (B, 2T): after each interval, and each reading with its jump, with 0 or INEXACT for success
    last: Tensor  # the density after the last row's jump
    first_step: Tensor
    moments: tuple[Tensor, ...]  # the filtered mean, deviation and covariance, if a compiled pass has them anyway
    clean: bool = False  # whether it is known to hold nothing to raise for or warn of


# For each move, how many sequences take part at each step; or None if the host is not to know.
Counts = Sequence[Sequence[int] | None]
UNSEEN: Counts = None, None, None


@dataclass(frozen=True)
class _Rows:
    """The sequences that take part in one move: `count` of them, listed in `index` unless that is all.

    If it is not known which they are, all are moved, and a `mask` says whose results to keep.
    """

    count: int
    index: Tensor | None = None
    mask: Tensor | None = None

    def are_all(self, batch: int) -> bool:
        return self.count == batch and self.mask is None

    def take(self, tensor: Tensor | None) -> Any:
        return tensor if self.index is None or tensor is None else tensor.index_select(0, self.index)

    def put(self, whole: Tensor, part: Tensor) -> Tensor:
        if self.mask is not None:
            return torch.where(self.mask.view(-1, *[1] * (part.ndim - 1)), part, whole)
        return part if self.index is None else whole.index_copy(0, self.index, part)


def masks_of(data: Data, active: Tensor, tilted: bool = False) -> list[Tensor]:
    """Which sequences cross an interval, take a reading and jump, at each step."""
    return [x & active[:, None] for x in (data.moving, data.valid if tilted else data.observed.any(-1), data.own)]


def count(masks: Sequence[Tensor], read: Callable[[Tensor], list[int]] = Tensor.tolist) -> Counts:
    """They come to the host in one transfer, by `read`."""
    sums = [mask.sum(0) for mask in masks if has_values(mask)]
    found = iter(read(torch.cat(sums)) if sums else ())
    return [list(itertools.islice(found, mask.shape[1])) if has_values(mask) else None for mask in masks]


def run(
    steps: Steps,
    pieces: Pieces,
    density: Tensor,
    first_step: float,
    active: Tensor,
    tilt: Tilt | None,
    counts: Counts | None = None,
) -> Trace:
    """Filter the `active` sequences. Unless `counts` are unseen, the others and padding never reach the model."""
    data = pieces.data
    masks = masks_of(data, active, tilt is not None)
    counted = functools.cache(lambda: counts or count(masks))  # a compiled pass has no need of them
    tilts = () if tilt is None else (*tilt.frame, tilt.linear, tilt.quadratic)
    series = (*masks, *data.interval, data.t, data.inputs, data.y, data.observed, *tilts)
    status = torch.zeros(len(density), dtype=torch.int64, device=density.device)
    hint = torch.full((), first_step, dtype=torch.float64, device="cpu")

    checkpoint, total = steps.solver.checkpoint, data.t.shape[1]
    if not checkpoint:
        density, _, hint, *found = _segment(steps, pieces, counted, 0, density, status, hint, *series)
    else:
        length = math.isqrt(total) if checkpoint is True else checkpoint
        offsets, parts = range(0, total, length), []
        split = zip(*([None] * len(offsets) if x is None else x.split(length, 1) for x in series), strict=True)
        for offset, own in zip(offsets, split, strict=True):
            segment = functools.partial(_segment, steps, pieces, counted, offset)
            density, status, hint, *part = recomputed(steps.snapshot, segment, density, status, hint, *own)
            parts.append(part[:4])
        found = [torch.cat(part, 1) for part in zip(*parts, strict=True)]
    return Trace(found[0], found[1], found[2], found[3].flatten(1), density, hint, tuple(found[4:]))


def _segment(
    steps: Steps,
    pieces: Pieces,
    counted: Callable[[], Counts],
    offset: int,
    density: Tensor,
    status: Tensor,
    hint: Tensor,
    *series: Any,
) -> tuple[Tensor, ...]:
    """Where it ends, then the parts of a `Trace` for each step."""
    if (swept := steps.sweep(density, status, *series)) is not None:
        return swept[0][:, -1], swept[1][:, -1], hint, *swept[2:]
    found = []
    nothing, fine = density.new_zeros(len(density)), torch.zeros_like(status)
    # Unbinding once keeps the backward pass linear in T, where indexing each step would not.
    columns = (
        [None] * series[0].shape[1] if x is None else x.transpose(0, 1).contiguous().unbind() for x in series[3:]
    )
    moves = (_rows(mask, counts, offset) for mask, counts in zip(series[:3], counted(), strict=True))
    for j, (moving, reading, own, *row) in enumerate(zip(*moves, *columns, strict=True), offset):
        # An adaptive solver waits for the device anyway, so it can afford to look for failures as it goes.
        halted = steps.adaptive and steps.stop_at_first and has_values(status) and bool(status.any())
        rows, log_evidence, crossed, read = moving, nothing, fine, fine
        try:
            if steps.fused and moving.are_all(len(density)) and reading.are_all(len(density)):
                predicted, crossed, density, log_evidence, read = steps.predict_and_update(density, *row)
            else:
                if rows.count and not halted:
                    given = map(rows.take, (density, status if steps.adaptive else None, *row[:INTERVAL]))
                    moved, code, hint = steps.predict(*given, first_step=hint)
                    density, crossed = rows.put(density, moved), rows.put(fine, code)
                rows, predicted = reading, density
                if rows.count and not halted:
                    posterior, gained, code = steps.update(*map(rows.take, (density, *row[INTERVAL:])))
                    density, log_evidence = rows.put(density, posterior), rows.put(nothing, gained)
                    read = rows.put(fine, code)
            rows, filtered = own, density
            if steps.jumps and rows.count and not halted:
                moved, code = steps.jump(*map(rows.take, (density, *row[INTERVAL : INTERVAL + 2])))
                density, read = rows.put(density, moved), _first_fault(read, rows.put(fine, code))
        except ModelError as error:
            sequence = 0 if rows.index is None else int(rows.index[0])
            place = f"step {pieces.step(sequence, j)}, for sequence {sequence}"
            raise ValueError(f"{error} This was at {place} and its batch.") from None
        if steps.adaptive:
            status = status.maximum(crossed).maximum(read)
        found.append((predicted, filtered, log_evidence, crossed, read))
    *values, crossed, read = (torch.stack(x, 1) for x in zip(*found, strict=True))
    return density, status, hint, *values, torch.stack([crossed, read], -1)


def _first_fault(status: Tensor, later: Tensor) -> Tensor:
    return torch.where((status <= 0) & (later > 0), later, status)


def _rows(mask: Tensor, counts: Sequence[int] | None, offset: int) -> Iterator[_Rows]:
    """Each step's rows. The indices stay on the device."""
    batch, length = mask.shape
    if counts is None:
        return (_Rows(batch, mask=column) for column in mask.unbind(1))
    if {*(counts := counts[offset : offset + length])} <= {0, batch}:
        return map(_Rows, counts)
    order = (~mask).T.argsort(dim=1, stable=True)
    return (_Rows(count, None if count in (0, batch) else order[j, :count]) for j, count in enumerate(counts))
