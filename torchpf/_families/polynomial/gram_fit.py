"""The Gram family's densities, their metric, and the fit of one to given moments."""

from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from ..._algebra.linalg import cholesky, identity, invert_lower, log_det, solve, vecmat
from ..._algebra.monomials import GramMap, Monomials
from ..._algebra.nodes import Nodes
from ..._algebra.tables import Tables
from ..._compiler.internals import forward_mode
from ..._execution.runners import compilable

_LOG_PEAK, _ENVELOPE = 2.0, 0.2  # log C and α
_FIRST_BARRIER = 1e-2  # μ at the start of a fit
_MOST_ITERATIONS = 120
_SQUARINGS = 7  # of a matrix, to bound its lowest eigenvalue
_HEAVIEST, _LIGHTENED = 100.0, 1.0  # the top moments' relative excess over a normal's: in any fit, and in a refit
_LOSS_ONSET, _LOSS_FULL = (
    0.03,
    0.13,
)  # the fractions of variance lost at which a refit starts, and is in full


class Fit(NamedTuple):
    lower: Tensor  # L
    converged: Tensor


class _Iterate(NamedTuple):
    """One iterate of the interior-point method."""

    lower: Tensor  # L
    dual: Tensor
    barrier: Tensor
    value: Tensor  # of the objective
    fitted: Tensor  # the integrals of the model's `powers`


class _Newton(NamedTuple):
    """The Newton direction, and the step length along it."""

    converged: Tensor
    finished: Tensor  # converged, or not finite
    length: Tensor
    direction: Tensor  # X
    dual_change: Tensor
    decrement: Tensor  # twice the gain that a whole step should bring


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
        self.centre = self._maximise(normal.unsqueeze(0), _FIRST_BARRIER).lower[0]
        self.standard_normal = self.fit(normal.unsqueeze(0)).lower[0]
        self._normal = normal
        exponents = self.statistics.exponents
        self._squares, self._tails = (
            self.c.new_tensor([sum(e) == max(e) == k for e in exponents]) / d for k in (2, 2 * r)
        )
        self.normal_theta = -self.map(self.c.new_tensor([(1 - _ENVELOPE) / 2 * (k == 1) for k in degrees]).diag())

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

    def fit(self, moments: Float[Tensor, "batch statistics"]) -> Fit:
        """The L that best matches E[c], and whether it was found. Its derivatives are those of the exact optimum."""
        with torch.no_grad():
            lower, found = self._maximise(moments.detach(), self.barrier)
        return Fit(_Optimum.apply(moments, lower, self), found)

    def fit_whitened(self, moments: Float[Tensor, "batch statistics"]) -> Fit:
        """`fit` for mean 0 and covariance I. If heavy tails make the fit lose variance, it refits with lighter ones."""
        moments = self._lightened(moments, _HEAVIEST, 1.0)
        lower, found = self.fit(moments)
        loss = 1 - self.log_mass(self.theta(lower)).softmax(-1) @ (self.c @ self._squares)
        if not len(lossy := (loss > _LOSS_ONSET).nonzero()[:, 0]):
            return Fit(lower, found)
        share = ((loss[lossy] - _LOSS_ONSET) / (_LOSS_FULL - _LOSS_ONSET)).clamp(max=1)
        again = self.fit(self._lightened(moments[lossy], _LIGHTENED, share.square() * (3 - 2 * share)))
        return Fit(lower.index_put((lossy,), again.lower), found.index_put((lossy,), again.converged))

    def _lightened(self, moments: Tensor, most: float, share: Tensor | float) -> Tensor:
        """Mixes in the standard normal's moments, to cut the tails' excess by `share` of the log-distance to `most`."""
        excess = (moments @ self._tails) / (self._normal @ self._tails) - 1
        return torch.lerp(self._normal, moments, ((most / excess.clamp(min=most)) ** share).unsqueeze(-1))

    def sensitivity(self, lower: Tensor) -> tuple[Tensor, Tensor]:
        """J, and the objective's Hessian H at an optimum, which moves by X = H⁻¹ Jᵀ dE[c]."""
        jacobian, metric = self.metric(lower, self.log_mass(self.theta(lower)).exp() @ self.powers)
        return jacobian, metric + self.barrier * identity(metric)

    def _objective(self, lower: Tensor, moments: Tensor, barrier: Tensor) -> tuple[Tensor, Tensor]:
        """θ·E[c] − ∫p + μ log det Q − κ‖Q_top‖²/2, which is concave in Q; and the integrals of the `powers`."""
        gram = lower @ lower.mT
        theta = -self.map(gram)
        fitted = self.log_mass(theta).exp() @ self.powers
        penalty = self.stiffness / 2 * gram[:, self.top :, self.top :].square().sum((-2, -1))
        return (theta * moments).sum(-1) - fitted[:, 0] + barrier * 2 * log_det(lower) - penalty, fitted

    def _maximise(self, moments: Tensor, final: float) -> Fit:
        """L, and whether it converged. In this primal-dual method each fit lowers its own barrier to `final`."""
        lower, barrier = self.centre.expand(len(moments), -1, -1), torch.full_like(moments[:, 0], _FIRST_BARRIER)
        dual = _FIRST_BARRIER * identity(lower).expand_as(lower)
        point = _Iterate(lower, dual, barrier, *self._objective(lower, moments, barrier))
        for _ in range(_MOST_ITERATIONS):
            if (newton := _newton_step((self, final), moments, point)).finished.all():
                break
            for _ in range(40):
                enough, length, reached = _line_search((self, final), moments, point, newton)
                if enough.all():
                    break
                newton = newton._replace(length=length)
            point = reached
        return Fit(point.lower, newton.converged)


