"""One call of a filter: its data, where it starts from, and the results that can be asked of it."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._algebra.frame import Tilt
from .._analysis.model import plain, pulse_search, recorded_dynamics
from .._analysis.pulses import PulseSearch, sharp_times
from .._checks import Checks, has_values, require_type
from .._compiler.internals import is_transformed
from .._execution.recompute import Snapshot
from .._families.family import Family
from .._families.mixture import smoother as mixed
from .._families.mixture.moves import MixedSteps
from .._model.calling import When
from .._model.likelihood import bind
from .._model.prior import Prior
from .._model.sensor import GaussianSensor
from .._solvers.settings import FIXED_TABLEAUS, Solver
from .._timeline.breaks import Pieces, cut, rows_at
from .._timeline.data import prepare
from . import driver as loop
from . import smoothing
from .cautions import is_clean, review, warn_of
from .failures import Outcome, survive, unseen
from .output import FilterOutput, Moments
from .prediction import Prediction
from .state import FilterState, resumed_status
from .steps import Steps
from .unsynced import refused, require_no_need_to_read

if TYPE_CHECKING:
    from .module import ProjectionFilter

_MOST_VALUES = 2**30


class Call:
    pieces: Pieces
    status: Tensor  # (B,), before the first step

    def __init__(
        self,
        model: "ProjectionFilter",
        y: Any,
        t: Any,
        inputs: Any,
        t0: Any,
        prior: Prior | None,
        state: FilterState | None,
        sync: bool = True,
    ) -> None:
        """With fixed steps, what the host must know before the loop is read at once; or without `sync`, never."""
        self.model, self.sync, self.counts = model, sync, None if sync else loop.UNSEEN
        device, compiler = y.device if isinstance(y, Tensor) else torch.device("cpu"), model._compiler
        if not sync:
            needs = {
                'fixed steps, such as Solver("rk4", steps=2)': model.solver.method in FIXED_TABLEAUS,
                "degree=2": model.family.normal,
                "a GaussianSensor": isinstance(model.sensor, GaussianSensor),
            }
            require_no_need_to_read(model, needs, y, prior, state, t=t, inputs=inputs, t0=t0, breaks=model.sde.breaks)
        elif model.solver.method not in FIXED_TABLEAUS or (compiler is not None and compiler.takes_loops(device)):
            self._prepare(y, t, inputs, t0, prior, state)
            self._look_for_pulses()
            return
        with Checks(device) as checks:
            self._prepare(y, t, inputs, t0, prior, state)
        if sync:
            self.counts = loop.count(loop.masks_of(self.pieces.data, self.status == 0), checks.read)
            checks.read()  # which is left to do only if no mask has values
            self._look_for_pulses()
        else:
            self.status = refused(self.status, checks)

    def _prepare(self, y: Any, t: Any, inputs: Any, t0: Any, prior: Prior | None, state: FilterState | None) -> None:
        model, flow = self.model, self.model.flow
        if state is None:
            require_type("prior", prior := model.prior if prior is None else prior, Prior)
            data = prepare(y, t, inputs, t0, None, resumed=False, hold=model.hold)
            name, density, self.first_step = "prior", flow.initial(prior), 0.25
            status = torch.zeros((), dtype=torch.int64, device=data.y.device)
        else:
            status = resumed_status(state, t0, prior, flow.family.signature, model.on_failure)
            data = prepare(y, t, inputs, state.time, state.inputs, resumed=True, hold=model.hold)
            name, density, self.first_step, status = "state", state.density, state.first_step, status.to(data.y.device)
        batch = len(data.y)
        if density.shape[:-1] not in ((), (1,), (batch,)):
            raise ValueError(f"{name} is for {len(density)} sequences, but y has {batch}.")
        flow.family.require_room(batch, data.t.shape[1], data.y.device)
        self.family, self.data, self.status = flow.family.like(data.y), data, status.expand(batch)
        self.density = density.to(data.y).expand(batch, -1).clone()
        self.pieces = cut(data, model.sde._break_times(), self.sync)
        self.sensor = bind(model.sensor, data.y.shape[-1], data.y)
        self.dynamics = recorded_dynamics(model.sde._bind(), self.pieces.data, self.density[:, : self.family.d])

    def filtered(self) -> FilterOutput:
        steps, (trace, status, lost) = self._filter()
        data, family, masking = self.data, self.family, self.model.on_failure == "mask"
        predicted, log_evidence, lost = map(self.pieces.own, (trace.predicted, trace.log_evidence, lost))
        filtered = self._own(trace.filtered)
        moments = tuple(map(self._own, trace.moments)) or family.moments(filtered)
        if masking and self.sync and not trace.clean and has_values(status) and status.all():
            # Every process of a distributed job must report a gradient for every parameter.
            log_evidence = log_evidence + sum(p.flatten()[:0].sum() for p in self.model.parameters())

        def blanked(tensor: Tensor) -> Tensor:
            return shaped(
                tensor.masked_fill(lost.view(*lost.shape, *[1] * (tensor.ndim - 2)), torch.nan) if masking else tensor
            )

        shaped, first_step = self._shaped, self.first_step
        if steps.adaptive:
            first_step = float(trace.first_step) if has_values(trace.first_step) else 1.0
        state = FilterState(
            trace.last, data.end_time, data.end_inputs, status, family.signature, data.y.shape[-1], first_step
        )
        when = When(shaped(data.t), shaped(data.inputs))
        return FilterOutput(
            t=self._times(),
            mean=blanked(moments[0]),
            std=blanked(moments[1]),
            covariance=blanked(moments[2]),
            status=shaped(status).clone(),
            log_likelihood=shaped(log_evidence.sum(1, dtype=torch.float64).to(log_evidence.dtype)),
            step_log_likelihood=shaped(log_evidence),
            state=state._map(lambda part: shaped(part).clone()),  # copies, so as not to keep the whole pass alive
            prediction=Prediction(family, steps.sensor, shaped(predicted), when, shaped(data.valid & ~lost)),
            _y=shaped(data.y.masked_fill(~data.observed, torch.nan)),
            _family=family,
            _densities=blanked(filtered),
        )

    def smoothed(self) -> Moments:
        steps, (trace, status, _) = self._filter()
        if isinstance(steps, MixedSteps):
            mean, covariance = mixed.by_recursion(steps, self.pieces, trace.filtered, status)
        elif steps.automatic or (self.family.normal and (steps.jumps or not self.family.affine_nodes)):
            mean, covariance = smoothing.by_recursion(self._automatic(steps), self.pieces.data, trace.filtered, status)
        else:
            mean, covariance, status = self._by_gradient(steps, trace.filtered, status)
        mean, covariance = (self._unless_failed(x, status) for x in (mean, covariance))
        std = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
        shaped = self._shaped
        return Moments(self._times(), shaped(mean), shaped(std), shaped(covariance), shaped(status), self.family)

    def paths(self, samples: int) -> Tensor:
        if not (self.family.component or self.family).normal:
            raise ValueError(f"sample_paths needs degree=2 or components, but the family is {self.family}. Use smooth.")
        if (values := samples * self.pieces.data.t.numel() * self.family.d) > _MOST_VALUES:
            raise ValueError(f"These paths would hold {values:,} numbers, and the limit is {_MOST_VALUES:,}.")
        steps, (trace, status, _) = self._filter()
        if isinstance(steps, MixedSteps):
            drawn = mixed.paths(steps, self.pieces, trace.filtered, status, samples)
        else:
            drawn = smoothing.paths(self._automatic(steps), self.pieces.data, trace.filtered, status, samples)
        return self._shaped(self._unless_failed(drawn.movedim(0, 2), status)).movedim(-2, 0)

    def _look_for_pulses(self) -> None:
        """Adds breaks around whatever the model does in t that steps would miss. Fixed steps get a warning."""
        solver, data = self.model.solver, self.pieces.data
        moves = None if self.counts is None or self.counts[0] is None else any(self.counts[0])
        if (scan := pulse_search(self.dynamics, data, self.family.recorded_nodes, moves)) is PulseSearch.NEVER:
            return
        steps, (mean, std, _) = (
            solver.steps if solver.method in FIXED_TABLEAUS else None,
            self.family.moments(self.density.detach()),
        )
        x = self.family.from_normal(mean.double(), std.double(), torch.full_like(mean, 0.7)).to(mean)
        try:
            times = sharp_times(plain(self.dynamics), data, x, steps, scan)
        except (ValueError, RuntimeError, IndexError, TypeError):
            return  # a fault of the model's comes again in the loop, where its place is known
        if times is not None and steps is None:
            breaks = self.model.sde._break_times()
            given = [] if breaks is None else [breaks.to(times.device).expand(len(times), -1)]
            self.pieces = cut(self.data, torch.cat([times, *given], 1))
        elif times is not None:
            message = "the model changes faster with t than fixed steps look. Give the SDE breaks=, or use Solver()."
            warn_of((data.interval.start < times[:, :1]) & (times[:, :1] <= data.t), self.pieces, message)

    def _filter(self) -> tuple[Steps, Outcome]:
        steps = self._steps(self.family, self.model.solver)
        if not self.sync:
            trace = loop.run(steps, self.pieces, self.density, self.first_step, self.status == 0, None, self.counts)
            return steps, unseen(trace, self.status, mask=True)
        review(outcome := self._run(steps, self.status, None, self.counts), self.pieces, self.family)
        return steps, outcome

    def _steps(self, family: Family, solver: Solver) -> Steps:
        model = self.model
        compiler = None if is_transformed() else model._compiler  # a program has only a plain backward pass
        parts = self.dynamics, family, self.sensor, solver, model.on_failure == "raise"
        kind: Any = Steps if family.component is None else MixedSteps
        steps = kind(*parts, compiler, self.pieces.data, self.density)
        if solver.adjoint or solver.checkpoint or family.component is not None:
            steps.keep(Snapshot(model))
        return steps

    def _automatic(self, steps: Steps) -> Steps:
        return steps if steps.automatic else self._steps(self.family, Solver())

    def _run(self, steps: Steps, status: Tensor, tilt: Tilt | None, counts: loop.Counts | None = None) -> Outcome:
        known = iter([counts])  # they hold until a sequence fails

        def run(active: Tensor) -> loop.Trace:
            trace = loop.run(steps, self.pieces, self.density, self.first_step, active, tilt, next(known, None))
            return trace._replace(clean=is_clean(trace, active, self.family.d))

        return survive(run, self.pieces, status, mask=self.model.on_failure == "mask")

    def _by_gradient(self, steps: Steps, filtered: Tensor, status: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        tilted, data = self._steps(self.family.for_smoothing(), steps.solver), self.pieces.data
        frame, first = self.family.unpack(filtered.double())[0], status
        mean, covariance, status, cancelled = smoothing.by_gradient(
            lambda tilt: self._run(tilted, first, tilt), frame, data.valid
        )
        cancelled &= (status == 0).unsqueeze(1)
        if self.family.normal and cancelled.any():  # as under a wide prior
            exact = smoothing.by_recursion(self._automatic(steps), data, filtered, status)
            better = cancelled.any(1) & exact[1].isfinite().flatten(1).all(1)
            mean[better], covariance[better], cancelled[better] = exact[0][better], exact[1][better], False
        message = "the filtered density is too much wider than the smoothed one for this smoother. Try degree 2."
        warn_of(cancelled & (frame.std > 7 * frame.std[:, -1:]).any(-1), self.pieces, message)
        return mean, covariance, status

    def _own(self, tensor: Tensor) -> Tensor:
        """The user's steps of a result `(B, rows, ...)`. Padding repeats the last, from before its jump."""
        tensor = self.pieces.own(tensor)
        if self.dynamics.g is None:
            return tensor
        return rows_at(tensor, (self.data.valid.cumsum(1) - 1).clamp(min=0))

    def _unless_failed(self, tensor: Tensor, status: Tensor) -> Tensor:
        failed = (status != 0).view(-1, *[1] * (tensor.ndim - 1))
        return self._own(tensor).masked_fill(failed, torch.nan).to(self.data.y.dtype)

    def _times(self) -> Tensor:
        return self._shaped(self.data.t.masked_fill(~self.data.valid, torch.nan))

    def _shaped(self, tensor: Any) -> Any:
        return tensor[0] if self.data.single and tensor is not None else tensor
