"""The three moves of a filter, bound to one call: predict, update and jump."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._analysis.model import recorded_sensor
from .._compiler.control import select
from .._execution.runners import active_runner, compilable
from .._model.calling import Reading, When
from .._model.likelihood import Likelihood, Sensor
from .._model.sde import Dynamics
from .._model.sensor import GaussianNoise
from .._solvers.method import Belief, Equation, Propagator
from .._solvers.settings import Solver
from .._status import Status
from .._timeline.breaks import Timeline


class Update(NamedTuple):
    """A posterior and the reading's log-probability. A family need give no status: NaN in either is a failure."""

    density: Tensor
    log_evidence: Tensor
    status: Any = None


class Moves(NamedTuple):
    """What the driver runs. No move raises for a sequence: each gives a status, and leaves one that fails as it was."""

    predict: Any  # (Belief, Interval) -> Belief
    update: Any  # (density, Reading) -> Update
    jump: Any  # (Belief, When) -> Belief; or None
    adaptive: bool = True  # whether they make the host wait for the device
    shares_steps: bool = False  # see `Method`
    traceable: bool = False  # whether the CPU backend can follow all three
    short: bool = False  # whether they are few enough operations for one graph of `torch.compile`
    report: Any = None  # (StepRecord) -> StepRecord: changes what the driver keeps of each step
    # An update that makes all three traceable. A pass in which it gives a status of its own is run again with `update`.
    trial_update: Any = None


class Plan(NamedTuple):
    """How to filter one batch. The moves may be those of a simpler family, whose densities `embed` turns into ours."""

    moves: Moves
    start: Tensor
    embed: Callable[[Tensor], Tensor] | None = None


class Problem(NamedTuple):
    """The model and the data of one call."""

    flow: nn.Module | None  # see `Equation`
    dynamics: Dynamics
    sensor: Sensor
    solver: Solver
    timeline: Timeline
    start: Tensor  # the densities `(B, size)` before the first row
    stop_at_first: bool  # whether one sequence's failure ends the call

    @torch.no_grad()
    def censored(self, family: Any) -> Tensor:
        """For a sensor with limits, which readings `(B, rows, m)` are at one."""
        data, centre = self.timeline.data, family.centre(self.start)
        assert isinstance(self.sensor, GaussianNoise)
        assert self.sensor.limits is not None
        x = centre[:, None, None].expand(*data.t.shape, 1, -1)
        _, side = self.sensor.limits.at(data.when, x).censor(data.y, data.observed)
        return side != 0

    def propagator(self, family: Any) -> Propagator:
        """The solver's method, prepared for this family's densities."""
        method, data = self.solver._method(family), self.timeline.data
        settings = self.solver._settings(family.default_tolerance, self.stop_at_first)
        prepared = method.prepare(Equation(self.dynamics, family, data.y.dtype, self.flow), settings, data)
        return Propagator(method, prepared, self.solver.adjoint)

    def sensor_for(self, family: Any) -> Sensor:
        """The sensor, with what this family can use of its structure, and recorded if the update is to be a program."""
        sensor, data = self.sensor, self.timeline.data
        if isinstance(sensor, Likelihood):
            sensor = family.analyse(sensor, data, family.centre(self.start))
        if active_runner().traces and family.traceable(sensor):
            return recorded_sensor(sensor, data, family.centre(self.start))
        return sensor


class Updater(NamedTuple):
    family: Any
    sensor: Sensor

    @compilable("update", only_if=lambda self, *_: self.family.traceable(self.sensor))
    def __call__(self, density: Tensor, reading: Reading) -> Update:
        found = Update(*self.family.update(self.sensor, reading, density))
        posterior = like_result(self.family, "update", found.density, density)
        log_evidence = like_result(self.family, "update", found.log_evidence, density[:, 0])
        found = checked(self.family, Update(posterior, log_evidence, found.status))
        return found._replace(density=select(found.status <= 0, found.density, density))


class Jumper(NamedTuple):
    family: Any
    dynamics: Dynamics

    @compilable("jump", only_if=lambda self, *_: self.family.normal)
    def __call__(self, before: Belief, when: When) -> Belief:
        after = like_result(self.family, "jump", self.family.jump(self.dynamics, when, before.density), before.density)
        status = self.family.fault(after, Status.NON_FINITE_JUMP)
        return before._replace(density=select(status == 0, after, before.density), status=status)


def like_result(family: Any, method: str, result: Tensor, like: Tensor) -> Tensor:
    """What a family's method gave, in the dtype of `like`, whose shape it must have."""
    if result.shape != like.shape:
        raise ValueError(f"{family}.{method} must give shape {tuple(like.shape)}, but gave {tuple(result.shape)}.")
    return result.to(like.dtype)


def checked(family: Any, update: Update) -> Update:
    """The update with a status, which is a failure wherever its results are not finite."""
    density, log_evidence, status = update
    failed = ~(family.is_valid(density) & (log_evidence.abs() < torch.inf))
    if status is None:
        return Update(density, log_evidence, failed * int(Status.NON_FINITE_UPDATE))
    return Update(density, log_evidence, status.masked_fill(failed & (status <= 0), int(Status.NON_FINITE_UPDATE)))
