"""Runs a program's code on the machine, over tensors."""

import ctypes
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .build import library
from .internals import has_storage
from .tape import Code

TYPES = {torch.float64: 0, torch.float32: 1, torch.int64: 2, torch.bool: 3}  # the machine's numbers for them

# A tensor `(members, steps, ...)` or `(members, ...)` whose last part holds this many numbers. None stands for zeros.
Series = tuple[Tensor | None, int]


class Kernel:
    def __init__(self, code: Code) -> None:
        self.code, self.library = code, _declared(library())
        sizes = len(code.blocks) - 1, code.slots, code.scratch, len(code.places), len(code.words)
        self.header = np.array([code.words.ctypes.data, code.blocks.ctypes.data, *sizes], dtype=np.int64)
        self.address = self.header.ctypes.data


class Run:
    """One forward pass, and the trail that it leaves for backward ones. All tensors must be contiguous."""

    _trail = None

    def __init__(
        self,
        kernel: Kernel,
        shared: Tensor,
        read: Sequence[Series],
        written: Sequence[Series],
        members: int,
        steps: int,
    ) -> None:
        code, self._kernel, self._shared = kernel.code, kernel, len(shared)
        self._pool = np.concatenate([shared.detach().numpy(), code.constants])[code.order]
        self._members, self._sizes = members, (steps, torch.get_num_threads())
        self._trail = kernel.library.forward(*self._arguments(read, written), members, *self._sizes)
        if not self._trail:
            raise MemoryError("There is not enough memory for the compiled pass.")

    def backward(self, seeds: Sequence[Series], gradients: Sequence[Series]) -> Tensor:
        """Fills `gradients`, and returns that of `shared`."""
        places = self._kernel.code.places
        totals = np.zeros((self._sizes[1], len(places)))
        if not self._kernel.library.backward(
            *self._arguments(seeds, gradients), self._trail, *self._sizes, totals.ctypes.data
        ):
            raise MemoryError("There is not enough memory for the compiled pass.")
        with np.errstate(all="ignore"):
            return torch.from_numpy(np.bincount(places, totals.sum(0), self._shared + 1)[:-1])

    def __del__(self) -> None:
        if self._trail:
            self._kernel.library.release(self._trail)

    def _arguments(self, read: Sequence[Series], written: Sequence[Series]) -> tuple[Any, ...]:
        words: list[int] = []
        for tensor, length in (*read, *written):
            if tensor is None:
                words += 0, 0, length, 0, 0
            elif not has_storage(tensor):
                raise RuntimeError("A filter with compile() cannot take batched gradients, as from vectorize=True.")
            else:
                stride = tensor.numel() // self._members
                words += tensor.data_ptr(), TYPES[tensor.dtype], length, stride, length if stride > length else 0
        return self._kernel.address, self._pool.ctypes.data, (ctypes.c_int64 * len(words))(*words), len(read)


def ward(points: Tensor, weight: Tensor, sizes: Tensor, most: int, free: float) -> Tensor:
    """`ward.cpp`, for points and weights in float64."""
    starts, leader = torch.nn.functional.pad(sizes.cumsum(0), (1, 0)), sizes.new_empty(len(weight))
    tensors = points.contiguous(), weight.contiguous(), starts, leader
    numbers = len(sizes), points.shape[1], most, free, torch.get_num_threads()
    if not _declared(library()).ward(*(x.data_ptr() for x in tensors), *numbers):
        raise MemoryError("There is not enough memory for the compiled pass.")
    return leader


@functools.cache
def _declared(machine: ctypes.CDLL) -> ctypes.CDLL:
    pointer, size = ctypes.c_void_p, ctypes.c_int64
    machine.forward.argtypes, machine.forward.restype = (*[pointer] * 3, *[size] * 4), pointer
    machine.backward.argtypes = *[pointer] * 3, size, pointer, size, size, pointer
    machine.backward.restype = ctypes.c_bool
    machine.release.argtypes, machine.release.restype = (pointer,), None
    machine.ward.argtypes, machine.ward.restype = (*[pointer] * 4, *[size] * 3, ctypes.c_double, size), ctypes.c_bool
    return machine
