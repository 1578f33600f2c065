"""Runs the filter's pure functions eagerly, as programs of our own backends, or as graphs of `torch.compile`.

A function is marked `@compilable`, much as with `jax.jit`. A filter's call makes a `Runner` active, which decides how
each marked function runs. One that is compiled takes in the marked functions that it calls. One that cannot be runs
eagerly, and those inside it then get their own chance.
"""

import contextlib
import functools
import threading
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from .._bundles import flatten, map_tensors, unflatten
from .._compiler import Kernel, ProgramCache, Unsupported, UserFunction, cuda, library
from .._compiler.checking import View, as_it_is
from .._compiler.control import is_traced
from .._status import warn

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Unrolled sums fuse with their neighbours. The rest trims what each call of a small graph costs.
_INDUCTOR = {
    "unroll_reductions_threshold": 13,
    "size_asserts": False,
    "pattern_matcher": False,
    "cpp.min_chunk_size": 16384,
}
_SAMPLE = 3  # sequences, and steps, on which a new program is checked
with torch.inference_mode(False):
    _ZERO = torch.zeros((), device="cpu", requires_grad=True)  # one leaf, so that what is run again has the same leaves


class Part(NamedTuple):
    """A pure `function(constants, *batch)`. See `compilable`."""

    function: Callable[..., Any]
    name: str
    program: bool = True
    graph: bool = True


def compilable(
    name: str, *, program: bool = True, graph: bool = True, only_if: Callable[..., bool] | None = None
) -> Callable[[_Function], _Function]:
    """Marks a pure `function(constants, *batch)` as one that `model.compile()` may compile.

    `batch` and the result are bundles with a row for each element of a batch. `constants` holds all the rest, in nested
    tuples, and stays the same throughout a call of the filter.

    Args:
        name: What a warning calls the function, if it cannot be compiled.
        program: Whether the CPU backend may take it.
        graph: Whether `torch.compile` may, which can follow no loop on values.
        only_if: Given the same arguments, whether to try at all.
    """

    def mark(function: Any) -> Any:
        part = Part(function, name, program, graph)

        @functools.wraps(function)
        def call(constants: Any, *batch: Any) -> Any:
            if is_traced() or _active.runner is None or (only_if is not None and not only_if(constants, *batch)):
                return function(constants, *batch)
            return _active.runner.call(part, constants, batch)

        return call

    return mark


class Compiler:
    """What has been compiled for one model, and why the rest could not be. A copy or a stored model starts afresh."""

    def __init__(self, options: dict[str, Any], quiet: bool = False, on_cpu: bool | None = None) -> None:
        self.options, self.quiet, self.on_cpu = options, quiet, on_cpu
        self.refusals: dict[Part, str] = {}
        self.programs: dict[Part, ProgramCache] = {}
        self.graphs: dict[Part, Callable[..., Any]] = {}
        self.kernels: dict[Callable[..., Any], ProgramCache] = {}  # by step
        self.kernel_refused = False
        self._reported: set[str] = set()

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiler, (self.options, False, self.on_cpu)

    @functools.cached_property
    def for_the_cpu(self) -> "Compiler":
        """For calls that are moved there from another device, whose own refusals say nothing of the CPU backend."""
        return Compiler(self.options, self.quiet)

    def report(self) -> None:
        """Warns once of each reason. If a function and one inside it share a reason, the inner one is named."""
        for reason, part in {reason: part for part, reason in self.refusals.items()}.items():
            hint = "" if self.options or "C++" in reason else ' compile(backend="inductor") tries torch.compile.'
            self.warn_once(f"compile() leaves the filter's {part.name} to run eagerly, because {reason}.{hint}", reason)

    def warn_once(self, message: str, reason: str) -> None:
        if reason not in self._reported and not self.quiet:
            self._reported.add(reason)
            warn(message)


