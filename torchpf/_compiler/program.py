"""A function of one member, as two kernels that run it and its backward pass over a batch."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import require_first_derivative
from .graph import ZERO, Graph, Unsupported
from .lowering import Lowering
from .machine import TYPES, Kernel
from .tape import assemble


class Program:
    """`function(*members, *shared)`, traced on `members` of length 1. It returns tensors of that length too.

    Gradients reach the arguments that require them here. The backward pass computes the forward one again, which
    costs less than fetching its values from memory. Tracing runs autograd, so build it `apart`.
    """

    def __init__(
        self, function: Callable[..., Sequence[Tensor]], members: Sequence[Tensor], shared: Sequence[Tensor]
    ) -> None:
        graph = Graph()
        lowering, count = Lowering(graph), len(members)

        def enter(tensors: Sequence[Tensor], first: int) -> None:
            for index, tensor in enumerate(tensors, first):
                nodes = [graph.node("input", index, column) for column in range(tensor.numel())]
                lowering.assign(tensor, torch.tensor(nodes, dtype=torch.int64).view(tensor.shape))

        def rows(tensors: Sequence[Tensor], first: int) -> dict[int, list[int]]:
            return {index: lowering.nodes(x).flatten().tolist() for index, x in enumerate(tensors, first)}

        inputs = [x.detach().clone().requires_grad_(x.requires_grad) for x in (*members, *shared)]
        members, shared, size = inputs[:count], inputs[count:], 0
        for tensor in shared:
            graph.reserve(tensor.numel())
            nodes = [graph.node("shared", size + i) for i in range(tensor.numel())]
            lowering.assign(tensor, torch.tensor(nodes, dtype=torch.int64).view(tensor.shape))
            size += tensor.numel()
        enter(members, 0)
        versions = [x._version for x in inputs]
        with lowering:
            results = function(*inputs)
        if versions != [x._version for x in inputs]:
            raise Unsupported("it changes a tensor that outlives the call")
        if any(x.dtype not in TYPES or x.shape[:1] != (1,) for x in (*members, *results)):
            raise Unsupported("it has a result that is not one row for each sequence")

        self.differentiable = [x.requires_grad for x in results]
        seeds = [torch.ones(x.shape, dtype=x.dtype) for x in results if x.requires_grad]
        enter(seeds, count)
        gradients: dict[Tensor, Tensor] = {}
        if seeds:
            leaves, roots = [x for x in inputs if x.requires_grad], [x for x in results if x.requires_grad]
            with lowering:
                found = torch.autograd.grad(roots, leaves, seeds, allow_unused=True)
            gradients = {leaf: x for leaf, x in zip(leaves, found, strict=True) if x is not None}
        self.reached, self._reached_shared = ([x in gradients for x in tensors] for tensors in (members, shared))
        reached = [gradients[x] for x in members if x in gradients]
        totals = [n for x in shared for n in (rows([gradients[x]], 0)[0] if x in gradients else [ZERO] * x.numel())]
        forward, backward = rows(results, count), rows(reached, count + len(seeds))

        self.forward = Kernel(assemble(graph, size, "output", forward), [*members, *results])
        self.backward = Kernel(assemble(graph, size, "add", backward, totals), [*members, *seeds, *reached])
        self.constants = torch.tensor(list(graph.constants.values()), dtype=torch.float64, device="cpu")
        self.results = [(x.shape[1:], x.dtype) for x in results]

    def bind(self, shared: Sequence[Tensor]) -> "Bound":
        shared = [x if kept else x.detach() for x, kept in zip(shared, self._reached_shared, strict=True)]
        return Bound(self, torch.cat([*(x.flatten().double() for x in shared), self.constants]))

    def differentiate(
        self,
        pool: Tensor,
        members: Sequence[Tensor],
        seeds: Sequence[Tensor],
        first: Tensor | None = None,
        active: Tensor | None = None,
    ) -> tuple[Callable[[int, int], None], list[Tensor | None]]:
        """The backward kernel, and the gradients of the pool and the members that it adds to, `first` if given."""
        members, totals = [x.contiguous() for x in members], torch.zeros_like(pool)
        used = [x.contiguous() for x, kept in zip(seeds, self.differentiable, strict=True) if kept]
        gradients = [torch.zeros_like(x) if kept else None for x, kept in zip(members, self.reached, strict=True)]
        if first is not None and self.reached[0]:
            gradients[0] = first
        tensors = [*members, *used, *[x for x in gradients if x is not None]]
        return self.backward.bind(pool, tensors, totals, active), [totals, *gradients]


class Bound(NamedTuple):
    """A function of the members alone. They may have any length, but otherwise must be like those traced."""

    program: Program
    pool: Tensor

    def __call__(self, *members: Tensor) -> tuple[Tensor, ...]:
        return _Run.apply(*self, *members)


class _Run(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, program: Program, pool: Tensor, *members: Tensor) -> tuple[Tensor, ...]:
        batch = members[0].shape[0]
        results = [pool.new_empty((batch, *shape), dtype=dtype) for shape, dtype in program.results]
        program.forward.bind(pool, [*[x.contiguous() for x in members], *results])(0, batch)
        ctx.program = program
        ctx.save_for_backward(pool, *members)
        ctx.mark_non_differentiable(*[x for x, kept in zip(results, program.differentiable, strict=True) if not kept])
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        require_first_derivative("compile()")
        pool, *members = ctx.saved_tensors
        run, gradients = ctx.program.differentiate(pool, members, seeds)
        run(0, members[0].shape[0])
        return None, *gradients
