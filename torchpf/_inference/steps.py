"""The filter's moves on a batch: across an interval, through a reading, and by a jump."""

import dataclasses
import functools
from typing import Any

import torch
from torch import Tensor

from .._algebra.frame import Frame, Tilt
from .._analysis.model import plain, recorded_sensor, structure_of
from .._compiler.control import when
from .._execution.backends import Compiler
from .._execution.recompute import Snapshot, recomputed
from .._families.family import Family, Function
from .._model.calling import Reading, When
from .._model.likelihood import Sensor
from .._model.sde import Dynamics
from .._solvers import adaptive, fixed
from .._solvers.default import solver as auto
from .._solvers.default.moments import Crossing, regress
from .._solvers.settings import ADAPTIVE_ORDERS, FIXED_TABLEAUS, Solver
from .._status import Status
from .._timeline.data import Data
from .._timeline.interval import Interval

INTERVAL = len(Interval._fields)  # a row of the data is this many tensors for its interval, and then its reading
_MOST_FUSED = 8  # evaluations of the flow in one graph, whose time to compile grows with them


class Steps:
    """Each move returns a status for each member, and leaves the density of one that fails as it was.

    A `compiler` replaces the pure functions that they are made of with compiled ones.
    """

    snapshot: Snapshot  # of the model, if the solver recomputes
    fused = False  # whether `predict_and_update` is one graph of `torch.compile`

    def __init__(
        self,
        watched: Dynamics,
        family: Family,
        sensor: Sensor,
        solver: Solver,
        stop_at_first: bool,
        compiler: Compiler | None,
        data: Data,
        density: Tensor,
    ) -> None:
        def wrap(function: Function) -> Function:
            return compiler.wrap(function, len(data.y), density.device) if compiler else function

        if solver.method == "auto" and not family.normal:
            solver = dataclasses.replace(solver, method="dopri5")
        self.family, self.sensor, self.solver, self.stop_at_first = family, sensor, solver, stop_at_first
        self.adaptive, traceable = solver.method not in FIXED_TABLEAUS, family.traceable(sensor)
        whole = compiler is not None and compiler.takes_loops(density.device)
        dynamics = watched if whole else plain(watched)
        if whole:
            sensor = recorded_sensor(sensor, data, density[:, : family.d]) if traceable else sensor

        self.constants: Any = dynamics, family, solver.method
        if not self.adaptive:
            squared = dynamics.squared(family.d, density.device) if family.normal else dynamics
            self.constants = squared, family, fixed.tableau(solver.method, solver.steps).like(density)
        if self.automatic:
            normal: Any = family
            settings = *solver._tolerances(family.default_tolerance), solver.max_steps
            form, flow = structure_of(watched, data, family.recorded_nodes), regress if whole else wrap(regress)
            self.constants = Crossing(dynamics, form, normal, data.y.dtype, *settings, flow)
            self._advance: Function = wrap(auto.cross) if whole else auto.cross
            self._crossing: tuple[Function, Any] = auto.cross, self.constants
        else:
            self._advance = wrap(adaptive.field if self.adaptive else fixed.fixed_step)
            self._crossing = fixed.cross, (self.constants, solver.steps)
        self._update: Function = wrap(update) if traceable else update
        self._reading = family.compiled(wrap), sensor
        self._jump: Function = wrap(jump) if family.normal else jump
        self._jumping = None if dynamics.g is None else (self._reading[0], dynamics)
        self.wrap, self.whole = wrap, compiler if whole else None
        self._sweeps = traceable and solver.method not in ADAPTIVE_ORDERS
        if compiler is not None and not (whole or self.adaptive or solver.adjoint) and traceable:
            self.fused = solver.steps * len(FIXED_TABLEAUS[solver.method]) <= _MOST_FUSED
            self._both = wrap(predict_and_update)

    @property
    def automatic(self) -> bool:
        return self.solver.method == "auto"

    def keep(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot

    def predict(self, density: Tensor, status: Tensor, *interval: Any, first_step: Tensor) -> tuple[Tensor, ...]:
        """The density at the interval's end, the status, and the next interval's first step."""
        arguments = (density, status, first_step, *interval)
        return (
            recomputed(self.snapshot, self._predict, *arguments) if self.solver.adjoint else self._predict(*arguments)
        )

    def update(self, density: Tensor, *reading: Tensor | None) -> tuple[Tensor, ...]:
        """The posterior, the reading's log-probability, and the status."""
        return self._update(self._reading, density, *reading)

    def predict_and_update(self, density: Tensor, *row: Tensor | None) -> tuple[Tensor, ...]:
        """Both for the whole batch, if they are `fused`."""
        return self._both((self._crossing[1], self._reading), density, *row)

    @property
    def jumps(self) -> bool:
        return self._jumping is not None

    def jump(self, density: Tensor, t: Tensor, inputs: Tensor | None) -> tuple[Tensor, ...]:
        return self._jump(self._jumping, density, t, inputs)

    def sweep(self, density: Tensor, status: Tensor, *series: Any) -> tuple[Tensor, ...] | None:
        """The results of `whole_pass` at every step from one call, or None if that cannot be compiled."""
        if self.whole is None or not self._sweeps:
            return None
        constants = *self._crossing, self._reading, self._jumping
        return self.whole.scan(whole_pass, constants, (density, status), series, series[:2])

    def _predict(self, density: Tensor, status: Tensor, first_step: Tensor, *interval: Any) -> tuple[Tensor, ...]:
        """Under an adaptive solver, members that failed before are left out."""
        advance = functools.partial(self._advance, self.constants)
        if self.automatic:
            return *when(status == 0, advance, (density, status), density, *interval), first_step
        if not self.adaptive:
            return *fixed.take_steps(advance, self.solver.steps, density, *interval), first_step
        settings = self.family, self.solver, self.stop_at_first
        return adaptive.cross(advance, *settings, density, status, first_step, Interval(*interval))


def whole_pass(constants: Any, density: Tensor, status: Tensor, *series: Any) -> tuple[Tensor, ...]:
    """One step of the loop, as the CPU backend runs it."""
    (cross, crossing, model, jumping), (moving, reading, own, *row) = constants, series
    predict, read, fine = functools.partial(cross, crossing), functools.partial(update, model), torch.zeros_like(status)
    predicted, crossed = when(moving & (status == 0), predict, (density, fine), density, *row[:INTERVAL])
    status, unread = status.maximum(crossed), (predicted, torch.zeros_like(density[:, 0]), fine)
    filtered, log_evidence, found = when(reading & (status == 0), read, unread, predicted, *row[INTERVAL:])
    status, density, jumped = status.maximum(found), filtered, fine
    if jumping is not None:
        given = filtered, *row[INTERVAL : INTERVAL + 2]
        density, jumped = when(own & (status == 0), functools.partial(jump, jumping), (filtered, fine), *given)
    codes = torch.stack([crossed, torch.where(jumped > 0, jumped, found)], -1)
    return density, status.maximum(jumped), predicted, filtered, log_evidence, codes, *model[0].moments(filtered)


def predict_and_update(constants: Any, density: Tensor, *row: Any) -> tuple[Tensor, ...]:
    predicted, crossed = fixed.cross(constants[0], density, *row[:INTERVAL])
    return predicted, crossed, *update(constants[1], predicted, *row[INTERVAL:])


def jump(
    constants: tuple[Family, Dynamics], density: Tensor, t: Tensor, inputs: Tensor | None
) -> tuple[Tensor, Tensor]:
    family, dynamics = constants
    status = family.fault(moved := family.jump(dynamics, When(t, inputs), density), Status.NON_FINITE_JUMP)
    return torch.where((status == 0).unsqueeze(-1), moved, density), status


def update(
    constants: tuple[Family, Sensor],
    density: Tensor,
    t: Tensor,
    inputs: Tensor | None,
    y: Tensor,
    observed: Tensor,
    *tilts: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    (family, sensor), tilt = constants, Tilt(Frame(*tilts[:3]), *tilts[3:]) if tilts else None
    reading = Reading(When(t, inputs), y, observed)
    posterior, log_evidence, status = family.checked(family.update(sensor, reading, density, tilt))
    return torch.where((status <= 0).unsqueeze(-1), posterior, density), log_evidence, status
