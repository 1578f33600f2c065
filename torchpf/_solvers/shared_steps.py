"""The flow under torchdiffeq's adaptive solvers, with an error norm and a failure for each sequence.

The batch shares its steps. Each sequence's interval is mapped onto [0, 1], so that they can differ in length.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._bundles import map_tensors
from .._compiler.internals import is_transformed
from .._execution.runners import compilable
from .._status import Status
from .._timeline.interval import Interval
from .method import Belief, Equation, Method, Settings
from .runge_kutta import CASH_KARP, FIFTH_LESS_FOURTH, combine, runge_kutta

_BEND = 0.2  # c in `_Warp`
_WINDOW, _HOPELESS = 250, 20  # give up when 250 steps' progress implies 20 times the allowed steps


class _Stopped(Exception):
    """The sequences marked in `culprits` keep the batch from finishing. `last` is as far as it got."""

    def __init__(self, status: Status, culprits: Tensor, last: Tensor) -> None:
        self.status, self.culprits, self.last = status, culprits, last


class Torchdiffeq(Method):
    """`odeint` with the method of this name, whose error shrinks as this power of the step."""

    adaptive = shares_steps = True

    def __init__(self, name: str, order: int) -> None:
        self.name, self.order = name, order

    def propagate(self, prepared: tuple[Equation, Settings], start: Belief, interval: Interval) -> Belief:
        """Sequences that fail are left out, and the rest are solved again."""
        (equation, settings), status = prepared, torch.zeros_like(start.status)
        first_step = torch.ones((), dtype=torch.float64, device="cpu") if start.first_step is None else start.first_step
        while len(rows := (status == 0).nonzero().squeeze(1)):
            whole, given = len(rows) == len(status), (start.density, interval)
            density, own = given if whole else map_tensors(lambda x: x[rows], given)
            control = _Control(equation, settings, self.order, density, own)
            try:
                end = self._solve(control, float(first_step))
            except _Stopped as stop:
                for i in stop.culprits.nonzero().squeeze(1).tolist():
                    status[rows[i]] = equation.family.explain(stop.status, density[i], stop.last[i])
                if settings.stop_at_first:
                    break
            else:
                status[rows] = equation.family.fault(end, Status.DIVERGED)
                end = end if whole else start.density.index_copy(0, rows, end)
                return Belief(end, status, first_step.new_tensor(control.next_first_step or float(first_step)))
        return start._replace(status=status)

    def _solve(self, control: "_Control", first_step: float) -> Tensor:
        longest = control.longest_step()
        if is_transformed():
            return _solve_under_transform(control, first_step, longest)
        import torchdiffeq  # it imports scipy, which takes longer than all of torchpf

        span = torch.arange(2, dtype=torch.float64, device=control.first.device)
        # `step_t` and `first_step` keep the flow from being evaluated past the end of the interval.
        options = {"norm": control.norm, "first_step": first_step, "step_t": span[1:], "max_step": longest}
        path = torchdiffeq.odeint(control, control.first, span, rtol=0, atol=1, method=self.name, options=options)
        # dopri5's last stage is the end of its step: exact, and a smaller graph than the interpolant.
        return control.latest if self.name == "dopri5" else path[-1]


@compilable("flow")
def _scaled_rate(equation: Equation, density: Tensor, fraction: Tensor, speed: Tensor, interval: Interval) -> Tensor:
    """The rate at a fraction of each interval, on a clock that advances the fraction at this speed."""
    return equation.rate(interval.at(fraction), density) * (speed * interval.length).to(density.dtype).unsqueeze(-1)


def _solve_under_transform(control: "_Control", step: float, longest: float) -> Tensor:
    """torchdiffeq does not run under `torch.func`. There Cash and Karp's pair keeps to the same tolerance."""
    density, tableau, u = control.first, CASH_KARP.like(control.first), 0.0

    def slope(stage: int, state: Tensor) -> Tensor:
        return control(u + tableau.times[stage] * step, state.to(density.dtype))

    while u < 1:
        control.callback_step(u, density, step := min(step, longest, 1 - u))
        end, slopes = runge_kutta(tableau, slope, density, torch.full_like(control.interval.length, step))
        control.latest = end.to(density.dtype)
        if (error := float(control.norm(step * combine(FIFTH_LESS_FOURTH, slopes).detach()))) <= 1:
            control.callback_accept_step(u, density, step)
            density, u = control.latest, 1 if step == 1 - u else u + step
        step *= min(10, max(0.2, 0.85 * max(error, 1e-30) ** (-1 / 5)))
    return density


