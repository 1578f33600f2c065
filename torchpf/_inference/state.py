"""The filter's state at the end of a call, from which a later call can continue. It can be stored."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from .._checks import require, require_type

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
        doses: `(B, n, 8)`, the doses and infusions that are still to come; or None if the SDE takes none.
        origin: `(B,)`, the t at which the dosing records' own clock reads 0; or None likewise.
    """

    __module__ = "torchpf"  # stored files name the class, so the name must outlive the private layout

    density: Tensor
    time: Tensor
    inputs: Tensor | None
    status: Tensor
    family: str
    channels: int
    first_step: float
    doses: Tensor | None = None
    origin: Tensor | None = None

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
        vars(self).update({field.name: stored.get(field.name, field.default) for field in dataclasses.fields(self)})


def resumed_status(state: Any, t0: Any, prior: Any, signature: str, on_failure: str) -> Tensor:
    """Checks that a call can continue from `state`, and returns the status of its sequences."""
    require_type("state", state, FilterState)
    if t0 is not None or prior is not None:
        raise ValueError("state says where to start, so t0 and prior cannot be given with it.")
    if state.family != signature:
        raise ValueError(f"state belongs to {state.family}, but the model has {signature}.")
    if on_failure == "raise":
        require(state.status.flatten() == 0, lambda b: f'Sequence {b} of state has failed. Use on_failure="mask".')
    return state.status


def no_readings(state: Any, t: Tensor) -> Tensor:
    """An all-NaN y for the times t. Filtering it from `state` gives the forecast."""
    require_type("state", state, FilterState)
    if t.ndim not in (1, 2) or not t.numel():
        raise ValueError(f"t must have a non-empty shape (T,) or (B, T), but has {tuple(t.shape)}.")
    return state.density.new_full((*state.time.shape, t.shape[-1], state.channels), torch.nan)


def require_known_version(name: str, found: Any, newest: int) -> None:
    if found not in range(1, newest + 1):
        raise ValueError(f"This {name} has format {found}, and this torchpf reads up to {newest}. Upgrade torchpf.")


torch.serialization.add_safe_globals([FilterState])
