"""Writes a stream's program as a C file, with a header."""

import functools
import os
import re
import string
import textwrap
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import Checks, as_tensor
from ..._compiler import Unsupported
from ..._compiler.backends.cpu.calls import Interpreter
from ..._compiler.backends.source import Function, write_function
from ..._compiler.backends.source.expressions import literal
from ..._compiler.ir.schedule import Schedule
from ..._model.calling import When
from ..._model.records import has_records, own_inputs
from ..._status import FilterError, Status, warn
from ..._timeline.data import prepare
from ..state import FilterState
from .adapters import Adapter, adapter_for
from .frozen import Frozen
from .native import NativeStep
from .ordinary import ordinary_step
from .program import StepProgram, build
from .values import REGIMENS, Carried, Concern, Given, Report, conformed, packed, places

_MOST_ITERATIONS = 10**7  # of all the loops of one step together
_INEXACT, _UNSUPPORTED = -1, 100  # the statuses that only C has
_REFUSALS: dict[int, str] = {
    Concern.PULSE: (
        "meets a smooth pulse or edge in time, for which only Python can search. Pass the pulse in inputs, with rows "
        "close enough to follow it"
    ),
    Concern.RECORD: f"has a reset, a steady state or a censored reading, or leaves over {REGIMENS} regimens pending",
}


class _Keeping(Interpreter):
    """It runs the checks of a new program, and keeps the schedule to be written."""

    def __init__(self, schedule: Schedule) -> None:
        super().__init__(schedule)
        self.schedule = schedule


def to_c(model: Any, path: str | os.PathLike[str], y: Any, t: Any, *, inputs: Any = None) -> None:
    """Writes the filter, with its present parameters, as C99 that allocates nothing and needs only `math.h`.

    The header documents the two functions, the shapes, the statuses and the memory that a step needs.

    Args:
        model: A `ProjectionFilter` or a `FilterLayer`. If it cannot be written, `ValueError` gives the reason.
        path: `folder/NAME`, for `NAME.h` and `NAME.c`. NAME begins every name in them.
        y, t, inputs: An example, as for a call. It gives the shapes and the dtype, and the program is tried on it.
    """
    path = Path(path)
    name = path.stem if path.suffix in (".c", ".h") else path.name
    if not re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name):
        raise ValueError(f"The path's last part begins the names in C, so it must be an identifier, but is {name!r}.")
    if not hasattr(model, "_streamed"):
        raise ValueError(f"model must be a ProjectionFilter or a FilterLayer, but is a {type(model).__name__}.")
    adapter = adapter_for(Frozen().copy(model._streamed()).cpu())
    try:
        program, start = _checked_program(adapter, _rows(adapter, y, t, inputs))
    except Unsupported as error:
        raise ValueError(f"The model cannot be written as C, because {error}.") from None
    backend: Any = program.bound.program.backend
    code = write_function(backend.schedule, program.bound.shared, f"{name}_program", most_iterations=_MOST_ITERATIONS)
    fields = _fields(name, program, code, start)
    path.parent.mkdir(parents=True, exist_ok=True)
    for suffix in (".h", ".c"):
        template = string.Template(files(__package__).joinpath(f"filter{suffix}.in").read_text("utf-8"))
        path.with_name(name + suffix).write_text(template.substitute(fields), "utf-8")


def _rows(adapter: Adapter, y: Any, t: Any, inputs: Any) -> Given:
    """The example, checked as by a call. Its tensors are `(B, T, ...)`."""
    inputs = None if inputs is None else as_tensor("inputs", inputs)
    data = prepare(y, t, None if inputs is None else own_inputs(inputs), None, None, resumed=False, hold="constant")
    if inputs is not None and has_records(inputs):
        inputs = inputs.reshape(*data.t.shape, -1)
    else:
        inputs = data.y[..., :0] if data.inputs is None else data.inputs
    rows = adapter.given(
        data.y.masked_fill(~data.observed, torch.nan), data.t.masked_fill(~data.valid, torch.nan), inputs
    )
    if not data.valid.any():
        raise ValueError("The example is all padding.")
    return Given(*(x.detach()[data.valid[:, 0]].cpu() for x in rows))


