"""Checks the arguments y, t and inputs, and brings them to one batched shape."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import as_tensor, may_read, require, require_double, require_exact_gaps
from .._model.calling import When
from .._model.prior import Prior
from .._model.records import has_records
from .interval import Interval


class Asked(NamedTuple):
    """Where things are among the rows, once `at=` has added some. Breaks, which come later, are not counted."""

    t: Tensor  # (B, n): the times asked for, with NaN for padding
    rows: Tensor  # (B, n): the row of each
    readings: Tensor  # (B, T): the row of each of the user's steps
    end: Tensor  # (B, 1): the row just after the last reading and its jump
    steps: Tensor  # (B, rows): the user's step that each row ends or is part of


class Data(NamedTuple):
    """B sequences of T steps. Padded steps repeat the last time, have no channels, and hold zeros."""

    y: Tensor  # (B, T, m), zero where missing
    observed: Tensor  # (B, T, m)
    valid: Tensor  # (B, T), false on padding
    t: Tensor  # (B, T), float64
    inputs: Tensor | None  # (B, T, k), for the sensor at t
    interval: Interval  # the one that ends at each t; its fields are (B, T, ...)
    end_time: Tensor  # (B,), the last time, or NaN for a sequence that has been only padding so far
    end_inputs: Tensor | None  # (B, k), the inputs at that time
    single: bool  # whether the user gave one sequence, without B
    moving: Tensor  # (B, T): the intervals to integrate. An empty one is skipped, unless its length needs a gradient.
    given: Tensor  # (B, T): the valid rows that the user gave, at which the state jumps
    asked: Asked | None = None
    bolus: Tensor | None = None  # see `When`
    bolus_only: Tensor | None = None
    limits: Tensor | None = None
    taken_to_move: bool = False  # whether the host is to assume that there is an interval, and not wait to find out

    @property
    def moves(self) -> bool:
        return self.taken_to_move or bool(self.moving.any())

    @property
    def when(self) -> When:
        return When(self.t, self.inputs, bolus=self.bolus, bolus_only=self.bolus_only, limits=self.limits)

    def evaluated(self, prior: Prior) -> Prior:
        """The prior of these sequences, if it is a function of their starting times and first inputs."""
        start = When(self.interval.start[:, 0], None if self.inputs is None else self.inputs[:, 0])
        return prior._at(start, self.valid[:, 0], self.y.dtype)


def prepare(y: Any, t: Any, inputs: Any, t0: Any, inputs_before: Tensor | None, resumed: bool, hold: str) -> Data:
    """If `resumed`, `t0` and `inputs_before` come from a `FilterState`, and are NaN for a sequence not yet begun."""
    y = as_tensor("y", y)
    require_double("y", y.device)
    if y.ndim not in (2, 3) or not y.numel():
        hint = " For one channel, add a last dimension with y[..., None]." if y.ndim == 1 else ""
        raise ValueError(f"y must have a non-empty shape (B, T, m) or (T, m), but has {tuple(y.shape)}.{hint}")
    single = y.ndim == 2
    if y.dtype not in (torch.float32, torch.float64):
        y = y.to(torch.float32 if y.is_floating_point() else torch.get_default_dtype())
    y = y.unsqueeze(0) if single else y
    t, valid, unpadded = _times(given_t := as_tensor("t", t), y)
    observed = ~y.isnan()
    if not unpadded:
        observed = observed & valid.unsqueeze(-1)
    require(
        (y := torch.where(observed, y, 0)).abs() < torch.inf,
        lambda b, j, i: f"y is infinite in sequence {b} at step {j}, channel {i}. Mark a missing reading with NaN.",
    )
    start = t[:, :1] if t0 is None else _start(t0, t, resumed).unsqueeze(1)
    if not given_t.is_floating_point():
        _require_exact(given_t.to(t.device).expand_as(t), t0, start)
    last = None if unpadded else torch.arange(t.shape[1] + 1, device=t.device).minimum(valid.sum(1, keepdim=True))
    times, end_time = _filled(start, t, last)
    inputs, held, end_inputs = _inputs(inputs, inputs_before, y, valid, last, single)
    change = inputs - held if hold == "linear" and inputs is not None and held is not None else None
    interval = Interval(start := times[:, :-1], (t := times[:, 1:]) - start, held, change, None)
    moving = needs_integrating(interval, valid)
    return Data(y, observed, valid, t, inputs, interval, end_time, end_inputs, single, moving, valid)


def needs_integrating(interval: Interval, valid: Tensor) -> Tensor:
    return valid if interval.length.requires_grad else interval.length > 0


def _filled(first: Tensor, rows: Tensor, last: Tensor | None) -> tuple[Tensor, Tensor]:
    """Puts `first` before the `rows`, and fills padding with the row at index `last`. Also returns the final row.

    A sequence that is all padding gets zeros, and NaN as its final row.
    """
    filled = torch.cat([first, rows], 1)
    if last is None:
        return filled, filled[:, -1]
    filled = filled.gather(1, last.view(*last.shape, *[1] * (rows.ndim - 2)).expand_as(filled))
    return filled.nan_to_num(0, torch.inf, -torch.inf), filled[:, -1]


def _times(t: Tensor, y: Tensor) -> tuple[Tensor, Tensor, bool]:
    """Returns the times `(B, T)`, a mask that is false on padding, and whether the batch is free of padding."""
    t, (batch, steps) = t.to(y.device, torch.float64), y.shape[:2]
    if t.shape[-1:] != (steps,) or t.shape[:-1] not in ((), (1,), (batch,)):
        raise ValueError(
            f"t must have shape ({steps},) or ({batch}, {steps}) for y with {batch} sequences of {steps} steps, "
            f"but has {tuple(t.shape)}."
        )
    t = t.expand(batch, steps)
    valid = (size := t.abs()) < torch.inf
    if may_read(t) and valid.all() and (t[:, 1:] >= t[:, :-1]).all():
        return t, valid, True
    require(size != torch.inf, lambda b, j: f"t is infinite in sequence {b} at step {j}.")
    require(
        valid[:, :-1] >= valid[:, 1:],
        lambda b, j: f"t is NaN in sequence {b} at step {j}, before later times. NaN may only pad the end.",
    )
    require(
        ~(t[:, 1:] < t[:, :-1]),
        lambda b, j: f"t decreases in sequence {b} at step {j + 1}, from {t[b, j].item()} to {t[b, j + 1].item()}.",
    )
    return t, valid, False


def _require_exact(t: Tensor, t0: Any, start: Tensor) -> None:
    """Checks the gaps of integer times, and that from the `start`. One in float64 may have been rounded already."""
    if t0 is not None and t.dtype == torch.int64:
        given = as_tensor("t0", t0).to(t.device)
        before = (
            start.detach().long() - 1 if given.is_floating_point() else given.long().expand(t.shape[0]).unsqueeze(1)
        )
        t = torch.cat([before, t], 1)
    require_exact_gaps(t)


def _start(t0: Any, t: Tensor, resumed: bool) -> Tensor:
    name = "the state's time" if resumed else "t0"
    start = as_tensor(name, t0).to(t)
    if start.shape not in ((), (1,), t.shape[:1]):
        raise ValueError(f"{name} must be a number or have shape ({len(t)},), but has {tuple(start.shape)}.")
    start = start.expand(t.shape[0])
    if not resumed:
        require(start.isfinite()[:, None] | t[:, :1].isnan(), lambda b, _: f"t0 is not finite in sequence {b}.")
    require(
        ~(t[:, :1] < start[:, None]),
        lambda b, _: (
            f"t starts before {name} in sequence {b}: step 0 is at {t[b, 0].item()}, not after {start[b].item()}."
            + (" If t is from a second table, read that with data.like(table), to keep one clock." if resumed else "")
        ),
    )
    return torch.where(start.isfinite(), start, t[:, 0])


def _inputs(
    inputs: Any, before: Tensor | None, y: Tensor, valid: Tensor, last: Tensor | None, single: bool
) -> tuple[Tensor | None, Tensor | None, Tensor | None]:
    """Returns the inputs at each time, at each interval's start, and at the end. `last` is as in `_filled`."""
    if inputs is None:
        if before is not None:
            raise ValueError("The state was reached with inputs, so inputs must be given.")
        return None, None, None
    given, (batch, steps) = as_tensor("inputs", inputs).to(y), valid.shape
    rows = given.unsqueeze(0) if single else given
    if rows.shape[:-1] not in ((batch, steps), (batch,)):
        shapes = f"({steps}, k) or (k,)" if single else f"({batch}, {steps}, k) or ({batch}, k)"
        raise ValueError(f"inputs must have shape {shapes} to go with y, but has {tuple(given.shape)}.")
    k, constant = rows.shape[-1], rows.ndim == 2
    if before is not None and before.shape[-1] != k:
        raise ValueError(f"inputs has {k} columns, but the state was reached with {before.shape[-1]}.")
    rows = rows.unsqueeze(1).expand(batch, steps, k) if constant else rows
    require(
        rows.abs() < torch.inf if last is None else rows.isfinite() | ~valid.unsqueeze(-1),
        lambda b, j, i: (
            "inputs ends in dosing records, which only a ProjectionFilter with SDE(..., doses=Doses()) takes."
            if has_records(rows)
            else f"inputs is not finite in sequence {b} at step {j}, column {i}. Only y may have gaps."
        ),
    )
    first = rows[:, 0] if last is None else torch.where(valid[:, :1], rows[:, 0], torch.nan)
    if before is not None:
        before = before.to(y)
        first = torch.where(before.isnan() | (valid[:, :1] & constant), first, before)
    rows, end = _filled(first.unsqueeze(1), rows, last)
    return rows[:, 1:], rows[:, :-1], end
