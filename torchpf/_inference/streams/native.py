"""A stream's program on buffers that are bound once. The state stays in them from step to step."""

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..state import FilterState
from .program import StepProgram
from .values import Carried, Given, Report, carried_by, packed, places, unpacked


class NativeStep:
    """Write a row into `y`, `t` and `inputs`, and call `run`. The `report` then has a row for each sequence."""

    def __init__(self, program: StepProgram, state: FilterState, tolerated: int) -> None:
        self.program, layout = program, program.layout
        self._step = step = program.bound.program.backend.bind(program.bound.shared, len(state.density))
        size = places(layout.carried)[-1].stop
        self._state, self._row, self.tolerated = step.inputs[:, :size], step.inputs[:, size:-1], step.inputs[:, -1]
        self.y, t, self.inputs = (self._row[:, place] for place in places(layout.given))
        self.t, self.run, self.report = t[:, 0], step.run, step.outputs[:, size:]
        self.concern, self.status = self.report[:, 0], self.report[:, 1]
        self._fields = dict(zip(Report._fields, zip(places(program.report), program.report, strict=True), strict=False))
        self._dtype = np.float32 if layout.dtype == torch.float32 else np.float64
        self.state, self.tolerated[:] = state, tolerated

    @property
    def state(self) -> FilterState:
        layout = self.program.layout
        kept = Carried(*(x.clone() for x in unpacked(torch.from_numpy(self._state), layout.carried)))
        inputs = kept.inputs.to(layout.dtype) if kept.inputs.shape[-1] else None
        density, status = kept.density.to(layout.dtype), kept.status.long()
        return dataclasses.replace(self._like, density=density, time=kept.time, inputs=inputs, status=status)

    @state.setter
    def state(self, state: FilterState) -> None:
        self._like, self._state[:] = state, packed(carried_by(state)).numpy()

    @property
    def given(self) -> Given:
        y, t, inputs = unpacked(torch.from_numpy(self._row.copy()), self.program.layout.given)
        return Given(y.to(self.program.layout.dtype), t, inputs.to(self.program.layout.dtype))

    def overwrite(self, rows: Tensor, report: Report) -> None:
        """Puts another result in these sequences' place."""
        self.report[rows.numpy()] = packed(report)[rows].numpy()

    def read(self, report: np.ndarray, index: Any, name: str) -> Tensor:
        """One field of a copy of `report`, for the sequences at `index`."""
        if name not in self._fields:
            raise ValueError(NO_COVARIANCE)
        place, shape = self._fields[name]
        values = report[:, place].astype(np.int64 if name == "status" else self._dtype)
        return torch.from_numpy(values.reshape(len(report), *shape)[index])


NO_COVARIANCE = (
    "A stream of heads gives no covariance, which would be mostly zeros. Use std, or forecast from its state."
)
