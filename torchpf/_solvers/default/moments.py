"""A normal density on its way across an interval, and the linear SDE that moves it as the model does.

Points are rows. Since the interval's start, where the state was μ₀ + z R₀ with z ~ N(0, I), it has become

    x = μ + z U + w,    w ~ N(0, Q),    so that    Σ = UᵀU + Q

With the drift regressed on the nodes, f ≈ a + (x − μ) S, and D = E[ϱϱᵀ], the Gaussian family's flow is

    μ̇ = a        U̇ = U S        Q̇ = Q S + Sᵀ Q + D

Unlike ν, these move smoothly after a precise reading. Unlike Σ, they keep a narrow direction beside a wide one.
`moments` `(B, 1 + 2d, d)` stacks μ, U and Q, always in float64.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.frame import Frame
from ..._algebra.linalg import diagonal
from ..._analysis.structure import Structure
from ..._compiler.control import is_traced
from ..._families.family import narrowest
from ..._families.gaussian.family import GaussianFamily
from ..._model.calling import When
from ..._model.sde import Dynamics

_THINNEST = 1e-12  # of a state's variance: what the nodes keep of it given the other states, so as to show a slope


class Linear(NamedTuple):
    """a `(B, 1, d)`, S and D `(B, d, d)`."""

    velocity: Tensor
    slope: Tensor
    noise: Tensor


class Crossing(NamedTuple):
    """What stays the same throughout a pass."""

    dynamics: Dynamics
    form: Structure
    family: GaussianFamily
    dtype: torch.dtype  # in which the model's functions run
    rtol: float
    atol: float
    max_steps: int
    regress: Callable[..., tuple[Tensor, ...]]  # `regress` below, or a compiled one

    def linearise(self, when: When, moments: Tensor) -> Linear:
        return Linear(*self.regress((self.dynamics, self.family, self.dtype), moments, *when))


def at_rest(frame: Frame) -> Tensor:
    """The moments at an interval's start."""
    return torch.cat([frame.mean.unsqueeze(-2), frame.root, torch.zeros_like(frame.root)], -2)


def split(moments: Tensor) -> tuple[Tensor, ...]:
    d = moments.shape[-1]
    return moments.split([1, d, d], -2)


def regress(
    constants: tuple[Dynamics, GaussianFamily, torch.dtype], moments: Tensor, t: Tensor, inputs: Tensor | None
) -> tuple[Tensor, ...]:
    """The parts of a `Linear`, from the same nodes as the family's own flow takes."""
    dynamics, family, dtype = constants
    (mean, spread, noise), when, batch = split(moments), When(t, inputs), len(moments)
    root = _root_for_nodes(mean, noise.baddbmm(spread.mT, spread), dtype)
    x, _, projector = family.rule(mean, root)
    regression = projector.expand(batch, -1, -1).bmm(dynamics.drift(when, x := x.to(dtype)).double())
    velocity, cross = regression.split([1, family.d], -2)
    slope = torch.linalg.solve_triangular(root, cross, upper=False)
    return velocity, slope, dynamics.diffusion(when, x).mean_square(family.weights).expand_as(slope)


def rate(moments: Tensor, linear: Linear) -> Tensor:
    _, spreading, half = split(moments.bmm(linear.slope))
    return torch.cat([linear.velocity, spreading, half + half.mT + linear.noise], -2)


def error_ratio(crossing: Crossing, error: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """Each member's largest error over what is allowed. That is measured in deviations, so it has no units."""
    mean, spread, noise = split(after)
    size, eps = mean.abs(), torch.finfo(crossing.dtype).eps
    variance = spread.square().sum(-2, keepdim=True) + diagonal(noise).abs().unsqueeze(-2)
    std = variance.sqrt() + _resolvable(size, crossing.dtype)
    # The nodes are rounded to eps·|x|, and no step size can do better than that.
    allowed = std * (crossing.atol + crossing.rtol + eps) + size * (eps / 4)
    moved = allowed + crossing.rtol * (mean - before[:, :1]).abs()
    scale = torch.cat([moved, allowed.expand_as(spread), allowed * std.mT + std * allowed.mT], -2)
    ratio = (error.abs() / scale).amax((-2, -1))
    return torch.where(ratio + allowed.sum((-2, -1)) < torch.inf, ratio, torch.inf)


def _resolvable(size: Tensor, dtype: torch.dtype) -> Tensor:
    """Nodes stand at least this far apart. Any further, and they would average the drift over too wide a density."""
    return narrowest(size, torch.float64) if dtype == torch.float64 else (16 * torch.finfo(dtype).eps) * size + 1e-30


def _root_for_nodes(mean: Tensor, covariance: Tensor, dtype: torch.dtype) -> Tensor:
    """Where a stage's Σ is not quite positive, a pivot loses its sign. The slope hardly depends on that."""
    least = _resolvable(mean.detach()[:, 0].abs(), dtype).square() + _THINNEST * diagonal(covariance.detach()).abs()
    if not is_traced():
        lower, info = torch.linalg.cholesky_ex(covariance.flip(-2, -1))
        root = lower.flip(-2, -1).mT
        if not info.any() and (diagonal(root.detach()).square() >= least).all():
            return root
    found, d = [], covariance.shape[-1]
    for j in reversed(range(d)):
        size = torch.maximum(covariance[:, j, j].abs(), least[:, j]).sqrt().unsqueeze(-1)
        row = covariance[:, j, :j] * size.reciprocal()
        found.append(torch.cat([row, size, row.new_zeros(len(row), d - 1 - j)], -1))
        covariance = covariance[:, :j, :j] - row.unsqueeze(-1) * row.unsqueeze(-2)
    return torch.stack(found[::-1], -2)