class Runner:
    """Runs one call of `model`. This base class runs everything eagerly.

    Attributes:
        view: How to compare each result of a new program with the eager one.
    """

    def __init__(self, model: nn.Module) -> None:
        self.model = model
        self.view: View = as_it_is

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        outer, _active.runner = _active.runner, self
        try:
            yield
        finally:
            _active.runner = outer

    def call(self, part: Part, constants: Any, batch: tuple[Any, ...]) -> Any:
        return part.function(constants, *batch)

    def scans(self, step: Callable[..., Any]) -> bool:
        """Whether it will try to run this step along whole sequences in one call, by its method `scan`."""
        return False

    @property
    def traces(self) -> bool:
        """Whether it may trace the user's functions, which must then be `UserFunction`s."""
        return self.native

    @property
    def native(self) -> bool:
        """Whether it uses the CPU backend, and that can be built here."""
        return False

    def _as_later_steps(self, batch: tuple[Any, ...]) -> tuple[Any, ...]:
        """The first tensor, a density, needs a gradient at every step but the first. This saves tracing that one."""
        density, *others = flatten(batch)
        if density.requires_grad or not torch.is_grad_enabled():
            return batch
        return unflatten(batch, [density + _ZERO, *others])


class ProgramRunner(Runner):
    """Runs programs of the CPU backend, which follows the branches and loops of `_compiler.control`."""

    def __init__(self, model: nn.Module, compiler: Compiler) -> None:
        super().__init__(model)
        self._compiler, self._bound = compiler, dict[Any, Any]()

    def call(self, part: Part, constants: Any, batch: tuple[Any, ...]) -> Any:
        if not part.program:
            return part.function(constants, *batch)
        batch = self._as_later_steps(batch)
        kinds = map_tensors(lambda x: (x.shape[1:], x.dtype, x.requires_grad), batch)
        if (key := (part, _identities(constants), torch.is_grad_enabled(), kinds)) not in self._bound:
            # The constants are kept, so that nothing else can take their identities.
            self._bound[key] = self._bind(part, constants, batch, 0, lambda: _rows(batch, slice(_SAMPLE))), constants
        program, _ = self._bound[key]
        return part.function(constants, *batch) if program is None else program(*batch)

    def scans(self, step: Callable[..., Any]) -> bool:
        return Part(step, "whole pass") not in self._compiler.refusals

    def scan(self, step: Callable[..., Any], constants: Any, carry: Any, rows: Any) -> Any:
        """The carry and the result of each step, stacked along time; or None if the step cannot be a program."""
        sample = functools.partial(_sample, carry, rows)
        program = self._bind(Part(step, "whole pass"), constants, (carry, rows), len(flatten(carry)), sample)
        return None if program is None else program(carry, rows)

    @functools.cached_property
    def native(self) -> bool:
        try:
            library()
        except Unsupported:
            return False
        return True

    def _bind(self, part: Part, constants: Any, batch: Any, carried: int, sample: Callable[[], Any]) -> Any:
        if part in self._compiler.refusals:
            return None
        try:
            cache = self._compiler.programs.setdefault(part, ProgramCache(part.function, carried))
            return cache.bind(constants, batch, sample, self.view)
        except Unsupported as error:
            self._compiler.refusals[part] = str(error)
            return None


class GraphRunner(Runner):
    """Runs graphs of `torch.compile`.

    Every call is made to look the same, so that one graph serves a whole pass: a part of the batch is filled up with
    copies of its last element, and nothing is a view.
    """

    def __init__(self, model: nn.Module, compiler: Compiler, sequences: int) -> None:
        super().__init__(model)
        self._compiler, self._sequences, self._plain = compiler, sequences, dict[Any, Any]()

    def call(self, part: Part, constants: Any, batch: tuple[Any, ...]) -> Any:
        if part.graph and part not in self._compiler.refusals:
            try:
                return self._run(self._graph(part), constants, self._as_later_steps(batch))
            except Exception as error:  # if the model itself is at fault, it says so below
                first = (str(error).strip().splitlines() or [""])[0]
                self._compiler.refusals[part] = f"torch.compile fails ({type(error).__name__}: {first})"
        return part.function(constants, *batch)

    def _graph(self, part: Part) -> Callable[..., Any]:
        graphs, options = self._compiler.graphs, self._compiler.options
        if part not in graphs:
            inductor = options.get("backend", "inductor") == "inductor" and "mode" not in options
            tuned: dict[str, Any] = {"options": _INDUCTOR} if inductor else {}
            # torch counts recompilations by code object, so models that shared one would use up each other's.
            own = types.FunctionType(part.function.__code__.replace(), part.function.__globals__)
            graphs[part] = torch.compile(own, **(tuned | options))
        return graphs[part]

    def _run(self, graph: Callable[..., Any], constants: Any, batch: tuple[Any, ...]) -> Any:
        if (key := _identities(constants)) not in self._plain:
            plain = map_tensors(lambda x: x.function if isinstance(x, UserFunction) else x, constants)
            self._plain[key] = plain, constants
        (plain, _), first = self._plain[key], flatten(batch)[0]
        if len(first) >= self._sequences:
            return graph(plain, *map_tensors(_copy, batch))
        filled = _rows(batch, torch.arange(self._sequences, device=first.device).clamp(max=len(first) - 1))
        return _rows(graph(plain, *filled), slice(len(first)))


