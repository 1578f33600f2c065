"""Lowers reading from a tensor, and writing to it, at indices that may depend on the data."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import Unsupported
from ..ir.schedule import ONE, ZERO


class _Positions(NamedTuple):
    """Positions `base + offsets[choice]` in a flat tensor. Only `choice`, which holds nodes, depends on the data."""

    base: Tensor
    offsets: list[int]
    choice: Tensor | None


def _locate(lowering: Any, x: Tensor, indices: Sequence[Tensor | None]) -> _Positions:
    graph, positions = lowering.graph, torch.arange(x.numel()).view(x.shape)
    dynamic = [axis for axis, index in enumerate(indices) if index is not None and not lowering.is_constant(index)]
    on_host: list[Any] = [index if index is None else index.cpu() for index in indices]
    if not dynamic:
        return _Positions(torch.ops.aten.index(positions, on_host), [0], None)
    used = {axis: index for axis, index in enumerate(indices) if index is not None}
    if any(index.dtype == torch.bool for index in used.values()):
        raise Unsupported("it has a shape that depends on the data")
    base = torch.ops.aten.index(positions, [i * 0 if axis in dynamic else i for axis, i in enumerate(on_host)])

    def combine(size: int, before: int, index: int) -> int:
        """before · size + index, where a negative index counts from the end, and one out of range gives NaN."""
        count = graph.constant(size)
        index = graph.dot((index, graph.apply("lt", index, ZERO)), (ONE, count))
        inside = graph.multiply(graph.apply("le", ZERO, index), graph.apply("lt", index, count))
        lowering.conditions.append(inside)
        return graph.dot((before, graph.apply("where", inside, index, graph.constant(math.nan))), (count, ONE))

    shape = torch.broadcast_shapes(*(index.shape for index in used.values()))
    choice, offsets = torch.zeros(shape, dtype=torch.int64), [0]
    for axis in dynamic:
        choice = lowering.each(functools.partial(combine, x.shape[axis]), choice, lowering.nodes(used[axis]))
        offsets = [offset + i * positions.stride(axis) for offset in offsets for i in range(x.shape[axis])]
    # The indices' own dimensions stand where they were used, if that is in one stretch, and otherwise in front.
    before = min(used) if max(used) - min(used) + 1 == len(used) else 0
    return _Positions(base, offsets, choice.view(*shape, *[1] * (base.ndim - before - len(shape))).expand_as(base))


def _index(lowering: Any, x: Tensor, indices: Sequence[Tensor | None]) -> Tensor:
    (base, offsets, choice), nodes = _locate(lowering, x, indices), lowering.nodes(x).flatten()
    if choice is None:
        return nodes[base]
    lowering.graph.reserve(len(starts := base.unique().tolist()) * len(offsets))
    tables = {start: tuple(nodes[start + torch.tensor(offsets)].tolist()) for start in starts}
    return lowering.each(lambda start, index: lowering.graph.lookup(tables[start], index), base, choice)


def _index_put(
    lowering: Any, x: Tensor, indices: Sequence[Tensor | None], values: Tensor, accumulate: bool = False, *_: bool
) -> Tensor:
    graph, (base, offsets, choice) = lowering.graph, _locate(lowering, x, indices)
    nodes, starts = lowering.nodes(x).flatten().tolist(), base.flatten().tolist()
    sources = lowering.nodes(values)
    sources = sources.view(sources.shape[max(0, sources.ndim - base.ndim) :]).expand_as(base).flatten().tolist()
    groups: dict[tuple[int, int | None], list[int]] = {}
    choices = [None] * len(starts) if choice is None else choice.flatten().tolist()
    for start, index, node in zip(starts, choices, sources, strict=True):
        groups.setdefault((start, index), []).append(node)
    graph.reserve(len(groups) * len(offsets))
    for (start, index), terms in groups.items():
        value = graph.add(terms) if accumulate else terms[-1]
        for number, offset in enumerate(offsets):
            at = start + offset
            if accumulate:
                nodes[at] = graph.add([nodes[at], value if index is None else graph.place(value, index, number)])
            else:
                hit = ONE if index is None else graph.apply("eq", index, graph.constant(number))
                nodes[at] = graph.apply("where", hit, value, nodes[at])
    return torch.tensor(nodes, dtype=torch.int64).view(x.shape)


def _search(
    lowering: Any, table: Tensor, x: Any, *, right: bool = False, side: str | None = None, **rest: Any
) -> Tensor:
    if rest.get("sorter") is not None:
        raise Unsupported("it uses searchsorted with a sorter")
    graph, values = lowering.graph, lowering.nodes(x)
    rows = [tuple(row) for row in lowering.nodes(table).view(-1, table.shape[-1]).tolist()]

    def count(row: int, value: int) -> int:
        if torch.result_type(table, x) == torch.float32:
            value = graph.apply("float", value)
        if right or side == "right":
            value = graph.apply("nextafter", value, graph.constant(math.inf))
        return graph.search(rows[row], value)

    row_numbers = torch.arange(len(rows)).view(*table.shape[:-1], 1) if table.ndim > 1 else torch.tensor(0)
    return lowering.each(count, row_numbers, values)


# By ATen's names. Each takes the lowering, and then ATen's arguments. The recipes bring other operations to these.
INDEXING_RULES: dict[str, Callable[..., Tensor]] = {"searchsorted": _search}
INDEXING_RULES |= dict.fromkeys(("index", "_unsafe_index"), _index)
INDEXING_RULES |= dict.fromkeys(("index_put", "_index_put_impl", "_unsafe_index_put"), _index_put)
