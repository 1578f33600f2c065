"""Calls the C++ library on tensors."""

import ctypes
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...errors import Unsupported
from ...internals import has_storage
from ...ir.schedule import Schedule
from .build import library
from .encoding import encode

_TYPES = {torch.float64: 0, torch.float32: 1, torch.int64: 2, torch.bool: 3}  # `Type` in tensors.h


class _Saved:
    """What a forward pass leaves for the backward pass. It owns the library's memory at `address`."""

    def __init__(self, release: Any, address: int, uniform: np.ndarray, batch: int, steps: int, threads: int) -> None:
        self._release, self.address, self.uniform = release, address, uniform
        self.batch, self.steps, self.threads = batch, steps, threads

    def __del__(self) -> None:
        self._release(self.address)


class Interpreter:
    """The `Backend` for the CPU."""

    require: Any = staticmethod(library)

    def __init__(self, schedule: Schedule) -> None:
        arguments, results = schedule.signature.arguments, schedule.signature.results
        if any(x.dtype not in _TYPES for x in (*arguments, *results)):
            raise Unsupported("it has a result of a type that the backend lacks")
        self._forward_lengths = [x.shape.numel() for x in (*arguments, *results)]
        self._backward_lengths = [x.shape.numel() for x in (*results, *arguments) if x.differentiable]
        self._library, self._shared, self._code = library(), len(schedule.shared), (code := encode(schedule))
        sizes = len(code.blocks) - 1, code.slots, code.scratch, len(code.targets), len(code.words)
        self._program = (ctypes.c_int64 * 7)(code.words.ctypes.data, code.blocks.ctypes.data, *sizes)  # see program.h

    def forward(
        self, shared: Tensor, arguments: Sequence[Tensor], results: Sequence[Tensor], batch: int, steps: int
    ) -> _Saved:
        uniform = np.concatenate([shared.detach().numpy(), self._code.constants])[self._code.uniform_order]
        series, threads = _series([*arguments, *results], self._forward_lengths, batch), torch.get_num_threads()
        address = self._library.forward(
            self._program, uniform.ctypes.data, series, len(arguments), batch, steps, threads
        )
        return _Saved(self._library.release, _checked(address), uniform, batch, steps, threads)

    def backward(
        self, saved: _Saved, grad_results: Sequence[Tensor | None], grad_arguments: Sequence[Tensor]
    ) -> Tensor:
        accumulators = np.zeros((saved.threads, len(self._code.targets)))
        series = _series([*grad_results, *grad_arguments], self._backward_lengths, saved.batch)
        job = self._program, saved.uniform.ctypes.data, series, len(grad_results)
        _checked(self._library.backward(*job, saved.address, saved.steps, saved.threads, accumulators.ctypes.data))
        with np.errstate(all="ignore"):
            return torch.from_numpy(np.bincount(self._code.targets, accumulators.sum(0), self._shared + 1)[:-1])


def ward(points: Tensor, weight: Tensor, sizes: Tensor, most: int, free: float) -> Tensor:
    """Ward's clustering, for points and weights in float64. `_algebra/grouping.py` explains the arguments."""
    starts, leader = torch.nn.functional.pad(sizes.cumsum(0), (1, 0)), sizes.new_empty(len(weight))
    tensors = points.contiguous(), weight.contiguous(), starts, leader
    numbers = len(sizes), points.shape[1], most, free, torch.get_num_threads()
    _checked(library().ward(*(x.data_ptr() for x in tensors), *numbers))
    return leader


def _series(tensors: Sequence[Tensor | None], lengths: list[int], batch: int) -> Any:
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
    return (ctypes.c_int64 * len(words))(*words)


def _checked(result: int) -> int:
    """Each function of the library returns null or false if memory ran out."""
    if not result:
        raise MemoryError("There is not enough memory for the compiled pass.")
    return result
