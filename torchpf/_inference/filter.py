"""What all filters share as modules: the ways to call them."""

import abc
import functools
import re
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._checks import as_tensor, has_double, has_values, require_integer
from .._compiler.internals import is_transformed
from .._execution.recompute import without_autocast
from .._execution.runners import Compiler
from .._model.prior import AnyPrior
from .._status import FilterError, warn
from .call import Arguments, Call
from .offloading import on_the_cpu
from .output import FilterOutput, Moments
from .state import FilterState, no_readings
from .streams.adapters import Adapter
from .streams.stream import Stream


class Filter(nn.Module, abc.ABC):
    # Whether the last call with a gradient found that the model switches with the state. Each crossing then takes many
    # solver steps, and leaves a little noise in the gradient.
    _has_switches = False
    _adapter: type[Adapter]

    def __init__(self, on_failure: str) -> None:
        super().__init__()
        if on_failure not in ("raise", "mask"):
            raise ValueError(f'on_failure must be "raise" or "mask", but is {on_failure!r}.')
        self.on_failure = on_failure
        self._compiler: Compiler | None = None

    def compile(self, *, on_cpu: bool | None = None, **options: Any) -> Self:  # type: ignore[override]
        """Run compiled from now on. The model's functions must then be pure.

        The CPU has a backend of its own, and on CUDA a pass with no gradient is one kernel. Otherwise, or given any
        `options`, `torch.compile` does the work.

        Args:
            on_cpu: For data on another device: whether to run on copies on the CPU, and hand the results back. The
                default does so where a gradient is needed and the batch is too small to repay the device.
        """
        if on_cpu is not None and not isinstance(on_cpu, bool):
            raise ValueError(f"on_cpu must be None, True or False, but is {on_cpu!r}.")
        self._compiler = Compiler(options, on_cpu=on_cpu)
        return self

    def forward(
        self,
        y: Any,
        t: Any,
        *,
        inputs: Any = None,
        t0: Any = None,
        prior: AnyPrior | None = None,
        state: FilterState | None = None,
        sync: bool = True,
        at: Any = None,
    ) -> FilterOutput:
        """Filter readings y at times t, in the dtype and on the device of y.

        Args:
            y: `(B, T, m)`, or `(T, m)` for one sequence. NaN marks a missing channel.
            t: `(T,)` or `(B, T)`, non-decreasing. Trailing NaN marks padding.
            inputs: `(B, T, k)`, of which row j is their value at t_j; or `(B, k)`, constant.
            t0: When the prior holds: a number or `(B,)`. The default is each sequence's first time.
            prior: Replaces the model's prior.
            state: `out.state` of an earlier call, to go on from there.
            sync: If false, the host never waits for the device, so the call can be captured in a CUDA graph. Bad
                values and failures then show only in `status`, and there are no warnings. It needs fixed steps or a GPU
                kernel, a `GaussianSensor` at degree 2, `on_failure="mask"` and no gradient.
            at: Times `(n,)` or `(B, n)`, in any order and with NaN for padding. The moments and the posterior are then
                at these, given the readings up to each. The likelihood, prediction and state stay the readings'.
        """
        # In a compiled network, tracing would unroll the whole loop. `is_compiling` would answer for other threads too.
        if torch.compiler.is_dynamo_compiling():
            untraced = torch.compiler.disable(self.forward)
            return untraced(y, t, inputs=inputs, t0=t0, prior=prior, state=state, sync=sync, at=at)
        return self._run(Arguments(y, t, inputs, t0, prior, state, sync, at), lambda call: call.filtered())

    def smooth(
        self,
        y: Any,
        t: Any,
        *,
        inputs: Any = None,
        t0: Any = None,
        prior: AnyPrior | None = None,
        state: FilterState | None = None,
        at: Any = None,
        differentiable: bool | None = None,
    ) -> Moments:
        """The state's moments given all of y, from the same arguments as a call.

        They carry gradients only if `differentiable`. If that is not given and the data require one, it warns.
        """
        given = Arguments(y, t, inputs, t0, prior, state, at=at)
        return self._given_all_readings(given, differentiable, lambda call: call.smoothed())

    def sample_paths(
        self,
        y: Any,
        t: Any,
        *,
        samples: int = 1,
        inputs: Any = None,
        t0: Any = None,
        prior: AnyPrior | None = None,
        state: FilterState | None = None,
        at: Any = None,
        differentiable: bool | None = None,
    ) -> Tensor:
        """Whole trajectories `(samples, B, T, d)` given all of y, from torch's global generator. See `smooth`."""
        require_integer("samples", samples, 1)
        given = Arguments(y, t, inputs, t0, prior, state, at=at)
        return self._given_all_readings(given, differentiable, lambda call: call.paths(samples))

    def forecast(self, state: FilterState, t: Any, *, inputs: Any = None) -> FilterOutput:
        """Carry `state` to later times with no readings. Without `inputs`, the state's last ones hold."""
        y = no_readings(state, t := as_tensor("t", t))
        return self(y, t, inputs=state.inputs if inputs is None else inputs, state=state)

    def stream(
        self,
        sequences: int = 1,
        *,
        t0: Any = None,
        prior: AnyPrior | None = None,
        state: FilterState | None = None,
        compile: bool = True,
    ) -> Stream:
        """A filter for one reading at a time, with the parameters as they are now and no gradient.

        `t0`, `prior` and `state` are as for a call. With `compile=False` there is no wait for a program at the first
        step, but each step takes milliseconds.

        >>> import torchpf as pf
        >>> sde, sensor = pf.SDE(lambda t, x: -x, 1.0), pf.GaussianSensor(lambda t, x: x, 1.0)
        >>> stream = pf.ProjectionFilter(sde, sensor, pf.Prior([0.0], 1.0)).stream()
        >>> round(stream.step([2.0], 0.0).mean.item(), 6)
        1.0
        """
        return Stream(self, sequences, t0, prior, state, compile)

    def _streamed(self) -> "Filter":
        """The filter that `to_c` writes. A layer has this method too."""
        return self

    @abc.abstractmethod
    def _call(self, given: Arguments) -> Call: ...

    @abc.abstractmethod
    def _is_small(self) -> bool:
        """Whether tracing takes only seconds, while eager torch would spend most of its time on overhead."""

    def _given_all_readings(self, given: Arguments, differentiable: bool | None, result: Callable[[Call], Any]) -> Any:
        """The call runs with gradients enabled just if its result is to carry them."""
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(self._given_all_readings)(given, differentiable, result)
        if differentiable is not None and not isinstance(differentiable, bool):
            raise ValueError(f"differentiable must be True or False, but is {differentiable!r}.")
        if differentiable is None and torch.is_grad_enabled():
            for name in ("y", "t", "inputs", "t0", "at"):
                if isinstance(value := getattr(given, name), Tensor) and value.requires_grad:
                    warn(
                        f"{name} requires a gradient, but the smoother's result carries none. Pass differentiable=True "
                        "to train through it, or differentiable=False if none is wanted."
                    )
                    break
        wanted = bool(differentiable) and torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(wanted):
            return self._run(given, result)

    def _is_faster_on_the_cpu(self, sequences: int) -> bool:
        """Whether the CPU backend finds the gradient of such a batch sooner than a GPU does."""
        return False

    def _run(self, given: Arguments, result: Callable[[Call], Any]) -> Any:
        """The result of a call, from the data's own device or from the CPU."""
        run, compiler = functools.partial(Filter._run_in_place, result=result), self._compiler
        if given.device.type == "cpu" or not given.sync or not has_values(given.y):
            return run(self, given)
        if not has_double(given.device) or (compiler is not None and compiler.on_cpu):
            return on_the_cpu(self, given, run)
        unchosen = compiler is not None and compiler.on_cpu is None and not compiler.options and not is_transformed()
        if not (unchosen and torch.is_grad_enabled() and self._is_faster_on_the_cpu(given.y.shape[:-2].numel())):
            return run(self, given)
        assert compiler is not None
        try:
            return on_the_cpu(self, given, run)
        except RuntimeError as error:  # as from an operation that exists only for the device
            if isinstance(error, FilterError):
                raise
            found, compiler.on_cpu = run(self, given), False
            compiler.warn_once(f"compile() trains on {given.device}, since the model fails on the CPU: {error}", "cpu")
            return found

    def _run_in_place(self, given: Arguments, result: Callable[[Call], Any]) -> Any:
        try:
            with without_autocast(given.device), (call := self._call(given)).runner.active():
                found = result(call)
        except RuntimeError as error:
            branched = re.search("vmap:|Batching rule" if is_transformed() else "data-dependent", str(error))
            if isinstance(error, FilterError) or not branched:
                raise
            raise RuntimeError(
                "Under vmap or export, the filter cannot branch on values. Use fixed steps, such as "
                'Solver("rk4", steps=8), with a GaussianSensor at degree 2; or a batch, with what differs in inputs.'
            ) from error
        if self._compiler is not None:
            self._compiler.report()
        return found
