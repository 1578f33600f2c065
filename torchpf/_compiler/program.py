"""A function of one member at one step, as code that runs it and its backward pass over whole sequences."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import require_first_derivative
from .graph import Unsupported
from .machine import TYPES, Kernel, Run
from .tape import assemble
from .tracer import Tracer


class Program:
    """`function(*members)`, traced on `members` of length 1. Its first results replace the first `carried` of them.

    Gradients reach the members that require them here. Tracing runs autograd, so build it `apart`.
    """

    def __init__(
        self, tracer: Tracer, function: Callable[..., Sequence[Tensor]], members: Sequence[Any], carried: int
    ) -> None:
        with tracer.following():
            own = tracer.members(members)
            block, _, results, reached, self.takes = tracer.block(function, own[:carried], own[carried:], lead=0)
        present = [x for x in own if x is not None]
        if any(x.dtype not in TYPES for x in (*present, *results)):
            raise Unsupported("it has a result of a type that the backend lacks")
        self.kernel, self.carried = Kernel(assemble(tracer.graph, block)), carried
        self.lengths, self.gives = [x.numel() for x in present], [any(x is y for y in reached) for x in present]
        self.results = [(x.shape[1:], x.dtype, x.numel()) for x in results]
        self._needed = [not tracer.reached.isdisjoint(nodes[:1]) for nodes in tracer.pooled.values()]

    def bind(self, shared: Sequence[Tensor]) -> "Bound":
        """`shared` must be like those of the trace that were not built in."""
        parts = [(x if needed else x.detach()).flatten() for x, needed in zip(shared, self._needed, strict=True)]
        return Bound(self, torch.cat([*parts, _NOTHING]))


_NOTHING = torch.empty(0, dtype=torch.float64, device="cpu")  # it brings the others to its type


class Bound(NamedTuple):
    """A function of the members alone. There may be any number, but otherwise they must be like those traced."""

    program: Program
    shared: Tensor

    def __call__(self, *members: Tensor | None) -> tuple[Tensor, ...]:
        """What is carried is `(B, ...)`. If anything is, the other members and all results are `(B, T, ...)`."""
        return _Run.apply(*self, *(x for x in members if x is not None))


class _Run(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, program: Program, shared: Tensor, *members: Tensor) -> tuple[Tensor, ...]:
        leading = members[-1].shape[: 2 if program.carried else 1]
        results = [shared.new_empty((*leading, *shape), dtype=dtype) for shape, dtype, _ in program.results]
        read = [(x.contiguous(), length) for x, length in zip(members, program.lengths, strict=True)]
        written = [(x, length) for x, (*_, length) in zip(results, program.results, strict=True)]
        ctx.run = Run(program.kernel, shared, read, written, leading[0], leading[1:].numel())
        ctx.program, ctx.kinds = program, [(x.shape, x.dtype) for x in members]
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*[x for x, taken in zip(results, program.takes, strict=True) if not taken])
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor | None) -> tuple[Tensor | None, ...]:
        require_first_derivative("compile()")
        program = ctx.program
        read = [
            (None if seed is None else seed.contiguous(), length)
            for seed, (*_, length), taken in zip(seeds, program.results, program.takes, strict=True)
            if taken
        ]
        kinds = zip(ctx.kinds, program.gives, strict=True)
        gradients = [_NOTHING.new_empty(shape, dtype=dtype) if given else None for (shape, dtype), given in kinds]
        written = [pair for pair in zip(gradients, program.lengths, strict=True) if pair[0] is not None]
        return None, ctx.run.backward(read, written), *gradients
