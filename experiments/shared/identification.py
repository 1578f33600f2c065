"""What the benchmarks of system identification share: three kinds of model, trained alike and scored on free runs."""

import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import torchpf as pf

from . import harness

PHYSICS, NETWORK, HYBRID = KINDS = "physics alone", "network alone", "hybrid"
LEVEL = 0.9


@dataclass(frozen=True, kw_only=True)
class Config:
    seeds: list[int]  # of the first constants and weights
    physics_steps: int
    network_steps: int
    hybrid_steps: int  # after those of the physics
    hidden: int  # the width of the hybrid's network
    compile: bool
    figure: str
    hidden_alone: int = 16  # that of the network alone
    horizon: int = 1
    weight_decay: float = 1.0


class Record(NamedTuple):
    y: Tensor
    t: Tensor
    inputs: Tensor


class Run(NamedTuple):
    """A free run, from the first row that was not given."""

    t: Tensor
    y: Tensor
    mean: Tensor
    low: Tensor
    high: Tensor

    @property
    def error(self) -> float:
        return (self.mean - self.y).square().mean().sqrt().item()

    @property
    def coverage(self) -> float:
        return ((self.low <= self.y) & (self.y <= self.high)).double().mean().item()


class Trained(NamedTuple):
    model: pf.ProjectionFilter
    seconds: float


class BlackBox(nn.Module):
    """A drift that knows no physics: a linear map plus a network, of states and inputs that are of order 1.

    It starts as a chain of lags with this `rate`, so that every state shows in the first.
    """

    def __init__(self, states: int, inputs: int, hidden: int, rate: float) -> None:
        super().__init__()
        chain = torch.eye(states + 1, states + inputs)[1:] - torch.eye(states, states + inputs)
        self.linear, self.rate = nn.Parameter(chain + 0.05 * torch.randn_like(chain)), rate
        self.network = pf.HybridDrift(states, hidden=[hidden], inputs=inputs, scale=0.3)

    def forward(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.rate * (torch.cat([x, u], -1) @ self.linear.T + self.network(t, x, u))


def guesses(**constants: float) -> dict[str, float]:
    """Each moved by about a tenth, so that seeds start the physics in different places."""
    return {name: value * (0.1 * torch.randn(())).exp().item() for name, value in constants.items()}


def train(
    build: Callable[[str], pf.ProjectionFilter], record: Record, config: Config, **options: Any
) -> dict[str, list[Trained]]:
    """Each kind of model from each seed. The hybrid starts from the fitted physics, whose time it includes."""
    steps = {PHYSICS: config.physics_steps, NETWORK: config.network_steps, HYBRID: config.hybrid_steps}
    options |= {"inputs": record.inputs, "optimizer": "lbfgs", "horizon": config.horizon, "compile": config.compile}
    trained: dict[str, list[Trained]] = {kind: [] for kind in KINDS}
    for seed in config.seeds:
        for kind in KINDS:
            torch.manual_seed(seed)
            model, began = build(kind), time.perf_counter()
            if kind == HYBRID:
                physics, seconds = trained[PHYSICS][-1]
                model.load_state_dict(model.state_dict() | physics.state_dict())
                began -= seconds
            decay = 0.0 if kind == PHYSICS else config.weight_decay
            pf.fit(model, record.y, record.t, steps=steps[kind], weight_decay=decay, **options)
            trained[kind].append(Trained(model, time.perf_counter() - began))
    return trained


@torch.no_grad()
def free_run(model: pf.ProjectionFilter, record: Record, given: int) -> Run:
    """What the model predicts from the inputs and the first `given` readings alone."""
    seen = record.y.clone()
    seen[given:] = torch.nan
    prediction = model(seen, record.t, inputs=record.inputs).prediction
    columns = record.y, prediction.mean, *prediction.interval(LEVEL)
    return Run(record.t[given:], *(column[given:, 0] for column in columns))


def report(
    trained: dict[str, list[Trained]], tests: dict[str, Record], given: int, units: Sequence[str], config: Config
) -> list[float]:
    """Print and draw the free runs, and return the hybrid's mean error on each. `units` are those of t and y."""
    headings = [f"{name}: {what}" for name in tests for what in (f"RMSE by seed, {units[1]}", "mean", "in 90% band")]
    harness.row("Model", "Training, s", *headings)
    errors, first = {}, {}
    for kind, fits in trained.items():
        models = [fit.model.compile() if config.compile else fit.model for fit in fits]
        cells = [f"{statistics.mean(fit.seconds for fit in fits):.0f}"]
        for name, record in tests.items():
            runs = [free_run(model, record, given) for model in models]
            errors[kind, name], first[kind, name] = statistics.mean(run.error for run in runs), runs[0]
            coverage = statistics.mean(run.coverage for run in runs)
            cells += [", ".join(f"{run.error:.3g}" for run in runs), f"{errors[kind, name]:.3g}", f"{coverage:.1%}"]
        harness.row(kind, *cells)
    _draw(first, list(tests), units, config.figure)
    figures = [errors[HYBRID, name] for name in tests]
    print(f"Test RMSE of the hybrid model: {' '.join(f'{figure:.4f}' for figure in figures)}")
    return figures


def _draw(runs: dict[tuple[str, str], Run], names: list[str], units: Sequence[str], path: str) -> None:
    """From the first seed: the hybrid's free run, and below it each model's error."""
    figure, axes = harness.subplots(2, len(names), width=9 / len(names), height=2.2, sharex="col")
    for name, top, bottom in zip(names, axes, axes[len(names) :], strict=False):
        run = runs[HYBRID, name]
        top.plot(run.t, run.y, "k", linewidth=1, label="test record")
        top.plot(run.t, run.mean, "C2", linewidth=1, label="hybrid, and its 90% band")
        top.fill_between(run.t, run.low, run.high, color="C2", alpha=0.25, linewidth=0)
        top.set(title=name, ylabel=units[1])
        for kind in (NETWORK, PHYSICS, HYBRID):
            error = runs[kind, name].mean - run.y
            bottom.plot(run.t, error, f"C{KINDS.index(kind)}", linewidth=0.8, label=kind)
        reach = 8 * max(runs[PHYSICS, name].error, run.error)
        bottom.set(xlabel=units[0], ylabel=f"error, {units[1]}", ylim=(-reach, reach))
    axes[0].legend(fontsize="small", ncols=2)
    axes[len(names)].legend(fontsize="small", ncols=3)
    harness.save(figure, path)
