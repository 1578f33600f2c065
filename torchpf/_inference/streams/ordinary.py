"""A stream's step by ordinary calls of the filter, which any model can take."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from ..._status import Status, muted
from ..state import FilterState
from .values import Given, Report, carried_by

_DROPPED = r"\d+ of \d+ sequences failed"


def ordinary_step(model: Any, before: FilterState, given: Given, covariance: bool) -> tuple[FilterState, Report]:
    """As `advance`, for a model with `on_failure="mask"`. A sequence is left as it was by making its row padding."""
    invalid = ~(given.fits(carried_by(before)) | given.t.isnan())
    status = torch.where(before.status == 0, invalid * int(Status.INVALID_ARGUMENT), before.status)
    y, inputs = given.y.unsqueeze(1), given.inputs.unsqueeze(1) if given.inputs.shape[-1] else None
    resumed = _with_status(before, torch.zeros_like(status))
    while True:
        with torch.no_grad(), muted(_DROPPED):
            out = model(y, given.t.masked_fill(status != 0, torch.nan).unsqueeze(1), inputs=inputs, state=resumed)
        if not (failed := (status == 0) & (out.status != 0)).any():
            break
        status = torch.where(failed, out.status, status)
    moments = out.mean[:, 0], out.std[:, 0], out.covariance[:, 0] if covariance else None
    return _with_status(out.state, before.status), Report(
        torch.zeros_like(status), status, out.log_likelihood, *moments
    )


def _with_status(state: FilterState, status: Tensor) -> FilterState:
    return dataclasses.replace(state, status=status)
