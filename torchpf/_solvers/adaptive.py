"""One interval under torchdiffeq's adaptive solvers, with an error norm and a failure for each sequence."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._compiler.internals import is_transformed
from .._families.family import Family, Function
from .._status import Status
from .._timeline.interval import Interval
from .default import explicit
from .settings import ADAPTIVE_ORDERS, Solver

Field = Callable[[Tensor, Tensor, Tensor], Tensor]  # the rate at s, of a density, times a speed

_BEND = 0.2
_WINDOW, _HOPELESS = 250, 20  # give up when 250 steps' progress implies 20 times the allowed steps


class _Stopped(Exception):
    """The members marked in `culprits` keep the batch from finishing. `last` is as far as it got."""

    def __init__(self, status: Status, culprits: Tensor, last: Tensor) -> None:
        self.status, self.culprits, self.last = status, culprits, last


def field(constants: Any, density: Tensor, s: Tensor, speed: Tensor, *rest: Any) -> tuple[Tensor]:
    """The flow at the share s of each member's interval, on a clock that moves s at this speed."""
    (dynamics, family, _), interval = constants, Interval(*rest)
    rate = family.rate(dynamics, interval.at(s), density, None)
    return (rate * (speed * interval.length).to(density.dtype).unsqueeze(-1),)


def cross(
    rate: Function,
    family: Family,
    solver: Solver,
    stop_at_first: bool,
    density: Tensor,
    status: Tensor,
    first_step: Tensor,
    interval: Interval,
) -> tuple[Tensor, ...]:
    """The density, the status and the next first step. Members that fail are left out and the rest solved again."""
    status = status.clone()
    while len(rows := (status == 0).nonzero().squeeze(1)):
        whole = len(rows) == len(status)
        first, *own = (x if whole or x is None else x[rows] for x in (density, *interval))
        assert first is not None
        try:
            moved, hint = _solve(functools.partial(_on, rate, own), first, family, solver, float(first_step))
        except _Stopped as stop:
            for i in stop.culprits.nonzero().squeeze(1).tolist():
                status[rows[i]] = family.explain(stop.status, first[i], stop.last[i])
            if stop_at_first:
                break
        else:
            status[rows] = family.fault(moved, Status.DIVERGED)
            return moved if whole else density.index_copy(0, rows, moved), status, first_step.new_tensor(hint)
    return density, status, first_step


def _on(rate: Function, interval: list[Any], s: Tensor, density: Tensor, speed: Tensor) -> Tensor:
    return rate(density, s, speed, *interval)[0]


def _solve(field: Field, density: Tensor, family: Family, solver: Solver, first_step: float) -> tuple[Tensor, float]:
    """The density at s = 1 from that at s = 0, and a first step for the next interval."""
    import torchdiffeq  # it imports scipy, which takes longer than all of torchpf

    control = _Control(field, density, family, solver)
    if is_transformed():
        return _solve_by_hand(control, density, first_step), control.next_first_step or first_step
    span = torch.arange(2, dtype=torch.float64, device=density.device)
    # `step_t` and `first_step` keep the field from being evaluated past the end of the interval.
    options = {"norm": control.norm, "first_step": first_step, "step_t": span[1:]}
    path = torchdiffeq.odeint(control, density, span, rtol=0, atol=1, method=solver.method, options=options)
    # dopri5's last stage is the end of its step: exact, and a smaller graph than the interpolant.
    return control.latest if solver.method == "dopri5" else path[-1], control.next_first_step or first_step


def _solve_by_hand(control: "_Control", density: Tensor, step: float) -> Tensor:
    """torchdiffeq does not run under `torch.func`. There the default solver's pair keeps to the same tolerance."""
    u = 0.0
    while u < 1:
        position, length = (torch.tensor(x, dtype=torch.float64) for x in (u, min(step, 1 - u)))
        control.callback_step(position, density, length)
        rates, step = [control(position, density)], float(length)
        for weights in explicit.STAGES:
            rates.append(control(position + sum(weights) * step, density + step * explicit.combine(weights, rates)))
        control.latest = density + step * explicit.combine(explicit.FIFTH, rates)
        if (error := float(control.norm(step * explicit.combine(explicit.ERROR, rates).detach()))) <= 1:
            control.callback_accept_step(position, density, length)
            density, u = control.latest, 1 if step == 1 - u else u + step
        step *= min(10, max(0.2, 0.85 * max(error, 1e-30) ** (-1 / explicit.ORDER)))
    return density


