"""Chooses how `model.compile()` runs each of the filter's pure functions."""

import shutil
import warnings
from typing import Any

import torch
from torch import Tensor

from .._families.family import Function
from .._status import FilterWarning

# Unrolled sums fuse with their neighbours. The rest trims what each call of a small graph costs.
_INDUCTOR = {
    "unroll_reductions_threshold": 13,
    "size_asserts": False,
    "pattern_matcher": False,
    "cpp.min_chunk_size": 16384,
}


class Compiler:
    """Compiles each function once for one model. A copy or a stored model starts afresh.

    On the CPU a function becomes a program of `_compiler`, if it can and `options` is empty. Otherwise it goes to
    `torch.compile`.
    """

    def __init__(self, options: dict[str, Any]) -> None:
        self.options = options
        self._programs: dict[Function, Any] = {}
        self._graphs: dict[Function, Function] = {}
        self._warned = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiler, (self.options,)

    def wrap(self, function: Function, batch: int, device: torch.device) -> Function:
        """`function(constants, density, *rest)` for one pass, in which `constants` must stay the same.

        `rest` and the results are tensors by member, and the former may be None.
        """
        if device.type == "cpu" and not self._can_compile():
            return function
        if device.type != "cpu" or self.options or function in self._graphs:
            return self._as_graph(function, batch)
        bound: dict[Any, Function] = {}

        def call(constants: Any, density: Tensor, *rest: Tensor | None) -> tuple[Tensor, ...]:
            kind = torch.is_grad_enabled(), *[x is not None and (x.shape[1:], x.dtype, x.requires_grad) for x in rest]
            if kind not in bound:
                bound[kind] = self._as_program(function, batch, constants, density, *rest)
            return bound[kind](constants, density, *rest)

        return call

    def _as_program(self, function: Function, batch: int, constants: Any, density: Tensor, *rest: Any) -> Function:
        from .._compiler.capture import Compiled  # it imports Dynamo, which takes seconds
        from .._compiler.graph import Unsupported

        if function not in self._programs:
            self._programs[function] = Compiled(function)
        try:
            program = self._programs[function].bind(constants, (_needing_gradient(density), *rest))
        except Unsupported as reason:
            with torch.no_grad():
                function(constants, density, *rest)  # if the model itself is at fault, its own error is clearer
            message = (
                f"compile() leaves the filter's {function.__name__.strip('_').replace('_', ' ')} to torch.compile, "
                f'which is slower, because {reason}. compile(backend="inductor") asks for that from the start.'
            )
            warnings.warn(message, FilterWarning, stacklevel=1)
            return self._as_graph(function, batch)
        return lambda _, *members: program(*[x for x in members if x is not None])

    def _as_graph(self, function: Function, batch: int) -> Function:
        """Every call is made to look the same, so that one graph serves a whole pass: a part of the batch is filled
        up with copies of its last member, and nothing is a view."""
        from .._compiler.capture import private_copy

        if function not in self._graphs:
            inductor = self.options.get("backend", "inductor") == "inductor" and "mode" not in self.options
            tuned: dict[str, Any] = {"options": _INDUCTOR} if inductor else {}
            self._graphs[function] = torch.compile(private_copy(function), **(tuned | self.options))
        compiled = self._graphs[function]

        def call(constants: Any, density: Tensor, *rest: Any) -> tuple[Tensor, ...]:
            members = _needing_gradient(density), *rest
            if (count := len(density)) == batch:
                return compiled(constants, *(x if x is None or x._base is None else _own(x) for x in members))
            rows = torch.arange(batch, device=density.device).clamp(max=count - 1)
            return tuple(x[:count] for x in compiled(constants, *(None if x is None else x[rows] for x in members)))

        return call

    def _can_compile(self) -> bool:
        from torch._inductor import config

        names = config.cpp.cxx if isinstance(config.cpp.cxx, tuple | list) else [config.cpp.cxx]
        if self.options.get("backend", "inductor") != "inductor" or any(name and shutil.which(name) for name in names):
            return True
        if not self._warned:
            self._warned = True
            message = "compile() found no C++ compiler, so the filter runs eagerly. Install g++, or set CXX."
            warnings.warn(message, FilterWarning, stacklevel=2)
        return False


def _needing_gradient(density: Tensor) -> Tensor:
    """The first density of a pass is traced as the later ones are."""
    return _own(density).requires_grad_() if torch.is_grad_enabled() and not density.requires_grad else density


def _own(tensor: Tensor) -> Tensor:
    return tensor.clone(memory_format=torch.contiguous_format)
