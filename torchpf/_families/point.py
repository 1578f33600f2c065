"""The family of states that are known exactly, for a model with no process noise and a prior of no width.

It gives the Gaussian family's results without its covariances, which a `Population` would compute for every node.
"""

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._algebra.frame import Frame
from .._model.calling import Reading, When
from .._model.likelihood import Sensor
from .._model.sde import Dynamics
from .._model.sensor import GaussianNoise
from .._solvers.points import POINT_SOLVER
from .family import Family, StateMoments
from .gaussian.family import GaussianFamily
from .moves import Update
from .posterior import NormalPosterior


class PointFamily(Family):
    """A density holds the d states, and then the greatest size of each so far, by which the solver judges errors."""

    normal = compiles = always_double = True
    default_method = POINT_SOLVER

    def __init__(self, d: int) -> None:
        super().__init__(d, 2 * d)
        self.gaussian = GaussianFamily(d)
        self.recorded_nodes = self.gaussian.recorded_nodes

    def start(self, prior: Frame) -> Tensor:
        return torch.cat([prior.mean, torch.zeros_like(prior.mean)], -1)

    def update(self, sensor: Sensor, reading: Reading, density: Tensor) -> Update:
        return Update(density, sensor.log_likelihood(reading, self.centre(density).unsqueeze(-2))[..., 0])

    def jump(self, sde: Dynamics, when: When, density: Tensor) -> Tensor:
        x, peak = density.chunk(2, -1)
        return torch.cat([sde.jump(when, x.unsqueeze(-2)).squeeze(-2), peak], -1)

    def centre(self, density: Tensor) -> Tensor:
        return density[..., : self.d]

    def moments(self, density: Tensor) -> StateMoments:
        std = torch.zeros_like(x := self.centre(density))
        return StateMoments(x, std, std.diag_embed())

    def distribution(self, density: Tensor) -> Distribution:
        width = torch.full_like(x := self.centre(density), torch.finfo(x.dtype).tiny ** 0.4)
        return NormalPosterior(x, scale_tril=width.diag_embed(), validate_args=False)

    def weighted_nodes(self, density: Tensor, sensor: Sensor) -> tuple[Tensor, Tensor]:
        return self.centre(density).unsqueeze(-2), torch.ones_like(density[..., :1])

    def traceable(self, sensor: Sensor) -> bool:
        return isinstance(sensor, GaussianNoise)
