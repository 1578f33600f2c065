"""Trade time for memory: run a function again in the backward pass instead of keeping its graph.

`torch.utils.checkpoint` keeps the graph's nodes and drops only their tensors, but a filter's tensors are so
small that the nodes are most of its memory.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import has_values, require_first_derivative
from .._compiler.internals import is_transformed, tables_of

Tensors = tuple[Any, ...]  # each a tensor or None


class Snapshot:
    """A model's attributes as they are now, for a backward pass after `functional_call` has put the others back."""

    def __init__(self, model: nn.Module) -> None:
        self._tables = [(table, dict(table)) for module in model.modules() for table in tables_of(module)]

    @contextlib.contextmanager
    def restored(self) -> Iterator[None]:
        changed = [
            (table, key, table[key], then)
            for table, kept in self._tables
            for key, then in kept.items()
            if table.get(key, then) is not then
        ]
        for table, key, _, then in changed:
            table[key] = then
        try:
            yield
        finally:
            for table, key, now, _ in changed:
                table[key] = now


def recomputed(snapshot: Snapshot, function: Callable[..., Tensors], *arguments: Tensor | None) -> Tensors:
    """`function(*arguments)`. Gradients reach the arguments, and every tensor that the function reads besides."""
    if not torch.is_grad_enabled() or is_transformed():
        return function(*arguments)
    device = next(argument.device for argument in arguments if argument is not None)
    random = _random_state(device)
    cut = _cut(arguments)
    results = function(*cut)
    leaves = _leaves(results, skip={id(argument) for argument in cut})
    constant = [not result.requires_grad for result in results]
    plan = (snapshot, function, len(arguments), device, random, [result.detach() for result in results], constant)
    return _Recomputed.apply(plan, *arguments, *leaves)


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, plan: Any, *inputs: Tensor | None) -> Tensors:
        ctx.snapshot, ctx.function, count, ctx.device, ctx.random, results, constant = plan
        ctx.save_for_backward(*inputs[:count])
        ctx.leaves, ctx.results = inputs[count:], [result.clone() for result in results]
        ctx.mark_non_differentiable(*(result for result, fixed in zip(results, constant, strict=True) if fixed))
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Tensors:
        require_first_derivative("adjoint or checkpoint")
        inputs: list[Any] = [*(cut := _cut(ctx.saved_tensors)), *ctx.leaves]
        with (
            torch.enable_grad(),
            without_autocast(ctx.device),
            _replaying(ctx.device, ctx.random),
            ctx.snapshot.restored(),
        ):
            again = ctx.function(*cut)
        leaves = {id(leaf) for leaf in _leaves(again, skip={id(argument) for argument in cut})}
        if leaves != {id(leaf) for leaf in ctx.leaves} or not all(map(_alike, again, ctx.results)):
            raise RuntimeError(
                "The model has changed since the forward pass, which adjoint and checkpoint run again. Call backward() "
                "before changing what its functions read, or make that an attribute of one of the filter's modules."
            )
        pairs = [pair for pair in zip(again, gradients, strict=True) if pair[0].requires_grad]
        wanted = [tensor for tensor, needed in zip(inputs, ctx.needs_input_grad[1:], strict=True) if needed]
        results, weights = zip(*pairs, strict=True)
        # The graph is retained since a part of it, behind a tensor that the function reads, is the caller's.
        found = iter(torch.autograd.grad(results, wanted, weights, retain_graph=True, allow_unused=True))
        return tuple(next(found) if needed else None for needed in ctx.needs_input_grad)


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    if not torch.amp.is_autocast_available(device.type):
        return contextlib.nullcontext()
    return torch.autocast(device.type, enabled=False)


def _alike(found: Tensor, expected: Tensor) -> bool:
    """A GPU may round otherwise the second time."""
    if not (found.is_floating_point() and has_values(found)):
        return True
    tolerance = torch.finfo(found.dtype).eps ** 0.6
    return torch.allclose(found, expected, tolerance, tolerance * expected.nan_to_num().abs().max().item(), True)


def _cut(tensors: Sequence[Tensor | None]) -> list[Tensor | None]:
    return [None if tensor is None else tensor.detach().requires_grad_(tensor.requires_grad) for tensor in tensors]


def _leaves(results: Tensors, skip: set[int]) -> list[Tensor]:
    pending = [result.grad_fn for result in results if result.grad_fn is not None]
    seen, leaves = set(pending), []
    while pending:
        node = pending.pop()
        following = node.next_functions
        if not following and hasattr(node, "variable") and id(node.variable) not in skip:
            leaves.append(node.variable)
        for parent, _ in following:
            if parent is not None and parent not in seen:
                seen.add(parent)
                pending.append(parent)
    return leaves


def _random_state(device: torch.device) -> Tensor:
    return torch.cuda.get_rng_state(device) if device.type == "cuda" else torch.get_rng_state()


@contextlib.contextmanager
def _replaying(device: torch.device, state: Tensor) -> Iterator[None]:
    """Dropout in a drift must drop the same units the second time."""
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        torch.cuda.set_rng_state(state, device) if device.type == "cuda" else torch.set_rng_state(state)
        yield
