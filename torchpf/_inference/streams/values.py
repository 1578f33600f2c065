"""What a stream carries, takes and gives at each step, and how those lie in the vectors of its program."""

import dataclasses
import enum
import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._bundles import flatten
from ..._timeline.regimens import Regimens
from ..state import FilterState

REGIMENS = 8  # runs of doses that a program can have pending at once
ONE, ALL = 0, slice(None)  # indices that take results to the shape of y, which may lack B
NO_COVARIANCE = "A stream of heads gives no covariance. Use std, or forecast from its state."


class Carried(NamedTuple):
    """The tensors of a `FilterState`, at fixed sizes. Those that it lacks have no entries."""

    density: Tensor
    time: Tensor
    inputs: Tensor
    status: Tensor
    doses: Tensor

    @classmethod
    def of(cls, state: FilterState) -> "Carried":
        none = state.density[:, :0]
        doses = none if state.doses is None else pad(state.doses, (0, 0, 0, max(0, REGIMENS - state.doses.shape[1])))
        return cls(state.density, state.time, none if state.inputs is None else state.inputs, state.status, doses)

    @staticmethod
    def holds(state: FilterState) -> bool:
        """False if too many doses are pending, or if a reset has put the clock of the dosing records back."""
        if state.doses is None or state.origin is None:
            return True
        return state.doses.shape[1] <= REGIMENS and not state.origin.any()

    def into(self, like: FilterState) -> FilterState:
        inputs, doses = (x if x.shape[1] else None for x in (self.inputs.to(like.density), self.doses))
        density, status = self.density.to(like.density), self.status.long()
        return dataclasses.replace(like, density=density, time=self.time, inputs=inputs, status=status, doses=doses)


class Given(NamedTuple):
    """One row for each sequence. NaN in t `(B,)` leaves a sequence out. The others are `(B, n)`, where n may be 0."""

    y: Tensor
    t: Tensor
    inputs: Tensor
    records: Tensor  # the last columns of the inputs of a model with doses

    def fits(self, time: Tensor) -> Tensor:
        """Whether an ordinary call would take each sequence's row, after a row at that time."""
        finite = torch.cat([self.t.unsqueeze(-1), self.inputs, self.records[:, :-1]], -1).abs() < torch.inf
        marked = self.records[:, -1:] == -torch.inf
        return finite.all(-1) & marked.all(-1) & ~self.y.isinf().any(-1) & ~(self.t < time)

    def as_arguments(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """y, t and the inputs, for a call."""
        inputs = torch.cat([self.inputs, self.records], -1).unsqueeze(1)
        return self.y.unsqueeze(1), self.t.unsqueeze(1), inputs if inputs.shape[-1] else None

    def to(self, dtype: torch.dtype) -> "Given":
        return Given(self.y.to(dtype), self.t, self.inputs.to(dtype), self.records.to(dtype))


class Concern(enum.IntEnum):
    """How a step of the program falls short of an ordinary call."""

    NONE = 0
    WARNING = 1  # the result is the same, but the call would warn of it
    SEARCH = 2  # the call would go on to the adaptive update
    PULSE = 3  # the call would cut the interval at a smooth pulse
    RECORD = 4  # the dosing record is more than a dose, or there is no room for it


class Report(NamedTuple):
    """The result of a step. Heads give no covariance, which would be mostly zeros."""

    concern: Tensor
    status: Tensor
    gated: Tensor
    log_likelihood: Tensor
    mean: Tensor
    std: Tensor
    covariance: Tensor | None = None


def conformed(state: FilterState, like: Given | None) -> FilterState:
    """With the dtype, the device, the channels and the inputs of a row, and a table for any doses."""
    if like is None:
        return state
    state, k = state.to(like.y.device), like.inputs.shape[-1]
    if state.inputs is not None and state.inputs.shape[-1] != k:
        raise ValueError(f"The state was reached with {state.inputs.shape[-1]} inputs, but the stream is given {k}.")
    unknown = like.y.new_full((len(state.time), k), torch.nan) if k else None
    inputs = unknown if state.inputs is None else state.inputs.to(like.y)
    state = dataclasses.replace(state, density=state.density.to(like.y), inputs=inputs, channels=like.y.shape[-1])
    if like.records.shape[-1] and state.doses is None:
        doses = state.time.new_zeros(len(state.time), 0, len(Regimens._fields))
        return dataclasses.replace(state, doses=doses, origin=torch.zeros_like(state.time))
    return state


def joined(*states: FilterState) -> FilterState:
    """As `FilterState.cat`. Sequences that have not begun take the channels, inputs and doses of the others."""
    if (begun := next((state for state in states if state.channels), None)) is not None:
        row = Carried.of(begun)
        like = Given(row.density.new_zeros(0, begun.channels), row.time, row.inputs, row.doses.flatten(1))
        states = tuple(state if state.channels else conformed(state, like) for state in states)
    return FilterState.cat(states)


Shapes = tuple[tuple[int, ...], ...]  # of each tensor of a bundle, for one sequence


def shapes_of(bundle: tuple[Tensor, ...]) -> Shapes:
    return tuple(tuple(x.shape[1:]) for x in bundle)


def packed(bundle: tuple[Tensor | None, ...]) -> Tensor:
    """Its tensors side by side, in float64."""
    return torch.cat([x.double().reshape(len(x), x.shape[1:].numel()) for x in flatten(bundle)], -1)


def places(shapes: Shapes) -> list[slice]:
    """The columns of each tensor in what `packed` gives."""
    ends = list(itertools.accumulate(map(math.prod, shapes)))
    return list(map(slice, [0, *ends], ends))


def unpacked(vectors: Tensor, shapes: Shapes) -> list[Tensor]:
    return [vectors[:, at].reshape(len(vectors), *shape) for at, shape in zip(places(shapes), shapes, strict=True)]
