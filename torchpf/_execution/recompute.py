"""Trade time for memory: run a function again in the backward pass instead of keeping its graph.

`torch.utils.checkpoint` keeps the graph's nodes and drops only their tensors, but a filter's tensors are so
small that the nodes are most of its memory.
"""

import contextlib
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._bundles import Bundle, flatten, map_tensors, unflatten
from .._checks import has_values, require_first_derivative
from .._compiler.control import is_traced
from .._compiler.internals import is_transformed, tables_of
from .runners import Runner, active_runner

_snapshots: "weakref.WeakKeyDictionary[Runner, _Snapshot]" = weakref.WeakKeyDictionary()  # one for each call


class _Snapshot:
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


def recomputed(function: Callable[..., Bundle], *arguments: Any) -> Bundle:
    """`function(*arguments)`. Gradients reach the arguments, and every tensor that the function reads besides."""
    if is_traced() or (runner := active_runner()) is None or not torch.is_grad_enabled() or is_transformed():
        return function(*arguments)
    if runner not in _snapshots:
        _snapshots[runner] = _Snapshot(runner.model)
    tensors = [x for x in flatten(arguments) if isinstance(x, Tensor)]
    layout = map_tensors(lambda x: ... if isinstance(x, Tensor) else x, arguments)
    device, random = tensors[0].device, _random_state(tensors[0].device)

    def call(inputs: Sequence[Tensor]) -> Bundle:
        remaining = iter(inputs)
        return function(*map_tensors(lambda x: next(remaining) if x is ... else x, layout))

    def again(inputs: Sequence[Tensor]) -> list[Tensor]:
        with without_autocast(device), _replaying(device, random), _snapshots[runner].restored(), runner.active():
            return flatten(call(inputs))

    results = flatten(found := call(inputs := _detached(tensors)))
    return unflatten(found, _Recomputed.apply(again, len(tensors), results, *tensors, *_leaves(results, inputs)))


class _Recomputed(torch.autograd.Function):
    """Its tensors are `count` arguments of the function, and then the other leaves of the function's graph."""

    @staticmethod
    def forward(ctx: Any, again: Any, count: int, results: list[Tensor], *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.save_for_backward(*tensors[:count])
        ctx.again, ctx.leaves, ctx.results = again, tensors[count:], [result.clone() for result in results]
        outputs = tuple(result.detach() for result in results)
        constants = [x for x, result in zip(outputs, results, strict=True) if not result.requires_grad]
        ctx.mark_non_differentiable(*constants)
        return outputs

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        require_first_derivative("adjoint or checkpoint")
        with torch.enable_grad():
            again = ctx.again(inputs := _detached(ctx.saved_tensors))
        same_leaves = set(map(id, _leaves(again, inputs))) == set(map(id, ctx.leaves))
        if not (same_leaves and all(map(_alike, again, ctx.results))):
            raise RuntimeError(
                "The model has changed since the forward pass, which adjoint and checkpoint run again. Call backward() "
                "before changing what its functions read, or make that an attribute of one of the filter's modules."
            )
        pairs = [(x, gradient) for x, gradient in zip(again, gradients, strict=True) if x.requires_grad]
        results, weights = zip(*pairs, strict=True)
        wanted = [x for x in (*inputs, *ctx.leaves) if x.requires_grad]
        # The graph is retained since a part of it, behind a tensor that the function reads, is the caller's.
        found = iter(torch.autograd.grad(results, wanted, weights, retain_graph=True, allow_unused=True))
        return tuple(next(found) if needed else None for needed in ctx.needs_input_grad)


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    if not (torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)):
        return contextlib.nullcontext()
    return torch.autocast(device.type, enabled=False)


def _alike(found: Tensor, expected: Tensor) -> bool:
    """A GPU may round otherwise the second time."""
    if not (found.is_floating_point() and has_values(found)):
        return True
    tolerance = torch.finfo(found.dtype).eps ** 0.6
    return torch.allclose(found, expected, tolerance, tolerance * expected.nan_to_num().abs().max().item(), True)


def _detached(tensors: Sequence[Tensor]) -> list[Tensor]:
    return [tensor.detach().requires_grad_(tensor.requires_grad) for tensor in tensors]


def _leaves(results: Sequence[Tensor], inputs: Sequence[Tensor]) -> list[Tensor]:
    """The tensors besides `inputs` at which the results' graph ends."""
    pending = [result.grad_fn for result in results if result.grad_fn is not None]
    seen, skip, leaves = set(pending), set(map(id, inputs)), []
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
