"""The filter's steps as compiled graphs."""

import shutil
import types
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._status import FilterWarning

# Unrolled sums fuse with their neighbours. The rest trims what each call of a small graph costs.
_INDUCTOR = {
    "unroll_reductions_threshold": 13,
    "size_asserts": False,
    "pattern_matcher": False,
    "cpp.min_chunk_size": 16384,
}


class Compiler:
    """Compiles each function once for one model. A copy or a stored model starts afresh."""

    def __init__(self, options: dict[str, Any]) -> None:
        self.options = options
        self._compiled: dict[Callable[..., Any], Callable[..., Any]] = {}
        self._warned = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiler, (self.options,)

    def wrap(self, function: Callable[..., Any], batch: int, device: torch.device) -> Callable[..., Any]:
        """`function(constants, density, *rest)`, where `rest` and the results are tensors by member, or None.

        Every call is made to look the same, so that one graph serves a whole pass: a part of the batch is filled
        up with copies of its last member, the first density requires a gradient as the later ones do, and
        nothing is a view.
        """
        if device.type == "cpu" and not self._can_compile():
            return function
        if function not in self._compiled:
            # torch counts recompilations by code object, so models that shared one would use up each other's.
            own = types.FunctionType(function.__code__.replace(), function.__globals__, None, function.__defaults__)
            tuned: dict[str, Any] = {} if self.options.keys() & {"mode", "backend"} else {"options": _INDUCTOR}
            self._compiled[function] = torch.compile(own, **(tuned | self.options))
        compiled = self._compiled[function]

        def call(constants: Any, density: Tensor, *rest: Any) -> Any:
            if torch.is_grad_enabled() and not density.requires_grad:
                density = _own(density).requires_grad_()
            if (count := len(density)) == batch:
                return compiled(constants, *(x if x is None or x._base is None else _own(x) for x in (density, *rest)))
            rows = torch.arange(batch, device=device).clamp(max=count - 1)
            results = compiled(constants, *(None if x is None else x[rows] for x in (density, *rest)))
            return results[:count] if isinstance(results, Tensor) else tuple(x[:count] for x in results)

        return call

    def _can_compile(self) -> bool:
        from torch._inductor import config

        names = config.cpp.cxx if isinstance(config.cpp.cxx, tuple | list) else [config.cpp.cxx]
        if "backend" in self.options or any(name and shutil.which(name) for name in names):
            return True
        if not self._warned:
            self._warned = True
            message = "compile() found no C++ compiler, so the filter runs eagerly. Install g++, or set CXX."
            warnings.warn(message, FilterWarning, stacklevel=2)
        return False


def _own(tensor: Tensor) -> Tensor:
    return tensor.clone(memory_format=torch.contiguous_format)
