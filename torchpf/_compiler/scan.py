"""A recurrence of programs as one node of autograd, which saves most of what a small program's call costs."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import require_first_derivative
from .program import Bound


class Link(NamedTuple):
    """A program whose first result replaces its first argument. Tensors are `(steps, members, ...)`."""

    bound: Bound
    active: Tensor  # who takes part. The others keep their value, and their further results are zero.
    series: Sequence[Tensor]  # its further arguments


def scan(links: Sequence[Link], first: Tensor) -> list[tuple[Tensor, ...]]:
    """Each link's results, when at each step the value passes through all links in turn."""
    tensors = [x for link in links for x in (link.bound.pool, *(x.contiguous() for x in link.series))]
    path, *further = _Scan.apply(links, first, *tensors)
    groups = _grouped(further, [len(link.bound.program.results) - 1 for link in links])
    return [(after, *group) for (_, after), group in zip(_ends(path, links), groups, strict=True)]


class _Scan(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, links: Sequence[Link], first: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        shape = links[0].active.shape
        path = first.new_empty((1 + len(links) * shape[0], *first.shape))
        path[0] = first
        further, moves = list[tuple[Tensor, bool]](), []
        for link, (pool, *series), (before, after) in _parts(links, tensors, path):
            program = link.bound.program
            results = [first.new_zeros((*shape, *row), dtype=dtype) for row, dtype in program.results[1:]]
            run = program.forward.bind(pool, [before, *series, after, *results], active=link.active)
            moves.append((run, link.active.sum(1).tolist(), before, after))
            further += zip(results, program.differentiable[1:], strict=True)
        for step in range(shape[0]):
            for run, counts, before, after in moves:
                if counts[step] < shape[1]:
                    after[step] = before[step]
                run(step * shape[1], shape[1])
        ctx.links = links
        ctx.save_for_backward(path, *tensors)
        ctx.mark_non_differentiable(*(x for x, differentiable in further if not differentiable))
        return path, *(x for x, _ in further)

    @staticmethod
    def backward(ctx: Any, along: Tensor, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        require_first_derivative("compile()")
        links, (path, *tensors) = ctx.links, ctx.saved_tensors
        along, (steps, batch) = along.clone(memory_format=torch.contiguous_format), links[0].active.shape
        groups = _grouped(seeds, [len(link.bound.program.results) - 1 for link in links])
        gradients, moves = list[Tensor | None](), []
        for (link, (pool, *series), (value, _)), group, (before, after) in zip(
            _parts(links, tensors, path), groups, _ends(along, links), strict=True
        ):
            run, found = link.bound.program.differentiate(pool, [value, *series], [after, *group], before, link.active)
            moves.append((run, link.active, link.active.sum(1).tolist(), before, after))
            gradients += found[0], *found[2:]
        for step in reversed(range(steps)):
            for run, active, counts, before, after in reversed(moves):
                if counts[step] < batch:
                    before[step] += after[step].masked_fill(active[step, :, None], 0)
                run(step * batch, batch)
        return None, along[0], *gradients


def _ends(path: Tensor, links: Sequence[Link]) -> list[tuple[Tensor, Tensor]]:
    """The values before and after each link. The last link's come first, so that each precedes the next step's."""
    steps = len(links[0].active)
    last, *others = path[1:].split(steps)
    return list(zip([path[:steps], *others], [*others, last], strict=True))


def _parts(links: Sequence[Link], tensors: Sequence[Tensor], path: Tensor) -> Iterator[Any]:
    return zip(links, _grouped(tensors, [1 + len(link.series) for link in links]), _ends(path, links), strict=True)


def _grouped(tensors: Sequence[Tensor], sizes: Sequence[int]) -> list[list[Tensor]]:
    remaining = iter(tensors)
    return [[next(remaining) for _ in range(size)] for size in sizes]
