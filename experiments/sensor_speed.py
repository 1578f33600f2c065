"""Loss and gradient with a distribution for a sensor, against the same model with a `GaussianSensor`."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, NegativeBinomial, Poisson, StudentT

import torchpf as pf

from .shared import harness

KINDS: dict[str, Callable[[Tensor], Distribution]] = {
    "Poisson": lambda s: Poisson((1 + s).exp()),
    "NegativeBinomial": lambda s: NegativeBinomial(5.0, logits=s),
    "StudentT": lambda s: StudentT(4.0, s, 0.5),
}
_GAP = 0.2


@dataclass(frozen=True)
class Config:
    seed: int
    sensors: list[str]
    states: int
    channels: list[int]  # each reads one state
    batch: int
    steps: int
    repeats: int
    compile: bool


class Chain(nn.Module):
    """Each state decays, and is turned by its neighbours."""

    def __init__(self, states: int) -> None:
        super().__init__()
        ahead = torch.ones(states - 1).diag(1)
        self.matrix = nn.Parameter(0.7 * (ahead - ahead.T) - 0.5 * torch.eye(states))

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return x @ self.matrix.T


def run(config: Config) -> dict[tuple[str, int], float]:
    print("Median seconds of CPU for loss and gradient.")
    harness.row("Sensor", "Channels", "Seconds", "With a GaussianSensor", "Ratio")
    return {(name, m): _compare(name, m, config) for m in config.channels for name in config.sensors}


def _compare(name: str, channels: int, config: Config) -> float:
    """The two take turns, so that a change in the machine's load falls on both alike."""
    torch.manual_seed(config.seed)
    sde, prior = pf.SDE(Chain(config.states), pf.Positive(0.5)), pf.Prior([0.0] * config.states, 1.0)
    t, gaussian = _GAP * torch.arange(config.steps), pf.GaussianSensor(lambda t, x: x[..., :channels], 0.5)
    models = (pf.ProjectionFilter(sde, x, prior) for x in (lambda t, x: KINDS[name](x[..., :channels]), gaussian))
    calls = [(model, pf.simulate(model, t, config.batch, steps=4).y.detach()) for model in models]
    for model, _ in calls if config.compile else ():
        model.compile()
    rounds = [[_seconds(model, y, t) for model, y in calls] for _ in range(1 + config.repeats)][1:]
    ours, theirs = map(statistics.median, zip(*rounds, strict=True))
    harness.row(name, channels, f"{ours:.4f}", f"{theirs:.4f}", f"{ours / theirs:.1f}")
    return ours / theirs


def _seconds(model: pf.ProjectionFilter, y: Tensor, t: Tensor) -> float:
    model.zero_grad()
    start = time.process_time()
    model(y, t).log_likelihood.sum().backward()
    return time.process_time() - start


if __name__ == "__main__":
    harness.main(run, Config)
