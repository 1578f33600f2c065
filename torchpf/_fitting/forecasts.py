"""Scoring each reading by forecasts from some rows before it."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from .._inference.module import ProjectionFilter
from .._inference.output import FilterOutput
from .._status import FilterError

_OVERLAP = 4  # forecasts that cover a row


@contextlib.contextmanager
def scoring_forecasts(model: nn.Module, horizon: int, first: Tensor | None) -> Iterator[None]:
    """Within it, the step log-likelihoods of the model's filters are those of forecasts, which start at `first`.

    It hooks the filters, so that a module around one may prepare its arguments in any way.
    """
    calls = []

    def rescore(part: Any, _: Any, out: FilterOutput) -> FilterOutput:
        calls.append(part)
        try:
            return _rescored(part, out, horizon, first)
        except FilterError as error:
            message = f"A forecast over horizon={horizon} rows failed: try a shorter one first. {error.status.reason}"
            raise FilterError(message, 0, error.step, error.status) from None

    with contextlib.ExitStack() as hooks:
        for part in model.modules():
            if isinstance(part, ProjectionFilter):
                hooks.enter_context(part.register_forward_hook(rescore))
        yield
    if not calls:
        raise ValueError("horizon needs a ProjectionFilter, or a module that holds one and calls it.")


def _rescored(model: ProjectionFilter, out: FilterOutput, horizon: int, first: Tensor | None) -> FilterOutput:
    """Each row gets the mean, over the forecasts that cover it, of its reading's log-probability."""
    whole = _Rows.of(out)
    batch, total = whole.t.shape
    place = torch.arange(total, device=whole.t.device)
    offset = place if first is None else place - first.unsqueeze(1)
    usable = ~whole.t.isnan() & (out.status.view(-1, 1) == 0)
    sequence, start = (usable & (offset >= 0) & (offset % -(-horizon // _OVERLAP) == 0)).nonzero(as_tuple=True)
    if not len(sequence):
        return out

    # A forecast starts from the density predicted for its first row, and takes no reading.
    rows = start.unsqueeze(1) + place[:horizon]
    beyond, rows = rows >= total, rows.clamp(max=total - 1)
    ahead = whole.at(sequence.unsqueeze(1), rows)
    ahead = dataclasses.replace(ahead, t=ahead.t.masked_fill(beyond, torch.nan))
    forecast = dataclasses.replace(ahead, y=torch.full_like(ahead.y, torch.nan)).filtered(model, out)
    ahead = dataclasses.replace(ahead, predicted=forecast.prediction._density)

    # Each of its rows is then a sequence of its own, which takes one reading and no time.
    which, lead = (~ahead.y.isnan().all(-1) & ~ahead.t.isnan() & (forecast.status == 0)[:, None]).nonzero(as_tuple=True)
    status = out.status.view(-1).scatter_reduce(0, sequence, forecast.status, "amax")
    scores = out.step_log_likelihood.new_zeros(batch * total)
    if len(which):
        read = ahead.at(which.unsqueeze(1), lead.unsqueeze(1)).filtered(model, out)
        status = status.scatter_reduce(0, sequence[which], read.status, "amax")
        cell = sequence[which] * total + rows[which, lead]
        scores = scores.index_add(0, cell, read.log_likelihood) / cell.bincount(minlength=len(scores)).clamp(min=1)
    scores = scores.view(batch, total).masked_fill(status.unsqueeze(1) != 0, 0).view_as(out.t)
    return dataclasses.replace(
        out, step_log_likelihood=scores, log_likelihood=scores.sum(-1), status=status.view_as(out.status)
    )


@dataclasses.dataclass(frozen=True)
class _Rows:
    """A batch, with the density before each of its readings."""

    y: Tensor
    t: Tensor
    inputs: Tensor | None
    predicted: Tensor

    @classmethod
    def of(cls, out: FilterOutput) -> "_Rows":
        parts: list[Any] = [out._y, out.t, out.prediction._when.inputs, out.prediction._density]
        return cls(*(x if x is None or out.t.ndim == 2 else x.unsqueeze(0) for x in parts))

    def at(self, *index: Tensor) -> "_Rows":
        inputs = None if self.inputs is None else self.inputs[index]
        return _Rows(self.y[index], self.t[index], inputs, self.predicted[index])

    def filtered(self, model: ProjectionFilter, like: FilterOutput) -> FilterOutput:
        """From the first row's density on."""
        state = dataclasses.replace(
            like.state,
            density=self.predicted[:, 0],
            time=self.t[:, 0],
            inputs=None if self.inputs is None else self.inputs[:, 0],
            status=like.status.new_zeros(len(self.t)),
        )
        return model.forward(self.y, self.t, inputs=self.inputs, state=state)  # past the hook
