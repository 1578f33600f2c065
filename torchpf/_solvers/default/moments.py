"""A normal density on its way across an interval, and the linear SDE that moves it as the model does.

Points are rows. Since the interval's start, where the state was μ₀ + z R₀ with z ~ N(0, I), it has become

    x = μ + z U + w,    w ~ N(0, Q),    so that    Σ = UᵀU + Q

With the drift regressed on the quadrature nodes, f ≈ a + (x − μ) S, and D = E[ϱϱᵀ], the Gaussian family's flow is

    μ̇ = a        U̇ = U S        Q̇ = Q S + Sᵀ Q + D

Unlike ν, these move smoothly after a precise reading. Unlike Σ, they keep a narrow direction beside a wide one.
A tensor called `moments` `(B, 1 + 2d, d)` stacks μ, U and Q, always in float64.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._algebra.frame import Frame, rounding
from ..._algebra.linalg import diagonal
from ..._analysis.structure import Structure
from ..._analysis.switches import Switches
from ..._compiler.control import is_traced
from ..._execution.runners import compilable
from ..._model.calling import When
from ..._model.sde import Dynamics
from ..runge_kutta import Tableau

_THINNEST = 1e-12  # of a state's variance: what the nodes keep of it given the other states, so as to show a slope
_SMALLEST = 1e-60  # the nodes' least spread. The backward pass divides by its fourth power, which must not overflow.


class Parts(NamedTuple):
    """μ `(B, 1, d)`, U and Q `(B, d, d)`."""

    mean: Tensor
    spread: Tensor
    noise: Tensor


class Linearisation(NamedTuple):
    """a `(B, 1, d)`, S and D `(B, d, d)`."""

    velocity: Tensor
    slope: Tensor
    noise: Tensor


class Nodes(NamedTuple):
    rule: Any  # the family's `Rule`: the states x, and how to regress on them
    root: Tensor  # of Σ, on which they stand


class Trial(NamedTuple):
    """A step that has been tried. Its errors are ratios to what is allowed, so 1 is just acceptable."""

    error: Tensor
    lasting_error: Tensor  # what is expected to be left of the error after one more such step
    moments: Tensor


class MomentEquations(NamedTuple):
    """What stays the same throughout a call."""

    dynamics: Dynamics
    structure: Structure
    family: Any  # a `NormalFamily`, which places the nodes and keeps them inside any bounds
    dtype: torch.dtype  # in which the model's functions run
    tableau: Tableau
    rtol: float
    atol: float
    max_steps: int
    switches: Switches | None = None  # on the state, if the model has any
    usual_gap: Any = None  # a `linear.UsualGap`, if many intervals share one transition


def at_start(frame: Frame) -> Tensor:
    """The moments at an interval's start, where no noise has been added yet."""
    return torch.cat([frame.mean.unsqueeze(-2), frame.root, torch.zeros_like(frame.root)], -2)


def split(moments: Tensor) -> Parts:
    d = moments.shape[-1]
    return Parts(*moments.split([1, d, d], -2))


@compilable("flow", program=False)  # a program takes the whole solver instead
def linearise(equations: MomentEquations, moments: Tensor, when: When) -> Linearisation:
    """The statistical linearisation of the SDE, from the same nodes as the family's own flow takes."""
    dynamics, nodes = equations.dynamics, nodes_of(equations, moments)
    x = nodes.rule.x.to(equations.dtype)
    velocity, slope = regression(equations, nodes, dynamics.drift(when, x).double())
    noise = equations.family.mean_noise(dynamics.diffusion(when, x))
    return Linearisation(velocity, slope, noise.expand_as(slope))


def nodes_of(equations: MomentEquations, moments: Tensor) -> Nodes:
    mean, spread, noise = split(moments)
    root = _root_for_nodes(mean, noise.baddbmm(spread.mT, spread), equations.dtype)
    return Nodes(equations.family.rule(mean, root), root)


