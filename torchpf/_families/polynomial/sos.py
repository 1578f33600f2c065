"""The paper's family: any lower statistics, under a leading form that is a negative sum of squares."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..._algebra.frame import Frame
from ..._algebra.linalg import identity, invert_lower, log_det, matmul, solve, vecmat
from ..._algebra.monomials import GramMap
from ..._algebra.nodes import dense_nodes, grid
from ..._algebra.projection import SOSProjection
from ..._algebra.quadrature import Quadrature, checked_rule
from ..._algebra.sparse import SparseGrid
from ..._checks import as_tensor, require, require_degree, require_entries, require_integer
from ..._model.calling import Reading, When
from ..._model.likelihood import Sensor
from ..._model.sde import Dynamics
from ..._model.sensor import GaussianSensor
from ..._solvers.settings import Solver
from ..._status import ModelError, Status
from ..abilities import ForwardPass, Smoothed
from ..bayes.target import LogLikelihood
from ..bayes.update import bayes_update, is_unresolved
from ..framed import FramedFamily, hold_covariance
from ..moves import Update
from ..posterior import NodePosterior
from ..tilting import smooth_and_warn
from .statistics import Statistics

_MOST_STATISTICS, _MOST_TABLE_ENTRIES = 330, 40_000_000


class SOSFamily(FramedFamily):
    """Densities ∝ exp(θ_l·c_l(x) − w(x)ᵀ P w(x)), where w holds the monomials of half the degree.

    The flow is the paper's Proposition 2 over θ_l and ν = vecl(L), with P = L Lᵀ:

        θ̇ = g⁻¹ E[𝓛c]      Ṗ = −vecs⁻¹(T_p⁺ θ̇_u)      L̇ = L (L⁻¹ Ṗ L⁻ᵀ)_½

    The update is exact, and needs a sensor whose log-likelihood is a combination of the statistics. The flow
    stops at the edge of the cone if the true density's tails are too heavy; `GramFamily` does not. The model's
    functions run in the data's dtype, and this algebra always in float64.

    Args:
        d: The number of states.
        degree: 2, 4, 6, ... c_l holds every monomial below it.
        statistics: A callable from x `(..., d)` to `(..., k)`, whose entries join c_l.
        quadrature: The flow's rule. The default is a dense grid up to three states, and a sparse one beyond.
    """

    default_tolerance = 1e-6

    def __init__(
        self,
        d: int,
        degree: int = 4,
        statistics: Callable[[Tensor], Tensor] | None = None,
        quadrature: Quadrature | None = None,
    ) -> None:
        require_integer("d", d, 1)
        require_degree(degree, 2)
        if (count := math.comb(d + degree, d)) > _MOST_STATISTICS or count**2 * d**2 > _MOST_TABLE_ENTRIES:
            raise ValueError(
                f"degree={degree} has {count} statistics for {d} states, and {_MOST_STATISTICS} would fit."
            )
        self.degree, self.map = degree, GramMap.of_forms(d, degree // 2)
        # Nothing here keeps modes wide, as the Gram family's penalty does, so one state gets a finer grid.
        self.nodes = grid(1, 4.0) if d == 1 else dense_nodes(d)
        self.projection = SOSProjection(d, degree // 2, margin=1e-10)
        self.statistics = Statistics(d, degree, statistics)
        if quadrature is None and d <= 3:
            self.z, self.volumes = self.nodes.z, self.nodes.log_volume.exp()
        else:
            self.z, weights = checked_rule(quadrature or SparseGrid(degree + 1, "hermite"), d)
            self.volumes = weights.sign() * (weights.abs().log() + self.z.square().sum(1) / 2).exp()
        signature = f"SOSFamily(d={d}, degree={degree}, lower={self.statistics.lower})"
        super().__init__(d, self.statistics.lower + self.map.triangle.size, signature)
        self._recipe = SOSFamily, (d, degree, statistics, quadrature)

    def require_support(self, sensor: Any, solver: Solver) -> None:
        super().require_support(sensor, solver)
        if isinstance(sensor, GaussianSensor) and sensor.low is not None:
            raise ValueError(f"A sensor with low or high is not conjugate to {self}. Use degree=2 or degree=4.")

    def to_natural(self, state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """θ_l, θ_u and P, from a state of the flow."""
        theta_l, lower = self.like(state)._split(state.double()[..., -self.sizes[2] :])
        gram = lower @ lower.mT
        return theta_l.to(state), -self.like(state).map(gram).to(state), gram.to(state)

    def from_natural(self, theta_l: Any, theta_u: Any) -> Tensor:
        """A state of the flow, in float64. `theta_u` goes through `SOSProjection`, so it may be anything."""
        theta_l, theta_u = as_tensor("theta_l", theta_l).double(), as_tensor("theta_u", theta_u).double()
        if theta_l.shape != (*theta_u.shape[:-1], self.statistics.lower):
            raise ValueError(
                f"theta_l must have shape (..., {self.statistics.lower}) with theta_u's leading dimensions, "
                f"but they have shapes {tuple(theta_l.shape)} and {tuple(theta_u.shape)}."
            )
        require_entries("theta_l", theta_l, theta_l.isfinite(), "finite")
        family = self.like(theta_l)
        shape = family._shape(torch.cat([theta_l, theta_u], -1))
        mean = theta_l.new_zeros(*theta_l.shape[:-1], self.d)
        unit = Frame.of(mean, identity(mean).expand(*mean.shape, -1))

        def log_ratio(x: Tensor) -> Tensor:
            return family._log_kernel(family._theta(shape), x) + x.square().sum(-1) / 2

        found = bayes_update(family.nodes, unit, lambda z: -z.square().sum(-1) / 2, log_ratio)
        state = family.pack(found.frame.mean, found.frame.whitener, shape)
        require(family.is_valid(state) & (found.status <= 0), lambda *_: "The nodes cannot find this density's mass.")
        return state

    def start(self, prior: Frame) -> Tensor:
        """Above degree 2 a normal density is on the cone's edge, so it gets a slight term in |z| to the degree."""
        slight = 0.0 if self.degree == 2 else 10.0 ** (-2 - self.degree // 2)

        def log_kernel(x: Tensor) -> Tensor:
            square = prior.whiten(x).square().sum(-1)
            return -square / 2 - slight * square ** (self.degree // 2)

        theta, _ = self.statistics.regress(log_kernel, prior.mean.abs() + prior.std)
        return self.pack(prior.mean, prior.whitener, self._shape(theta))

    def rate(self, sde: Dynamics, when: When, density: Tensor, step: Tensor | None) -> Tensor:
        frame, shape = self.unpack(density.double())
        x = frame.place(self.z)
        c = self.statistics(x)
        weights = self._weights(c, self._theta(shape))
        drift, diffusion = sde.drift(when, x.to(density.dtype)).double(), sde.diffusion(when, x.to(density.dtype))
        diffusion = diffusion._replace(values=diffusion.values.double())
        forcing = self.statistics.expected_generator(x, weights, drift, diffusion)
        theta_rate = solve(_covariance(weights, c, c), forcing)

        lower_rate, upper_rate = theta_rate.split([self.statistics.lower, self.statistics.upper], -1)
        _, lower = self._split(shape)
        inverse = invert_lower(lower)
        gram_rate = self.map.triangle.vecl_rate(lower, -inverse @ self.map.pseudo_inverse(upper_rate) @ inverse.mT)

        cross = matmul(_covariance(weights, self.z, drift), frame.whitener)
        spreading = cross + cross.mT + diffusion.whitened_mean(frame.whitener, weights)
        spreading = hold_covariance(self.triangle, spreading, _covariance(weights, self.z, self.z))
        offset = vecmat(vecmat(weights @ self.z, self.triangle.half(spreading)), frame.root)
        velocity = vecmat(weights, drift) - offset
        return self.pack_rate(frame, velocity, spreading, lower_rate, gram_rate).to(density.dtype)

    def update(self, sensor: Sensor, reading: Reading, density: Tensor) -> Update:
        frame, shape = self.unpack(density.double())
        theta, log_likelihood = self._theta(shape), LogLikelihood(sensor, reading)
        gain, misfit = self.statistics.regress(log_likelihood, frame.mean.abs() + frame.std)
        if (misfit > torch.finfo(density.dtype).eps ** 0.6).any():
            raise ModelError(
                f"The sensor is not conjugate to {self}: its log-likelihood is no combination of the statistics. "
                f"Use GramFamily, which ProjectionFilter(degree={max(4, self.degree)}) selects: it takes any sensor."
            )

        def log_prior(z: Tensor, theta: Tensor, *frame: Tensor) -> Tensor:
            return self._log_kernel(theta, Frame(*frame).place(z))

        log_total = (log_prior(self.nodes.z, theta, *frame) + self.nodes.log_volume).logsumexp(-1)
        found = bayes_update(self.nodes, frame, log_prior, log_likelihood, (theta, *frame))
        finite = gain.isfinite().all(-1)
        shape = self._shape(theta + gain.masked_fill(~finite.unsqueeze(-1), 0))
        log_evidence = (found.log_evidence - log_total).masked_fill(~finite, torch.nan)
        posterior = self.pack(found.frame.mean, found.frame.whitener, shape)
        return Update(posterior.to(density.dtype), log_evidence.to(density.dtype), found.status)

    def smooth(self, forward: ForwardPass) -> Smoothed:
        return smooth_and_warn(self, forward)

    def weighted_nodes(self, density: Tensor, sensor: Sensor) -> tuple[Tensor, Tensor]:
        frame, shape = self.unpack(density.double())
        x = frame.place(self.z)
        return x.to(density.dtype), self._weights(self.statistics(x), self._theta(shape)).to(density.dtype)

    def distribution(self, density: Tensor) -> Distribution:
        return NodePosterior(self.frame(density), density.double(), self._log_kernel_in_frame, self.nodes)

    def shape_units(self, shape: Tensor, frame: Frame) -> Tensor:
        spread = self.statistics(frame.place(self.statistics.probes)).std(-2)[..., : self.statistics.lower]
        theta_l, lower = self._split(shape)
        return torch.cat([1 / spread + theta_l.abs() * 1e-3, self.map.triangle.vecl_scale(lower)], -1).to(shape)

    def explain(self, status: Status, first: Tensor, last: Tensor) -> Status:
        """Refines a failure's status. It is the cone's edge if P has shrunk far more than widening accounts for."""

        def size(density: Tensor) -> Tensor:
            frame, shape = self.unpack(density.double())
            _, lower = self._split(shape)
            return 2 * log_det(lower) - self.degree * log_det(frame.whitener) * len(lower) / self.d

        if size(last) < size(first) - 3:
            return Status.EDGE_OF_CONE
        # Modes that fall between the nodes make the Fisher metric singular.
        weights = (self._log_kernel_in_frame(last.double(), self.nodes.z) + self.nodes.log_volume).softmax(-1)
        return Status.UNRESOLVED if is_unresolved(self.nodes, weights) else status

    def _split(self, shape: Tensor) -> tuple[Tensor, Tensor]:
        theta_l, log_cholesky = shape.split([self.statistics.lower, self.map.triangle.size], -1)
        return theta_l, self.map.triangle.unvecl(log_cholesky)

    def _theta(self, shape: Tensor) -> Tensor:
        theta_l, lower = self._split(shape)
        return torch.cat([theta_l, -self.map(lower @ lower.mT)], -1)

    def _shape(self, theta: Tensor) -> Tensor:
        theta_l, theta_u = theta.split([self.statistics.lower, theta.shape[-1] - self.statistics.lower], -1)
        _, gram = self.projection(theta_u)
        return torch.cat([theta_l, self.map.triangle.vecl(torch.linalg.cholesky(gram))], -1)

    def _log_kernel(self, theta: Tensor, x: Tensor) -> Tensor:
        return (self.statistics(x) @ theta.unsqueeze(-1)).squeeze(-1)

    def _log_kernel_in_frame(self, density: Tensor, z: Tensor) -> Tensor:
        frame, shape = self.unpack(density)
        return self._log_kernel(self._theta(shape), frame.place(z))

    def _weights(self, c: Tensor, theta: Tensor) -> Tensor:
        """Not a softmax, since a sparse grid's volumes can be negative."""
        exponent = (c @ theta.unsqueeze(-1)).squeeze(-1)
        mass = (exponent - exponent.detach().amax(-1, keepdim=True)).exp() * self.volumes
        return mass / mass.sum(-1, keepdim=True)


def _covariance(weights: Tensor, first: Tensor, second: Tensor) -> Tensor:
    weights = weights.unsqueeze(-2)
    return ((first - weights @ first).mT * weights) @ (second - weights @ second)
