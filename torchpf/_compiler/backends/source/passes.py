"""Writes the operations of one pass of a block, and gives their values slots in its frame."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ...ir.schedule import Kind, Operation
from ..layout import padded
from . import expressions
from .maps import SCALAR, Map
from .unit import ACCUMULATE, DOT, Unit, indented

_PIECE = 600  # operands in a function of statements. More take longer to build, and fewer pass more through memory.
_NESTED = 32  # terms in one expression. C promises 63 levels of brackets.
_LEAST_COPIED = 8  # values in a row, for a loop to move them
_MOST_MOVES = 100  # statements to move values, past which a table lists them
_WITH_TABLES = Kind.LOOKUP, Kind.SEARCH, Kind.SCATTER


class _Statements(NamedTuple):
    """Scalar operations that make one function."""

    operations: list[Operation]


class Pass:
    """The inputs keep the first slots. A value that outlives its function has one until its last use.

    `lines` are the statements that run the pass. They return 0 if a loop does.

    Args:
        kept: The values that are still to be read afterwards.
        unrolled: Whether scalar operations are statements, or else instructions in a table.
        loops: The size of the frame of each loop that this may run, by its block.
    """

    def __init__(
        self,
        unit: Unit,
        inputs: Sequence[int | None],
        steps: Sequence[Operation | Map],
        kept: Sequence[int],
        unrolled: bool,
        loops: dict[int, int],
    ) -> None:
        self.lines: list[str] = []
        self.size = len(inputs)  # of the frame, with those of the loops inside
        self._unit, self._loops, self._taken = unit, loops, bytearray(b"\1" * len(inputs))
        self._slots = {value: slot for slot, value in enumerate(inputs) if value is not None}
        self._instructions: list[int] = []  # where each starts, of those that no line runs yet

        parts, fixed = list(_parts(steps, unrolled)), {*self._slots, *kept}
        self._last_use = {x: i for i, part in enumerate(parts) for own in _operations(part) for x in own.reads}
        self._last_use |= dict.fromkeys(fixed, len(parts))
        for self._now, part in enumerate(parts):
            if isinstance(part, Operation) and part.kind in SCALAR:
                self._instruction(part)
            else:
                self._run_instructions()
                self.lines += self._part(part)
            for value in (x for own in _operations(part) for x in (*own.reads, *own.writes)):
                if self._last_use.get(value, 0) <= self._now and value in self._slots:
                    self._taken[self._slots.pop(value)] = 0
        self._run_instructions()

    def operand(self, value: int, uniform: str = "u") -> str:
        if value in self._slots:
            return f"f[{self._slots[value]}]"
        if value in self._unit.schedule.constants:
            return expressions.literal(self._unit.schedule.constants[value])
        return f"{uniform}[{self._unit.uniforms.position(value)}]" if value in self._unit.uniforms else f"v{value}"

    def condition(self, value: int) -> str:
        return f"{self.operand(value, 'c->uniform')} != 0"

    def move(self, to: str, values: Sequence[int]) -> list[str]:
        """Statements that copy the values to consecutive places, where none of them lies."""
        lines = []
        distances = [self._slots[value] - i if value in self._slots else None for i, value in enumerate(values)]
        for distance, places in itertools.groupby(range(len(values)), distances.__getitem__):
            if len(stretch := list(places)) >= _LEAST_COPIED and distance is not None:
                lines.append(f"pf_copy(to + {stretch[0]}, f + {stretch[0] + distance}, {len(stretch)});")
            else:
                lines += [f"to[{i}] = {self.operand(values[i])};" for i in stretch]
        if len(lines) <= _MOST_MOVES:
            return [self._unit.piece(lines, to)] if lines else []
        start = len(self._unit.codes)
        self._unit.codes += map(self._code, values)
        return [f"pf_gather({to}, f, c->uniform, c->codes + {start}, {len(values)});"]

    def spare(self, count: int) -> int:
        """Where that many free slots start, which are not taken by this."""
        start = self._taken.find(bytes(count))
        start = self._taken.rfind(1) + 1 if start < 0 else start
        self.size = max(self.size, start + count)
        return start

    def _take(self, values: Sequence[int], start: int | None = None) -> int:
        """Gives these values consecutive slots, and returns the first."""
        start = self.spare(len(values)) if start is None else start
        self._taken[start : start + len(values)] = b"\1" * len(values)
        self._slots.update(zip(values, itertools.count(start)))
        return start

    def _arrays(self, arrays: Sequence[Sequence[int]]) -> tuple[list[int], list[str]]:
        """A slot from which each lies in a row, and statements to put those there that do not. Take no slots after."""
        firsts = [self._slots.get(values[0], -2) for values in arrays]
        apart = [
            i
            for i, values in enumerate(arrays)
            if any(self._slots.get(value) != slot for slot, value in enumerate(values, firsts[i]))
        ]
        slot, lines = self.spare(sum(len(arrays[i]) for i in apart)), []
        for i in apart:
            lines += self.move(f"f + {slot}", arrays[i])
            firsts[i], slot = slot, slot + len(arrays[i])
        return firsts, lines

    def _part(self, part: Operation | Map | _Statements) -> list[str]:
        if isinstance(part, _Statements):
            return [self._unit.piece([line for own in part.operations for line in self._statement(own)])]
        if isinstance(part, Map):
            return self._map(part.operations)
        if part.kind is Kind.LAYER:
            return self._layer(part)
        return self._add_product(part) if part.kind is Kind.ACCUMULATE_PRODUCT else self._loop(part)

    def _statement(self, operation: Operation) -> list[str]:
        unit, kind, operands = self._unit, operation.kind, list(map(self.operand, operation.reads))
        if kind is Kind.SCATTER:
            start = unit.accumulators.stretch(operation.targets)
            return [f"pf_scatter(g + {start}, {len(operation.targets)}, {', '.join(operands)});"]
        if kind is Kind.ACCUMULATE:
            return self._assignment(f"g[{operation.targets[0]}] +=", operation, operands)
        if self._last_use.get(result := operation.writes[0]) == self._now:
            return self._assignment(f"const double v{result} =", operation, operands)
        return self._assignment(f"f[{self._take([result])}] =", operation, operands)

    def _assignment(self, left: str, operation: Operation, operands: list[str]) -> list[str]:
        if operation.kind in _WITH_TABLES:
            table = f"u + {self._unit.uniforms.table(operation.table)}, {len(operation.table)}"
            return [f"{left} pf_{operation.kind.value}({table}, {operands[0]});"]
        if operation.kind is Kind.APPLY:
            return [f"{left} {expressions.applied(operation.function, operands)};"]
        lines: list[str] = []
        while len(operands) > 2 * _NESTED:
            name = f"{'v' if operation.writes else 'g'}{(operation.writes or operation.targets)[0]}_{len(lines)}"
            lines.append(f"const double {name} = {expressions.dot(operands[: 2 * _NESTED], self._unit.fused)};")
            operands = [name, "1.0", *operands[2 * _NESTED :]]
        return [*lines, f"{left} {expressions.dot(operands, self._unit.fused)};"]

    def _map(self, operations: list[Operation]) -> list[str]:
        first, count = operations[0], len(operations)
        to = (
            f"f + {self._take([x.writes[0] for x in operations])}"
            if first.writes
            else f"c->gradients + {first.targets[0]}"
        )
        columns = list(zip(*(x.reads for x in operations), strict=True))
        varying = [column for column in dict.fromkeys(columns) if len(set(column)) > 1]
        slots, lines = self._arrays(varying)
        if first.function == "tanh":
            return [*lines, f"pf_tanh_each({to}, f + {slots[0]}, {count});"]
        entries = {column: f"f[{slot} + i]" for column, slot in zip(varying, slots, strict=True)}
        operands = [entries.get(column) or self.operand(column[0]) for column in columns]
        body = self._assignment("to[i] =" if first.writes else "to[i] +=", first, operands)
        return [*lines, self._unit.piece([f"for (long i = 0; i < {count}; ++i) {{", *indented(body), "}"], to)]

    def _layer(self, layer: Operation) -> list[str]:
        results, matrix = self._take(layer.writes), self._unit.uniforms.table(layer.table)
        (operands,), lines = self._arrays([layer.reads])
        sizes = ", ".join(map(str, layer.sizes))
        return [*lines, f"pf_layer(f + {results}, f + {operands}, c->uniform + {matrix}, {sizes});"]

    def _add_product(self, product: Operation) -> list[str]:
        """Both matrices are transposed, which is how the layers that they come from have left them."""
        rows, columns, depth = product.sizes
        matrices = product.reads[: rows * depth], product.reads[rows * depth :]
        (a, b), lines = self._arrays([[x for k in range(depth) for x in matrix[k::depth]] for matrix in matrices])
        sums = f"c->gradients + {self._unit.accumulators.matrix(product)}, {padded(columns)}"
        return [*lines, f"pf_add_product({sums}, f + {a}, f + {b}, {rows}, {columns}, {depth});"]

    def _loop(self, loop: Operation) -> list[str]:
        """Its frame lies above all that is in use, and it leaves its results at the start of that."""
        (first, *operands), top = loop.reads, self._taken.rfind(1) + 1
        self.size = max(self.size, top + max(self._loops[loop.block], len(loop.writes)))
        if loop.kind is Kind.LOOP_BACKWARD:
            call = f"pf_loop_backward_{loop.block}(c, f + {top}, (long){self.operand(first)});"
            lines = [*self.move(f"f + {top}", operands), call]
        else:
            carried = len(loop.writes) - 1
            run = self.move(f"f + {top + carried}", operands[carried:])
            run.append(f"if (!pf_loop_{loop.block}(c, f + {top})) return 0;")
            lines = [*self.move(f"f + {top}", operands[:carried]), f"f[{top + carried}] = -1;"]
            lines += [f"if ({self.condition(first)}) {{", *indented(run), "}"]
        self._take(loop.writes, top)
        return lines

    def _code(self, value: int) -> int:
        """For `pf_operand`."""
        return 2 * self._slots[value] if value in self._slots else 2 * self._unit.uniforms.position(value) + 1

    def _instruction(self, operation: Operation) -> None:
        """Adds one for `pf_run`."""
        codes, reads = self._unit.codes, operation.reads
        self._instructions.append(len(codes))
        place = self._take(operation.writes) if operation.writes else operation.targets[0] or 0
        if operation.kind is Kind.APPLY:
            codes += self._unit.opcode(operation.function), place, *map(self._code, reads)
            return
        varying = sum(value in self._slots for value in reads[1::2])
        codes += DOT if operation.writes else ACCUMULATE, place, varying, len(reads) // 2 - varying
        codes += map(self._slots.__getitem__, reads[: 2 * varying])
        for i in range(2 * varying, len(reads), 2):
            codes += self._code(reads[i]), self._unit.uniforms.position(reads[i + 1])

    def _run_instructions(self) -> None:
        if starts := self._instructions:
            self.lines.append(f"pf_run(f, c->uniform, c->gradients, c->codes + {starts[0]}, {len(starts)});")
            starts.clear()


def statement_operands(steps: Sequence[Operation | Map]) -> int:
    """How many operands the scalar operations have, which is what the time to build them unrolled grows with."""
    return sum(len(x.reads) for x in steps if isinstance(x, Operation) and x.kind in SCALAR)


def _parts(steps: Sequence[Operation | Map], unrolled: bool) -> Iterator[Operation | Map | _Statements]:
    kinds, pending, operands = (*_WITH_TABLES, *SCALAR) if unrolled else _WITH_TABLES, list[Operation](), 0
    for step in steps:
        is_statement = isinstance(step, Operation) and step.kind in kinds
        if pending and (operands >= _PIECE or not is_statement):
            yield _Statements(pending)
            pending, operands = [], 0
        if isinstance(step, Operation) and is_statement:
            pending.append(step)
            operands += len(step.reads)
        else:
            yield step
    if pending:
        yield _Statements(pending)


def _operations(part: Operation | Map | _Statements) -> list[Operation]:
    return [part] if isinstance(part, Operation) else part.operations
