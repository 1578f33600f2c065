"""What happens to a batch when one of its sequences fails."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._checks import has_values
from .._status import INEXACT, FilterError, FilterWarning, Status
from .breaks import Pieces
from .loop import Trace


class Outcome(NamedTuple):
    trace: Trace
    status: Tensor  # (B,)
    lost: Tensor  # (B, T): true from the step at which a sequence failed


def survive(run: Callable[[Tensor], Trace], pieces: Pieces, status: Tensor, mask: bool) -> Outcome:
    """Call `run(active)`, and either raise for the first failure or call it again without those that failed.

    Running again is what makes the others' values and gradients exactly those of a batch without the failed:
    masking afterwards would leave NaN in shared gradients, since 0 · NaN is NaN.
    """
    lost = (status != 0).unsqueeze(1).expand_as(pieces.data.valid)
    before: Trace | None = None
    messages: list[str] = []
    while True:
        trace = run(status == 0)
        if before is not None:
            left_out = (status != 0)[:, None, None]
            trace = trace._replace(
                predicted=torch.where(left_out, before.predicted, trace.predicted),
                filtered=torch.where(left_out, before.filtered, trace.filtered),
                moments=(),
            )
        if not has_values(trace.status) or not trace.status.count_nonzero():
            break
        if not (failed := (trace.status > 0).any(1)).any():
            warn_of(
                trace.status[:, 1::2] == INEXACT,
                pieces,
                "the posterior has modes narrower than the spacing of the nodes, so its likelihood is inexact. "
                "Try a higher resolution, or a sensor with more noise.",
            )
            break
        move = (trace.status > 0).int().argmax(1)
        codes = trace.status.gather(1, move.unsqueeze(1)).squeeze(1)
        earliest = int(move.masked_fill(~failed, trace.status.shape[1]).argmin())
        error = _error(pieces, earliest, int(move[earliest]), Status(int(codes[earliest])))
        if not mask:
            raise FilterError(
                f'{error} With on_failure="mask" the other sequences go on.', earliest, error.step, error.status
            )
        messages.append(str(error))
        status = torch.where(failed, codes, status)
        steps = torch.arange(lost.shape[1], device=lost.device)
        lost = lost | (failed.unsqueeze(1) & (steps >= move.unsqueeze(1) // 2))
        before = trace._replace(predicted=trace.predicted.detach(), filtered=trace.filtered.detach())
    if messages:
        count = f"{int((status != 0).sum())} of {len(status)} sequences failed, and add 0 to the log-likelihood"
        warnings.warn(f"{count}; see out.status. {messages[0]}", FilterWarning, stacklevel=6)
    return Outcome(trace, status, lost)


def warn_of(suspect: Tensor, pieces: Pieces, message: str) -> None:
    """Names the first of the rows `(B, T)` that are `suspect`, if any is."""
    if suspect.any():
        (sequence, row), others = suspect.nonzero()[0].tolist(), int(suspect.any(1).sum()) - 1
        place = f"In sequence {sequence} at step {pieces.step(sequence, row)}"
        warnings.warn(f"{place}{f', and in {others} more' if others else ''}, {message}", FilterWarning, stacklevel=2)


def _error(pieces: Pieces, sequence: int, move: int, status: Status) -> FilterError:
    row, at_reading = divmod(move, 2)
    start, end = pieces.data.interval.start[sequence, row].item(), pieces.data.t[sequence, row].item()
    step = pieces.step(sequence, row)
    place = f"the reading at t = {end:.12g}" if at_reading else f"the interval from t = {start:.12g} to {end:.12g}"
    message = f"The filter failed on sequence {sequence} at step {step}, in {place}. {status.reason}"
    return FilterError(message, sequence, step, status)
