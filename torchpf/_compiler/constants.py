"""The nested tuples that a compiled function takes besides its members."""

from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from .watch import UserFunction


def flatten(constants: Any) -> tuple[Hashable, list[Tensor], list[UserFunction]]:
    """What a program depends on, the tensors, and the foreign functions. An object may give a `fingerprint`."""
    tensors: list[Tensor] = []
    foreigns: list[UserFunction] = []

    def structure(value: Any) -> Hashable:
        if isinstance(value, tuple):
            return type(value), *map(structure, value)
        if isinstance(value, Tensor):
            tensors.append(value)
            return value.shape, value.dtype, value.requires_grad and torch.is_grad_enabled()
        if isinstance(value, UserFunction):
            foreigns.append(value)
            return UserFunction
        return getattr(value, "fingerprint", value)

    return structure(constants), tensors, foreigns


def replace_tensors(constants: Any, function: Callable[[Tensor], Tensor]) -> Any:
    if isinstance(constants, tuple):
        parts = (replace_tensors(part, function) for part in constants)
        return getattr(constants, "_make", tuple)(parts)
    return function(constants) if isinstance(constants, Tensor) else constants
