"""Conversion and checking of what users pass in."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor


def has_values(tensor: Tensor) -> bool:
    """False for meta and fake tensors, which carry a shape and nothing to check."""
    return tensor.untyped_storage().device.type != "meta"


def as_tensor(name: str, value: Any) -> Tensor:
    """A tensor as it is, an array in its own dtype, and Python floats in float64."""
    if not isinstance(value, Tensor):
        try:
            value = torch.from_numpy(np.array(value))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a tensor or a rectangular array of numbers: {error}") from None
    if value.is_complex():
        raise ValueError(f"{name} must be real, but has dtype {value.dtype}.")
    return value


def require(holds: Tensor, message: Callable[..., str]) -> None:
    """Raise `ValueError(message(*index))` for the first index at which `holds` is false."""
    if has_values(holds) and not holds.all():
        raise ValueError(message(*(~holds).nonzero()[0].tolist()))


def require_first_derivative(option: str) -> None:
    """For a backward pass that leaves no graph. Without this, a second derivative could silently lack its part."""
    if torch.is_grad_enabled():
        raise RuntimeError(f"A filter with {option} cannot be differentiated twice, which create_graph=True asks for.")


def require_entries(name: str, value: Tensor, holds: Tensor, constraint: str) -> None:
    """Name the first entry of `value` that breaks `constraint`."""

    def message(*index: int) -> str:
        entry = f"entry {list(index)}" if index else "it"
        return f"{name} must be {constraint}, but {entry} is {value[index].item():g}."

    require(holds, message)


def require_integer(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, but is {value!r}.")


def require_degree(degree: Any, least: int) -> None:
    require_integer("degree", degree, least)
    if degree % 2:
        raise ValueError(f"degree must be even, but is {degree}.")
