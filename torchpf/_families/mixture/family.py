"""The family of mixtures of Gaussians."""

import copy
import dataclasses
import functools
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..._algebra.frame import Frame
from ..._algebra.linalg import diagonal, matmul
from ..._algebra.nodes import small_rule
from ..._algebra.quadrature import Quadrature
from ..._algebra.sigma_points import Groups
from ..._analysis.model import is_affine, simplified
from ..._bundles import map_tensors
from ..._checks import has_values, require_integer, require_memory
from ..._execution.recompute import recomputed
from ..._model.bounds import Box
from ..._model.calling import Reading, When
from ..._model.likelihood import Sensor
from ..._model.sde import Dynamics
from ..._model.sensor import GaussianNoise
from ..._solvers.settings import Solver
from ..abilities import ForwardPass, Smoothed, refuse_gradients
from ..family import StateMoments
from ..framed import FramedFamily
from ..gaussian.family import GaussianFamily
from ..gaussian.smoother import moment_equations
from ..moves import Moves, Plan, Problem, Update, Updater
from . import quadratic, smoother, stages
from .jump import MixtureJumper
from .mixtures import Mixtures
from .posterior import MixturePosterior
from .rounds import Rounds
from .splitting import USUAL_CHILDREN


class MixtureFamily(FramedFamily):
    """Mixtures of up to K normal densities on d states. `ProjectionFilter(components=K)` is short for this.

    A component splits where the model is curved over it, moves as a density of `GaussianFamily`, and is merged with
    those that it differs least from. A density is K slots, the heaviest first: each a Gaussian's, and a log-weight.

    Args:
        d: The number of states.
        components: K. Each sequence keeps only as many alive as its model's curvature has made.
        quadrature: Each component's rule, as for `GaussianFamily`.
    """

    default_tolerance, most_compiled_states = 1e-3, GaussianFamily.most_compiled_states
    default_method = GaussianFamily.default_method  # of its components
    takes_jumps = True  # by its own `plan`
    continuous_likelihood = False  # it jumps where components split or group otherwise

    def __init__(self, d: int, components: int, quadrature: Quadrature | None = None) -> None:
        require_integer("components", components, 1)
        self._gaussian, self.components = GaussianFamily(d, quadrature), int(components)
        size = sum(self._gaussian.sizes)
        super().__init__(d, self.components * (size + 1) - size, f"MixtureFamily(d={d}, components={components})")
        self.require_room(1, 1, torch.device("cpu"))
        self.mixtures, self.recorded_nodes = Mixtures(self._gaussian, self.components), self._gaussian.recorded_nodes
        self._recipe = MixtureFamily, (d, components, quadrature)

    def start(self, prior: Frame) -> Tensor:
        return self.mixtures.of_one(self.mixtures.component.start(prior))

    def start_mixture(self, components: Frame, weights: Tensor) -> Tensor:
        """Weights of zero do not count. A sequence with fewer components repeats its heaviest, with no weight."""
        weights, order = weights.sort(dim=-1, descending=True, stable=True)
        live = weights > 0
        count = int(live.sum(-1).max()) if has_values(live) else live.shape[-1]
        order, log_weights = order.where(live, order[..., :1]), weights.where(live, 1).log().where(live, -torch.inf)
        densities = self.mixtures.component.start(components).take_along_dim(order[..., :count, None], -2)
        return self.mixtures.of(densities, log_weights[..., :count])

    def rate(self, sde: Dynamics, when: When, density: Tensor, step: Tensor | None) -> Tensor:
        """Each component's rate, and none for the weights. The filter splits and merges them besides."""
        inputs, inflow = map_tensors(lambda x: x.unsqueeze(-2), (when.inputs, when.inflow))
        each = When(when.t.unsqueeze(-1), inputs, inflow)
        rates = self.mixtures.component.rate(sde, each, self.mixtures.slots(density).densities, None)
        return torch.nn.functional.pad(rates, (0, 1)).flatten(-2)

    def update(self, sensor: Sensor, reading: Reading, density: Tensor) -> Update:
        method = stages if isinstance(sensor, GaussianNoise) and sensor.additive else quadratic
        return method.update(self.mixtures, sensor, reading, density)

    def plan(self, problem: Problem) -> Plan:
        """The mixture's moves are made from those of its components."""
        sensor = simplified(problem.sensor, problem.timeline.data, self.centre(problem.start), self.recorded_nodes)
        own, (rounds, jump) = self._for_components(problem._replace(sensor=sensor)), self._predict_and_jump(problem)
        # If nothing can bend a lone Gaussian, the pass is that Gaussian's.
        straight = rounds.straight and (jump is None or jump.straight) and getattr(sensor, "linear", False)
        if (
            straight
            and problem.solver.method == "auto"
            and problem.timeline.restarts is None
            and self.mixtures.slots(problem.start, True).densities.shape[1] == 1
        ):
            return self.mixtures.component.plan(own)._replace(embed=self.mixtures.of_one)
        update: Any = Updater(self, own.sensor_for(self.mixtures.component))
        if not getattr(sensor, "constant_std", False):  # each child takes hundreds of nodes, which are too many to keep
            update = functools.partial(recomputed, update)
        return Plan(Moves(rounds, update, jump), problem.start)

    def smooth(self, forward: ForwardPass) -> Smoothed:
        densities = smoother.smooth(self._retracing(forward))
        mean, _, covariance = (torch.stack(x, 1) for x in zip(*map(self.moments, densities), strict=True))
        return Smoothed(mean.flip(1), covariance.flip(1), forward.status)

    def sample_paths(self, forward: ForwardPass, samples: int) -> Tensor:
        last = self.distribution(forward.filtered[:, -1].double()).sample(torch.Size([samples])).transpose(0, 1)
        return smoother.sample_paths(self._retracing(forward), last)

    def weighted_nodes(self, density: Tensor, sensor: Sensor) -> tuple[Tensor, Tensor]:
        (each, log_weight), family = self.mixtures.slots(density, trimmed=True), self.mixtures.component
        frame, gaussian = family.frame(each.double()), isinstance(sensor, GaussianNoise)
        z, weights = family.points.rule if gaussian else small_rule(self.d).like(family.z).rule
        x = family.place(frame.mean.unsqueeze(-2), frame.root, z).flatten(-3, -2)
        return x.to(density.dtype), (log_weight.exp().unsqueeze(-1) * weights).flatten(-2).to(density.dtype)

    def group_nodes(self, weights: Tensor, values: Tensor, deviations: Tensor) -> Groups:
        return self.mixtures.component.group_nodes(weights, values, deviations)

    def distribution(self, density: Tensor) -> Distribution:
        each, log_weight = self.mixtures.slots(density)
        return MixturePosterior(log_weight.to(density.dtype), self.mixtures.component.distribution(each))

    def moments(self, density: Tensor) -> StateMoments:
        """They are summed around the heaviest component's mean, so that a large mean costs no digits."""
        each, log_weight = self.mixtures.slots(density, trimmed=True)
        frame, weight = self.mixtures.component.frame(each.double()), log_weight.exp()
        offset = frame.mean - frame.mean[..., :1, :]
        shift = (weight.unsqueeze(-1) * offset).sum(-2, keepdim=True)
        rows = torch.cat([frame.root, (offset - shift).unsqueeze(-2)], -2)
        covariance = matmul((rows * weight[..., None, None]).flatten(-3, -2).mT, rows.flatten(-3, -2))
        moments = (frame.mean[..., :1, :] + shift).squeeze(-2), diagonal(covariance).sqrt(), covariance
        return StateMoments(*(x.to(density.dtype) for x in moments))

    def within(self, box: Box) -> "MixtureFamily":
        family = copy.copy(self)
        family.mixtures, family._recipe = Mixtures(self._gaussian.within(box), self.components), (self.within, (box,))
        return family

    def from_normal(self, mean: Tensor, std: Tensor, u: Tensor) -> Tensor:
        return self.mixtures.component.from_normal(mean, std, u)

    def comparable(self, result: Tensor) -> list[Tensor]:
        return self.mixtures.component.comparable(result)  # programs take components

    def require_support(self, sensor: Any, solver: Solver) -> None:
        super().require_support(sensor, solver)
        if solver._fixed:
            raise ValueError(
                f"components cannot go with the fixed steps of {solver.method!r}: a split makes narrow Gaussians, "
                "whose flow those cannot follow. Use the default Solver()."
            )

    def require_room(self, sequences: int, steps: int, device: torch.device) -> None:
        children, d = USUAL_CHILDREN * self.components, self.d
        stored, moving = 4 * steps * sum(self.sizes), 8 * children * d * d + 10 * self.components * d**3
        needed = 8 * (sequences * (stored + moving) + 5 * children**2)
        require_memory(f"{self.components:,} components for {sequences:,} × {steps:,} steps", needed, device)

    def _idle_share(self, deviations: Tensor, eps: float) -> Tensor:
        """The frame is the heaviest component's, which an update may change. A width that is mere rounding jumps."""
        return torch.where(deviations * eps > 0.02, 0.999, eps**0.6)

    def _for_components(self, problem: Problem) -> Problem:
        """The problem of each sequence's heaviest component, at a mixture's tolerances."""
        start = self.mixtures.slots(problem.start).densities[:, 0]
        settings = problem.solver._settings(self.default_tolerance, False)
        solver = dataclasses.replace(problem.solver, rtol=settings.rtol, atol=settings.atol)
        return problem._replace(solver=solver, start=start, stop_at_first=False)

    def _predict_and_jump(self, problem: Problem) -> tuple[Rounds, MixtureJumper | None]:
        own, component, g = self._for_components(problem), self.mixtures.component, problem.dynamics.jump_function
        rounds = Rounds(self.mixtures, own.propagator(component), moment_equations(component, own._replace(flow=None)))
        straight = g is None or is_affine(g, self.recorded_nodes)
        return rounds, None if g is None else MixtureJumper(self.mixtures, problem.dynamics, straight)

    def _retracing(self, forward: ForwardPass) -> smoother.Retracing:
        refuse_gradients(self)
        equations = moment_equations(self.mixtures.component, self._for_components(forward.problem))
        return smoother.Retracing(forward, *self._predict_and_jump(forward.problem), equations)
