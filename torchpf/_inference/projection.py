"""One call of a `ProjectionFilter`."""

import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._algebra.frame import Tilt
from .._algebra.tables import cached_for
from .._analysis.model import PulseSearch, pulse_search, recorded_dynamics
from .._analysis.pulses import Stepping, cut_at_features
from .._analysis.randomness import review_randomness
from .._analysis.switches import state_switches
from .._bundles import Bundle, map_tensors
from .._checks import Checks, has_values, require_type
from .._compiler.internals import has_hooks
from .._execution.runners import takes_kernels, takes_programs
from .._families.abilities import ForwardPass, MeasuresRounding, SamplesPaths, Smoothed, Smooths
from .._families.family import Family, StateMoments
from .._families.moves import Plan, Problem
from .._model.calling import Reading
from .._model.likelihood import Sensor, bind
from .._model.prior import Prior
from .._model.sensor import GaussianSensor
from .._solvers.method import Belief
from .._status import ModelError
from .._timeline.breaks import cut, on_clock, rows_at
from .call import Arguments, Call
from .cautions import may_be_misled, review, review_censoring
from .coarse_readings import may_be_coarse, review_coarse_readings
from .driver import Row, StepRecord, drive, step
from .failures import Outcome, Pass, handle_failures
from .output import Spread
from .prediction import Prediction
from .selection import Counts, Unfailed, count, scheduled
from .switches import review_switches

_MOST_VALUES = 2**30  # in sampled paths


class _WithMoments(NamedTuple):
    """A `Moves.report`. A compiled step finds the moments faster than torch would afterwards."""

    family: Family

    def __call__(self, record: StepRecord) -> StepRecord:
        return record._replace(moments=self.family.moments(record.filtered))


