"""The filter as a module."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple, Self

import torch
from torch import Tensor, nn

from .._algebra.quadrature import Quadrature
from .._checks import as_tensor, has_values, require, require_degree
from .._compiler.internals import is_transformed
from .._families.family import Family
from .._families.flow import Flow
from .._families.frame import Tilt
from .._families.gaussian import GaussianFamily
from .._families.gram import GramFamily
from .._model.calling import When
from .._model.likelihood import bind
from .._model.prior import Prior
from .._model.sde import SDE, Dynamics
from .._status import FilterError
from . import loop, smoothing
from .breaks import Pieces, cut
from .cautions import review, warn_of
from .compiled import Compiler
from .data import Data, prepare
from .failures import Outcome, survive
from .foreign import plain, scanned, watched_dynamics
from .output import FilterOutput, Moments
from .prediction import Prediction
from .pulses import Scan, sharp_times
from .recompute import Snapshot, without_autocast
from .solver import FIXED_TABLEAUS, Solver
from .state import FilterState, require_known_version
from .steps import Steps


class _Call(NamedTuple):
    """One call's data, and where it starts from."""

    data: Data
    pieces: Pieces
    dynamics: Dynamics  # watched
    density: Tensor
    status: Tensor
    first_step: float


class ProjectionFilter(nn.Module):
    """Tracks the density of an SDE's state through noisy readings, and gives their likelihood.

    Args:
        sde: The state's dynamics.
        sensor: A `GaussianSensor`, or any callable `(t, x)` that returns a `torch.distributions.Distribution`.
        prior: The state's density at `t0`. It fixes the number of states.
        degree: 2 is Gaussian. 4, 6, ... hold skewed and multimodal densities, in up to three dimensions.
        solver: How to cross the intervals between readings.
        on_failure: "raise" a `FilterError`, or "mask" the sequence that fails and go on with the rest.
        quadrature: The Gaussian family's rule for expectations.
        resolution: At degree 4 and up, multiplies the nodes on each axis: more is slower and more accurate.
        family: A family such as `SOSFamily(d, degree)`, in place of `degree`, `quadrature` and `resolution`.
        hold: Between two rows, inputs stay "constant" at the first, or run "linear" to the second.

    >>> import torchpf as pf
    >>> sde, sensor = pf.SDE(lambda t, x: -x, 1.0), pf.GaussianSensor(lambda t, x: x, 1.0)
    >>> out = pf.ProjectionFilter(sde, sensor, pf.Prior([0.0], 1.0))([[2.0], [0.5]], [0.0, 0.3])
    >>> round(out.mean[0].item(), 6)
    1.0
    """

    _version = 1  # of the state_dict
    hold = "constant"  # for a model that was pickled without one

    def __init__(
        self,
        sde: SDE,
        sensor: Any,
        prior: Prior,
        degree: int = 2,
        solver: Solver = Solver(),  # noqa: B008
        on_failure: Literal["raise", "mask"] | str = "raise",
        *,
        quadrature: Quadrature | None = None,
        resolution: float | None = None,
        family: Family | None = None,
        hold: Literal["constant", "linear"] | str = "constant",
    ) -> None:
        super().__init__()
        _require_type("prior", prior, Prior)
        _require_type("solver", solver, Solver)
        if not callable(sensor):
            raise ValueError(f"sensor must be a GaussianSensor or a callable, but is a {type(sensor).__name__}.")
        if on_failure not in ("raise", "mask"):
            raise ValueError(f'on_failure must be "raise" or "mask", but is {on_failure!r}.')
        if hold not in ("constant", "linear"):
            raise ValueError(f'hold must be "constant" or "linear", but is {hold!r}.')
        self.sde, self.sensor, self.prior, self.solver, self.on_failure = sde, sensor, prior, solver, on_failure
        self.hold = hold
        self.family = _choose_family(prior._dimension, degree, quadrature, resolution, family)
        self._compiler: Compiler | None = None
        if self.flow.family.d != prior._dimension:
            raise ValueError(f"The prior has {prior._dimension} states, but the family has {self.family.d}.")

    @property
    def flow(self) -> Flow:
        """The module that carries the density between readings."""
        return Flow(self.sde, self.family)

    def extra_repr(self) -> str:
        return f"family={self.family}, solver={self.solver.method!r}, on_failure={self.on_failure!r}"

    def compile(self, **options: Any) -> Self:  # type: ignore[override]
        """Run compiled from now on. The model's functions must then be pure.

        The CPU has a backend of its own. On other devices, or given any `options`, `torch.compile` does the work.
        """
        self._compiler = Compiler(options)
        return self

    def forward(
        self,
        y: Any,
        t: Any,
        *,
        inputs: Any = None,
        t0: Any = None,
        prior: Prior | None = None,
        state: FilterState | None = None,
    ) -> FilterOutput:
        """Filter readings y at times t, in the dtype and on the device of y.

        Args:
            y: `(B, T, m)`, or `(T, m)` for one sequence. NaN marks a missing channel.
            t: `(T,)` or `(B, T)`, non-decreasing. Trailing NaN marks padding.
            inputs: `(B, T, k)`, of which row j is their value at t_j; or `(B, k)`, constant.
            t0: When the prior holds: a number or `(B,)`. The default is each sequence's first time.
            prior: Replaces the model's prior.
            state: `out.state` of an earlier call, to go on from there.
        """
        # In a compiled network, tracing would unroll the whole loop. `is_compiling` would answer for other threads too.
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(self.forward)(y, t, inputs=inputs, t0=t0, prior=prior, state=state)
        call = self._call(y, t, inputs, t0, prior, state)
        with without_autocast(call.density.device), _naming_what_transforms_need():
            call = self._with_pulses(call)
            steps = self._steps(call, self.family, self.solver)
            review(outcome := self._run(call, steps, None), call.pieces, steps.family)
            out = self._output(call, steps, outcome)
        self._report()
        return out

    def smooth(
        self,
        y: Any,
        t: Any,
        *,
        inputs: Any = None,
        t0: Any = None,
        prior: Prior | None = None,
        state: FilterState | None = None,
    ) -> Moments:
        """The state's moments given all of y, from the same arguments as a call. They carry no gradient."""
        with torch.inference_mode(False), torch.no_grad():
            call = self._call(y, t, inputs, t0, prior, state)
            call, data = call._replace(density=call.density.clone()), call.data
            with without_autocast(call.density.device):
                call = self._with_pulses(call)
                mean, covariance, status = self._smoothed(call)
        self._report()
        failed = (status != 0)[:, None, None]
        mean = call.pieces.own(mean).masked_fill(failed, torch.nan)
        covariance = call.pieces.own(covariance).masked_fill(failed.unsqueeze(-1), torch.nan)
        std = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
        parts = (data.t.masked_fill(~data.valid, torch.nan), mean, std, covariance, status)
        return Moments(*(part[0] if data.single else part for part in parts))

    def forecast(self, state: FilterState, t: Any, *, inputs: Any = None) -> FilterOutput:
        """Carry `state` to later times with no readings. Without `inputs`, the state's last ones hold."""
        _require_type("state", state, FilterState)
        t = as_tensor("t", t)
        if t.ndim not in (1, 2) or not t.numel():
            raise ValueError(f"t must have a non-empty shape (T,) or (B, T), but has {tuple(t.shape)}.")
        y = state.density.new_full((*state.time.shape, t.shape[-1], state.channels), torch.nan)
        return self(y, t, inputs=state.inputs if inputs is None else inputs, state=state)

    def _call(self, y: Any, t: Any, inputs: Any, t0: Any, prior: Prior | None, state: FilterState | None) -> _Call:
        if state is None:
            _require_type("prior", prior := self.prior if prior is None else prior, Prior)
            data = prepare(y, t, inputs, t0, None, resumed=False, hold=self.hold)
            name, density, first_step = "prior", self.flow.initial(prior), 0.25
            status = torch.zeros((), dtype=torch.int64, device=data.y.device)
        else:
            _require_type("state", state, FilterState)
            if t0 is not None or prior is not None:
                raise ValueError("state says where to start, so t0 and prior cannot be given with it.")
            if state.family != self.family.signature:
                raise ValueError(f"state belongs to {state.family}, but the model has {self.family.signature}.")
            data = prepare(y, t, inputs, state.time, state.inputs, resumed=True, hold=self.hold)
            name, density, first_step = "state", state.density, state.first_step
            status = state.status.to(data.y.device)
            if self.on_failure == "raise":
                require(status.flatten() == 0, lambda b: f'Sequence {b} of state has failed. Use on_failure="mask".')
        batch = len(data.y)
        if density.shape[:-1] not in ((), (1,), (batch,)):
            raise ValueError(f"{name} is for {len(density)} sequences, but y has {batch}.")
        pieces = cut(data, self.sde._break_times())
        density = density.to(data.y).expand(batch, -1)
        dynamics = watched_dynamics(self.sde._bind(), pieces.data, density[:, : self.family.d])
        return _Call(data, pieces, dynamics, density, status.expand(batch), first_step)

    def _with_pulses(self, call: _Call) -> _Call:
        """Adds breaks around whatever the model does in t that steps would miss. Fixed steps get a warning."""
        family, steps = (
            self.family.like(call.density),
            self.solver.steps if self.solver.method in FIXED_TABLEAUS else None,
        )
        if (scan := scanned(call.dynamics, call.pieces.data, family.watched_nodes)) is Scan.NEVER:
            return call
        mean, std, _ = family.moments(call.density.detach())
        try:
            times = sharp_times(plain(call.dynamics), call.pieces.data, mean + 0.7 * std, steps, scan)
        except (ValueError, RuntimeError, IndexError, TypeError):
            times = None  # a fault of the model's comes again in the loop, where its place is known
        if times is None:
            return call
        if steps is None:
            given = self.sde._break_times()
            times = times if given is None else torch.cat([times, given.to(times.device).expand(len(times), -1)], 1)
            return call._replace(pieces=cut(call.data, times))
        start, end = call.pieces.data.interval.start, call.pieces.data.t
        message = "the model changes faster with t than fixed steps look. Give the SDE breaks=, or use Solver()."
        warn_of((start < times[:, :1]) & (times[:, :1] <= end), call.pieces, message)
        return call

    def _steps(self, call: _Call, family: Family, solver: Solver) -> Steps:
        y, compiler = call.data.y, None if is_transformed() else self._compiler  # it has only a plain backward pass
        parts = call.dynamics, family.like(y), bind(self.sensor, y.shape[-1], y)
        steps = Steps(*parts, solver, self.on_failure == "raise", compiler, call.pieces.data, call.density)
        if solver.adjoint or solver.checkpoint:
            steps.snapshot = Snapshot(self)
        return steps

    def _report(self) -> None:
        if self._compiler is not None:
            self._compiler.report()

    def _smoothed(self, call: _Call) -> tuple[Tensor, Tensor, Tensor]:
        steps, data = self._steps(call, self.family, self.solver), call.pieces.data
        review(outcome := self._run(call, steps, None), call.pieces, steps.family)
        filtered, status = outcome.trace.filtered, outcome.status
        if steps.automatic:
            return *smoothing.by_recursion(steps, data, filtered, status), status
        again, steps = call._replace(status=status), self._steps(call, self.family.for_smoothing(), self.solver)
        frame = steps.family.unpack(filtered.double())[0]
        *moments, status, cancelled = smoothing.by_gradient(
            lambda tilt: self._run(again, steps, tilt), frame, data.valid
        )
        cancelled &= (status == 0).unsqueeze(1)
        if self.family.normal and cancelled.any():  # as under a wide prior
            exact = smoothing.by_recursion(self._steps(call, self.family, Solver()), data, filtered, status)
            better = cancelled.any(1) & exact[1].isfinite().flatten(1).all(1)
            moments[0][better], moments[1][better], cancelled[better] = *(x[better].double() for x in exact), False
        message = "the filtered density is too much wider than the smoothed one for this smoother. Try degree 2."
        warn_of(cancelled & (frame.std > 7 * frame.std[:, -1:]).any(-1), call.pieces, message)
        return moments[0].to(filtered.dtype), moments[1].to(filtered.dtype), status

    def _run(self, call: _Call, steps: Steps, tilt: Tilt | None) -> Outcome:
        def run(active: Tensor) -> loop.Trace:
            return loop.run(steps, call.pieces, call.density, call.first_step, active, tilt)

        return survive(run, call.pieces, call.status, mask=self.on_failure == "mask")

    def _output(self, call: _Call, steps: Steps, outcome: Outcome) -> FilterOutput:
        (trace, status, _), family, data = outcome, steps.family, call.data
        predicted, filtered, log_evidence, lost = map(call.pieces.own, (*trace[:3], outcome.lost))
        moments = tuple(map(call.pieces.own, trace.moments)) or family.moments(filtered)
        if self.on_failure == "mask" and has_values(status) and status.all():
            # Every process of a distributed job must report a gradient for every parameter.
            log_evidence = log_evidence + sum(p.flatten()[:0].sum() for p in self.parameters())

        def shaped(tensor: Any) -> Any:
            return tensor[0] if data.single and tensor is not None else tensor

        def blanked(tensor: Tensor) -> Tensor:
            if self.on_failure == "raise":
                return shaped(tensor)
            return shaped(tensor.masked_fill(lost.view(*lost.shape, *[1] * (tensor.ndim - 2)), torch.nan))

        first_step = float(trace.first_step) if has_values(trace.first_step) else 1.0
        end = (filtered[:, -1], data.end_time, data.end_inputs, status)
        state = FilterState(*end, family.signature, data.y.shape[-1], first_step)
        state = state._map(lambda part: shaped(part).clone())  # copies, so as not to keep the whole pass alive
        when = When(shaped(data.t), shaped(data.inputs))
        return FilterOutput(
            t=shaped(data.t.masked_fill(~data.valid, torch.nan)),
            mean=blanked(moments[0]),
            std=blanked(moments[1]),
            covariance=blanked(moments[2]),
            status=shaped(status).clone(),
            log_likelihood=shaped(log_evidence.sum(1, dtype=torch.float64).to(log_evidence.dtype)),
            step_log_likelihood=shaped(log_evidence),
            state=state,
            prediction=Prediction(family, steps.sensor, shaped(predicted), when, shaped(data.valid & ~lost)),
            _y=shaped(data.y.masked_fill(~data.observed, torch.nan)),
            _family=family,
            _densities=blanked(filtered),
        )

    def _load_from_state_dict(self, state_dict: Any, prefix: str, local_metadata: Any, *rest: Any) -> None:
        require_known_version("state_dict", local_metadata.get("version", 1), self._version)
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *rest)


