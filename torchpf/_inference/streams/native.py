"""A stream's program on buffers that are bound once. The state stays in them from step to step."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..state import FilterState
from .program import StepProgram
from .values import Carried, Given, Report, packed, places, unpacked

_DTYPES: dict[str, Any] = {"status": np.int64, "gated": np.bool_}


class NativeStep:
    """Write a row into `y`, `t` and `inputs`, and call `run`. The `report` then has a row for each sequence."""

    def __init__(self, program: StepProgram, state: FilterState, tolerated: int) -> None:
        self.program, layout = program, program.layout
        self._step = step = program.bound.program.backend.bind(program.bound.shared, len(state.density))
        size = places(layout.carried)[-1].stop
        self._state, self._row, self.tolerated = step.inputs[:, :size], step.inputs[:, size:-1], step.inputs[:, -1]
        (m,), *_ = layout.given
        self.y, self.t, self.inputs = self._row[:, :m], self._row[:, m], self._row[:, m + 1 :]
        self.time = self._state[:, places(layout.carried)[Carried._fields.index("time")].start]
        self.run, self.report = step.run, step.outputs[:, size:]
        self.concern, self.status = self.report[:, 0], self.report[:, 1]
        self._fields = dict(zip(Report._fields, zip(places(program.report), program.report, strict=True), strict=False))
        self._dtype = np.float32 if layout.dtype == torch.float32 else np.float64
        self.state, self.tolerated[:] = state, tolerated

    @property
    def state(self) -> FilterState:
        return Carried(*unpacked(torch.from_numpy(self._state.copy()), self.program.layout.carried)).into(self._like)

    @state.setter
    def state(self, state: FilterState) -> None:
        self._like, self._state[:] = state, packed(Carried.of(state)).numpy()

    @property
    def given(self) -> Given:
        layout = self.program.layout
        return Given(*unpacked(torch.from_numpy(self._row.copy()), layout.given)).to(layout.dtype)

    @given.setter
    def given(self, given: Given) -> None:
        self._row[:] = packed(given).numpy()

    def overwrite(self, rows: Tensor, report: Report) -> None:
        """Puts another result in these sequences' place."""
        self.report[rows.numpy()] = packed(report)[rows].numpy()

    def read(self, report: np.ndarray, index: Any, name: str) -> Tensor:
        """One field of a copy of `report`, for the sequences at `index`."""
        if name not in self._fields:
            raise ValueError(NO_COVARIANCE)
        place, shape = self._fields[name]
        values = report[:, place].astype(_DTYPES.get(name, self._dtype))
        return torch.from_numpy(values.reshape(len(report), *shape)[index])


NO_COVARIANCE = (
    "A stream of heads gives no covariance, which would be mostly zeros. Use std, or forecast from its state."
)
