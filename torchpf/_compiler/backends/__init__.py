"""What runs a `Schedule`. A backend is a class with the methods of `Backend`, and `cpu/` holds the default one.

`cuda/` holds that for NVIDIA's GPUs. Both use `source/`, which writes a schedule as C. `layout.py` places the uniform
values and their gradients for all three, and `storage.py` keeps what is built.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from torch import Size, Tensor

from ..ir.schedule import Schedule

# Takes the gradients of the differentiable results, with None for zeros, and tensors to fill with the gradients of the
# differentiable arguments. Returns the gradient of the shared numbers.
Backward = Callable[[list[Tensor | None], list[Tensor]], Tensor]


class Step(NamedTuple):
    """One step of a program on fixed arrays, for a caller who counts microseconds.

    Both arrays are in float64, with a row for each sequence that holds the entries of all its arguments or results.
    """

    inputs: np.ndarray
    outputs: np.ndarray
    run: Callable[[], None]  # fills the outputs, and then copies those that are carried over the first inputs


class Backend(Protocol):
    def __init__(self, schedule: Schedule) -> None: ...

    @staticmethod
    def require() -> None:
        """Raises `Unsupported` if the backend cannot work on this computer. It is asked before any tracing."""

    def run(self, shared: Tensor, arguments: list[Tensor], results: list[Tensor], leading: Size) -> Backward:
        """Fills the results, and returns the backward pass. The tensors are contiguous, and `shared` is in float64.

        They start with the `leading` dimensions (B,) or (B, T), but for the carried arguments, which have no T.
        """

    def bind(self, shared: Tensor, batch: int) -> Step:
        """A step with no gradient, for that many sequences and a copy of the shared numbers."""
