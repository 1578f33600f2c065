"""The family of mixtures of Gaussians."""

import copy
import functools
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..._algebra.frame import Frame, Tilt
from ..._algebra.linalg import diagonal, matmul
from ..._algebra.nodes import moderate
from ..._algebra.quadrature import Quadrature
from ..._checks import require_integer, require_memory
from ..._model.bounds import Box
from ..._model.calling import Reading, When
from ..._model.likelihood import Sensor
from ..._model.sde import Dynamics
from ..._model.sensor import GaussianNoise
from ..family import Family, Function, Update, Wrap
from ..gaussian.family import GaussianFamily
from . import quadratic, stages
from .bending import Bend, stencil
from .components import UNUSED, Components
from .merging import Merger, features, pooled, relative
from .posterior import MixturePosterior
from .splitting import USUAL_CHILDREN, Plan, Splitter, child


class MixtureFamily(Family):
    """Mixtures of up to K normal densities on d states. `ProjectionFilter(components=K)` is short for this.

    A component splits where the model bends over it, moves as a member of `GaussianFamily`, and is merged back with
    those that it differs least from. A density is K slots, the heaviest first: each a Gaussian's, and a log-weight.

    Args:
        d: The number of states.
        components: K. Each sequence keeps only as many alive as its model's curvature has made.
        quadrature: Each component's rule, as for `GaussianFamily`.
    """

    always_double = takes_jumps = True
    default_tolerance = 1e-3
    component: GaussianFamily

    def __init__(self, d: int, components: int, quadrature: Quadrature | None = None) -> None:
        require_integer("components", components, 1)
        self.component, self.components = GaussianFamily(d, quadrature), int(components)
        size = sum(self.component.sizes)
        super().__init__(d, self.components * (size + 1) - size, f"MixtureFamily(d={d}, components={components})")
        self.require_room(1, 1, torch.device("cpu"))
        self.stencil, self.splitter = stencil(d), Splitter()
        self._wrap: Wrap | None = None

    def start(self, frame: Frame) -> Tensor:
        alone = self.component.start(frame).unsqueeze(-2)
        return self.of_components(alone, torch.zeros_like(alone[..., 0]))

    def of_components(self, densities: Tensor, log_weights: Tensor) -> Tensor:
        """The member made of Gaussians `(..., n, size)`, heaviest first, with log-weights `(..., n)`."""
        if (count := densities.shape[-2]) > self.components:
            raise ValueError(f"The prior has {count} components, but the model holds {self.components}.")
        slots = torch.cat([densities, log_weights.clamp(min=UNUSED).unsqueeze(-1)], -1)
        spare = torch.nn.functional.pad(densities[..., :1, :], (0, 1), value=UNUSED)
        return torch.cat([slots, spare.expand(*slots.shape[:-2], self.components - count, -1)], -2).flatten(-2)

    def rate(self, sde: Dynamics, when: When, density: Tensor, step: Tensor | None) -> Tensor:
        """Of each component, and none of the weights. The filter splits and merges them besides."""
        each = When(when.t.unsqueeze(-1), None if when.inputs is None else when.inputs.unsqueeze(-2))
        return torch.nn.functional.pad(self.component.rate(sde, each, self.slots(density)[0], None), (0, 1)).flatten(-2)

    def update(self, sensor: Sensor, reading: Reading, density: Tensor, tilt: Tilt | None) -> Update:
        assert tilt is None, "a mixture has a smoother of its own"
        if isinstance(sensor, GaussianNoise) and sensor.additive:
            return stages.update(self, sensor, reading, density)
        return quadratic.update(self, sensor, reading, density)

    def weighted_nodes(self, density: Tensor, sensor: Sensor) -> tuple[Tensor, Tensor]:
        each, log_weight = self.slots(density, trimmed=True)
        frame, family = self.component.unpack(each.double())[0], self.component
        z, weights = (
            (family.z, family.weights) if isinstance(sensor, GaussianNoise) else moderate(self.d).like(family.z).rule
        )
        x = family.place(frame.mean.unsqueeze(-2), frame.root, z).flatten(-3, -2)
        return x.to(density.dtype), (log_weight.exp().unsqueeze(-1) * weights).flatten(-2).to(density.dtype)

    def distribution(self, density: Tensor) -> Distribution:
        each, log_weight = self.slots(density)
        return MixturePosterior(log_weight.to(density.dtype), self.component.distribution(each))

    def moments(self, density: Tensor) -> tuple[Tensor, ...]:
        each, log_weight = self.slots(density, trimmed=True)
        frame = self.component.unpack(each.double())[0]
        mean, covariance = pooled_moments(log_weight.exp(), frame.mean, frame.root)
        return tuple(x.to(density.dtype) for x in (mean, diagonal(covariance).sqrt(), covariance))

    @property
    def recorded_nodes(self) -> int:
        return self.component.recorded_nodes

    def within(self, limits: Box) -> Family:
        family = copy.copy(self)
        family.component = self.component.within(limits)
        return family

    def from_normal(self, mean: Tensor, std: Tensor, u: Tensor) -> Tensor:
        return self.component.from_normal(mean, std, u)

    def require_room(self, sequences: int, steps: int, device: torch.device) -> None:
        children, d = USUAL_CHILDREN * self.components, self.d
        stored, moving = 4 * steps * sum(self.sizes), 8 * children * d * d + 10 * self.components * d**3
        needed = 8 * (sequences * (stored + moving) + 5 * children**2)
        require_memory(f"{self.components:,} components for {sequences:,} × {steps:,} steps", needed, device)

    def on_backend(self, wrap: Wrap) -> "MixtureFamily":
        """The family whose functions are programs of the CPU backend, and whose grouping is that backend's."""
        family = copy.copy(self)
        family._wrap = functools.cache(wrap)
        return family

    def run(self, function: Function) -> Function:
        """A pure function of components, compiled if this family is."""
        return function if self._wrap is None else self._wrap(function)

    def slots(self, density: Tensor, trimmed: bool = False) -> tuple[Tensor, Tensor]:
        """The Gaussians and their log-weights, in float64. If `trimmed`, without the slots that no member uses."""
        slots = density.unflatten(-1, (self.components, -1))
        if trimmed:
            used = (slots[..., -1] > UNUSED / 2).reshape(-1, self.components).any(0)
            slots = slots[..., : max(1, int(used.sum())), :]
        return slots[..., :-1], slots[..., -1].double().log_softmax(-1)

    def live(self, density: Tensor) -> Components:
        return Components.of(density.unflatten(-1, (self.components, -1)))

    def packed(self, parts: Components) -> Tensor:
        return parts.slots(self.components).flatten(1)

    def plan(self, bend: Bend, weight: Tensor, surprise: Tensor | None = None) -> Plan:
        return self.splitter.plan(bend, weight * self.components, surprise)

    def split(self, parents: Components, bend: Bend, plan: Plan) -> Components:
        return self.splitter.split(self._bound(child), parents, bend, plan)

    def merged(self, parts: Components) -> tuple[Tensor, Tensor]:
        """The densities, and the log of each sequence's total weight."""
        merger = Merger(self._bound(features), self._bound(relative), self._bound(pooled), self._wrap is not None)
        parts, log_total = merger.merge(parts, self.components)
        return self.packed(parts), log_total

    def _bound(self, function: Function) -> Any:
        return functools.partial(self.run(function), self.component)


def pooled_moments(weight: Tensor, mean: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and covariance of a mixture with weights `(..., K)`, whose covariances are rootᵀ root."""
    offset = mean - mean[..., :1, :]
    shift = (weight.unsqueeze(-1) * offset).sum(-2, keepdim=True)
    rows = torch.cat([root, (offset - shift).unsqueeze(-2)], -2)
    covariance = matmul((rows * weight[..., None, None]).flatten(-3, -2).mT, rows.flatten(-3, -2))
    return (mean[..., :1, :] + shift).squeeze(-2), covariance