def regression(equations: MomentEquations, nodes: Nodes, drift: Tensor) -> tuple[Tensor, Tensor]:
    """a and S, from the drift at the nodes."""
    velocity, cross = nodes.rule.projector.expand(len(drift), -1, -1).bmm(drift).split([1, equations.family.d], -2)
    return velocity, torch.linalg.solve_triangular(nodes.root, cross, upper=False)


def without_rounding(
    equations: MomentEquations, moments: Tensor, linear: Linearisation, length: Tensor
) -> Linearisation:
    """Zeroes the slopes that are all rounding, along a state that is vanishingly small beside the interval's motion.

    Such is a compartment that has emptied, when the next dose comes. Its slopes are the drift's rounding divided by
    its width, and so vast that no step would seem stable.
    """
    if equations.dynamics.noise_everywhere:
        return linear
    mean, spread, noise = split(moments.detach())
    size = mean[:, 0].abs() + (spread.square().sum(-2) + diagonal(noise).abs()).sqrt()
    size, speed, eps = size.unsqueeze(-1), linear.velocity.detach().abs(), torch.finfo(equations.dtype).eps
    empty = size < eps**1.5 * speed.amax(-1, keepdim=True) * length.detach()[:, None, None]
    lost = linear.slope.detach().abs() * size < eps**0.5 * speed
    return linear._replace(slope=linear.slope.masked_fill(empty & lost, 0))


def rate(moments: Tensor, linear: Linearisation) -> Tensor:
    """μ̇, U̇ and Q̇, stacked like the moments."""
    product = split(moments.bmm(linear.slope))
    return torch.cat([linear.velocity, product.spread, product.noise + product.noise.mT + linear.noise], -2)


def error_ratio(equations: MomentEquations, error: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """Each sequence's largest error over what is allowed. That is measured in deviations, so it has no units."""
    mean, spread, noise = split(after)
    size, eps = mean.abs(), torch.finfo(equations.dtype).eps
    variance = spread.square().sum(-2, keepdim=True) + diagonal(noise).abs().unsqueeze(-2)
    std = variance.sqrt() + _resolvable(size, equations.dtype)
    # The nodes are rounded to eps·|x|, and no step size can do better than that.
    allowed = std * (equations.atol + equations.rtol + eps) + size * (eps / 4)
    in_mean = allowed + equations.rtol * (mean - before[:, :1]).abs()
    scale = torch.cat([in_mean, allowed.expand_as(spread), allowed * std.mT + std * allowed.mT], -2)
    ratio = (error.abs() / scale).amax((-2, -1))
    return torch.where(ratio + allowed.sum((-2, -1)) < torch.inf, ratio, torch.inf)


def least_deviations(equations: MomentEquations, start: Frame, moments: Tensor) -> Tensor:
    """A state without noise stops narrowing where floating point can no longer tell it from a point."""
    mean, spread, noise = split(moments.detach())
    added, may_collapse = diagonal(noise).abs().unsqueeze(-2), not equations.dynamics.noise_everywhere
    size = (spread.square().sum(-2, keepdim=True) + added).sqrt() + mean.abs() * may_collapse
    least = rounding(size, equations.dtype).minimum(diagonal(start.root.detach()).unsqueeze(-2))
    return least.maximum((torch.finfo(noise.dtype).eps * added).sqrt())  # below that, Q's part is all rounding


def _resolvable(size: Tensor, dtype: torch.dtype) -> Tensor:
    """Nodes stand at least this far apart. Any further, and they would average the drift over too wide a density."""
    if dtype == torch.float64:
        return torch.finfo(dtype).eps ** 0.6 * size + _SMALLEST
    return (16 * torch.finfo(dtype).eps) * size + 1e-30


def _root_for_nodes(mean: Tensor, covariance: Tensor, dtype: torch.dtype) -> Tensor:
    """A root of Σ. Where a stage's Σ is not quite positive, a pivot loses its sign, which the slope hardly feels."""
    least = _resolvable(mean.detach()[:, 0].abs(), dtype).square() + _THINNEST * diagonal(covariance.detach()).abs()
    if covariance.is_cpu and not is_traced():  # elsewhere, the check would wait for the device at every stage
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
