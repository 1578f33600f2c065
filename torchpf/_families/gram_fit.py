"""The Gram family's densities, their metric, and the fit of one to given moments."""

import torch
from jaxtyping import Float
from torch import Tensor

from .._algebra.linalg import cholesky, identity, invert_lower, log_det, solve
from .._algebra.monomials import GramMap, Monomials
from .._algebra.nodes import Nodes
from .._algebra.tables import Tables

_LOG_PEAK, _ENVELOPE = 2.0, 0.2  # log C and α
_FIRST_BARRIER = 1e-2
_MOST_ITERATIONS = 120


class GramModel(Tables):
    """p(z) = C exp(−α|z|²/2 − w(z)ᵀ Q w(z)), where Q = L Lᵀ and w holds every monomial of degree up to r.

    A change of Q is written L X Lᵀ, and X by its coordinates in an orthonormal basis of symmetric matrices.
    """

    def __init__(self, d: int, r: int, nodes: Nodes, barrier: float, stiffness: float) -> None:
        self.nodes, self.barrier, self.stiffness = nodes, barrier, stiffness  # μ and κ
        basis, self.statistics, pairs = (Monomials(d, range(k * r + 1)) for k in (1, 2, 4))
        self.map = GramMap(basis, self.statistics)
        self.powers = pairs(nodes.z)  # E[c cᵀ] is a rearrangement of these monomials' means
        self.c = self.powers[:, : len(self.statistics)].contiguous()
        self.pairs = pairs.products(self.statistics, self.statistics)
        self.log_base = _log_envelope(nodes.z) + nodes.log_volume
        degrees = [sum(exponent) for exponent in basis.exponents]
        self.top = degrees.index(r)  # Q's block for the leading form starts here
        # ‖Q_top‖² is the sum of vecs(Q)² with these weights.
        self._top_weights = self.map.matrix.sum(0) * (self.map.triangle.columns >= self.top)
        self.units = self.map.to_symmetric(torch.eye(self.map.triangle.size, dtype=torch.float64, device="cpu"))
        self.centre = self.c.new_tensor([(1.7, 0.6, 0.1)[min(degree, 2)] for degree in degrees]).diag()
        normal = (nodes.log_volume - nodes.z.square().sum(1) / 2).softmax(0) @ self.c
        self.centre = self._maximise(normal.unsqueeze(0), _FIRST_BARRIER)[0][0]
        self.standard_normal = self.fit(normal.unsqueeze(0))[0][0]

    def theta(self, lower: Float[Tensor, "*batch n n"]) -> Float[Tensor, "*batch statistics"]:
        return -self.map(lower @ lower.mT)

    def log_kernel(self, theta: Float[Tensor, "*batch statistics"], z: Tensor) -> Float[Tensor, "*batch nodes"]:
        return _log_envelope(z) + self.statistics.evaluate(theta, z)

    def log_mass(self, theta: Float[Tensor, "*batch statistics"]) -> Float[Tensor, "*batch nodes"]:
        return self.log_base + theta @ self.c.mT

    def metric(self, lower: Tensor, moments: Tensor) -> tuple[Tensor, Tensor]:
        """J = ∂θ/∂X, and Jᵀ g J + κ D Dᵀ: the Fisher metric plus the Hessian of κ‖Q_top‖²/2."""
        moved = self.map.congruence(lower)
        jacobian = -self.map.matrix @ moved
        top = moved * self._top_weights.unsqueeze(-1)
        fisher = moments[..., self.pairs]
        return jacobian, jacobian.mT @ fisher @ jacobian + self.stiffness * top.mT @ moved

    def fit(self, moments: Float[Tensor, "batch statistics"]) -> tuple[Tensor, Tensor]:
        """The L that best matches E[c], and whether it was found. The gradient is that of the exact optimum."""
        with torch.no_grad():
            lower, jacobian, hessian, found = self._maximise(moments, self.barrier)
        if not moments.requires_grad:
            return lower, found
        zero = solve(hessian, ((moments - moments.detach()).unsqueeze(-2) @ jacobian).squeeze(-2))
        return lower + lower @ self.map.triangle.half(self.map.to_symmetric(zero)), found

    def _objective(self, lower: Tensor, moments: Tensor, barrier: Tensor) -> tuple[Tensor, Tensor]:
        """θ·E[c] − ∫p + μ log det Q − κ‖Q_top‖²/2, which is concave in Q; and the mass on each node."""
        gram = lower @ lower.mT
        theta = -self.map(gram)
        mass = self.log_mass(theta).exp()
        penalty = self.stiffness / 2 * gram[:, self.top :, self.top :].square().sum((-2, -1))
        return (theta * moments).sum(-1) - mass.sum(-1) + barrier * 2 * log_det(lower) - penalty, mass

    def _maximise(self, moments: Tensor, final: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """A primal-dual interior-point method, in which each member lowers its own barrier to `final`."""
        eye, units = identity(self.centre), self.units.flatten(1)
        lower = self.centre.expand(len(moments), -1, -1)
        barrier = torch.full_like(moments[:, 0], _FIRST_BARRIER)
        dual = _FIRST_BARRIER * eye.expand_as(lower)
        value, mass = self._objective(lower, moments, barrier)
        for _ in range(_MOST_ITERATIONS):
            fitted = mass @ self.powers
            jacobian, hessian = self.metric(lower, fitted)
            hessian = hessian + (dual.unsqueeze(1) @ self.units).flatten(2) @ units.mT
            top = lower[:, self.top :].mT @ lower[:, self.top :]
            pull = barrier[:, None, None] * eye
            gradient = ((moments - fitted[:, : moments.shape[1]]).unsqueeze(1) @ jacobian).squeeze(1)
            gradient = gradient + (pull - self.stiffness * top @ top).flatten(1) @ units.mT
            step = solve(hessian, gradient)
            decrement = (step * gradient).sum(-1)
            found = (barrier == final) & (decrement < 1e-9 * final)
            finished = found | ~decrement.isfinite()
            if finished.all():
                break
            direction = (step.masked_fill(finished[:, None], 0) @ units).view_as(lower)
            change = pull - dual - (dual @ direction + direction @ dual) / 2
            whiten = invert_lower(cholesky(dual))
            length, dual_length = _room(torch.stack([direction, whiten @ change @ whiten.mT]))
            for _ in range(40):
                factor = cholesky(eye + length[:, None, None] * direction)
                reached, mass = self._objective(lower @ factor, moments, barrier)
                # Near the optimum the gain is below the objective's rounding, and Newton's step is safe.
                enough = (reached >= value + length * decrement / 100) | (decrement < 1e-10) | finished
                if enough.all():
                    break
                length = torch.where(enough, length, length / 2)
            lower = lower @ factor
            dual = factor.mT @ (dual + (dual_length * ~finished)[:, None, None] * change) @ factor
            lowered = torch.where(decrement < 10 * barrier, (barrier / 10).clamp(min=final), barrier)
            value = reached + (lowered - barrier) * 2 * log_det(lower)
            barrier = lowered
        return lower, jacobian, hessian, found


def _log_envelope(z: Tensor) -> Tensor:
    return _LOG_PEAK - _ENVELOPE / 2 * z.square().sum(-1)


def _room(direction: Tensor) -> Tensor:
    """The longest step, up to 1, that keeps I + step · direction well inside the cone."""
    lowest = torch.linalg.eigvalsh(direction.nan_to_num(0, 0, 0))[..., 0]
    return 0.95 / (-lowest).clamp(min=0.95)
