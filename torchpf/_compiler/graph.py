"""Expressions over single numbers, in which zeros vanish and nothing is computed twice."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch

# Each is the name of a torch function, and of one in C's library.
UNARY = (
    *("abs", "ceil", "floor", "round", "trunc", "sqrt", "exp", "expm1", "log", "log1p", "log2", "log10"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "erf", "erfc", "lgamma", "digamma"),
)
BINARY = ("pow", "atan2", "hypot", "fmod", "nextafter")
COMPARISONS = ("eq", "ne", "lt", "le")
SPECIAL = (*COMPARISONS, "div", "maximum", "minimum", "tanh", "tanh_backward", "where", "float")  # with their own code
# These take only the layout of their first argument.
FACTORIES = {
    *("zeros_like", "ones_like", "full_like", "empty_like"),
    *("new_zeros", "new_ones", "new_full", "new_empty", "new_empty_strided", "_new_zeros_with_same_feature_meta"),
}

ZERO, ONE = 0, 1
MOST_TERMS = 2_000_000
_LEAST_DENSE = 128  # entries of a matrix from which its product gains more by blocking than by leaving out zeros


class Unsupported(Exception):
    """The function has no form that the machine can run. The message says why."""


class Branching(Unsupported):
    """It reads a value out of a tensor."""


class Impure(Unsupported):
    """A call of it has effects."""


class Product(NamedTuple):
    """Each row's dot with each column, listed row by row."""

    rows: tuple[tuple[int, ...], ...]
    columns: tuple[tuple[int, ...], ...]
    pooled: bool  # whether the columns are the same for all members


@dataclasses.dataclass(eq=False)
class Block:
    """A part of a graph that runs as a whole, over and over. Its first results replace its first inputs."""

    inputs: list[int]
    outputs: list[int]  # in a loop, whether to go on stands before the others
    carried: int  # how many are replaced
    seeds: list[int]  # inputs of the backward pass: the gradients of those outputs that have one
    gradients: list[int]  # of those inputs that have one
    carried_back: int  # how many of each belong to what is replaced
    totals: dict[int, int]  # the gradients of shared numbers, by their position
    effects: list[int]  # the reverses of its own loops, which add to totals too


