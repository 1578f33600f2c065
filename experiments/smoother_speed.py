"""Loss and gradient through the smoother, against the same through the filter."""

import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

import torchpf as pf

from .shared import harness

_GAP = 0.1  # on average


@dataclass(frozen=True)
class Config:
    seed: int
    methods: list[str]  # a fixed one takes a single step
    eager_batches: list[int]
    compiled_batches: list[int]
    steps: int
    repeats: int


def swing(t: Tensor, x: Tensor, pull: Tensor) -> Tensor:
    return torch.cat([x[..., 1:], -pull * x[..., :1].sin()], -1)


def run(config: Config) -> dict[tuple[str, bool, int], float]:
    print("Least milliseconds of CPU for loss and gradient.")
    harness.row("Method", "Compiled", "Sequences", "Filter", "Smoother", "Ratio")
    sizes = [(False, n) for n in config.eager_batches] + [(True, n) for n in config.compiled_batches]
    return {(name, *size): _compare(name, *size, config) for name, size in itertools.product(config.methods, sizes)}


def _compare(method: str, compiled: bool, batch: int, config: Config) -> float:
    """The two take turns, so that a change in the machine's load falls on both alike."""
    torch.manual_seed(config.seed)
    sde = pf.SDE(pf.Parametric(swing, {"pull": pf.Positive(2.0)}), pf.Positive(0.3))
    sensor = pf.GaussianSensor(lambda t, x: x[..., :1], pf.Positive(0.3))
    solver = pf.Solver() if method == "auto" else pf.Solver(method, steps=1)
    model = pf.ProjectionFilter(sde, sensor, pf.Prior([0.5, 0.0], 0.5), solver=solver)
    t = (2 * _GAP * torch.rand(batch, config.steps)).cumsum(1)
    y = pf.simulate(model, t, steps=2).y.requires_grad_()
    model = model.compile() if compiled else model
    calls = (lambda: model(y, t), lambda: model.smooth(y, t, differentiable=True))
    rounds = [[_milliseconds(call) for call in calls] for _ in range(1 + config.repeats)][1:]
    filtering, smoothing = map(min, zip(*rounds, strict=True))
    harness.row(method, compiled, batch, f"{filtering:.1f}", f"{smoothing:.1f}", f"{smoothing / filtering:.1f}")
    return smoothing / filtering


def _milliseconds(call: Callable[[], Any]) -> float:
    start, out = time.process_time(), call()
    (out.mean.square().sum() + out.std.sum()).backward()
    return 1e3 * (time.process_time() - start)


if __name__ == "__main__":
    harness.main(run, Config)
