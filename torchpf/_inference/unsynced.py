"""What a call with `sync=False` needs, since it may neither read from the device nor copy to it."""

from typing import Any

import torch
from torch import Tensor

from .._checks import Checks, require_double
from .._model.prior import Prior
from .._status import Status
from .state import FilterState


def require_no_need_to_read(
    model: Any, y: Any, prior: Prior | None, state: FilterState | None, own_needs: Any = (), **given: Any
) -> None:
    """Raises unless the call can avoid a sync. `own_needs` maps more conditions, in words, to whether they hold."""
    needs = {
        'on_failure="mask", since it cannot raise for a sequence': model.on_failure == "mask",
        **dict(own_needs),
        "torch.no_grad() or inference_mode(), since a failure would spoil the gradients": not torch.is_grad_enabled(),
        "y as a tensor": isinstance(y, Tensor),
    }
    if missing := [need for need, met in needs.items() if not met]:
        raise ValueError(f"sync=False needs {'; and '.join(missing)}.")
    require_double("y", y.device)
    if isinstance(state, FilterState):
        given |= {f"state.{name}": x for name, x in vars(state).items() if isinstance(x, Tensor)}
    for owner, module in (("model", model), ("prior", prior)):
        if isinstance(module, torch.nn.Module):
            given |= dict(module.named_parameters(owner)) | dict(module.named_buffers(owner))
    for name, value in given.items():
        if value is not None and not (isinstance(value, Tensor) and value.device == y.device):
            found = f"on {value.device}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
            raise ValueError(f"sync=False needs {name} as a tensor on {y.device}, where y is, but it is {found}.")


def refuse_invalid(status: Tensor, checks: Checks) -> Tensor:
    """Sets the status `(B,)` to INVALID_ARGUMENT for each sequence whose arguments failed the `checks`."""
    return status.masked_fill((status == 0) & ~checks.passed(status.shape[0]), int(Status.INVALID_ARGUMENT))
