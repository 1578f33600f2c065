"""Loss and gradient of a `FilterLayer` with heads, against a GRU of the same width, in float32."""

import statistics
import time
from dataclasses import dataclass

import torch
from torch import Tensor, nn

import torchpf as pf

from .shared import harness


@dataclass(frozen=True)
class Config:
    seed: int
    features: int
    widths: list[int]
    size: int  # states in a head
    batch: int
    steps: int
    repeats: int


def run(config: Config) -> dict[int, list[float]]:
    """The three take turns, so that a change in the machine's load falls on all alike."""
    torch.manual_seed(config.seed)
    x = torch.randn(config.batch, config.steps, config.features, dtype=torch.float32)
    t = (0.1 + 1.8 * torch.rand(config.batch, config.steps)).cumsum(1)
    print("Median seconds for loss and gradient.")
    harness.row("States", "GRU", "Compiled", "Over the GRU", "Eager", "Over the GRU")
    results = {}
    for width in config.widths:
        compiled, eager = (pf.FilterLayer(config.features, width, heads=width // config.size).float() for _ in range(2))
        calls = (nn.GRU(config.features, width, batch_first=True).float(), x), (compiled.compile(), x, t), (eager, x, t)
        rounds = [[_seconds(*call) for call in calls] for _ in range(1 + config.repeats)][1:]
        gru, *own = results[width] = list(map(statistics.median, zip(*rounds, strict=True)))
        harness.row(width, f"{gru:.3f}", *(cell for each in own for cell in (f"{each:.3f}", f"{each / gru:.1f}")))
    return results


def _seconds(model: nn.Module, *arguments: Tensor) -> float:
    model.zero_grad()
    start = time.perf_counter()
    model(*arguments)[0].square().mean().backward()
    return time.perf_counter() - start


if __name__ == "__main__":
    harness.main(run, Config)
