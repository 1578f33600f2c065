"""All that is asked of CUDA. `cuda.core` is an optional dependency, and is imported on first use."""

import contextlib
import hashlib
import importlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...errors import Unsupported
from ..storage import cached, make_room, mark_used
from .kernel import BLOCK

DEVICE_TYPE = "cuda"
Launch = Callable[[int, list[Tensor], list[int]], None]  # takes the blocks, and the kernel's arrays and then its sizes


def core() -> Any:
    if torch.version.hip:
        raise Unsupported("the GPU is not NVIDIA's")
    try:
        return importlib.import_module("cuda.core")
    except ImportError as error:
        raise Unsupported(f'it needs NVIDIA\'s cuda.core, which pip install "torchpf[cuda]" brings ({error})') from None


def cubin(text: str, architecture: str, logs: Any = None) -> bytes:
    """Machine code for an architecture such as "sm_80". This needs no GPU."""
    cuda = core()
    with _refusing("NVRTC cannot build its kernel"):
        verbose = {} if logs is None else {"ptxas_options": "-v"}
        program = cuda.Program(text, "c++", cuda.ProgramOptions(arch=architecture, **verbose))
        return bytes(program.compile("cubin", logs=logs).code)


def load(text: str, device: torch.device) -> Launch:
    """The kernel `run` of that source, for this device. It is launched on torch's current stream."""
    cuda, architecture = core(), "sm_{}{}".format(*torch.cuda.get_device_capability(device))
    code = _cached_cubin(text, architecture)
    with _refusing("its kernel cannot be loaded"), _current(device):
        kernel = cuda.ObjectCode.from_cubin(code).get_kernel("run")

    def launch(blocks: int, arrays: list[Tensor], sizes: list[int]) -> None:
        with _refusing("its kernel cannot be launched"), _current(device):
            stream = cuda.Stream.from_handle(torch.cuda.current_stream(device).cuda_stream)
            arguments = *(x.data_ptr() for x in arrays), *map(np.int64, sizes)
            cuda.launch(stream, cuda.LaunchConfig(grid=blocks, block=BLOCK), kernel, *arguments)

    return launch


def capacity(device: torch.device) -> tuple[int, int]:
    """The bytes of the device's memory, and how many threads it can hold at once."""
    properties = torch.cuda.get_device_properties(device)
    return properties.total_memory, properties.multi_processor_count * properties.max_threads_per_multi_processor


def wait(device: torch.device) -> None:
    torch.cuda.synchronize(device)


def _cached_cubin(text: str, architecture: str) -> bytes:
    """The file starts with a digest of the rest, since a driver may not survive a damaged cubin."""
    path = cached("kernel", ".cubin", text, architecture, core().__version__)
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == hashlib.sha256(stored[32:]).digest():
            mark_used(path)
            return stored[32:]
    code = cubin(text, architecture)
    with contextlib.suppress(OSError):  # without a cache, each process builds its own
        path.parent.mkdir(parents=True, exist_ok=True)
        make_room(path)
        path.write_bytes(hashlib.sha256(code).digest() + code)
    return code


@contextlib.contextmanager
def _current(device: torch.device) -> Iterator[None]:
    """torch puts its own device back afterwards. It may not yet have given this thread a context."""
    with torch.cuda.device(device):
        core().Device(device.index).set_current()
        yield


@contextlib.contextmanager
def _refusing(failure: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # cuda.core's errors have no public class
        lines = str(error).strip().splitlines() or [""]
        line = next((line for line in lines if "error:" in line), lines[0])
        raise Unsupported(f"{failure} ({type(error).__name__}: {line.strip()})") from error
