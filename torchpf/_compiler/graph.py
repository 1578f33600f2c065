"""Expressions over single numbers, in which zeros vanish and nothing is computed twice."""

from collections.abc import Iterable
from typing import Any

import torch

# Each is the name of a torch function, and of a method of ATen's SIMD vectors.
UNARY = (
    *("abs", "ceil", "floor", "round", "trunc", "sqrt", "exp", "expm1", "log", "log1p", "log2", "log10"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "erf", "erfc", "lgamma", "digamma"),
)
BINARY = ("eq", "ne", "lt", "le", "pow", "atan2", "hypot", "fmod")
SPECIAL = ("div", "maximum", "minimum", "tanh", "float", "where")  # the machine has its own code for these

ZERO, ONE = 0, 1
MOST_TERMS = 2_000_000


class Unsupported(Exception):
    """The function has no form that the machine can run. The message says why."""


class Graph:
    """A node is its position in `nodes`, where it stands after its operands, as one of:

        ("constant", value in hex)
        ("shared", position)           a number that all members share, such as a weight
        ("input", tensor, column)      a number of the member's own
        ("dot", a, b, c, d, ...)       a·b + c·d + ..., which also serves as sum, difference and product
        (operation, operand, ...)

    Every value is a float64. Truth is 1 and falsehood 0.
    """

    def __init__(self) -> None:
        self.nodes: list[tuple[Any, ...]] = []
        self.constants: dict[int, float] = {}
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

    def product(self, a: int, b: int) -> int:
        return self.dot((a,), (b,))

    def apply(self, operation: str, *operands: int) -> int:
        first, *rest = operands
        if operation == "where":
            if first in self.constants or rest[0] == rest[1]:
                return rest[first == ZERO]
        elif all(operand in self.constants for operand in operands):
            values = torch.tensor([self.constants[operand] for operand in operands], dtype=torch.float64, device="cpu")
            return self.constant(getattr(torch.Tensor, operation)(*values).item())
        elif operation == "div" and (first == ZERO or rest == [ONE]):
            return first
        return self.node(operation, *operands)
