"""Finds the program for a function as it behaves at present, and builds one if there is none.

Programs belong to no model: any function that does the same operations gets the same one.
"""

import functools
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._bundles import flatten, map_tensors, unflatten
from .backends import Backend
from .backends.cpu.calls import Interpreter
from .checking import View, as_it_is, check_program, check_user_function
from .errors import Unsupported
from .program import Bound, Program
from .trace.recording import Record, UserFunction
from .trace.tracer import Source, Tracer

_MOST_TRACES = 32  # of one function for one model. Past that it changes too often for compiling to pay.
_MOST_KEPT = 64  # programs in the process


class _Constants(NamedTuple):
    structure: Hashable  # all that a program depends on, but for the two below
    tensors: list[Tensor]
    functions: list[UserFunction]


class _UserCall(NamedTuple):
    function: int  # its position in `_Constants.functions`
    batch_shape: torch.Size
    behaviour: Any  # of its `Record`


class _Entry(NamedTuple):
    """A program, and what must still hold for it to be right."""

    key: Any
    user_calls: list[_UserCall]
    inlined: dict[Source, bytes]
    shared: list[Source]
    program: Program
    results: Any  # the function's, with each tensor's position among the program's results

    def tensors(self, constants: _Constants) -> list[list[Tensor]] | None:
        """The groups of tensors that its sources refer to, or None if a user's function has changed its behaviour."""
        groups = [constants.tensors]
        for call in self.user_calls:
            if (record := constants.functions[call.function].record(call.batch_shape)).behaviour != call.behaviour:
                return None
            groups.append(record.shared)
        return groups

    def stale(self, groups: list[list[Tensor]]) -> set[Source]:
        """The inlined tensors whose values have changed."""
        return {x for x, old in self.inlined.items() if groups[x.group][x.position].numpy().tobytes() != old}

    def bind(self, groups: list[list[Tensor]]) -> Bound:
        return self.program.bind([groups[source.group][source.position] for source in self.shared])


_entries: list[_Entry] = []  # the most recently used first
_lock = threading.Lock()


class _Flat:
    """A function of bundles, as one of a list of tensors. A tensor that stands twice in its result is given once."""

    def __init__(self, function: Callable[..., Any], layout: Any) -> None:
        self._function, self._layout, self.results = function, layout, None

    def __call__(self, *tensors: Tensor) -> list[Tensor]:
        found, positions = self._function(*unflatten(self._layout, tensors)), dict[int, int]()
        if self.results is None:  # from the trace, which is the first call
            self.results = map_tensors(lambda x: positions.setdefault(id(x), len(positions)), found)
        return list(dict(zip(flatten(self.results), flatten(found), strict=True)).values())


