"""The Gaussian family: degree 2."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..._algebra.frame import Frame, Tilt
from ..._algebra.linalg import (
    add_product,
    diagonal,
    factor,
    identity,
    invert_lower,
    log_det,
    matmul,
    triangularise,
    vecmat,
)
from ..._algebra.nodes import dense
from ..._algebra.quadrature import Cubature, GaussHermite, Quadrature, checked_rule
from ..._checks import has_values
from ..._model.bounds import Box
from ..._model.calling import Reading, When
from ..._model.likelihood import Sensor
from ..._model.sde import Diffusion, Dynamics
from ..._model.sensor import GaussianNoise
from ..bayes.tempering import assimilate, log_likelihood_of
from ..family import Family, Update, floor, narrowest
from ..posterior import NormalPosterior
from .censoring import condition_censored
from .conditioning import Regression, choose_turns, condition, tempered


class Rule(NamedTuple):
    """A density's nodes, and how to regress on them."""

    x: Tensor
    z: Tensor  # x, whitened
    projector: Tensor  # its product with a function's values gives the mean, and then the slope in z


class GaussianFamily(Family):
    """Normal densities on d states.

    The flow is the paper's Proposition 3 in a form that costs O(d³), and carries μ in place of θ_l = Σ⁻¹μ:

        μ̇ = E[f]      Σ̇ = Cov(f, x) + Cov(x, f) + E[ϱϱᵀ]      L̇ = L (−2 Lᵀ Σ̇ L)_½

    Args:
        d: The number of states.
        quadrature: The rule for those expectations, and for a `GaussianSensor`. The default is
            `GaussHermite(3)` up to two states and `Cubature()` beyond.
    """

    normal = always_double = takes_jumps = True

    def __init__(self, d: int, quadrature: Quadrature | None = None) -> None:
        super().__init__(d, 0, f"GaussianFamily(d={d})")
        self._quadrature = quadrature
        self.z, self.weights = checked_rule(quadrature or (GaussHermite(3) if d <= 2 else Cubature()), d)
        self._positive = has_values(self.weights) and bool((self.weights >= 0).all())
        # One product with this gives both E[f] and E[zᵀf].
        self.projector = torch.cat([self.weights.unsqueeze(0), self.z.T * self.weights])

    def start(self, frame: Frame) -> Tensor:
        return self.pack(frame.mean, frame.whitener)

    def place(self, mean: Tensor, root: Tensor, z: Tensor) -> Tensor:
        """The states that standard normal points z stand for. The mean is a row `(..., 1, d)`."""
        return add_product(mean, z, root)

    def clamp(self, x: Tensor) -> Tensor:
        """To inside any bounds."""
        return x

    def rule(self, mean: Tensor, root: Tensor) -> Rule:
        return Rule(self.place(mean, root, self.z), self.z, self.projector)

    def rate(self, sde: Dynamics, when: When, density: Tensor, step: Tensor | None) -> Tensor:
        return self.double_rate(sde, when, density.double(), step, density.dtype).to(density.dtype)

    def double_rate(
        self, sde: Dynamics, when: When, density: Tensor, step: Tensor | None, dtype: torch.dtype
    ) -> Tensor:
        frame, _ = self.unpack(density)
        velocity, cross, diffusion = self._dynamics(sde, when, frame, dtype)
        part = diffusion.spreading_part(cross, frame.whitener, self.weights)
        if not sde.noise_everywhere:
            part = part.add(floor(frame, part + part.mT, dtype), alpha=0.5)
        return self._pack_rate(frame, velocity, self.triangle.fold(part))

    def update(self, sensor: Sensor, reading: Reading, density: Tensor, tilt: Tilt | None) -> Update:
        if not isinstance(sensor, GaussianNoise):
            return self.search(sensor, reading, density, tilt)
        (frame, _), dtype = self.unpack(density.double()), density.dtype
        posterior, inner = frame, None
        for _ in range(sensor.iterations):
            fit = self._regress(sensor, reading, posterior, inner)
            fit, gain = choose_turns(fit, sensor) if sensor.angles else (fit, None)
            if reading.power is not None:
                fit, lack = tempered(fit, sensor, reading.power)
                gain = lack if gain is None else lack + reading.power * gain
            inner, log_evidence = (condition if fit.side is None else condition_censored)(fit, sensor, self._positive)
            posterior = frame.compose(inner)
        log_evidence = log_evidence if gain is None else log_evidence + gain
        return Update(self.start(posterior).to(dtype), log_evidence.to(dtype))

    def search(self, sensor: Sensor, reading: Reading, density: Tensor, tilt: Tilt | None) -> Update:
        """Bayes' rule on dense nodes, for any likelihood."""
        frame = self.unpack(density.double())[0]
        posterior, log_evidence, status = self._temper(frame, log_likelihood_of(sensor, reading, tilt))
        return Update(self.start(posterior).to(density.dtype), log_evidence.to(density.dtype), status)

    @property
    def recorded_nodes(self) -> int:
        return len(self.weights)

    def jump(self, dynamics: Dynamics, when: When, density: Tensor) -> Tensor:
        frame, _ = self.unpack(density.double())
        mean, spread, noise = self.transport(dynamics, when, frame, density.dtype)
        # A reset leaves no variance. The state keeps as much as nodes need.
        kept = frame.detach()
        least = narrowest(kept.mean.abs() + kept.std, density.dtype).minimum(diagonal(kept.root))
        root = factor(spread, noise, least.unsqueeze(-2))[0]
        return self.pack(self.forgive(frame.mean, mean[:, 0], least), invert_lower(root)).to(density.dtype)

    def transport(self, dynamics: Dynamics, when: When, frame: Frame, dtype: torch.dtype) -> tuple[Tensor, ...]:
        """The jump's result as a mean `(B, 1, d)`, plus z times a matrix, plus noise of a covariance."""
        x, z, projector = self.rule(frame.mean.unsqueeze(-2), frame.root)
        values = dynamics.jump(when, x.to(dtype)).double()
        offset, spread = matmul(projector, change := values - values[:, :1]).split([1, self.d], -2)
        residuals = change - offset - matmul(z, spread)
        return values[:, :1] + offset, spread, matmul(residuals.mT * self.weights, residuals)

    def within(self, limits: Box) -> "GaussianFamily":
        from .bounded import bounded_family  # which is built on this class

        return bounded_family(self.d, self._quadrature, limits)

    def for_smoothing(self) -> Family:
        linearised = _Linearised.__new__(_Linearised)
        vars(linearised).update(vars(self))
        return linearised

    def traceable(self, sensor: Sensor) -> bool:
        return isinstance(sensor, GaussianNoise)

    def weighted_nodes(self, density: Tensor, sensor: Sensor) -> tuple[Tensor, Tensor]:
        z, weights = self.z, self.weights
        if not isinstance(sensor, GaussianNoise):
            nodes = dense(self.d).like(z)
            z, weights = nodes.z, (nodes.log_volume + _log_normal(nodes.z)).softmax(0)
        return self.unpack(density.double())[0].place(z).to(density.dtype), weights.to(density.dtype).expand(
            *density.shape[:-1], -1
        )

    def distribution(self, density: Tensor) -> Distribution:
        frame, _ = self.unpack(density.double())
        mean, lower = frame.mean.to(density.dtype), triangularise(frame.root).to(density.dtype)
        return NormalPosterior(mean, scale_tril=lower, validate_args=False)

    def _temper(self, frame: Frame, log_likelihood: Any) -> tuple[Frame, Tensor, Tensor]:
        """The posterior, the log-evidence and the status, for any likelihood."""
        found = assimilate(dense(self.d).like(frame.mean), frame, _log_normal, log_likelihood)
        return found.frame, found.log_evidence, found.status

    def _dynamics(
        self, sde: Dynamics, when: When, frame: Frame, dtype: torch.dtype
    ) -> tuple[Tensor, Tensor, Diffusion]:
        """E[f], E[zᵀf], and ϱ at the nodes."""
        x, _, projector = self.rule(frame.mean.unsqueeze(-2), frame.root)
        x = x.to(dtype)
        velocity, cross = matmul(projector, sde.drift(when, x).double()).split([1, self.d], -2)
        return velocity.squeeze(-2), cross, sde.diffusion(when, x)

    def _regress(self, sensor: GaussianNoise, reading: Reading, around: Frame, inner: Frame | None) -> Regression:
        """h on the nodes of `around`, which is `inner` in the prediction's z."""
        x, z, projector = self.rule(around.mean.unsqueeze(-2), around.root)
        x = x.to(reading.y.dtype)
        centre, values = sensor.around(reading.when, around.mean.unsqueeze(-2), x, reading.observed)
        offset, slope = matmul(projector, values).split([1, self.d], -2)
        residuals = add_product(values - offset, z, slope, -1)
        y, side = (reading.y, None) if sensor.limits is None else sensor.limits.censor(reading.y, reading.observed)
        innovation = sensor.wrap(y - centre.squeeze(-2) - offset.squeeze(-2))
        if inner is not None:
            slope = matmul(inner.whitener, slope)
            innovation = innovation + vecmat(inner.mean, slope)
        std = sensor.averaged_std(reading, x, self.weights)
        return Regression(innovation, slope, residuals, self.weights, reading.observed, std, side)


