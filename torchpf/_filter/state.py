"""Where a stream stands, in a form that can be stored."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

_VERSION = 1


@dataclasses.dataclass(frozen=True, eq=False)
class FilterState:
    """Pass it as `state=` to go on, or to `forecast`. `torch.save` and `torch.load` keep it whole.

    Attributes:
        density: `(B, size)`, a state of `model.flow`.
        time: `(B,)`, in float64. NaN for a sequence that has not begun.
        inputs: `(B, k)`, which hold until the next time; or None.
        status: `(B,)`. A sequence that has failed stays failed.
        family: Which family `density` belongs to.
        channels: The number of channels in y.
        first_step: The fraction of the next interval that an adaptive solver tries first.
    """

    __module__ = "torchpf"  # stored files name the class, so the name must outlive the private layout

    density: Tensor
    time: Tensor
    inputs: Tensor | None
    status: Tensor
    family: str
    channels: int
    first_step: float

    def detach(self) -> "FilterState":
        """The same state without its graph, for truncated backpropagation."""
        return self._map(Tensor.detach)

    def to(self, device: torch.device | str) -> "FilterState":
        return self._map(lambda tensor: tensor.to(device))

    def __getitem__(self, sequences: Any) -> "FilterState":
        """The state of some of the sequences."""
        if self.density.ndim == 1:
            raise IndexError("This state is of one sequence, and has no batch dimension.")
        return self._map(lambda tensor: tensor[sequences])

    def _map(self, function: Any) -> "FilterState":
        changes = {name: function(value) for name, value in vars(self).items() if isinstance(value, Tensor)}
        return dataclasses.replace(self, **changes)

    def __getstate__(self) -> dict[str, Any]:
        return {"version": _VERSION, **vars(self.detach())}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        require_known_version("FilterState", stored.get("version"), _VERSION)
        vars(self).update({field.name: stored[field.name] for field in dataclasses.fields(self)})


def require_known_version(name: str, found: Any, newest: int) -> None:
    if found not in range(1, newest + 1):
        raise ValueError(f"This {name} has format {found}, and this torchpf reads up to {newest}. Upgrade torchpf.")


torch.serialization.add_safe_globals([FilterState])
