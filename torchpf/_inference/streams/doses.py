"""Doses in a program: a table of fixed size holds the regimens that are pending, and each of their events ends a piece.

`_timeline/dosing.py` lays out the same events for whole sequences. Resets, steady states and censoring are left to it.
"""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._checks import Checks
from ..._compiler import UserFunction
from ..._compiler.control import select
from ..._model.calling import When
from ..._model.records import Records
from ..._timeline.regimens import Regimens, regimens_of
from .values import Given, packed


class Pending(NamedTuple):
    """Each field is `(B, REGIMENS)`. The counts are of doses since the row before."""

    regimens: Regimens
    begun: Tensor
    over: Tensor

    @property
    def table(self) -> Tensor:
        """As `FilterState.doses`."""
        return torch.stack(self.regimens.without_first(self.over), -1)


class Admitted(NamedTuple):
    pending: Pending
    invalid: Tensor  # whether the model gives the row's dose a value out of range
    declined: Tensor  # whether the record needs an ordinary call


class Due(NamedTuple):
    """When each regimen's next dose starts, and when its oldest infusion ends. Infinity if that is after the row."""

    start: Tensor
    end: Tensor

    @property
    def first(self) -> Tensor:
        return self.start.minimum(self.end).amin(-1)


class Dosing(NamedTuple):
    read: UserFunction  # of a row's time, inputs and record: its regimen, whether that is valid, and whether it fits
    states: int
    eps: float  # of the records
    own_jump: bool  # whether the SDE has one, besides the boluses

    @classmethod
    def of(cls, sde: Any, states: int, example: Given) -> "Dosing":
        examples = example.t, example.inputs[0], example.records[0]
        read = UserFunction(functools.partial(_regimen, sde.doses, states), examples, computed=-1)
        return cls(read, states, torch.finfo(example.y.dtype).eps, sde.jump is not None)

    def admit(self, table: Tensor, given: Given) -> Admitted:
        """Puts the row's own regimen in the first free place."""
        records, found = Records.of(given.records), self.read(given.t.unsqueeze(-1), given.inputs, given.records)
        dosed, free = records.compartment > 0, ~(Regimens._make(table.unbind(-1)).doses > 0)
        table = select(dosed.unsqueeze(-1) & free & (free.cumsum(-1) == 1), found[:, None, :-2], table)
        special = torch.stack([records.steady_state, records.reset, records.censored, records.origin], -1) != 0
        declined = special.any(-1) | (dosed & ~(free.any(-1) & (found[:, -1] == 1)))
        none = torch.zeros_like(table[..., 0])
        return Admitted(Pending(Regimens._make(table.unbind(-1)), none, none), dosed & (found[:, -2] != 1), declined)

    def due(self, pending: Pending, t: Tensor) -> Due:
        """A bolus that only rounding puts after t is at t. `first` has been rounded once for each earlier dose."""
        (regimens, begun, over), t = pending, t.unsqueeze(-1)
        start, end = (regimens.first + count * regimens.interval for count in (begun, over))
        waited, end = (start - regimens.recorded).abs(), end + regimens.duration
        roundings = 4 + torch.where(regimens.interval > 0, waited / regimens.interval, 0)
        slack = 2 * self.eps * waited + roundings * torch.finfo(t.dtype).eps * (start.abs() + waited)
        starts = (begun < regimens.doses) & (start - slack * (regimens.duration == 0) <= t)
        ends = (over < begun) & (end <= t)
        return Due(torch.where(starts, start.minimum(t), torch.inf), torch.where(ends, end, torch.inf))

    def inflow(self, pending: Pending) -> Tensor:
        return self._by_state(pending, pending.regimens.rate * (pending.begun - pending.over))

    def reach(self, pending: Pending, due: Due, time: Tensor) -> tuple[Pending, Tensor, Tensor]:
        """The regimens after their events up to that time, what those add to the state, and whether any is a bolus."""
        regimens, (starts, ends) = pending.regimens, (x <= time.unsqueeze(-1) for x in due)
        boluses = starts & (regimens.duration == 0)
        after = Pending(regimens, pending.begun + starts, pending.over + (ends | boluses))
        return after, self._by_state(pending, regimens.amount * boluses), boluses.any(-1)

    def _by_state(self, pending: Pending, values: Tensor) -> Tensor:
        into = pending.regimens.state.unsqueeze(-1) == torch.arange(self.states, dtype=torch.float64)
        return torch.where(into, values.unsqueeze(-1), 0).sum(1)


def _regimen(doses: Any, states: int, t: Tensor, inputs: Tensor, columns: Tensor) -> Tensor:
    """A row that is no dose is read as one into the first compartment."""
    records, t = Records.of(columns), t[:, 0]
    exists = records.compartment <= states
    records = records._replace(compartment=records.compartment.clamp(1, states))
    with Checks(t.device) as checks:
        regimens, valid = regimens_of(records, t, When(t, inputs), doses, inputs.new_zeros(states))
    return packed((*regimens, valid, exists & checks.passed(len(t), vectors=True)))