class _Warp(NamedTuple):
    """Each sequence's clock u, on which the fraction s of its interval grows exponentially up to c, then evenly:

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
    """The function of u that torchdiffeq integrates, with its error norm and the callbacks that bound its work."""

    def __init__(self, equation: Equation, settings: Settings, order: int, density: Tensor, interval: Interval) -> None:
        self.equation, self.family, self.settings, self.order = equation, equation.family, settings, order
        self.interval = interval
        self.first = self.start = self.latest = density  # at the interval's start, the step's, and the last stage
        self.errors: Tensor | None = None
        self.warp: _Warp | None = None
        self.steps, self.milestone, self.next_first_step = 0, 0.0, 0.0

    def __call__(self, u: Tensor | float, density: Tensor) -> Tensor:
        self.latest = density
        if self.warp is None:
            zero = density.new_zeros(len(density), dtype=torch.float64)
            rate = _scaled_rate(self.equation, density, zero, zero + 1, self.interval)
            if not rate.isfinite().all():
                raise _Stopped(Status.NON_FINITE_FLOW, ~rate.isfinite().all(-1), density)
            self.warp = _Warp.of(self.family.widening(rate.detach()))
            _, slope = self.warp.at(0.0)
            return rate * slope.to(rate.dtype).unsqueeze(-1)
        fraction, speed = self.warp.at(float(u.detach() if isinstance(u, Tensor) else u))
        return _scaled_rate(self.equation, density, fraction, speed, self.interval)

    def longest_step(self) -> float:
        """In u: the longest on which no sequence's cycle is aliased. Stops those that would need too many."""
        if self.interval.longest_step is None:
            return math.inf
        fractions = (self.interval.longest_step / self.interval.length.detach()).nan_to_num(math.inf)
        if (hopeless := fractions * self.settings.max_steps < 1).any():
            raise _Stopped(Status.TOO_MANY_STEPS, hopeless, self.first.detach())
        self(0.0, self.first)  # which sets the clock
        assert self.warp is not None
        return float((fractions / self.warp.at(1.0)[1]).min())

    @torch.no_grad()
    def norm(self, error: Tensor) -> Tensor:
        """The worst sequence's error ratio, which the mean over a batch would hide. NaN only rejects the step."""
        allowed = self.family.tolerance(self.start, self.latest, self.settings.rtol, self.settings.atol)
        errors = torch.linalg.vector_norm(error / allowed, dim=-1) / math.sqrt(error.shape[-1])
        self.errors = errors.nan_to_num(math.inf, math.inf)
        return self.errors.max()

    def callback_step(self, position: Tensor | float, density: Tensor, step: Tensor | float) -> None:
        """Before each trial step: stops a solve whose steps have vanished, or that will never finish."""
        s, self.start = float(position), density
        if float(step) < max(1e-13 * s, 1e-30) or not density.isfinite().all():
            self._stop(Status.DIVERGED)
        if float(step) < 1e-6 * s and self.errors is not None:
            # A family that recognises where this leads saves the hundreds of steps it takes to get there.
            worst = int(self.errors.argmax())
            if self.family.explain(Status.DIVERGED, self.first[worst], density[worst]) != Status.DIVERGED:
                self._stop(Status.DIVERGED)
        self.steps += 1
        if self.steps > self.settings.max_steps:
            self._stop(Status.TOO_MANY_STEPS)
        if self.steps % _WINDOW == 0:
            if (1 - s) * _WINDOW > (s - self.milestone) * _HOPELESS * self.settings.max_steps and self.milestone:
                self._stop(Status.TOO_MANY_STEPS)
            self.milestone = s

    def callback_accept_step(self, position: Tensor | float, density: Tensor, step: Tensor | float) -> None:
        """The first accepted step says how to start the next interval."""
        if not self.next_first_step:
            assert self.errors is not None
            growth = 0.85 * max(float(self.errors.max()), 1e-30) ** (-1 / self.order)
            # Equal steps cover the interval best, and a hair over 1/n leaves no sliver at its end.
            self.next_first_step = (1 + 1e-9) / math.ceil(1 / (float(step) * min(growth, 10)))

    def _stop(self, status: Status) -> None:
        assert self.errors is not None
        lost = ~self.start.isfinite().all(-1)
        raise _Stopped(status, lost if lost.any() else self.errors >= self.errors.max() / 2, self.start.detach())
