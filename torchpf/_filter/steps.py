"""The filter's two moves on a batch: across an interval, and through a reading."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._families.flow import Flow
from .._families.frame import Tilt
from .._model.calling import Reading
from .._model.likelihood import Sensor
from .._status import Status
from . import adaptive
from .recompute import recomputed
from .solver import FIXED_TABLEAUS, Solver


class Steps:
    """Each move returns a status for each member, and leaves the density of one that fails as it was."""

    def __init__(self, flow: Flow, sensor: Sensor, solver: Solver, stop_at_first: bool, compiler: Any) -> None:
        self.flow, self.sensor, self.solver, self.stop_at_first = flow, sensor, solver, stop_at_first
        self.adaptive = solver.method not in FIXED_TABLEAUS
        wrap: Callable[..., Any] = compiler or (lambda function: function)
        self._field, self._fixed_step, self._update = wrap(field), wrap(fixed_step), update
        if flow.family.traceable(sensor):
            self._update = wrap(update)

    def predict(
        self, density: Tensor, end: Tensor, dt: Tensor, inputs: Tensor | None, status: Tensor, first_step: Tensor
    ) -> tuple[Tensor, ...]:
        """The density at `end` from that `dt` earlier, the status, and the next interval's first step."""
        move = self._adaptive if self.adaptive else self._fixed
        arguments = (density, end - dt, dt, inputs, status, first_step)
        return recomputed(move, *arguments) if self.solver.adjoint else move(*arguments)

    def update(self, density: Tensor, reading: Reading, tilt: Tilt | None) -> tuple[Tensor, ...]:
        """The posterior, the reading's log-probability, and the status."""
        return (self._update if tilt is None else update)(self.flow, self.sensor, density, reading, tilt)

    def _fixed(
        self, density: Tensor, start: Tensor, dt: Tensor, inputs: Tensor | None, status: Tensor, first_step: Tensor
    ) -> tuple[Tensor, ...]:
        moved, step = density, dt / self.solver.steps
        for _ in range(self.solver.steps):
            moved, start = self._fixed_step(self.flow, self.solver.method, moved, start, step, inputs)
        finite = _finite(moved)
        status = torch.where(finite, 0, int(Status.NON_FINITE_STEP))
        return torch.where(finite.unsqueeze(-1), moved, density), status, first_step

    def _adaptive(
        self, density: Tensor, start: Tensor, dt: Tensor, inputs: Tensor | None, status: Tensor, first_step: Tensor
    ) -> tuple[Tensor, ...]:
        """Members that fail, or failed before, are left out and the rest solved again."""
        family, status = self.flow.family, status.clone()
        while len(rows := (status == 0).nonzero().squeeze(1)):
            whole = len(rows) == len(status)
            first, *interval = (x if whole or x is None else x[rows] for x in (density, start, dt, inputs))
            assert first is not None
            try:
                along = functools.partial(self._field, self.flow, *interval)
                moved, hint = adaptive.solve(along, first, family, self.solver, float(first_step))
            except adaptive.Stopped as stop:
                for i in stop.culprits.nonzero().squeeze(1).tolist():
                    status[rows[i]] = family.explain(stop.status, first[i], stop.last[i])
                if self.stop_at_first:
                    break
            else:
                return moved if whole else density.index_copy(0, rows, moved), status, first_step.new_tensor(hint)
        return density, status, first_step


def field(flow: Flow, start: Tensor, dt: Tensor, inputs: Tensor | None, s: Any, density: Tensor) -> Tensor:
    """The flow in s, which runs from 0 to 1 over each member's own interval."""
    return flow(start + s * dt, density, inputs) * dt.to(density.dtype).unsqueeze(-1)


def fixed_step(
    flow: Flow, method: str, density: Tensor, start: Tensor, dt: Tensor, inputs: Tensor | None
) -> tuple[Tensor, Tensor]:
    """One step of torchdiffeq's method of that name. `odeint` itself waits for the device, and cannot be traced."""
    slopes: list[Tensor] = []
    stage, s = density, 0.0
    for weights in FIXED_TABLEAUS[method]:
        slopes.append(field(flow, start, dt, inputs, s, stage))
        change = slopes[0] * weights[0]
        for weight, slope in zip(weights[1:], slopes[1:], strict=True):
            change = change.add(slope, alpha=weight)
        stage, s = density + change, sum(weights)
    return stage, start + dt


def update(flow: Flow, sensor: Sensor, density: Tensor, reading: Reading, tilt: Tilt | None) -> tuple[Tensor, ...]:
    posterior, log_evidence, status = flow.family.update(sensor, reading, density, tilt)
    found = torch.where(_finite(posterior) & log_evidence.isfinite(), 0, int(Status.NON_FINITE_UPDATE))
    status = found if status is None else torch.where(status == 0, found, status)
    return torch.where((status == 0).unsqueeze(-1), posterior, density), log_evidence, status


def _finite(density: Tensor) -> Tensor:
    return density.isfinite().all(-1)
