"""How the user's model functions are called, and what they may return."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from .._algebra.frame import Tilt
from .._status import ModelError


class When(NamedTuple):
    """The time `(...)` and the inputs `(..., k)` of each sequence in a batch."""

    t: Tensor
    inputs: Tensor | None
    inflow: Tensor | None = None  # (..., d): what infusions add to the drift
    bolus: Tensor | None = None  # (..., d): what doses add to the state, in a jump
    bolus_only: Tensor | None = None  # (...,): where a jump leaves out the SDE's own
    limits: Tensor | None = None  # (..., 2, m): a low and a high that replace the sensor's, where either is finite

    def call(self, name: str, function: Callable[..., Any], x: Float[Tensor, "... nodes d"]) -> Any:
        """Calls `function(t, x)` or `function(t, x, u)`, with t and u expanded to the leading dimensions of x."""
        leading = x.shape[:-1]
        arguments = [self.t.to(x.dtype)[..., None, None].expand(*leading, 1), x]
        if self.inputs is not None:
            arguments.append(self.inputs.unsqueeze(-2).expand(*leading, -1))
        try:
            return function(*arguments)
        except (TypeError, RuntimeError, IndexError) as error:
            signature = "(t, x)" if self.inputs is None else "(t, x, u)"
            shapes = ", ".join(str(tuple(argument.shape)) for argument in arguments)
            error.add_note(f"torchpf called {name}{signature} with {x.dtype} tensors of shapes {shapes}.")
            raise


class Reading(NamedTuple):
    """One measurement `(..., m)` of each sequence. Where `observed` is false, `y` holds zero."""

    when: When
    y: Tensor
    observed: Tensor
    power: Tensor | None = None  # (...,): the update uses the likelihood to this power. For additive noise only.
    tilt: Tilt | None = None  # a term that the smoother by gradients adds to the log-likelihood


def checked_result(name: str, result: Any, x: Tensor, fits: bool, expected: str) -> Tensor:
    """Returns what a model function gave in the dtype of x, or unless it `fits` raises with the `expected` shape."""
    if not fits:
        found = f"shape {tuple(result.shape)}" if torch.is_tensor(result) else f"a {type(result).__name__}"
        message = f"{name} must return {expected}, but returned {found} for x of shape {tuple(x.shape)}."
        if torch.is_tensor(result) and result.ndim > x.ndim:
            message += " t and named constants are (..., 1), so take a state as x[..., :1], and join with torch.cat."
        raise ModelError(message)
    return result.to(x.dtype)


def broadcast_result(function: Any, m: int, t: Tensor, x: Tensor, *u: Tensor) -> Any:
    """Expands the result to `(..., m)` if it can, since the compiler needs a row for each sequence."""
    result, shape = function(t, x, *u), (*x.shape[:-1], m)
    if isinstance(result, int | float):
        return x.new_full(shape, result)
    return result.expand(shape) if torch.is_tensor(result) and _broadcasts(result.shape, shape) else result


def _broadcasts(found: torch.Size, shape: tuple[int, ...]) -> bool:
    """Stricter than torch: a result that lacks its last dimension fails even if there are as many nodes as channels."""
    if len(found) == len(shape):
        return all(size in (1, full) for size, full in zip(found, shape, strict=True))
    one_row = found.numel() == 1 or (found.numel() == found[-1] == shape[-1] and found != shape[:-1])
    return len(found) < len(shape) and one_row
