"""The moves that brought each particle to where it is, so that a Metropolis step can try them with other noise."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._bundles import map_tensors
from .._compiler.control import branch
from .._model.calling import Reading
from .paths import Move

MOST_KEPT = 2**25  # numbers of noise


class Scored(NamedTuple):
    """A reading that the sequences in `mask` have had."""

    mask: Tensor
    reading: Reading


class Path(NamedTuple):
    """Where particles are after some events."""

    x: Tensor  # (B, N, d)
    log_likelihood: Tensor  # (B, N), of the readings among those events
    error: Tensor  # (B, N): that of the worst step, in tolerances


Event = Move | Scored


class History:
    """The events since each sequence's last reading, and those before it for as long as any sequence `remembers`.

    Attributes:
        anchor: `(B, N, d)`, the particles just before event number `since`, which is `(B,)`.
        remembers: `(B,)`, whether a sequence's particles still depend on their draw from the prior.
    """

    def __init__(self, x: Tensor, remembers: bool) -> None:
        self.events: list[Event] = []
        self.anchor, self.since = x, torch.zeros(len(x), dtype=torch.int64, device=x.device)
        self.remembers = torch.full_like(self.since, remembers, dtype=torch.bool)
        self._values = 0

    def add(self, move: Move, x: Tensor) -> None:
        """Adds a move that ended at x. If memory runs short, the history starts afresh from there."""
        self.events.append(move)
        self._values += move.noise.numel() + 100
        if self._values > MOST_KEPT:
            self.remembers = torch.zeros_like(self.remembers)
            self._set_anchor(~self.remembers, x)

    def forget(self, mask: Tensor, x: Tensor) -> None:
        """For the sequences in `mask`, whose particles x owe nothing to the events so far."""
        self.remembers = self.remembers & ~mask
        self._set_anchor(mask, x)

    def add_reading(self, scored: Scored, x: Tensor) -> None:
        self.events.append(scored)
        self._set_anchor(scored.mask, x)

    def _set_anchor(self, mask: Tensor, x: Tensor) -> None:
        self.anchor = torch.where(mask[:, None, None], x, self.anchor)
        self.since = self.since.masked_fill(mask, len(self.events))
        if not self.remembers.any():
            first = int(self.since.min())
            self.events, self.since = self.events[first:], self.since - first
            self._values = sum(event.noise.numel() + 100 for event in self.events if isinstance(event, Move))

    def resample(self, pick: Callable[[Tensor], Tensor]) -> None:
        self.anchor = pick(self.anchor)
        self.events = [e._replace(noise=pick(e.noise)) if isinstance(e, Move) else e for e in self.events]

    def early(self, rows: Tensor) -> list[Event]:
        """The events of those sequences before each one's anchor."""
        since = self.since[rows]
        return [event for n in range(int(since.max())) if (event := self._event(n, rows, n < since)) is not None]

    def recent(self, rows: Tensor) -> dict[int, Any]:
        """And their moves after it, by number."""
        since = self.since[rows]
        numbers = range(int(since.min()), len(self.events))
        return {n: event for n in numbers if (event := self._event(n, rows, n >= since)) is not None}

    def _event(self, number: int, rows: Tensor, wanted: Tensor) -> Event | None:
        event = self.events[number]
        if not (mask := event.mask[rows] & wanted).any():
            return None

        def own(bundle: Any) -> Any:
            return bundle if len(rows) == len(event.mask) else map_tensors(lambda part: part[rows], bundle)

        if isinstance(event, Scored):
            return Scored(mask, own(event.reading))
        return Move(event.apply, mask, own(event.given), own(event.noise))


def replay(events: Sequence[Event], x: Tensor, score: Callable[[Reading, Tensor], Tensor]) -> Path:
    """A particle that diverges on the way gets a log-likelihood of −∞."""

    def move(event: Move, path: Path, given: object, noise: Tensor) -> Path:
        x, error = event.apply(path.x, given, noise)
        worst = path.error if error is None else path.error.maximum(error.nan_to_num(torch.inf))
        if x.sum().isfinite():
            return Path(x, path.log_likelihood, worst)
        lost = ~x.sum(-1).isfinite()
        return Path(
            torch.where(lost.unsqueeze(-1), path.x, x), path.log_likelihood.masked_fill(lost, -torch.inf), worst
        )

    def read(path: Path, reading: Reading) -> Path:
        return path._replace(log_likelihood=path.log_likelihood + score(reading, path.x))

    path = Path(x, x.new_zeros(x.shape[:2], dtype=torch.float64), x.new_zeros(x.shape[:2]))
    for event in events:
        if isinstance(event, Scored):
            path = branch(event.mask, read, path, path, event.reading)
        else:
            path = branch(event.mask, lambda *own, e=event: move(e, *own), path, path, event.given, event.noise)
    return path
