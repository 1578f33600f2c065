"""The time between two rows, and the inputs along it."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._model.calling import When


class Interval(NamedTuple):
    """One interval for each sequence of a batch. Times are float64."""

    start: Tensor
    length: Tensor
    inputs: Tensor | None  # at the start
    change: Tensor | None  # how much the inputs change by the end, or None if they are held constant
    margin: Tensor | None  # the fraction at each end where the model is not evaluated, since it may jump there
    longest_step: Tensor | None = None  # in units of time: a longer step could meet a cycle always at the same phase
    inflow: Tensor | None = None  # (B, d): the rate of any infusions

    def part(self, position: Tensor, fraction: Tensor) -> "Interval":
        """The piece that begins at `position` `(B,)` and is `fraction` long, both as fractions of the interval."""
        inputs, change = self.inputs, self.change
        if inputs is not None and change is not None:
            inputs = inputs.addcmul(position.to(change.dtype).unsqueeze(-1), change)
            change = change * fraction.to(change.dtype).unsqueeze(-1)
        margin = None if self.margin is None else (self.margin / fraction).clamp(max=0.5)
        start = self.start.addcmul(position, self.length)
        return Interval(start, self.length * fraction, inputs, change, margin, self.longest_step, self.inflow)

    def at(self, fraction: Tensor) -> When:
        """The time and the inputs at a fraction `(..., B)` of the way."""
        inputs = self.inputs
        if self.margin is not None:
            fraction = torch.minimum(torch.maximum(fraction, self.margin), 1 - self.margin)
        if inputs is not None and self.change is not None:
            inputs = inputs.addcmul(fraction.to(inputs.dtype).unsqueeze(-1), self.change)
        return When(self.start.addcmul(fraction, self.length), inputs, self.inflow)