@contextlib.contextmanager
def _naming_what_transforms_need() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        branched = re.search("vmap:|Batching rule" if is_transformed() else "data-dependent", str(error))
        if isinstance(error, FilterError) or not branched:
            raise
        raise RuntimeError(
            "Under vmap or export, the filter cannot branch on values. Use fixed steps, such as "
            'Solver("rk4", steps=8), with a GaussianSensor at degree 2; or a batch, with what differs in inputs.'
        ) from error


def _choose_family(
    d: int, degree: int, quadrature: Quadrature | None, resolution: float | None, family: Family | None
) -> Family:
    require_degree(degree, 2)
    if family is not None:
        if (degree, quadrature, resolution) != (2, None, None):
            raise ValueError("family replaces degree, quadrature and resolution: give those to the family itself.")
        return family
    if degree == 2:
        if resolution is not None:
            raise ValueError("resolution is for degree 4 and up. At degree 2, choose a quadrature.")
        return GaussianFamily(d, quadrature)
    if quadrature is not None:
        raise ValueError("quadrature is for degree 2. At degree 4 and up, choose a resolution.")
    return GramFamily(d, degree, 1.0 if resolution is None else resolution)


def _require_type(name: str, value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be a torchpf.{kind.__name__}, but is a {type(value).__name__}.")
