"""Builds `machine.cpp` once for this computer, and runs tapes on it."""

import ctypes
import functools
from collections.abc import Callable, Sequence
from importlib.resources import files

import numpy as np
import torch
from torch import Tensor

from .graph import BINARY, UNARY, Unsupported
from .tape import OPERATIONS, Tape

TYPES = (torch.float64, torch.float32, torch.int64, torch.bool)  # in the machine's order


@functools.cache
def _entry() -> Callable[..., int]:
    """Inductor's build cache knows the compiler's flags, the processor's vectors, and how to share a result."""
    from torch._inductor.codecache import CppCodeCache
    from torch._inductor.exc import CppCompileError

    lists = {"OPERATIONS": OPERATIONS, "UNARY": UNARY, "BINARY": BINARY}
    macros = "".join(f"#define {key}(X) {' '.join(f'X({name})' for name in names)}\n" for key, names in lists.items())
    try:
        entry = CppCodeCache.load(macros + files(__package__).joinpath("machine.cpp").read_text("utf-8")).run
    except CppCompileError as error:
        first = next((line for line in error.output.splitlines() if "error" in line), error.output)
        raise Unsupported(f"the C++ compiler fails on torchpf's own backend ({first.strip()})") from error
    pointer, size = ctypes.c_void_p, ctypes.c_int64
    entry.argtypes = pointer, size, size, *[pointer] * 5, *[size] * 4
    return entry


class Kernel:
    """A tape, for tensors whose rows are like those of `examples`. It reads some of them and writes the others."""

    def __init__(self, tape: Tape, examples: Sequence[Tensor]) -> None:
        layouts = np.array([(TYPES.index(example.dtype), example[0].numel()) for example in examples], dtype=np.int64)
        self._arrays = tape.code, layouts  # the machine holds only their addresses
        self._fixed = tape.code.ctypes.data, len(tape.code), tape.slots, layouts.ctypes.data
        self._run, self._addresses = _entry(), ctypes.c_void_p * len(examples)

    def bind(
        self, pool: Tensor, tensors: Sequence[Tensor], totals: Tensor | None = None, active: Tensor | None = None
    ) -> Callable[[int, int], None]:
        """A function that runs `count` rows from `first` on. All tensors must be contiguous, and hold those rows."""
        addresses = self._addresses(*[tensor.data_ptr() for tensor in tensors])
        sums = (None, 0) if totals is None else (totals.data_ptr(), totals.shape[0])
        mask = None if active is None else active.data_ptr()
        arguments = *self._fixed, pool.data_ptr(), addresses, mask, *sums, torch.get_num_threads()

        def run(first: int, count: int, kept_alive: object = (pool, tensors, totals, active)) -> None:
            if self._run(*arguments, first, count):
                raise MemoryError("There is not enough memory for the compiled step.")

        return run