class _Warp(NamedTuple):
    """Each member's own clock u, on which s grows exponentially up to about c = 0.2 and evenly after that:

        s = c log((1 + b eᵏᵘ) / (1 + b)),    b = 1 / (c ρ)

    After a precise reading the variance grows as 1 + ρs, so ν changes like a logarithm of s, but evenly in u.
    Any ρ gives the same solution, so it needs no gradient.
    """

    k: Tensor
    share: Tensor  # b / (1 + b)

    @classmethod
    def of(cls, widening: Tensor) -> "_Warp":
        inverse = 1 + _BEND * widening.double().clamp(min=0)
        return cls((inverse * math.expm1(1 / _BEND)).log1p(), 1 / inverse)

    def at(self, u: float) -> tuple[Tensor, Tensor]:
        """s and ds/du."""
        growth = self.share * (self.k * u).expm1()
        return _BEND * growth.log1p(), _BEND * self.k * (growth + self.share) / (growth + 1)


class _Control:
    """The field that torchdiffeq calls, with the callbacks that bound its work."""

    def __init__(self, field: Field, density: Tensor, family: Family, solver: Solver) -> None:
        self.field, self.family, self.solver = field, family, solver
        self.rtol, self.atol = solver._tolerances(family.default_tolerance)
        self.first = self.start = self.latest = density
        self.errors: Tensor | None = None
        self.warp: _Warp | None = None
        self.steps, self.milestone, self.next_first_step = 0, 0.0, 0.0

    def __call__(self, u: Tensor, density: Tensor) -> Tensor:
        self.latest = density
        if self.warp is None:
            zero = density.new_zeros(len(density), dtype=torch.float64)
            rate = self.field(zero, density, zero + 1)
            if not rate.isfinite().all():
                raise _Stopped(Status.NON_FINITE_FLOW, ~rate.isfinite().all(-1), density)
            self.warp = _Warp.of(self.family.widening(rate.detach()))
            return rate * self.warp.at(0.0)[1].to(rate.dtype).unsqueeze(-1)
        s, speed = self.warp.at(float(u.detach()))
        return self.field(s, density, speed)

    @torch.no_grad()
    def norm(self, error: Tensor) -> Tensor:
        """The worst member's, since the mean over a batch would hide it. NaN only rejects the step."""
        allowed = self.family.tolerance(self.start, self.latest, self.rtol, self.atol)
        errors = torch.linalg.vector_norm(error / allowed, dim=-1) / math.sqrt(error.shape[-1])
        self.errors = errors.nan_to_num(math.inf, math.inf)
        return self.errors.max()

    def callback_step(self, position: Tensor, density: Tensor, step: Tensor) -> None:
        s, self.start = float(position), density
        if float(step) < max(1e-13 * s, 1e-30) or not density.isfinite().all():
            self._stop(Status.DIVERGED)
        if float(step) < 1e-6 * s and self.errors is not None:
            # A family that recognises where this leads saves the hundreds of steps it takes to get there.
            worst = int(self.errors.argmax())
            if self.family.explain(Status.DIVERGED, self.first[worst], density[worst]) != Status.DIVERGED:
                self._stop(Status.DIVERGED)
        self.steps += 1
        if self.steps > self.solver.max_steps:
            self._stop(Status.TOO_MANY_STEPS)
        if self.steps % _WINDOW == 0:
            if (1 - s) * _WINDOW > (s - self.milestone) * _HOPELESS * self.solver.max_steps and self.milestone:
                self._stop(Status.TOO_MANY_STEPS)
            self.milestone = s

    def callback_accept_step(self, position: Tensor, density: Tensor, step: Tensor) -> None:
        if not self.next_first_step:
            assert self.errors is not None
            growth = 0.85 * max(float(self.errors.max()), 1e-30) ** (-1 / ADAPTIVE_ORDERS[self.solver.method])
            # Equal steps cover the interval best, and a hair over 1/n leaves no sliver at its end.
            self.next_first_step = (1 + 1e-9) / math.ceil(1 / (float(step) * min(growth, 10)))

    def _stop(self, status: Status) -> None:
        assert self.errors is not None
        lost = ~self.start.isfinite().all(-1)
        raise _Stopped(status, lost if lost.any() else self.errors >= self.errors.max() / 2, self.start.detach())
