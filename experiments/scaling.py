"""How time and memory grow with the batch, the length and the dimension, and what checkpointing saves."""

from dataclasses import dataclass

import torchpf as pf

from .shared import harness
from .shared.speed_cases import make, time_torchpf
from .shared.timing import Timing, isolated


@dataclass(frozen=True)
class Config:
    batch: int
    steps: int
    repeats: int
    dimensions: list[int]
    long: int  # the length at which checkpointing is measured


def run(config: Config) -> list[Timing]:
    """Loss and gradient of the network drift, under the default solver."""
    harness.row("Batch", "Steps", "States", "Option", "Seconds", "Added MB")
    rows = [(config.batch, config.steps, d, option) for option in ("", "compiled") for d in config.dimensions]
    for option in ("", "compiled"):
        rows += [(config.batch * b, config.steps * n, 3, option) for b, n in ((1, 1), (10, 1), (1, 10))]
    rows += [(1, config.long, 3, option) for option in ("compiled", "", "checkpoint")]
    timings = []
    for batch, steps, d, option in rows:
        solver = pf.Solver(checkpoint=option == "checkpoint")
        repeats = config.repeats if steps <= config.steps * 10 else 1
        case = make("mlp", batch, steps, d)
        timings.append(isolated(time_torchpf, case, solver, option == "compiled", True, repeats))
        harness.row(batch, steps, d, option, f"{timings[-1].warm:.3g}", f"{timings[-1].memory:.0f}")
    return timings


if __name__ == "__main__":
    harness.main(run, Config)
