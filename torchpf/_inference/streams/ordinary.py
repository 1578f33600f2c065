"""A stream's step by ordinary calls of the filter, which any model can take."""

import dataclasses

import torch

from ..._status import Status, muted
from ..state import FilterState
from .adapters import Adapter
from .values import Given, Report

_DROPPED = r"\d+ of \d+ sequences failed"


@torch.no_grad()
def ordinary_step(adapter: Adapter, before: FilterState, given: Given) -> tuple[FilterState, Report]:
    """It does what `advance` does. A sequence is left as it was by making its row padding."""
    invalid = ~(given.fits(before.time) | given.t.isnan())
    status = torch.where(before.status == 0, invalid * int(Status.INVALID_ARGUMENT), before.status)
    resumed, (y, t, inputs) = dataclasses.replace(before, status=(none := 0 * status)), given.as_arguments()
    if given.records.shape[-1]:  # a call knows records by their last column, which padding may lack
        inputs = torch.cat([given.inputs, given.records[:, :-1], torch.full_like(y[:, 0, :1], -torch.inf)], -1)[:, None]
    while True:
        with muted(_DROPPED):
            out = adapter.model(y, t.masked_fill(status.unsqueeze(1) != 0, torch.nan), inputs=inputs, state=resumed)
        if not (failed := (status == 0) & (out.status != 0)).any():
            break
        status = torch.where(failed, out.status, status)
    moments = out.mean[:, 0], out.std[:, 0], out.covariance[:, 0] if adapter.has_covariance else None
    report = Report(none, status, out.gated[:, 0] if adapter.has_gate else none > 0, out.log_likelihood, *moments)
    return dataclasses.replace(out.state, status=before.status), report
