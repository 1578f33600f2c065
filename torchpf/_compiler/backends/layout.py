"""Where uniform values and their gradients lie in memory."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..ir.schedule import Operation, Schedule

TILE_COLUMNS = 16  # a matrix product works on up to this many columns at once, and may overrun a row by as many


def padded(columns: int) -> int:
    return columns + -columns % TILE_COLUMNS


class Uniforms:
    """The array of the uniform values that a program reads. Each gets its place when it is first asked for."""

    def __init__(self, schedule: Schedule) -> None:
        self._sources = {value: i for i, value in enumerate((*schedule.shared, *schedule.constants))}
        self._constants = np.array(list(schedule.constants.values()))
        self._order: list[int] = []
        self._positions: dict[int, int] = {}
        self._tables: dict[tuple[int, ...], int] = {}

    def __contains__(self, value: object) -> bool:
        return value in self._sources

    def position(self, value: int) -> int:
        return self._positions[value] if value in self._positions else self.table((value,))

    def table(self, values: tuple[int, ...]) -> int:
        """Where a contiguous copy of these values starts."""
        if values not in self._tables:
            self._tables[values] = start = len(self._order)
            self._order += map(self._sources.__getitem__, values)
            for position, value in enumerate(values, start):
                self._positions.setdefault(value, position)
        return self._tables[values]

    def finish(self) -> "UniformArray":
        return UniformArray(self._constants, np.array(self._order + [0] * TILE_COLUMNS))


class UniformArray(NamedTuple):
    """Makes that array from the shared numbers of a call."""

    constants: np.ndarray
    order: np.ndarray  # the array is these entries of [shared numbers, constants]

    def __call__(self, shared: np.ndarray) -> np.ndarray:
        return np.concatenate([shared, self.constants])[self.order]


class Accumulators:
    """The array in which the gradients of the shared numbers are summed.

    It starts with one accumulator for each number. An operation that adds to many gets a contiguous stretch after them.
    """

    def __init__(self, schedule: Schedule) -> None:
        self._discard = len(schedule.shared)
        self.targets = list(range(self._discard + 1))  # the shared number of each accumulator, or their count for none
        self._stretches: dict[tuple[int, ...], int] = {}

    def stretch(self, targets: Iterable[int | None]) -> int:
        """Where contiguous accumulators for these shared numbers start."""
        row = tuple(self._discard if target is None else target for target in targets)
        if row not in self._stretches:
            self._stretches[row] = len(self.targets)
            self.targets += row
        return self._stretches[row]

    def matrix(self, product: Operation) -> int:
        """The same for an ACCUMULATE_PRODUCT, with each row padded to whole tiles."""
        targets, width = product.targets, product.sizes.columns
        padding = [None] * (padded(width) - width)
        return self.stretch(x for i in range(0, len(targets), width) for x in (*targets[i : i + width], *padding))
