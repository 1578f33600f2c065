"""What the filter asks of a family of densities."""

import abc
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._algebra.frame import Frame
from .._algebra.tables import Tables
from .._checks import require_integer
from .._compiler.control import select
from .._model.calling import Reading
from .._model.likelihood import Likelihood, Sensor
from .._model.sde import Dynamics
from .._model.sensor import GaussianSensor
from .._solvers.method import Belief, Coordinates, Equation, Method, Settings
from .._solvers.settings import METHODS, Solver
from .._status import Status
from .._timeline.data import Data
from .._timeline.interval import Interval
from .abilities import Gates, Jumps
from .moves import Jumper, Moves, Plan, Problem, Updater, like_result

_MOST_IN_GRAPH = 8  # evaluations of the flow in one graph of `torch.compile`, whose time to compile grows with them


class StateMoments(NamedTuple):
    mean: Tensor
    std: Tensor
    covariance: Tensor


class _OwnPropagation(Method):
    """Leaves each interval to the family's `propagate`."""

    adaptive = takes_points = True

    def propagate(self, prepared: tuple[Equation, Settings], start: Belief, interval: Interval) -> Belief:
        equation, _ = prepared
        end = equation.family.propagate(equation.dynamics, interval, start.density)
        end = like_result(equation.family, "propagate", end, start.density)
        status = equation.family.fault(end, Status.DIVERGED)
        return Belief(select(status == 0, end, start.density), status)


class Family(Tables, abc.ABC):
    """A kind of density on d states, to pass as a filter's `family=`.

    Each density is a vector, whose meaning is the family's own: moments, an ensemble, or weights on a grid. Write
    `start`, `propagate`, `update`, `moments` and `distribution`; or subclass `FlowFamily`, and write `rate` in place of
    `propagate`. Let a density that fails become NaN. Do not raise for it, and do not let it touch another.

    Keep constants as attributes in float64. The filter moves them to the data's dtype and device.

    Args:
        d: The number of states.
        size: The length of a density.
        signature: Families with the same signature can go on from each other's states. It defaults to the name.
    """

    normal: ClassVar[bool] = False  # whether each density is a Gaussian, so that closed forms apply
    continuous_likelihood: ClassVar[bool] = (
        True  # false if it has small jumps in the parameters, which `fit` must step over
    )
    compiles: ClassVar[bool] = False  # whether it is pure, reads only constants, and its `rate` has no branch on values
    most_compiled_states: ClassVar[int] = 12  # beyond this, compiling takes too long for `fit` to do it unasked
    default_method: ClassVar[Method] = _OwnPropagation()  # what `Solver("auto")` stands for
    default_tolerance: ClassVar[float] = 1e-5
    recorded_nodes = 2  # how many states the model's functions are recorded at. As many as `rate` takes is fastest.

    def __init__(self, d: int, size: int, signature: str | None = None) -> None:
        require_integer("d", d, 1)
        self.d, self.sizes = d, [size]  # of the parts that `Flow.split` gives
        self.signature = signature or f"{type(self).__name__}(d={d}, size={size})"

    def __repr__(self) -> str:
        return self.signature

    @abc.abstractmethod
    def start(self, prior: Frame) -> Tensor:
        """The densities `(..., size)` that stand for Gaussians with `prior.mean` and `prior.covariance`."""

    def propagate(self, sde: Dynamics, interval: Interval, density: Tensor) -> Tensor:
        """The densities `(B, size)` at the end of each sequence's interval."""
        raise NotImplementedError(f"{self} needs a method `propagate`, or to be a FlowFamily with a `rate`.")

    @abc.abstractmethod
    def update(self, sensor: Sensor, reading: Reading, density: Tensor) -> tuple[Any, ...]:
        """Bayes' rule: the posteriors `(B, size)` and the reading's log-probability `(B,)`, or an `Update`."""

    @abc.abstractmethod
    def moments(self, density: Tensor) -> tuple[Tensor, ...]:
        """The mean `(..., d)`, the standard deviations `(..., d)` and the covariance `(..., d, d)`."""

    @abc.abstractmethod
    def distribution(self, density: Tensor) -> Distribution:
        """`out.posterior`. `plot_states` needs it to have `quantile`, and `plot_density` `marginal_density`."""

    # The rest have defaults that serve.

    @property
    def takes_jumps(self) -> bool:
        return isinstance(self, Jumps)

    def analyse(self, sensor: Likelihood, data: Data, mean: Tensor) -> Sensor:
        """The sensor for one call's updates, with whatever they can use of its structure. `mean` is `centre`'s."""
        return sensor

    @property
    def reduces_sensors(self) -> bool:
        """Whether affine functions of the state are normal, so that a prediction can sum over just those it reads."""
        return False

    def is_valid(self, density: Tensor) -> Tensor:
        return density.isfinite().all(-1)

    def fault(self, density: Tensor, status: Status) -> Tensor:
        """0 for each density that is valid, and `status` for the others."""
        return ~self.is_valid(density) * int(status)

    def centre(self, density: Tensor) -> Tensor:
        """A typical state `(..., d)`, at which the model's functions can be tried."""
        return StateMoments(*self.moments(density)).mean

    def from_normal(self, mean: Tensor, std: Tensor, u: Tensor) -> Tensor:
        """The states that standard normal values u stand for, given their mean and deviation."""
        return mean + std * u

    def comparable(self, result: Tensor) -> list[Tensor]:
        """What to compare between a compiled program's result and the eager one. The result need not be densities."""
        return [result]

    def traceable(self, sensor: Sensor) -> bool:
        """Whether the update by this sensor is free of branches on values, so that it can be compiled."""
        return False

    def require_support(self, sensor: Any, solver: Solver) -> None:
        """Refuses a sensor or a solver that the family cannot work with."""
        if isinstance(sensor, GaussianSensor) and sensor.gate is not None and not isinstance(self, Gates):
            raise ValueError(
                f"gate needs one Gaussian, since no ellipsoid holds a known share of what {self} predicts. Use "
                "degree=2, or a sensor with heavy tails, such as a StudentT."
            )
        if solver.method != "auto" and not isinstance(self, Coordinates):
            raise ValueError(f"{self} propagates itself, and has no flow for {solver.method!r}. Use Solver().")

    def require_room(self, sequences: int, steps: int, device: torch.device) -> None:
        """Refuses a call that the device's memory cannot hold."""

    def plan(self, problem: Problem) -> Plan:
        """The moves for the driver, made of the solver and the methods above."""
        predict, sensor = problem.propagator(self), problem.sensor_for(self)
        jump = None if problem.dynamics.jump_function is None else Jumper(self, problem.dynamics)
        method, update, traceable = predict.method, Updater(self, sensor), self.traceable(sensor)
        short = traceable and method.evaluations(problem.solver.steps) <= _MOST_IN_GRAPH and not predict.adjoint
        traits: dict[str, Any] = {"traceable": traceable and not method.shares_steps, "short": short}
        if (form := getattr(sensor, "traceable", None)) is not None and not method.shares_steps:
            traits["trial_update"] = Updater(self, form)
        return Plan(Moves(predict, update, jump, method.adaptive, method.shares_steps, **traits), problem.start)


class FlowFamily(Family, Coordinates):
    """A `Family` whose densities follow an ODE between readings. Write its `rate`, and every solver can integrate it.

    `rate(sde, when, density, step)` must not branch on values, so that it compiles. The arguments are `Family`'s.
    """

    default_method = METHODS["dopri5"]
