"""A graph's blocks as instructions for `machine.cpp`, which describes their format."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .graph import BINARY, ONE, SPECIAL, UNARY, ZERO, Block, Graph, Product

_OWN = ("dot", "total", "fill", "product", "totals", "lookup", "scatter", "search", "loop", "reverse", "end")
OPERATIONS = (*_OWN, *SPECIAL, *UNARY, *BINARY)
_CODES = {name: code for code, name in enumerate(OPERATIONS)}
_IN_RUNS = {*UNARY, "tanh", "float"}
_TILE = 16  # the machine reads and writes matrices in tiles of at most this many columns, and of six rows


class Code(NamedTuple):
    words: np.ndarray
    blocks: np.ndarray  # the last is the root
    slots: int
    scratch: int
    constants: np.ndarray
    order: np.ndarray  # the pool is these entries of the shared numbers and then the constants
    places: np.ndarray  # the shared number whose gradient each total is part of, or their count for none


class _Step(NamedTuple):
    """An instruction on nodes, which have no slots yet."""

    operation: str
    reads: Sequence[int]
    writes: Sequence[int] = ()
    numbers: Sequence[int] = ()  # its other words


def assemble(graph: Graph, root: Block) -> Code:
    linker = _Linker(graph)
    number = linker.block(root)
    return Code(
        np.array(linker.words, dtype=np.int32),
        np.array(linker.headers, dtype=np.int32),
        linker.depths[number],
        linker.scratch,
        np.array(list(graph.constants.values())),
        np.array(linker.order + [0] * _TILE, dtype=np.int64),
        np.array(linker.places, dtype=np.int64),
    )


class _Linker:
    """Holds what the tapes have in common: the code, the pool and the totals."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.words, self.scratch = graph, list[int](), 0
        self.pool = {node: position for position, node in enumerate((*graph.shared, *graph.constants))}
        self.order, self.places = list(range(len(self.pool))), list(range(len(graph.shared) + 1))
        self.headers: list[tuple[int, ...]] = []
        self.depths: list[int] = []  # the slots that each block needs, with those that it calls
        self._numbers: dict[Block, int] = {}
        self._tables: dict[tuple[int, ...], int] = {}
        self._sums: dict[tuple[int, ...], int] = {}

    def block(self, block: Block) -> int:
        if block not in self._numbers:
            backward, saved = _Schedule(self, [*block.gradients, *block.effects], block.totals, replaying=True), []
            if block.seeds:
                saved = sorted(set(backward.leaves) - set(block.seeds))
            forward = _Schedule(self, [*block.outputs, *saved], {}, replaying=False)
            assert set(forward.leaves) <= set(block.inputs), "a block reads a tensor that it was not given"
            ahead, back = _Writer(self, block.inputs), _Writer(self, [*saved, *block.seeds])
            first = ahead.write(forward.steps(), block.outputs, saved), ahead.slots, len(block.inputs), block.carried
            second = back.write(backward.steps(), block.gradients), back.slots, len(block.seeds), len(block.gradients)
            self._numbers[block] = len(self.headers)
            self.headers.append((*first, len(saved), *second, block.carried_back))
            self.depths.append(max(ahead.slots + ahead.below, len(block.gradients) + back.slots + back.below))
        return self._numbers[block]

    def table(self, nodes: tuple[int, ...]) -> int:
        """Where these pooled nodes stand in a row."""
        if nodes not in self._tables:
            self._tables[nodes] = len(self.order)
            self.order += map(self.pool.__getitem__, nodes)
        return self._tables[nodes]

    def sums(self, places: Iterable[int | None]) -> int:
        """Where totals for these shared numbers stand in a row."""
        row = tuple(len(self.graph.shared) if place is None else place for place in places)
        if row not in self._sums:
            self._sums[row] = len(self.places)
            self.places += row
        return self._sums[row]


