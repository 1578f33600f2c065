"""Which sequences of a ragged batch take part in a move, and how the move is applied to just those.

`selection.apply(move, otherwise, *given)` is `move(*given)` for those sequences, and `otherwise` for the rest. The
kinds differ in when the host learns which they are, since on a GPU it must wait for that.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import has_values
from .._compiler.control import branch, on_rows, select
from .._status import ModelError

Counts = Sequence[int] | None  # how many sequences take part at each step, or None if the host is not to know


class Everyone(NamedTuple):
    def apply(self, move: Callable[..., Any], otherwise: Any, *given: Any) -> Any:
        return move(*given)

    @staticmethod
    def take_part(*selections: Any) -> bool:
        return all(isinstance(selection, Everyone) for selection in selections)


class Unfailed(NamedTuple):
    """Those in `mask` that have not failed, found at each move. A compiled program branches on it."""

    mask: Tensor

    def apply(self, move: Callable[..., Any], otherwise: Any, *given: Any) -> Any:
        try:
            return branch(chosen := self.mask & (otherwise.status <= 0), move, otherwise, *given)
        except ModelError as error:
            error.sequence = int(chosen.int().argmax())
            raise


class Listed(NamedTuple):
    """Their number was read before the loop, and their indices stay on the device."""

    rows: Tensor

    def apply(self, move: Callable[..., Any], otherwise: Any, *given: Any) -> Any:
        try:
            return on_rows(self.rows, move, otherwise, *given) if len(self.rows) else otherwise
        except ModelError as error:
            error.sequence = int(self.rows[0])
            raise


class Blended(NamedTuple):
    """The host never learns: all are moved, padding too, and `mask` says whose results to keep."""

    mask: Tensor

    def apply(self, move: Callable[..., Any], otherwise: Any, *given: Any) -> Any:
        return select(self.mask, move(*given), otherwise)


Selection = Any  # one of the four above; along a sequence, one of `(B, T)` or a list with one for each step


def count(masks: Sequence[Tensor], read: Callable[[Tensor], list[int]] = Tensor.tolist) -> list[Counts]:
    """The counts of masks `(B, T)`, which come to the host in one transfer, by `read`."""
    sums = [mask.sum(0) for mask in masks if has_values(mask)]
    found = iter(read(torch.cat(sums)) if sums else ())
    return [list(itertools.islice(found, mask.shape[1])) if has_values(mask) else None for mask in masks]


def scheduled(mask: Tensor, counts: Counts) -> Selection:
    """The selection along a sequence that never waits for the device."""
    if counts is None:
        return Blended(mask)
    ragged = not {*counts} <= {0, len(mask)}
    order = (~mask).T.argsort(dim=1, stable=True) if ragged else mask.T  # those that take part come first
    return [Everyone() if count == len(mask) else Listed(order[j, :count]) for j, count in enumerate(counts)]
