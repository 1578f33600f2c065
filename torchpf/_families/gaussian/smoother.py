"""The Rauch–Tung–Striebel smoother, on the linear model that the default solver fits along its way.

Given the state x' at an interval's end, the one at its start is μ + (x' − μ') J, plus noise of covariance P. Both come
from one Gram–Schmidt process, and the recursion only adds to a root, so no digits cancel under a wide prior.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.linalg import covariance_root, diagonal, identity
from ..._bundles import Bundle, flatten, map_tensors, unflatten
from ..._compiler.control import branch, select
from ..._execution.recompute import recomputed
from ..._execution.runners import compilable
from ..._execution.scan import scan
from ..._model.calling import When
from ..._solvers.default.moments import MomentEquations, at_start, least_deviations, split
from ..._solvers.default.solver import Integrated, integrate
from ..._solvers.settings import Solver
from ..._timeline.interval import Interval
from ..abilities import ForwardPass, Smoothed
from ..moves import Problem
from ..tilting import smooth_by_gradient, warn_if_cancelled
from .linearised import Linearised
from .normal import NormalFamily

_BLOCK = 2**16  # about this many entries of densities are propagated at once


class Passage(NamedTuple):
    """What lies between one row's reading and the next: a jump, and then an interval. Either may be left out."""

    jumping: Tensor
    at: When
    moving: Tensor
    interval: Interval


class Kernel(NamedTuple):
    """The way back through a passage: μ and μ' `(B, 1, d)`, J, and the U and Q of P = UᵀU + Q."""

    start: Tensor
    end: Tensor
    gain: Tensor
    spread: Tensor
    noise: Tensor


class Normal(NamedTuple):
    mean: Tensor  # (..., 1, d)
    root: Tensor  # of the covariance


def smooth(family: NormalFamily, forward: ForwardPass) -> Smoothed:
    linear = _recursion(family, forward, _kernels(family, forward))
    return _inside_bounds(family, forward, linear)


def smooth_on_named_solver(family: NormalFamily, forward: ForwardPass) -> Smoothed:
    """By gradients. A sequence in which they lose their digits, as under a wide prior, takes the recursion instead.

    So does a result that is itself to have gradients.
    """
    if torch.is_grad_enabled():
        return smooth(family, forward)
    smoothed, cancelled = smooth_by_gradient(Linearised(family), forward)
    if cancelled.any():
        exact = smooth(family, forward._replace(status=smoothed.status))
        better = cancelled.any(1) & exact.covariance.isfinite().flatten(1).all(1)
        smoothed = select(better, exact, smoothed)
        warn_if_cancelled(family, forward, cancelled & ~better.unsqueeze(1))
    return smoothed


def sample_paths(family: NormalFamily, forward: ForwardPass, samples: int) -> Tensor:
    """Each path is drawn from the last row backwards."""
    kernels, last = _kernels(family, forward), family.frame(forward.filtered[:, -1].double())
    found = [last.place(torch.randn(len(last.mean), samples, family.d, dtype=torch.float64, device=last.mean.device))]
    if kernels is not None:
        roots = root_of(kernels.spread.flatten(0, 1), kernels.noise.flatten(0, 1)).view_as(kernels.noise)
        for start, end, gain, root in zip(
            *(x.unbind(1) for x in (kernels.start, kernels.end, kernels.gain, roots)), strict=True
        ):
            found.append(start + (found[-1] - end) @ gain + torch.randn_like(found[-1]) @ root)
    x = torch.stack(found[::-1], 1).movedim(2, 0)
    if not family.bounded:
        return x
    inside = _inside_bounds(family, forward, linear := _recursion(family, forward, kernels))
    u = (x - linear.mean.squeeze(-2)) / torch.linalg.vector_norm(linear.root, dim=-2)
    return family.from_normal(inside.mean, diagonal(inside.covariance).sqrt(), u)


def moment_equations(family: NormalFamily, problem: Problem) -> MomentEquations:
    """The default solver's, with the user's tolerances if that is the solver which they chose."""
    chosen = problem if problem.solver.method == "auto" else problem._replace(solver=Solver())
    return chosen.propagator(family).prepared


@compilable("smoother", graph=False)
def kernel(equations: MomentEquations, density: Tensor, passage: Passage) -> Kernel:
    """The way back to these filtered densities from the far end of the passage."""
    frame = equations.family.frame(density.double())
    mean, zero = frame.mean.unsqueeze(-2), torch.zeros_like(frame.root)
    still = Kernel(mean, mean, zero + identity(zero), zero, zero)
    return branch(passage.moving | passage.jumping, functools.partial(_kernel, equations), still, density, passage)


