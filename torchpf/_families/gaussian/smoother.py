"""The Rauch–Tung–Striebel smoother, on the linear model that the default solver fits along its way.

Given the state x' at an interval's end, the one at its start is μ + (x' − μ') J, plus noise of covariance P. Both come
from one Gram–Schmidt process, and the recursion only adds to a root, so no digits cancel under a wide prior.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.frame import rounding
from ..._algebra.linalg import covariance_root, diagonal, identity
from ..._bundles import flatten, map_tensors, unflatten
from ..._compiler.control import branch, repeat_times, select
from ..._execution.recompute import recomputed
from ..._execution.runners import active_runner, compilable
from ..._execution.scan import scan
from ..._model.calling import When
from ..._solvers.default.moments import MomentEquations, Parts, at_start, least_deviations, linearise, rate, split
from ..._solvers.default.solver import Integrated, integrate
from ..._solvers.fixed import FixedSteps
from ..._solvers.runge_kutta import runge_kutta
from ..._solvers.settings import Solver
from ..._timeline.interval import Interval
from ..abilities import ForwardPass, Smoothed
from ..moves import Problem
from ..tilting import smooth_by_gradient, warn_if_cancelled
from .linearised import Linearised
from .normal import NormalFamily

_BLOCK = 2**16  # about this many entries of densities are propagated at once
_EXACT = 16  # times its rounding: the deviation up to which a state counts as known exactly
_WIDE = 64  # sequences, that fill a program's vectors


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


class Propagation(NamedTuple):
    """How a kernel's moments cross an interval: by the default solver, or in fixed steps of the equations' tableau."""

    equations: MomentEquations
    steps: int | None = None

    def across(self, moments: Tensor, interval: Interval) -> Integrated:
        if self.steps is None:
            return integrate(self.equations, moments, interval)
        start = torch.zeros_like(interval.length)
        moments, _ = repeat_times(self.steps, functools.partial(self._step, 1 / self.steps), (moments, start), interval)
        return Integrated(moments, start.long())

    def _step(self, size: float, before: tuple[Tensor, Tensor], interval: Interval) -> tuple[Tensor, Tensor]:
        (moments, position), tableau = before, self.equations.tableau

        def slope(stage: int, state: Tensor) -> Tensor:
            when = interval.at(position.detach() + size * tableau.times[stage])
            return rate(state, linearise(self.equations, state, when))

        return runge_kutta(tableau, slope, moments, size * interval.length).end, position + size


class _Row(NamedTuple):
    density: Tensor  # filtered
    passage: Passage  # to the next row


def smooth(family: NormalFamily, forward: ForwardPass, propagation: Propagation | None = None) -> Smoothed:
    """The kernels of all rows are found first, as one wide batch. If it is wide already, one program does all."""
    rows, propagation = _rows_backwards(forward), propagation or Propagation(moment_equations(family, forward.problem))
    if len(rows.density) >= _WIDE and active_runner().scans(_whole_step):
        _, found = scan(_whole_step, propagation, _last(family, rows), rows)
    else:
        _, linear = scan(
            _step_by_kernel, None, _last(family, rows), _kernels(propagation, forward.problem.solver, rows)
        )
        found = _inside_bounds(family, rows.density, linear)
    mean, covariance = (x.flip(1) for x in found)
    return Smoothed(mean, covariance, forward.status)


def smooth_on_named_solver(family: NormalFamily, forward: ForwardPass) -> Smoothed:
    """By gradients. A sequence in which they lose their digits, as under a wide prior, takes the recursion instead.

    So does a result that is itself to have gradients. It then takes any fixed steps of the filter's, which cost less.
    """
    if torch.is_grad_enabled():
        solver, equations = forward.problem.solver, moment_equations(family, forward.problem)
        if not isinstance(method := solver._method(family), FixedSteps):
            return smooth(family, forward, Propagation(equations))
        equations = equations._replace(tableau=method.tableau.like(forward.filtered))
        return smooth(family, forward, Propagation(equations, solver.steps))
    smoothed, cancelled = smooth_by_gradient(Linearised(family), forward)
    if cancelled.any():
        exact = smooth(family, forward._replace(status=smoothed.status))
        better = cancelled.any(1) & exact.covariance.isfinite().flatten(1).all(1)
        smoothed = select(better, exact, smoothed)
        warn_if_cancelled(family, forward, cancelled & ~better.unsqueeze(1))
    return smoothed


def sample_paths(family: NormalFamily, forward: ForwardPass, samples: int) -> Tensor:
    """Each path is drawn from the last row backwards."""
    rows = _rows_backwards(forward)
    kernels = _kernels(Propagation(moment_equations(family, forward.problem)), forward.problem.solver, rows)
    last = _last(family, rows)
    roots = root_of(kernels.spread.flatten(0, 1), kernels.noise.flatten(0, 1)).view_as(kernels.noise)
    found = [last.mean + last.mean.new_empty(len(last.mean), samples, family.d).normal_() @ last.root]
    earlier = (x.unbind(1)[1:] for x in (kernels.start, kernels.end, kernels.gain, roots))
    for start, end, gain, root in zip(*earlier, strict=True):
        found.append(start + (found[-1] - end) @ gain + torch.randn_like(found[-1]) @ root)
    x = torch.stack(found[::-1], 1).movedim(2, 0)
    if not family.bounded:
        return x
    linear = map_tensors(lambda x: x.flip(1), scan(_step_by_kernel, None, last, kernels)[1])
    mean, covariance = _inside_bounds(family, forward.filtered, linear)
    u = (x - linear.mean.squeeze(-2)) / torch.linalg.vector_norm(linear.root, dim=-2)
    return family.from_normal(mean, diagonal(covariance).sqrt(), u)


def moment_equations(family: NormalFamily, problem: Problem) -> MomentEquations:
    """The default solver's, with the user's tolerances if that is the solver which they chose."""
    chosen = problem if problem.solver.method == "auto" else problem._replace(solver=Solver())
    return chosen.propagator(family).prepared


@compilable("smoother", graph=False)
def kernel(propagation: Propagation, density: Tensor, passage: Passage) -> Kernel:
    """The way back to these filtered densities from the far end of the passage."""
    frame = propagation.equations.family.frame(density.double())
    mean, zero = frame.mean.unsqueeze(-2), torch.zeros_like(frame.root)
    still = Kernel(mean, mean, zero + identity(zero), zero, zero)
    return select(passage.moving | passage.jumping, _kernel(propagation, density, passage), still)


def _kernel(propagation: Propagation, density: Tensor, passage: Passage) -> Kernel:
    equations = propagation.equations
    family, dynamics = equations.family, equations.dynamics

    def jump(density: Tensor, at: When) -> Tensor:
        return torch.cat(family.transport(dynamics, at, family.frame(density.double()), equations.dtype), -2)

    moments = at_start(start := family.frame(density.double()))
    if dynamics.jump_function is not None:
        moments = branch(passage.jumping, jump, moments, density, passage.at)
    unmoved = Integrated(moments, torch.zeros_like(passage.moving).long())
    moments, status = branch(passage.moving, propagation.across, unmoved, moments, passage.interval)
    end = split(moments.masked_fill((status != 0)[:, None, None], torch.nan))
    least = least_deviations(equations, start, moments).maximum(_width_if_exact(end, equations.dtype))
    joint, spread, noise = covariance_root(end.spread, end.noise, least, beside=start.root)
    shared, root = joint.chunk(2, -1)
    gain = torch.linalg.solve_triangular(root, shared, upper=False)
    return Kernel(start.mean.unsqueeze(-2), end.mean, gain, spread, noise)


def _width_if_exact(end: Parts, dtype: torch.dtype) -> Tensor:
    """A state known exactly says nothing of the past. With this width it gets no gain, which would magnify rounding."""
    mean, spread, noise = map_tensors(Tensor.detach, end)
    std = (spread.square().sum(-2, keepdim=True) + diagonal(noise).abs().unsqueeze(-2)).sqrt()
    return torch.where(std <= _EXACT * rounding(mean.abs(), dtype), mean.abs() + std, 0)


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


def _rows_backwards(forward: ForwardPass) -> _Row:
    """Every row `(B, rows, ...)`, the last first. Nothing follows that one, so its passage is empty."""
    data, fine = forward.problem.timeline.data, (forward.status == 0)[:, None]
    fine = fine & (torch.arange(data.t.shape[1], device=fine.device) > 0)
    density, jumping, at = map_tensors(lambda x: x.flip(1), (forward.filtered, data.given, data.when))
    following = -torch.arange(data.t.shape[1], device=fine.device) % data.t.shape[1]
    moving, interval = map_tensors(lambda x: x.index_select(1, following), (data.moving, data.interval))
    jumping = jumping & fine & (forward.problem.dynamics.jump_function is not None)
    return _Row(density, Passage(jumping, at, moving & fine, interval))


def _kernels(propagation: Propagation, solver: Solver, rows: _Row) -> Kernel:
    """Those of all rows, which are found side by side."""
    batch, _, size = rows.density.shape
    find = functools.partial(kernel, propagation)
    find = functools.partial(recomputed, find) if solver.checkpoint or solver.adjoint else find
    blocks = zip(*(x.flatten(0, 1).split(1 + _BLOCK // size) for x in flatten(rows)), strict=True)
    found = [find(*unflatten(rows, block)) for block in blocks]
    return map_tensors(lambda *parts: torch.cat(parts).unflatten(0, (batch, -1)), *found)


def _last(family: NormalFamily, rows: _Row) -> Normal:
    frame = family.frame(rows.density[:, 0].double())
    return Normal(frame.mean.unsqueeze(-2), frame.root)


def _whole_step(propagation: Propagation, later: Normal, row: _Row) -> tuple[Normal, tuple[Tensor, Tensor]]:
    earlier = step_back(later, kernel(propagation, *row))
    return earlier, _inside_bounds(propagation.equations.family, row.density, earlier)


def _step_by_kernel(_: None, later: Normal, back: Kernel) -> tuple[Normal, Normal]:
    return (earlier := step_back(later, back)), earlier


def _inside_bounds(family: NormalFamily, filtered: Tensor, linear: Normal) -> tuple[Tensor, Tensor]:
    """The mean and covariance, from the smoothed density of the linear model, which knows nothing of bounds."""
    mean, root = linear.mean.squeeze(-2), linear.root
    if family.bounded:
        mean, narrowing = family.confine(family.frame(filtered.double()), mean, torch.linalg.vector_norm(root, dim=-2))
        root = root * narrowing.unsqueeze(-2)
    return mean, root.mT @ root
