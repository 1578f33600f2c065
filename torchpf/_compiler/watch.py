"""Watches one call of a function that somebody else wrote, to learn what it does with its arguments.

That takes a few microseconds for each operation, so it is done anew in every pass. It then follows any change: of a
weight, a Python number, a hook or a whole module. What does not depend on the arguments, such as the exponential of a
parameter, is left to torch, and is only noted as `shared` where it meets something that does.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .control import current
from .graph import FACTORIES, Branching, Impure, Unsupported
from .internals import ModeWithoutDynamo, Operation, describe, version

# Affine in all their tensors together.
_SUMS = {
    *("add", "sub", "rsub", "neg", "sum", "mean", "cumsum", "clone", "copy", "_to_copy", "cat", "stack", "flip"),
    *("roll", "repeat", "constant_pad_nd", "tril", "triu", "diag_embed", "select_scatter", "slice_scatter", "fill"),
    *("index", "index_select", "gather", "index_put", "index_add", "index_copy", "scatter_add", "where"),
    *("masked_fill", "zero", "trace", "block_diag"),
}
# The positions of the factors. Any other tensor is added.
_PRODUCTS = dict.fromkeys(("mul", "mm", "bmm", "mv", "dot", "linalg_cross", "convolution"), (0, 1))
_PRODUCTS |= dict.fromkeys(("addmm", "baddbmm", "addmv", "addcmul"), (1, 2))
# The position of the divisor.
_QUOTIENTS = {"div": 1, "_linalg_solve_ex": 0, "linalg_solve_triangular": 0}
# Anything else with a kink or a jump gives integers or truth values on the way.
_KINKS = {
    *("abs", "sign", "sgn", "relu", "leaky_relu", "_prelu_kernel", "threshold", "hardtanh", "hardsigmoid", "hardswish"),
    *("clamp", "clamp_min", "clamp_max", "maximum", "minimum", "fmax", "fmin", "amax", "amin", "heaviside", "copysign"),
    *("floor", "ceil", "round", "trunc", "frac", "floor_divide", "fmod", "remainder", "softshrink", "hardshrink"),
}
_READS = {"numpy", "tolist", "__array__", "data_ptr", "__dlpack__", "register_hook", "apply_"}


class Record(NamedTuple):
    """Two calls with equal signatures compute the same function of the arguments and of `shared`."""

    signature: list[Any]
    shared: list[Tensor]
    external: list[Tensor]  # those that were there before the call, and need a gradient
    degree: float  # of the result as a polynomial, or infinity
    reads: int  # bit i says whether argument i reaches the result
    single: bool  # whether anything that varies is in float32
    rough: bool  # whether it may have a kink or a jump
    shaped: bool  # whether it makes more of its first argument, before that meets the second, than lines and sines
    early: frozenset[int]  # constants that are later written to with what varies, so must vary from their birth


class UserFunction:
    """Stands for a user's function for one pass, during which that must stay the same.

    Args:
        function: It takes tensors and returns one.
        examples: For each argument, a vector that it accepts. A call has any leading dimensions before those.
        degrees: For each argument, 1 if it counts towards the degree, and otherwise 0.
    """

    smooth = 0b10  # the bit of the argument that is computed, and not data: x in (t, x, u)

    def __init__(self, function: Callable[..., Any], examples: Sequence[Tensor], degrees: Sequence[int]) -> None:
        self.function, self.examples, self.degrees = function, examples, degrees
        self._records: dict[tuple[torch.Size, bool], Record] = {}

    def __call__(self, *arguments: Tensor) -> Any:
        return self.function(*arguments) if current.tracer is None else current.tracer.call(self, arguments)

    def arguments(self, leading: torch.Size) -> list[Tensor]:
        return [x.expand(*leading, -1) for x in self.examples]

    def record(self, leading: torch.Size) -> Record:
        """Of a call on arguments with these leading dimensions."""
        if (key := (leading, torch.is_grad_enabled())) not in self._records:
            self._records[key] = self.fresh_record(leading)
        return self._records[key]

    def fresh_record(self, leading: torch.Size) -> Record:
        early, enabled = frozenset[int](), torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(enabled):
            while True:
                result, record = (watch := Watch(early)).run(self, self.arguments(leading))
                if record.early == early:
                    return record._replace(signature=[*record.signature, *watch.run_backward(result)])
                early = record.early


class Watch(ModeWithoutDynamo):
    """A storage varies if it depends on an argument. Views then need no attention."""

    def __init__(self, early: frozenset[int]) -> None:
        super().__init__()
        self.early, self.signature, self.shared = set(early), list[Any](), list[Tensor]()
        self.varying: dict[Any, tuple[float, int]] = {}  # each one's degree, and the arguments that reach it
        self._numbers: dict[Any, int] = {}
        self._count, self._backward, self._single, self._rough = 0, False, False, False
        self._shaped = False
        self._born: dict[Any, int] = {}  # the count of operations at which each constant was made
        self._blank: set[Any] = set()
        self._positions: dict[int, int] = {}
        self._versions: list[int] = []
        self._origins: list[Any] = []  # where autograd stood for each shared tensor, when it was used
        self._external: dict[int, Tensor] = {}
        self._views: dict[int, Tensor] = {}

    def run(self, foreign: UserFunction, arguments: Sequence[Tensor]) -> tuple[Any, Record]:
        copies, early = [x.clone(memory_format=torch.contiguous_format) for x in arguments], set(self.early)
        self.entered(copies)
        for index, (copy, degree) in enumerate(zip(copies, foreign.degrees, strict=True)):
            storage = (plain := _unwrapped(copy)).untyped_storage()
            self.varying[storage], self._numbers[storage] = (degree, 1 << index), index
            # So that the signature shows where gradients stop, whichever are asked for.
            if torch.is_grad_enabled() and plain is copy and not copy.requires_grad:
                copy.requires_grad_()
        self._copies, versions = copies, list(map(version, copies))
        with self, _Escapes(self):
            result = foreign.function(*copies)
        if not isinstance(result, Tensor):
            raise Unsupported("it does not return a tensor")
        self._look_at([plain := _unwrapped(result)], [storage := plain.untyped_storage()])
        self._require_filled([storage])
        self.signature.append(self._key(plain))
        unchanged = versions == list(map(version, copies)) and self._versions == list(map(version, self.shared))
        if not unchanged and early == self.early:
            raise Unsupported("it changes a tensor that it was given, or has used")
        traits = *self.varying.get(storage, (0, 0)), self._single, self._rough, self._shaped
        return result, Record(
            self.signature, self.shared, list(self._external.values()), *traits, frozenset(self.early)
        )

    def run_backward(self, result: Tensor) -> list[Any]:
        """The signature of the backward pass, if some of that is written in Python, and so can change by itself."""
        if result.grad_fn is None or _unwrapped(result) is not result:
            return []
        known = {id(x) for x in (*self._copies, *self.shared)}
        seen, own = {None, *self._origins, *(x.grad_fn for x in self._copies)}, False
        pending: list[Any] = [result.grad_fn]
        while pending:
            if (node := pending.pop()) not in seen:
                seen.add(node)
                pending += (following for following, _ in node.next_functions)
                own |= isinstance(node, torch.autograd.function.BackwardCFunction)
                if hasattr(node, "variable") and id(node.variable) not in known:
                    raise Unsupported("its gradient reaches a tensor that no operation reads, as in TorchScript")
        if not own:
            return []
        self.signature, self._backward, seed = [], True, torch.ones_like(result)
        self.varying |= {x.untyped_storage(): (0, 0) for x in (seed, *self.shared)}
        with self:
            torch.autograd.grad(result, self._copies, seed, retain_graph=True, allow_unused=True)
        return self.signature

    def entered(self, arguments: Sequence[Tensor]) -> None:
        """Called just before the function."""

    def share(self, tensor: Tensor) -> None:
        """Called for each tensor that joins `shared`, before its first use."""

    def run_constant(self, operation: Any, args: Any, kwargs: Any) -> Any:
        return operation(*args, **kwargs)

    def run_varying(self, operation: Any, args: Any, kwargs: Any, reads: int) -> Any:
        return operation(*args, **kwargs)

    def varies(self, tensor: Tensor) -> bool:
        return _unwrapped(tensor).untyped_storage() in self.varying

    def _look_at(self, tensors: list[Tensor], storages: list[Any]) -> bool:
        """Whether any of them varies."""
        varies = False
        for tensor, storage in zip(tensors, storages, strict=True):
            if storage in self.varying:
                varies = True
            elif tensor.requires_grad and not (storage in self._born or id(tensor) in self._views):
                self._external[id(tensor)] = tensor
        return varies

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kind, kwargs = describe(operation), kwargs or {}
        tensors = _tensors((*args, *kwargs.values()))
        storages = [x.untyped_storage() for x in tensors]
        varies = self._look_at(tensors, storages)
        if kind.view:
            result = operation(*args, **kwargs)
            if not varies:
                self._views |= {id(x): x for x in _tensors((result,))}
            return result
        self._check(kind, storages, varies)
        self._count += 1
        if not varies and (kind.in_place or self._count not in self.early):
            result = self.run_constant(operation, args, kwargs)
            self._note(kind, result, None)
            return result
        own = args[1:] if kind.name in FACTORIES else args
        options = [(key, self._key(value)) for key, value in kwargs.items()]
        self.signature.append((operation, torch.is_grad_enabled(), [self._key(x) for x in own], options))
        dependence = (0, 0) if kind.name in FACTORIES else self._dependence(kind.name, args, kwargs, storages)
        result = self.run_varying(operation, args, kwargs, dependence[1])
        if kind.name in FACTORIES:
            self.signature.append((result.shape, result.stride(), result.dtype))
        self._note(kind, result, dependence, varies)
        return result

    def _check(self, kind: Operation, storages: list[Any], varies: bool) -> None:
        if kind.random:
            raise Impure("it draws random numbers")
        if kind.writes_elsewhere:
            raise Unsupported(f"it uses {kind.name} with out=")
        if varies and kind.name in ("_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select"):
            raise Branching("it branches on values, so torch cannot trace it whole")
        if kind.in_place:
            self._blank.discard(target := storages[0])
            if target not in self.varying:
                if target not in self._born:
                    raise Impure("it changes a tensor that outlives the call")
                if varies:
                    self.early.add(self._born[target])
        if kind.name not in FACTORIES:
            self._require_filled(storages)

    def _require_filled(self, storages: list[Any]) -> None:
        if not self._blank.isdisjoint(storages):
            raise Unsupported("it fills a tensor outside torch")

    def _note(self, kind: Operation, result: Any, dependence: tuple[float, int] | None, varies: bool = False) -> None:
        for tensor in _tensors((result,)):
            storage = tensor.untyped_storage()
            if not (varies or kind.in_place):
                self._born.setdefault(storage, self._count)
            if dependence is not None:
                exact = not dependence[0] or tensor.dtype in (torch.float32, torch.float64)
                self._rough |= not exact or (bool(dependence[0]) and kind.name in _KINKS)
                self.varying[storage] = dependence if exact else (math.inf, dependence[1])
                self._numbers.setdefault(storage, len(self._numbers))
            if "empty" in kind.name and tensor.numel():
                self._blank.add(storage)

    def _key(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return [self._key(x) for x in value] if isinstance(value, list | tuple) else repr(value)
        storage, place = value.untyped_storage(), None
        number = self._numbers.setdefault(storage, len(self._numbers))
        if storage in self.varying:
            self._single |= value.dtype == torch.float32
        elif self._backward:  # a program has it built in
            return value.dtype, repr(value.tolist())
        elif (place := self._positions.get(id(value))) is None:
            place = self._positions[id(value)] = len(self.shared)
            self.shared.append(value)
            self._versions.append(version(value))
            self._origins.append(value.grad_fn)
            self.share(value)
        return place, number, value.storage_offset(), value.shape, value.stride(), value.dtype, value.requires_grad

    def _dependence(self, name: str, args: Any, kwargs: Any, storages: list[Any]) -> tuple[float, int]:
        degree, reads = 0.0, 0
        for storage in storages:
            own, bits = self.varying.get(storage, (0, 0))
            degree, reads = max(degree, own), reads | bits
        if not degree or name in _SUMS:
            return degree, reads
        if name in _PRODUCTS:
            return max(degree, sum(self._degree(args[i]) for i in _PRODUCTS[name])), reads
        if name in _QUOTIENTS and not self._degree(args[_QUOTIENTS[name]]) and not kwargs.get("rounding_mode"):
            return degree, reads
        self._shaped |= reads & 0b11 == 0b01 and name not in ("sin", "cos")
        return math.inf, reads

    def _degree(self, value: Any) -> float:
        return self.varying.get(value.untyped_storage(), (0, 0))[0] if isinstance(value, Tensor) else 0


class _Escapes(TorchFunctionMode):
    """Notices the ways out of torch that pass no operation of ATen's."""

    def __init__(self, watch: Watch) -> None:
        super().__init__()
        self._watch = watch

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        if name in _READS and self._watch.varies(args[0]):
            raise Unsupported(f"it calls {name}, so torch cannot trace it whole")
        if name in ("tensor", "as_tensor", "new_tensor", "asarray") and self._in_lists(args):
            raise Unsupported("it builds a tensor from a list of tensors, so torch cannot trace it whole")
        if name == "one_hot" and (classes := args[1] if len(args) > 1 else kwargs.get("num_classes", -1)) > 0:
            # torch's own reads the indices to check them.
            return torch.eye(classes, dtype=torch.int64, device=args[0].device)[args[0]]
        return function(*args, **kwargs)

    def _in_lists(self, values: Sequence[Any]) -> bool:
        return any(
            self._watch.varies(x) for value in values if isinstance(value, list | tuple) for x in _tensors(value)
        )


def _unwrapped(tensor: Tensor) -> Tensor:
    """What the operations see, if the tensor belongs to a transform of `torch.func`."""
    return torch.func.debug_unwrap(tensor)


def _tensors(values: Sequence[Any]) -> list[Tensor]:
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += _tensors(value)
    return found
