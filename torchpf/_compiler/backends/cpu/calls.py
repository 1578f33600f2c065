"""Calls the C++ library on tensors."""

import ctypes
import functools
import struct
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Size, Tensor

from ...errors import Unsupported
from ...internals import has_storage
from ...ir.schedule import Schedule
from .. import Step
from .build import library
from .encoding import encode

_TYPES = {torch.float64: 0, torch.float32: 1, torch.int64: 2, torch.bool: 3}  # `Type` in tensors.h


class Interpreter:
    """The `Backend` for the CPU."""

    @staticmethod
    def require() -> None:
        library()

    def __init__(self, schedule: Schedule) -> None:
        arguments, results = schedule.signature.arguments, schedule.signature.results
        if any(x.dtype not in _TYPES for x in (*arguments, *results)):
            raise Unsupported("it has a result of a type that the backend lacks")
        self._forward_lengths = [x.shape.numel() for x in (*arguments, *results)]
        self._backward_lengths = [x.shape.numel() for x in (*results, *arguments) if x.differentiable]
        self._inputs = len(schedule.blocks[-1].inputs)
        self._library, self._code = library(), (code := encode(schedule))
        sizes = len(code.blocks) - 1, code.slots, code.scratch, len(code.targets), len(code.words)
        self._program = struct.pack("7q", code.words.ctypes.data, code.blocks.ctypes.data, *sizes)  # see program.h

    def run(self, shared: Tensor, arguments: list[Tensor], results: list[Tensor], leading: Size) -> Callable[..., Any]:
        native, code, count = self._library, self._code, len(shared)
        batch, steps, threads = leading[0], leading[1:].numel(), torch.get_num_threads()
        uniform = code.uniform(shared.detach().numpy())
        io = _series([*arguments, *results], self._forward_lengths, batch)
        job = self._program, uniform.ctypes.data, io, len(arguments)
        saved = _call(native.forward, *job, batch, steps, threads)

        def backward(grad_results: list[Tensor | None], grad_arguments: list[Tensor]) -> Tensor:
            accumulators = np.zeros((threads, len(code.targets)))
            io = _series([*grad_results, *grad_arguments], self._backward_lengths, batch)
            job = self._program, uniform.ctypes.data, io, len(grad_results)
            _call(native.backward, *job, saved, steps, threads, accumulators.ctypes.data)
            with np.errstate(all="ignore"):
                return torch.from_numpy(np.bincount(code.targets, accumulators.sum(0), count + 1)[:-1])

        weakref.finalize(backward, native.release, saved).atexit = False
        return backward

    def bind(self, shared: Tensor, batch: int) -> Step:
        uniform, outputs = self._code.uniform(shared.detach().numpy()), sum(self._forward_lengths) - self._inputs
        given, found = np.zeros((batch, self._inputs)), np.zeros((batch, outputs))
        program = ctypes.create_string_buffer(self._program)
        addresses = ctypes.addressof(program), *(x.ctypes.data for x in (uniform, given, found))
        call = struct.pack("7q", *addresses, outputs, batch, torch.get_num_threads())  # `Step` in library.cpp
        run = functools.partial(self._library.step, call)
        vars(run)["memory"] = self._code, program, uniform, given, found  # which must live as long as `call`
        return Step(given, found, run)


def ward(points: Tensor, weight: Tensor, sizes: Tensor, most: int, free: float) -> Tensor:
    """Ward's clustering, for points and weights in float64. `_algebra/grouping.py` explains the arguments."""
    starts, leader = torch.nn.functional.pad(sizes.cumsum(0), (1, 0)), sizes.new_empty(len(weight))
    tensors = points.contiguous(), weight.contiguous(), starts, leader
    numbers = len(sizes), points.shape[1], most, free, torch.get_num_threads()
    _call(library().ward, *(x.data_ptr() for x in tensors), *numbers)
    return leader


def _series(tensors: Sequence[Tensor | None], lengths: list[int], batch: int) -> bytes:
    """The tensors as an array of the `Series` of tensors.h."""
    words: list[int] = []
    for tensor, length in zip(tensors, lengths, strict=True):
        if tensor is None:
            words += 0, 0, length, 0, 0
        elif not has_storage(tensor):
            raise RuntimeError("A filter with compile() cannot take batched gradients, as from vectorize=True.")
        else:
            stride = tensor.numel() // batch
            words += tensor.data_ptr(), _TYPES[tensor.dtype], length, stride, length if stride > length else 0
    return struct.pack(f"{len(words)}q", *words)


def _call(function: Callable[..., int], *arguments: Any) -> int:
    """Calls an entry point of the library. It raises what a signal's handler does, such as `KeyboardInterrupt`."""
    if not (result := function(*arguments, threading.current_thread() is threading.main_thread())):
        raise MemoryError("There is not enough memory for the compiled pass.")
    return result
