"""The filter's state at the end of a call, from which a later call can continue. It can be stored."""

import dataclasses
from collections.abc import Iterable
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

    @staticmethod
    def cat(states: Iterable["FilterState"]) -> "FilterState":
        """One state with the sequences of all these, in order. Each keeps its own time."""
        parts = [] if isinstance(states, FilterState) else list(states)
        if not parts:
            raise ValueError("FilterState.cat takes a list of at least one state.")
        for i, part in enumerate(parts):
            require_type(f"Entry {i} of states", part, FilterState)
            if part._kind != parts[0]._kind:
                raise ValueError(
                    f"State {i} has {part._kind}, but state 0 has {parts[0]._kind}. They cannot be joined."
                )
        parts = [part._map(lambda x: x.unsqueeze(0)) if part.density.ndim == 1 else part for part in parts]
        if parts[0].doses is not None:  # each is padded with regimens that give nothing
            most = max(x.doses.shape[1] for x in parts if x.doses is not None)
            parts = [dataclasses.replace(part, doses=_padded(part.doses, most)) for part in parts]
        names = [name for name, value in vars(parts[0]).items() if isinstance(value, Tensor)]
        joined: Any = {name: torch.cat([getattr(part, name) for part in parts]) for name in names}
        return dataclasses.replace(parts[0], **joined)

    @property
    def _kind(self) -> str:
        """In words, all that states must share to be joined."""
        inputs = "no" if self.inputs is None else self.inputs.shape[-1]
        doses = "" if self.doses is None else ", with doses"
        return f"{self.family} on {self.density.device}, {self.channels} channels and {inputs} inputs{doses}"

    def _map(self, function: Any) -> "FilterState":
        changes = {name: function(value) for name, value in vars(self).items() if isinstance(value, Tensor)}
        return dataclasses.replace(self, **changes)

    def __getstate__(self) -> dict[str, Any]:
        return {"version": _VERSION, **vars(self.detach())}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        require_known_version("FilterState", stored.get("version"), _VERSION)
        vars(self).update({field.name: stored.get(field.name, field.default) for field in dataclasses.fields(self)})


def _padded(doses: Any, length: int) -> Tensor:
    return torch.nn.functional.pad(doses, (0, 0, 0, length - doses.shape[1]))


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
