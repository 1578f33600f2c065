"""Loss and gradient of a `FilterLayer` with heads, against a GRU of the same width, in float32."""

import statistics
import time
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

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
    counted_steps: int = 1000  # for the count of operations


def run(config: Config) -> dict[int, list[float]]:
    """The models take turns, so that a change in the machine's load falls on all alike."""
    torch.manual_seed(config.seed)
    x = torch.randn(config.batch, config.steps, config.features, dtype=torch.float32)
    t = (0.1 + 1.8 * torch.rand(config.batch, config.steps)).cumsum(1)
    print("Median seconds for loss and gradient.")
    harness.row("States", "Reads", "GRU", "Compiled", "Over the GRU", "Eager", "Over the GRU")
    results: dict[int, list[float]] = {}
    for width in config.widths:
        calls: list[tuple[Any, ...]] = []
        for both_ways in (False, True):
            states = max(1, width // (1 + both_ways))
            gru = nn.GRU(config.features, states, batch_first=True, bidirectional=both_ways).float()
            compiled, eager = (_layer(config, width, smooth=both_ways) for _ in range(2))
            calls += (gru, x), (compiled.compile(), x, t), (eager, x, t)
        rounds = [[_seconds(*call) for call in calls] for _ in range(1 + config.repeats)][1:]
        results[width] = times = list(map(statistics.median, zip(*rounds, strict=True)))
        for name, (rival, *own) in (("Forwards", times[:3]), ("Both ways", times[3:])):
            harness.row(width, name, f"{rival:.3f}", *(cell for s in own for cell in (f"{s:.3f}", f"{s / rival:.1f}")))

    print(f"\nOperations for loss and gradient over {config.counted_steps:,} steps, not counting views.")
    harness.row("Reads", "In a loop", "In parallel")
    for name, smooth in (("Forwards", False), ("Both ways", True)):
        layers = (_layer(config, 2 * config.size, smooth=smooth, parallel=parallel) for parallel in (False, True))
        harness.row(
            name, *(_operations(layer, x.new_zeros(2, config.counted_steps, config.features)) for layer in layers)
        )
    return results


def _layer(config: Config, width: int, **options: Any) -> pf.FilterLayer:
    return pf.FilterLayer(config.features, width, heads=width // config.size, **options).float()


class _Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operation: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        self.count += not operation.is_view
        return operation(*arguments, **keywords or {})


def _operations(layer: pf.FilterLayer, x: Tensor) -> int:
    with _Counter() as counter:
        mean, out = layer(x)
        (mean.square().mean() - out.log_likelihood.mean()).backward()
    return counter.count


def _seconds(model: nn.Module, *arguments: Tensor) -> float:
    model.zero_grad()
    start = time.perf_counter()
    model(*arguments)[0].square().mean().backward()
    return time.perf_counter() - start


if __name__ == "__main__":
    harness.main(run, Config)
