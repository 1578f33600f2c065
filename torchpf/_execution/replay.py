"""Repeats a computation whose parameters change and whose data do not, without its Python.

A compiled filter spends most of a short call on checking its data and recording the user's functions. Within a fit
that gives the same result each time. So one call is taped, as a CUDA graph would capture it, and later calls run only
the operations on the way from the parameters to the result. Wherever Python read a value that depends on them, the
tape has a *guard*. If a guard fails, as when a sequence does, the call runs in full.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._compiler.internals import FACTORIES, Mode, describe, version
from .._compiler.program import has_other_python_nodes, run_program

_Result = TypeVar("_Result", bound=tuple[Any, ...])

_MOST_OPERATIONS = 2000  # a longer call is not compiled whole, and its fixed cost does not matter
_MOST_TAPES = 4
_SHAPED_BY_VALUES = {torch.Tag.dynamic_output_shape, torch.Tag.data_dependent_output}
_LEAVE_TORCH = {"numpy", "__array__", "data_ptr", "__dlpack__", "register_hook", "apply_", "__repr__", "__format__"}


class Replayed(Generic[_Result]):
    """Calls `function()`, which gives a named tuple, and may depend on nothing that changes but tensors with gradients.

    The results equal the function's to the bit. One that cannot be taped is simply called.
    """

    def __init__(self, function: Callable[[], _Result]) -> None:
        self._function, self._tapes_left = function, _MOST_TAPES
        self._tape: _Tape | None = None

    def __call__(self) -> _Result:
        if self._tape is not None and (result := self._tape.run()) is not None:
            return result
        self._tape, self._tapes_left = None, self._tapes_left - 1
        if self._tapes_left < 0:
            return self._function()
        try:
            with (taping := _Taping()), _Reads(taping):
                result = self._function()
        except _Untapeable:
            self._tapes_left = min(self._tapes_left, int(self._tapes_left == _MOST_TAPES - 1))  # a first call does more
            return self._function()
        self._tape = taping.tape_for(result)
        return result


class _Untapeable(BaseException):
    """Ends the call that is being taped. No handler of the model's own errors catches it."""


class _Slot(NamedTuple):
    """Stands for a tensor that a step computes."""

    number: int


class _Step(NamedTuple):
    function: Any  # None if it cannot be repeated, as when it writes to a constant
    args: list[Any]
    kwargs: dict[str, Any]
    grad_enabled: bool
    reads: list[int]  # slots
    writes: list[int]
    guard: Any  # what Python may have learned from it: values or shapes. None if nothing.


class _Tape(NamedTuple):
    steps: list[_Step]
    result: Any

    def run(self) -> Any:
        """The result at the present parameters, or None if a guard fails."""
        values, differentiating = dict[int, Tensor](), True

        def filled(given: Any) -> list[Any]:
            return [values[x.number] if type(x) is _Slot else filled(x) if type(x) is list else x for x in given]

        with torch.enable_grad():
            for function, args, kwargs, grad_enabled, _, writes, guard in self.steps:
                if grad_enabled != differentiating:
                    torch.set_grad_enabled(differentiating := grad_enabled)
                found = function(*filled(args), **(kwargs and dict(zip(kwargs, filled(kwargs.values()), strict=True))))
                if guard is not None and _revealed(found) != guard:
                    return None
                if type(found) is Tensor:
                    values[writes[0]] = found
                else:
                    values.update(zip(writes, _tensors(found), strict=True))
        return self.result._make(filled(self.result))


