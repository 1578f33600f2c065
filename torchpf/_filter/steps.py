"""The filter's two moves on a batch: across an interval, and through a reading."""

import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._families.family import Family, Function
from .._families.flow import Flow
from .._families.frame import Tilt
from .._model.calling import ModelError, Reading, When
from .._model.likelihood import Sensor
from .._status import Status
from . import adaptive
from .compiled import Compiler, Move
from .recompute import recomputed
from .solver import FIXED_TABLEAUS, Solver


class Steps:
    """Each move returns a status for each member, and leaves the density of one that fails as it was.

    A `compiler` replaces the pure functions at the end of this file with compiled ones.
    """

    def __init__(
        self, flow: Flow, sensor: Sensor, solver: Solver, stop_at_first: bool, compiler: Compiler | None, y: Tensor
    ) -> None:
        def wrap(function: Function) -> Function:
            return compiler.wrap(function, len(y), y.device) if compiler else function

        self.flow, self.sensor, self.solver, self.stop_at_first = flow, sensor, solver, stop_at_first
        self.adaptive, traceable = solver.method not in FIXED_TABLEAUS, flow.family.traceable(sensor)
        self._advance = wrap(field if self.adaptive else fixed_step)
        self._update: Function = wrap(update) if traceable else update
        self._family = flow.family.compiled(wrap)
        self._sweeper = compiler if traceable and not (self.adaptive or solver.adjoint) else None

    def predict(
        self, density: Tensor, start: Tensor, dt: Tensor, inputs: Tensor | None, status: Tensor, *, first_step: Tensor
    ) -> tuple[Tensor, ...]:
        """The density `dt` later, the status, and the next interval's first step."""
        move = self._adaptive if self.adaptive else self._fixed
        arguments = (density, start, dt, inputs, status, first_step)
        return recomputed(move, *arguments) if self.solver.adjoint else move(*arguments)

    def update(self, density: Tensor, *reading: Tensor | None, tilt: Tilt | None) -> tuple[Tensor, ...]:
        """The posterior, the reading's log-probability, and the status."""
        return self._update((self._family, self.sensor, tilt), density, *reading)

    def sweep(self, density: Tensor, moving: Tensor, reading: Tensor, *series: Any) -> tuple[Tensor, ...] | None:
        """Both moves at many steps in one call, or None if that cannot be compiled. Tensors are `(T, B, ...)`.

        Gives the predicted and filtered densities, the log-probabilities, and the status after each move.
        """
        if self._sweeper is None:
            return None
        start, t, dt, held, inputs, y, observed = series
        constants, step = (self.flow, self.solver.method), dt / self.solver.steps
        moves = [Move(fixed_step, constants, moving, (time, step, held)) for time in self._times(start, step)]
        moves.append(Move(update, (self._family, self.sensor, None), reading, (t, inputs, y, observed)))
        try:
            results = self._sweeper.sweep(moves, density)
        except ModelError:  # it comes again step by step, where its place is known
            return None
        if results is None:
            return None
        *crossings, (filtered, log_evidence, read) = results
        return crossings[-1][0], filtered, log_evidence, torch.stack([x for _, x in crossings]).amax(0), read

    def _times(self, start: Tensor, step: Tensor) -> Iterator[Tensor]:
        return itertools.accumulate(itertools.repeat(step, self.solver.steps - 1), initial=start)

    def _fixed(
        self, density: Tensor, start: Tensor, dt: Tensor, inputs: Tensor | None, status: Tensor, first_step: Tensor
    ) -> tuple[Tensor, ...]:
        constants, step, status = (self.flow, self.solver.method), dt / self.solver.steps, torch.zeros_like(status)
        for time in self._times(start, step):
            density, found = self._advance(constants, density, time, step, inputs)
            status = status.maximum(found)
        return density, status, first_step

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
                moved, hint = adaptive.solve(self._field(*interval), first, family, self.solver, float(first_step))
            except adaptive.Stopped as stop:
                for i in stop.culprits.nonzero().squeeze(1).tolist():
                    status[rows[i]] = family.explain(stop.status, first[i], stop.last[i])
                if self.stop_at_first:
                    break
            else:
                return moved if whole else density.index_copy(0, rows, moved), status, first_step.new_tensor(hint)
        return density, status, first_step

    def _field(self, start: Any, dt: Any, inputs: Tensor | None) -> adaptive.Field:
        return lambda s, density, speed: self._advance(self.flow, density, start.addcmul(s, dt), speed * dt, inputs)[0]


def field(flow: Flow, density: Tensor, t: Tensor, dt: Tensor, inputs: Tensor | None) -> tuple[Tensor]:
    """The flow on a clock whose unit is each member's own `dt`."""
    return (flow(t, density, inputs) * dt.to(density.dtype).unsqueeze(-1),)


def fixed_step(
    constants: tuple[Flow, str], density: Tensor, t: Tensor, step: Tensor, inputs: Tensor | None
) -> tuple[Tensor, Tensor]:
    """One step, equal to torchdiffeq's where it has the method. `odeint` waits for the device and cannot be traced."""
    flow, method = constants
    slopes: list[Tensor] = []
    stage, time = density, t
    for weights in FIXED_TABLEAUS[method]:
        slopes.append(flow(time, stage, inputs, step) * step.to(density.dtype).unsqueeze(-1))
        stage, time = density, t + sum(weights) * step
        for weight, slope in zip(weights, slopes, strict=True):
            stage = stage.add(slope, alpha=weight)
    if method == "covariance_euler":
        stage = flow.family.add_in_covariance(density, slopes[0])
    finite = flow.family.is_sound(stage)
    return torch.where(finite.unsqueeze(-1), stage, density), torch.where(finite, 0, _NON_FINITE_STEP)


def update(
    constants: tuple[Family, Sensor, Tilt | None],
    density: Tensor,
    t: Tensor,
    inputs: Tensor | None,
    y: Tensor,
    observed: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    family, sensor, tilt = constants
    posterior, log_evidence, status = family.update(sensor, Reading(When(t, inputs), y, observed), density, tilt)
    found = torch.where(family.is_sound(posterior) & log_evidence.isfinite(), 0, _NON_FINITE_UPDATE)
    status = found if status is None else torch.where(status == 0, found, status)
    return torch.where((status == 0).unsqueeze(-1), posterior, density), log_evidence, status


_NON_FINITE_STEP, _NON_FINITE_UPDATE = int(Status.NON_FINITE_STEP), int(Status.NON_FINITE_UPDATE)