class _Linearised(GaussianFamily):
    """The same values, with the gradients of the linear model that the filter has fitted along its way.

    Smoothing then equals the Rauch–Tung–Striebel recursion. The true gradients would not do: where a Gaussian
    fits badly, they can put the smoothed mean many deviations off.
    """

    def update(self, sensor: Sensor, reading: Reading, density: Tensor, tilt: Tilt | None) -> Update:
        assert tilt is not None
        with torch.no_grad():
            posterior, log_evidence, status = super().update(sensor, reading, density, None)
        prior, frame = self.unpack(density.double())[0], self.unpack(posterior.double())[0]
        # The log-prior is a quadratic in the posterior's z, so a change of it acts as one more tilt.
        offset, stretch = vecmat(frame.mean - prior.mean, prior.whitener), frame.root @ prior.whitener
        terms = log_det(prior.whitener) - offset.square().sum(-1) / 2, -vecmat(offset, stretch.mT), stretch @ stretch.mT
        constant, linear, precision = (term - term.detach() for term in terms)
        precision = precision - tilt.quadratic - tilt.quadratic.mT
        frame = frame.compose(Frame.of(linear + tilt.linear, identity(linear) + self.triangle.half(precision)))
        trace = precision.diagonal(dim1=-2, dim2=-1).sum(-1)
        return Update(
            self.start(frame).to(density.dtype), log_evidence + (constant - trace / 2).to(density.dtype), status
        )

    def _dynamics(
        self, sde: Dynamics, when: When, frame: Frame, dtype: torch.dtype
    ) -> tuple[Tensor, Tensor, Diffusion]:
        with torch.no_grad():
            velocity, cross, diffusion = super()._dynamics(sde, when, frame, dtype)
            slope = frame.whitener @ cross
        return velocity + vecmat(frame.mean - frame.mean.detach(), slope), frame.root @ slope, diffusion


def _log_normal(z: Tensor) -> Tensor:
    return -(z.square().sum(-1) + z.shape[-1] * math.log(2 * math.pi)) / 2
