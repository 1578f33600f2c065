"""Runs a step along a batch of sequences, as `jax.lax.scan` does: in one compiled call if it can, or else in a loop."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._bundles import Bundle, flatten, map_tensors, unflatten
from .._status import ModelError
from .recompute import recomputed
from .runners import active_runner


def scan(
    step: Callable[[Any, Bundle, Any], tuple[Bundle, Any]],
    constants: Any,
    carry: Bundle,
    rows: Any,
    *,
    traceable: bool = True,
    checkpoint: int = 0,
    until: Callable[[Bundle], bool] | None = None,
) -> tuple[Bundle, Any]:
    """`carry, result = step(constants, carry, row)` for each row. Gives the last carry, and the results `(B, T, ...)`.

    Args:
        rows: A bundle of tensors `(B, T, ...)`. Unless it is `traceable`, it may also hold lists of T entries.
        traceable: Whether the step is free of branches on values, other than those of `_compiler.control`.
        checkpoint: Keep the carry only every so many rows, and run the rows between again in the backward pass.
        until: Once this is true of the carry the results are of no use, so the loop may just repeat the last.
    """

    def segment(first: int, carry: Bundle, rows: Any) -> tuple[Bundle, Any]:
        if (
            traceable
            and (runner := active_runner()).scans(step)
            and (found := runner.scan(step, constants, carry, rows))
        ):
            carries, results = found
            return map_tensors(lambda x: x[:, -1], carries), results
        columns, results = list(zip(*map(_columns, flatten(rows)), strict=True)), []
        for column in columns:
            try:
                carry, result = step(constants, carry, unflatten(rows, column))
            except ModelError as error:
                error.row = first + len(results)
                raise
            results.append(result)
            if until is not None and until(carry):
                break
        return carry, map_tensors(_stack, *results, *[results[-1]] * (len(columns) - len(results)))

    if not checkpoint:
        return segment(0, carry, rows)
    parts = []
    for index, own in enumerate(zip(*(_segments(x, checkpoint) for x in flatten(rows)), strict=True)):
        carry, part = recomputed(functools.partial(segment, index * checkpoint), carry, unflatten(rows, own))
        parts.append(part)
    return carry, map_tensors(lambda *own: torch.cat(own, 1), *parts)


def _segments(series: Tensor | list[Any], length: int) -> Sequence[Any]:
    if isinstance(series, list):
        return [series[first : first + length] for first in range(0, len(series), length)]
    return series.split(length, 1)


def _columns(series: Tensor | list[Any]) -> Sequence[Any]:
    """Unbinding once keeps the backward pass linear in T, where indexing at each step would not."""
    if isinstance(series, list):
        return series
    if _batch_is_innermost(series):
        return [x.movedim(-1, 0) for x in series.movedim(0, -1).unbind()]
    return series.transpose(0, 1).contiguous().unbind()


def _stack(*columns: Tensor) -> Tensor:
    if _batch_is_innermost(columns[-1]):
        return torch.stack([x.movedim(0, -1) for x in columns]).movedim(-1, 0)
    return torch.stack(columns, 1)


def _batch_is_innermost(tensor: Tensor) -> bool:
    """With tiny matrices, that layout in memory keeps torch's inner loops long. So it is kept where it is found."""
    return tensor.ndim > 1 and tensor.stride(0) == 1 and tensor.stride(-1) == tensor.shape[0] > 1
