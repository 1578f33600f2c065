"""The time between two readings, and the inputs along it."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._model.calling import When


class Interval(NamedTuple):
    """One for each member. Times are float64."""

    start: Tensor
    length: Tensor
    inputs: Tensor | None  # at the start
    change: Tensor | None  # of the inputs by the end, if they run linearly
    margin: Tensor | None  # the share of each end that the model is not asked about, since it may jump there

    def part(self, position: Tensor, share: Tensor) -> "Interval":
        """The piece that begins at one share `(B,)` of the way, and is as long as another."""
        start, length, inputs, change, margin = self
        if inputs is not None and change is not None:
            inputs, change = self.at(position).inputs, change * share.to(change.dtype).unsqueeze(-1)
        margin = None if margin is None else (margin / share).clamp(max=0.5)
        return Interval(start.addcmul(position, length), length * share, inputs, change, margin)

    def at(self, fraction: Tensor) -> When:
        """At a share `(..., B)` of the way."""
        start, length, inputs, change, margin = self
        if inputs is not None and change is not None:
            inputs = inputs.addcmul(fraction.to(inputs.dtype).unsqueeze(-1), change)
        if margin is not None:
            fraction = torch.minimum(torch.maximum(fraction, margin), 1 - margin)
        return When(start.addcmul(fraction, length), inputs)
