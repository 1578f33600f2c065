"""Which method each sequence tries next, and on how long a step."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.linalg import diagonal
from ..._timeline.interval import Interval
from . import explicit, exponential
from .moments import Crossing, Linear, split

# Lengths in the model's fastest time constants.
_GENTLE = 0.15  # a shorter interval may be crossed in one exponential step, which evaluates the model half as often
_FIRST = 0.6  # an interval's first explicit step, at most
_LOOSE = 2e-3  # unless the tolerances add up to this, where a gradient's last percent does not matter
_STIFF = 3.0  # from here on a step is exponential

# A term whose coefficient is zero makes no error, but has a gradient. So a step must follow what the state does, too.
_CALM = 0.4  # the most that a gentle interval may add to a variance, or to a mean, relative to the density's width
_TRANSIENT = 12  # trials that are explicit, while the fastest motion dies down
_TIMED = 0.5  # the first step's share of the interval, if the model reads t

_CHATTER = 64  # trials, after which steps that keep meeting a jump in the drift are let through

_PATIENCE = 8  # explicit steps may stay short where a long exponential one would do, so every so many trials is one

# Exponential steps fail again and again where the slope depends strongly on the covariance. But if the density comes to
# rest, one goes all the way. So as doubt grows, steps are explicit; then halved, since at the edge of stability whole
# ones never let it rest; and then that one is tried.
_WARY, _SETTLING, _RESTED = 8, 22, 28
_MOST_REST = 40  # further half steps, one for every 16 trials so far, for a density that comes to rest slowly

_MOST_DAMPING = 1e3  # a larger error could leave the region in which the model damps it


class Plan(NamedTuple):
    share: Tensor
    last: Tensor
    exponential: Tensor
    aside: Tensor  # whether this trial says nothing about the step that was wished for
    fallback: Tensor  # that step, as an explicit one
    finite: Tensor  # whether the model is, where the step starts


class Progress(NamedTuple):
    """`position`, and the step that the last error asked for, `wish`, are shares of the interval."""

    position: Tensor
    wish: Tensor
    trials: Tensor
    doubt: Tensor  # exponential steps that failed, and from `_WARY` on every trial

    @torch.no_grad()
    def plan(self, crossing: Crossing, moments: Tensor, first: Linear, interval: Interval) -> Plan:
        # Near the slope's spectral radius, and like that free of the states' units.
        speed = (first.slope * first.slope.mT).abs().sum((-2, -1)).sqrt() * interval.length
        finite = (speed + first.velocity.sum((-2, -1)) + first.noise.sum((-2, -1))).isfinite()
        opening, remaining = self.trials == 0, 1 - self.position
        form, loose = crossing.form, crossing.rtol + crossing.atol >= _LOOSE
        longest = torch.full_like(speed, explicit.STABLE).masked_fill(opening, explicit.STABLE if loose else _FIRST)
        stable = self.wish.minimum(longest / speed)
        settling, rested = self.doubt >= _SETTLING, self._is_rested()
        trusting = (self.doubt < _WARY) & (self.trials >= _TRANSIENT)
        stiff = trusting & (speed * self.wish > _STIFF)
        gamble = rested | (trusting & ~stiff & (self.trials.fmod(_PATIENCE) == _PATIENCE - 1))
        if form.timed:
            stable = torch.where(opening, stable.clamp(max=_TIMED), stable)
        elif interval.change is None:
            variance, length = split(moments)[1].square().sum(-2), interval.length.unsqueeze(-1)
            change = diagonal(first.noise) * length + (first.velocity[:, 0] * length).square()
            gamble = gamble | (opening & (speed < _GENTLE) & (change <= _CALM * variance).all(-1))
        share = torch.where(stiff, self.wish, torch.where(settling, stable / 2, stable))
        share = torch.where(gamble, torch.where(rested, remaining, 10 * self.wish), share)
        steps = (remaining / share * 0.999).ceil().clamp(min=1)  # equal steps leave no sliver at the end
        return Plan(remaining / steps, steps == 1, stiff | gamble, gamble | settling, stable, finite)

    def judge(self, plan: Plan, error: Tensor, lasting: Tensor) -> tuple[Tensor, "Progress"]:
        """Whether to accept a trial with this error, of which `lasting` is left after another such step.

        What the next step damps does not count. But the steps must then shrink towards the end, where it does.
        """
        error = torch.where(~plan.exponential & (self.trials >= _CHATTER), lasting, error)
        lasting = torch.where(plan.exponential, lasting, error).clamp(error / _MOST_DAMPING, error)
        accepted = torch.where(plan.last, error, lasting) <= 1
        position = torch.where(accepted, self.position + plan.share, self.position)
        power = torch.full_like(error, -1 / explicit.ORDER).masked_fill(plan.exponential, -1 / exponential.ORDER)
        wish = plan.share * (0.85 * lasting**power).clamp(0.2, 10)
        wish = torch.where((error > 1) & (lasting <= 1), wish.minimum((1 - position) / 2), wish)
        # A gamble that is lost, or a half step that went well.
        wish = torch.where(plan.aside & (accepted != plan.exponential), plan.fallback, wish)
        doubt = self.doubt + ((plan.exponential & ~accepted) | (self.doubt >= _WARY))
        return accepted, Progress(position, wish, self.trials + 1, doubt.masked_fill(self._is_rested(), 0))

    def _is_rested(self) -> Tensor:
        return self.doubt >= _RESTED + (self.trials / 16).clamp(max=_MOST_REST)