class _Schedule:
    """The instructions that give `roots` and add to `totals`. One that is `replaying` has its loops' results saved."""

    def __init__(self, linker: _Linker, roots: list[int], totals: dict[int, int], replaying: bool) -> None:
        self.linker, self.graph, self.totals, self.leaves = linker, linker.graph, totals, list[int]()
        self.uses = Counter([*roots, *totals.values()])
        nodes, pending = self.graph.nodes, list(self.uses)
        while pending:
            key = nodes[node := pending.pop()]
            if key[0] == "input" or (replaying and key[0] == "entry" and nodes[key[1]][0] == "loop"):
                self.leaves.append(node)
            elif operands := self.graph.operands(node):
                pending += {operand for operand in operands if operand not in self.uses}
                self.uses.update(operands)
        self._summed: dict[int, int] = {}  # entries of products that only go into a total, and its position

    def steps(self) -> list[_Step]:
        waiting, steps, leaves = self._totals(), list[_Step](), set(self.leaves)
        for node in sorted(self.uses, reverse=True):
            steps += waiting.get(node, ())
            if self.uses[node] and node not in leaves:
                steps += self._steps(node)
        return steps[::-1]

    def _totals(self) -> dict[int, list[_Step]]:
        """Each waits for its newest operand and no longer, so that few values are alive at a time."""
        waiting: dict[int, list[_Step]] = {}
        scattered: dict[tuple[int, int], dict[int, int]] = {}
        for position, node in self.totals.items():
            factors: list[int] = []
            for a, b in _pairs(self._fused((node, ONE), freely=True)):
                alone = b == ONE and self.uses[a] == 1
                if alone and self._factors_of_entry(a):
                    self._summed[a], self.uses[a] = position, 0
                elif alone and (key := self.graph.nodes[a])[0] == "placed":
                    scattered.setdefault(key[1:3], {})[key[3]], self.uses[a] = position, 0
                elif a != ZERO:
                    factors += a, b
            if factors:
                waiting.setdefault(max(factors), []).append(_Step("total", factors, numbers=[position]))
        for reads, places in scattered.items():
            numbers = self.linker.sums(map(places.get, range(max(places) + 1))), max(places) + 1
            waiting.setdefault(max(reads), []).append(_Step("scatter", reads, numbers=numbers))
        return waiting

    def _steps(self, node: int) -> Iterator[_Step]:
        operation, *rest = self.graph.nodes[node]
        operands = self.graph.operands(node)
        if operation == "product":
            yield from self._product(node, rest[0])
        elif operation == "entry":
            if factors := self._factors_of_entry(node):
                yield _Step("dot", factors, [node])
        elif operation in ("loop", "reverse"):
            block: Block = rest[0]
            count = block.carried + 1 if operation == "loop" else len(block.gradients)
            yield _Step(operation, operands, range(node + 1, node + 1 + count), [self.linker.block(block)])
        elif operation in ("lookup", "search"):
            table = self.graph.tables[rest[1]]
            yield _Step(operation, operands, [node], (self.linker.table(table), len(table)))
        elif operation == "placed":  # not in a total after all. Its own slot serves for the comparison first.
            yield _Step("where", (node, rest[0], ZERO), [node])
            yield _Step("eq", (rest[1], rest[3]), [node])
        elif operands:
            yield _Step(operation, self._fused(operands) if operation == "dot" else operands, [node])

    def _product(self, node: int, product: Product) -> Iterator[_Step]:
        linker, (rows, columns, pooled) = self.linker, product
        entries, sizes = range(node + 1, node + 1 + len(rows) * len(columns)), (len(rows), len(columns), len(rows[0]))
        linker.scratch = max(linker.scratch, (len(rows) + 6 + _TILE) * len(rows[0]))
        if pooled:
            matrix = linker.table(tuple(x for line in zip(*columns, strict=True) for x in line))
            yield _Step("product", self.graph.operands(node), entries, (*sizes, matrix))
        elif any(entry in self._summed for entry in entries):
            width, padding = len(columns), [None] * (-len(columns) % _TILE)
            lines = ((*map(self._summed.get, entries[i : i + width]), *padding) for i in range(0, len(entries), width))
            places = linker.sums(place for line in lines for place in line)
            yield _Step("totals", self.graph.operands(node), (), (*sizes, places))

    def _factors_of_entry(self, node: int) -> list[int]:
        """None, unless the node is an entry of a product that is not pooled."""
        key = self.graph.nodes[node]
        if key[0] != "entry" or self.graph.nodes[key[1]][0] != "product":
            return []
        if (product := self.graph.nodes[key[1]][1]).pooled:
            return []
        i, j = divmod(node - key[1] - 1, len(product.columns))
        return [x for pair in zip(product.rows[i], product.columns[j], strict=True) for x in pair]

    def _fused(self, factors: Sequence[int], freely: bool = False) -> list[int]:
        """A dot's factors, with the products and sums that only it adds taken in, and marked as unused.

        Reordering (t − t₀) + s would lose what its brackets protect. So unless the terms may move `freely`, a sum is
        taken in only where the machine still adds it up first: it takes pooled terms last, and otherwise keeps order.
        """
        nodes, uses, pool = self.graph.nodes, self.uses, self.linker.pool
        fused, pending = list[tuple[int, int]](), list(_pairs(factors))
        while pending:
            sums = []
            for a, b in pending:
                if b != ONE or uses[a] != 1 or nodes[a][0] != "dot":
                    fused.append((a, b))
                elif freely or len(nodes[a]) == 3:
                    uses[a] = 0
                    pending += _pairs(nodes[a][1:])
                else:
                    sums.append(a)
            pending = []
            for a in sums:  # all but the first are then plain terms
                inner = list(_pairs(nodes[a][1:]))
                later_pooled = all(x in pool or y in pool for x, y in fused)
                if not pending and (later_pooled or not any(x in pool or y in pool for x, y in inner)):
                    uses[a], pending = 0, inner
                else:
                    fused.append((a, ONE))
        return [factor for pair in reversed(fused) for factor in pair]


