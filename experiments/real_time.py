"""The time of one step of a stream and of its C file, against filters in numpy; and a stream's memory over time."""

import ctypes
import gc
import importlib.util
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import torchpf as pf

from .shared import harness, vehicles
from .shared.files import InputError
from .shared.vehicles import Rows, Step

_TURN = 1000  # steps that each filter takes in its turn. The first finds cold caches, so it must be under 1% of them.


@dataclass(frozen=True)
class Config:
    seed: int
    steps: int
    inertial_steps: int
    endurance: int  # steps over which the memory is watched
    models: list[str]
    c_flags: list[str]


class Result(NamedTuple):
    first: float  # seconds, for the first step
    median: float  # microseconds, as are the next two
    percentile_99: float
    worst: float
    error: float  # of the position, in the root mean square


def run(config: Config) -> dict[str, Any]:
    cases = {
        "vehicle": (vehicles.vehicle, vehicles.vehicle_rows, config.steps),
        "inertial": (vehicles.inertial, vehicles.inertial_rows, config.inertial_steps),
    }
    if unknown := set(config.models) - cases.keys():
        raise InputError(f"models has {min(unknown)!r}, but the models are {' and '.join(cases)}.")
    torch.set_num_threads(1)
    draw, results = np.random.default_rng(config.seed), dict[str, Any]()
    harness.row("Model", "Filter", "First step, s", "Median, µs", "99th percentile, µs", "Worst, µs", "Position error")
    for name in config.models:
        make_model, make_rows, steps = cases[name]
        model, rows = make_model(), make_rows(steps, draw)
        filters = {"stream": _stream(model)}
        if name == "vehicle":
            filters["extended, in numpy"] = vehicles.extended_filter()
            if importlib.util.find_spec("filterpy"):
                filters["filterpy's unscented"] = vehicles.unscented_filter()
        results[name] = _race(filters, rows)
        if compiler := shutil.which("cc"):
            results[name] |= _race({"C file, through ctypes": _c_file(model, rows, [compiler, *config.c_flags])}, rows)
        for label, result in results[name].items():
            harness.row(name, label, *result)
    results["growth"] = blocks, kilobytes = _growth(vehicles.vehicle_rows(config.endurance, draw))
    print(
        f"Over {config.endurance:,} steps the process grew by {kilobytes:.0f} kB, and by {blocks} of Python's blocks."
    )
    return results


def _stream(model: pf.ProjectionFilter) -> Step:
    stream = model.stream(t0=0.0)
    return lambda y, t, inputs: stream.step(y, t, inputs).mean


def _c_file(model: pf.ProjectionFilter, rows: Rows, command: list[str]) -> Step:
    with tempfile.TemporaryDirectory() as folder:
        inputs = None if rows.inputs[0] is None else rows.inputs[:2]
        pf.to_c(model, Path(folder) / "made", rows.y[:2], rows.t[:2], inputs=inputs)
        subprocess.run([*command, "-shared", "-fPIC", "made.c", "-o", "made.so", "-lm"], cwd=folder, check=True)
        library = ctypes.CDLL(f"{folder}/made.so")
    library.made_step.argtypes = [ctypes.c_void_p, ctypes.c_double, *[ctypes.c_void_p] * 5]
    state, mean = (ctypes.c_double * 1024)(), (ctypes.c_double * 64)()  # more than either model needs
    library.made_start(state, ctypes.c_double(0))

    def step(y: np.ndarray, t: float, inputs: Any) -> list[float]:
        if library.made_step(state, t, y.tobytes(), None if inputs is None else inputs.tobytes(), mean, None, None):
            raise RuntimeError(f"The C file failed at t = {t}.")
        return mean[:3]

    return step


def _race(filters: dict[str, Step], rows: Rows) -> dict[str, Result]:
    """They take turns, so that a change in the machine's load falls on all alike."""
    given, axes = list(zip(rows.y, rows.t.tolist(), rows.inputs, strict=True)), rows.truth.shape[1]
    seconds, means = ({name: np.zeros((len(given), n)) for name in filters} for n in (1, axes))
    for start in range(0, len(given), _TURN):
        for name, step in filters.items():
            for j, row in enumerate(given[start : start + _TURN], start):
                began = time.perf_counter()
                mean = step(*row)
                seconds[name][j], means[name][j] = time.perf_counter() - began, mean[:axes]
    errors = {name: float(np.sqrt(np.square(means[name] - rows.truth).sum(1).mean())) for name in filters}
    return {
        name: Result(own[0, 0], *np.percentile(1e6 * own[1:], [50, 99, 100]), errors[name])  # type: ignore[call-arg]
        for name, own in seconds.items()
    }


def _growth(rows: Rows) -> tuple[int, float]:
    """In Python's blocks and in kB of resident memory, after the first hundredth of the steps."""
    step, warm, marks = _stream(vehicles.vehicle()), len(rows.t) // 100 + 1, []
    for part in (slice(warm), slice(warm, None)):
        for y, t in zip(rows.y[part], rows.t[part], strict=True):
            mean = step(y, t, None)
        gc.collect()
        marks.append((sys.getallocatedblocks(), _resident()))
    if np.linalg.norm(mean[:2].numpy() - rows.truth[-1]) > 10 * vehicles.NOISE[0]:
        raise RuntimeError("The stream has lost the vehicle.")
    return marks[1][0] - marks[0][0], marks[1][1] - marks[0][1]


def _resident() -> float:
    """In kB, on Linux."""
    status = Path("/proc/self/status")
    return int(status.read_text().split("VmRSS:")[1].split()[0]) if status.exists() else np.nan


if __name__ == "__main__":
    harness.main(run, Config)
