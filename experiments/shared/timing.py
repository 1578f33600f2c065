"""Timing a call, and the memory that it adds."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np


class Timing(NamedTuple):
    log_likelihood: np.ndarray
    first: float  # seconds for the first call, which compiles
    warm: float  # the least of the later calls
    memory: float  # MB by which the process's peak rose


def measure(call: Callable[[], Any], repeats: int, warm_up: float = 0) -> Timing:
    """Between the first call and the `repeats`, it goes on calling for `warm_up` seconds."""

    def timed() -> tuple[np.ndarray, float]:
        start = time.perf_counter()
        return np.asarray(call()), time.perf_counter() - start

    before, (result, first) = _peak(), timed()
    while warm_up > 0:
        warm_up -= timed()[1]
    return Timing(result, first, min((timed()[1] for _ in range(repeats)), default=first), _peak() - before)


def _peak() -> float:
    """In MB, on Linux. `getrusage` would not do: a new process starts with its parent's peak."""
    status = Path("/proc/self/status")
    return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024 if status.exists() else np.nan


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    """In a process of its own, so that it shares no peak memory, no threads and no program already traced."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
