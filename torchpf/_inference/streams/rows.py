"""One row of a filter as a pure function, which a stream's program is built around.

`row(before, given, present)` gives `before` with the density and the doses after the row, and a `Report`. A sequence
that is not `present`, or that fails, is reported with the moments that it had.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._compiler import Unsupported, UserFunction
from ..._compiler.control import branch, repeat, select
from ..._families.abilities import MeasuresRounding
from ..._families.family import StateMoments
from ..._families.moves import Moves, Plan, Problem
from ..._model.calling import Reading, When
from ..._solvers.method import Belief
from ..._status import THIN, Status
from ..._timeline.breaks import rounding_of
from ..._timeline.interval import Interval
from ..cautions import _MOST_BLUR, _MOST_NARROWING
from ..coarse_readings import _is_rounded
from ..driver import Row, StepRecord, step
from ..selection import Unfailed
from ..state import FilterState
from .cuts import Span, Watch
from .doses import Dosing, Pending
from .values import Carried, Concern, Given, Report, packed, shapes_of, unpacked


class _Progress(NamedTuple):
    """Through the pieces of an interval."""

    time: Tensor
    pieces: Tensor
    belief: Belief
    record: StepRecord
    pending: Pending | None


class DriverRow(NamedTuple):
    """The driver's `step`, once for each piece of the interval. The last piece ends in the reading."""

    moves: Moves
    family: Any
    trial: bool  # whether the update is the plan's `trial_update`
    linear_hold: bool
    breaks: Tensor | None  # sorted, and ending in infinity
    watch: Watch | None
    dosing: Dosing | None
    noise: Tensor | None  # the sensor's deviations, if float32 could round a reading by more

    @classmethod
    def of(cls, problem: Problem, plan: Plan, family: Any, breaks: Tensor | None, dosing: Dosing | None) -> "DriverRow":
        moves, data = plan.moves, problem.timeline.data
        if problem.flow is not None:
            raise Unsupported("model.flow has hooks" if family.compiles else f"{family} does not set `compiles = True`")
        if moves.shares_steps:
            raise Unsupported("its solver is one of torchdiffeq's")
        if plan.embed is not None or not (moves.traceable or moves.trial_update is not None):
            raise Unsupported(f"the update of {family} by this sensor branches on values")
        if breaks is not None:
            breaks = torch.cat([breaks[breaks.isfinite()].unique(), breaks.new_full((1,), torch.inf)])
        trial = moves.trial_update is not None
        update = moves.trial_update if trial else moves.update
        moves = moves._replace(predict=moves.predict._replace(adjoint=False), update=update, trial_update=None)
        noise = problem.sensor.constant_deviations if data.y.dtype == torch.float32 else None
        watch = Watch.of(problem, family.recorded_nodes)
        return cls(moves, family, trial, data.interval.change is not None, breaks, watch, dosing, noise)

    def __call__(self, before: Carried, given: Given, present: Tensor) -> tuple[Carried, Report]:
        span, observed, concern = self._span(before, given), ~given.y.isnan(), torch.zeros_like(before.status)
        reading = Reading(span.end, torch.where(observed, given.y, 0), observed)
        unclear = torch.zeros_like(present)
        if self.watch is not None:
            longest, unclear, pulse = self.watch.survey(span)
            moving = span.interval.length > 0
            if (steps := self.watch.stepping.fixed) is None:
                longest = torch.where(longest < 1, longest * span.interval.length, torch.inf)
                span = span._replace(interval=span.interval._replace(longest_step=longest))
            else:
                concern = concern.masked_fill(moving & (longest * steps < 1), Concern.WARNING)
            concern, unclear = concern.masked_fill(moving & pulse, Concern.PULSE), moving & unclear

        belief = Belief(before.density, torch.zeros_like(before.status))
        pending, doses = None, before.doses
        if self.dosing is not None:
            pending, invalid, declined = self.dosing.admit(doses, given)
            belief = belief._replace(status=invalid * int(Status.INVALID_DOSE))
            concern, present = concern.masked_fill(declined, Concern.RECORD), present & ~declined
        if not (self._jumps_in_time or self.dosing):
            belief, record = self._step(belief, span.interval, reading, present, present, present)
        else:
            zero, jumped = torch.zeros_like(given.t), None if self.moves.jump is None else belief.status
            record = StepRecord(belief.density, belief.density, zero.to(given.y), belief.status, belief.status, jumped)
            start = _Progress(span.interval.start, zero, belief, record, pending)
            *_, belief, record, pending = repeat(present, self._piece, start, span, reading, unclear)
            doses = doses if pending is None else pending.table

        concern = concern.maximum(self._concern(record, reading))
        failed = belief.status > 0
        moments = StateMoments(*self.family.moments(select(failed, before.density, record.filtered)))
        gated = self._gated(record, reading, present & ~failed)
        report = Report(concern, belief.status.clamp(min=0), gated, record.log_evidence, *moments)
        return before._replace(density=belief.density, doses=doses), report

    @property
    def _jumps_in_time(self) -> bool:
        return self.breaks is not None or (self.watch is not None and self.watch.switches)

    def _span(self, before: Carried, given: Given) -> Span:
        """A sequence that has not begun starts at this row's time, and with its inputs."""
        start, held, change = torch.where(before.time.isnan(), given.t, before.time), None, None
        if (inputs := given.inputs if given.inputs.shape[-1] else None) is not None:
            held = torch.where(before.inputs.isnan(), inputs, before.inputs)
            change = inputs - held if self.linear_hold else None
        interval = Interval(start, given.t - start, held, change, None)
        x = self.family.centre(before.density)
        return Span(interval, When(given.t, inputs), x, rounding_of(interval, given.y.dtype))

    def _step(
        self, belief: Belief, interval: Interval, reading: Reading, present: Tensor, last: Tensor, jumping: Tensor
    ) -> tuple[Belief, StepRecord]:
        moving, observed = Unfailed(present & (interval.length > 0)), Unfailed(last & reading.observed.any(-1))
        return step(self.moves, belief, Row(moving, observed, Unfailed(jumping), interval, reading))

    def _piece(self, done: _Progress, span: Span, reading: Reading, unclear: Tensor) -> tuple[Tensor, _Progress]:
        whole, end = span.interval, span.end.t
        behind = (done.time - whole.start) / (length := whole.length.masked_fill(whole.length == 0, 1))
        if self.breaks is not None:
            end = end.minimum(self.breaks[torch.searchsorted(self.breaks[:-1], done.time.contiguous(), right=True)])
        endless = torch.zeros_like(unclear)
        if self.watch is not None and self.watch.switches:
            switch = self.watch.next_switch(span, behind + (done.pieces > 0) * 2 * span.rounding / length, unclear)
            time = whole.start + switch * length
            end = torch.where(time < end - 2 * span.rounding * (end < span.end.t), time, end)
            endless = switch.isnan() | (done.pieces >= self.watch.stepping.most)
        last = jumping = end == span.end.t
        if (pending := done.pending) is not None and self.dosing is not None:
            due, dtype = self.dosing.due(pending, span.end.t), reading.y.dtype
            end, last = end.minimum(due.first.maximum(done.time)), last & (due.first == torch.inf)
            whole = whole._replace(inflow=self.dosing.inflow(pending).to(dtype))
            pending, bolus, jumping = self.dosing.reach(pending, due, end)
            when = reading.when._replace(bolus=bolus.to(dtype), bolus_only=jumping if self.dosing.own_jump else None)
            reading, jumping = reading._replace(when=when), jumping | (last & self.dosing.own_jump)
        piece = whole.part(behind, (end - done.time) / length)._replace(start=done.time, length=end - done.time)
        if self._jumps_in_time:
            piece = piece._replace(margin=(span.rounding / piece.length).nan_to_num(0).clamp(max=0.5))
        belief = done.belief._replace(status=done.belief.status.masked_fill(endless, Status.TOO_MANY_STEPS))
        belief, record = self._step(belief, piece, reading, torch.ones_like(last), last, jumping)
        return ~last & (belief.status <= 0), _Progress(end, done.pieces + 1, belief, record, pending)

    def _concern(self, record: StepRecord, reading: Reading) -> Tensor:
        """What `cautions.review` and `review_coarse_readings` would find, and whether a trial update will do."""
        read = reading.observed.any(-1) & (record.interval_status <= 0)
        own, warned = read & (record.reading_status != 0), torch.zeros_like(read)
        if isinstance(self.family, MeasuresRounding):
            thin = record.interval_status == THIN
            suspect = read & (thin | self.family.may_be_blurred(record.filtered))
            warned = branch(suspect, self._is_blurred, warned, record.predicted, record.filtered, thin)
        if self.noise is not None:
            warned = warned | _is_rounded(reading.y, self.noise).any(-1)
        warned = warned | (own & (record.reading_status < 0))
        return (warned * int(Concern.WARNING)).masked_fill(own & self.trial, Concern.SEARCH)

    def _gated(self, record: StepRecord, reading: Reading, taken: Tensor) -> Tensor:
        """A gate leaves the density as it was, so only then is the distance needed."""
        sensor, none = self.moves.update.sensor, torch.zeros_like(taken)
        if getattr(sensor, "gate", None) is None:
            return none

        def outside(density: Tensor, reading: Reading) -> Tensor:
            return sensor.gate.turns_away(self.family.squared_distance(sensor, reading, density), reading.observed)

        unchanged = taken & reading.observed.any(-1) & (record.filtered == record.predicted).all(-1)
        return branch(unchanged, outside, none, record.predicted, reading)

    def _is_blurred(self, predicted: Tensor, filtered: Tensor, thin: Tensor) -> Tensor:
        blur, narrowing = self.family.rounding(predicted, filtered)
        return (blur > _MOST_BLUR) | (thin & (narrowing > _MOST_NARROWING))


