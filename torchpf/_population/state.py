"""A population's state is its readings so far. Every later one revises the constants, and so the whole past."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._checks import as_tensor, require
from .._model.parameters import Positive
from .._model.prior import AnyPrior, Prior, as_prior
from .._model.records import WIDTH, has_records, own_inputs, without_events
from .._timeline.breaks import rows_at
from .._timeline.data import prepare


@dataclasses.dataclass(frozen=True, eq=False)
class PopulationState:
    """Pass it as `state=` to go on, or to `forecast`. It holds the arguments of the calls so far, as one batch.

    Attributes:
        y, t, inputs: `(B, T, m)`, `(B, T)` and `(B, T, k)` or None, padded with NaN.
        t0, prior: `(B,)` or None, and a `Prior` or None.
        single: Whether the user gave one sequence, without B.
    """

    y: Tensor
    t: Tensor
    inputs: Tensor | None
    t0: Tensor | None
    prior: Prior | None
    single: bool

    @classmethod
    def of(cls, y: Any, t: Any, inputs: Any, t0: Any, prior: AnyPrior | None) -> "PopulationState":
        """Checks the arguments as a filter does, so that an error names the user's own sequence."""
        inputs = None if inputs is None else as_tensor("inputs", inputs)
        data = prepare(y, t, None if inputs is None else own_inputs(inputs), t0, None, resumed=False, hold="constant")
        if inputs is not None:
            inputs = (inputs.unsqueeze(0) if data.single else inputs).to(data.y)
            inputs = inputs.unsqueeze(1).expand(*data.t.shape, -1) if inputs.ndim == 2 else inputs
        y, t = data.y.masked_fill(~data.observed, torch.nan), data.t.masked_fill(~data.valid, torch.nan)
        start = None if t0 is None else as_tensor("t0", t0).to(t).expand(len(t))
        return cls(y, t, inputs, start, None if prior is None else as_prior(prior), data.single)

    @property
    def everyone(self) -> Tensor:
        """The sequences' indices."""
        return torch.arange(len(self.y), device=self.y.device)

    @property
    def lengths(self) -> Tensor:
        return (~self.t.isnan()).sum(1)

    @property
    def start(self) -> Tensor:
        return self.t[:, 0] if self.t0 is None else self.t0

    @property
    def time(self) -> Tensor:
        """`(B,)`: each sequence's last time."""
        return self._last(self.t)[0] if self.single else self._last(self.t)

    def detach(self) -> "PopulationState":
        return self._map(Tensor.detach)

    def to(self, device: torch.device | str) -> "PopulationState":
        return self._map(lambda tensor: tensor.to(device))

    def __getitem__(self, sequences: Any) -> "PopulationState":
        """The state of some of the sequences."""
        if self.single:
            raise IndexError("This state is of one sequence, and has no batch dimension.")
        chosen = self.everyone[sequences]
        return dataclasses.replace(self.take(chosen.view(-1)), single=not chosen.ndim)

    def take(self, sequences: Tensor) -> "PopulationState":
        prior = None if self.prior is None else prior_of(self.prior, sequences)
        return dataclasses.replace(self._map(lambda x: x[sequences]), prior=prior)

    def until(self, rows: Tensor) -> "PopulationState":
        """With the readings in just the first `rows` `(B,)` of each sequence."""
        later = torch.arange(width := max(1, int(rows.max())), device=rows.device) >= rows.unsqueeze(1)
        y, t = self.y[:, :width].masked_fill(later.unsqueeze(-1), torch.nan), self.t[:, :width]
        t = t.masked_fill(later & (torch.arange(width, device=rows.device) > 0), torch.nan)
        return dataclasses.replace(self, y=y, t=t, inputs=None if self.inputs is None else self.inputs[:, :width])

    def first_inputs(self) -> Tensor | None:
        """The user's own `(B, 1, k)`."""
        return None if self.inputs is None else own_inputs(self.inputs)[:, :1]

    def last_inputs(self) -> Tensor | None:
        """The user's own, shaped for a call."""
        if self.inputs is None:
            return None
        last = self._last(own_inputs(self.inputs)).nan_to_num()
        return last[0] if self.single else last

    def followed_by(self, y: Any, t: Any, inputs: Any, has_jump: bool) -> tuple["PopulationState", Tensor]:
        """The state with these rows added, and where they stand in it `(B, T)`."""
        new, past = PopulationState.of(y, t, inputs, None, None), self
        if (len(new.y), new.y.shape[-1]) != (len(self.y), self.y.shape[-1]):
            raise ValueError(
                f"state is for {len(self.y)} sequences with {self.y.shape[-1]} channels, but y has {len(new.y)} with "
                f"{new.y.shape[-1]}."
            )
        last = self._last(self.t)
        require(
            ~(new.t[:, 0] < last),
            lambda b: f"t starts before the state's time in sequence {b}: {new.t[b, 0].item()} < {last[b].item()}.",
        )
        new = dataclasses.replace(new, inputs=self._matching(new.inputs))
        if new.inputs is not None and as_tensor("inputs", inputs).ndim < as_tensor("y", y).ndim:
            past = self._with_inputs_changed(new.inputs[:, :1], has_jump)
        return past._joined(new)

    def _matching(self, inputs: Tensor | None) -> Tensor | None:
        """Later inputs, with the columns of these. If they leave out the dosing records, they give no new dose."""
        if inputs is not None and self.inputs is not None and has_records(self.inputs) and not has_records(inputs):
            blank = without_events(self._last(self.inputs))[:, None, -WIDTH:]
            inputs = torch.cat([inputs, blank.to(inputs).expand(-1, inputs.shape[1], -1)], -1)
        found, wanted = (0 if x is None else own_inputs(x).shape[-1] for x in (inputs, self.inputs))
        if found != wanted:
            raise ValueError(f"inputs has {found} columns, but the state was reached with {wanted}.")
        return inputs

    def _with_inputs_changed(self, inputs: Tensor, has_jump: bool) -> "PopulationState":
        """Constant inputs hold from the state's time on. If they are new, that takes one more row at that time."""
        assert self.inputs is not None
        if ((own_inputs(inputs)[:, 0] - self._last(own_inputs(self.inputs))).abs() > 0).any():
            if has_jump:
                raise ValueError(
                    "Constant inputs that differ from the state's need a row at its time, where this model would jump. "
                    "Give inputs a row for each time."
                )
            blank, t = torch.full_like(self.y[:, :1], torch.nan), self._last(self.t).unsqueeze(1)
            return self._joined(dataclasses.replace(self, y=blank, t=t, inputs=without_events(inputs)))[0]
        return self

    def _joined(self, new: "PopulationState") -> tuple["PopulationState", Tensor]:
        lengths, count, width = self.lengths.unsqueeze(1), new.t.shape[1], self.t.shape[1]
        place = torch.arange(int(lengths.max()) + count, device=lengths.device)
        source = torch.where(place < lengths, place, place - lengths + width).clamp(max=width + count)

        def joined(before: Tensor, after: Tensor) -> Tensor:
            return rows_at(torch.cat([before.to(after), after, torch.full_like(after[:, :1], torch.nan)], 1), source)

        inputs = None if self.inputs is None or new.inputs is None else joined(self.inputs, new.inputs)
        parts = {"y": joined(self.y, new.y), "t": joined(self.t, new.t), "inputs": inputs, "single": new.single}
        return dataclasses.replace(self, **parts), lengths + place[:count]  # type: ignore[arg-type]

    def _last(self, series: Tensor) -> Tensor:
        return rows_at(series, (self.lengths - 1).clamp(min=0).unsqueeze(1))[:, 0]

    def _map(self, function: Callable[[Tensor], Tensor]) -> "PopulationState":
        changes: Any = {name: function(value) for name, value in vars(self).items() if isinstance(value, Tensor)}
        return dataclasses.replace(self, **changes)


def prior_of(prior: Prior, sequences: Tensor) -> Prior:
    """That of these sequences, if the prior has a row for each."""
    if prior._shape[:-1].numel() == 1:
        return prior
    mixed, parts = prior.weights is not None, {}
    for name, ndim in {"mean": 1 + mixed, "std": 1 + mixed, "cov": 2 + mixed, "weights": 1}.items():
        value = part.value if isinstance(part := getattr(prior, name), Positive) else part
        batched = isinstance(value, Tensor) and value.ndim > ndim and len(value) > 1
        parts[name] = value[sequences.to(value.device)] if batched else value
    return Prior(**parts)
