"""Chooses how `model.compile()` runs each of the filter's pure functions."""

import shutil
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._compiler.apart import apart
from .._families.family import Function
from .._status import FilterWarning

# Unrolled sums fuse with their neighbours. The rest trims what each call of a small graph costs.
_INDUCTOR = {
    "unroll_reductions_threshold": 13,
    "size_asserts": False,
    "pattern_matcher": False,
    "cpp.min_chunk_size": 16384,
}


class Move(NamedTuple):
    """`function(constants, density, *series)` at each step, for the `active`. Tensors are `(T, B, ...)`."""

    function: Function
    constants: Any
    active: Tensor
    series: Sequence[Tensor | None]


class Compiler:
    """Compiles each function once for one model. A copy or a stored model starts afresh.

    On the CPU and without `options`, a function becomes a program of `_compiler`, or stays as it is if it cannot.
    Otherwise it goes to `torch.compile`.
    """

    def __init__(self, options: dict[str, Any]) -> None:
        self.options = options
        self._programs: dict[Function, Any] = {}
        self._graphs: dict[Function, Function] = {}
        self._refused: set[Function] = set()
        self._warned = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiler, (self.options,)

    def wrap(self, function: Function, batch: int, device: torch.device) -> Function:
        """`function(constants, density, *rest)` for one pass, in which `constants` must stay the same.

        `rest` and the results are tensors by member, and the former may be None.
        """
        if device.type == "cpu" and not self._can_compile():
            return function
        if device.type != "cpu" or self.options:
            return self._as_graph(function, batch)
        known: dict[Any, Function] = {}

        def choose(constants: Any, *members: Any) -> Function:
            if (bound := self._bind(function, constants, *members)) is None:
                return function
            return lambda _, *members: bound(*[x for x in members if x is not None])

        def call(constants: Any, density: Tensor, *rest: Tensor | None) -> tuple[Tensor, ...]:
            kind = torch.is_grad_enabled(), *[x is not None and (x.shape[1:], x.dtype, x.requires_grad) for x in rest]
            if kind not in known:
                known[kind] = choose(constants, density, *rest)
            return known[kind](constants, density, *rest)

        return call

    def sweep(self, moves: Sequence[Move], density: Tensor) -> list[tuple[Tensor, ...]] | None:
        """Each move's results at every step, from one call. None unless all of them can be programs."""
        if not density.is_cpu or self.options or not self._can_compile():
            return None
        from .._compiler.scan import Link, scan

        bound = {}
        for function, constants, active, series in {move.function: move for move in moves}.values():
            if not active.any():
                return None
            step, row = active.nonzero()[0].tolist()
            example = (None if x is None else x[step, row : row + 1] for x in series)
            bound[function] = self._bind(function, constants, density[row : row + 1], *example)
            if bound[function] is None:
                return None
        links = [Link(bound[m.function], m.active.contiguous(), [x for x in m.series if x is not None]) for m in moves]
        return scan(links, density)

    def _bind(self, function: Function, constants: Any, density: Tensor, *rest: Tensor | None) -> Any:
        """The function's program for arguments like these, or None. It warns the first time."""
        from .._compiler.capture import Compiled  # it imports Dynamo, which takes seconds
        from .._compiler.graph import Unsupported

        if function in self._refused:
            return None
        if function not in self._programs:
            self._programs[function] = Compiled(function)
        try:
            return self._programs[function].bind(constants, (_needing_gradient(density), *rest))
        except Unsupported as error:
            reason = str(error)
        apart(function, constants, density, *rest)  # if the model itself is at fault, its own error is clearer
        self._refused.add(function)
        message = (
            f"compile() leaves the filter's {function.__name__.strip('_').replace('_', ' ')} to run eagerly, "
            f'because {reason}. compile(backend="inductor") tries torch.compile instead.'
        )
        warnings.warn(message, FilterWarning, stacklevel=1)
        return None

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
