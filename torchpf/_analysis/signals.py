"""Watches what a model's function computes from time alone: from t, and from inputs that run linearly.

A pulse is narrow in the function's result, but not in the values that it is made from. In `exp(-((t - c) / w)**2)` or
`abs(t - c) < w`, the argument of the last operation shows from afar where the pulse lies, whatever the state.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.func import debug_unwrap

from .._compiler.internals import FACTORIES, Mode, describe, tree_leaves
from .structure import CYCLES, is_gentle

_COMPARISONS = {  # of their first argument with each of the others
    *("gt", "ge", "lt", "le", "maximum", "minimum", "fmax", "fmin", "clamp", "clamp_min", "clamp_max", "hardtanh"),
    "threshold",
}
_SIGNS = {"abs", "sign", "sgn", "signbit", "heaviside", "relu", "leaky_relu", "_prelu_kernel"}
_ROUNDINGS = {"floor", "ceil", "round", "trunc", "floor_divide"}
_REMAINDERS = {"remainder": "floor", "fmod": "trunc"}


class Signals(NamedTuple):
    """Each is `(points, columns)`, or while they are gathered a list of such."""

    sides: Any  # the function may have a jump or a kink where one changes sign, as a − b does for `a > b`
    counts: Any  # or where one of these whole numbers changes, as floor(a / b) does for `a % b`
    arguments: Any  # of functions such as exp and tanh, which do all that they do within some units of zero
    divisors: Any
    phases: Any  # the arguments of sines. Only these may depend on the state too.


def signals_of(functions: Sequence[Callable[..., Any]], arguments: Sequence[Tensor], inputs_run: bool) -> Signals:
    """From a call of each function on t, x and any u, which are `(points, 1, ...)`."""
    with torch.inference_mode(False), torch.no_grad():
        t, x, *u = (part.clone(memory_format=torch.contiguous_format) for part in arguments)
        with _Watcher([t, *u] if inputs_run else [t], x) as watcher:
            for function in functions:
                function(t, x, *u)
    return Signals._make(torch.cat([t.new_zeros(len(t), 0), *found], 1).double() for found in watcher.found)


class _Watcher(Mode):
    """Follows which storages time and the state reach."""

    def __init__(self, timed: Sequence[Tensor], x: Tensor) -> None:
        super().__init__()
        self.found, self._points = Signals([], [], [], [], []), len(x)
        self._from_time = {debug_unwrap(part).untyped_storage() for part in timed}
        self._from_state = {debug_unwrap(x).untyped_storage()}

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        info, kwargs = describe(operation), kwargs or {}
        if info.view or info.name in FACTORIES:
            return operation(*args, **kwargs)
        name, tensors = info.name, _tensors((*args, *kwargs.values()))
        timed, stateful = self._reaches(self._from_time, tensors), self._reaches(self._from_state, tensors)
        alone = timed and not stateful and any(x.is_floating_point() for x in tensors)
        if timed and name in CYCLES:
            self._keep(self.found.phases, args[0])
        elif timed and name == "div" and not kwargs.get("rounding_mode"):
            divisor = _tensors(args[1:2])
            if self._reaches(self._from_time, divisor) and not self._reaches(self._from_state, divisor):
                self._keep(self.found.divisors, args[1])
        elif alone and not is_gentle(name, args):
            self._note_arguments(name, args)
        results = _tensors([result := operation(*args, **kwargs)])
        for tensor in results:
            whole = name in _ROUNDINGS or kwargs.get("rounding_mode") or not tensor.is_floating_point()
            if alone and whole and name not in _COMPARISONS:
                self._keep(self.found.counts, tensor)
        for reached, storages in ((timed, self._from_time), (stateful, self._from_state)):
            if reached:
                storages.update(x.untyped_storage() for x in results)
        return result

    def _note_arguments(self, name: str, args: Sequence[Any]) -> None:
        found, first = self.found, args[0]
        if name in _COMPARISONS:
            for other in args[1:]:
                if other is not None:
                    self._keep(found.sides, first.double() - other)
        elif name in _SIGNS or name == "copysign":
            self._keep(found.sides, args[name == "copysign"])
        elif name in _REMAINDERS:
            self._keep(found.counts, torch.div(first, args[1], rounding_mode=_REMAINDERS[name]))
        elif name == "frac":
            self._keep(found.counts, first.trunc())
        elif name in ("reciprocal", "rsqrt"):
            self._keep(found.divisors, first)
        elif name == "pow":  # a high power is flat but where its base is near 1, and a negative one divides
            base, exponent = torch.as_tensor(first), torch.as_tensor(args[1])
            self._keep(found.arguments, exponent * (base.abs() - 1))
            if (exponent < 0).any():
                self._keep(found.divisors, base)
        elif name == "_softmax":
            self._keep(found.arguments, first.log_softmax(args[1]))
        elif name == "softplus" and len(args) > 1:
            self._keep(found.arguments, first * args[1])
        elif name not in _ROUNDINGS and name not in ("div", "searchsorted", "bucketize", "eq", "ne"):
            self._keep(found.arguments, first)

    def _keep(self, found: list[Tensor], value: Any) -> None:
        """One that has no row for each point is made of constants."""
        if isinstance(value, Tensor) and self._points in value.shape and not value.is_complex():
            rows = value.detach().movedim(value.shape.index(self._points), 0)
            found.append(rows.reshape(self._points, -1).to(torch.float64, copy=True))

    @staticmethod
    def _reaches(storages: set[Any], tensors: Sequence[Tensor]) -> bool:
        return any(x.untyped_storage() in storages for x in tensors)


def _tensors(values: Sequence[Any]) -> list[Tensor]:
    nested = any(isinstance(value, list | tuple) for value in values)
    return [value for value in (tree_leaves(values) if nested else values) if isinstance(value, Tensor)]
