"""What a solver is given, and what it must do."""

import abc
import functools
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from .._execution.recompute import recomputed
from .._model.calling import When
from .._model.sde import Dynamics
from .._status import Status
from .._timeline.data import Data
from .._timeline.interval import Interval


class Belief(NamedTuple):
    """What the filter carries from one move to the next. A move that fails leaves the density as it was."""

    density: Any  # (B, size), or for heads a bundle
    status: Any  # (B,): 0 for success, a positive `Status` for a failure, or a negative caution
    first_step: Tensor | None = None  # if a method `shares_steps`: the fraction of the next interval to try first


class Coordinates(abc.ABC):
    """What solvers need of a family whose densities are vectors that follow an ODE. Only `rate` must be written."""

    default_tolerance: ClassVar[float] = 1e-5

    @abc.abstractmethod
    def rate(self, sde: Dynamics, when: When, density: Tensor, step: Tensor | None) -> Tensor:
        """The density's time derivative under the Fokker–Planck equation, projected onto the family.

        `step` is the solver's step if that is fixed, for a family that must hold back to stay stable.
        """

    @abc.abstractmethod
    def fault(self, density: Tensor, status: Status) -> Tensor:
        """0 for each density that is valid, and `status` for the others."""

    def double_rate(self, sde: Dynamics, when: When, density: Tensor, step: Any, dtype: torch.dtype) -> Tensor:
        """`rate` for a solver that keeps its stages in float64, while the model's functions run in `dtype`."""
        return self.rate(sde, when, density.to(dtype), step).double()

    def tolerance(self, before: Tensor, after: Tensor, rtol: float, atol: float) -> Tensor:
        """The error that an adaptive step from `before` to `after` may make in each coordinate."""
        return atol + rtol * torch.maximum(before.abs(), after.abs())

    def widening(self, rate: Tensor) -> Tensor:
        """The fastest relative growth of a variance. If it is large, adaptive steps start short."""
        return torch.zeros_like(rate[..., 0])

    def explain(self, status: Status, first: Tensor, last: Tensor) -> Status:
        """Why the solver stopped at `last` on its way from `first`, if the family knows better than `status`."""
        return status

    def add_in_covariance(self, density: Tensor, change: Tensor) -> Tensor:
        """`density + change` to first order, along the line that is straight in the covariance."""
        raise ValueError(f'"covariance_euler" needs the method `add_in_covariance`, which {self} lacks. Use "euler".')


class Equation(NamedTuple):
    """The ODE that a family's densities follow during one call of the filter: `model.flow`, with its SDE bound."""

    dynamics: Dynamics
    family: Any  # with `Coordinates`
    dtype: torch.dtype  # of the data, in which the model's functions run
    flow: nn.Module | None  # None when compiled, since a program cannot call a module's hooks

    def rate(self, when: When, density: Tensor, step: Tensor | None = None) -> Tensor:
        """The time derivative of densities `(B, size)`, which are in the data's dtype or in float64."""
        if self.flow is None:
            return self.evaluate(when, density, step)
        return self.flow(when.t, density, when.inputs, step, equation=self, inflow=when.inflow)

    def evaluate(self, when: When, density: Tensor, step: Tensor | None) -> Tensor:
        """What `Flow.forward` does for `rate`."""
        if density.dtype == self.dtype:
            return self.family.rate(self.dynamics, when, density, step).to(self.dtype)
        return self.family.double_rate(self.dynamics, when, density, step, self.dtype)


class Settings(NamedTuple):
    """Those of a `Solver`, with its tolerances filled in."""

    rtol: float
    atol: float
    steps: int
    max_steps: int
    stop_at_first: bool  # whether one sequence's failure ends the call, so that the others need not finish


class Method(abc.ABC):
    """One way to propagate densities across intervals. To add one, subclass this and list it in `settings.METHODS`."""

    adaptive = False  # it chooses its steps from values, so it makes the host wait for the device
    follows_switches = False  # its gradient includes how the crossing of a switch on the state moves
    takes_points = False  # it can start from a state that is known exactly
    shares_steps = False  # a batch takes those steps together, which cannot be compiled

    def prepare(self, equation: Equation, settings: Settings, data: Data) -> Any:
        """What `propagate` needs, worked out once for a call. To be compiled, it must be a tuple, named or nested."""
        return equation, settings

    @abc.abstractmethod
    def propagate(self, prepared: Any, start: Belief, interval: Interval) -> Belief:
        """The belief at the end of each sequence's interval. A failure is a status, and never an exception."""

    def evaluations(self, steps: int) -> float:
        """How often it evaluates the rate in an interval under `Solver(steps=)`, if that is known beforehand."""
        return torch.inf


class Propagator(NamedTuple):
    """A method with what it has prepared: the driver's `predict`."""

    method: Method
    prepared: Any
    adjoint: bool  # whether to solve each interval again in the backward pass, and keep nothing from inside it

    def __call__(self, start: Belief, interval: Interval) -> Belief:
        if self.adjoint:
            return recomputed(functools.partial(self.method.propagate, self.prepared), start, interval)
        return self.method.propagate(self.prepared, start, interval)