@torch.no_grad()
def _checked_program(adapter: Adapter, rows: Given) -> tuple[StepProgram, Tensor]:
    """The program, after it has run through the example, and the packed state that a sequence starts from."""
    prior, first = getattr(adapter.model, "prior", None), Given(*(x[:1, 0] for x in rows))
    start = torch.atleast_2d(adapter.first_density(prior, first.y.dtype))
    if len(start) > 1:
        raise Unsupported("its prior is for several sequences")
    function, density = None, start
    if prior is not None and not prior._is_constant:
        function = functools.partial(_density_at, adapter, prior)
        when = When(first.t, first.inputs if first.inputs.shape[-1] else None)
        density = adapter.start(prior._at(when, first.t.isfinite(), first.y.dtype), first.y.dtype)
    state = FilterState(density, first.t * torch.nan, None, torch.zeros(1).long(), adapter.signature, 0, 0.25)
    after, report = ordinary_step(adapter, state := conformed(state, first), first)
    if report.status.any():
        raise _failure(report.status.numpy(), 0)
    program = build(adapter, after, first, function, _Keeping)

    state = state[torch.zeros(len(rows.t), dtype=torch.int64)]
    state.density[:] = start
    native, inexact = NativeStep(program, state, Concern.SEARCH), 0
    for step, row in enumerate(zip(*(x.unbind(1) for x in rows), strict=True)):
        native.given = Given(*row)
        native.run()
        if (worst := int(native.concern.max())) in _REFUSALS:
            raise Unsupported(f"step {step} of the example {_REFUSALS[worst]}")
        if native.status.any():
            raise _failure(native.status, step)
        inexact += int(np.count_nonzero(native.concern))
    if inexact:
        warn(f"The C file will give the status INEXACT for {inexact} of the example's rows. Its header says why.")
    return program, packed(Carried.of(state))[0]


def _density_at(adapter: Adapter, prior: Any, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    """For a prior whose mean is a function. It is NaN where a call would refuse that mean."""
    with Checks(t.device) as checks:
        when = When(t[:, 0], u if u.shape[-1] else None)
        density = adapter.start(prior._at(when, torch.ones(len(t), dtype=torch.bool), x.dtype), x.dtype)
    return torch.where(checks.passed(len(t)).unsqueeze(-1), density, torch.nan).to(x.dtype)


def _failure(statuses: np.ndarray, step: int) -> FilterError:
    status = Status(int(statuses[sequence := int(statuses.nonzero()[0][0])]))
    message = f"The filter failed on the example's sequence {sequence} at step {step}. {status.reason}"
    return FilterError(message, sequence, step, status)


def _fields(name: str, program: StepProgram, code: Function, start: Tensor) -> dict[str, Any]:
    """What the templates leave open."""
    layout = program.layout
    carried = places(layout.carried)[-1].stop
    (channels,), _, (inputs,), (records,) = layout.given
    kept = dict(zip(Carried._fields, places(layout.carried), strict=True))
    report = dict(zip(Report._fields, places(program.report), strict=False))
    statuses = [
        (status.name, int(status), status.reason.split(".")[0].split(":")[0] + ".")
        for status in Status
        if status not in (Status.SUCCESS, Status.INVALID_ARGUMENT)
    ]
    return {
        "name": name,
        "NAME": name.upper(),
        "program": code.text.rstrip(),
        "states": report["mean"].stop - report["mean"].start,
        "channels": channels,
        "inputs": inputs + records,
        "records": f", a row of from_nonmem's: {inputs} of the model's own, then the dosing record" if records else "",
        "kept_time": kept["time"].start,
        "kept_status": kept["status"].start,
        "carried": carried,
        "arguments": code.inputs,
        "results": code.outputs,
        "work": code.work,
        "start": textwrap.fill(
            ", ".join(map(literal, start.tolist())), 116, initial_indent=" " * 4, subsequent_indent=" " * 4
        ),
        "state_bytes": f"{8 * (carried + 1):,}",
        "stack_bytes": f"{8 * (code.inputs + code.outputs + code.work):,}",
        "constant_bytes": f"{code.constant_bytes + 8 * len(start):,}",
        "most_iterations": f"{_MOST_ITERATIONS:,}",
        "precision": str(layout.dtype).removeprefix("torch."),
        "statuses": "\n".join(f"  {name.upper()}_{word} = {code}, /* {why} */" for word, code, why in statuses),
        "invalid": int(Status.INVALID_ARGUMENT),
        "inexact": _INEXACT,
        "unsupported": _UNSUPPORTED,
        "tolerated": int(Concern.SEARCH),
    } | {f"{field}_at": carried + place.start for field, place in report.items()}
