"""Cuts long sequences into overlapping pieces, which are filtered as one batch."""

import torch
from torch import Tensor

from .._inference.output import FilterOutput
from .._model.records import has_records
from .._status import warn
from .._timeline.data import prepare
from .calls import Batch

_MOST_VALUES = 2**30  # in the pieces' y, to refuse what would exhaust the memory
_MOST_DIFFERENCE = 0.02  # that a longer past may make to a reading's log-likelihood, on average


def cut_into_pieces(sequences: Batch, window: int, warm_up: int) -> Batch:
    """Pieces of `warm_up + window` rows, in order, that score each row once. A sequence's first has no warm-up."""
    if has_records(sequences.inputs):
        raise ValueError("window cannot cut dosing records, since a piece would lack the doses before it.")
    whole = prepare(sequences.y, sequences.t, sequences.inputs, sequences.t0, None, resumed=False, hold="constant")
    counts = ((whole.valid.sum(1) - warm_up) / window).ceil().long().clamp(min=1)
    total, length = whole.valid.shape[1], min(warm_up + window, whole.valid.shape[1])
    if (values := int(counts.sum()) * length * whole.y.shape[-1]) > _MOST_VALUES:
        raise ValueError(
            f"The pieces would hold {values:,} readings, and the limit is {_MOST_VALUES:,}. Try a shorter warm_up."
        )
    sequence = torch.repeat_interleave(counts)  # that each piece comes from
    rank = torch.arange(len(sequence), device=sequence.device) - (counts.cumsum(0) - counts)[sequence]
    rows = window * rank.unsqueeze(1) + torch.arange(length, device=sequence.device)
    index = sequence.unsqueeze(1), rows.clamp(max=total - 1)
    present = whole.valid[index] & (rows < total)
    y = whole.y[index].masked_fill(~(whole.observed[index] & present.unsqueeze(-1)), torch.nan)
    t = whole.t[index].masked_fill(~present, torch.nan)
    t0 = None if sequences.t0 is None else torch.where(rank == 0, whole.interval.start[sequence, 0], t[:, 0])
    if (inputs := sequences.inputs) is not None:
        inputs = (inputs.unsqueeze(0) if whole.single else inputs).to(sequence.device)
        inputs = inputs[index] if inputs.ndim == 3 else inputs[sequence]
    return Batch(y, t, inputs, t0, warm_up * (rank > 0))


def scores_in_order(pieces: Batch, out: FilterOutput) -> Tensor:
    """The log-likelihood of each scored reading, in the order of the uncut sequences. It is NaN if its piece failed."""
    scored = ~pieces.y.isnan().all(-1) & ~pieces.in_warm_up()
    return out.step_log_likelihood.detach().masked_fill(out.status.unsqueeze(1) != 0, torch.nan)[scored]


def warn_of_short_warm_up(short: Tensor, long: Tensor, warm_up: int) -> None:
    """Warns unless the `scores_in_order` of short pieces agree with those of long ones."""
    count = min(len(short), len(long))
    if (gap := float((short[:count] - long[:count]).abs().nanmean())) > _MOST_DIFFERENCE:
        warn(
            f"The pieces have not forgotten where they start: with warm_up={warm_up}, a reading's log-likelihood is "
            f"{gap:.2g} on average from that given a longer past, so the fit may be biased. Try a longer warm_up that "
            "holds several readings, a prior that covers the state at any time, or no window."
        )
