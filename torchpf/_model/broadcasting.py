"""A model function whose result need only broadcast to its shape."""

from typing import Any

import torch
from torch import Tensor


def broadcast_result(function: Any, m: int, t: Tensor, x: Tensor, *u: Tensor) -> Any:
    """The result as `(..., m)`, since the compiler needs a row for each sequence. A misfit is left as it is."""
    result, shape = function(t, x, *u), (*x.shape[:-1], m)
    if isinstance(result, int | float):
        return x.new_full(shape, result)
    return result.expand(shape) if torch.is_tensor(result) and _broadcasts(result.shape, shape) else result


def _broadcasts(found: torch.Size, shape: tuple[int, ...]) -> bool:
    """A result that has lost its last dimension must not pass because the nodes are as many as the channels."""
    if len(found) == len(shape):
        return all(size in (1, full) for size, full in zip(found, shape, strict=True))
    one_row = found.numel() == 1 or (found.numel() == found[-1] == shape[-1] and found != shape[:-1])
    return len(found) < len(shape) and one_row