class _Optimum(torch.autograd.Function):
    """The fitted L as a function of the moments. Its derivative is a function of L, so higher orders work too."""

    generate_vmap_rule = True

    @staticmethod
    def forward(moments: Tensor, lower: Tensor, model: GramModel) -> Tensor:
        return lower.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.model = inputs[2]
        ctx.save_for_backward(output)
        ctx.save_for_forward(output)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        (lower,), model = ctx.saved_tensors, ctx.model
        jacobian, hessian = model.sensitivity(lower)
        pull = (model.map.triangle.half(lower.mT @ gradient).unsqueeze(-3) * model.units).sum((-2, -1))
        return vecmat(_cholesky_solve(hessian, pull), jacobian.mT), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        (lower,), model = ctx.saved_tensors, ctx.model
        # torch turns forward mode off in here, which would silently drop the tangents of an outer level.
        with forward_mode():
            jacobian, hessian = model.sensitivity(lower)
            change = _cholesky_solve(hessian, vecmat(tangent, jacobian))
            return lower @ model.map.triangle.half(model.map.to_symmetric(change))


def _cholesky_solve(hessian: Tensor, vector: Tensor) -> Tensor:
    """By Cholesky, since the derivatives of `torch.linalg.solve` hold its factors constant in forward mode."""
    whiten = invert_lower(cholesky(hessian))
    return vecmat(vecmat(vector, whiten.mT), whiten)


@compilable("Newton step")
def _newton_step(constants: tuple[GramModel, float], moments: Tensor, point: _Iterate) -> _Newton:
    (model, final), lower, dual, barrier, fitted = constants, point.lower, point.dual, point.barrier, point.fitted
    units, pull = model.units.flatten(1), barrier[:, None, None] * identity(lower)
    jacobian, hessian = model.metric(lower, fitted)
    hessian = hessian + (dual.unsqueeze(1) @ model.units).flatten(2) @ units.mT
    top = lower[:, model.top :].mT @ lower[:, model.top :]
    gradient = vecmat(moments - fitted[:, : moments.shape[1]], jacobian)
    gradient = gradient + (pull - model.stiffness * top @ top).flatten(1) @ units.mT
    step = solve(hessian, gradient)
    decrement = (step * gradient).sum(-1)
    found = (barrier == final) & (decrement < 1e-9 * final)
    finished = found | ~decrement.isfinite()
    direction = (step.masked_fill(finished[:, None], 0) @ units).view_as(lower)
    change = pull - dual - (dual @ direction + direction @ dual) / 2
    whiten = invert_lower(cholesky(dual))
    length, dual_length = _longest_step(torch.stack([direction, whiten @ change @ whiten.mT], 1)).unbind(1)
    change = (dual_length[:, None, None] * change).masked_fill(finished[:, None, None], 0)
    return _Newton(found, finished, length, direction, change, decrement)


@compilable("line search")
def _line_search(
    constants: tuple[GramModel, float], moments: Tensor, point: _Iterate, newton: _Newton
) -> tuple[Tensor, Tensor, _Iterate]:
    """One backtracking trial. Returns whether the step gains enough, the length to try next, and the new iterate."""
    (model, final), barrier, length, decrement = constants, point.barrier, newton.length, newton.decrement
    factor = cholesky(identity(point.lower) + length[:, None, None] * newton.direction)
    lower, dual = point.lower @ factor, factor.mT @ (point.dual + newton.dual_change) @ factor
    reached, fitted = model._objective(lower, moments, barrier)
    # Near the optimum the gain is below the objective's rounding, and Newton's step is safe.
    enough = (reached >= point.value + length * decrement / 100) | (decrement < 1e-10) | newton.finished
    lowered = torch.where(decrement < 10 * barrier, (barrier / 10).clamp(min=final), barrier)
    value = reached + (lowered - barrier) * 2 * log_det(lower)
    return enough, torch.where(enough, length, length / 2), _Iterate(lower, dual, lowered, value, fitted)


def _log_envelope(z: Tensor) -> Tensor:
    return _LOG_PEAK - _ENVELOPE / 2 * z.square().sum(-1)


def _longest_step(direction: Tensor) -> Tensor:
    """Nearly the longest step, up to 1, that keeps I + step · direction safely positive definite.

    With s above every eigenvalue, the norm of a high power of I − direction / s bounds the lowest one.
    """
    shift = 1 + direction.square().sum((-2, -1)).sqrt()
    power = identity(direction) - direction / shift[..., None, None]
    for _ in range(_SQUARINGS):
        power = power @ power
    lowest = shift * (1 - power.square().sum((-2, -1)) ** (0.5 ** (_SQUARINGS + 1)))
    return 0.95 / (-lowest).clamp(min=0.95)
