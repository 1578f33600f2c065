"""A graph as instructions for `machine.cpp`, which describes their format."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .graph import BINARY, ONE, SPECIAL, UNARY, ZERO, Graph, Product

OPERATIONS = ("input", "output", "add", "fill", "dot", "total", "product", "totals", *SPECIAL, *UNARY, *BINARY)
_CODES = {name: code for code, name in enumerate(OPERATIONS)}


class Tape(NamedTuple):
    code: np.ndarray
    slots: int


class _Step(NamedTuple):
    """An instruction on nodes, which have no slots yet."""

    operation: str
    reads: Sequence[int]
    writes: Sequence[int] = ()
    sizes: Sequence[int] = ()  # of a matrix product: its rows, columns and depth
    places: Sequence[int] = ()  # where results go outside the slots


def assemble(graph: Graph, shared: int, store: str, outputs: dict[int, list[int]], totals: Sequence[int] = ()) -> Tape:
    """`outputs` holds the nodes of each result tensor's row, and `store` is "output" or "add".

    `totals` are summed over the members. The pool must hold that many `shared` numbers, and then the graph's constants.
    """
    uses = _count_uses(graph, [node for row in (*outputs.values(), totals) for node in row])
    # Each instruction waits for its newest operand and no longer, so that few values are alive at a time.
    waiting: dict[int, list[_Step]] = {}
    for tensor, row in outputs.items():
        for column, node in enumerate(row):
            waiting.setdefault(node, []).append(_Step(store, [node], places=(tensor, column)))
    summed: dict[int, int] = {}  # entries of products that only go into a total, and its position
    for position, node in enumerate(totals):
        factors: list[int] = []
        for a, b in _pairs(_fused(graph, uses, (node, ONE), nested=True)):
            if b == ONE and uses[a] == 1 and _factors_of_entry(graph, a):
                summed[a], uses[a] = position, 0
            elif a != ZERO:
                factors += a, b
        if factors:
            waiting.setdefault(max(factors), []).append(_Step("total", factors, places=[position]))

    steps: list[_Step] = []
    for node in reversed(range(len(graph.nodes))):
        steps += waiting.get(node, ())
        if uses[node]:
            steps += _steps(graph, uses, node, summed, nowhere=shared)
    return _Writer(graph, shared).write(steps[::-1])


def _steps(graph: Graph, uses: Counter[int], node: int, summed: dict[int, int], nowhere: int) -> Iterator[_Step]:
    operation, *operands = graph.nodes[node]
    if operation == "product":
        rows, columns, pooled = operands[0]
        entries, sizes = range(node + 1, node + 1 + len(rows) * len(columns)), (len(rows), len(columns), len(rows[0]))
        if pooled:
            yield _Step("product", graph.operands(node), entries, sizes)
        elif any(entry in summed for entry in entries):
            yield _Step("totals", graph.operands(node), (), sizes, [summed.get(entry, nowhere) for entry in entries])
    elif operation == "entry":
        if factors := _factors_of_entry(graph, node):
            yield _Step("dot", factors, [node])
    elif graph.operands(node):
        yield _Step(operation, _fused(graph, uses, operands) if operation == "dot" else operands, [node])


def _factors_of_entry(graph: Graph, node: int) -> list[int]:
    """None, unless the node is an entry of a product that is not pooled."""
    if graph.nodes[node][0] != "entry":
        return []
    product: Product = graph.nodes[first := graph.nodes[node][1]][1]
    i, j = divmod(node - first - 1, len(product.columns))
    return [] if product.pooled else [x for pair in zip(product.rows[i], product.columns[j], strict=True) for x in pair]


def _count_uses(graph: Graph, roots: list[int]) -> Counter[int]:
    uses = Counter(roots)
    for node in reversed(range(len(graph.nodes))):
        if uses[node]:
            uses.update(graph.operands(node))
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

    def write(self, steps: list[_Step]) -> Tape:
        last = {node: index for index, step in enumerate(steps) for node in step.reads}
        self.slots = max(((r + c + 6) * k for r, c, k in (step.sizes for step in steps if step.sizes)), default=0)
        for index, step in enumerate(steps):
            operands = self._operands(step)
            self.free += [self.slot_of.pop(n) for n in step.reads if last[n] == index and n in self.slot_of]
            results = [*map(self._allocate, step.writes), *step.places]
            self.free += [self.slot_of.pop(n) for n in step.writes if n not in last]
            results_last = step.sizes or step.operation in ("output", "add")
            self.code += (
                _CODES[step.operation],
                *step.sizes,
                *(operands + results if results_last else results + operands),
            )
        return Tape(np.array(self.code, dtype=np.int32), self.slots)

    def _operands(self, step: _Step) -> list[int]:
        if step.operation in ("dot", "total"):
            return self._terms(step.reads)
        own = step.sizes[0] * step.sizes[2] if step.operation == "product" else len(step.reads)
        return [*map(self._slot, step.reads[:own]), *(self.pool[node] for node in step.reads[own:])]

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
