"""`fit`'s `horizon`: scores each reading by forecasts that start some rows before it."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._bundles import map_tensors
from .._inference.module import ProjectionFilter
from .._inference.output import FilterOutput
from .._status import FilterError
from .calls import modules_of

_OVERLAP = 4  # about this many forecasts cover each row. One from every row would cost `horizon` passes.


@contextlib.contextmanager
def scoring_forecasts(model: nn.Module, horizon: int, warm_up: Tensor | None) -> Iterator[None]:
    """Within this, the model's filters give the log-likelihoods of forecasts that start after `Batch.warm_up`.

    It hooks the filters, so that a module around one may prepare its arguments in any way.
    """
    calls = []

    def rescore(part: Any, _: Any, out: FilterOutput) -> FilterOutput:
        if part.sde.doses is not None:
            raise ValueError("horizon cannot go with doses, since its forecasts would lack those that are pending.")
        calls.append(part)
        try:
            return _rescored(part, out, horizon, warm_up)
        except FilterError as error:
            message = f"A forecast over horizon={horizon} rows failed: try a shorter one first. {error.status.reason}"
            raise FilterError(message, 0, error.step, error.status) from None

    with contextlib.ExitStack() as hooks:
        for part in modules_of(model, ProjectionFilter):
            hooks.enter_context(part.register_forward_hook(rescore))
        yield
    if not calls:
        raise ValueError("horizon needs a ProjectionFilter, or a module that holds one and calls it.")


def _rescored(model: ProjectionFilter, out: FilterOutput, horizon: int, warm_up: Tensor | None) -> FilterOutput:
    """`out`, with each reading's log-likelihood replaced by its mean over the forecasts that cover its row."""
    whole = _Rows.of(out)
    batch, total = whole.t.shape
    row_numbers = torch.arange(total, device=whole.t.device)
    offset = row_numbers if warm_up is None else row_numbers - warm_up.unsqueeze(1)
    usable = ~whole.t.isnan() & (out.status.view(-1, 1) == 0)
    sequence, start = (usable & (offset >= 0) & (offset % math.ceil(horizon / _OVERLAP) == 0)).nonzero(as_tuple=True)
    if not len(sequence):
        return out

    # A forecast starts from the density predicted for its first row, and takes no reading.
    rows = start.unsqueeze(1) + row_numbers[:horizon]
    beyond, rows = rows >= total, rows.clamp(max=total - 1)
    ahead = whole.at(sequence.unsqueeze(1), rows)
    ahead = ahead._replace(t=ahead.t.masked_fill(beyond, torch.nan))
    forecast = ahead._replace(y=torch.full_like(ahead.y, torch.nan)).filtered(model, out)
    ahead = ahead._replace(predicted=forecast.prediction._density)

    # To score a reading, its row of the forecast is filtered as a sequence of its own: one update, and no time.
    scored = ~ahead.y.isnan().all(-1) & ~ahead.t.isnan() & (forecast.status == 0)[:, None]
    forecast_index, lead = scored.nonzero(as_tuple=True)
    status = out.status.view(-1).scatter_reduce(0, sequence, forecast.status, "amax")
    scores = out.step_log_likelihood.new_zeros(batch * total)
    if len(forecast_index):
        updated = ahead.at(forecast_index.unsqueeze(1), lead.unsqueeze(1)).filtered(model, out)
        status = status.scatter_reduce(0, sequence[forecast_index], updated.status, "amax")
        cell = sequence[forecast_index] * total + rows[forecast_index, lead]
        scores = scores.index_add(0, cell, updated.log_likelihood) / cell.bincount(minlength=len(scores)).clamp(min=1)
    scores = scores.view(batch, total).masked_fill(status.unsqueeze(1) != 0, 0).view_as(out.t)
    status = status.view_as(out.status)
    return dataclasses.replace(out, step_log_likelihood=scores, log_likelihood=scores.sum(-1), status=status)


class _Rows(NamedTuple):
    """A batch `(B, T, ...)`, with the density that was predicted for each row before its reading."""

    y: Tensor
    t: Tensor
    inputs: Tensor | None
    predicted: Tensor

    @classmethod
    def of(cls, out: FilterOutput) -> "_Rows":
        rows = cls(out._y, out.t, out.prediction._when.inputs, out.prediction._density)
        return rows if out.t.ndim == 2 else map_tensors(lambda x: x.unsqueeze(0), rows)

    def at(self, sequences: Tensor, rows: Tensor) -> "_Rows":
        return map_tensors(lambda x: x[sequences, rows], self)

    def filtered(self, model: ProjectionFilter, like: FilterOutput) -> FilterOutput:
        """Filters these rows, starting from the density predicted for the first."""
        state = dataclasses.replace(
            like.state,
            density=self.predicted[:, 0],
            time=self.t[:, 0],
            inputs=None if self.inputs is None else self.inputs[:, 0],
            status=like.status.new_zeros(len(self.t)),
        )
        return model.forward(self.y, self.t, inputs=self.inputs, state=state)  # `forward` skips the hook