class RecordedRow(NamedTuple):
    """A whole call on one row, recorded as a user's function is. It suits a filter that never branches on values."""

    call: UserFunction
    states: int

    @classmethod
    def of(cls, model: Any, like: FilterState, given: Given, states: int) -> "RecordedRow":
        before = Carried.of(like)
        call = functools.partial(_call_on_row, model, like, shapes_of(given), given.y.dtype)
        examples = before.density[0], packed((before.time, before.inputs))[0], packed(given)[0]
        return cls(UserFunction(call, examples, computed=0), states)

    def __call__(self, before: Carried, given: Given, present: Tensor) -> tuple[Carried, Report]:
        density, report = self._filter(before, given._replace(t=given.t.masked_fill(~present, torch.nan)))
        still = given._replace(t=torch.full_like(given.t, torch.nan))
        _, kept = branch(report.status > 0, self._filter, (density, report), before, still)
        return before._replace(density=density), report._replace(mean=kept.mean, std=kept.std)

    def _filter(self, before: Carried, given: Given) -> tuple[Tensor, Report]:
        found = self.call(before.density, packed((before.time, before.inputs)), packed(given))
        none = torch.zeros_like(before.status)
        density, status, *rest = unpacked(found, (before.density.shape[1:], (), (), *[(self.states,)] * 2))
        return density.to(before.density), Report(none, status.long(), none > 0, *rest)


def _call_on_row(
    model: Any, like: FilterState, shapes: Any, dtype: torch.dtype, density: Tensor, when: Tensor, given: Tensor
) -> Tensor:
    y, t, inputs = Given(*unpacked(given, shapes)).to(dtype).as_arguments()
    time, held, status = when[:, 0], when[:, 1:], torch.zeros(len(y), dtype=torch.int64)
    state = dataclasses.replace(
        like, density=density, time=time, inputs=None if inputs is None else held, status=status
    )
    out = model(y, t, inputs=inputs, state=state, sync=False)
    return packed((out.state.density, out.status, out.log_likelihood, out.mean, out.std))
