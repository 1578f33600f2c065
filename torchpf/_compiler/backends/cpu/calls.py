"""Calls the C++ library on tensors."""

import ctypes
import functools
import struct
import threading
import time
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Size, Tensor

from ...errors import Unsupported
from ...internals import has_storage
from ...ir.schedule import Schedule
from .. import Backward, Step
from .build import library
from .encoding import encode
from .generated import NONE, Generator

_TYPES = {torch.float64: 0, torch.float32: 1, torch.int64: 2, torch.bool: 3}  # `Type` in tensors.h
_CHECKED_STEPS = 1000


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
        self._signature, self._generator = schedule.signature, Generator(schedule, code, self._library)

    def run(self, shared: Tensor, arguments: list[Tensor], results: list[Tensor], leading: Size) -> Backward:
        if leading[0] != 1:
            return self._run(NONE, shared, arguments, results, leading)
        agrees = functools.partial(self._agrees, shared, arguments, results, leading)
        return self._run(self._generator.entry_points(agrees), shared, arguments, results, leading)

    def _run(
        self, generated: bytes, shared: Tensor, arguments: list[Tensor], results: list[Tensor], leading: Size
    ) -> Backward:
        program, native, code, count = self._program + generated, self._library, self._code, len(shared)
        batch, steps, threads = leading[0], leading[1:].numel(), torch.get_num_threads()
        uniform = code.uniform(shared.detach().numpy())
        io = _series([*arguments, *results], self._forward_lengths, batch)
        job = program, uniform.ctypes.data, io, len(arguments)
        saved = self._call(batch, native.forward, *job, batch, steps, threads)

        def backward(grad_results: list[Tensor | None], grad_arguments: list[Tensor]) -> Tensor:
            accumulators = np.zeros((threads, len(code.targets)))
            io = _series([*grad_results, *grad_arguments], self._backward_lengths, batch)
            job = program, uniform.ctypes.data, io, len(grad_results)
            self._call(batch, native.backward, *job, saved, steps, threads, accumulators.ctypes.data)
            with np.errstate(all="ignore"):
                return torch.from_numpy(np.bincount(code.targets, accumulators.sum(0), count + 1)[:-1])

        weakref.finalize(backward, native.release, saved).atexit = False
        return backward

    def _call(self, batch: int, function: Callable[..., int], *arguments: Any) -> int:
        start = time.thread_time()
        result = _call(function, *arguments)
        if batch == 1:
            self._generator.interpreted += time.thread_time() - start
        return result

    def _agrees(
        self, shared: Tensor, arguments: list[Tensor], results: list[Tensor], leading: Size, generated: bytes
    ) -> bool:
        """Whether generated code gives exactly the interpreter's results and gradients, over the first steps."""
        signature, carried = self._signature, self._signature.carried
        if carried:
            leading = Size([1, min(leading[1], _CHECKED_STEPS)])
            arguments = [*arguments[:carried], *(x[:, :_CHECKED_STEPS] for x in arguments[carried:])]
            results = [x[:, :_CHECKED_STEPS] for x in results]

        def outcome(entry_points: bytes) -> list[Tensor]:
            found, random = [torch.empty_like(x) for x in results], np.random.default_rng(0)
            backward = self._run(entry_points, shared, arguments, found, leading)
            shapes = [x.shape for x, own in zip(found, signature.results, strict=True) if own.differentiable]
            if not shapes:
                return found
            own_types = zip(arguments, signature.arguments, strict=True)
            grads = [torch.empty_like(x) for x, own in own_types if own.differentiable]
            return [*found, backward([torch.from_numpy(random.normal(size=x)) for x in shapes], grads), *grads]

        pairs = zip(outcome(generated), outcome(NONE), strict=True)
        return all(np.array_equal(own.numpy(), theirs.numpy(), equal_nan=True) for own, theirs in pairs)

    def bind(self, shared: Tensor, batch: int) -> Step:
        uniform, outputs = self._code.uniform(shared.detach().numpy()), sum(self._forward_lengths) - self._inputs
        given, found = np.zeros((batch, self._inputs)), np.zeros((batch, outputs))
        program = ctypes.create_string_buffer(self._program + NONE)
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
