"""Runs a step along a sequence in about 2 log₂ T rounds, each over many rows at once: an associative scan.

That takes more arithmetic than a loop, but far fewer operations, which pays where their launches are the cost.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._bundles import Bundle, flatten, map_tensors
from .runners import Part, Runner


class Composition(NamedTuple):
    """What a step does to its carry, as a map that can be composed. All three take and give batches of bundles."""

    of_row: Callable[[Any], Any]  # row -> map
    compose: Callable[[Any, Any], Any]  # (first map, second map) -> map
    apply: Callable[[Any, Any], Any]  # (carry, map) -> carry


class ParallelRunner(Runner):
    """Scans the steps that have a `Composition`, and leaves all else to the runner that it replaces.

    The scan finds only the carry before each row. The step itself then runs once, with all the rows for its batch.
    """

    def __init__(self, replaced: Runner, compositions: Mapping[Callable[..., Any], Composition]) -> None:
        super().__init__(replaced.model)
        self._replaced, self._compositions = replaced, compositions

    def call(self, part: Part, constants: Any, batch: tuple[Any, ...]) -> Any:
        return self._replaced.call(part, constants, batch)

    def scans(self, step: Callable[..., Any]) -> bool:
        return step in self._compositions

    def scan(self, step: Callable[..., Any], constants: Any, carry: Any, rows: Any) -> Any:
        """The carry and the result of each step, stacked along time."""
        composition, before = self._compositions[step], map_tensors(lambda x: x.unsqueeze(1), carry)
        if _length(rows) > 1:
            before = _carries(composition, before, _on_each_row(composition.of_row, _sliced(rows, None, -1)))
        return _on_each_row(lambda *given: step(constants, *given), before, rows)


def _carries(composition: Composition, first: Bundle, maps: Any) -> Bundle:
    """From the first carry `(B, 1, ...)` and n maps, all n + 1 carries. The even ones come from the maps in pairs."""
    count, even, leading = _length(maps), first, _sliced(maps, None, None, 2)
    if count > 1:
        pairs = _on_each_row(composition.compose, _sliced(leading, None, count // 2), _sliced(maps, 1, None, 2))
        even = _carries(composition, first, pairs)
    odd = _on_each_row(composition.apply, _sliced(even, None, _length(leading)), leading)
    return map_tensors(_interleaved, even, odd)


def _on_each_row(function: Callable[..., Bundle], *given: Any) -> Bundle:
    shape = flatten(given)[0].shape[:2]
    return map_tensors(lambda x: x.unflatten(0, shape), function(*map_tensors(lambda x: x.flatten(0, 1), given)))


def _interleaved(even: Tensor, odd: Tensor) -> Tensor:
    if even.shape[1] == odd.shape[1]:
        return torch.stack([even, odd], 2).flatten(1, 2)
    paired, last = even.split(odd.shape[1], 1)
    return torch.cat([_interleaved(paired, odd), last], 1)


def _sliced(series: Bundle, *bounds: int | None) -> Bundle:
    return map_tensors(lambda x: x[:, slice(*bounds)], series)


def _length(series: Any) -> int:
    return flatten(series)[0].shape[1]
