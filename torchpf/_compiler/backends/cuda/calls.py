"""Launches a program's kernel on tensors."""

from typing import NamedTuple

import torch
from torch import Size, Tensor

from ...errors import Unsupported
from ...ir.schedule import Schedule
from .. import Backward, Step
from . import driver
from .kernel import BLOCK, WARP, write_kernel

_SHARE = 1 / 16  # of the device's memory, for the threads' frames, and again for the arrays of one launch


class _Loaded(NamedTuple):
    """What a program keeps on one device."""

    launch: driver.Launch
    constants: Tensor
    order: Tensor  # these two are those of a `UniformArray`
    codes: Tensor
    memory: int  # the device's bytes,
    threads: int  # and how many threads it can hold


class Kernel:
    """The `Backend` for CUDA. Once it has run on a device, it neither reads from that nor copies to it."""

    @staticmethod
    def require() -> None:
        driver.core()

    def __init__(self, schedule: Schedule) -> None:
        if schedule.blocks[-1].grad_outputs:
            raise Unsupported("a kernel has no backward pass")
        self._source, self._signature = write_kernel(schedule), schedule.signature
        self._loaded: dict[torch.device, _Loaded] = {}

    def run(self, shared: Tensor, arguments: list[Tensor], results: list[Tensor], leading: Size) -> Backward:
        device, batch, steps, carried = arguments[-1].device, leading[0], leading[1:].numel(), self._signature.carried
        loaded = self._loaded.get(device) or self._load(device)
        uniform = torch.cat([shared.to(device), loaded.constants])[loaded.order]
        # Each is given the dimensions (steps, entries, batch). What is carried has one step.
        first = [_by_step(x, 1) for x in arguments[:carried]]
        rows, found = ([_by_step(x, steps) for x in own] for own in (arguments[carried:], results))
        each = 8 * sum(x.shape[0] * x.shape[1] for x in (*first, *rows, *found))
        size = max(1, int(loaded.memory * _SHARE // max(each, 1)))
        for start in range(0, batch, size):
            self._launch(
                loaded, uniform, *([x[..., start : start + size] for x in own] for own in (first, rows, found))
            )
        return _no_backward

    def bind(self, shared: Tensor, batch: int) -> Step:
        raise Unsupported("a kernel cannot run on the host's arrays")

    def _launch(
        self, loaded: _Loaded, uniform: Tensor, first: list[Tensor], rows: list[Tensor], found: list[Tensor]
    ) -> None:
        """torch hands out the arrays' memory again only for later work on the same stream, so they may be dropped."""
        steps, _, batch = found[0].shape
        most_threads = min(loaded.threads, int(loaded.memory * _SHARE) // (8 * self._source.slots))
        blocks = max(1, min(-(-batch // BLOCK), most_threads // BLOCK))  # a thread may take several sequences in turn
        given = _packed(first, uniform, 1, batch), _packed(rows, uniform, steps, batch)
        lengths = [x.shape[1] for x in found]
        results = uniform.new_empty(steps, sum(lengths), batch)
        work = uniform.new_empty(blocks * BLOCK * self._source.slots + WARP)
        loaded.launch(blocks, [uniform, loaded.codes, *given, results, work], [batch, steps])
        for result, part in zip(found, results.split(lengths, 1), strict=True):
            result.copy_(part)

    def _load(self, device: torch.device) -> _Loaded:
        source = self._source
        constants, order, codes = (torch.from_numpy(x).to(device) for x in (*source.uniform, source.codes))
        self._loaded[device] = _Loaded(
            driver.load(source.text, device), constants, order, codes, *driver.capacity(device)
        )
        return self._loaded[device]


def _by_step(tensor: Tensor, steps: int) -> Tensor:
    return tensor.view(len(tensor), steps, tensor.numel() // max(len(tensor) * steps, 1)).movedim(0, -1)


def _packed(parts: list[Tensor], like: Tensor, steps: int, batch: int) -> Tensor:
    lengths = [x.shape[1] for x in parts]
    packed = like.new_empty(steps, sum(lengths), batch)
    for place, part in zip(packed.split(lengths, 1) if parts else (), parts, strict=True):
        place.copy_(part)
    return packed


def _no_backward(grad_results: list[Tensor | None], grad_arguments: list[Tensor]) -> Tensor:
    raise RuntimeError("A kernel has no backward pass.")
