"""A stream's program on buffers that are bound once. The state stays in them from step to step."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import EXACT_INTEGERS
from ..state import FilterState
from .program import StepProgram
from .values import ALL, NO_COVARIANCE, ONE, Carried, Given, Report, packed, places, unpacked

_FLOATS = torch.float64, torch.float32


class NativeStep:
    """Call `load` or set `given`, and then call `run`. The `report` then has a row for each sequence.

    `read(report, index, name)` gives one field of a copy of that, for the sequences at `index`.
    """

    def __init__(self, program: StepProgram, state: FilterState, tolerated: int) -> None:
        self._layout = layout = program.layout
        step = program.bound.program.backend.bind(program.bound.shared, len(state.density))
        size, ((m,), *_) = places(layout.carried)[-1].stop, layout.given
        self.kept, self._row, self.tolerated = step.inputs[:, :size], step.inputs[:, size:-1], step.inputs[:, -1]
        self._y, self._t, self._inputs = self._row[:, :m], self._row[:, m], self._row[:, m + 1 :]
        self._indices: dict[tuple[int, ...], Any] = {self._y.shape: ALL} | ({(m,): ONE} if len(self._y) == 1 else {})
        self.time = self.kept[:, places(layout.carried)[Carried._fields.index("time")].start]
        self.run, self.report = step.run, step.outputs[:, size:]
        self.concern, self.status = self.report[:, 0], self.report[:, 1]
        self.read = functools.partial(_read, _fields(program))
        self.state, self.tolerated[:] = state, tolerated

    @property
    def state(self) -> FilterState:
        return Carried(*unpacked(torch.from_numpy(self.kept.copy()), self._layout.carried)).into(self._like)

    @state.setter
    def state(self, state: FilterState) -> None:
        self._like, self.kept[:] = state, packed(Carried.of(state)).numpy()

    @property
    def given(self) -> Given:
        return Given(*unpacked(torch.from_numpy(self._row.copy()), self._layout.given)).to(self._layout.dtype)

    @given.setter
    def given(self, given: Given) -> None:
        self._row[:] = packed(given).numpy()

    def load(self, y: Any, t: Any, inputs: Any) -> Any:
        """Takes a row of plain floats in the right shapes, and gives the index for its results. Otherwise None."""
        if (y := _floats(y)) is None or (index := self._indices.get(y.shape)) is None:
            return None
        if not isinstance(t, float) and ((t := _floats(t)) is None or t.shape not in ((), self._t.shape)):
            return None
        if inputs is not None:
            if (inputs := _floats(inputs)) is None or inputs.shape not in (self._inputs.shape, self._inputs.shape[1:]):
                return None
            self._inputs[...] = inputs
        elif self._inputs.size:
            return None
        self._y[...], self._t[...] = y, t
        return index

    def overwrite(self, rows: Tensor, report: Report) -> None:
        """Puts another result in these sequences' place."""
        self.report[rows.numpy()] = packed(report)[rows].numpy()


def _floats(value: Any) -> np.ndarray | None:
    if type(value) is np.ndarray:
        return value if value.dtype.kind == "f" else None
    if type(value) is Tensor:
        return value.numpy() if value.dtype in _FLOATS and value.is_cpu and not value.requires_grad else None
    if type(value) is int:
        return np.array(value, np.float64) if abs(value) <= EXACT_INTEGERS else None
    if type(value) in (list, tuple) and len(value) == 1 and type(value[0]) is list:
        return None if (row := _floats(value[0])) is None else row[None]
    return np.array(value) if type(value) in (list, tuple) and all(type(x) is float for x in value) else None


def _fields(program: StepProgram) -> dict[str, tuple[slice, tuple[int, ...], type]]:
    """The columns, the shape and the type of each."""
    real = np.float32 if program.layout.dtype == torch.float32 else np.float64
    types: dict[str, type] = {"status": np.int64, "gated": np.bool_}
    fields = zip(Report._fields, places(program.report), program.report, strict=False)
    return {name: (place, shape, types.get(name, real)) for name, place, shape in fields}


def _read(fields: dict[str, Any], report: np.ndarray, index: Any, name: str) -> Tensor:
    if name not in fields:
        raise ValueError(NO_COVARIANCE)
    place, shape, kind = fields[name]
    values = report[index, place].astype(kind)
    return torch.from_numpy(values if len(shape) == 1 else values.reshape((*values.shape[:-1], *shape)))