class ProgramCache:
    """Compiles `function(constants, *arguments)`, whose arguments and result are bundles with a row for each sequence.

    The function must be pure, and a row of its result must depend on that row of the arguments alone. The first
    `carried` tensors of its result, which must be distinct, replace as many of its arguments at the next step.
    `constants` are nested tuples of tensors, of `UserFunction`s, and of values that never change. Those are compared by
    their `fingerprint` if they have one.
    """

    def __init__(self, function: Callable[..., Any], carried: int = 0, backend: type[Backend] = Interpreter) -> None:
        self._function, self._carried, self._backend, self._traces = function, carried, backend, 0

    def bind(
        self, constants: Any, arguments: Sequence[Any], sample: Callable[[], Sequence[Any]], view: View = as_it_is
    ) -> Callable[..., Any]:
        """The compiled function of arguments like these, which is valid for as long as `constants` do not change.

        A new program is first checked on a `sample` of the arguments, which should be small and reach every branch.
        """
        bound, results = self.find(constants, arguments, sample, view)
        return lambda *arguments: map_tensors(bound(*flatten(arguments)).__getitem__, results)

    def find(
        self, constants: Any, arguments: Sequence[Any], sample: Callable[[], Sequence[Any]], view: View = as_it_is
    ) -> tuple[Bound, Any]:
        """As `bind`: the program itself, and the function's result with each tensor's position among the program's."""
        try:
            self._backend.require()
            entry, groups = self._find(constants, tuple(arguments), sample, view)
        except Unsupported:
            raise
        except Exception as error:  # if the model itself is at fault, it will say so when it runs eagerly
            lines = str(error).strip().splitlines() or [""]
            raise Unsupported(f"torch cannot trace it whole ({type(error).__name__}: {lines[0]})") from error
        return _most_recent(entry).bind(groups), entry.results

    def _find(
        self, constants: Any, arguments: Any, sample: Callable[[], Any], view: View
    ) -> tuple[_Entry, list[list[Tensor]]]:
        flat, grad, leading = _flatten(constants), torch.is_grad_enabled(), 2 if self._carried else 1
        types = [(x.shape[leading:], x.dtype, grad and x.requires_grad) for x in flatten(arguments)]
        types[: self._carried] = [(x.shape[1:], x.dtype, False) for x in flatten(arguments)[: self._carried]]
        key = self._function, self._backend, flat.structure, grad, unflatten(arguments, types)
        never_inline = set[Source]()
        for entry in list(_entries):
            if entry.key == key and (groups := entry.tensors(flat)) is not None:
                if not (stale := entry.stale(groups)):
                    return entry, groups
                never_inline |= {*stale, *entry.shared}
        if self._traces >= _MOST_TRACES:
            raise Unsupported(f"a mode or a Python value that it reads has changed {_MOST_TRACES} times")
        self._traces += 1
        # torch keeps its modes by thread. In a new one, the caller's checkpointing, inference mode and default device
        # do not reach the trace, and a `torch.func` transform that the trace leaves half done cannot reach the caller.
        with ThreadPoolExecutor(1, initializer=torch.set_grad_enabled, initargs=(grad,)) as thread:
            entry = thread.submit(self._build, key, constants, sample(), view, never_inline).result()
        if (groups := entry.tensors(flat)) is None or entry.stale(groups):
            raise Unsupported("it does something else at each call")
        return entry, groups

    def _build(self, key: Any, constants: Any, sample: Sequence[Any], view: View, never_inline: set[Source]) -> _Entry:
        """Traces the function on the sample's first sequence and step, and checks the program on all of the sample."""
        constants, layout, sample = _detached(constants), tuple(sample), flatten(_detached(tuple(sample)))
        flat, function = _flatten(constants), _Flat(functools.partial(self._function, constants), layout)
        tracer = Tracer(flat.tensors, never_inline, sample[0].device)
        examples = [x[:1, 0] if 0 < self._carried <= i else x[:1] for i, x in enumerate(sample)]
        program = Program(tracer.trace(function, examples, self._carried), self._backend, tracer.shared_grads())
        calls = [_UserCall(flat.functions.index(f), shape, x.behaviour) for (f, shape), x in tracer.records.items()]
        entry = _Entry(key, calls, tracer.inlined, list(tracer.shared), program, function.results)

        records: list[Record] = []
        for user_function, batch_shape in tracer.records:
            check_user_function(user_function, batch_shape)
            records.append(user_function.record_afresh(batch_shape))
        bound = entry.bind([flat.tensors, *(record.shared for record in records)])
        shared = [*flat.tensors, *(x for record in records for x in record.parameters)]
        check_program(bound, function, sample, shared, view)
        return entry


def _most_recent(entry: _Entry) -> _Entry:
    with _lock:
        _entries[:] = [entry, *(other for other in _entries if other is not entry)][:_MOST_KEPT]
    return entry


def _flatten(constants: Any) -> _Constants:
    tensors, functions = list[Tensor](), list[UserFunction]()

    def structure(value: Any) -> Hashable:
        if isinstance(value, tuple):
            return type(value), *map(structure, value)
        if isinstance(value, Tensor):
            tensors.append(value)
            return value.shape, value.dtype, value.requires_grad and torch.is_grad_enabled()
        if isinstance(value, UserFunction):
            functions.append(value)
            return UserFunction
        return getattr(value, "fingerprint", value)

    return _Constants(structure(constants), tensors, functions)


def _detached(value: Any) -> Any:
    """Nested tuples with each tensor copied to a new leaf of autograd."""
    if isinstance(value, Tensor):
        return value.detach().clone().requires_grad_(value.requires_grad and torch.is_grad_enabled())
    return getattr(value, "_make", tuple)(map(_detached, value)) if isinstance(value, tuple) else value
