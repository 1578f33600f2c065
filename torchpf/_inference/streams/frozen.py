"""A copy of a model that no later change reaches.

`copy.deepcopy` shares functions, and with them whatever they close over. It also refuses a tensor that has a graph.
"""

import copy
import dis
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

_LIBRARIES = {"torch", "torchpf", "numpy", *sys.stdlib_module_names}  # wherever they are installed
_SMALL = 64  # entries of an array or a container that are watched


class Frozen:
    """Copies tensors, arrays, modules, functions and the user's own objects, with all that they refer to.

    Attributes:
        watches: For each value other than a parameter that one of the user's functions reads from outside, its name
            and a test of whether the original has changed since.
    """

    def __init__(self) -> None:
        self.watches: list[tuple[str, Callable[[], bool]]] = []
        self._copies: dict[int, tuple[Any, Any]] = {}  # the original is kept, so that nothing else can take its id

    def copy(self, value: Any) -> Any:
        if id(value) in self._copies:
            return self._copies[id(value)][1]
        if isinstance(value, Tensor):
            with torch.inference_mode(False):
                clone = value.detach().clone()
                learned = isinstance(value, nn.Parameter)
                return self._keep(value, nn.Parameter(clone, value.requires_grad) if learned else clone)
        if isinstance(value, np.ndarray | torch.jit.ScriptModule):
            return self._keep(value, copy.deepcopy(value))
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, types.MethodType):
            return types.MethodType(self.copy(value.__func__), self.copy(value.__self__))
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
        return self._object(value) if _has_attributes(value) else value

    def _keep(self, original: Any, copied: Any) -> Any:
        self._copies[id(original)] = original, copied
        return copied

    def _object(self, value: Any) -> Any:
        """The user's own methods that a call can reach become attributes, with copies of the globals that they read."""
        twin = self._keep(value, value.__new__(type(value)))
        vars(twin).update(self.copy(vars(value)))
        classes = [kind for kind in reversed(type(value).__mro__) if _is_own(kind.__module__)]
        methods = {name: f for kind in classes for name, f in vars(kind).items() if isinstance(f, types.FunctionType)}
        wanted = ["forward", "__call__"]
        while wanted:
            if (name := wanted.pop()) in methods and (method := methods.pop(name)) is getattr(type(value), name):
                vars(twin).setdefault(name, types.MethodType(self.copy(method), twin))
                wanted += _names(method.__code__, "LOAD_")
        return twin

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        """A library's keeps its globals. It may still close over the user's, as what `torch.func.grad` gives does."""
        code, outside, cells = function.__code__, function.__globals__, function.__closure__ or ()
        if not ((own := _is_own(outside.get("__name__"))) or cells):
            return function
        new_cells, attributes = tuple(types.CellType() for _ in cells), set(_names(code, "LOAD_"))
        twin = types.FunctionType(code, dict(outside) if own else outside, function.__name__, None, new_cells)
        vars(self._keep(function, twin)).update(vars(function))
        twin.__defaults__, twin.__kwdefaults__ = self.copy((function.__defaults__, function.__kwdefaults__))
        readers: dict[str, Callable[[], Any]] = {}
        for name in set(_names(code, "LOAD_GLOBAL")) & outside.keys() if own else ():
            twin.__globals__[name], readers[name] = self.copy(outside[name]), functools.partial(outside.get, name)
        for name, cell, new in zip(code.co_freevars, cells, new_cells, strict=True):
            if _contents(cell) is not cell:
                new.cell_contents, readers[name] = self.copy(cell.cell_contents), functools.partial(_contents, cell)
        for name, read in readers.items():
            if own and (before := _stamp(read(), attributes)) is not None:
                self.watches.append((name, functools.partial(_has_changed, read, attributes, before)))
        return twin


def _has_changed(read: Callable[[], Any], attributes: set[str], before: Any) -> bool:
    return _stamp(read(), attributes) not in (before, None)  # None if the name has been deleted


def _stamp(value: Any, attributes: set[str], depth: int = 2) -> Any:
    """What changes if the value does, as far as these attributes and a few levels show. None for a parameter."""
    if isinstance(value, int | float | str | np.number):
        return repr(value) if value != value else value
    if isinstance(value, Tensor):
        return None if isinstance(value, nn.Parameter) or value.requires_grad else (id(value), version(value))
    if isinstance(value, np.ndarray):
        return value.tobytes() if value.size <= _SMALL else id(value)
    if not depth or isinstance(value, nn.Module):
        return None
    if isinstance(value, list | tuple | dict) and len(value) <= _SMALL:
        return [_stamp(x, attributes, depth - 1) for x in (value.values() if isinstance(value, dict) else value)]
    if _has_attributes(value) or (isinstance(value, types.ModuleType) and _is_own(value.__name__)):
        return [_stamp(vars(value)[name], attributes, depth - 1) for name in attributes if name in vars(value)]
    return None


def _contents(cell: types.CellType) -> Any:
    """Or the cell itself, if it is empty."""
    try:
        return cell.cell_contents
    except ValueError:
        return cell


@functools.cache
def _is_own(module: str | None) -> bool:
    """Whether a module is the user's, and neither Python's nor an installed package's."""
    if module != "__main__" and (module or "").partition(".")[0] in _LIBRARIES:
        return False
    return "-packages" not in (getattr(sys.modules.get(module or ""), "__file__", None) or "")


def _has_attributes(value: Any) -> bool:
    """Whether it is a module or an object of the user's, which is no more than its attributes."""
    kind = type(value)
    plain = kind.__new__ is object.__new__ and hasattr(value, "__dict__") and not hasattr(kind, "__del__")
    has_slots = any(vars(base).get("__slots__") for base in kind.__mro__)
    return isinstance(value, nn.Module | types.SimpleNamespace) or (
        plain and not has_slots and _is_own(kind.__module__)
    )


def _names(code: types.CodeType, instruction: str) -> Iterator[str]:
    """The globals or attributes in instructions whose name starts so, in the functions inside it too."""
    for each in dis.get_instructions(code):
        if each.opcode in dis.hasname and each.opname.startswith(instruction):
            yield each.argval
        elif isinstance(each.argval, types.CodeType):
            yield from _names(each.argval, instruction)
