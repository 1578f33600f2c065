"""The flow, the update and the jump of a normal density, with or without bounds on its states."""

import math
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..._algebra.frame import Frame, narrowest
from ..._algebra.linalg import add_product, covariance_root, diagonal, invert_lower, matmul, triangularise, vecmat
from ..._algebra.nodes import dense_nodes
from ..._algebra.quadrature import Cubature, GaussHermite, Quadrature, checked_rule
from ..._algebra.sigma_points import DividedDifferences, Groups, SigmaPoints
from ..._analysis.distributions import analysed, analysed_by_state
from ..._compiler.control import select
from ..._model.calling import Reading, When
from ..._model.likelihood import Likelihood, Sensor
from ..._model.sde import Diffusion, Dynamics
from ..._model.sensor import GaussianNoise
from ..._solvers.default.moments import Parts
from ..._solvers.default.solver import MOMENT_SOLVER
from ..._timeline.data import Data
from ..bayes.target import LogLikelihood, Posterior
from ..bayes.update import bayes_update
from ..framed import FramedFamily, floor
from ..moves import Plan, Problem, Update
from ..posterior import NormalPosterior
from . import distributions
from .censoring import condition_censored
from .conditioning import Regression, condition, distance, tempered, unwrap_angles
from .memory import require_room


class Rule(NamedTuple):
    """A density's nodes, and how to regress on them."""

    x: Tensor
    z: Tensor  # x, whitened
    projector: Tensor  # its product with a function's values gives the mean, and then the slope in z


class Confined(NamedTuple):
    mean: Tensor
    narrowing: Tensor  # a factor on each state's deviation


