"""What the recorded operations of a function of (t, x, u) prove about it."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._compiler import UserFunction
from .._compiler.trace.recording import Operand, Record

_T, _X, _U = 0, 1, 2  # their positions among the arguments
# By ATen's names: the operations that are affine in all their tensors together,
_SUMS = {
    *("add", "sub", "rsub", "neg", "sum", "mean", "cumsum", "clone", "copy", "_to_copy", "cat", "stack", "flip"),
    *("roll", "repeat", "constant_pad_nd", "tril", "triu", "diag_embed", "select_scatter", "slice_scatter", "fill"),
    *("index", "index_select", "gather", "index_put", "index_add", "index_copy", "scatter_add", "where"),
    *("masked_fill", "zero", "trace", "block_diag"),
}
# the products, with the positions of their factors (any other tensor is added), and the quotients, with the divisor's.
_PRODUCTS = dict.fromkeys(("mul", "mm", "bmm", "mv", "dot", "linalg_cross", "convolution"), (0, 1))
_PRODUCTS |= dict.fromkeys(("addmm", "baddbmm", "addmv", "addcmul"), (1, 2))
_QUOTIENTS = {"div": 1, "_linalg_solve_ex": 0, "linalg_solve_triangular": 0}
# Any other operation with a kink or a jump shows itself by giving integers or booleans on the way.
_KINKS = {
    *("abs", "sign", "sgn", "relu", "leaky_relu", "_prelu_kernel", "threshold", "hardtanh", "hardsigmoid", "hardswish"),
    *("clamp", "clamp_min", "clamp_max", "maximum", "minimum", "fmax", "fmin", "amax", "amin", "heaviside", "copysign"),
    *("floor", "ceil", "round", "trunc", "frac", "floor_divide", "fmod", "remainder", "softshrink", "hardshrink"),
}
CYCLES = {"sin", "cos", "tan"}
_GENTLE_POWER = 4  # the highest that makes no pulse of a cycle


class Structure(NamedTuple):
    """What is known of an SDE."""

    linear: bool  # the drift is affine in all that changes within an interval, and the diffusion is constant there
    reads_t: bool  # one of them reads t
    uses_float32: bool  # the drift computes in float32 somewhere
    has_kinks: bool  # the drift may have a kink or a jump
    turns: bool  # one of them may take a sine of the state


class Traits(NamedTuple):
    """What is known of one function."""

    degree: float  # as a polynomial, or infinity
    reads_t: bool
    reads_x: bool
    uses_float32: bool  # it computes in float32 somewhere
    has_kinks: bool  # it may have a kink or a jump
    # Here, time is t and any inputs that count towards the degree.
    may_pulse: bool  # time passes an operation that is not `is_gentle`, before it is combined with x
    may_cycle: bool  # time reaches a sine
    turns: bool  # x does


class ModelFunction(UserFunction):
    """A user's function of (t, x) or (t, x, u). `degrees` has 1 for each of those that counts towards the degree."""

    def __init__(self, function: Callable[..., Any], examples: Sequence[Tensor], degrees: Sequence[int]) -> None:
        super().__init__(function, examples, computed=_X)
        self._degrees, self._traits = degrees[: len(examples)], dict[int, Traits]()

    def traits(self, nodes: int) -> Traits:
        """From a call on that many states. A compiled pass that calls it on as many reuses the record."""
        record = self.record(torch.Size((1, nodes)))
        if id(record) not in self._traits:
            self._traits[id(record)] = _traits(record, self._degrees)
        return self._traits[id(record)]

    def degree_in_all(self, nodes: int) -> float:
        """Its degree as a polynomial in t, x and u together."""
        if all(self._degrees):
            return self.traits(nodes).degree
        return _traits(self.record(torch.Size((1, nodes))), [1] * len(self._degrees)).degree


def is_gentle(name: str, args: Sequence[Any]) -> bool:
    """Whether an operation makes no narrow feature of wide ones. Numbers in `args` may be given by their `repr`."""
    if name == "pow":
        return isinstance(args[1], int | float | str) and 0 <= float(args[1]) <= _GENTLE_POWER
    return name in _SUMS or name in _PRODUCTS or name in ("sin", "cos", "sqrt", "log", "log1p")


def _traits(record: Record, degrees: Sequence[float]) -> Traits:
    """Follows each value's degree, and whether t and x reach it, from the arguments to the result."""
    degree_of, from_t, from_x = dict(enumerate(degrees)), {_T}, {_X}  # by storage
    uses_float32 = record.result.shared is None and record.result.dtype == torch.float32
    from_time = {_T, *([_U] if any(degrees[_U:]) else [])}
    has_kinks = may_pulse = may_cycle = turns = False

    def degree(value: Any) -> float:
        return degree_of.get(value.storage, 0) if isinstance(value, Operand) else 0

    def is_timed(value: Any) -> bool:
        return isinstance(value, Operand) and value.storage in from_time and value.storage not in from_x

    for call in record.calls:
        name, found, has_t, has_x, has_time = call.name, 0.0, False, False, False
        for operand in call.operands():
            if operand.shared is None:
                found = max(found, degree_of[operand.storage])
                uses_float32 |= operand.dtype == torch.float32
                has_t, has_x = has_t or operand.storage in from_t, has_x or operand.storage in from_x
                has_time |= operand.storage in from_time
        if found and name in _PRODUCTS:
            found = max(found, sum(degree(call.args[i]) for i in _PRODUCTS[name]))
        elif found and name not in _SUMS:
            scales = name in _QUOTIENTS and not degree(call.args[_QUOTIENTS[name]])
            if not scales or call.kwargs.get("rounding_mode", "None") != "None":
                found = math.inf
                may_pulse |= has_time and not has_x and not is_gentle(name, call.args)
                may_pulse |= name == "div" and is_timed(call.args[1])
                may_cycle, turns = may_cycle or (has_time and name in CYCLES), turns or (has_x and name in CYCLES)
        for storage, dtype in call.results.items():
            discrete = found > 0 and dtype not in (torch.float32, torch.float64)
            degree_of[storage] = math.inf if discrete else found
            has_kinks |= discrete or (found > 0 and name in _KINKS)
            may_pulse |= discrete and has_time and not has_x
            if has_time:
                from_time.add(storage)
            if has_t:
                from_t.add(storage)
            if has_x:
                from_x.add(storage)
    result = record.result.storage
    reads_t, reads_x = result in from_t, result in from_x
    return Traits(degree_of.get(result, 0), reads_t, reads_x, uses_float32, has_kinks, may_pulse, may_cycle, turns)
