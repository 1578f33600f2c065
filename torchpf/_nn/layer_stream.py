"""A layer's stream, which needs no times and can take each reading's deviation, as a call of the layer can."""

import dataclasses
from typing import Any

import numpy as np
import torch
from torch.nn.functional import pad

from .._checks import as_tensor
from .._inference.state import FilterState
from .._inference.streams.estimate import Estimate
from .._inference.streams.stream import Stream, Waiting
from .._model.prior import Prior
from .deviations import hiding_deviations, reading_deviations


class LayerStream(Stream):
    """`deviations` is the number of features if each step gives their `std`, and otherwise 0."""

    def __init__(self, model: Any, deviations: int, *arguments: Any) -> None:
        self._deviations, self._has_t0 = deviations, False
        super().__init__(reading_deviations(model, deviations) if deviations else model, *arguments)

    def step(self, y: Any, t: Any = None, inputs: Any = None, *, std: Any = None) -> Estimate:
        """As for a filter. Without t, the row is one unit of time after the last. `std` is shaped like y."""
        return super().step(*self._row(y, t, inputs, std))

    def prepare(self, y: Any, t: Any = None, inputs: Any = None, *, std: Any = None) -> None:
        super().prepare(*self._row(y, t, inputs, std))

    def _row(self, y: Any, t: Any, inputs: Any, std: Any) -> tuple[Any, Any, Any]:
        if t is None:
            if self._has_t0:
                raise ValueError("This stream was given t0, so each step needs its t.")
            t = np.where(np.isnan(last := self._last_times), 0, last + 1)
        if (std is None) == bool(self._deviations):
            raise ValueError("A stream from layer.stream(std=True) takes std at every step, and no other stream does.")
        if std is None:
            return y, t, inputs
        y = as_tensor("y", y)
        y = y if y.is_floating_point() else y.to(torch.get_default_dtype())
        if (std := as_tensor("std", std).to(y)).shape not in (y.shape, y.shape[-1:], ()):
            raise ValueError(f"std must be shaped like y, {tuple(y.shape)}, but has shape {tuple(std.shape)}.")
        usable = (std > 0) & (std < torch.inf)
        columns = torch.where(usable, std, 0).expand_as(y)
        if inputs is not None:
            columns = torch.cat([as_tensor("inputs", inputs).to(y).expand(*y.shape[:-1], -1), columns], -1)
        return torch.where(usable | y.isnan(), y, torch.inf), t, columns  # which gives a bad deviation a status

    def _started(self, sequences: int, t0: Any, prior: Any, state: Any) -> tuple[FilterState, list[Waiting]]:
        if self._deviations and isinstance(prior, Prior):
            prior = hiding_deviations(prior, self._deviations)
        if self._deviations and isinstance(state, FilterState) and state.inputs is not None:
            state = dataclasses.replace(state, inputs=pad(state.inputs, (0, self._deviations)))
        self._has_t0 |= t0 is not None
        return super()._started(sequences, t0, prior, state)

    def _for_users(self, state: FilterState) -> FilterState:
        if not self._deviations or state.inputs is None:
            return state
        own = state.inputs[:, : -self._deviations]
        return dataclasses.replace(state, inputs=own if own.shape[-1] else None)
