"""Records the operations in one call of a user's function, and refuses what no program could replay.

That takes microseconds for each operation, so it is done in every pass, and notices any change: of a weight, a Python
number, a hook or a whole module. A tensor *varies* if it depends on an argument. What does not, such as the exponential
of a parameter, is left to torch, and is listed as *shared* where it meets something that does.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.func import debug_unwrap  # gives the tensor that operations see, under a transform of torch.func
from torch.overrides import TorchFunctionMode

from ..control import current
from ..errors import Branching, Impure, Unsupported
from ..internals import FACTORIES, ModeWithoutDynamo, Operation, describe, version

_LEAVE_TORCH = {"numpy", "tolist", "__array__", "data_ptr", "__dlpack__", "register_hook", "apply_"}


class Operand(NamedTuple):
    """A tensor, without its values."""

    storage: int  # numbered as they are met, with the arguments' first. Views of a tensor have the same number.
    shared: int | None  # its position in `Record.shared`, or None if it varies
    dtype: torch.dtype
    layout: Any  # its offset, shape and strides, and whether it needs a gradient


class Call(NamedTuple):
    """An operation with a result that varies. Its tensors are `Operand`s, and other arguments are their `repr`."""

    name: str
    args: list[Any]
    kwargs: dict[str, Any]
    results: dict[int, torch.dtype]  # by storage
    operation: Any  # ATen's overload
    grad_enabled: bool

    def operands(self) -> list[Operand]:
        """The tensors whose values it reads."""
        return [] if self.name in FACTORIES else _find(Operand, (*self.args, *self.kwargs.values()))


class Record(NamedTuple):
    calls: list[Call]
    result: Operand
    backward_calls: list[Call]  # only if some of the backward pass is written in Python, and so can change by itself
    shared: list[Tensor]
    parameters: list[Tensor]  # the tensors that it reads which existed before the call and need a gradient
    overwritten: frozenset[int]  # the operations, by count, that make a constant into which varying values are written

    @property
    def behaviour(self) -> Any:
        """If this is equal, two calls compute the same function of the arguments and of `shared`."""
        return self.calls, self.result, self.backward_calls


class UserFunction:
    """Stands for a user's function during one pass, in which that must not change.

    Args:
        function: It takes tensors and returns one.
        examples: For each argument, a vector that it accepts. A call has any batch dimensions before those.
        computed: The position of the argument that the caller computes, and that so has rounding errors. The others are
            data, and what comes of them alone is rounded exactly as torch would.
    """

    def __init__(self, function: Callable[..., Any], examples: Sequence[Tensor], computed: int) -> None:
        self.function, self.examples, self.computed = function, examples, computed
        self._records: dict[tuple[torch.Size, bool], Record] = {}

    def __call__(self, *arguments: Tensor) -> Any:
        return self.function(*arguments) if current.tracer is None else current.tracer.call(self, arguments)

    def arguments(self, batch_shape: torch.Size) -> list[Tensor]:
        return [x.expand(*batch_shape, -1) for x in self.examples]

    def record(self, batch_shape: torch.Size) -> Record:
        """The record of a call on the examples, which is made once for each shape and grad mode."""
        if (key := (batch_shape, torch.is_grad_enabled())) not in self._records:
            self._records[key] = self.record_afresh(batch_shape)
        return self._records[key]

    def record_afresh(self, batch_shape: torch.Size) -> Record:
        """A constant that is overwritten must count as varying from the start, so finding one takes another call."""
        overwritten, grad = frozenset[int](), torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(grad):
            while True:
                result, record = (recorder := Recorder(overwritten)).run(self, self.arguments(batch_shape))
                if record.overwritten == overwritten:
                    return record._replace(backward_calls=recorder.run_backward(result))
                overwritten = record.overwritten


class Recorder(ModeWithoutDynamo):
    """Makes one `Record`. It follows storages and not tensors, so views need no attention."""

    def __init__(self, overwritten: frozenset[int]) -> None:
        super().__init__()
        self.overwritten, self.calls, self.shared = set(overwritten), list[Call](), list[Tensor]()
        self.varying: dict[Any, bool] = {}  # for each storage that varies, whether the computed argument reaches it
        self._numbers: dict[Any, int] = {}  # of the storages
        self._count, self._in_backward = 0, False
        self._created_at: dict[Any, int] = {}  # for each constant's storage, the count of the operation that made it
        self._uninitialised: set[Any] = set()
        self._positions: dict[int, int] = {}  # in `shared`, by id
        self._versions, self._grad_fns = list[int](), list[Any]()  # of each shared tensor, at its first use
        self._parameters, self._constant_views = dict[int, Tensor](), dict[int, Tensor]()  # by id

    def run(self, function: UserFunction, arguments: Sequence[Tensor]) -> tuple[Tensor, Record]:
        """Calls the function on copies of the arguments, and returns its result with the record."""
        copies, known = [x.clone(memory_format=torch.contiguous_format) for x in arguments], set(self.overwritten)
        self.on_arguments(copies)
        for position, copy in enumerate(copies):
            storage = (plain := debug_unwrap(copy)).untyped_storage()
            self.varying[storage], self._numbers[storage] = position == function.computed, position
            # So that the record shows where gradients stop, whichever of them are asked for.
            if torch.is_grad_enabled() and plain is copy and not copy.requires_grad:
                copy.requires_grad_()
        self._copies, versions = copies, list(map(version, copies))
        with self, _Escapes(self):
            result = function.function(*copies)
        if not isinstance(result, Tensor):
            raise Unsupported("it does not return a tensor")
        self._read([plain := debug_unwrap(result)], [storage := plain.untyped_storage()])
        self._require_initialised([storage])
        operand, parameters = self._abstract(plain), list(self._parameters.values())
        unchanged = versions == list(map(version, copies)) and self._versions == list(map(version, self.shared))
        if not unchanged and known == self.overwritten:
            raise Unsupported("it changes a tensor that it was given, or has used")
        return result, Record(self.calls, operand, [], self.shared, parameters, frozenset(self.overwritten))

    def run_backward(self, result: Tensor) -> list[Call]:
        """The calls of the backward pass, if it goes through an `autograd.Function`."""
        if result.grad_fn is None or debug_unwrap(result) is not result:
            return []
        known = {id(x) for x in (*self._copies, *self.shared)}
        seen, in_python = {None, *self._grad_fns, *(x.grad_fn for x in self._copies)}, False
        pending: list[Any] = [result.grad_fn]
        while pending:
            if (node := pending.pop()) not in seen:
                seen.add(node)
                pending += (following for following, _ in node.next_functions)
                in_python |= isinstance(node, torch.autograd.function.BackwardCFunction)
                if hasattr(node, "variable") and id(node.variable) not in known:
                    raise Unsupported("its gradient reaches a tensor that no operation reads, as in TorchScript")
        if not in_python:
            return []
        self.calls, self._in_backward, grad_result = [], True, torch.ones_like(result)
        self.varying |= {x.untyped_storage(): False for x in (grad_result, *self.shared)}
        with self:
            torch.autograd.grad(result, self._copies, grad_result, retain_graph=True, allow_unused=True)
        return self.calls

    def on_arguments(self, arguments: Sequence[Tensor]) -> None:
        """A hook that is called just before the function."""

    def on_shared(self, tensor: Tensor) -> None:
        """A hook that is called for each tensor that joins `shared`, before its first use."""

    def execute(self, operation: Any, args: Any, kwargs: Any, varies: bool, computed: bool) -> Any:
        """A hook that runs each operation but for views. `computed` says whether the computed argument reaches it."""
        return operation(*args, **kwargs)

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        info, kwargs = describe(operation), kwargs or {}
        tensors = _find(Tensor, (*args, *kwargs.values()))
        storages = [x.untyped_storage() for x in tensors]
        reads_varying = self._read(tensors, storages)
        if info.view:
            result = operation(*args, **kwargs)
            if not reads_varying:
                self._constant_views |= {id(x): x for x in _find(Tensor, (result,))}
            return result
        self._check(info, storages, reads_varying)
        self._count += 1
        varies = reads_varying or (not info.in_place and self._count in self.overwritten)
        is_factory, results = info.name in FACTORIES, dict[int, torch.dtype]()
        computed = not is_factory and any(map(self.varying.get, storages))
        if varies:
            options = kwargs and {key: self._abstract(value) for key, value in kwargs.items()}
            inputs = list(map(self._abstract, args[1:] if is_factory else args))
            self.calls.append(Call(info.name, inputs, options, results, operation, torch.is_grad_enabled()))
        result = self.execute(operation, args, kwargs, varies, computed)
        if varies and is_factory:
            inputs.append((result.shape, result.stride()))  # which is all that it took from its first argument
        for tensor in _find(Tensor, (result,)):
            storage = tensor.untyped_storage()
            if not (reads_varying or info.in_place):
                self._created_at.setdefault(storage, self._count)
            if varies:
                self.varying[storage] = computed
                results[self._numbers.setdefault(storage, len(self._numbers))] = tensor.dtype
            if "empty" in info.name and tensor.numel():
                self._uninitialised.add(storage)
        return result

    def _read(self, tensors: list[Tensor], storages: list[Any]) -> bool:
        """Notes the parameters among these tensors, and returns whether any of the tensors varies."""
        varies = False
        for tensor, storage in zip(tensors, storages, strict=True):
            if storage in self.varying:
                varies = True
            elif tensor.requires_grad and not (storage in self._created_at or id(tensor) in self._constant_views):
                self._parameters[id(tensor)] = tensor
        return varies

    def _check(self, info: Operation, storages: list[Any], reads_varying: bool) -> None:
        if info.random:
            raise Impure("it draws random numbers")
        if info.writes_elsewhere:
            raise Unsupported(f"it uses {info.name} with out=")
        if reads_varying and info.name in ("_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select"):
            raise Branching("it branches on values, so torch cannot trace it whole")
        if info.in_place:
            self._uninitialised.discard(target := storages[0])
            if target not in self.varying:
                if target not in self._created_at:
                    raise Impure("it changes a tensor that outlives the call")
                if reads_varying:
                    self.overwritten.add(self._created_at[target])
        if info.name not in FACTORIES:
            self._require_initialised(storages)

    def _require_initialised(self, storages: list[Any]) -> None:
        if not self._uninitialised.isdisjoint(storages):
            raise Unsupported("it fills a tensor outside torch")

    def _abstract(self, value: Any) -> Any:
        """An argument as a `Call` holds it. A tensor that does not vary joins `shared`."""
        if not isinstance(value, Tensor):
            return list(map(self._abstract, value)) if isinstance(value, (list, tuple)) else repr(value)
        storage, position = value.untyped_storage(), None
        number = self._numbers.setdefault(storage, len(self._numbers))
        if storage not in self.varying:
            if self._in_backward:  # a program has it inlined, so its values count
                return value.dtype, repr(value.tolist())
            if (position := self._positions.setdefault(id(value), len(self.shared))) == len(self.shared):
                self.shared.append(value)
                self._versions.append(version(value))
                self._grad_fns.append(value.grad_fn)
                self.on_shared(value)
        layout = value.storage_offset(), value.shape, value.stride(), value.requires_grad
        return Operand(number, position, value.dtype, layout)


class _Escapes(TorchFunctionMode):
    """Refuses the ways in which values leave torch without an ATen operation, where the recorder would miss them."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        if name in _LEAVE_TORCH and self._varies(args[:1]):
            raise Unsupported(f"it calls {name}, so torch cannot trace it whole")
        is_constructor = name in ("tensor", "as_tensor", "new_tensor", "asarray")
        if is_constructor and self._varies([x for x in args if isinstance(x, list | tuple)]):
            raise Unsupported("it builds a tensor from a list of tensors, so torch cannot trace it whole")
        if name == "one_hot" and (classes := args[1] if len(args) > 1 else kwargs.get("num_classes", -1)) > 0:
            # torch's own reads the indices to check them.
            rows = torch.eye(classes, dtype=torch.int64, device=args[0].device)
            return rows.index_select(0, args[0].flatten()).view(*args[0].shape, classes)
        return function(*args, **kwargs)

    def _varies(self, values: Sequence[Any]) -> bool:
        return any(debug_unwrap(x).untyped_storage() in self._recorder.varying for x in _find(Tensor, values))


def _find(kind: type, values: Sequence[Any]) -> list[Any]:
    """The instances of `kind` in nested lists and tuples."""
    found = []
    for value in values:
        if isinstance(value, kind):
            found.append(value)
        elif isinstance(value, (list, tuple)):
            found += _find(kind, value)
    return found
