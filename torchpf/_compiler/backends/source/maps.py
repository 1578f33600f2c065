"""Finds the scalar operations that do the same to each entry of a layer, so that they can be written as a loop."""

import itertools
from collections.abc import Container, Hashable, Iterator
from typing import NamedTuple

from ...ir.schedule import Kind, Operation

SCALAR = Kind.APPLY, Kind.DOT, Kind.ACCUMULATE
_SHORTEST = 16  # fewer are faster as statements, whose values stay in registers


class Map(NamedTuple):
    """Independent operations that differ only in their values. Any targets are consecutive."""

    operations: list[Operation]


class _Entry(NamedTuple):
    array: int  # the position of the layer or group that writes it
    offset: int


def with_maps(operations: list[Operation], uniform: Container[int]) -> list[Operation | Map]:
    """The same operations, with those that are alike brought together where the first of them stood.

    Two are alike if they read the same arrays at the same distances, and otherwise the same or uniform values. So when
    the first can run, all can. Their results are an array in turn.
    """
    groups: list[dict[int, Operation]] = []  # each by the offset of its first entry
    positions: dict[Hashable, int] = {}
    entries: dict[int, _Entry] = {}
    for operation in operations:
        read = [entries[x] for x in operation.reads if x in entries]
        if read and operation.kind in SCALAR:
            offset = read[0].offset
            likeness = _likeness(operation, offset, entries, uniform)
            while likeness in positions and offset in groups[positions[likeness]]:
                likeness = (likeness,)  # as for 2x and 3x
            position = positions.setdefault(likeness, len(groups))
            is_array = len(set(read)) == len({x.array for x in read})  # a sum along an array is not one
        elif (
            operation.function == "tanh"
        ):  # of a layer too small to stay whole. It reads no entry, so no other's result.
            continues = bool(groups) and positions.get("tanh") == len(groups) - 1
            positions["tanh"] = position = len(groups) - continues
            offset, is_array = len(groups[-1]) if continues else 0, True
        else:
            position, offset = len(groups), 0
            is_array = operation.kind is Kind.LAYER and operation.sizes.columns >= _SHORTEST
        if position == len(groups):
            groups.append({})
        groups[position][offset] = operation
        if is_array:
            entries.update((x, _Entry(position, i)) for i, x in enumerate(operation.writes, offset))
    return [x for group in groups for x in _joined([group[offset] for offset in sorted(group)])]


def _likeness(operation: Operation, offset: int, entries: dict[int, _Entry], uniform: Container[int]) -> Hashable:
    def role(value: int) -> Hashable:
        if value in entries:
            return entries[value].array, entries[value].offset - offset
        return None if value in uniform else value

    return operation.kind, operation.function, *map(role, operation.reads)


def _joined(alike: list[Operation]) -> Iterator[Operation | Map]:
    def stretch(numbered: tuple[int, Operation]) -> int:
        position, operation = numbered
        return (operation.targets[0] or 0) - position if operation.kind is Kind.ACCUMULATE else 0

    for _, numbered in itertools.groupby(enumerate(alike), stretch):
        own = [operation for _, operation in numbered]
        yield from [Map(own)] if len(own) >= _SHORTEST else own
