"""The default solver of the Gaussian family, in which each sequence chooses its own methods and steps."""

import functools
from typing import Any

import torch
from torch import Tensor

from ..._algebra.frame import Frame
from ..._algebra.linalg import diagonal, factor, invert_lower
from ..._compiler.control import attempt, repeat
from ..._status import THIN, Status
from ..._timeline.interval import Interval
from . import explicit, exponential, linear
from .moments import Crossing, Linear, at_rest, split
from .step_size import Progress

_THIN = 1e-11  # of the variance that noise has added to a state: what is left given the others then has five digits


def cross(crossing: Crossing, density: Tensor, *interval: Any) -> tuple[Tensor, Tensor]:
    """The density at the interval's end, and the status. Nothing is remembered from one interval to the next."""
    family = crossing.family
    frame = family.unpack(density.double())[0]
    moments, status = carry(crossing, at_rest(frame), Interval(*interval))
    _, spread, noise = split(moments)
    root = factor(spread, noise, least_deviations(crossing, frame, moments))[0]
    thin = (diagonal(root).square() < _THIN * diagonal(noise)).any(-1)
    mean = family.forgive(frame.mean, moments[:, 0], torch.linalg.vector_norm(root.detach(), dim=-2))
    moved = family.pack(mean, invert_lower(root)).to(density.dtype)
    status = torch.where(status == 0, family.fault(moved, Status.DIVERGED), status)
    return torch.where((status == 0).unsqueeze(-1), moved, density), torch.where((status == 0) & thin, THIN, status)


def carry(crossing: Crossing, moments: Tensor, interval: Interval) -> tuple[Tensor, Tensor]:
    """The moments at the interval's end, and the status."""
    if crossing.form.linear and crossing.family.affine_nodes:
        return linear.cross(crossing, moments, interval)
    zero = torch.zeros_like(interval.length)
    state = moments, zero.long(), *Progress(position=zero, wish=zero + 1, trials=zero, doubt=zero)
    moments, status, *_ = repeat(zero == 0, functools.partial(_step, crossing), state, *interval)
    return moments, status


def least_deviations(crossing: Crossing, start: Frame, moments: Tensor) -> Tensor:
    """A state without noise stops narrowing where floating point can no longer tell it from a point."""
    mean, spread, noise = split(moments.detach())
    added, limits = diagonal(noise).abs().unsqueeze(-2), torch.finfo(crossing.dtype)
    size = (spread.square().sum(-2, keepdim=True) + added).sqrt() + mean.abs() * (
        not crossing.dynamics.noise_everywhere
    )
    least = (4 * limits.eps * size + limits.tiny**0.4).minimum(diagonal(start.root.detach()).unsqueeze(-2))
    return least.maximum((torch.finfo(noise.dtype).eps * added).sqrt())  # below that, Q's part is all rounding


def _step(crossing: Crossing, moments: Tensor, status: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    """One trial, which is kept if its error is small enough."""
    progress, interval = Progress(*(x.detach() for x in rest[:4])), Interval(*rest[4:])
    first = crossing.linearise(interval.at(progress.position), moments)
    plan = progress.plan(crossing, moments, first, interval)
    unknown = torch.full_like(plan.share, torch.inf)
    results: tuple[Tensor, ...] = unknown, unknown, moments
    for chosen, method in ((plan.exponential, exponential.step), (~plan.exponential, explicit.step)):
        given = moments, *first, progress.position, plan.share, *interval
        results = attempt(chosen & plan.finite, functools.partial(_trial, crossing, method), results, *given)
    accepted, progress = progress.judge(plan, *results[:2])

    done = accepted & plan.last
    for failed, code in (
        (progress.trials >= crossing.max_steps, Status.TOO_MANY_STEPS),
        (~plan.finite | (progress.wish < 1e-13 * progress.position + 1e-30), Status.DIVERGED),
        (~plan.finite & (progress.trials == 1), Status.NON_FINITE_FLOW),
    ):
        status = status.masked_fill(failed & ~done, int(code))
    return ~done & (status == 0), torch.where(accepted[:, None, None], results[2], moments), status, *progress


def _trial(crossing: Crossing, method: Any, moments: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    return method(crossing, moments, Linear(*rest[:3]), *rest[3:5], Interval(*rest[5:]))
