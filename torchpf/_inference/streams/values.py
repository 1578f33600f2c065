"""What a stream carries, takes and gives at each step, and how those lie in the vectors of its program."""

import dataclasses
import enum
from typing import NamedTuple

import torch
from torch import Tensor

from ..._bundles import flatten
from ..state import FilterState


class Carried(NamedTuple):
    """The tensors of a `FilterState`. If there are no inputs, they have no columns."""

    density: Tensor
    time: Tensor
    inputs: Tensor
    status: Tensor


def carried_by(state: FilterState) -> Carried:
    inputs = state.density[:, :0] if state.inputs is None else state.inputs
    return Carried(state.density, state.time, inputs, state.status)


class Given(NamedTuple):
    """One row for each sequence: y `(B, m)`, t `(B,)` and the inputs `(B, k)`. NaN in t leaves a sequence out."""

    y: Tensor
    t: Tensor
    inputs: Tensor

    def fits(self, before: Carried) -> Tensor:
        """Whether an ordinary call would take each sequence's row."""
        in_order = (self.t.abs() < torch.inf) & ~(self.t < before.time)
        return in_order & ~self.y.isinf().any(-1) & (self.inputs.abs() < torch.inf).all(-1)


def conformed(state: FilterState, like: Given | None) -> FilterState:
    """With the dtype, the device, the channels and the inputs of a row."""
    if like is None:
        return state
    state, k = state.to(like.y.device), like.inputs.shape[-1]
    if state.inputs is not None and state.inputs.shape[-1] != k:
        raise ValueError(f"The state was reached with {state.inputs.shape[-1]} inputs, but the stream is given {k}.")
    unknown = like.y.new_full((len(state.time), k), torch.nan) if k else None
    inputs = unknown if state.inputs is None else state.inputs.to(like.y)
    return dataclasses.replace(state, density=state.density.to(like.y), inputs=inputs, channels=like.y.shape[-1])


class Concern(enum.IntEnum):
    """How a step of the program falls short of an ordinary call."""

    NONE = 0
    WARNING = 1  # the result is the same, but the call would warn of it
    SEARCH = 2  # the call would go on to the adaptive update
    PULSE = 3  # the call would cut the interval at a smooth pulse


class Report(NamedTuple):
    """The result of a step. Heads give no covariance, which would be mostly zeros."""

    concern: Tensor
    status: Tensor
    log_likelihood: Tensor
    mean: Tensor
    std: Tensor
    covariance: Tensor | None = None


Shapes = tuple[tuple[int, ...], ...]  # of each tensor of a bundle, for one sequence


def shapes_of(bundle: tuple[Tensor, ...]) -> Shapes:
    return tuple(tuple(x.shape[1:]) for x in bundle)


def packed(bundle: tuple[Tensor | None, ...]) -> Tensor:
    """Its tensors side by side, in float64."""
    return torch.cat([x.double().reshape(len(x), x.shape[1:].numel()) for x in flatten(bundle)], -1)


def places(shapes: Shapes) -> list[slice]:
    """The columns of each tensor in what `packed` gives."""
    ends = torch.tensor([torch.Size(shape).numel() for shape in shapes]).cumsum(0).tolist()
    return list(map(slice, [0, *ends], ends))


def unpacked(vectors: Tensor, shapes: Shapes) -> list[Tensor]:
    parts = vectors.split([torch.Size(shape).numel() for shape in shapes], -1)
    return [x.reshape(len(vectors), *shape) for x, shape in zip(parts, shapes, strict=True)]
