"""What a family may be able to do, besides filter. It has an ability if it has the method, and need not inherit it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor

from .._algebra.frame import Frame, Tilt
from .._algebra.sigma_points import Groups
from .._model.bounds import Box
from .._model.calling import Reading, When
from .._model.likelihood import Sensor
from .._model.sde import Dynamics
from .._model.sensor import GaussianNoise
from .moves import Problem


class ForwardPass(NamedTuple):
    """A finished pass of the filter, for a smoother to go back through."""

    problem: Problem
    filtered: Tensor  # the densities `(B, rows, size)`
    status: Tensor  # (B,)
    tilted: Callable[[Any, Tilt], tuple[Tensor, Tensor]]  # another pass by this family: its log-evidence and status


class Smoothed(NamedTuple):
    """The moments at each row given all readings, in float64, and each sequence's status."""

    mean: Tensor
    covariance: Tensor
    status: Tensor


def refuse_gradients(family: Any) -> None:
    """For a smoother that has none. Gradients are enabled in a smoother only if the user has asked for them."""
    if torch.is_grad_enabled():
        raise ValueError(f"differentiable=True needs one Gaussian or heads, but the family is {family}. Use degree=2.")


@runtime_checkable
class Predicts(Protocol):
    def weighted_nodes(self, density: Tensor, sensor: Sensor) -> tuple[Tensor, Tensor]:
        """For `out.prediction`: states `(..., nodes, d)` and weights `(..., nodes)` that stand for the density."""


@runtime_checkable
class GroupsNodes(Protocol):
    def group_nodes(self, weights: Tensor, values: Tensor, deviations: Tensor) -> Groups:
        """For `weighted_nodes` with negative weights: groups that have none, from h and std at the nodes."""


@runtime_checkable
class Gates(Protocol):
    def squared_distance(self, sensor: GaussianNoise, reading: Reading, density: Tensor) -> Tensor:
        """For `GaussianSensor(gate=)`, which its `update` must then apply: the distance `(B,)` that it goes by."""


@runtime_checkable
class Jumps(Protocol):
    def jump(self, sde: Dynamics, when: When, density: Tensor) -> Tensor:
        """For `SDE(jump=)`: the density of `sde.jump(when, x)`."""


@runtime_checkable
class TakesBounds(Protocol):
    def within(self, box: Box) -> Any:
        """For `SDE(low=, high=)`: the family to use for states with these bounds."""


@runtime_checkable
class TakesMixtures(Protocol):
    def start_mixture(self, components: Frame, weights: Tensor) -> Tensor:
        """For `Prior(weights=)`: the density that stands for Gaussians `(..., K)` with these weights."""


@runtime_checkable
class Smooths(Protocol):
    def smooth(self, forward: ForwardPass) -> Smoothed:
        """For `model.smooth`."""


@runtime_checkable
class SamplesPaths(Protocol):
    def sample_paths(self, forward: ForwardPass, samples: int) -> Tensor:
        """For `model.sample_paths`: trajectories `(samples, B, rows, d)` given all readings, in float64."""


@runtime_checkable
class MeasuresRounding(Protocol):
    """For the warning that a reading is finer than floating point can follow. See `FramedFamily`."""

    def may_be_blurred(self, density: Tensor) -> Tensor: ...

    def rounding(self, before: Tensor, after: Tensor) -> tuple[Tensor, Tensor]: ...


@runtime_checkable
class MeasuresCensoring(Protocol):
    def misled_by_censoring(self, problem: Problem, predicted: Tensor, filtered: Tensor, lost: Tensor) -> Tensor:
        """For a warning: the rows `(B, rows)` at which a run of censored readings has made the density wrong."""
