"""How the user's model functions are called, and what they may return."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor


class ModelError(ValueError):
    """A model function or constant does not fit the data. The filter adds the sequence and the step."""


class When(NamedTuple):
    """The time `(...)` and the inputs `(..., k)` of each member of a batch."""

    t: Tensor
    inputs: Tensor | None

    def call(self, name: str, function: Callable[..., Any], x: Float[Tensor, "... nodes d"]) -> Any:
        """`function(t, x)` or `function(t, x, u)`, all with the leading dimensions of x."""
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
    """One row `(..., m)` of each sequence. Where `observed` is false, `y` holds zero."""

    when: When
    y: Tensor
    observed: Tensor
    power: Tensor | None = None  # (...,), to which a likelihood with additive noise is raised


def checked_result(name: str, result: Any, x: Tensor, fits: bool, expected: str) -> Tensor:
    """What a model function returned, in the dtype of x."""
    if not fits:
        found = f"shape {tuple(result.shape)}" if torch.is_tensor(result) else f"a {type(result).__name__}"
        message = f"{name} must return {expected}, but returned {found} for x of shape {tuple(x.shape)}."
        if torch.is_tensor(result) and result.ndim > x.ndim:
            message += " t and named constants are (..., 1), so take a state as x[..., :1], and join with torch.cat."
        raise ModelError(message)
    return result.to(x.dtype)