def _kernel(equations: MomentEquations, density: Tensor, passage: Passage) -> Kernel:
    family, dynamics = equations.family, equations.dynamics

    def jump(density: Tensor, at: When) -> Tensor:
        return torch.cat(family.transport(dynamics, at, family.frame(density.double()), equations.dtype), -2)

    moments = at_start(start := family.frame(density.double()))
    if dynamics.jump_function is not None:
        moments = branch(passage.jumping, jump, moments, density, passage.at)
    unmoved = Integrated(moments, torch.zeros_like(passage.moving).long())
    moments, status = branch(
        passage.moving, functools.partial(integrate, equations), unmoved, moments, passage.interval
    )
    end = split(moments.masked_fill((status != 0)[:, None, None], torch.nan))
    least = least_deviations(equations, start, moments)
    joint, spread, noise = covariance_root(end.spread, end.noise, least, beside=start.root)
    shared, root = joint.chunk(2, -1)
    gain = torch.linalg.solve_triangular(root, shared, upper=False)
    return Kernel(start.mean.unsqueeze(-2), end.mean, gain, spread, noise)


def step_back(later: Normal, back: Kernel) -> Normal:
    """The smoothed density at a passage's start, from that at its end."""
    root = root_of(torch.cat([later.root.bmm(back.gain), back.spread], -2), back.noise)
    return Normal(back.start.baddbmm(later.mean - back.end, back.gain), root)


def root_of(spread: Tensor, noise: Tensor) -> Tensor:
    """A root of UᵀU + Q, which may be singular."""
    limits = torch.finfo(spread.dtype)
    size, added = spread.detach().abs().amax(-2), diagonal(noise.detach()).abs()
    least = limits.eps * size + (limits.eps * added).sqrt() + limits.tiny**0.4
    return covariance_root(spread, noise, least.unsqueeze(-2)).root


def _kernels(family: NormalFamily, forward: ForwardPass) -> Kernel | None:
    """Those from each row to the next, the last first; or None if there is one row. All are found side by side."""
    data, fine = forward.problem.timeline.data, (forward.status == 0)[:, None]
    batch, rows, size = forward.filtered.shape
    if rows == 1:
        return None
    jumping = data.given & fine & (forward.problem.dynamics.jump_function is not None)
    density, jumping, at = map_tensors(lambda x: x[:, :-1].flatten(0, 1), (forward.filtered, jumping, data.when))
    moving, interval = map_tensors(lambda x: x[:, 1:].flatten(0, 1), (data.moving & fine, data.interval))
    passage = Passage(jumping, at, moving, interval)
    equations = moment_equations(family, forward.problem)
    solver, find = forward.problem.solver, functools.partial(kernel, equations)
    find = functools.partial(recomputed, find) if solver.checkpoint or solver.adjoint else find
    found = [find(*block) for block in _blocks((density, passage), 1 + _BLOCK // size)]
    return map_tensors(lambda *parts: torch.cat(parts).unflatten(0, (batch, -1)).flip(1), *found)


def _blocks(bundle: Bundle, length: int) -> Iterator[Bundle]:
    """Splitting once keeps the backward pass linear in the rows, where a slice for each block would not."""
    return (unflatten(bundle, parts) for parts in zip(*(x.split(length) for x in flatten(bundle)), strict=True))


def _recursion(family: NormalFamily, forward: ForwardPass, kernels: Kernel | None) -> Normal:
    """The smoothed densities `(B, rows)` of the linear model, which knows nothing of bounds."""
    frame = family.frame(forward.filtered[:, -1].double())
    last = Normal(frame.mean.unsqueeze(-2), frame.root)
    if kernels is None:
        return map_tensors(lambda x: x.unsqueeze(1), last)
    _, earlier = scan(_scanned_step, None, last, kernels)
    return map_tensors(lambda x, end: torch.cat([x.flip(1), end.unsqueeze(1)], 1), earlier, last)


def _scanned_step(_: None, later: Normal, back: Kernel) -> tuple[Normal, Normal]:
    return (earlier := step_back(later, back)), earlier


def _inside_bounds(family: NormalFamily, forward: ForwardPass, linear: Normal) -> Smoothed:
    std = torch.linalg.vector_norm(linear.root, dim=-2)
    mean, narrowing = family.confine(family.frame(forward.filtered.double()), linear.mean.squeeze(-2), std)
    root = linear.root * narrowing.unsqueeze(-2)
    return Smoothed(mean, root.mT @ root, forward.status)
