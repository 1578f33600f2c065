"""The numbers that a model's parts hold: learnable, constant, or computed elsewhere."""

import threading
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import torch
from jaxtyping import Float
from torch import Tensor, nn

from .._algebra.linalg import cholesky
from .._checks import as_tensor, require, require_entries


class Link(NamedTuple):
    """Between a value as the user sees it, and the number without limits that is stored for it."""

    value: Callable[[Tensor], Tensor]
    stored: Callable[[Tensor], Tensor]


PLAIN, LOG = Link(torch.positive, torch.positive), Link(torch.exp, torch.log)
LOGIT = Link(torch.sigmoid, torch.logit)


class _Current(threading.local):
    """While a `Population` calls a model's function: the effect `(..., 1)` on each random constant, by its id."""

    effects: Mapping[int, Tensor] | None = None


current = _Current()


class Positive(nn.Module):
    """A learnable positive value, stored as its logarithm: for a `std`, a `diffusion`, or a prior's mean or weights.

    Args:
        value: Where it starts: a number or a tensor of any shape. `.value` reads the current one.

    >>> Positive([0.5, 2.0]).value.tolist()
    [0.5, 2.0]
    """

    _link: ClassVar[Link] = LOG
    _stored_as: ClassVar[str] = "log_value"  # the parameter's name
    log_value: Tensor

    def __init__(self, value: Any) -> None:
        super().__init__()
        tensor = as_tensor(name := f"{type(self).__name__}'s value", value).detach()
        self._require_in_range(name, tensor)
        own_dtype = isinstance(value, Tensor) and value.is_floating_point()
        device = value.device if isinstance(value, Tensor) else torch.get_default_device()
        dtype = tensor.dtype if own_dtype else torch.get_default_dtype()
        setattr(self, self._stored_as, nn.Parameter(self._link.stored(tensor.double()).to(device, dtype)))

    @property
    def value(self) -> Tensor:
        if current.effects is not None and id(self) in current.effects:
            raise ValueError(
                "A function of the model reads the .value of a random constant, which is only its typical value. "
                "Make that function with share, and take the constant as an argument."
            )
        return self._link.value(self._stored)

    def extra_repr(self) -> str:
        return f"shape={tuple(self._stored.shape)}"

    @property
    def _stored(self) -> Tensor:
        return getattr(self, self._stored_as)

    def _require_in_range(self, name: str, value: Tensor) -> None:
        require_positive(name, value)


class Fraction(Positive):
    """A learnable value between 0 and 1, stored as its log-odds. It can stand wherever a `Positive` can.

    >>> round(Fraction(0.8).value.item(), 6)
    0.8
    """

    _link, _stored_as = LOGIT, "log_odds"

    @property
    def log_value(self) -> Tensor:  # type: ignore[override]
        return nn.functional.logsigmoid(self._stored)

    def _require_in_range(self, name: str, value: Tensor) -> None:
        require_entries(name, value, (value > 0) & (value < 1), "strictly between 0 and 1")


class Part(nn.Module):
    """A part of a model. It keeps the numbers that it is given in float64, so that none is rounded."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """`to("mps")` leaves those on the CPU, where the filter runs for a device without float64."""

        def moved(tensor: Tensor) -> Tensor:
            try:
                return fn(tensor)
            except TypeError:
                if tensor.dtype != torch.float64 or not any(tensor is own for own in self.buffers(recurse=False)):
                    raise
                return tensor

        return super()._apply(moved, recurse)


def register(owner: nn.Module, name: str, value: Any) -> None:
    """Registers a parameter or a `Positive` on `owner`. Any other value becomes a buffer, and keeps its graph."""
    if value is None or isinstance(value, nn.Parameter | Positive):
        setattr(owner, name, value)
    else:
        tensor = as_tensor(f"{type(owner).__name__}'s {name}", value)
        owner.register_buffer(name, tensor if tensor.is_floating_point() else tensor.double())


def read(held: Tensor | Positive) -> Tensor:
    return held.value if isinstance(held, Positive) else held


def stored(held: Tensor | Positive) -> tuple[Tensor, Link]:
    """The number that is stored for a value, and the link between the two."""
    return (held._stored, held._link) if isinstance(held, Positive) else (held, PLAIN)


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