class KernelRunner(GraphRunner):
    """Runs a whole pass that needs no gradient as one CUDA kernel, and all else as graphs."""

    def scans(self, step: Callable[..., Any]) -> bool:
        return self.traces

    @property
    def traces(self) -> bool:
        return not (self._compiler.kernel_refused or torch.is_grad_enabled())

    def scan(self, step: Callable[..., Any], constants: Any, carry: Any, rows: Any) -> Any:
        """As `ProgramRunner.scan`."""

        def sample() -> Any:
            found = _sample(carry, rows)
            cuda.wait(flatten(rows)[0].device)  # the trace has a thread of its own, and so another stream
            return found

        try:
            cache = self._compiler.kernels.setdefault(step, ProgramCache(step, len(flatten(carry)), Kernel))
            return cache.bind(constants, (carry, rows), sample, self.view)(carry, rows)
        except Unsupported as error:
            self._compiler.kernel_refused = True
            message = f"compile() runs the filter step by step, and not as one GPU kernel, because {error}."
            self._compiler.warn_once(message, message)
            return None


def takes_kernels(compiler: Compiler | None, device: torch.device) -> bool:
    """Whether a pass that starts now is to be one kernel, if it can be traced."""
    if compiler is None or device.type != cuda.DEVICE_TYPE:
        return False
    return not (compiler.options or compiler.kernel_refused or torch.is_grad_enabled())


def takes_programs(compiler: Compiler | None, device: torch.device) -> bool:
    return compiler is not None and device.type == "cpu" and not compiler.options


def runner_for(model: nn.Module, compiler: Compiler | None, y: Tensor) -> Runner:
    if compiler is None:
        return Runner(model)
    if takes_programs(compiler, y.device):
        return ProgramRunner(model, compiler)
    return (KernelRunner if takes_kernels(compiler, y.device) else GraphRunner)(model, compiler, len(y))


class _Active(threading.local):
    runner: Runner | None = None


_active = _Active()


def active_runner() -> Any:
    """That of the filter which this thread is running, or None."""
    return _active.runner


def _sample(carry: Any, rows: Any) -> Any:
    """The first few sequences and steps, and a place at which each mask is true, to reach every branch."""
    series = flatten(rows)
    firsts = [x.nonzero()[:1].cpu() for x in series if x.dtype == torch.bool and x.ndim == 2]
    places = torch.cat([*firsts, torch.arange(_SAMPLE, device="cpu").unsqueeze(1).expand(-1, 2)])
    sequences, steps = (x[x < n].unique() for x, n in zip(places.T, series[0].shape, strict=False))
    return _rows(carry, sequences), _rows(rows, (sequences.unsqueeze(1), steps))


def _identities(constants: Any) -> tuple[int, ...]:
    return tuple(map(id, constants if isinstance(constants, tuple) else [constants]))


def _rows(bundle: Any, index: Any) -> Any:
    return map_tensors(lambda x: x[index], bundle)


def _copy(tensor: Tensor) -> Tensor:
    return tensor.clone(memory_format=torch.contiguous_format)
