"""What runs a `Schedule`. A backend is a class with the methods of `Backend`, and `cpu/` holds the default one."""

from collections.abc import Sequence
from typing import Any, Protocol

from torch import Tensor

from ..ir.schedule import Schedule


class Backend(Protocol):
    """Tensors are contiguous, in the order of the schedule's `Signature`, and the caller allocates the results."""

    def __init__(self, schedule: Schedule) -> None: ...

    @staticmethod
    def require() -> object:
        """Raises `Unsupported` if the backend cannot work on this computer. It is asked before any tracing."""

    def forward(
        self, shared: Tensor, arguments: Sequence[Tensor], results: Sequence[Tensor], batch: int, steps: int
    ) -> Any:
        """Fills the results, and returns what `backward` needs saved. `shared` is a float64 vector."""

    def backward(self, saved: Any, grad_results: Sequence[Tensor | None], grad_arguments: Sequence[Tensor]) -> Tensor:
        """Fills `grad_arguments` and returns the gradient of `shared`. Only differentiable tensors are listed.

        None stands for zeros. The gradient of a carried argument also adds to that of the step before's result.
        """
