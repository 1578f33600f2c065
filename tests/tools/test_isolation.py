"""`fit` and `summary` change nothing that the rest of the process can see."""

import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

import torchpf as pf
from tests.support import FIXED, ragged, well

ONE_FAILS = [[0.0], [200.0], [0.0]]
TOOLS = {
    "fit": lambda *arguments: pf.fit(*arguments, inputs=ONE_FAILS, steps=2, progress=False),
    "summary": lambda *arguments: pf.summary(*arguments, inputs=ONE_FAILS, compile=False),
}


def pausing():
    """A model whose second call waits, and the events that say that it does and that let it go on."""
    model, calls, paused, resume = well(solver=FIXED, on_failure="mask"), [], threading.Event(), threading.Event()

    def pause(*_):
        calls.append(None)
        if len(calls) == 2:
            paused.set()
            assert resume.wait(60)

    model.register_forward_pre_hook(pause)
    return model, paused, resume


@pytest.mark.parametrize("tool", TOOLS)
def test_another_thread_keeps_its_warnings_and_the_filters_that_it_adds(tool):
    (model, paused, resume), (y, t) = pausing(), ragged(1)
    with warnings.catch_warnings(record=True) as caught, ThreadPoolExecutor(1) as pool:
        warnings.simplefilter("always")
        before, running = list(warnings.filters), pool.submit(TOOLS[tool], model, y, t)
        try:
            assert paused.wait(60)
            assert warnings.filters == before
            caught.clear()
            well(solver=FIXED, on_failure="mask")(y, t, inputs=ONE_FAILS)
            assert [str(warning.message)[:23] for warning in caught] == ["1 of 3 sequences failed"]
            warnings.filterwarnings("ignore", "added meanwhile")
            added = list(warnings.filters)
        finally:
            resume.set()
        running.result()
        assert warnings.filters == added


@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.filterwarnings("ignore::torchpf.FilterWarning")
def test_two_that_end_in_the_order_that_they_began_leave_no_filter(tool):
    (y, t), before, threads = ragged(1), list(warnings.filters), []
    with ThreadPoolExecutor(2) as pool:
        for model, paused, resume in (pausing(), pausing()):
            threads.append((pool.submit(TOOLS[tool], model, y, t), resume))
            assert paused.wait(60)
        for running, resume in threads:
            resume.set()
            running.result()
    assert warnings.filters == before


FIRST_USE = """
import multiprocessing, threading, warnings
import torch, torchpf as pf

def state():
    return list(warnings.filters), threading.enumerate(), multiprocessing.get_start_method(allow_none=True)

model = pf.ProjectionFilter(pf.SDE(lambda t, x: -x, pf.Positive(1.0)), pf.GaussianSensor(lambda t, x: x, 1.0),
                            pf.Prior([0.0], 1.0))
y, t, before = torch.randn(5, 1), torch.arange(5.0), state()
pf.{}
assert state() == before
"""


@pytest.mark.parametrize("call", ["fit(model, y, t, steps=2, optimizer='adam')", "summary(model, y, t, compile=True)"])
def test_the_first_use_in_a_process_leaves_no_filter_thread_or_start_method(call):
    result = subprocess.run([sys.executable, "-c", FIRST_USE.format(call)], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
