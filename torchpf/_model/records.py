"""Dosing records, which travel as the last columns of the inputs, so that they are batched and split along with them.

The last column is −∞. No ordinary input may be, so code that knows nothing of records refuses them.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

MODELLED_RATE, MODELLED_DURATION = -1, -2  # in place of a rate


class Records(NamedTuple):
    """NONMEM's data items, each `(..., T)`. A row of zeros does nothing."""

    amount: Tensor
    compartment: Tensor  # counted from 1, and 0 in a row that is no dose
    rate: Tensor  # 0 for a bolus
    additional: Tensor  # how many more such doses follow
    interval: Tensor  # between those
    steady_state: Tensor  # 1 replaces the state by the regimen's steady state, and 2 adds that to it
    reset: Tensor  # 1 if the state starts afresh
    censored: Tensor  # 1 if the true reading is below the row's, and −1 if it is above
    row: Tensor  # in the user's table, for errors
    origin: Tensor  # the t at which the table's clock reads 0. It grows when a reset puts that clock back.

    @classmethod
    def of(cls, inputs: Tensor) -> "Records":
        """Those of inputs that have some, in float64. Padding becomes zeros."""
        return cls(*inputs[..., -WIDTH:-1].detach().double().nan_to_num(0.0).unbind(-1))

    def after(self, inputs: Tensor) -> Tensor:
        """The user's own inputs `(..., k)`, followed by these records."""
        return torch.cat([inputs, torch.stack([*self, torch.full_like(self.amount, -torch.inf)], -1).to(inputs)], -1)


WIDTH = len(Records._fields) + 1


def has_records(inputs: Any) -> bool:
    wide = isinstance(inputs, Tensor) and inputs.ndim > 0 and inputs.shape[-1] >= WIDTH
    return wide and bool(inputs[..., -1].isneginf().any())


def own_inputs(inputs: Tensor) -> Tensor:
    """The columns that the model's functions see."""
    return inputs[..., :-WIDTH] if has_records(inputs) else inputs


def without_events(inputs: Tensor) -> Tensor:
    """Copies of these rows that only let time pass: they have no dose, reset or censoring."""
    if not has_records(inputs):
        return inputs
    return torch.cat([inputs[..., :-WIDTH], torch.zeros_like(inputs[..., -WIDTH:-2]), inputs[..., -2:]], -1)
