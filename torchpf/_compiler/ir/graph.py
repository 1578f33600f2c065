"""Expressions over scalars. Constants are folded, products with zero vanish, and nothing is computed twice."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch

from ..errors import Unsupported
from .schedule import ONE, ZERO

MOST_TERMS = 2_000_000  # bounds the time and memory that tracing may take
_LEAST_DENSE = 128  # from this many entries, a matrix gains more from staying whole than from dropping its zeros


class Node(NamedTuple):
    """An expression. Its kind is one of the schedule's FUNCTIONS, or one of these:

    constant, shared   a uniform value. A constant's detail is its value in hex, so that NaN equals itself.
    input              a number that differs between sequences
    dot                a·b + c·d + ... of the operands, which also serves as sum, difference and product
    product            a dense matrix product, whose detail is a `Product`
    loop               as in the schedule, with a `Subgraph` for its detail. So is loop_backward.
    entry              a result of its operand, which is one of those last three. The results follow that in order.
    lookup, search     as in the schedule. The detail is a position in `Graph.tables`.
    placed             the first operand if the second equals the detail, and otherwise zero
    """

    kind: str
    operands: tuple[int, ...] = ()
    detail: Any = None


class Product(NamedTuple):
    """The dot product of each row with each column, listed row by row."""

    rows: tuple[tuple[int, ...], ...]
    columns: tuple[tuple[int, ...], ...]
    is_layer: bool  # whether the columns are uniform, as a network's weights are


@dataclasses.dataclass(eq=False)
class Subgraph:
    """The nodes that bound a loop's body, or the whole function. The schedule's `Block` explains the other fields."""

    inputs: list[int]
    outputs: list[int]
    carried: int
    carried_grads: int
    backward_loops: list[int]  # of the loops inside. They add to shared gradients, so they run even if unused.
    grad_outputs: list[int] = dataclasses.field(default_factory=list)
    grad_inputs: list[int] = dataclasses.field(default_factory=list)
    shared_grads: dict[int, int] = dataclasses.field(default_factory=dict)  # by position in `Graph.shared`


class Graph:
    """A list of nodes, each after its operands. The methods take and return nodes by their positions in it."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.constants: dict[int, float] = {}
        self.shared: list[int] = []
        self.uniform: set[int] = set()  # the constants and the shared nodes
        self.tables: list[tuple[int, ...]] = []
        self._table_positions: dict[tuple[int, ...], int] = {}
        self._positions: dict[tuple[Any, ...], int] = {}
        self._terms = 0
        assert (self.constant(0), self.constant(1)) == (ZERO, ONE)

    def reserve(self, terms: int) -> None:
        """Call this before building that many terms, to refuse a function that is too large in good time."""
        self._terms += terms
        if self._terms > MOST_TERMS:
            raise Unsupported(f"it takes more than {MOST_TERMS:,} operations for each sequence")

    def _node(self, kind: str, operands: tuple[int, ...], detail: Any = None) -> int:
        """Finds that node, or adds it."""
        if (position := self._positions.get((kind, operands, detail))) is None:
            self.nodes.append(node := Node(kind, operands, detail))
            position = self._positions[node] = len(self.nodes) - 1
        return position

    def constant(self, value: float) -> int:
        value = float(value) + 0.0  # which turns −0 into 0
        self.constants[node := self._node("constant", (), value.hex())] = value
        self.uniform.add(node)
        return node

    def append(self, node: Node, count: int = 1) -> list[int]:
        """Adds nodes that are never merged with others."""
        self.reserve(count)
        self.nodes += [node] * count
        return list(range(len(self.nodes) - count, len(self.nodes)))

    def share(self, count: int) -> list[int]:
        self.shared += (nodes := self.append(Node("shared"), count))
        self.uniform.update(nodes)
        return nodes

    def lookup(self, entries: tuple[int, ...], index: int) -> int:
        """`entries[index]`, or NaN if the index is out of range."""
        if self.uniform.issuperset(entries):
            return self._node("lookup", (index,), self._table(entries))
        self.reserve(2 * len(entries))
        found = self.constant(torch.nan)
        for position, entry in enumerate(entries):
            found = self.apply("where", self.apply("eq", index, self.constant(position)), entry, found)
        return found

    def place(self, value: int, index: int, position: int) -> int:
        """The value if the index equals `position`, and otherwise zero. The gradient of a lookup is made of these."""
        return ZERO if value == ZERO else self._node("placed", (value, index), position)

    def search(self, entries: tuple[int, ...], value: int) -> int:
        """How many of the sorted entries lie below the value."""
        if self.uniform.issuperset(entries):
            return self._node("search", (value,), self._table(entries))
        self.reserve(2 * len(entries))
        return self.add([self.apply("lt", entry, value) for entry in entries])

    def _table(self, entries: tuple[int, ...]) -> int:
        if (position := self._table_positions.setdefault(entries, len(self.tables))) == len(self.tables):
            self.reserve(len(entries))
            self.tables.append(entries)
        return position

    def dot(self, left: Iterable[int], right: Iterable[int]) -> int:
        """The sum of their products. One with a constant zero is dropped, even if its other factor would be NaN."""
        constants, terms, offset = self.constants, [], 0.0
        for a, b in zip(left, right, strict=True):
            if a and b:  # ZERO is node 0
                if a in constants and b in constants:
                    offset += constants[a] * constants[b]
                else:
                    terms.append((a, b) if a > b else (b, a))
        if not terms:
            return self.constant(offset)
        if offset:
            terms.append((self.constant(offset), ONE))
        if len(terms) == 1 and terms[0][1] == ONE:
            return terms[0][0]
        return self._node("dot", tuple([factor for term in sorted(terms) for factor in term]))

    def add(self, terms: Sequence[int]) -> int:
        return self.dot(terms, [ONE] * len(terms))

    def multiply(self, a: int, b: int) -> int:
        return self.dot((a,), (b,))

    def product(self, rows: Sequence[Sequence[int]], columns: Sequence[Sequence[int]]) -> list[int]:
        """The entries of a matrix product. A network's layer, or the gradient of its weights, stays one node."""
        count, depth = len(rows) * len(columns), len(rows[0]) if rows else 0
        is_layer, uniform_rows = (all(map(self.uniform.issuperset, lines)) for lines in (columns, rows))
        if uniform_rows and not is_layer:
            transposed = self.product(columns, rows)
            return [node for i in range(len(rows)) for node in transposed[i :: len(rows)]]
        large = len(columns) * (depth if is_layer else len(rows)) >= _LEAST_DENSE
        if uniform_rows or not (large and _is_dense(rows) and _is_dense(columns)):
            self.reserve(count * depth)
            return [self.dot(row, column) for row in rows for column in columns]
        self.reserve(count + (len(rows) + len(columns)) * depth)
        operands = tuple(x for line in (rows if is_layer else (*rows, *columns)) for x in line)
        node = self._node("product", operands, Product(tuple(map(tuple, rows)), tuple(map(tuple, columns)), is_layer))
        if node + 1 == len(self.nodes):
            self.nodes += [Node("entry", (node,))] * count
        return list(range(node + 1, node + 1 + count))

    def add_bias(self, entries: list[int], biases: list[int]) -> list[int] | None:
        """Their sums as one layer, if the entries are a whole layer's and each column has one uniform bias."""
        if not entries or self.nodes[entries[0]] != Node("entry", (entries[0] - 1,)):
            return None
        if not (isinstance(layer := self.nodes[entries[0] - 1].detail, Product) and layer.is_layer):
            return None
        rows, columns = layer.rows, layer.columns
        whole, bias = list(range(entries[0], entries[0] + len(rows) * len(columns))), biases[: len(columns)]
        if not (entries == whole and biases == bias * len(rows) and self.uniform.issuperset(bias)):
            return None
        return self.product([(*row, ONE) for row in rows], [(*c, b) for c, b in zip(columns, bias, strict=True)])

    def apply(self, function: str, *operands: int) -> int:
        """Applies one of the schedule's FUNCTIONS."""
        first, *rest = operands
        if function == "where":
            if first in self.constants or rest[0] == rest[1]:
                return rest[first == ZERO]
        elif all(operand in self.constants for operand in operands):
            values = torch.tensor([self.constants[operand] for operand in operands], dtype=torch.float64, device="cpu")
            evaluate = torch.Tensor.float if function == "float" else getattr(torch.ops.aten, function)
            return self.constant(evaluate(*values).item())
        elif (first == ZERO and function in ("div", "tanh_backward")) or (function == "div" and rest == [ONE]):
            return first
        return self._node(function, operands)


def _is_dense(lines: Sequence[Sequence[int]]) -> bool:
    """Whether under a quarter of the entries are zero."""
    return 4 * sum(line.count(ZERO) for line in lines) < sum(map(len, lines))
