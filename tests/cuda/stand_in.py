"""Stands in for `cuda.core` and `torch.cuda`, on the device of `other_device.py`. It checks what a launch is given."""

import contextlib
import ctypes
import tempfile
import types
from pathlib import Path

import numpy as np
import torch

from tests.cuda import host, other_device
from torchpf._compiler.backends.cuda import driver

_RESULTS, _WORK = 4, 5  # among the kernel's arrays
_folder = tempfile.TemporaryDirectory()
_built = {}


class Gpu:
    __version__ = "stand-in"
    ProgramOptions = LaunchConfig = types.SimpleNamespace

    def __init__(self, monkeypatch, threads):
        self.device, self.counts, self.stream = other_device.DEVICE, other_device.counts, 0
        self._current, self._random = [], np.random.default_rng(0)
        self.ObjectCode = types.SimpleNamespace(from_cubin=self._load)
        self.Stream = types.SimpleNamespace(from_handle=lambda handle: ("stream", handle))
        properties = types.SimpleNamespace(
            total_memory=2**30, multi_processor_count=1, max_threads_per_multi_processor=threads
        )
        for name, function in {
            "get_device_capability": lambda device: (8, 0),
            "get_device_properties": lambda device: properties,
            "current_stream": lambda device: types.SimpleNamespace(cuda_stream=self.stream),
            "synchronize": lambda device: self.counts.update(["reads"]),
            "device": self._guard,
        }.items():
            monkeypatch.setattr(torch.cuda, name, function)
        monkeypatch.setattr(driver, "core", lambda: self)
        monkeypatch.setattr(driver, "DEVICE_TYPE", other_device.DEVICE.type)

    @contextlib.contextmanager
    def _guard(self, device):
        self._current.append(None)
        try:
            yield
        finally:
            self._current.pop()

    def Device(self, index):
        return types.SimpleNamespace(set_current=lambda: self._current.__setitem__(-1, index))

    def Program(self, text, language, options):
        """Its cubin is the text itself."""
        assert (language, options.arch) == ("c++", "sm_80")
        self.counts["builds"] += 1
        return types.SimpleNamespace(compile=lambda kind, logs: types.SimpleNamespace(code=text.encode()))

    def _load(self, cubin):
        assert self._current == [0]
        if cubin not in _built:
            host.build(cubin.decode(), path := Path(_folder.name, str(len(_built))))
            _built[cubin] = path
        return types.SimpleNamespace(get_kernel={"run": _built[cubin]}.__getitem__)

    def launch(self, stream, config, kernel, *arguments):
        pointers, sizes = arguments[:6], arguments[6:]
        assert self._current == [0]
        assert stream == ("stream", self.stream)
        assert list(map(type, arguments)) == [int] * 6 + [np.int64] * 2  # `cuda.core` takes an int for a pointer
        assert 0 < config.grid < 2**31
        assert 0 < config.block <= 1024
        lengths = [other_device.bytes_at(pointer) for pointer in pointers]
        arrays = list(map(ctypes.string_at, pointers, lengths))
        arrays[_RESULTS], arrays[_WORK] = (b"\xff" * lengths[i] for i in (_RESULTS, _WORK))  # NaN
        after = host.launch(kernel, config.grid, config.block, sizes, arrays, self._random)
        assert after[:_RESULTS] == arrays[:_RESULTS]
        assert not (np.frombuffer(after[_RESULTS], np.int64) == -1).any(), "a result is unwritten, or comes of junk"
        ctypes.memmove(pointers[_RESULTS], after[_RESULTS], lengths[_RESULTS])
        self.counts["launches"] += 1
