"""Branches and loops in which each member of a batch goes its own way.

Eagerly, a function is called on the members that need it. While a program is traced, it becomes a block of that
program. Either way it must get every tensor that has a row for each member as an argument, not from a closure.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

Tensors = tuple[Tensor, ...]
Body = Callable[..., Sequence[Tensor]]

_WILD = 1e8  # an error this large may hide an overflow in the backward pass


class _Current(threading.local):
    tracer: Any = None


current = _Current()


def is_traced() -> bool:
    """Whether a compiler is following, so that the code must not branch on values."""
    return torch.compiler.is_dynamo_compiling() or current.tracer is not None


def when(mask: Tensor, function: Body, otherwise: Sequence[Tensor], *given: Tensor | None) -> Tensors:
    """`function(*given)` for the members in `mask`, and `otherwise` for the rest."""
    if current.tracer is not None:
        count = len(otherwise)
        return repeat(mask, lambda *own: (torch.zeros_like(mask), *function(*own[count:])), otherwise, *given)
    (rows,) = mask.nonzero(as_tuple=True)
    if len(rows) == len(mask):
        return tuple(function(*given))
    if not len(rows):
        return tuple(otherwise)
    results = function(*(None if x is None else x.index_select(0, rows) for x in given))
    return tuple(whole.index_copy(0, rows, part) for whole, part in zip(otherwise, results, strict=True))


def attempt(mask: Tensor, function: Body, otherwise: Sequence[Tensor], *given: Tensor | None) -> Tensors:
    """As `when`, for a trial whose first result is its error. One that is NaN, and is dropped, spoils no gradient.

    A program skips the members that get no gradient. Autograd would multiply their zero by NaN, so here the others
    run again without them.
    """
    results = when(mask, function, otherwise, *given)
    if (
        current.tracer is None
        and any(x.requires_grad for x in results)
        and (wild := mask & ~(results[0] < _WILD)).any()
    ):
        kept = when(mask & ~wild, function, otherwise, *given)
        masks = (wild.view(-1, *[1] * (x.ndim - 1)) for x in results)
        return tuple(torch.where(mask, x.detach(), own) for mask, x, own in zip(masks, results, kept, strict=True))
    return results


def repeat(going: Tensor, function: Body, state: Sequence[Tensor], *given: Tensor | None) -> Tensors:
    """`going, *state = function(*state, *given)` for each member, for as long as it is going."""
    if current.tracer is not None:
        return current.tracer.loop(going, function, state, given)
    while going.any():
        going, *state = when(going, function, (going, *state), *state, *given)
    return tuple(state)


def repeat_times(count: int, function: Body, state: Sequence[Tensor], *given: Tensor | None) -> Tensors:
    """`state = function(*state, *given)`, that many times. Eagerly this never waits for the device."""
    if current.tracer is None or count == 1:
        for _ in range(count):
            state = function(*state, *given)
        return tuple(state)
    left = torch.full((1,), count)
    return repeat(left > 0, lambda left, *own: (left > 1, left - 1, *function(*own)), (left, *state), *given)[1:]