class Graph:
    """A node is its position in `nodes`, where it stands after its operands, as one of:

        ("constant", value in hex)
        ("shared",)                    a number that all members share, such as a weight
        ("input",)                     a number of the member's own
        ("dot", a, b, c, d, ...)       a·b + c·d + ..., which also serves as sum, difference and product
        ("product", Product)           a dense matrix product
        ("loop", Block, operands)      gives what the block carries, and its trail
        ("reverse", Block, operands)   gives the block's gradients
        ("entry", node)                a result of one of those three. They follow it, in order.
        ("lookup", index, table)       an entry of one of the `tables`
        ("search", value, table)       how many of its entries lie below the value
        ("placed", value, index, n, m) the value if the index is n, whose node is m, and otherwise zero
        (operation, operand, ...)

    Every value is a float64. Truth is 1 and falsehood 0.
    """

    def __init__(self) -> None:
        self.nodes: list[tuple[Any, ...]] = []
        self.constants: dict[int, float] = {}
        self.shared: list[int] = []
        self.tables: list[tuple[int, ...]] = []
        self._table_numbers: dict[tuple[int, ...], int] = {}
        self._pool: set[int] = set()
        self._known: dict[tuple[Any, ...], int] = {}
        self._terms = 0
        assert (self.constant(0), self.constant(1)) == (ZERO, ONE)

    def reserve(self, terms: int) -> None:
        """Call this before building that many terms."""
        self._terms += terms
        if self._terms > MOST_TERMS:
            raise Unsupported(f"it takes more than {MOST_TERMS:,} operations for each sequence")

    def node(self, *key: Any) -> int:
        number = self._known.setdefault(key, len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append(key)
        return number

    def constant(self, value: float) -> int:
        number = self.node("constant", (float(value) + 0.0).hex())
        self.constants[number] = float(value) + 0.0
        self._pool.add(number)
        return number

    def append(self, key: tuple[Any, ...], count: int = 1) -> list[int]:
        """New nodes that equal no other."""
        self.reserve(count)
        self.nodes += [key] * count
        return list(range(len(self.nodes) - count, len(self.nodes)))

    def share(self, count: int) -> list[int]:
        nodes = self.append(("shared",), count)
        self.shared += nodes
        self._pool.update(nodes)
        return nodes

    def is_pooled(self, nodes: Iterable[int]) -> bool:
        """Whether they are the same for all members, and known before the machine starts."""
        return self._pool.issuperset(nodes)

    def pick(self, entries: tuple[int, ...], index: int) -> int:
        """NaN if the index is out of range."""
        if self.is_pooled(entries):
            return self.node("lookup", index, self._table(entries))
        self.reserve(2 * len(entries))
        found = self.constant(torch.nan)
        for position, entry in enumerate(entries):
            found = self.apply("where", self.apply("eq", index, self.constant(position)), entry, found)
        return found

    def place(self, value: int, index: int, position: int) -> int:
        return ZERO if value == ZERO else self.node("placed", value, index, position, self.constant(position))

    def search(self, entries: tuple[int, ...], value: int) -> int:
        if self.is_pooled(entries):
            return self.node("search", value, self._table(entries))
        self.reserve(2 * len(entries))
        return self.add([self.apply("lt", entry, value) for entry in entries])

    def _table(self, entries: tuple[int, ...]) -> int:
        if (number := self._table_numbers.setdefault(entries, len(self.tables))) == len(self.tables):
            self.reserve(len(entries))
            self.tables.append(entries)
        return number

    def dot(self, left: Iterable[int], right: Iterable[int]) -> int:
        """A product with a constant zero is dropped, even if its other factor would be NaN."""
        constants, terms, offset = self.constants, [], 0.0
        for a, b in zip(left, right, strict=True):
            if a in constants and b in constants:
                offset += constants[a] * constants[b] if a and b else 0
            elif a and b:
                terms.append((a, b) if a > b else (b, a))
        if not terms:
            return self.constant(offset)
        if offset:
            terms.append((self.constant(offset), ONE))
        if len(terms) == 1 and terms[0][1] == ONE:
            return terms[0][0]
        return self.node("dot", *(factor for term in sorted(terms) for factor in term))

    def add(self, terms: Sequence[int]) -> int:
        return self.dot(terms, [ONE] * len(terms))

    def multiply(self, a: int, b: int) -> int:
        return self.dot((a,), (b,))

    def product(self, rows: Sequence[Sequence[int]], columns: Sequence[Sequence[int]]) -> list[int]:
        """A layer of a network, or the gradient of its weights, becomes one node."""
        count, depth = len(rows) * len(columns), len(rows[0]) if rows else 0
        pooled = self._pooled(columns)
        if not pooled and self._pooled(rows):
            transposed = self.product(columns, rows)
            return [node for i in range(len(rows)) for node in transposed[i :: len(rows)]]
        large = len(columns) * (depth if pooled else len(rows)) >= _LEAST_DENSE
        if not (large and _dense(rows) and _dense(columns)) or self._pooled(rows):
            self.reserve(count * depth)
            return [self.dot(row, column) for row in rows for column in columns]
        self.reserve(count + (len(rows) + len(columns)) * depth)
        node = self.node("product", Product(tuple(map(tuple, rows)), tuple(map(tuple, columns)), pooled))
        if node + 1 == len(self.nodes):
            self.nodes += [("entry", node)] * count
        return list(range(node + 1, node + 1 + count))

    def biased(self, entries: list[int], biases: list[int]) -> list[int] | None:
        """Their sums as one product, if these are all entries of a pooled one and each column has one pooled bias."""
        if not entries or self.nodes[entries[0]] != ("entry", entries[0] - 1):
            return None
        if self.nodes[entries[0] - 1][0] != "product":
            return None
        rows, columns, pooled = self.nodes[entries[0] - 1][1]
        whole, bias = list(range(entries[0], entries[0] + len(rows) * len(columns))), biases[: len(columns)]
        if not (pooled and entries == whole and biases == bias * len(rows) and self._pooled([bias])):
            return None
        return self.product([(*row, ONE) for row in rows], [(*c, b) for c, b in zip(columns, bias, strict=True)])

    def operands(self, node: int) -> Sequence[int]:
        operation, *rest = self.nodes[node]
        if operation == "product":
            rows, columns, pooled = rest[0]
            return [operand for line in (rows if pooled else (*rows, *columns)) for operand in line]
        if operation in ("loop", "reverse"):
            return rest[1]
        if operation == "placed":
            return rest[:2]
        return () if operation == "constant" else rest[:1] if operation in ("lookup", "search") else rest

    def _pooled(self, lines: Sequence[Sequence[int]]) -> bool:
        return all(map(self.is_pooled, lines))

    def apply(self, operation: str, *operands: int) -> int:
        first, *rest = operands
        if operation == "where":
            if first in self.constants or rest[0] == rest[1]:
                return rest[first == ZERO]
        elif all(operand in self.constants for operand in operands):
            values = torch.tensor([self.constants[operand] for operand in operands], dtype=torch.float64, device="cpu")
            function = torch.Tensor.float if operation == "float" else getattr(torch.ops.aten, operation)
            return self.constant(function(*values).item())
        elif (first == ZERO and operation in ("div", "tanh_backward")) or (operation == "div" and rest == [ONE]):
            return first
        return self.node(operation, *operands)


def _dense(lines: Sequence[Sequence[int]]) -> bool:
    return 4 * sum(line.count(ZERO) for line in lines) < sum(map(len, lines))
