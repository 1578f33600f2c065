"""A filter that takes one reading at a time."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._checks import EXACT_INTEGERS, as_tensor, require, require_double, require_integer
from ..._compiler import Unsupported
from ..._execution.runners import Compiler
from ..._model.calling import When
from ..._model.prior import AnyPrior, Prior, as_prior
from ..._status import warn
from ..state import FilterState, resumed_status
from .adapters import adapter_for
from .estimate import Estimate
from .frozen import Frozen
from .native import NativeStep
from .ordinary import ordinary_step
from .program import StepProgram, build
from .values import ALL, NO_COVARIANCE, ONE, Carried, Concern, Given, Report, conformed, joined

_MOST_STATES = 24  # a program grows as their cube, and one for many more would be traced at length only to be refused


class Waiting(NamedTuple):
    """Sequences whose first density depends on a row: on its dtype, or through a function on its time and inputs."""

    rows: Tensor  # (B,), a mask
    prior: Prior | None


class Stream:
    """What `model.stream()` returns. The first row fixes the channels, the inputs, the dtype and the device.

    Attributes:
        why_slow: Why each step is an ordinary call, and not one native call. It is empty if that is not so, or until
            the first row.
    """

    def __init__(
        self, model: Any, sequences: int, t0: Any, prior: AnyPrior | None, state: FilterState | None, compile: bool
    ) -> None:
        if not isinstance(compile, bool):
            raise ValueError(f"compile must be True or False, but is {compile!r}.")
        frozen = Frozen()
        self._adapter, self._watches = adapter_for(frozen.copy(model)), frozen.watches
        self._model, self._on_failure, self._own_compiler = self._adapter.model, model.on_failure, model._compiler
        self.why_slow = "" if compile else "compile is False"
        self._tolerated = Concern.NONE
        self._like: Given | None = None  # a row that it has taken
        self._program: StepProgram | None = None
        self._native: NativeStep | None = None  # which holds the state in place of `_state`
        self._state, self._waiting = self._started(sequences, t0, prior, state)

    def __len__(self) -> int:
        return len(self._state.density)

    def __reduce__(self) -> Any:
        raise TypeError("A stream cannot be copied or stored. Keep stream.state, and pass it to model.stream(state=).")

    @property
    def state(self) -> FilterState:
        """Where each sequence stands. Pass it to a call, a forecast or another stream, or assign another to it."""
        return self._for_users(self._current)

    @state.setter
    def state(self, state: FilterState) -> None:
        self._hold(*self._started(1, None, None, state))

    def step(self, y: Any, t: Any, inputs: Any = None) -> Estimate:
        """Filters one row of each sequence. A wrong shape raises, and a bad value gives its sequence a status.

        Args:
            y: `(B, m)`, or `(m,)` for one sequence. NaN marks a missing channel.
            t: A number or `(B,)`. A sequence whose time is NaN sits this step out.
            inputs: `(B, k)` or `(k,)`, their value at t.
        """
        for name, has_changed in self._watches:
            if has_changed():
                self._watches = []
                warn(f"The model reads `{name}`, which has changed. A stream keeps its first value: pass it in inputs.")
                break
        if (native := self._native) is None or self._waiting or (index := native.load(y, t, inputs)) is None:
            given, index = self._checked(y, t, inputs)
            state, waiting = self._ready_for(given)
            if native is None:
                return self._ordinary_step(state, waiting, given, index)
            native.state, native.given, self._waiting = state, given, waiting
        before = native.kept.copy()
        native.run()
        if np.count_nonzero(native.concern):
            try:
                self._repeat_concerns(native)
            except BaseException:  # the others must not keep a row that will be given again
                native.kept[:] = before
                raise
        return Estimate(native.read, native.report.copy(), index)

    def prepare(self, y: Any, t: Any, inputs: Any = None) -> None:
        """Does now what makes the first step slow, given a typical row. No sequence moves."""
        given, _ = self._checked(y, t, inputs)
        after, report = ordinary_step(self._adapter, self._ready_for(given)[0], given)
        if not (done := _succeeded(given, report)).any():
            raise ValueError(f"prepare needs a row that some sequence can take, but the statuses are {report.status}.")
        self._like = given
        self._compile_on(after, given, done)
        self._hold(self._current, self._waiting)

    def add(
        self, sequences: int = 1, *, t0: Any = None, prior: AnyPrior | None = None, state: FilterState | None = None
    ) -> None:
        """Appends sequences, from the same arguments as `model.stream`."""
        new, waiting = self._started(sequences, t0, prior, state)
        waiting = [x._replace(rows=pad(x.rows, (len(self), 0))) for x in waiting]
        waiting += [x._replace(rows=pad(x.rows, (0, len(new.time)))) for x in self._waiting]
        self._hold(joined(self._current, conformed(new, self._like)), waiting)

    def remove(self, sequences: Any) -> FilterState:
        """Takes out the sequences at an index, a list of them or a mask, and returns their state. The rest move up."""
        state, gone = self._current, torch.zeros(len(self), dtype=torch.bool, device="cpu")
        gone[sequences] = True
        self._hold(state[~gone], [x._replace(rows=x.rows[~gone]) for x in self._waiting if x.rows[~gone].any()])
        return self._for_users(state[gone])

    @property
    def _current(self) -> FilterState:
        """A copy of the state."""
        return self._state._map(Tensor.clone) if self._native is None else self._native.state

    @property
    def _last_times(self) -> np.ndarray:
        return self._state.time.cpu().numpy() if self._native is None else self._native.time

    def _for_users(self, state: FilterState) -> FilterState:
        return state

    def _started(self, sequences: int, t0: Any, prior: Any, state: Any) -> tuple[FilterState, list[Waiting]]:
        """The state of new sequences. A `state` or a `prior` for several stands for that many."""
        require_integer("sequences", sequences, 0)
        if state is not None:
            resumed_status(state, t0, prior, self._adapter.signature, self._on_failure)
            state = state.detach()._map(lambda x: x.unsqueeze(0) if state.density.ndim == 1 else x.clone())
            return state[_spread("state", len(state.density), sequences)], []
        if prior is not None and self._adapter.takes_doses:
            raise ValueError("A reset goes back to the model's prior, so a stream with doses takes no other. Set that.")
        prior = getattr(self._model, "prior", None) if prior is None else Frozen().copy(as_prior(prior))
        with torch.no_grad():
            density = torch.atleast_2d(self._adapter.first_density(prior, torch.float64))
        density = density[_spread("prior", len(density), sequences)]
        time = as_tensor("t0", torch.nan if t0 is None else _times("t0", t0)).to(density.device, torch.float64)
        if time.shape not in ((), (1,), (len(density),)):
            raise ValueError(f"t0 must be a number or have shape ({len(density)},), but has {tuple(time.shape)}.")
        if t0 is not None:
            require(time.isfinite(), lambda *_: "t0 must be finite.")
        time = time.detach().expand(len(density)).clone()
        state = FilterState(density, time, None, torch.zeros_like(time).long(), self._adapter.signature, 0, 0.25)
        return state, [Waiting(torch.ones(len(time), dtype=torch.bool, device="cpu"), prior)]

    def _hold(self, state: FilterState, waiting: list[Waiting]) -> None:
        self._state, self._waiting = conformed(state, self._like), waiting
        if self._program is None or not len(self) or not Carried.holds(self._state):
            self._native = None
        elif self._native is not None and len(self._native.time) == len(self):
            self._native.state = self._state
        else:
            self._native = NativeStep(self._program, self._state, self._tolerated)

    def _checked(self, y: Any, t: Any, inputs: Any) -> tuple[Given, Any]:
        """The row as tensors with a row for each sequence, and the index that takes results back to the shape of y."""
        y, like, batch = as_tensor("y", y).detach(), self._like, len(self)
        require_double("y", y.device)
        if y.dtype not in (torch.float32, torch.float64):
            y = y.to(torch.float32 if y.is_floating_point() else torch.get_default_dtype())
        m = "m" if like is None else like.y.shape[1]
        index, rows = (ONE, y.unsqueeze(0)) if y.ndim == 1 and batch == 1 else (ALL, y)
        if rows.ndim != 2 or len(rows) != batch or m not in ("m", rows.shape[1]):
            raise ValueError(f"y must have shape ({batch}, {m}), a row for each sequence, but has {tuple(y.shape)}.")
        y, t = rows if like is None else rows.to(like.y), _times("t", t).detach()
        if t.shape not in ((), (1,), (batch,)):
            raise ValueError(f"t must be a number or have shape ({batch},), but has {tuple(t.shape)}.")
        u = y[:, :0] if inputs is None else as_tensor("inputs", inputs).detach()
        k = "k" if like is None else like.inputs.shape[1] + like.records.shape[1]
        if u.shape[:-1] not in ((), (1,), (batch,)) or not u.ndim or k not in ("k", u.shape[-1]):
            wanted = f"have shape ({batch}, {k}) or ({k},)" if k else "be None, as in the first row"
            raise ValueError(f"inputs must {wanted}, but {'is None' if inputs is None else f'has {tuple(u.shape)}'}.")
        return self._adapter.given(y, t.to(y.device, torch.float64).expand(batch), u.expand(batch, -1)), index

    @torch.no_grad()
    def _ready_for(self, given: Given) -> tuple[FilterState, list[Waiting]]:
        """The state with the densities that waited for this row, and those that must wait longer."""
        state, waiting = conformed(self._current, given), []
        for rows, prior in self._waiting:
            if prior is not None and not prior._is_constant:
                begins = rows & given.fits(state.time).cpu()
                waiting += [Waiting(rows & ~begins, prior)] if (rows & ~begins).any() else []
                if not (rows := begins).any():
                    continue
                t = torch.where(state.time.isnan(), given.t, state.time)
                start = When(t[rows], given.inputs[rows] if given.inputs.shape[-1] else None)
                prior = prior._at(start, rows[rows], given.y.dtype)
            state.density[rows] = self._adapter.start(prior, given.y.dtype).to(state.density)
        return state, waiting

    def _ordinary_step(self, state: FilterState, waiting: list[Waiting], given: Given, index: Any) -> Estimate:
        if len(self):
            state, report = ordinary_step(self._adapter, state, given)
            self._compile_on(state, given, _succeeded(given, report))
        else:
            none, moments = given.y[:, 0], given.y.new_zeros(0, d := self._adapter.states)
            report = Report(none, none.long(), none > 0, none, moments, moments, moments.new_zeros(0, d, d))
        self._like = given
        self._hold(state, waiting)
        return Estimate(_field, report, index)

    def _compile_on(self, after: FilterState, given: Given, done: Tensor) -> None:
        """Builds the program on the first row that a sequence has taken. Failing that, it compiles what it can."""
        if self._program is not None or self.why_slow or not done.any():
            return
        first = done.nonzero()[0]
        try:
            if not given.y.is_cpu:
                raise Unsupported("the data are not on the CPU")
            if self._adapter.coupled > _MOST_STATES:
                raise Unsupported(f"it has over {_MOST_STATES} states")
            self._program = build(self._adapter, after[first], Given(*(x[first] for x in given)))
        except Unsupported as error:
            self.why_slow, worthwhile = str(error), given.y.is_cpu and self._model._is_small()
            self._model._compiler = self._own_compiler or (Compiler({}, quiet=True) if worthwhile else None)

    def _repeat_concerns(self, native: NativeStep) -> None:
        """Takes the sequences that the program has left as they were through an ordinary call."""
        if (left := torch.from_numpy(native.concern > self._tolerated)).any():
            given = native.given
            given = given._replace(t=given.t.masked_fill(~left, torch.nan))
            state, report = ordinary_step(self._adapter, native.state, given)
            if (native.concern == Concern.WARNING).any():  # once is enough
                native.tolerated[:] = self._tolerated = Concern.WARNING
            native.overwrite(left, report)
            self._hold(state, self._waiting)


def _times(name: str, value: Any) -> Tensor:
    if not (t := as_tensor(name, value)).is_floating_point() and (t.double().abs() > EXACT_INTEGERS).any():
        raise ValueError(f"{name} holds integers so large that float64 would round them. Subtract an origin first.")
    return t


def _spread(name: str, found: int, sequences: int) -> Tensor:
    """For each of the stream's sequences, its row in something that has `found`."""
    if 1 not in (found, sequences) and found != sequences:
        raise ValueError(f"{name} is for {found} sequences, but the stream is to have {sequences}.")
    return torch.zeros(sequences, dtype=torch.int64) if found == 1 else torch.arange(found)


def _succeeded(given: Given, report: Report) -> Tensor:
    return (report.status == 0) & ~given.t.isnan()


def _field(report: Report, index: Any, name: str) -> Tensor:
    if (value := getattr(report, name)) is None:
        raise ValueError(NO_COVARIANCE)
    return value[index]
