"""Shallow copies of a model, whose functions are called in some other way."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor, nn

from .._compiler.internals import tables_of
from .parameters import Part, Positive

_Holder = TypeVar("_Holder", bound=nn.Module)


def wrapped(
    holder: _Holder, function: Callable[[Any], Any], tensor: Callable[[Tensor], Tensor] = lambda x: x
) -> _Holder:
    """A copy of a filter or a part, with `function(f)` for each of the user's functions and `tensor(x)` for numbers.

    The user's own modules are not copied, so their hooks fire and their state is kept.
    """
    twin = object.__new__(type(holder))
    vars(twin).update(
        vars(holder) | {name: dict(vars(holder)[name]) for name in ("_parameters", "_buffers", "_modules")}
    )
    vars(twin).pop("_flow", None)  # a filter makes its own
    for table in tables_of(twin):
        for name, part in list(table.items()):
            if isinstance(part, Tensor):
                table[name] = tensor(part)
            elif isinstance(part, Part | Positive):
                table[name] = wrapped(part, function, tensor)
            elif callable(part) and not name.startswith("_"):
                vars(twin)[name] = function(getattr(holder, name))  # in a copy of a copy, that is already wrapped
    return twin
