"""A copy of a model that no later change reaches.

`copy.deepcopy` shares functions, and with them whatever they close over. It also refuses a tensor that has a graph.
"""

import copy
import functools
import sys
import types
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._compiler.internals import version

_LIBRARIES = {"torch", "torchpf", "torchdiffeq", "numpy", "scipy", "pandas", *sys.stdlib_module_names}
_SMALL = 64  # entries of an array or a container that are watched


class Frozen:
    """Copies tensors, arrays, modules, and the user's own functions and objects with all that they refer to.

    Attributes:
        watches: For each value other than a parameter that a function reads from outside, its name and a test of
            whether the original has changed since.
    """

    def __init__(self) -> None:
        self.watches: list[tuple[str, Callable[[], bool]]] = []
        self._copies: dict[int, tuple[Any, Any]] = {}  # the original is kept, so that nothing else can take its id

    def copy(self, value: Any) -> Any:
        if id(value) in self._copies:
            return self._copies[id(value)][1]
        if isinstance(value, Tensor):
            clone = value.detach().clone()
            return self._keep(value, nn.Parameter(clone, value.requires_grad) if _is_parameter(value) else clone)
        if isinstance(value, np.ndarray | torch.jit.ScriptModule):
            return self._keep(value, copy.deepcopy(value))
        if isinstance(value, types.FunctionType) and _is_own(value.__globals__.get("__name__")):
            return self._function(value)
        if isinstance(value, types.MethodType):
            return types.MethodType(value.__func__, self.copy(value.__self__))
        if type(value) is functools.partial:
            return functools.partial(self.copy(value.func), *self.copy(value.args), **self.copy(value.keywords))
        if type(value) is tuple or (isinstance(value, tuple) and hasattr(value, "_make")):
            return tuple.__new__(type(value), map(self.copy, value))
        if type(value) is list:
            self._keep(value, items := list[Any]())
            items += map(self.copy, value)
            return items
        if type(value) in (dict, OrderedDict):
            self._keep(value, entries := type(value)())
            entries.update({key: self.copy(part) for key, part in value.items()})
            return entries
        if _has_attributes(value):
            self._keep(value, twin := value.__new__(type(value)))
            vars(twin).update(self.copy(vars(value)))
            return twin
        return value

    def _keep(self, original: Any, copied: Any) -> Any:
        self._copies[id(original)] = original, copied
        return copied

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        code, outside, cells = function.__code__, function.__globals__, function.__closure__ or ()
        own_cells, names = tuple(types.CellType() for _ in cells), set(_names(code))
        twin = self._keep(function, types.FunctionType(code, dict(outside), function.__name__, None, own_cells))
        twin.__defaults__, twin.__kwdefaults__ = self.copy((function.__defaults__, function.__kwdefaults__))
        vars(twin).update(vars(function))
        for name in names & outside.keys():
            twin.__globals__[name] = self.copy(outside[name])
            self._watch(name, functools.partial(outside.get, name), names)
        for name, cell, own in zip(code.co_freevars, cells, own_cells, strict=True):
            if cell != types.CellType():  # an empty one
                own.cell_contents = self.copy(cell.cell_contents)
                self._watch(name, functools.partial(getattr, cell, "cell_contents"), names)
        return twin

    def _watch(self, name: str, read: Callable[[], Any], attributes: set[str]) -> None:
        if (before := _stamp(read(), attributes)) is not None:
            self.watches.append((name, lambda: _stamp(read(), attributes) != before))


def _stamp(value: Any, attributes: set[str], depth: int = 2) -> Any:
    """What changes if the value does, as far as these attributes and a few levels show. None for a parameter."""
    if isinstance(value, Tensor):
        return None if _is_parameter(value) or value.requires_grad else (id(value), version(value))
    if isinstance(value, np.ndarray):
        return value.tobytes() if value.size <= _SMALL else id(value)
    if isinstance(value, int | float | str | np.number):
        return value if value == value else "nan"
    if not depth or isinstance(value, nn.Module):
        return None
    if isinstance(value, list | tuple | dict) and len(value) <= _SMALL:
        return [_stamp(x, attributes, depth - 1) for x in (value.values() if isinstance(value, dict) else value)]
    if _has_attributes(value):
        return [_stamp(x, attributes, depth - 1) for name, x in vars(value).items() if name in attributes]
    return None


def _is_parameter(value: Tensor) -> bool:
    return isinstance(value, nn.Parameter)


def _is_own(module: str | None) -> bool:
    return module == "__main__" or (module or "").partition(".")[0] not in _LIBRARIES


def _has_attributes(value: Any) -> bool:
    """Whether it is a module or an object of the user's, which is no more than its attributes."""
    kind = type(value)
    plain = _is_own(kind.__module__) and kind.__new__ is object.__new__ and not hasattr(kind, "__slots__")
    return isinstance(value, nn.Module | types.SimpleNamespace) or (plain and not hasattr(kind, "__del__"))


def _names(code: types.CodeType) -> Iterator[str]:
    """The globals and the attributes that it names, in the functions inside it too."""
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names(inner)
