"""What happens to a batch when one of its sequences fails."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._bundles import map_tensors
from .._checks import has_values, holds_when_transformed
from .._compiler.control import select
from .._status import FilterError, Status, warn
from .._timeline.breaks import Timeline


class Pass(NamedTuple):
    """The result of one filtering pass. `predicted` and `filtered` are the densities `(B, T, ...)`."""

    predicted: Any
    filtered: Any
    log_evidence: Tensor  # (B, T)
    status: Tensor  # (B, 2T): for each row, the status of its prediction, and then that of its update and jump
    last: Tensor  # the density after the last row's jump
    first_step: Tensor | None = None  # see `Belief`
    moments: Any = None  # the moments of `filtered`, if a compiled pass has already computed them
    clean: bool = False  # whether it is known that every sequence succeeded, with nothing to warn of


class Outcome(NamedTuple):
    result: Pass
    status: Tensor  # (B,)
    lost: Tensor  # (B, T): true from the step at which a sequence failed


class Refusal(NamedTuple):
    """The sequences that were cut short before the pass, at a fault in their own data."""

    sequences: Tensor  # (B,)
    t: Tensor  # (B, T), as the user gave them
    message: str  # of the first fault


def with_refusal(outcome: Outcome, refusal: Refusal, timeline: Timeline) -> Outcome:
    """Those sequences fail after the last reading that they kept. Nothing spoilt the pass, so it is not run again."""
    result, status, lost = outcome
    if not (refused := refusal.sequences & (status == 0)).any():
        return outcome
    status = status.masked_fill(refused, int(Status.INVALID_ARGUMENT))
    _warn_of(status, refusal.message)
    after_the_last = ~timeline.data.valid | (timeline.data.t > timeline.data.end_time.unsqueeze(1))
    result = result._replace(log_evidence=result.log_evidence.masked_fill(refused.unsqueeze(1), 0), clean=False)
    return Outcome(result, status, lost | (after_the_last & refused.unsqueeze(1)))


def handle_failures(run: Callable[[Tensor], Pass], timeline: Timeline, status: Tensor, mask: bool) -> Outcome:
    """Call `run(active)`, and either raise for the first failure or call it again without the failed sequences.

    Running again is what makes the others' values and gradients exactly those of a batch without the failed:
    masking afterwards would leave NaN in shared gradients, since 0 · NaN is NaN.
    """
    lost = (status != 0).unsqueeze(1).expand_as(timeline.data.valid)
    before = None  # the previous pass's densities, which a failed sequence keeps up to its failure
    messages: list[str] = []
    while True:
        result = run(status == 0)
        if before is not None:
            predicted, filtered, last = select(status != 0, before, (result.predicted, result.filtered, result.last))
            result = result._replace(predicted=predicted, filtered=filtered, last=last, moments=None)
        if not has_values(result.status):
            return blank_failures(result, status, mask)
        if result.clean or not (failed := (result.status > 0).any(1)).any():
            break
        move, codes, after = _first_failures(result.status)
        earliest = int(move.masked_fill(~failed, result.status.shape[1]).argmin())
        error = _error(timeline, earliest, int(move[earliest]), Status(int(codes[earliest])))
        if not mask:
            raise FilterError(
                f'{error} With on_failure="mask" the other sequences go on.', earliest, error.step, error.status
            )
        messages.append(str(error))
        status = torch.where(failed, codes, status)
        lost = lost | after
        before = map_tensors(Tensor.detach, (result.predicted, result.filtered, result.last))
    if messages:
        _warn_of(status, messages[0])
    return Outcome(result, status, lost)


def _warn_of(status: Tensor, first: str) -> None:
    count = f"{int((status != 0).sum())} of {len(status)} sequences failed, and add 0 to the log-likelihood"
    warn(f"{count}; see out.status. {first}")


def _first_failures(statuses: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each sequence: the column of its first failure, that status or 0, and a mask of the rows from there on."""
    move = (statuses > 0).int().argmax(1, keepdim=True)
    codes, steps = statuses.gather(1, move).clamp(min=0), torch.arange(statuses.shape[1] // 2, device=move.device)
    return move[:, 0], codes[:, 0], (codes > 0) & (steps >= move // 2)


def blank_failures(result: Pass, status: Tensor, mask: bool) -> Outcome:
    """Zeroes the log-likelihood of failed sequences. Under `vmap`, export or `sync=False`, no pass can be repeated."""
    _, codes, after = _first_failures(result.status)
    message = 'The filter failed on a sequence. A plain call says where and why, and on_failure="mask" goes on.'
    if not mask and not holds_when_transformed(codes == 0, message):
        raise FilterError(message, 0, 0, Status(int(torch.func.debug_unwrap(codes).max())))
    status, lost = torch.where(status == 0, codes, status), (status != 0).unsqueeze(1)
    log_evidence = result.log_evidence.masked_fill((status != 0).unsqueeze(1), 0)
    return Outcome(result._replace(log_evidence=log_evidence), status, lost | after)


def _error(timeline: Timeline, sequence: int, move: int, status: Status) -> FilterError:
    row, at_reading = divmod(move, 2)
    start, end = timeline.data.interval.start[sequence, row].item(), timeline.data.t[sequence, row].item()
    step = timeline.step(sequence, row)
    place = f"the reading at t = {end:.12g}" if at_reading else f"the interval from t = {start:.12g} to {end:.12g}"
    message = f"The filter failed on sequence {sequence} at step {step}, in {place}. {status.reason}"
    return FilterError(message, sequence, step, status)
