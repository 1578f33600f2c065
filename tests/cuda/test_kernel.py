"""What can be shown of the CUDA backend without a GPU."""

import importlib.util
import shutil
import sys

import pytest
import torch

from tests.compiler import programs
from tests.support import python
from torchpf._compiler import Kernel, Unsupported
from torchpf._compiler.backends.cuda import driver, kernel


@pytest.mark.skipif(not shutil.which("g++"), reason="needs g++")
def test_the_filter_on_a_device_that_stands_in_for_a_gpu():
    assert " passed" in python("-m", "pytest", "-q", "-p", "no:cacheprovider", "tests/cuda/cases.py")


@pytest.mark.skipif(not importlib.util.find_spec("cuda"), reason="needs the extra `cuda`")
@pytest.mark.parametrize(("architecture", "budget"), [("sm_80", 0), ("sm_90", 10**6)])
def test_nvrtc_builds_a_network_as_tables_and_every_function_as_statements(monkeypatch, architecture, budget):
    *states, pushes, rounds = programs.looped_arguments(2, 1, rows=1)
    looped = programs.looped, programs.network_weights(8, 20), [*states, pushes[:, 0], rounds[:, 0]]
    every = programs.every_function, (torch.randn(4, requires_grad=True),), [torch.rand(2, 3)]
    with torch.no_grad():
        _, schedule, _, _ = programs.traced(*(every if budget else looped))
    monkeypatch.setattr(kernel, "_BUDGET", budget)
    assert driver.cubin(kernel.write_kernel(schedule).text, architecture).startswith(b"\x7fELF")
    with pytest.raises(Unsupported, match=r"NVRTC cannot build .*error: identifier"):
        driver.cubin("__global__ void run() { missing(); }", architecture)


def test_without_the_extra_the_refusal_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "cuda.core", None)
    with pytest.raises(Unsupported, match=r"torchpf\[cuda\]"):
        Kernel.require()
