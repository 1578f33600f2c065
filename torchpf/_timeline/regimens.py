"""What each dosing record comes to, once the model has given it a lag, a fraction and a rate or a duration."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._bundles import map_tensors
from .._checks import may_read, require
from .._model.calling import When
from .._model.doses import Doses
from .._model.records import MODELLED_DURATION, MODELLED_RATE, Records

_INSTANT = 1e-9  # of the time: an infusion any shorter would lose its amount to rounding, so it is a bolus
_MOST_UNDER_WAY = 1e5  # doses of a steady state that have been taken, and have not yet wholly arrived


class Regimens(NamedTuple):
    """Runs of equal doses. Each field is `(n,)` in float64. Users' states hold them in this order."""

    recorded: Tensor  # the time of the record
    first: Tensor  # when the first dose starts to arrive
    interval: Tensor
    doses: Tensor  # how many
    state: Tensor  # the index of the one that they go into
    amount: Tensor  # of a bolus, and 0 for an infusion
    rate: Tensor
    duration: Tensor  # 0 for a bolus

    def take(self, index: Tensor) -> "Regimens":
        return map_tensors(lambda x: x[index], self)

    def without_first(self, doses: Tensor) -> "Regimens":
        """A negative number adds earlier doses."""
        return self._replace(first=self.first + doses * self.interval, doses=self.doses - doses)

    def under_way(self) -> Tensor:
        """Had the doses been taken for ever, how many from before the record would not have wholly arrived by then."""
        delay = (self.first + self.duration - self.recorded).detach()
        return torch.where(self.interval > 0, (delay / self.interval).ceil() - 1, 0).clamp(min=0)


def regimens_of(records: Records, t: Tensor, when: When, doses: Doses, like: Tensor) -> tuple[Regimens, Tensor]:
    """The regimens of dose records `(n,)` at times t, and which of them are valid. An invalid one gives nothing.

    `when` is what the model's functions see at those rows, and `like` is `(d,)` in the data's dtype.
    """
    require(
        records.compartment <= len(like),
        lambda i: (
            f"The dose in row {int(records.row[i])} of the table goes into compartment {int(records.compartment[i])}, "
            f"but the model has {len(like)} states. Compartment n is state n - 1."
        ),
    )
    state, valid = (records.compartment - 1).long(), torch.ones_like(t, dtype=torch.bool)

    def read(name: str, used: Tensor, otherwise: Tensor | float, positive: bool = False) -> Tensor:
        nonlocal valid
        value = doses._read(name, when, state, like) if not may_read(used) or used.any() else None
        if value is None:
            return torch.zeros_like(t) + otherwise
        fits = ((value > 0) if positive else (value >= 0)) & (value < torch.inf)
        valid = valid & (fits | ~used)
        return torch.where(used & fits, value, otherwise)

    by_rate, by_duration = records.rate == MODELLED_RATE, records.rate == MODELLED_DURATION
    _require_part(doses, "rate", by_rate, records)
    _require_part(doses, "duration", by_duration, records)
    given = records.amount > 0  # the others are constant infusions, which have no lag and no fraction
    first, amount = t + read("lag", given, 0.0), records.amount * read("fraction", given, 1.0)
    rate = read("rate", by_rate, records.rate.clamp(min=0), positive=True)
    duration = read("duration", by_duration, torch.where(rate > 0, amount, 0) / rate.masked_fill(rate == 0, 1))

    infused = duration > _INSTANT * (first + records.additional * records.interval).abs()
    rate = torch.where(by_duration, amount / duration.masked_fill(~infused, 1), rate)
    sizes = amount.masked_fill(infused, 0), rate.masked_fill(given & ~infused, 0), duration.masked_fill(~infused, 0)
    found = Regimens(t, first, records.interval, (records.additional + 1) * given, state.double(), *sizes)
    valid = valid & ((records.steady_state == 0) | (found.under_way() < _MOST_UNDER_WAY))
    return found._replace(doses=found.doses * valid), valid


def _require_part(doses: Doses, name: str, used: Tensor, records: Records) -> None:
    if getattr(doses, name) is None:
        require(
            ~used,
            lambda i: (
                f"The dose in row {int(records.row[i])} of the table has RATE = {int(records.rate[i])}, which leaves "
                f"its {name} to the model. Give it as Doses({name}=...)."
            ),
        )
