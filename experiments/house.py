"""Fit a test house's resistances and capacities from a rough start, and print them with their standard errors."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torchpf as pf

from .shared import harness
from .shared.house_model import house, read


@dataclass(frozen=True)
class Config:
    steps: int


def run(config: Config, data: Path) -> Any:
    model, (y, t, inputs) = house(), read(data)
    pf.fit(model, y, t, inputs=inputs, steps=config.steps, progress=False)
    print(result := pf.summary(model, y, t, inputs=inputs))
    return result


if __name__ == "__main__":
    harness.main(run, Config, needs_data=True)
