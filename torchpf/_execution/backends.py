"""Chooses how `model.compile()` runs each of the filter's pure functions."""

import types
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._compiler import ProgramCache, Unsupported, library
from .._families.family import Function
from .._status import warn

# Unrolled sums fuse with their neighbours. The rest trims what each call of a small graph costs.
_INDUCTOR = {
    "unroll_reductions_threshold": 13,
    "size_asserts": False,
    "pattern_matcher": False,
    "cpp.min_chunk_size": 16384,
}
_NAMES = {"cross": "solver", "regress": "flow", "field": "flow", "kernel": "smoother"}  # as users know them
_NAMES["predict_and_update"] = "step"
_SAMPLE = 3  # sequences, and steps, on which a new program is checked


class Compiler:
    """Compiles each function for one model. A copy or a stored model starts afresh.

    On the CPU and without `options`, a function becomes a program of `_compiler`. Otherwise it goes to
    `torch.compile`. If either fails it stays as it is, and `refusals` says why.
    """

    def __init__(self, options: dict[str, Any], quiet: bool = False) -> None:
        self.options, self.quiet = options, quiet
        self.refusals: dict[Function, str] = {}
        self._programs: dict[Function, ProgramCache] = {}
        self._graphs: dict[Function, Function] = {}
        self._reported: set[str] = set()

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiler, (self.options,)

    def takes_loops(self, device: torch.device) -> bool:
        """Whether the functions go to the CPU backend, which follows `_compiler.control`."""
        return device.type == "cpu" and not self.options

    def has_backend(self) -> bool:
        """Whether the CPU backend can be built here."""
        try:
            library()
        except Unsupported:
            return False
        return True

    def wrap(self, function: Function, batch: int, device: torch.device) -> Function:
        """`function(constants, density, *rest)` for one pass, in which `constants` must stay the same.

        `rest` and the results are tensors by member, and the former may be None.
        """
        if not self.takes_loops(device):
            return self._as_graph(function, batch)
        known: dict[Any, Any] = {}

        def call(constants: Any, density: Tensor, *rest: Any) -> tuple[Tensor, ...]:
            kind = torch.is_grad_enabled(), *[x is not None and (x.shape[1:], x.dtype, x.requires_grad) for x in rest]
            if kind not in known:
                members = _needing_gradient(density), *rest
                known[kind] = self._bind(function, 0, constants, members, lambda: _some(members, slice(_SAMPLE)))
            return function(constants, density, *rest) if known[kind] is None else known[kind](density, *rest)

        return call

    def scan(
        self,
        function: Function,
        constants: Any,
        state: Sequence[Tensor],
        series: Sequence[Any],
        masks: Sequence[Tensor],
    ) -> tuple[Tensor, ...] | None:
        """`function(constants, *state, *series)` at every step from one call, or None if it cannot be a program.

        Its first results are the next state. `series` and the results are `(B, T, ...)`, and so are the `masks` of
        its branches.
        """

        def sample() -> list[Any]:
            places = [mask.nonzero()[:1] for mask in masks] + [torch.arange(_SAMPLE).unsqueeze(1).expand(-1, 2)]
            rows, steps = (x[x < n].unique() for x, n in zip(torch.cat(places).T, series[0].shape, strict=False))
            return [*_some(state, rows), *_some(series, (rows.unsqueeze(1), steps))]

        bound = self._bind(function, len(state), constants, (*state, *series), sample)
        return None if bound is None else bound(*state, *series)

    def report(self) -> None:
        """Warns once of each reason. One that a whole pass shares with a part of it is told of that part."""
        for reason, function in {reason: function for function, reason in self.refusals.items()}.items():
            if reason not in self._reported and not self.quiet:
                self._reported.add(reason)
                name = _NAMES.get(function.__name__) or function.__name__.strip("_").replace("_", " ")
                hint = "" if self.options or "C++" in reason else ' compile(backend="inductor") tries torch.compile.'
                message = f"compile() leaves the filter's {name} to run eagerly, because {reason}.{hint}"
                warn(message)

    def _bind(
        self, function: Function, carried: int, constants: Any, members: Sequence[Any], sample: Callable[[], Any]
    ) -> Any:
        if function not in self.refusals:
            try:
                return self._programs.setdefault(function, ProgramCache(function, carried)).bind(
                    constants, members, sample
                )
            except Unsupported as error:
                self.refusals[function] = str(error)
        return None

    def _as_graph(self, function: Function, batch: int) -> Function:
        """Every call is made to look the same, so that one graph serves a whole pass: a part of the batch is filled
        up with copies of its last member, and nothing is a view."""
        if function not in self._graphs:
            inductor = self.options.get("backend", "inductor") == "inductor" and "mode" not in self.options
            tuned: dict[str, Any] = {"options": _INDUCTOR} if inductor else {}
            # torch counts recompilations by code object, so models that shared one would use up each other's.
            own = types.FunctionType(function.__code__.replace(), function.__globals__)
            self._graphs[function] = torch.compile(own, **(tuned | self.options))
        compiled = self._graphs[function]

        def run(constants: Any, density: Tensor, *rest: Any) -> tuple[Tensor, ...]:
            members = _needing_gradient(density), *rest
            if (count := len(density)) >= batch:
                return compiled(constants, *(x if x is None else _own(x) for x in members))
            rows = torch.arange(batch, device=density.device).clamp(max=count - 1)
            return tuple(x[:count] for x in compiled(constants, *_some(members, rows)))

        def call(*arguments: Any) -> tuple[Tensor, ...]:
            if function not in self.refusals:
                try:
                    return run(*arguments)
                except Exception as error:  # if the model itself is at fault, it says so below
                    first = (str(error).strip().splitlines() or [""])[0]
                    self.refusals[function] = f"torch.compile fails ({type(error).__name__}: {first})"
            return function(*arguments)

        return call


def _some(tensors: Sequence[Any], index: Any) -> list[Any]:
    return [None if x is None else x[index] for x in tensors]


def _needing_gradient(density: Tensor) -> Tensor:
    """The first density of a pass is traced as the later ones are."""
    return _own(density).requires_grad_() if torch.is_grad_enabled() and not density.requires_grad else density


def _own(tensor: Tensor) -> Tensor:
    return tensor.clone(memory_format=torch.contiguous_format)
