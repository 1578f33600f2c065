"""The numbers that a model's parts hold: learnable, constant, or computed elsewhere."""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn

from .._algebra.linalg import cholesky
from .._checks import as_tensor, require, require_entries


class Positive(nn.Module):
    """A learnable positive value, stored as its logarithm: for a `std`, a `diffusion`, or a prior's mean or weights.

    Args:
        value: Where it starts: a number or a tensor of any shape. `.value` reads the current one.

    >>> Positive([0.5, 2.0]).value.tolist()
    [0.5, 2.0]
    """

    def __init__(self, value: Any) -> None:
        super().__init__()
        tensor = as_tensor("Positive's value", value).detach()
        require_positive("Positive's value", tensor)
        own_dtype = isinstance(value, Tensor) and value.is_floating_point()
        device = value.device if isinstance(value, Tensor) else torch.get_default_device()
        dtype = tensor.dtype if own_dtype else torch.get_default_dtype()
        self.log_value = nn.Parameter(tensor.double().log().to(device, dtype))

    @property
    def value(self) -> Tensor:
        return self.log_value.exp()

    def extra_repr(self) -> str:
        return f"shape={tuple(self.log_value.shape)}"


def register(owner: nn.Module, name: str, value: Any) -> None:
    """Registers a parameter or a `Positive` on `owner`. Any other value becomes a buffer, and keeps its graph."""
    if value is None or isinstance(value, nn.Parameter | Positive):
        setattr(owner, name, value)
    else:
        tensor = as_tensor(f"{type(owner).__name__}'s {name}", value)
        owner.register_buffer(name, tensor if tensor.is_floating_point() else tensor.double())


def read(held: Tensor | Positive) -> Tensor:
    return held.value if isinstance(held, Positive) else held


def require_positive(name: str, value: Tensor) -> None:
    require_entries(name, value, (value > 0) & (value < torch.inf), "positive and finite")


def require_one_of(owner: str, **options: Any) -> None:
    if sum(value is not None for value in options.values()) != 1:
        raise ValueError(f"{owner} takes exactly one of {' and '.join(options)}.")


def checked_cholesky(name: str, matrix: Tensor, axes: tuple[str, ...] = ("sequence",)) -> Float[Tensor, "... n n"]:
    """The Cholesky factor in float64. An error names the matrix that has none, by the `axes` of the batch."""
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"{name} must be a square matrix, but has shape {tuple(matrix.shape)}.")
    require_entries(name, matrix, matrix.isfinite(), "finite")
    matrix = matrix.double()
    deviations = matrix.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    symmetric = (matrix - matrix.mT).abs() <= 1e-3 * deviations.unsqueeze(-1) * deviations.unsqueeze(-2)
    lower = cholesky((matrix + matrix.mT) / 2)

    def message(*index: int) -> str:
        index = index[:-1]
        which = ", ".join(f"{axis} {i}" for axis, i in zip(axes[-len(index) :], index, strict=False))
        return f"{name} must be symmetric and positive definite, but is not" + (f" for {which}." if which else ".")

    require((symmetric.all(-1).all(-1) & ~lower.isnan().flatten(-2).any(-1)).unsqueeze(-1), message)
    return lower
