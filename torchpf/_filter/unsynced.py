"""What a call with `sync=False` needs, since it may neither read from the device nor copy to it."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._checks import require_double
from .._model.prior import Prior
from .._model.sensor import GaussianSensor
from .solver import FIXED_TABLEAUS
from .state import FilterState

if TYPE_CHECKING:
    from .module import ProjectionFilter


def require_no_need_to_read(
    model: "ProjectionFilter", y: Any, t: Any, inputs: Any, t0: Any, prior: Prior | None, state: FilterState | None
) -> None:
    needs = {
        'on_failure="mask", since it cannot raise for a sequence': model.on_failure == "mask",
        'fixed steps, such as Solver("rk4", steps=2)': model.solver.method in FIXED_TABLEAUS,
        "degree=2": model.family.normal,
        "a GaussianSensor": isinstance(model.sensor, GaussianSensor),
        "torch.no_grad() or inference_mode(), since a failure would spoil the gradients": not torch.is_grad_enabled(),
        "y as a tensor": isinstance(y, Tensor),
    }
    if missing := [need for need, met in needs.items() if not met]:
        raise ValueError(f"sync=False needs {'; and '.join(missing)}.")
    require_double("y", y.device)
    given = {"t": t, "inputs": inputs, "t0": t0, "the SDE's breaks": model.sde.breaks}
    if isinstance(state, FilterState):
        given |= {f"state.{name}": x for name, x in vars(state).items() if isinstance(x, Tensor)}
    for owner, module in (("model", model), ("prior", prior)):
        if isinstance(module, torch.nn.Module):
            given |= dict(module.named_parameters(owner)) | dict(module.named_buffers(owner))
    for name, value in given.items():
        if value is not None and not (isinstance(value, Tensor) and value.device == y.device):
            found = f"on {value.device}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
            raise ValueError(f"sync=False needs {name} as a tensor on {y.device}, where y is, but it is {found}.")
