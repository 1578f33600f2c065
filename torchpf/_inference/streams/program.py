"""A stream's step as one program: the checks of a row, the filter's row, and the moments."""

import dataclasses
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._compiler import ProgramCache, Unsupported, UserFunction
from ..._compiler.backends import Backend
from ..._compiler.backends.cpu.calls import Interpreter
from ..._compiler.control import select
from ..._compiler.program import Bound
from ..._execution.recompute import without_autocast
from ..._status import Status, muted
from ..state import FilterState
from .adapters import Adapter
from .values import Carried, Concern, Given, Report, Shapes, conformed, packed, shapes_of, unpacked


class Layout(NamedTuple):
    carried: Shapes
    given: Shapes
    dtype: torch.dtype  # of the data, in which the model's functions run


class StepProgram(NamedTuple):
    """`advance` for one model. Its inputs are a `Carried`, a `Given` and the worst `Concern` to put up with."""

    bound: Bound
    layout: Layout
    report: Shapes


class _Constants(NamedTuple):
    row: Any  # see `rows.py`
    layout: Layout
    start: UserFunction | None  # the density at (t, x, u) of a sequence that has none yet


def advance(constants: _Constants, state: Tensor, row: Tensor, tolerated: Tensor) -> tuple[Tensor, Report]:
    """A row that is invalid, that fails, or whose concern is not `tolerated` leaves its sequence as it was."""
    layout, dtype = constants.layout, constants.layout.dtype
    before, given = Carried(*unpacked(state, layout.carried)), Given(*unpacked(row, layout.given)).to(dtype)
    density, t = before.density.to(dtype), given.t
    if constants.start is not None:
        first = torch.where(before.time.isnan(), t, before.time).to(dtype).unsqueeze(-1)
        density = select(density[:, 0].isnan(), constants.start(first, density, given.inputs), density)
    before = before._replace(density=density, inputs=before.inputs.to(dtype), status=before.status.long())
    present = given.fits(before.time) & (before.status == 0)
    after, report = constants.row(before, given, present)
    refused = torch.where(before.status == 0, ~t.isnan() * int(Status.INVALID_ARGUMENT), before.status)
    done = present & (report.status == 0)
    report = report._replace(
        concern=(report.concern * present).double(),
        status=torch.where(present, report.status, refused).double(),
        log_likelihood=torch.where(done, report.log_likelihood, 0),
    )
    after = packed(after._replace(time=t, inputs=given.inputs))
    return select(done & (report.concern <= tolerated), after, state), report


def build(
    adapter: Adapter, state: FilterState, given: Given, start: Any = None, backend: type[Backend] = Interpreter
) -> StepProgram:
    """The program for a model, or `Unsupported`.

    Args:
        state, given: One sequence, and the valid row that brought it there.
        start: A function `(t, x, u)` for the density of a sequence whose density is NaN.
    """
    backend.require()
    state = conformed(dataclasses.replace(state, doses=None, origin=None), given)
    before, given = Carried.of(state), given._replace(y=given.y.nan_to_num(1.0))
    layout = Layout(shapes_of(before), shapes_of(given), dtype := given.y.dtype)

    def view(result: Tensor) -> list[Tensor]:
        if result.shape[2:] != packed(before).shape[1:]:
            return [result]
        return [*adapter.comparable(result[..., : adapter.size].to(dtype)), result[..., adapter.size :]]

    with torch.inference_mode(False), torch.no_grad(), without_autocast(given.y.device), muted():
        try:
            gap = max(adapter.typical_gap(state), 4 * math.ulp(float(given.t)))
            rows = [given._replace(t=given.t + gaps * gap) for gaps in (1, 1, 2)]
            row = adapter.row(state, rows[0])
        except (
            ValueError,
            RuntimeError,
            IndexError,
            TypeError,
        ) as error:  # a fault of the model's comes again in a call
            raise Unsupported(f"it fails on one sequence alone ({str(error).rstrip('.')})") from error
        if start is not None:
            start = UserFunction(start, [given.t.to(dtype), before.density[0], given.inputs[0]], computed=1)
        constants, series = _Constants(row, layout, start), torch.stack([*map(packed, rows)], 1)
        # The check takes its tolerance from the coarsest argument.
        sample = packed(before), series, torch.full_like(series[..., 0], max(Concern), dtype=dtype)
        bound, _ = ProgramCache(advance, 1, backend).find(constants, sample, lambda: sample, view)
    return StepProgram(bound, layout, tuple(tuple(x.shape) for x in bound.program.signature.results[1:]))
