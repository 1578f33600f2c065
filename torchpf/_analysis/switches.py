"""Finds where a model's functions can be discontinuous: at the comparisons, signs and roundings that they make."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._compiler.control import repeat_times, select
from .._compiler.errors import Impure
from .._model.calling import When
from .._model.sde import Dynamics
from .structure import ModelFunction


def _difference(input: Any, other: Any) -> Any:
    return input - other


def _at_integers(input: Any, *_: Any, **__: Any) -> Any:
    return torch.sin(math.pi * input)


def _at_multiples(input: Any, other: Any) -> Any:
    return _at_integers(input / other)


def _at_entries(table: Tensor, values: Any) -> Any:
    """The distance to a sorted table's nearest entry, whose sign alternates from one gap to the next."""
    if table.ndim != 1 or not isinstance(values, Tensor):
        return None
    gap, infinity = torch.searchsorted(table.detach(), values.detach().contiguous()), table.new_full((1,), 1e30)
    distance = torch.minimum(values - torch.cat([-infinity, table])[gap], torch.cat([table, infinity])[gap] - values)
    return distance * (1 - 2 * gap.to(values.dtype).fmod(2))


# For each of torch's functions that has steps, a continuous function of the same arguments that is zero at those.
_VALUES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("gt", "ge", "lt", "le", "greater", "greater_equal", "less", "less_equal"), _difference),
    **dict.fromkeys(("sign", "sgn", "signbit", "heaviside"), lambda input, *_, **__: input * 1),
    **dict.fromkeys(("floor", "ceil", "trunc", "frac", "long", "int"), _at_integers),
    **dict.fromkeys(("remainder", "mod", "fmod", "floordiv", "floor_divide"), _at_multiples),
    **dict.fromkeys(("rmod", "rfloordiv"), lambda input, other: _at_multiples(other, input)),
    "div": lambda input, other, rounding_mode=None: _at_multiples(input, other) if rounding_mode else None,
    "abs": lambda input: input * 1,  # a kink only, but the middle of a band such as `(x - c).abs() < w`
    "copysign": lambda input, other: other * 1,
    "round": lambda input, decimals=0: _at_integers(input * 10**decimals + 0.5),
    "to": lambda input, dtype=None, *_, **__: _at_integers(input) if dtype in (torch.int32, torch.int64) else None,
    "searchsorted": lambda sorted_sequence, input, **_: _at_entries(sorted_sequence, input),
    "bucketize": lambda input, boundaries, **_: _at_entries(boundaries, input),
}


class _Collector(TorchFunctionMode):
    def __init__(self, batch_shape: torch.Size) -> None:
        super().__init__()
        self._shape, self.found = batch_shape, list[Tensor]()

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        rule, kwargs = _VALUES.get(getattr(function, "__name__", "").strip("_")), kwargs or {}
        if rule and "out" not in kwargs and any(isinstance(x, Tensor) and x.is_floating_point() for x in args):
            value, shape = rule(*args, **kwargs), self._shape
            # One that has no row for each state is made of constants.
            if isinstance(value, Tensor) and (
                value.shape[: len(shape)] == shape or value.shape[:1] == (shape.numel(),)
            ):
                self.found.append(value.reshape(*shape, -1))
        return function(*args, **kwargs)


def switching_values(*functions: Callable[..., Any]) -> Callable[..., Tensor]:
    """A function of the same `(t, x, u)` that gives values g `(..., n)`, with gradients.

    There is one for each step that the functions take, such as a − b for `a > b`. So they can be discontinuous only
    where some g changes sign.
    """

    def values(t: Tensor, x: Tensor, *u: Tensor) -> Tensor:
        with _Collector(x.shape[:-1]) as collector:
            for function in functions:
                function(t, x, *u)
        return torch.cat([x[..., :0], *(value.to(x.dtype) for value in collector.found)], -1)

    return values


class Switches(NamedTuple):
    values: ModelFunction  # the `switching_values`
    number: int  # of those
    learned: bool  # whether they depend on a tensor that needs a gradient
    curved: bool  # whether one may not be affine in the state


def state_switches(dynamics: Dynamics, nodes: int) -> Switches | None:
    """Those of recorded dynamics, if any of them may depend on the state."""
    parts = [x for x in (dynamics.drift_function, dynamics.diffusion_term) if isinstance(x, ModelFunction)]
    if not (stepping := [part.function for part in parts if _may_step(part, nodes)]):
        return None
    function = ModelFunction(switching_values(*stepping), parts[0].examples, (0, 1, 0))
    try:
        example = function(*(x.contiguous() for x in function.arguments(torch.Size((1, nodes)))))
    except (ValueError, RuntimeError, IndexError, TypeError):
        return None  # a fault of the model's comes again in the solver, where its place is known
    try:
        on_state = bool(example.numel()) and function.traits(nodes).reads_x
        curved = on_state and function.traits(nodes).degree > 1
    except Exception:  # it cannot be recorded
        on_state, curved = True, bool(example.numel())
    return Switches(function, example.shape[-1], example.requires_grad, curved) if on_state else None


class Bracket(NamedTuple):
    """Points `(..., size)` on the near side of a switch, and on the far."""

    near: Tensor
    far: Tensor


def narrowed(side: Callable[[Tensor], Tensor], ends: Bracket, halvings: int) -> Bracket:
    """Bisects each line towards where the booleans `side(points)` `(..., n)` first change."""

    def halve(ends: Bracket, first: Tensor) -> Bracket:
        middle = (ends.near + ends.far) / 2
        return select((side(middle) != first).any(-1), Bracket(ends.near, middle), Bracket(middle, ends.far))

    return repeat_times(halvings, halve, ends, side(ends.near))


@torch.no_grad()
def jumps_between(dynamics: Dynamics, switches: Switches, when: When, ends: Bracket) -> Tensor:
    """Whether the model is discontinuous on any of each sequence's lines between states `(B, lines, d)`."""

    def side(x: Tensor) -> Tensor:
        return when.call("drift", switches.values, x) > 0

    def change(near: Tensor, far: Tensor) -> Tensor:
        first, second = (dynamics.diffusion(when, x).variances().expand_as(x) for x in (near, far))
        return torch.cat([dynamics.drift(when, far) - dynamics.drift(when, near), second - first], -1).abs()

    if not (crossed := (side(ends.near) != side(ends.far)).any(-1)).any():
        return crossed.any(-1)
    # Across a kink, the change shrinks with the bracket.
    coarse, fine = change(*(wide := narrowed(side, ends, 6))), change(*narrowed(side, wide, 6))
    return (crossed & (fine > coarse / 2).any(-1) & (fine > 1e-3 * change(*ends)).any(-1)).any(-1)


def _may_step(function: ModelFunction, nodes: int) -> bool:
    """False for one whose only kinks are those of `relu`, `abs` and the like."""
    try:
        calls = function.record(torch.Size((1, nodes))).calls if function.traits(nodes).has_kinks else []
    except Impure:  # further calls would have effects
        return False
    except Exception:  # it cannot be recorded
        return True
    return any(
        call.name in _VALUES.keys() - {"abs"} or not all(x.is_floating_point for x in call.results.values())
        for call in calls
    )
