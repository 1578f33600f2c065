"""The Gram family: skewed and multimodal densities whose whole polynomial is a certified sum of squares."""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..._algebra.frame import Frame
from ..._algebra.linalg import identity, matmul, solve, vecmat
from ..._algebra.monomials import Generator
from ..._algebra.nodes import grid, grid_size
from ..._algebra.quadrature import MOST_NODES
from ..._checks import require_degree, require_integer
from ..._model.calling import Reading, When
from ..._model.likelihood import Sensor
from ..._model.sde import Dynamics
from ..._status import Status
from ..abilities import ForwardPass, Smoothed
from ..bayes.target import LogLikelihood
from ..bayes.update import bayes_update
from ..framed import FramedFamily, floor, hold_covariance
from ..moves import Update
from ..posterior import NodePosterior
from ..tilting import smooth_and_warn
from .gram_fit import GramModel

_MOST_TABLE_ENTRIES = 40_000_000
_LARGEST_GRAM = 21  # the most rows of Q
_LEAST_RESOLUTION = 0.4
_KEPT = 1e-5  # the fraction of a state's spread that survives any jump, so that a reset still leaves a density


class GramFamily(FramedFamily):
    """Densities C exp(−α|z|²/2 − w(z)ᵀ Q w(z)) in the moving frame, with Q = L Lᵀ carried as ν = vecl(L).

    w holds every monomial up to half the degree, so the density lies under a Gaussian envelope and no mass can
    hide beyond the nodes. With Q̇ = L X Lᵀ, J = ∂θ/∂X, g = E[c cᵀ] and b = E[𝓛c], the flow solves

        (Jᵀ g J + μ I + κ D Dᵀ) X = Jᵀ b

    μ keeps Q off the edge of the cone, and κ keeps modes wider than the nodes' spacing. The model's functions
    run in the data's dtype, and this algebra always in float64.

    Args:
        d: The number of states.
        degree: 4, 6, ...
        resolution: Multiplies the nodes on each axis, and allows modes that much narrower.
    """

    default_tolerance = 1e-4

    def __init__(self, d: int, degree: int = 4, resolution: float = 1.0) -> None:
        require_integer("d", d, 1)
        require_degree(degree, 4)
        _require_affordable(d, degree, resolution)
        barrier, stiffness = (1e-5, 3e-4) if d == 1 else (1e-4, 1e-3)
        with torch.inference_mode(False):
            self.model = GramModel(d, degree // 2, grid(d, resolution), barrier, stiffness / resolution**4)
            self.generator = Generator(self.model.statistics)
        super().__init__(d, self.model.map.triangle.size, f"GramFamily(d={d}, degree={degree})")
        self._recipe = GramFamily, (d, degree, resolution)

    def start(self, prior: Frame) -> Tensor:
        shape = self.model.map.triangle.vecl(self.model.standard_normal)
        return self.pack(prior.mean, prior.whitener, shape.expand(*prior.mean.shape[:-1], -1))

    def rate(self, sde: Dynamics, when: When, density: Tensor, step: Tensor | None) -> Tensor:
        model, axes = self.model, slice(1, self.d + 1)
        frame, lower = self._unpack(density.double())
        x = frame.place(model.nodes.z).to(density.dtype)
        weights = model.log_mass(model.theta(lower)).softmax(-1)
        moments = weights @ model.powers
        means = moments[..., : len(model.statistics), None]

        # E[c f] and E[c ϱϱᵀ] for each statistic c, in z. The first statistics are 1 and z.
        drift = ((weights.unsqueeze(-1) * sde.drift(when, x)).mT @ model.c).mT
        velocity = drift[..., 0, :]
        drift = matmul(drift - means * velocity.unsqueeze(-2), frame.whitener)
        diffusion = sde.diffusion(when, x)
        sums = means if diffusion.constant else weights.unsqueeze(-2) * model.c.mT
        noise = diffusion.whitened_sums(frame.whitener, sums)

        # The frame follows the mean and covariance, and the shape sees the drift relative to it.
        centre = moments[..., axes]
        with_z = moments[..., model.pairs[:, axes]] - means * centre.unsqueeze(-2)
        spreading = drift[..., axes, :] + drift[..., axes, :].mT + noise[..., 0, :, :]  # WᵀΣ̇W
        if not sde.noise_everywhere:  # the floor that keeps the covariance positive must act on the shape too, as noise
            extra = floor(frame, spreading, torch.float64)
            spreading, noise = spreading + extra, noise + means.unsqueeze(-1) * extra.unsqueeze(-3)
        spreading = hold_covariance(self.triangle, spreading, with_z[..., axes, :])
        stretching = self.triangle.half(spreading)
        velocity = velocity - vecmat(vecmat(centre, stretching), frame.root)
        forcing = self.generator(drift - matmul(with_z, stretching), noise)

        jacobian, metric = model.metric(lower, moments)
        change = _damped_solve(metric + model.barrier * identity(metric), vecmat(forcing, jacobian), step)
        shape_rate = model.map.triangle.vecl_rate(lower, model.map.to_symmetric(change))
        return self.pack_rate(frame, velocity, spreading, shape_rate).to(density.dtype)

    def update(self, sensor: Sensor, reading: Reading, density: Tensor) -> Update:
        model = self.model
        frame, lower = self._unpack(density.double())
        theta = model.theta(lower)
        # The barrier thins the tails of the fit to a normal prior. While the shape is still that fit, use the normal.
        unmoved = (lower - model.standard_normal).abs().amax((-2, -1)) < 1e-6
        theta = torch.where(unmoved.unsqueeze(-1), model.normal_theta + (theta - theta.detach()), theta)
        log_total = model.log_mass(theta).logsumexp(-1, keepdim=True)
        found = bayes_update(
            model.nodes,
            frame,
            lambda z, theta, log_total: model.log_kernel(theta, z) - log_total,
            LogLikelihood(sensor, reading),
            (theta, log_total),
            model.statistics,
        )
        lower, fitted = model.fit_whitened(found.moments)
        posterior = self.pack(found.frame.mean, found.frame.whitener, model.map.triangle.vecl(lower))
        status = found.status.masked_fill(~fitted & found.log_evidence.isfinite(), int(Status.UNRESOLVED))
        return Update(posterior.to(density.dtype), found.log_evidence.to(density.dtype), status)

    def jump(self, sde: Dynamics, when: When, density: Tensor) -> Tensor:
        """The nodes jump, and a density of the family is fitted to where they land."""
        model, (frame, lower) = self.model, self._unpack(density.double())
        weights = model.log_mass(model.theta(lower)).softmax(-1).unsqueeze(-2)
        z = frame.whiten(sde.jump(when, frame.place(model.nodes.z).to(density.dtype)).double())
        centred = z - (mean := weights @ z) + _KEPT * model.nodes.z
        inner = Frame.of_moments(mean.squeeze(-2), (centred.mT * weights) @ centred)
        lower, fitted = model.fit_whitened((weights @ model.statistics(centred @ inner.whitener)).squeeze(-2))
        frame = frame.compose(inner)
        moved = self.pack(frame.mean, frame.whitener, model.map.triangle.vecl(lower))
        return moved.masked_fill(~fitted.unsqueeze(-1), torch.nan).to(density.dtype)

    def smooth(self, forward: ForwardPass) -> Smoothed:
        return smooth_and_warn(self, forward)

    def weighted_nodes(self, density: Tensor, sensor: Sensor) -> tuple[Tensor, Tensor]:
        frame, lower = self._unpack(density.double())
        weights = self.model.log_mass(self.model.theta(lower)).softmax(-1)
        return frame.place(self.model.nodes.z).to(density.dtype), weights.to(density.dtype)

    def distribution(self, density: Tensor) -> Distribution:
        _, lower = self._unpack(density.double())
        return NodePosterior(self.frame(density), self.model.theta(lower), self.model.log_kernel, self.model.nodes)

    def _unpack(self, density: Tensor) -> tuple[Frame, Tensor]:
        frame, shape = self.unpack(density)
        return frame, self.model.map.triangle.unvecl(shape)


def _damped_solve(metric: Tensor, force: Tensor, step: Tensor | None) -> Tensor:
    """Solves for X. Near the cone's edge it is far too large for a fixed step, which then gets a stronger barrier.

    A barrier of (step · speed / 8)², with the speed in the Fisher metric, bounds step · |X| by 4. It fades as
    step⁴ where X is small already, so the solver keeps its order.
    """
    change = solve(metric, force)
    if step is None:
        return change
    reach = step.square() * change.square().sum(-1) / 16
    barrier = step.square() * (change * force).sum(-1) / 64 * reach / (1 + reach)
    return solve(metric + barrier[..., None, None] * identity(metric), force)


def _require_affordable(d: int, degree: int, resolution: float) -> None:
    if not isinstance(resolution, int | float) or not _LEAST_RESOLUTION <= resolution < math.inf:
        raise ValueError(f"resolution must be a number of at least {_LEAST_RESOLUTION}, but is {resolution!r}.")

    def fits(degree: int, resolution: float) -> bool:
        if math.comb(d + degree // 2, d) > _LARGEST_GRAM or degree > 10:
            return False
        nodes = grid_size(d, resolution)
        return nodes <= MOST_NODES and nodes * math.comb(d + 2 * degree, d) <= _MOST_TABLE_ENTRIES

    if fits(degree, resolution):
        return
    degrees = range(min(degree, 10), 2, -2)
    choices = ((k, tenths / 10) for k in degrees for tenths in range(int(10 * min(resolution, 100)), 3, -1))
    advice = next((f"degree={k} with resolution={r} would fit" for k, r in choices if fits(k, r)), None)
    raise ValueError(
        f"degree={degree} at resolution={resolution} needs too many nodes and statistics for {d} states. "
        + (f"{advice}, and so would degree=2." if advice else "Only degree=2 would fit.")
    )
