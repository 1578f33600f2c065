"""One call of a filter: its data, where it starts from, and the results that can be asked of it."""

import abc
import contextlib
import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._bundles import Bundle, map_tensors
from .._checks import Checks, has_values
from .._compiler.internals import is_transformed
from .._execution.runners import Compiler, runner_for
from .._families.abilities import Smoothed
from .._model.prior import AnyPrior, Prior, as_prior
from .._timeline.breaks import Timeline, rows_at
from .._timeline.data import prepare
from .._timeline.extra_times import with_times
from .._timeline.screening import Screened, screened
from .failures import Outcome, Pass, Refusal, blank_failures, handle_failures, with_refusal
from .output import FilterOutput, Moments, Spread
from .prediction import BasePrediction, SomeRows
from .state import FilterState, resumed_status
from .unsynced import refuse_invalid, require_no_need_to_read


class Arguments(NamedTuple):
    """As the user gave them. See `Filter.forward`."""

    y: Any
    t: Any
    inputs: Any
    t0: Any
    prior: AnyPrior | None
    state: FilterState | None
    sync: bool = True
    at: Any = None

    @property
    def device(self) -> torch.device:
        return self.y.device if isinstance(self.y, Tensor) else torch.device("cpu")


class Call(abc.ABC):
    """A subclass says how its filter starts, runs and predicts. All else is the same for every filter.

    Args:
        family: Has the `signature` and the `distribution` of the filter's densities.
        compiler: The model's, if this call is to use it.
        read_once: Whether to gather the checks of the arguments on the device, and wait for them together.
    """

    status: Tensor  # (B,), before the first step
    timeline: Timeline  # the data, with any rows that `_bind` adds
    _outcome: Outcome | None = None
    _refusal: Refusal | None = None

    def __init__(self, model: Any, given: Arguments, family: Any, compiler: Compiler | None, read_once: bool) -> None:
        self.model, self.family, self.sync, self.masking = model, family, given.sync, model.on_failure == "mask"
        prior = None if given.prior is None else as_prior(given.prior)
        if not given.sync:
            others = {"t": given.t, "inputs": given.inputs, "t0": given.t0, "at": given.at}
            require_no_need_to_read(model, given.y, prior, given.state, **self._needs_without_sync(), **others)
        try:
            self._begin(given, prior, read_once)
        except ValueError as error:
            if not self.masking or (found := _screened(given)) is None:
                raise
            self._refusal = Refusal(found.refused, found.given_t, str(error))
            self._begin(given._replace(t=found.t), prior, read_once)
        # A program has only a plain backward pass, which `torch.func` cannot transform.
        self.runner = runner_for(model, None if is_transformed() else compiler, self.data.y)

    def filtered(self) -> FilterOutput:
        result, status, lost = self._filter()
        data, log_evidence, lost = self.data, self.timeline.at_steps(result.log_evidence), self.timeline.at_steps(lost)
        densities = self._at_times(result.filtered)
        mean, spread = self._moments(densities, self._at_times(result.moments))
        prediction = self._prediction(result, self._shaped(data.given & ~lost))
        y, last = data.y.masked_fill(~data.observed, torch.nan), result.last
        if (asked := data.asked) is not None:
            y, log_evidence, lost = (*_rows((y, log_evidence), asked.readings), rows_at(lost, asked.rows))
            prediction = SomeRows(prediction, self._shaped(asked.readings))
            ends = _rows(map_tensors(self.timeline.at_steps, result.filtered), asked.end)
            last = self._stored(map_tensors(lambda x: x[:, 0], ends))
        if (self.masking or torch.compiler.is_exporting()) and not result.clean:
            mean, spread, densities = _blanked(lost, (mean, spread, densities))
            if self.sync and has_values(status) and status.all():
                # Every process of a distributed job must report a gradient for every parameter.
                log_evidence = log_evidence + sum(p.flatten()[:0].sum() for p in self.model.parameters())
        first_step = self.first_step if result.first_step is None else float(result.first_step)
        signature, channels = self.family.signature, data.y.shape[-1]
        state = FilterState(last, data.end_time, data.end_inputs, status, signature, channels, first_step)
        shaped = self._shaped
        return FilterOutput(
            t=self._times(),
            mean=shaped(mean),
            status=shaped(status).clone(),
            log_likelihood=shaped(log_evidence.sum(1, dtype=torch.float64).to(log_evidence.dtype)),
            step_log_likelihood=shaped(log_evidence),
            state=state._map(lambda part: shaped(part).clone()),  # copies, so as not to keep the whole pass alive
            prediction=prediction,
            _spread=shaped(spread),
            _family=self.family,
            _y=shaped(y),
            _densities=shaped(densities),
        )

    def smoothed(self) -> Moments:
        mean, covariance, status = self._smooth()
        mean, covariance = self._given_all(status, (mean, covariance))
        spread = self._spread(covariance)
        return Moments(self._times(), *self._shaped((mean, status, spread)), self.family)

    @abc.abstractmethod
    def paths(self, samples: int) -> Tensor: ...

    @abc.abstractmethod
    def _initial(self, prior: Prior | None) -> Tensor:
        """The density that stands for this prior, or for the model's own."""

    @abc.abstractmethod
    def _bind(self, start: Tensor) -> None:
        """Checks the model against `data`, and sets `timeline`. `start` is each sequence's density before it."""

    @abc.abstractmethod
    def _run(self, active: Tensor) -> Pass:
        """One pass of the driver over the `active` sequences."""

    @abc.abstractmethod
    def _may_be_inexact(self, result: Pass) -> Tensor | bool:
        """Whether `_review` could find anything in a pass whose statuses are all 0. It must not wait for the device."""

    @abc.abstractmethod
    def _review(self, outcome: Outcome) -> None:
        """Warns of results that may be inexact."""

    @abc.abstractmethod
    def _moments(self, densities: Any, known: Any) -> tuple[Tensor, Any]:
        """The output's mean and spread. `known` is `Pass.moments`."""

    @abc.abstractmethod
    def _prediction(self, result: Pass, usable: Tensor) -> BasePrediction: ...

    @abc.abstractmethod
    def _smooth(self) -> Smoothed: ...

    def _spread(self, covariance: Tensor) -> Any:
        """The output's spread, from `Smoothed.covariance`."""
        return Spread(covariance.diagonal(dim1=-2, dim2=-1).sqrt(), covariance)

    def _stored(self, densities: Any) -> Tensor:
        """One row of `Pass.filtered`, in the form of `Pass.last`."""
        return densities

    def _needs_without_sync(self) -> dict[str, Any]:
        """Further arguments for `require_no_need_to_read`."""
        return {}

    def _read(self, checks: Checks) -> None:
        checks.read()

    def _begin(self, given: Arguments, prior: Prior | None, read_once: bool) -> None:
        with Checks(given.device) if read_once or not given.sync else contextlib.nullcontext() as checks:
            self._prepare(given, prior)
        if checks is not None and given.sync:
            self._read(checks)
        # ONNX drops an exported program's assertions, so there too a bad argument must show in the result.
        if checks is not None and (not given.sync or torch.compiler.is_exporting()):
            self.status = refuse_invalid(self.status, checks)

    def _prepare(self, given: Arguments, prior: Prior | None) -> None:
        state, hold = given.state, getattr(self.model, "hold", "constant")
        if state is None:
            self.data = prepare(given.y, given.t, given.inputs, given.t0, None, resumed=False, hold=hold)
            start, self.first_step, status = self._initial(prior), 0.25, self.data.t.new_zeros((), dtype=torch.int64)
        else:
            status = resumed_status(state, given.t0, prior, self.family.signature, self.model.on_failure)
            self.data = prepare(given.y, given.t, given.inputs, state.time, state.inputs, resumed=True, hold=hold)
            start, self.first_step, status = state.density, state.first_step, status.to(self.data.t.device)
        if start.shape[:-1] not in ((), (1,), (batch := self.data.y.shape[0],)):
            raise ValueError(
                f"{'prior' if state is None else 'state'} is for {len(start)} sequences, but y has {batch}."
            )
        if given.at is not None:
            self.data = with_times(self.data, given.at, given.t)
        self.status = status.expand(batch)
        self._bind(start.expand(batch, -1))

    def _filter(self) -> Outcome:
        """The forward pass, which runs once however many results are asked for."""
        if self._outcome is None:
            self._outcome = self._checked_pass()
        return self._outcome

    def _checked_pass(self) -> Outcome:
        def run(active: Tensor) -> Pass:
            if not has_values((result := self._run(active)).status):
                return result
            # One read says whether there is anything more to look at.
            return result._replace(clean=bool(active.all() & ~(result.status.any() | self._may_be_inexact(result))))

        if not self.sync:
            return blank_failures(self._run(self.status == 0), self.status, mask=True)
        outcome = handle_failures(run, self.timeline, self.status, self.masking)
        if not outcome.result.clean and has_values(outcome.result.status):
            self._review(outcome)
        return outcome if self._refusal is None else with_refusal(outcome, self._refusal, self.timeline)

    def _at_steps(self, by_row: Bundle) -> Bundle:
        """The rows of `data`, of a result `(B, rows, ...)` that has those of breaks too."""
        return map_tensors(self.timeline.at_steps, by_row)

    def _at_times(self, by_row: Bundle) -> Bundle:
        """The rows to report: those that `at=` asks for, or else the user's steps."""
        by_step = self._at_steps(by_row)
        return by_step if self.data.asked is None else _rows(by_step, self.data.asked.rows)

    def _given_all(self, status: Tensor, by_row: Bundle) -> Bundle:
        """The rows to report of a smoothed result, in the data's dtype. All of a sequence that failed is NaN."""
        return map_tensors(lambda x: x.to(self.data.y.dtype), _blanked(status != 0, self._at_times(by_row)))

    def _times(self) -> Tensor:
        if (data := self.data).asked is not None:
            return self._shaped(data.asked.t)
        return self._shaped(data.t.masked_fill(~data.valid, torch.nan) if self._refusal is None else self._refusal.t)

    def _shaped(self, batched: Bundle) -> Bundle:
        """Without B, if the user gave one sequence."""
        return map_tensors(lambda x: x[0], batched) if self.data.single else batched


def _screened(given: Arguments) -> Screened | None:
    """The arguments' faults, if some are sequences' own."""
    start = given.state.time if isinstance(given.state, FilterState) else given.t0
    found = screened(given.y, given.t, given.inputs, start)
    return found if found is not None and given.sync and has_values(found.refused) and found.refused.any() else None


def _rows(bundle: Bundle, index: Tensor) -> Bundle:
    return map_tensors(functools.partial(rows_at, index=index), bundle)


def _blanked(lost: Tensor, bundle: Bundle) -> Bundle:
    return map_tensors(lambda x: x.masked_fill(lost[(..., *[None] * (x.ndim - lost.ndim))], torch.nan), bundle)
