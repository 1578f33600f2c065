"""torchpf against cd-dynamax on the same data, each at its fastest setting that reaches a given accuracy."""

import multiprocessing
import os
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

import torchpf as pf

from . import harness
from .speed_cases import Case, Timing, make, time_torchpf
from .speed_peer import time_peer


@dataclass(frozen=True)
class Config:
    models: list[str]  # "lorenz" or "mlp"
    batch: int
    steps: int
    repeats: int
    accuracies: list[float]  # mean absolute errors of the log-likelihood a step
    our_settings: list[str]  # each a method and its steps an interval, as in "rk4 × 2"
    peer_settings: list[str]  # likewise, with diffrax's solvers


class _Result(NamedTuple):
    warm: float
    error: float


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    """In a process of its own, so that it shares no peak memory, no threads and nothing already compiled."""
    with tempfile.TemporaryDirectory() as cache:
        spawn = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(1, spawn, _use_cache, (cache,)) as pool:
            return pool.submit(function, *arguments).result()


def _use_cache(folder: str) -> None:
    os.environ["TORCHINDUCTOR_CACHE_DIR"] = folder


def run(config: Config) -> None:
    if set(config.models) - {"lorenz", "mlp"}:
        raise harness.InputError(f'models must be "lorenz" or "mlp", but is {config.models}.')
    if find_spec("cd_dynamax") is None:
        raise harness.InputError('The peer is not installed. Run: pip install -e ".[peers]"')
    for name in config.models:
        _compare(name, make(name, config.batch, config.steps), config)


def _parse(setting: str) -> tuple[str, int]:
    method, _, steps = setting.partition(" × ")
    if not steps.isdecimal():
        raise harness.InputError(f'A setting must read like "rk4 × 2", but one is {setting!r}.')
    return method, int(steps)


def _compare(name: str, case: Case, config: Config) -> None:
    # Each side is judged against its own fine run, since they turn the cubature nodes differently.
    tight = time_torchpf(case, pf.Solver(rtol=1e-7, atol=1e-7), False, False, 0)
    defaults = isolated(time_peer, case, None, True, 2)
    single = case._replace(y=case.y[:1])

    def report(label: str, timing: Timing, truth: Timing, gradient: bool = True) -> _Result:
        batch = len(timing.log_likelihood)
        error = np.abs(timing.log_likelihood - truth.log_likelihood[:batch]).mean().item() / config.steps
        cells = f"{error:.0e}", f"{timing.warm:.3g}", f"{timing.first:.0f}", f"{timing.memory:.0f}"
        harness.row(name, batch, "loss and gradient" if gradient else "loss", label, *cells)
        return _Result(timing.warm, error)

    def peer(data: Case, setting: str, gradient: bool = True) -> _Result:
        timing = isolated(time_peer, data, _parse(setting), gradient, config.repeats)
        return report(f"peer, {setting}", timing, defaults, gradient)

    def ours(data: Case, setting: str, gradient: bool = True) -> _Result:
        method, steps = _parse(setting)
        timing = isolated(time_torchpf, data, pf.Solver(method, steps=steps), True, gradient, config.repeats)
        return report(f"compiled, {setting}", timing, tight, gradient)

    def fastest(results: dict[str, _Result], accuracy: float) -> str | None:
        accurate = [setting for setting, result in results.items() if result.error <= accuracy]
        return min(accurate, key=results.__getitem__, default=None)

    harness.row("Model", "Batch", "Work", "Filter", "Error a step", "Seconds", "First call", "Added MB")
    theirs = {setting: peer(case, setting) for setting in config.peer_settings}
    own = {setting: ours(case, setting) for setting in config.our_settings}
    ratios, untuned = {}, report("peer, defaults", defaults, defaults).warm
    for label, compiled in (("eager, defaults", False), ("compiled, defaults", True)):
        ratios[label] = (
            untuned / report(label, isolated(time_torchpf, case, pf.Solver(), compiled, True, 2), tight).warm
        )
    for index, accuracy in enumerate(config.accuracies):
        setting, best = fastest(theirs, accuracy), fastest(own, accuracy)
        if setting is None or best is None:
            print(f"{name}: one side has no setting that reaches {accuracy:g}.")
            continue
        ratios[f"at {accuracy:g}"] = theirs[setting].warm / own[best].warm
        if index == 0:
            ratios[f"at {accuracy:g}, loss alone"] = peer(case, setting, False).warm / ours(case, best, False).warm
            ratios[f"at {accuracy:g}, batch 1"] = peer(single, setting).warm / ours(single, best).warm
    for label, ratio in ratios.items():
        print(f"{name}, {label}: the peer takes {ratio:.2f} times as long as torchpf.", flush=True)


if __name__ == "__main__":
    harness.main(run, Config)
