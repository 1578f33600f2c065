"""The filter's loop: predict, update, jump. Every family goes through it, eagerly or compiled."""

from typing import Any, NamedTuple

from torch import Tensor

from .._bundles import flatten
from .._compiler.control import select
from .._execution.runners import compilable
from .._execution.scan import scan
from .._families.moves import Moves, Update
from .._solvers.method import Belief
from .._timeline.breaks import Restarts
from .selection import Everyone, Selection


class Row(NamedTuple):
    """One row of the data, and which sequences take part in each of its moves."""

    moving: Selection
    observed: Selection
    jumping: Selection
    interval: Any  # since the row before
    reading: Any
    restart: Restarts | None = None


class StepRecord(NamedTuple):
    """What is kept of one step. Each status is a sequence's latest, so a failure first shows at its own move."""

    predicted: Any
    filtered: Any
    log_evidence: Tensor
    interval_status: Any
    reading_status: Any
    jump_status: Any
    moments: Any = None  # of `filtered`, if `Moves.report` adds them


@compilable(
    "step", program=False, only_if=lambda moves, _, row: moves.short and Everyone.take_part(row.moving, row.observed)
)
def step(moves: Moves, before: Belief, row: Row) -> tuple[Belief, StepRecord]:
    predicted = row.moving.apply(moves.predict, before, before, row.interval)
    if row.restart is not None:
        predicted = _restarted(predicted, row.restart)
    no_reading = Update(predicted.density, _zero_for_each(before), predicted.status)
    filtered = row.observed.apply(moves.update, no_reading, predicted.density, row.reading)
    after = predicted._replace(density=filtered.density, status=filtered.status)
    if moves.jump is not None:
        after = row.jumping.apply(moves.jump, after, after, row.reading.when)
    statuses = predicted.status, filtered.status, None if moves.jump is None else after.status
    record = StepRecord(predicted.density, filtered.density, filtered.log_evidence, *statuses)
    return after, record if moves.report is None else moves.report(record)


def drive(
    moves: Moves, start: Belief, rows: Row, checkpoint: int = 0, stop_at_first: bool = False
) -> tuple[Belief, StepRecord]:
    """The belief after the last row, and each step's record. `rows` and the records are `(B, T, ...)`."""
    # An adaptive solver waits for the device anyway, so it can afford to look for a failure as it goes.
    failed = (lambda belief: bool((belief.status > 0).any())) if stop_at_first and moves.adaptive else None
    return scan(step, moves, start, rows, traceable=moves.traceable, checkpoint=checkpoint, until=failed)


def _restarted(belief: Belief, restart: Restarts) -> Belief:
    afresh = restart.mask & (belief.status <= 0)
    density, status = select(afresh, (restart.density, restart.status), (belief.density, belief.status))
    return belief._replace(density=density, status=status)


def _zero_for_each(belief: Belief) -> Tensor:
    density, *_ = flatten(belief)
    return density.new_zeros(density.shape[0])
