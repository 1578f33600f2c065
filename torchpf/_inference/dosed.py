"""One call of a filter whose SDE takes doses. It lays them out as rows, and is otherwise a call like any other."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._analysis.model import is_affine
from .._bundles import map_tensors
from .._checks import as_tensor, has_values, require
from .._compiler.control import select
from .._families.abilities import SamplesPaths, Smoothed
from .._model.calling import When
from .._model.likelihood import Sensor
from .._model.limits import bind_limits
from .._model.prior import Prior
from .._model.records import WIDTH, Records, has_records
from .._model.sensor import GaussianNoise
from .._status import Status, muted
from .._timeline.breaks import Restarts, Timeline, on_clock, rows_at
from .._timeline.dosing import Events, Placed, joined, schedule, with_events
from .._timeline.regimens import Regimens, regimens_of
from .call import Arguments
from .output import FilterOutput
from .projection import ProjectionCall
from .state import FilterState
from .steady_state import Run, steady_states


class _Entries(NamedTuple):
    """The records that do something, as a flat list `(n,)`."""

    records: Records
    sequence: Tensor
    row: Tensor  # of the timeline
    t: Tensor
    when: When  # as the model's functions see it

    def take(self, index: Tensor) -> "_Entries":
        return map_tensors(lambda x: x[index], self)


class DosedCall(ProjectionCall):
    """`sequences` says which of the user's sequences these are, in a call that seeks their steady states."""

    def __init__(self, model: Any, given: Arguments, sequences: Tensor | None = None) -> None:
        self._given, self._sequences = given, sequences
        super().__init__(model, given)
        self._run_instead(self._with_doses(self.timeline))

    def filtered(self) -> FilterOutput:
        out = super().filtered()
        doses, origin = self._shaped((self._pending, self._last_origin))
        return dataclasses.replace(out, state=dataclasses.replace(out.state, doses=doses, origin=origin))

    @property
    def has_steady_states(self) -> bool:
        return bool(self._by_row(self._records.steady_state).any())

    def _smooth(self) -> Smoothed:
        return Smoothed(*self._by_period(ProjectionCall._smooth))

    def _draw(self, family: SamplesPaths, samples: int) -> tuple[Tensor, Tensor]:
        drawn, status = self._by_period(lambda call: ProjectionCall._draw(call, family, samples))
        return drawn, status

    def _by_period(self, look_back: Callable[[ProjectionCall], Sequence[Tensor]]) -> Sequence[Tensor]:
        """Results `(B, rows, ...)` and a status `(B,)`, with each stretch between restarts taken on its own.

        What follows a restart says nothing of what came before it.
        """
        if (restarts := self.timeline.restarts) is None or not restarts.mask[:, 1:].any():
            return look_back(self)
        periods, status = restarts.mask.cumsum(1) - restarts.mask[:, :1].long(), self._filter().status
        found: tuple[Tensor, ...] = ()
        for period in range(int(periods.max()) + 1):
            own, data, call = (periods == period) & (status == 0).unsqueeze(1), self.timeline.data, copy.copy(self)
            data = data._replace(valid=data.valid & (periods <= period), observed=data.observed & own.unsqueeze(-1))
            data = data._replace(moving=data.moving & own, given=data.given & own)
            call._run_instead(self.timeline._replace(data=data, restarts=restarts._replace(mask=restarts.mask & own)))
            *results, failed = look_back(call)
            found = select(own, tuple(results), found) if found else tuple(results)
            status = torch.where(status == 0, failed, status)
        return *found, status

    def _run_instead(self, timeline: Timeline) -> None:
        """Takes these rows, and forgets what was worked out for others."""
        self.timeline, self._counts, self._outcome = timeline, None, None
        for name in ("_problem", "_plan"):
            vars(self).pop(name, None)

    def _needs_without_sync(self) -> dict[str, Any]:
        needs = super()._needs_without_sync()
        return needs | {"own_needs": needs["own_needs"] | {"an SDE without doses": False}}

    def _prepare(self, given: Arguments, prior: Prior | None) -> None:
        inputs = None if given.inputs is None else as_tensor("inputs", given.inputs)
        if inputs is not None and not has_values(inputs):
            raise ValueError("Doses are laid out by their values, which vmap and export hide. Use a batch.")
        self._prior = self.model.prior if prior is None else prior
        self._inputs = inputs if has_records(inputs) else None
        if self._inputs is None and getattr(given.state, "doses", None) is None:
            raise ValueError(
                "The SDE has doses=, but inputs holds no dosing records. Read the table with from_nonmem, and pass "
                "its inputs=data.inputs with the last columns unchanged."
            )
        super()._prepare(given if self._inputs is None else given._replace(inputs=self._inputs[..., :-WIDTH]), prior)

    def _bind(self, start: Tensor) -> None:
        data = self.data
        own_rows = torch.arange(data.t.shape[1], device=start.device).expand_as(data.t)
        self._steps = own_rows if data.asked is None else data.asked.readings
        self._valid = data.valid.gather(1, self._steps)
        self._records = self._checked_records()
        origins = self._origins()
        self._origin, self._last_origin = origins if origins.any() else None, origins[:, -1].clone()
        if (side := self._by_row(self._records.censored)).any():
            side, y = side.unsqueeze(-1) * data.observed, data.y.detach().double()
            limits = y.masked_fill(side <= 0, -torch.inf), y.masked_fill(side >= 0, torch.inf)
            self.data = data._replace(limits=torch.stack(limits, -2) if side.any() else None)
        super()._bind(start)

    def _checked_records(self) -> Records:
        """The records `(B, T)` of the user's steps. Those of padding may hold anything."""
        valid = self._valid
        if self._inputs is None:
            return Records._make(self.data.t.new_zeros(len(Records._fields), *valid.shape))
        if self._inputs.ndim != 3 - self.data.single:
            raise ValueError("inputs with dosing records need a row for each time, or each would repeat the dose.")
        inputs = self._inputs.detach().to(valid.device).reshape(*valid.shape, -1)
        require(
            (inputs[..., -1].isneginf() & inputs[..., -WIDTH:-1].sum(-1).isfinite()) | ~valid,
            lambda b, j: f"Step {j} of sequence {b} has no dosing record. Leave the last columns of inputs unchanged.",
        )
        return Records._make(inputs[..., -WIDTH:-1].unbind(-1))

    def _by_row(self, item: Tensor) -> Tensor:
        """One item of the records, at the rows of `data`. It is 0 on padding, and in the rows that `at=` added."""
        return torch.zeros_like(self.data.t).scatter(1, self._steps, item.double().masked_fill(~self._valid, 0))

    def _origins(self) -> Tensor:
        """`Records.origin` at the rows of `data`, each held until the next."""
        origins, state = self._by_row(self._records.origin), self._given.state
        if state is None or state.origin is None:
            return origins.cummax(1).values
        before, first = state.origin.to(origins).expand(len(origins)), self._records.origin[:, 0]
        if self._inputs is not None:
            require(
                (first == before) | (self._records.reset[:, 0] > 0) | ~self._valid[:, 0] | state.time.isnan(),
                lambda b: (
                    f"Sequence {b} of state is on a clock that a reset has put back by {before[b].item():g}, but these "
                    f"records are on one put back by {first[b].item():g}. Read the whole table at once, and split its "
                    "tensors."
                ),
            )
        return origins.cummax(1).values.maximum(before.unsqueeze(1))

    def bound(self, sensor: Any) -> Sensor:
        """With room for the limits of any readings that the records mark as censored."""
        bound = super().bound(sensor)
        if (recorded := self.data.limits) is None:
            return bound
        channels = set(recorded.isfinite().flatten(0, -2).any(0).nonzero()[:, 0].tolist())
        if not isinstance(bound, GaussianNoise) or not bound.independent or bound.gate or channels & {*bound.angles}:
            raise ValueError(
                "The table has censored readings, under CENS. They need a GaussianSensor with a std and no gate, and "
                "cannot be angles."
            )
        if (limits := bound.limits) is None:
            limits = bind_limits(None, None, recorded.shape[-1], recorded.device)
        return bound._replace(limits=limits._replace(channels=tuple(sorted(channels | {*limits.channels}))))

    def _breaks(self) -> Tensor | None:
        """The SDE's are on the table's clock, so each comes again after that is put back."""
        if (breaks := super()._breaks()) is None:
            return None
        if self._sequences is not None and breaks.ndim == 2 and len(breaks) > 1:
            breaks = breaks[self._sequences]
        if self._origin is None:
            return breaks
        new = self._origin.diff(prepend=self._origin[:, :1] - 1) > 0
        origins = self._origin.masked_fill(~new, torch.nan).sort(1).values[:, : int(new.sum(1).max())]
        return (breaks.to(origins).unsqueeze(-2) + origins.unsqueeze(-1)).flatten(1)

    def _with_doses(self, timeline: Timeline) -> Timeline:
        data, d = timeline.data, self.family.d
        rows = self._steps if timeline.rows is None else rows_at(timeline.rows, self._steps)
        entries = self._entries(rows)
        dosed = (entries.records.compartment > 0).nonzero()[:, 0]
        doses = entries.take(dosed)
        regimens, valid = regimens_of(doses.records, doses.t, doses.when, self.model.sde.doses, data.y.new_zeros(d))

        events, restarts = self._restarts(entries, dosed, regimens, valid)
        stops = torch.zeros_like(data.valid)
        if restarts is not None:
            stops[events.sequence[: len(restarts.mask)], events.before[: len(restarts.mask)]] = True
        under_way = regimens.under_way().masked_fill((doses.records.steady_state == 0) | (regimens.doses == 0), 0)
        placed = self._after_pending(Placed(regimens.without_first(-under_way), doses.sequence, doses.row, under_way))
        last = torch.where(self._valid, rows, -1).amax(1)
        dtypes = data.y.dtype, data.y.dtype if self._inputs is None else self._inputs.dtype
        scheduled, self._pending = schedule(data, placed, stops, last, d, max(torch.finfo(x).eps for x in dtypes))

        timeline = with_events(timeline, joined(events, scheduled), restarts, self.model.sde.jump is not None)
        if self._origin is None or timeline.steps is None:
            return timeline
        return timeline._replace(data=on_clock(timeline.data, rows_at(self._origin, timeline.steps)))

    def _entries(self, rows: Tensor) -> _Entries:
        sequence, step = (self._valid & (self._records.compartment + self._records.reset > 0)).nonzero(as_tuple=True)
        records, own = map_tensors(lambda x: x[sequence, step].double(), self._records), self._steps[sequence, step]
        t, inputs = map_tensors(lambda x: x[sequence, own], (self.data.t, self.data.inputs))
        return _Entries(records, sequence, rows[sequence, step], t, When(t - records.origin, inputs))

    def _after_pending(self, placed: Placed) -> Placed:
        """The regimens that the state has left unfinished, and then these."""
        if (state := self._given.state) is None or state.doses is None:
            return placed
        table = state.doses.to(self.data.t).expand(len(self.data.t), -1, -1)
        pending = Regimens._make(table.unbind(-1))
        sequence, _ = (left := pending.doses > 0).nonzero(as_tuple=True)
        earlier = Placed(pending.take(left), sequence, torch.full_like(sequence, -1), table.new_zeros(len(sequence)))
        return map_tensors(lambda *parts: torch.cat(parts), earlier, placed)

    def _restarts(
        self, entries: _Entries, dosed: Tensor, regimens: Regimens, valid: Tensor
    ) -> tuple[Events, Restarts | None]:
        """A row for each reset, steady state and failure; and what the state becomes at the first so many of them.

        The others add a steady state to it. `regimens` are those of the entries at `dosed`.
        """
        steady, reset, d = entries.records.steady_state, entries.records.reset > 0, self.family.d
        events = Events.of(entries.sequence, entries.row, entries.t, d)
        status = torch.zeros_like(entries.row).index_copy(0, dosed, ~valid * int(Status.INVALID_DOSE))
        if not (steady.any() or reset.any() or status.any()):
            return map_tensors(lambda x: x[:0], events), None

        density, adds = self._afresh(entries), (steady == 2) & ~reset
        if len(seeking := ((steady[dosed] > 0) & valid).nonzero()[:, 0]):
            # What a second regimen adds is its steady state less that of no dose, which need not be zero.
            index, regimens = dosed[seeking], regimens.take(seeking)
            idle = regimens.take(adds[index])
            idle = idle._replace(amount=0 * idle.amount, rate=0 * idle.rate)
            both = torch.cat([index, added := index[adds[index]]])
            regimens = map_tensors(lambda *parts: torch.cat(parts), regimens, idle)
            found, failed = self._steady_states(entries.take(both), density[both], regimens)
            density = density.index_copy(0, index, found[: len(index)])
            status = status.scatter_reduce(0, both, failed, "amax")
            shift = self.family.centre(density[added]) - self.family.centre(found[len(index) :])
            events = events._replace(bolus=events.bolus.index_copy(0, added, shift.double()), jumps=adds)

        replaces = reset | (steady == 1) | (status > 0)
        order = torch.cat([replaces.nonzero()[:, 0], (adds & ~replaces).nonzero()[:, 0]])
        restarts = map_tensors(lambda x: x[replaces], Restarts(replaces, density, status))
        return map_tensors(lambda x: x[order], events), restarts if replaces.any() else None

    def _afresh(self, entries: _Entries) -> Tensor:
        """The prior's density at each entry. A mean that is a function is read there."""
        if (prior := self._prior)._is_constant:
            return self._density_of(prior).to(self.start).expand_as(self.start)[entries.sequence]
        if prior._shape[:-1].numel() > 1:
            raise ValueError("With resets or SS, a prior whose mean is a function needs one spread for all sequences.")
        everywhere = torch.ones_like(entries.row, dtype=torch.bool)
        return self._density_of(prior._at(entries.when, everywhere, self.data.y.dtype)).to(self.start)

    def _steady_states(self, entries: _Entries, density: Tensor, regimens: Regimens) -> tuple[Tensor, Tensor]:
        origin = entries.records.origin
        regimens = regimens._replace(recorded=regimens.recorded - origin, first=regimens.first - origin)
        period = float(self.data.interval.length.detach().max()) or 1.0
        run = functools.partial(self._run_regimens, entries)
        drift, nodes = self.dynamics.drift_function, self.family.recorded_nodes
        linear = self.family.normal and self.model.sde.jump is None and is_affine(drift, nodes)
        return steady_states(run, self.family, density, regimens, period, self.solver._fixed, linear)

    def _run_regimens(self, entries: _Entries, run: Run) -> tuple[Tensor, Tensor]:
        """A forecast from a state whose pending doses are the round's."""
        entries, channels = entries.take(run.which), self.data.y.shape[-1]
        inputs, status, doses = entries.when.inputs, torch.zeros_like(run.which), torch.stack(run.regimens, -1)
        state = FilterState(
            run.density, run.start, inputs, status, self.family.signature, channels, self.first_step, doses.unsqueeze(1)
        )
        y = self.data.y.new_full((*run.times.shape, channels), torch.nan)
        with muted():  # a failure comes out as the status of the user's sequence
            call = DosedCall(self.model, Arguments(y, run.times, inputs, None, None, state), entries.sequence)
            call.masking = True
            with call.runner.active():
                outcome = call._filter()
        return call.timeline.at_steps(outcome.result.filtered), outcome.status
