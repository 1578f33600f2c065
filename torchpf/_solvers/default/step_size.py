"""Step-size control: which method each sequence tries next, on how long a step, and whether to accept the result.

The core is the usual controller. A trial is accepted if its error ratio is at most 1, and the next step is the last
one times 0.85 · error^(−1/order). On top of that it chooses between two methods:

- An explicit step is the rule. It is cut to the length at which it is stable.
- An exponential step is stable at any length. It is taken where the model is *stiff*: where the error would allow a
  step of several time constants.
- An exponential step is also taken as a *probe*, ten times as long as proposed, since explicit steps that are held at
  their limit of stability would never show that a long one will do. If a probe fails, explicit steps go on as before.

Exponential steps fail again and again where the slope depends strongly on the covariance. But if the density comes to
rest, one of them goes all the way. So `setbacks` counts their failures, and then every trial, through four phases:
both methods; explicit steps only; explicit steps of half the length, since at the edge of stability whole ones never
let the density rest; and one probe to the interval's end, after which the count starts again.

No step is longer than the interval's `longest_step`, so that its stages cannot all meet a cycle at one phase.

Positions and steps are fractions of the interval. A time constant is that of the model's fastest motion.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.linalg import diagonal
from ..._timeline.interval import Interval
from . import explicit, exponential
from .moments import Linearisation, MomentEquations, Trial, split

_STIFF = 3.0  # time constants, from which a proposed step is exponential
_PROBE_EVERY = 8  # trials
_EXPLICIT_FROM, _HALVED_FROM, _FINISH_FROM = 8, 22, 28  # the setbacks at which the last three phases begin
_MOST_HALVED = 40  # further half steps, one for every 16 trials so far, for a density that comes to rest slowly

# A term whose coefficient is zero, as in a new network, makes no error but has a gradient. For that gradient to be
# right, an interval's first steps must follow what the state does, even where the error would allow longer ones.
_FIRST = 0.6  # time constants: the longest first step,
_LOOSE = 2e-3  # unless the tolerances add up to this, where a gradient's last percent does not matter
_FIRST_IF_TIMED = 0.5  # the longest first step as a fraction of the interval, if the model reads t
_TRANSIENT = 12  # trials that are explicit, while the fastest motion dies down
# An interval in which little happens is first probed with one exponential step, which takes half the evaluations.
_GENTLE = 0.15  # time constants that it may last
_CALM = 0.4  # the most that it may add to a variance, or to a mean's square, relative to the variance

_SLACK = 0.999  # lets steps be this much longer than proposed, so that rounding does not add one
# A node that crosses a jump in the drift costs some trials, and then the steps grow again. If they do not, it slides.
_SLIDING = 64  # trials without such growth
_ESCAPE = 100  # how many times longer than the last step that met a jump a clean one must be
_ROUNDING = 1e-6  # an error ratio this small is no sign of a jump
_MOST_DAMPING = 1e3  # of an error by the next step. A larger error could leave the region where the model damps it.


class TrialPlan(NamedTuple):
    """The next trial."""

    step: Tensor
    last: Tensor  # whether it reaches the interval's end
    exponential: Tensor
    detour: Tensor  # whether it is a probe or a half step, whose error may say nothing of the proposed step
    stable_step: Tensor  # the proposed step, cut to what is stable: where to go on from after a detour
    finite: Tensor  # whether the model is finite where it starts
    hopeless: Tensor | None  # whether the interval holds more cycles than steps are allowed


class Controller(NamedTuple):
    """Where each sequence stands."""

    position: Tensor
    proposed_step: Tensor
    trials: Tensor
    setbacks: Tensor  # exponential steps that failed; once those are `_EXPLICIT_FROM`, every trial adds one
    stalled: Tensor  # trials since the steps last grew away from a jump
    step_at_jump: Tensor  # the last accepted step that met one

    @torch.no_grad()
    def plan(self, equations: MomentEquations, moments: Tensor, first: Linearisation, interval: Interval) -> TrialPlan:
        # How many the interval lasts. This norm is near the spectral radius, and as free of the states' units.
        time_constants = (first.slope * first.slope.mT).abs().sum((-2, -1)).sqrt() * interval.length
        finite = (time_constants + first.velocity.sum((-2, -1)) + first.noise.sum((-2, -1))).isfinite()
        opening, remaining = self.trials == 0, 1 - self.position
        longest_first = explicit.STABLE if equations.rtol + equations.atol >= _LOOSE else _FIRST
        longest = torch.full_like(time_constants, explicit.STABLE).masked_fill(opening, longest_first)
        stable_step = self.proposed_step.minimum(longest / time_constants)

        both_methods = (self.setbacks < _EXPLICIT_FROM) & (self.trials >= _TRANSIENT)
        halved, finishing = self.setbacks >= _HALVED_FROM, self._is_finishing()
        stiff = both_methods & (time_constants * self.proposed_step > _STIFF)
        probe = finishing | (both_methods & ~stiff & (self.trials.fmod(_PROBE_EVERY) == _PROBE_EVERY - 1))
        if equations.structure.reads_t:
            stable_step = torch.where(opening, stable_step.clamp(max=_FIRST_IF_TIMED), stable_step)
        elif interval.change is None:
            variance, duration = split(moments).spread.square().sum(-2), interval.length.unsqueeze(-1)
            change = diagonal(first.noise) * duration + (first.velocity[:, 0] * duration).square()
            probe = probe | (opening & (time_constants < _GENTLE) & (change <= _CALM * variance).all(-1))

        step = torch.where(stiff, self.proposed_step, torch.where(halved, stable_step / 2, stable_step))
        step = torch.where(probe, torch.where(finishing, remaining, 10 * self.proposed_step), step)
        hopeless = None
        if interval.longest_step is not None:
            allowed = (interval.longest_step / interval.length).clamp(min=0.5 / equations.max_steps)
            step, needed = step.minimum(allowed), allowed > stable_step  # else an explicit step is as long, and better
            stiff, probe = stiff & needed, probe & needed
            hopeless = interval.longest_step * equations.max_steps < interval.length
        count = (remaining / step * _SLACK).ceil().clamp(min=1)  # equal steps leave no sliver at the end
        return TrialPlan(remaining / count, count == 1, stiff | probe, probe | halved, stable_step, finite, hopeless)

    def judge(self, plan: TrialPlan, trial: Trial) -> tuple[Tensor, "Controller"]:
        """Whether to accept the trial, and where each sequence then stands.

        An error that the next step will damp does not count, unless this step is the last. So where only that lets a
        step pass, the steps must shrink towards the interval's end. An explicit step damps nothing, but the next one
        undoes its error if a node slides along a jump in the drift, which is trusted after `_SLIDING` trials.
        """
        error = trial.error
        lasting = torch.where(~plan.exponential & (self.stalled >= _SLIDING), trial.lasting_error, error)
        lasting = torch.where(plan.exponential, trial.lasting_error.clamp(error / _MOST_DAMPING, error), lasting)
        accepted = torch.where(plan.last, error, lasting) <= 1
        position = torch.where(accepted, self.position + plan.step, self.position)

        power = torch.full_like(error, -1 / explicit.ORDER).masked_fill(plan.exponential, -1 / exponential.ORDER)
        proposed = plan.step * (0.85 * lasting**power).clamp(0.2, 10)
        proposed = torch.where((error > 1) & (lasting <= 1), proposed.minimum((1 - position) / 2), proposed)
        failed_probe, passed_half_step = plan.exponential & ~accepted, ~plan.exponential & accepted
        proposed = torch.where(plan.detour & (failed_probe | passed_half_step), plan.stable_step, proposed)
        setbacks = self.setbacks + ((plan.exponential & ~accepted) | (self.setbacks >= _EXPLICIT_FROM))
        setbacks = setbacks.masked_fill(self._is_finishing(), 0)
        trials = self.trials + 1 if plan.hopeless is None else (self.trials + 1).masked_fill(plan.hopeless, torch.inf)

        met_jump = ~plan.exponential & (trial.lasting_error < error) & (error > _ROUNDING)
        escaped = accepted & ~met_jump & (plan.step > _ESCAPE * self.step_at_jump)
        stalled, at_jump = (self.stalled + 1) * ~escaped, torch.where(accepted & met_jump, plan.step, self.step_at_jump)
        return accepted, Controller(position, proposed, trials, setbacks, stalled, at_jump)

    def _is_finishing(self) -> Tensor:
        return self.setbacks >= _FINISH_FROM + (self.trials / 16).clamp(max=_MOST_HALVED)
