"""The Gaussian family: degree 2."""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._algebra.linalg import identity, invert_lower, log_det, matmul, triangularise, vecmat
from .._algebra.nodes import dense
from .._algebra.quadrature import Cubature, GaussHermite, Quadrature, checked_rule
from .._model.calling import Reading, When
from .._model.likelihood import Sensor
from .._model.sde import Diffusion, Dynamics
from .._model.sensor import GaussianNoise, log_normaliser
from .family import Family, Update
from .frame import Frame, Tilt
from .posterior import NormalPosterior
from .tempering import assimilate, log_likelihood_of


class GaussianFamily(Family):
    """Normal densities on d states.

    The flow is the paper's Proposition 3 in a form that costs O(d³), and carries μ in place of θ_l = Σ⁻¹μ:

        μ̇ = E[f]      Σ̇ = Cov(f, x) + Cov(x, f) + E[ϱϱᵀ]      L̇ = L (−2 Lᵀ Σ̇ L)_½

    Args:
        d: The number of states.
        quadrature: The rule for those expectations, and for a `GaussianSensor`. The default is
            `GaussHermite(3)` up to two states and `Cubature()` beyond.
    """

    normal = True

    def __init__(self, d: int, quadrature: Quadrature | None = None) -> None:
        super().__init__(d, 0, f"GaussianFamily(d={d})")
        self.z, self.weights = checked_rule(quadrature or (GaussHermite(3) if d <= 2 else Cubature()), d)
        # One product with this gives both E[f] and E[zᵀf].
        self.projector = torch.cat([self.weights.unsqueeze(0), self.z.T * self.weights])

    def start(self, frame: Frame) -> Tensor:
        return self.pack(frame.mean, frame.whitener)

    def rate(self, sde: Dynamics, when: When, density: Tensor, step: Tensor | None) -> Tensor:
        frame, _ = self.unpack(density)
        velocity, cross, diffusion = self._dynamics(sde, when, frame)
        noise = diffusion.whitened_mean(frame.whitener, self.weights)
        return self.pack_rate(frame, velocity, self.spreading(sde, frame, matmul(cross, frame.whitener), noise))

    def update(self, sensor: Sensor, reading: Reading, density: Tensor, tilt: Tilt | None) -> Update:
        frame, _ = self.unpack(density)
        if not isinstance(sensor, GaussianNoise):
            log_likelihood = log_likelihood_of(sensor, reading, tilt)
            found = assimilate(dense(self.d).like(density), frame, _log_normal, log_likelihood)
            return Update(self.start(found.frame), found.log_evidence, found.status)
        posterior, inner = frame, None
        for _ in range(sensor.iterations):
            inner, log_evidence = _condition(*self._linearise(sensor, reading, posterior, inner), reading.observed)
            posterior = frame.compose(inner)
        return Update(self.start(posterior), log_evidence)

    def for_smoothing(self) -> Family:
        linearised = _Linearised.__new__(_Linearised)
        vars(linearised).update(vars(self))
        return linearised

    def traceable(self, sensor: Sensor) -> bool:
        return isinstance(sensor, GaussianNoise)

    def weighted_nodes(self, density: Tensor, sensor: Sensor) -> tuple[Tensor, Tensor]:
        z, weights = self.z, self.weights
        if not isinstance(sensor, GaussianNoise):
            nodes = dense(self.d).like(density)
            z, weights = nodes.z, (nodes.log_volume + _log_normal(nodes.z)).softmax(0)
        return self.unpack(density)[0].place(z), weights.expand(*density.shape[:-1], -1)

    def distribution(self, density: Tensor) -> Distribution:
        frame, _ = self.unpack(density)
        return NormalPosterior(frame.mean, scale_tril=triangularise(frame.root), validate_args=False)

    def _dynamics(self, sde: Dynamics, when: When, frame: Frame) -> tuple[Tensor, Tensor, Diffusion]:
        """E[f], E[zᵀf], and ϱ at the nodes."""
        x = frame.place(self.z)
        velocity, cross = matmul(self.projector, sde.drift(when, x)).split([1, self.d], -2)
        return velocity.squeeze(-2), cross, sde.diffusion(when, x)

    def _linearise(
        self, sensor: GaussianNoise, reading: Reading, around: Frame, inner: Frame | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Regress h on the nodes of `around`, which is `inner` in the prediction's z.

        That gives y − innovation = z slope + noise, where the noise includes what the regression leaves over.
        Returns the innovation, the slope, and the Cholesky factor of the noise's covariance.
        """
        observed = reading.observed.unsqueeze(-2)
        values = torch.where(observed, sensor.mean(reading.when, around.place(self.z)), 0)
        if sensor.turn is None:
            centre = values[..., :1, :]
        else:
            centre = torch.where(observed, sensor.mean(reading.when, around.mean.unsqueeze(-2)), 0)
        values = sensor.wrap(values - centre)
        offset, slope = matmul(self.projector, values).split([1, self.d], -2)
        rows = torch.cat([values - offset - matmul(self.z, slope), sensor.noise_rows(reading.observed)], -2)
        weights = torch.nn.functional.pad(self.weights, (0, rows.shape[-2] - len(self.weights)), value=1)
        innovation = sensor.wrap(reading.y - centre.squeeze(-2) - offset.squeeze(-2))
        if inner is not None:
            slope = matmul(inner.whitener, slope)
            innovation = innovation + vecmat(inner.mean, slope)
        return innovation, slope, triangularise(rows, weights)


class _Linearised(GaussianFamily):
    """The same values, with the gradients of the linear model that the filter has fitted along its way.

    Smoothing then equals the Rauch–Tung–Striebel recursion. The true gradients would not do: where a Gaussian
    fits badly, they can put the smoothed mean many deviations off.
    """

    def update(self, sensor: Sensor, reading: Reading, density: Tensor, tilt: Tilt | None) -> Update:
        assert tilt is not None
        with torch.no_grad():
            posterior, log_evidence, status = super().update(sensor, reading, density, None)
        prior, frame = self.unpack(density)[0], self.unpack(posterior)[0]
        # The log-prior is a quadratic in the posterior's z, so a change of it acts as one more tilt.
        offset, stretch = vecmat(frame.mean - prior.mean, prior.whitener), frame.root @ prior.whitener
        terms = log_det(prior.whitener) - offset.square().sum(-1) / 2, -vecmat(offset, stretch.mT), stretch @ stretch.mT
        constant, linear, precision = (term - term.detach() for term in terms)
        precision = precision - tilt.quadratic - tilt.quadratic.mT
        frame = frame.compose(Frame.of(linear + tilt.linear, identity(linear) + self.triangle.half(precision)))
        trace = precision.diagonal(dim1=-2, dim2=-1).sum(-1)
        return Update(self.start(frame), log_evidence + constant - trace / 2, status)

    def _dynamics(self, sde: Dynamics, when: When, frame: Frame) -> tuple[Tensor, Tensor, Diffusion]:
        with torch.no_grad():
            velocity, cross, diffusion = super()._dynamics(sde, when, frame)
            slope = frame.whitener @ cross
        return velocity + vecmat(frame.mean - frame.mean.detach(), slope), frame.root @ slope, diffusion


def _condition(innovation: Tensor, slope: Tensor, noise_root: Tensor, observed: Tensor) -> tuple[Frame, Tensor]:
    """The exact update of z ~ N(0, I) on a linear reading, in square-root information form."""
    d = slope.shape[-2]
    rows = matmul(invert_lower(noise_root), torch.cat([slope.mT, innovation.unsqueeze(-1)], -1))
    prior = torch.nn.functional.pad(identity(slope.mT), (0, 1)).expand(*rows.shape[:-2], d, d + 1)
    whitener, projected = triangularise(torch.cat([rows, prior], -2), columns=d).split([d, 1], -2)
    root = invert_lower(whitener)
    mean = vecmat(projected.squeeze(-2), root)
    residual = rows[..., d] - vecmat(mean, rows[..., :d].mT)
    distance = residual.square().sum(-1) + mean.square().sum(-1)
    return Frame(mean, whitener, root), -distance / 2 - log_det(whitener) - log_normaliser(noise_root, observed)


def _log_normal(z: Tensor) -> Tensor:
    return -(z.square().sum(-1) + z.shape[-1] * math.log(2 * math.pi)) / 2