class ProjectionCall(Call):
    _moves: bool | None = None  # whether some sequence has an interval, once that is known
    _origin: Tensor | None = None  # see `on_clock`

    def __init__(self, model: Any, given: Arguments) -> None:
        self.flow, self.solver, compiler = model.flow, model.solver, model._compiler
        if compiler is not None and (hooked := has_hooks(self.flow)) | (not self.flow.family.compiles):
            reason = "model.flow has hooks" if hooked else f"{self.flow.family} does not set `compiles = True`"
            compiler.warn_once(f"compile() leaves the filter to run eagerly, because {reason}.", reason)
            compiler = None
        self._compiled = compiler is not None
        # With fixed steps, who takes part in each move is read once, together with the checks of the arguments.
        self._counts: list[Counts] | None = None if given.sync else [None] * 3
        self._as_kernel = takes_kernels(compiler, given.device)
        read_once = self._as_kernel or (self.solver._fixed and not takes_programs(compiler, given.device))
        super().__init__(model, given, self.flow.family, compiler, read_once)
        self.runner.view = self.family.comparable
        if given.sync:
            self._look_for_pulses()
            mean = self.family.centre(self.start)
            review_randomness(model, self.dynamics, self.sensor, self.data, mean, self.family.recorded_nodes)
        elif not self.solver._fixed:
            self._require_no_pulses()
        if self._as_kernel and (self._moves or not given.sync):
            self.timeline = self.timeline._replace(data=self.timeline.data._replace(taken_to_move=True))

    def _filter(self) -> Outcome:
        outcome = super()._filter()
        if torch.is_grad_enabled() and self._moves and has_values(outcome.result.status):
            switches = state_switches(self.dynamics, self.family.recorded_nodes)
            vars(self.model)["_has_switches"] = switches is not None
            if switches is not None and not self.solver._method(self.family).follows_switches:
                review_switches(outcome, self.timeline, self.family, self.dynamics, switches, self.start)
        return outcome

    def paths(self, samples: int) -> Tensor:
        if not isinstance(self.family, SamplesPaths):
            raise ValueError(f"sample_paths needs degree=2 or components, but the family is {self.family}. Use smooth.")
        if (values := samples * self.timeline.data.t.numel() * self.flow.family.d) > _MOST_VALUES:
            raise ValueError(f"These paths would hold {values:,} numbers, and the limit is {_MOST_VALUES:,}.")
        drawn, status = self._draw(self.family, samples)
        return self._shaped(self._given_all(status, drawn)).movedim(-2, 0)

    def _draw(self, family: SamplesPaths, samples: int) -> tuple[Tensor, Tensor]:
        """Paths `(B, rows, samples, d)`, and each sequence's status."""
        return family.sample_paths(forward := self._forward_pass(), samples).movedim(0, 2), forward.status

    def _needs_without_sync(self) -> dict[str, Any]:
        in_kernel = self._as_kernel and self.solver.method == "auto"
        needs = {
            'fixed steps, such as Solver("rk4", steps=2), or compile() on a GPU': self.solver._fixed or in_kernel,
            "degree=2": self.family.normal,
            "a GaussianSensor": isinstance(self.model.sensor, GaussianSensor),
        }
        return {"own_needs": needs, "breaks": self.model.sde.breaks}

    def _initial(self, prior: Prior | None) -> Tensor:
        require_type("prior", prior := self.model.prior if prior is None else prior, Prior)
        return self._density_of(self.data.evaluated(prior))

    def _density_of(self, prior: Prior) -> Tensor:
        dtype = self.data.y.dtype if self.solver._method(self.family).takes_points else None
        if not self._compiled or (key := prior._values()) is None:
            return self.flow.initial(prior, dtype=dtype)
        last = cached_for(self.flow, "start", dict[Any, Tensor])
        if (density := last.get(key := (key, dtype, self.flow.family))) is None:
            last.clear()
            with torch.inference_mode(False):
                last[key] = density = self.flow.initial(prior, dtype=dtype)
        return density

    def _bind(self, start: Tensor) -> None:
        model, y = self.model, self.data.y
        self.family.require_support(model.sensor, self.solver)
        self.family.require_room(*self.data.t.shape, y.device)
        self.family, self.start = self.family.like(y), start.to(y).clone(memory_format=torch.contiguous_format)
        self.timeline = cut(self.data, self._breaks(), self.sync)
        self.sensor = self.bound(model.sensor)
        self.dynamics = recorded_dynamics(model.sde._bind(), self.timeline.data, self.family.centre(self.start))

    def bound(self, sensor: Any) -> Sensor:
        """A user's sensor, ready for this call's readings."""
        return bind(sensor, self.data.y.shape[-1], self.data.y)

    def _breaks(self) -> Tensor | None:
        return self.model.sde._break_times()

    def _read(self, checks: Checks) -> None:
        if self._as_kernel and has_values(moving := self.timeline.data.moving):  # which needs no counts
            self._moves = any(checks.read(moving.any().view(1)))
            return
        self._counts = count(self._masks(self.status == 0), checks.read)
        checks.read()  # which is left to do only if no mask has values

    def _look_for_pulses(self) -> None:
        """Adds breaks wherever the model does something in time that steps would miss."""
        stepping = Stepping(self.solver.steps if self.solver._fixed else None, self.solver.max_steps)
        counts, moving = self._counts and self._counts[0], self.timeline.data.moving
        if self._moves is None:
            self._moves = any(counts) if counts else has_values(moving) and bool(moving.any())
        model = self.dynamics, self.data, self._breaks(), self._typical_states
        timeline = cut_at_features(*model, stepping, self.family.recorded_nodes, self._moves, self._origin)
        if timeline is not None:
            self.timeline, self._counts = timeline, None

    def _require_no_pulses(self) -> None:
        """The default solver finds them by reading from the device, and would otherwise step over them in silence."""
        if pulse_search(self.dynamics, self.data, self.family.recorded_nodes, moves=True) is not PulseSearch.NEVER:
            raise ValueError("sync=False needs fixed steps, since this model must be searched for pulses in time.")

    def _typical_states(self) -> Tensor:
        """Two for each sequence, on opposite sides of its first mean. No two entries lie equally far from theirs."""
        mean, std, _ = self.family.moments(self.start.detach())
        offsets = torch.linspace(0.7, 1.4, mean.shape[-1]).to(mean).expand_as(mean)
        states = [self.family.from_normal(mean.double(), std.double(), z) for z in (offsets, -offsets)]
        return torch.stack(states, 1).to(mean)

    @functools.cached_property
    def _problem(self) -> Problem:
        flow = None if self._compiled else self.flow
        return Problem(flow, self.dynamics, self.sensor, self.solver, self.timeline, self.start, not self.masking)

    @functools.cached_property
    def _plan(self) -> Plan:
        return self.family.plan(self._problem)

    def _masks(self, active: Tensor, tilted: bool = False) -> list[Tensor]:
        """Which sequences have an interval, a reading and a jump, at each row. A tilt is read at every row."""
        data = self.timeline.data
        return [x & active[:, None] for x in (data.moving, data.valid if tilted else data.observed.any(-1), data.given)]

    def _run(self, active: Tensor, plan: Plan | None = None, tilt: Tilt | None = None) -> Pass:
        moves, start, embed = plan = plan or self._plan
        if moves.trial_update is not None and self.runner.scans(step):
            trial = moves._replace(update=moves.trial_update, traceable=True, trial_update=None)
            result = self._run(active, plan._replace(moves=trial), tilt)
            intervals, readings = result.status.unflatten(1, (-1, 2)).unbind(-1)
            if not ((readings != intervals) & (readings != 0)).any():
                return result
        data, masks = self.timeline.data, self._masks(active, tilt is not None)
        as_program = moves.traceable and self.runner.scans(step) and all(map(has_values, masks))
        if moves.adaptive or as_program:
            moving, observed, jumping = map(Unfailed, masks)
        else:
            moving, observed, jumping = map(scheduled, masks, self._counts or count(masks))
            self._counts = None if self.sync else self._counts  # they held for the first pass alone
        report = _WithMoments(moves.update.family) if as_program else None
        rows = Row(moving, observed, jumping, data.interval, Reading(data.when, data.y, data.observed, tilt=tilt))
        if (restarts := self.timeline.restarts) is not None:
            rows = rows._replace(restart=restarts._replace(mask=restarts.mask & active[:, None]))
        first_step = torch.full((), self.first_step, dtype=torch.float64, device="cpu") if moves.shares_steps else None
        checkpoint = math.isqrt(data.t.shape[1]) if self.solver.checkpoint is True else self.solver.checkpoint
        moves = moves._replace(traceable=as_program, report=report)
        belief = Belief(start, torch.zeros_like(self.status), first_step)
        try:
            end, found = drive(moves, belief, rows, checkpoint, stop_at_first=not self.masking)
        except ModelError as error:
            place = f"step {self.timeline.step(error.sequence, error.row or 0)}, for sequence {error.sequence}"
            raise ValueError(f"{error} This was at {place} and its batch.") from None
        read = found.reading_status
        if found.jump_status is not None:
            read = torch.where((read <= 0) & (found.jump_status > 0), found.jump_status, read)
        densities = found.predicted, found.filtered, end.density
        predicted, filtered, last = densities if embed is None else map(embed, densities)
        status = torch.stack([found.interval_status, read], -1).flatten(1)
        return Pass(predicted, filtered, found.log_evidence, status, last, end.first_step, found.moments)

    def _may_be_inexact(self, result: Pass) -> Tensor | bool:
        found: Any = isinstance(self.family, MeasuresRounding) and self.family.may_be_blurred(result.filtered.detach())
        for other in (may_be_coarse(self.timeline.data, self.sensor), may_be_misled(self._problem, self.family)):
            found = found if other is False else found | other
        return found

    def _review(self, outcome: Outcome) -> None:
        review(outcome, self.timeline, self.family)
        review_censoring(outcome, self._problem, self.family)
        review_coarse_readings(outcome, self.timeline, self.family, self.sensor)

    def _moments(self, densities: Tensor, known: Any) -> tuple[Tensor, Spread]:
        moments = StateMoments(*(known or self.family.moments(densities)))
        return moments.mean, Spread(moments.std, moments.covariance)

    def _prediction(self, result: Pass, usable: Tensor) -> Prediction:
        when = on_clock(self.data, self._origin).when
        predicted, when = self._shaped((self.timeline.at_steps(result.predicted), when))
        return Prediction(self.family, self.sensor, predicted, when, usable)

    def _smooth(self) -> Smoothed:
        if not isinstance(self.family, Smooths):
            raise ValueError(f"{self.family} has no smoother: it lacks the method `smooth`.")
        return self.family.smooth(self._forward_pass())

    def _forward_pass(self) -> ForwardPass:
        result, status, _ = self._filter()

        def tilted(family: Family, tilt: Tilt) -> tuple[Tensor, Tensor]:
            run = functools.partial(self._run, plan=family.plan(self._problem), tilt=tilt)
            outcome = handle_failures(run, self.timeline, status, self.masking)
            return outcome.result.log_evidence, outcome.status

        return ForwardPass(self._problem, result.filtered, status, tilted)

    def _at_steps(self, by_row: Bundle) -> Bundle:
        """Padding repeats the last step, from before its jump."""
        by_step = super()._at_steps(by_row)
        if self.dynamics.jump_function is None:
            return by_step
        return map_tensors(functools.partial(rows_at, index=(self.data.valid.cumsum(1) - 1).clamp(min=0)), by_step)
