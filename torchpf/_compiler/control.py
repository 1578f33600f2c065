"""Branches and loops in which each element of a batch goes its own way.

Eagerly, a function is called on just the elements that need it. While a program is traced, it becomes a block of that
program. Either way it must get its batched tensors as arguments, not from a closure. Arguments and results are bundles.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._bundles import Bundle, flatten, map_tensors, unflatten

_HUGE_ERROR = 1e8  # an error this large may hide an overflow in the backward pass


class _Current(threading.local):
    tracer: Any = None


current = _Current()


def is_traced() -> bool:
    """Whether a compiler is tracing this thread, so that the code must not branch on values."""
    return torch.compiler.is_dynamo_compiling() or current.tracer is not None


def on_rows(rows: Tensor, function: Callable[..., Bundle], otherwise: Bundle, *given: Any) -> Bundle:
    """`function(*given)` for the listed `rows` of the batch, and `otherwise` for the rest.

    A tensor without dimensions belongs to the whole batch, and passes in and out as it is.
    """
    found = function(*map_tensors(lambda x: x.index_select(0, rows) if x.ndim else x, given))
    return map_tensors(lambda whole, part: whole.index_copy(0, rows, part) if part.ndim else part, otherwise, found)


def select(mask: Tensor, chosen: Bundle, otherwise: Bundle) -> Bundle:
    """`torch.where` on whole bundles, with a mask for their leading dimensions."""
    return map_tensors(lambda a, b: torch.where(mask[(..., *[None] * (a.ndim - mask.ndim))], a, b), chosen, otherwise)


def branch(mask: Tensor, function: Callable[..., Bundle], otherwise: Bundle, *given: Any) -> Bundle:
    """`function(*given)` for the elements in `mask`, and `otherwise` for the rest."""
    if current.tracer is not None:
        return repeat(mask, lambda _, *own: (torch.zeros_like(mask), function(*own)), otherwise, *given)
    return _on_listed(mask.nonzero()[:, 0], len(mask), function, otherwise, *given)


def _on_listed(rows: Tensor, batch: int, function: Callable[..., Bundle], otherwise: Bundle, *given: Any) -> Bundle:
    if len(rows) == batch:
        return function(*given)
    return on_rows(rows, function, otherwise, *given) if len(rows) else otherwise


def attempt(mask: Tensor, function: Callable[..., Bundle], otherwise: Bundle, *given: Any) -> Bundle:
    """As `branch`, for a trial step whose result has an `error`. A trial that is NaN and rejected spoils no gradient.

    A program skips the elements that get no gradient. Autograd would multiply their zero by NaN, so here the others
    run again without them.
    """
    return attempt_one([(mask, function)], otherwise, *given)


def attempt_one(choices: Sequence[tuple[Tensor, Callable[..., Bundle]]], otherwise: Bundle, *given: Any) -> Bundle:
    """`attempt` with each of some masks that do not overlap. Once all elements are taken, no more masks are read."""
    left = len(choices[0][0])
    for mask, function in choices:
        if current.tracer is not None:
            otherwise = branch(mask, function, otherwise, *given)
        elif left and len(rows := mask.nonzero()[:, 0]):
            trial: Any = _on_listed(rows, len(mask), function, otherwise, *given)
            if any(x.requires_grad for x in flatten(trial)) and (wild := mask & ~(trial.error < _HUGE_ERROR)).any():
                again = branch(mask & ~wild, function, otherwise, *given)
                trial = select(wild, map_tensors(Tensor.detach, trial), again)
            otherwise, left = trial, left - len(rows)
    return otherwise


def repeat(going: Tensor, function: Callable[..., tuple[Tensor, Bundle]], state: Bundle, *given: Any) -> Bundle:
    """`going, state = function(state, *given)` for each element, for as long as it is going."""
    if current.tracer is not None:

        def body(*tensors: Tensor) -> list[Tensor]:
            return flatten(function(*unflatten((state, *given), tensors)))

        return unflatten(state, current.tracer.loop(going, body, flatten(state), flatten(given)))
    while len(rows := going.nonzero()[:, 0]):
        going, state = _on_listed(rows, len(going), function, (going, state), state, *given)
    return state


def repeat_times(count: int, function: Callable[..., Bundle], state: Bundle, *given: Any) -> Bundle:
    """`state = function(state, *given)`, that many times. Eagerly this never waits for the device."""
    if current.tracer is None or count == 1:
        for _ in range(count):
            state = function(state, *given)
        return state

    def count_down(counted: tuple[Tensor, Bundle], *own: Any) -> tuple[Tensor, tuple[Tensor, Bundle]]:
        left, state = counted
        return left > 1, (left - 1, function(state, *own))

    left = torch.full((1,), count, device=flatten(state)[0].device)
    _, state = repeat(left > 0, count_down, (left, state), *given)
    return state
