"""Lowers reading from a tensor, and writing to it, at indices that may depend on the data."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .graph import ONE, ZERO, Unsupported


class _Places(NamedTuple):
    """Each place is `base + steps[choice]` in the flat tensor, where only the node `choice` depends on the data."""

    base: Tensor
    steps: list[int]
    choice: Tensor | None


def _locate(lowering: Any, x: Tensor, indices: Sequence[Tensor | None]) -> _Places:
    graph, positions = lowering.graph, torch.arange(x.numel()).view(x.shape)
    free = [axis for axis, index in enumerate(indices) if index is not None and not lowering.is_constant(index)]
    if not free:
        return _Places(torch.ops.aten.index(positions, indices), [0], None)
    used = {axis: index for axis, index in enumerate(indices) if index is not None}
    if any(index.dtype == torch.bool for index in used.values()):
        raise Unsupported("it has a shape that depends on the data")
    base = torch.ops.aten.index(positions, [used[axis] * 0 if axis in free else i for axis, i in enumerate(indices)])

    def combine(size: int, before: int, index: int) -> int:
        count = graph.constant(size)
        index = graph.dot((index, graph.apply("lt", index, ZERO)), (ONE, count))
        inside = graph.multiply(graph.apply("le", ZERO, index), graph.apply("lt", index, count))
        return graph.dot((before, graph.apply("where", inside, index, graph.constant(math.nan))), (count, ONE))

    shape = torch.broadcast_shapes(*(index.shape for index in used.values()))
    choice, steps = torch.zeros(shape, dtype=torch.int64), [0]
    for axis in free:
        choice = lowering.each(
            lambda *pair, axis=axis: combine(x.shape[axis], *pair), choice, lowering.nodes(used[axis])
        )
        steps = [step + i * positions.stride(axis) for step in steps for i in range(x.shape[axis])]
    # The indices' own dimensions stand where they were used, if that is in one stretch, and otherwise in front.
    before = min(used) if max(used) - min(used) + 1 == len(used) else 0
    return _Places(base, steps, choice.view(*shape, *[1] * (base.ndim - before - len(shape))).expand_as(base))


def _index(lowering: Any, x: Tensor, indices: Sequence[Tensor | None]) -> Tensor:
    (base, steps, choice), nodes = _locate(lowering, x, indices), lowering.nodes(x).flatten()
    if choice is None:
        return nodes[base]
    lowering.graph.reserve(len(starts := base.unique().tolist()) * len(steps))
    tables = {start: tuple(nodes[start + torch.tensor(steps)].tolist()) for start in starts}
    return lowering.each(lambda start, index: lowering.graph.pick(tables[start], index), base, choice)


def _index_put(
    lowering: Any, x: Tensor, indices: Sequence[Tensor | None], values: Tensor, accumulate: bool = False, *_: bool
) -> Tensor:
    graph, (base, steps, choice) = lowering.graph, _locate(lowering, x, indices)
    nodes, starts = lowering.nodes(x).flatten().tolist(), base.flatten().tolist()
    sources = lowering.nodes(values)
    sources = sources.view(sources.shape[max(0, sources.ndim - base.ndim) :]).expand_as(base).flatten().tolist()
    groups: dict[tuple[int, int | None], list[int]] = {}
    for start, index, node in zip(
        starts, [None] * len(starts) if choice is None else choice.flatten().tolist(), sources, strict=True
    ):
        groups.setdefault((start, index), []).append(node)
    graph.reserve(len(groups) * len(steps))
    for (start, index), terms in groups.items():
        value = graph.add(terms) if accumulate else terms[-1]
        for number, step in enumerate(steps):
            old = nodes[start + step]
            if accumulate:
                new = graph.add([old, value if index is None else graph.place(value, index, number)])
            else:
                new = graph.apply(
                    "where", ONE if index is None else graph.apply("eq", index, graph.constant(number)), value, old
                )
            nodes[start + step] = new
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

    return lowering.each(
        count, torch.arange(len(rows)).view(*table.shape[:-1], 1) if table.ndim > 1 else torch.tensor(0), values
    )


# By ATen's names. Each takes the lowering, and then ATen's arguments. The recipes bring other operations to these.
RULES: dict[str, Callable[..., Tensor]] = {
    "index": _index,
    "_unsafe_index": _index,
    "index_put": _index_put,
    "_index_put_impl": _index_put,
    "_unsafe_index_put": _index_put,
    "searchsorted": _search,
}