def _pairs(factors: Sequence[int]) -> Iterator[tuple[int, int]]:
    return zip(factors[::2], factors[1::2], strict=True)


class _Writer:
    """Gives each value a slot from its first use to its last. The `pinned` have the first slots, for good."""

    def __init__(self, linker: _Linker, pinned: Sequence[int]) -> None:
        self.linker, self.pool, self.code = linker, linker.pool, list[int]()
        self.pinned = {node: slot for slot, node in enumerate(pinned)}
        self.slot_of: dict[int, int] = {}
        self.free: list[int] = []
        self.slots, self.below = len(pinned), 0
        self._run: tuple[str, int, set[int]] = "", 0, set()  # the open one's operation, count's place and results

    def write(self, steps: list[_Step], results: Sequence[int], saved: Sequence[int] = ()) -> int:
        """Returns where the tape starts."""
        # The machine overwrites the pinned slots with results, so none may lie there.
        copies = {node: -1 - node for node in results if node in self.pinned}
        steps += [_Step("dot", (node, ONE), [copy]) for node, copy in copies.items()]
        steps.append(_Step("end", [*(copies.get(node, node) for node in results), *saved], numbers=[len(results)]))
        last = {node: index for index, step in enumerate(steps) for node in step.reads}
        for index, step in enumerate(steps):
            is_sum = step.operation in ("dot", "total")
            operands = self._terms(step.reads) if is_sum else list(map(self._slot, step.reads))
            # A product writes some of its results before it has read all its operands.
            early = list(map(self._allocate, step.writes)) if step.operation == "product" else None
            dead = (n for n in step.reads if (last[n] == index or n in step.writes) and n in self.slot_of)
            self.free += [self.slot_of.pop(n) for n in dead]
            self._emit(step, operands, early or list(map(self._allocate, step.writes)))
            self.free += [self.slot_of.pop(n) for n in step.writes if n not in last]
        self.linker.words += self.code
        return len(self.linker.words) - len(self.code)

    def _emit(self, step: _Step, operands: list[int], results: list[int]) -> None:
        operation, code, (running, count, written) = step.operation, _CODES[step.operation], self._run
        if operation == running and step.reads[0] not in written:
            self.code[count] += 1
            self.code += *results, *operands
            written.update(step.writes)
            return
        self._run = operation if operation in _IN_RUNS else "", len(self.code) + 1, set(step.writes)
        if operation in ("loop", "reverse"):
            self.below = max(self.below, self.linker.depths[step.numbers[0]])
        if operation == "dot" and max(operands[:2]) <= 4:
            code = len(OPERATIONS) + 5 * operands[0] + operands[1]
        if operation in _IN_RUNS:
            self.code += code, 1, *results, *operands
        elif operation in ("total", "product", "totals", "loop", "reverse", "end"):
            self.code += code, *step.numbers, *operands, *results
        else:
            self.code += code, *results, *operands, *step.numbers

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
        if node in self.pinned:
            return self.pinned[node]
        if node not in self.slot_of:
            self.code += _CODES["fill"], self._allocate(node), self.pool[node]
            self._run = "", 0, set()
        return self.slot_of[node]

    def _allocate(self, node: int) -> int:
        if not self.free:
            self.free.append(self.slots)
            self.slots += 1
        self.slot_of[node] = self.free.pop()  # the latest freed, which is likely still in the cache
        return self.slot_of[node]
