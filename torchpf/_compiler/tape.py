"""A graph as instructions for `machine.cpp`, which describes their format."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .graph import BINARY, ONE, SPECIAL, UNARY, ZERO, Graph

OPERATIONS = ("input", "output", "fill", "dot", "total", *SPECIAL, *UNARY, *BINARY)
_CODES = {name: code for code, name in enumerate(OPERATIONS)}


class Tape(NamedTuple):
    code: np.ndarray
    slots: int


def assemble(graph: Graph, shared: int, outputs: dict[int, list[int]], totals: Sequence[int] = ()) -> Tape:
    """`outputs` holds the nodes that make each result tensor's row. `totals` are summed over the members.

    The pool must hold that many `shared` numbers, and then the graph's constants.
    """
    stores = [("output", node, tensor, column) for tensor, row in outputs.items() for column, node in enumerate(row)]
    uses = _count_uses(graph, [store[1] for store in stores] + list(totals))
    # Each instruction waits for its newest operand and no longer, so that few values are alive at a time.
    waiting: dict[int, list[tuple[Any, ...]]] = {}
    for store in stores:
        waiting.setdefault(store[1], []).append(store)
    for position, node in enumerate(totals):
        if node != ZERO:
            factors = _fused(graph, uses, (node, ONE), nested=True)
            waiting.setdefault(max(factors), []).append(("total", position, *factors))
    steps: list[tuple[Any, ...]] = []
    for node in reversed(range(len(graph.nodes))):
        steps += waiting.get(node, ())
        operation, *operands = graph.nodes[node]
        if uses[node] and operation not in ("constant", "shared", "input"):
            steps.append((operation, node, *(_fused(graph, uses, operands) if operation == "dot" else operands)))
    return _Writer(graph, shared).write(steps[::-1])


def _count_uses(graph: Graph, roots: list[int]) -> Counter[int]:
    uses = Counter(roots)
    for node in reversed(range(len(graph.nodes))):
        if uses[node] and graph.nodes[node][0] not in ("constant", "shared", "input"):
            uses.update(graph.nodes[node][1:])
    return uses


def _fused(graph: Graph, uses: Counter[int], factors: Sequence[int], nested: bool = False) -> list[int]:
    """A dot's factors, with each product that only it adds taken in, and marked as unused.

    A `nested` sum is taken in only for gradients: reordering (t − t₀) + s would lose what its brackets protect.
    """
    fused, pending = list[int](), list(_pairs(factors))
    for a, b in pending:
        operation, *inner = graph.nodes[a] if b == ONE and uses[a] == 1 else ("",)
        if operation == "dot" and (nested or len(inner) == 2):
            uses[a] = 0
            pending += _pairs(inner)
        else:
            fused += a, b
    return fused


def _pairs(factors: Sequence[int]) -> Iterator[tuple[int, int]]:
    return zip(factors[::2], factors[1::2], strict=True)


class _Writer:
    """Gives each value a slot from its first use to its last. Constants and shared numbers stay in the pool."""

    def __init__(self, graph: Graph, shared: int) -> None:
        self.graph, self.code = graph, list[int]()
        self.pool = {node: key[1] for node, key in enumerate(graph.nodes) if key[0] == "shared"}
        self.pool |= {node: shared + position for position, node in enumerate(graph.constants)}
        self.slot_of: dict[int, int] = {}
        self.free: list[int] = []
        self.slots = 0

    def write(self, steps: list[tuple[Any, ...]]) -> Tape:
        operands_of = [step[1:2] if step[0] == "output" else step[2:] for step in steps]
        last = {node: index for index, operands in enumerate(operands_of) for node in operands}
        for index, ((operation, target, *rest), operands) in enumerate(zip(steps, operands_of, strict=True)):
            words = self._terms(operands) if operation in ("dot", "total") else list(map(self._slot, operands))
            self.free += [self.slot_of.pop(n) for n in operands if last[n] == index and n in self.slot_of]
            if operation == "output":
                self.code += _CODES[operation], *words, *rest
            else:
                self.code += _CODES[operation], target if operation == "total" else self._allocate(target), *words
        return Tape(np.array(self.code, dtype=np.int32), self.slots)

    def _terms(self, factors: Sequence[int]) -> list[int]:
        own: list[int] = []
        pooled: list[int] = []
        for a, b in _pairs(factors):
            if b in self.pool:
                pooled += self._slot(a), self.pool[b]
            elif a in self.pool:
                pooled += self._slot(b), self.pool[a]
            else:
                own += self._slot(a), self._slot(b)
        return [len(own) // 2, len(pooled) // 2, *own, *pooled]

    def _slot(self, node: int) -> int:
        if node not in self.slot_of:
            if node in self.pool:
                self.code += _CODES["fill"], self._allocate(node), self.pool[node]
            else:
                self.code += _CODES["input"], self._allocate(node), *self.graph.nodes[node][1:]
        return self.slot_of[node]

    def _allocate(self, node: int) -> int:
        if not self.free:
            self.free.append(self.slots)
            self.slots += 1
        self.slot_of[node] = self.free.pop()  # the latest freed, which is likely still in the cache
        return self.slot_of[node]