class NormalFamily(FramedFamily):
    """What `GaussianFamily` shares with its variants. Those for bounds override how the nodes are placed."""

    normal, default_method, most_compiled_states = True, MOMENT_SOLVER, 12
    bounded: ClassVar[bool] = False  # whether the model may be evaluated only inside bounds

    def __init__(self, d: int, quadrature: Quadrature | None = None) -> None:
        super().__init__(d, 0, f"GaussianFamily(d={d})")
        if quadrature is None and d > 2:
            self.points: SigmaPoints = DividedDifferences(d)
        else:
            self.points = SigmaPoints(*checked_rule(quadrature or GaussHermite(3), d))
        # The flow takes only means and slopes. In three states the centre has no weight in those, so it is left out.
        self.flow_points = SigmaPoints(*Cubature()(d)) if quadrature is None and d == 3 else self.points
        self.z, self.weights = self.flow_points.rule
        self.recorded_nodes = len(self.z)

    def start(self, prior: Frame) -> Tensor:
        return self.pack(prior.mean, prior.whitener)

    def place(self, mean: Tensor, root: Tensor, z: Tensor) -> Tensor:
        """The states that standard normal points z stand for. The mean is a row `(..., 1, d)`."""
        return add_product(mean, z, root)

    def clamp(self, x: Tensor) -> Tensor:
        """The nearest states inside any bounds."""
        return x

    def confine(self, before: Frame, mean: Tensor, std: Tensor) -> Confined:
        """A linear update's result, brought inside any bounds. It started from `before`."""
        return Confined(mean, torch.ones_like(std))

    def undo_overshoot(self, start: Tensor, mean: Tensor, std: Tensor) -> Tensor:
        """The mean, put back if only the solver's error took it past a bound on its way from `start`."""
        return mean

    def rule(self, mean: Tensor, root: Tensor, points: SigmaPoints | None = None) -> Rule:
        """These points on a density. By default they are the flow's."""
        points = points or self.flow_points
        return Rule(self.place(mean, root, points.z), points.z, points.projector)

    def mean_noise(self, diffusion: Diffusion) -> Tensor:
        """E[ϱϱᵀ], from ϱ at the flow's nodes."""
        if diffusion.constant or not isinstance(points := self.flow_points, DividedDifferences):
            return diffusion.mean_square(self.weights)
        values = diffusion.values.double()
        return points.mean_square(values).diag_embed() if diffusion.diagonal else points.mean_outer(values)

    def rate(self, sde: Dynamics, when: When, density: Tensor, step: Tensor | None) -> Tensor:
        return self.double_rate(sde, when, density.double(), step, density.dtype).to(density.dtype)

    def double_rate(
        self, sde: Dynamics, when: When, density: Tensor, step: Tensor | None, dtype: torch.dtype
    ) -> Tensor:
        frame = self.frame(density)
        velocity, cross, diffusion = self._dynamics(sde, when, frame, dtype)
        if diffusion.constant or not isinstance(self.flow_points, DividedDifferences):
            part = diffusion.half_covariance_rate(cross, frame.whitener, self.weights)
        else:
            part = matmul(cross.add(matmul(frame.whitener.mT, self.mean_noise(diffusion)), alpha=0.5), frame.whitener)
        if not sde.noise_everywhere:
            part = part.add(floor(frame, part + part.mT, dtype), alpha=0.5)
        return self._pack_rate(frame, velocity, self.triangle.fold(part))

    def update(self, sensor: Sensor, reading: Reading, density: Tensor) -> Update:
        if not isinstance(sensor, GaussianNoise):
            return distributions.update(self, sensor, reading, density)
        if sensor.gate is None:
            return self._gaussian_update(sensor, reading, density)
        squared, log_peak = distance(self._first_fit(sensor, reading, density), sensor)
        outside = sensor.gate.turns_away(squared, reading.observed)
        # An outlier is kept out of the update altogether, where it could overflow or lead h to NaN.
        found = self._gaussian_update(sensor, reading, density, outside)
        log_evidence = (log_peak + sensor.gate.log_tail(squared, reading.observed)).to(density.dtype)
        return select(outside, Update(density, log_evidence), found)

    def squared_distance(self, sensor: GaussianNoise, reading: Reading, density: Tensor) -> Tensor:
        return distance(self._first_fit(sensor, reading, density), sensor).squared

    def _first_fit(self, sensor: GaussianNoise, reading: Reading, density: Tensor) -> Regression:
        fit = self._regress(sensor, reading, self.frame(density.double()), None)
        return unwrap_angles(fit, sensor)[0] if sensor.angles else fit

    def _gaussian_update(
        self, sensor: GaussianNoise, reading: Reading, density: Tensor, ignored: Tensor | None = None
    ) -> Update:
        """A reading that is `ignored` is taken to be just as predicted."""
        (frame, _), dtype = self.unpack(density.double()), density.dtype
        posterior, inner = frame, None
        for _ in range(sensor.iterations):
            fit = self._regress(sensor, reading, posterior, inner)
            if ignored is not None:
                fit = fit._replace(innovation=fit.innovation.masked_fill(ignored.unsqueeze(-1), 0))
            # Angles and a tempered likelihood each leave a term to add to the log-evidence.
            fit, gain = unwrap_angles(fit, sensor) if sensor.angles else (fit, None)
            if reading.power is not None:
                fit, lack = tempered(fit, sensor, reading.power)
                gain = lack if gain is None else lack + reading.power * gain
            conditioned = condition if fit.side is None else condition_censored
            inner, log_evidence = conditioned(fit, sensor, self.points.positive)
            posterior = frame.compose(inner)
        log_evidence = log_evidence if gain is None else log_evidence + gain
        return Update(self.start(posterior).to(dtype), log_evidence.to(dtype))

    def search(self, sensor: Sensor, reading: Reading, density: Tensor) -> Update:
        """Bayes' rule on dense nodes, for any likelihood."""
        found = self._bayes_update(self.frame(density.double()), LogLikelihood(sensor, reading))
        return Update(self.start(found.frame).to(density.dtype), found.log_evidence.to(density.dtype), found.status)

    def jump(self, sde: Dynamics, when: When, density: Tensor) -> Tensor:
        frame = self.frame(density.double())
        mean, spread, noise = self.transport(sde, when, frame, density.dtype)
        # A reset leaves no variance. The state keeps as much as nodes need.
        kept = frame.detach()
        least = narrowest(kept.mean.abs() + kept.std, density.dtype).minimum(diagonal(kept.root))
        root = covariance_root(spread, noise, least.unsqueeze(-2)).root
        return self.pack(self.undo_overshoot(frame.mean, mean[:, 0], least), invert_lower(root)).to(density.dtype)

    def transport(self, sde: Dynamics, when: When, frame: Frame, dtype: torch.dtype) -> Parts:
        """The jump's statistical linearisation: its result is a mean, plus z times a matrix, plus independent noise."""
        x, z, projector = self.rule(frame.mean.unsqueeze(-2), frame.root, self.points)
        values = sde.jump(when._replace(bolus=None), x.to(dtype)).double()
        offset, spread = matmul(projector, change := values - values[:, :1]).split([1, self.d], -2)
        residuals, weights = self.points.residuals(change, offset, z, spread)
        mean = values[:, :1] + offset
        if when.bolus is not None:  # added to each node, a large one would round their differences away
            mean = mean + when.bolus.unsqueeze(-2)
        return Parts(mean, spread, matmul(residuals.mT * weights, residuals))

    def plan(self, problem: Problem) -> Plan:
        require_room(self.d, problem)
        return super().plan(problem)

    def comparable(self, result: Tensor) -> list[Tensor]:
        """The moments, in units of each state's deviation plus a little of its size.

        The ν of a state that is far narrower than that, as one known exactly is, holds nothing but rounding.
        """
        if result.shape[-1] != sum(self.sizes) or result.ndim == 1 or not result.is_floating_point():
            return [result]
        frame, limits = self.frame(result.double()), torch.finfo(result.dtype)
        unit = (frame.std + limits.eps**0.25 * frame.mean.abs() + limits.tiny**0.2).detach()
        root = frame.root / unit.unsqueeze(-2)
        return [torch.cat([frame.mean, unit], -1), torch.cat([unit.log().unsqueeze(-2), matmul(root.mT, root)], -2)]

    def traceable(self, sensor: Sensor) -> bool:
        return isinstance(sensor, GaussianNoise)

    def analyse(self, sensor: Likelihood, data: Data, mean: Tensor) -> Sensor:
        return (
            analysed_by_state(sensor, data, mean) if self.bounded else analysed(sensor, data, mean, self.recorded_nodes)
        )

    @property
    def reduces_sensors(self) -> bool:
        return not self.bounded

    def weighted_nodes(self, density: Tensor, sensor: Sensor) -> tuple[Tensor, Tensor]:
        z, weights = self.points.z, self.points.weights
        if not isinstance(sensor, GaussianNoise):
            nodes = dense_nodes(self.d).like(z)
            z, weights = nodes.z, (nodes.log_volume + _standard_log_pdf(nodes.z)).softmax(0)
        x = self.frame(density.double()).place(z)
        return x.to(density.dtype), weights.to(density.dtype).expand(*density.shape[:-1], -1)

    def group_nodes(self, weights: Tensor, values: Tensor, deviations: Tensor) -> Groups:
        return self.points.groups(weights, values, deviations)

    def distribution(self, density: Tensor) -> Distribution:
        frame = self.frame(density.double())
        mean, lower = frame.mean.to(density.dtype), triangularise(frame.root).to(density.dtype)
        return NormalPosterior(mean, scale_tril=lower, validate_args=False)

    def _bayes_update(self, frame: Frame, log_likelihood: Any) -> Posterior:
        return bayes_update(dense_nodes(self.d).like(frame.mean), frame, _standard_log_pdf, log_likelihood)

    def _dynamics(
        self, sde: Dynamics, when: When, frame: Frame, dtype: torch.dtype
    ) -> tuple[Tensor, Tensor, Diffusion]:
        """E[f], E[zᵀf], and ϱ at the nodes."""
        x, _, projector = self.rule(frame.mean.unsqueeze(-2), frame.root)
        x = x.to(dtype)
        velocity, cross = matmul(projector, sde.drift(when, x).double()).split([1, self.d], -2)
        return velocity.squeeze(-2), cross, sde.diffusion(when, x)

    def _regress(self, sensor: GaussianNoise, reading: Reading, around: Frame, inner: Frame | None) -> Regression:
        """The regression of h on the nodes of `around`. That frame is `inner` in the predicted density's z."""
        x, z, projector = self.rule(around.mean.unsqueeze(-2), around.root, self.points)
        x = x.to(reading.y.dtype)
        centre, values = sensor.around(reading.when, around.mean.unsqueeze(-2), x, reading.observed)
        offset, slope = matmul(projector, values).split([1, self.d], -2)
        residuals, weights = self.points.residuals(values, offset, z, slope)
        y, side = sensor.censor(reading, x)
        innovation = sensor.wrap(y - centre.squeeze(-2) - offset.squeeze(-2))
        if inner is not None:
            slope = matmul(inner.whitener, slope)
            innovation = innovation + vecmat(inner.mean, slope)
        std = sensor.averaged_root(reading, x, self.points)
        return Regression(innovation, slope, residuals, weights, reading.observed, std, side)


def _standard_log_pdf(z: Tensor) -> Tensor:
    return -(z.square().sum(-1) + z.shape[-1] * math.log(2 * math.pi)) / 2
