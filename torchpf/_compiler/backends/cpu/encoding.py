"""Encodes a `Schedule` as the interpreter's instructions, whose format `program.h` describes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...ir.schedule import FUNCTIONS, ONE, UNARY, Block, Kind, Operation, Schedule
from ..layout import TILE_COLUMNS, Accumulators, UniformArray, Uniforms

OPCODES = (*(kind.value for kind in Kind if kind is not Kind.APPLY), "broadcast", "end", *FUNCTIONS)
_CODES = {name: code for code, name in enumerate(OPCODES)}
_TILE_ROWS = 6  # of the largest tile of `products.h`. Its reads and writes may overrun by one tile.
_SHORT = 4  # a dot with at most this many terms of each sort has an opcode of its own


class Code(NamedTuple):
    words: np.ndarray
    blocks: np.ndarray  # a `Block` of `program.h` in each row
    slots: int  # of the deepest stack of frames
    scratch: int  # slots for the matrix products to work in
    uniforms: Uniforms
    accumulators: Accumulators
    uniform: UniformArray  # those two, finished
    targets: np.ndarray


def encode(schedule: Schedule) -> Code:
    layout = _Layout(schedule)
    blocks = np.array([layout.add(block) for block in schedule.blocks], dtype=np.int32)
    words, targets = np.array(layout.words, dtype=np.int32), np.array(layout.accumulators.targets)
    memory = layout.uniforms, layout.accumulators, layout.uniforms.finish(), targets
    return Code(words, blocks, layout.stack_slots[-1], layout.scratch, *memory)


class _Layout:
    """What all blocks have in common: the instructions, the array of uniform values, and that of accumulators."""

    def __init__(self, schedule: Schedule) -> None:
        self.words, self.scratch = list[int](), 0
        self.uniforms, self.accumulators = Uniforms(schedule), Accumulators(schedule)
        self.stack_slots: list[int] = []  # that each block needs, with the loops inside it

    def add(self, block: Block) -> list[int]:
        """Encodes both passes of a block, and returns its header."""
        forward = _Writer(self, block.inputs, block.forward, block.outputs, block.saved)
        backward = _Writer(self, [*block.saved, *block.grad_outputs], block.backward, block.grad_inputs, [])
        grads = len(block.grad_inputs)
        self.stack_slots.append(max(forward.slots + forward.inner_slots, grads + backward.slots + backward.inner_slots))
        header = [forward.start, forward.slots, len(block.inputs), block.carried, len(block.saved)]
        return [*header, backward.start, backward.slots, len(block.grad_outputs), grads, block.carried_grads]


class _Writer:
    """Writes one pass of a block. The inputs keep the first slots, and other values have one until their last use."""

    def __init__(
        self, layout: _Layout, inputs: list[int], operations: list[Operation], results: list[int], saved: list[int]
    ) -> None:
        self.layout, self.words, self.start = layout, layout.words, len(layout.words)
        self.slots, self.inner_slots = len(inputs), 0  # of its own frame, and of the loops' frames above that
        self._inputs = {value: slot for slot, value in enumerate(inputs)}
        self._live, self._free = dict[int, int](), list[int]()
        # Calls of one unary function share an instruction while none needs another's result.
        self._run_function, self._run_count_at, self._run_results = "", 0, set[int]()

        # The interpreter overwrites the inputs with the results, so a result that is an input must be copied.
        copies = {value: -1 - value for value in results if value in self._inputs}
        operations = [*operations, *(Operation(Kind.DOT, (value, ONE), [copy]) for value, copy in copies.items())]
        kept = [*(copies.get(value, value) for value in results), *saved]
        last_use = {value: i for i, reads in enumerate([*(x.reads for x in operations), kept]) for value in reads}
        for i, operation in enumerate(operations):
            is_sum = operation.kind in (Kind.DOT, Kind.ACCUMULATE)
            reads = self._terms(operation.reads) if is_sum else list(map(self._slot, operation.reads))
            # A layer writes some results before it has read all its operands, so it cannot reuse their slots.
            writes = list(map(self._allocate, operation.writes)) if operation.kind is Kind.LAYER else None
            self._free += [self._live.pop(x) for x in operation.reads if last_use[x] == i and x in self._live]
            self._emit(operation, reads, writes or list(map(self._allocate, operation.writes)))
            self._free += [self._live.pop(x) for x in operation.writes if x not in last_use]
        slots = list(map(self._slot, kept))
        self.words += _CODES["end"], len(results), *slots

    def _emit(self, operation: Operation, reads: list[int], writes: list[int]) -> None:
        layout, words, kind, function = self.layout, self.words, operation.kind, operation.function
        code, running, self._run_function = _CODES[function or kind.value], self._run_function, function
        if kind is Kind.DOT and max(reads[:2]) <= _SHORT:
            words += len(OPCODES) + (_SHORT + 1) * reads[0] + reads[1], *writes, *reads
        elif function in UNARY:
            if function != running or operation.reads[0] in self._run_results:
                self._run_count_at, self._run_results = len(words) + 1, set()
                words += code, 0
            words[self._run_count_at] += 1
            words += *writes, *reads
            self._run_results.update(operation.writes)
        elif kind in (Kind.APPLY, Kind.DOT):
            words += code, *writes, *reads
        elif kind is Kind.ACCUMULATE:
            words += code, *operation.targets, *reads  # type: ignore[arg-type]
        elif kind in (Kind.LOOKUP, Kind.SEARCH):
            words += code, *writes, *reads, layout.uniforms.table(operation.table), len(operation.table)
        elif kind is Kind.SCATTER:
            words += code, *reads, layout.accumulators.stretch(operation.targets), len(operation.targets)
        elif kind in (Kind.LOOP, Kind.LOOP_BACKWARD):
            self.inner_slots = max(self.inner_slots, layout.stack_slots[operation.block])
            words += code, operation.block, *reads, *writes
        else:
            sizes, is_layer = operation.sizes, kind is Kind.LAYER
            layout.scratch = max(layout.scratch, (sizes.rows + _TILE_ROWS + TILE_COLUMNS) * sizes.depth)
            start = layout.uniforms.table(operation.table) if is_layer else layout.accumulators.matrix(operation)
            words += code, *sizes, start, *reads, *writes

    def _terms(self, factors: Sequence[int]) -> list[int]:
        """The counts of a dot's terms without and with a uniform second factor, and then the terms."""
        uniforms, words, count = self.layout.uniforms, list[int](), 0
        for a, b in zip(factors[::2], factors[1::2], strict=True):
            words += self._slot(a), uniforms.position(b) if (is_uniform := b in uniforms) else self._slot(b)
            count += is_uniform
        return [len(words) // 2 - count, count, *words]

    def _slot(self, value: int) -> int:
        """Where a value is. A uniform one that has no slot is first copied to all the lanes of one."""
        if value in self._inputs:
            return self._inputs[value]
        if value not in self._live:
            self.words += _CODES["broadcast"], self._allocate(value), self.layout.uniforms.position(value)
            self._run_function = ""
        return self._live[value]

    def _allocate(self, value: int) -> int:
        if not self._free:
            self._free.append(self.slots)
            self.slots += 1
        self._live[value] = self._free.pop()  # the latest freed, which is likely still in the processor's cache
        return self._live[value]