class _Taping(Mode):
    """Notes each operation that a tensor with a gradient reaches. What others give is kept as a constant."""

    def __init__(self) -> None:
        super().__init__()
        self.steps, self.paused, self._count = list[_Step](), False, 0
        self._slots: dict[int, int] = {}  # by the id of each tensor that a step gave,
        self._kept: list[Tensor] = []  # which must therefore stay alive
        self._varying: set[Any] = set()  # storages that a parameter reaches
        self._last_write: dict[Any, int] = {}  # for each that a step made, the slot that last wrote to it
        self._spoiled: set[Any] = set()  # those that were written in place, and that no replay makes afresh
        self._constants: dict[int, tuple[Tensor, int]] = {}  # that steps read, with their versions at that time

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self.paused:
            return operation(*args, **(kwargs or {}))
        info, self._count = describe(operation), self._count + 1
        if info.random or self._count > _MOST_OPERATIONS:
            raise _Untapeable
        result = operation(*args, **(kwargs := kwargs or {}))
        if info.name not in FACTORIES and self.varies(_tensors([*args, *kwargs.values()])):
            written = [] if info.view else [x.untyped_storage() for x in _tensors(result)]
            if info.in_place or info.writes_elsewhere:
                self._spoiled.update(x for x in written if x not in self._last_write)
            guarded = not _SHAPED_BY_VALUES.isdisjoint(operation.tags) or not _tensors(result)
            self.add(operation, args, kwargs, result, guarded)
            self._last_write |= dict(zip(written, self.steps[-1].writes, strict=False))
        return result

    def varies(self, tensors: list[Tensor]) -> bool:
        return any(x.requires_grad or id(x) in self._slots or x.untyped_storage() in self._varying for x in tensors)

    def add(self, function: Any, args: Any, kwargs: dict[str, Any], result: Any, guarded: bool) -> None:
        given = _tensors([*args, *kwargs.values()])
        for tensor in given:
            storage = tensor.untyped_storage()
            if storage in self._spoiled:
                function = None
            elif id(tensor) in self._slots:
                continue
            elif tensor.requires_grad:
                self._varying.add(storage)
            elif storage in self._varying:  # an alias that no operation made
                function = None
            else:
                self._constants.setdefault(id(tensor), (tensor, version(tensor)))
        reads = [slot for x in given for slot in self._sources(x)]
        args, kwargs, first = self._abstract(args), {k: self._abstract(x) for k, x in kwargs.items()}, len(self._kept)
        for tensor in _tensors(result):
            self._slots[id(tensor)] = len(self._kept)
            self._kept.append(tensor)
            self._varying.add(tensor.untyped_storage())
        writes, guard = list(range(first, len(self._kept))), _revealed(result) if guarded else None
        self.steps.append(_Step(function, args, kwargs, torch.is_grad_enabled(), reads, writes, guard))

    def tape_for(self, result: Any) -> _Tape | None:
        """The steps that the result or a guard needs; or None if they would not give the same again."""
        outputs = _tensors(result)
        changed = any(version(tensor) != before for tensor, before in self._constants.values())
        if changed or has_other_python_nodes(outputs) or any(x.untyped_storage() in self._spoiled for x in outputs):
            return None
        differentiated = {slot for x in outputs for slot in self._sources(x)}
        needed, steps = set(differentiated), []
        for step in reversed(self.steps):
            if step.guard is None and needed.isdisjoint(step.writes):
                continue
            if step.function is None:
                return None
            needed.update(step.reads)
            if reaches_result := not differentiated.isdisjoint(step.writes):
                differentiated.update(step.reads)
            steps.append(step._replace(grad_enabled=step.grad_enabled and reaches_result))
        return _Tape(steps[::-1], result._make(self._abstract(x) if isinstance(x, Tensor) else x for x in result))

    def _sources(self, tensor: Tensor) -> list[int]:
        """The slots that its values come from: its own, and that of a later write through an alias."""
        return [
            x for x in (self._slots.get(id(tensor)), self._last_write.get(tensor.untyped_storage())) if x is not None
        ]

    def _abstract(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return _Slot(self._slots[id(value)]) if id(value) in self._slots else value
        return [self._abstract(part) for part in value] if isinstance(value, list | tuple) else value


class _Reads(TorchFunctionMode):
    """Sees what is no ATen operation: a compiled program, and the ways in which values leave torch."""

    def __init__(self, taping: _Taping) -> None:
        super().__init__()
        self._taping = taping

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        taping, name = self._taping, getattr(function, "__name__", "")
        if function is not run_program and name != "tolist":
            if name in _LEAVE_TORCH and taping.varies(args[:1]):
                raise _Untapeable
            return function(*args, **(kwargs or {}))
        taping.paused = True
        try:
            result = function(*args)
        finally:
            taping.paused = False
        if taping.varies(_tensors(args)):
            taping.add(function, args, {}, result, guarded=name == "tolist")
        return result


def _tensors(value: Any) -> list[Tensor]:
    if isinstance(value, Tensor):
        return [value]
    return [x for part in value for x in _tensors(part)] if isinstance(value, list | tuple) else []


def _revealed(result: Any) -> list[Any]:
    """What Python can tell of a result without another operation."""
    return [x.shape for x in _tensors(result)] or [result]
