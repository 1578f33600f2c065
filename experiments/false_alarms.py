"""How often `fit`'s closing check warns of mildly curved models, fitted to their own simulations, and what it costs."""

import math
import time
import warnings
from dataclasses import dataclass

import torch
from torch import Tensor, nn

import torchpf as pf

from .shared import harness


@dataclass(frozen=True)
class Config:
    seed: int
    fits: int
    timed: int  # so many of them are also fitted without the check
    sequences: int
    rows: int
    sharpest: float  # the sensors' deviations are log-uniform between this and 0.3


class Curved(nn.Module):
    """A soft spring, a pendulum, or a decay with a random effect on its rate. The sensor bends a little too."""

    def __init__(self, kind: int, rate: float, bend: float) -> None:
        super().__init__()
        self.kind, self.rate, self.noise, self.bend = kind, pf.Positive(rate), pf.Positive(0.3), torch.tensor(bend)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        first, last, rate = x[..., :1], x[..., -1:], self.rate.value
        if self.kind == 0:
            return -rate * x - self.bend * x**3
        if self.kind == 1:
            return torch.cat([last, -rate * first.sin() - 0.5 * last], -1)
        return torch.cat([-rate * (0.5 * last).exp() * first, 0 * last], -1)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.noise.value * x.new_tensor([[1.0], [0.0, 1.0], [1.0, 0.0]][self.kind]).expand_as(x)

    def reading(self, t: Tensor, x: Tensor) -> Tensor:
        return x[..., :1] + self.bend * x[..., :1].sin()

    def build(self, std: float) -> pf.ProjectionFilter:
        prior = pf.Prior([0.3, 0.0][: 1 + bool(self.kind)], 0.3)
        return pf.ProjectionFilter(pf.SDE(self, self.diffusion), pf.GaussianSensor(self.reading, std), prior).compile()


def _fit(model: pf.ProjectionFilter, y: Tensor, t: Tensor, check: bool) -> tuple[bool, float]:
    """Whether the closing check warned, and the processor's seconds."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        pf.fit(model, y, t, progress=False, check=check)
    return any("particles" in str(warning.message) for warning in caught), time.process_time() - start


def run(config: Config) -> tuple[int, list[float]]:
    """The number of warnings, and the seconds that the check added to each timed fit."""
    torch.manual_seed(config.seed)
    alarms, added, t = 0, [], torch.arange(config.rows) / 2
    for number in range(config.fits):
        speed, bend, sharpness = torch.rand(3).tolist()
        std = 0.3 * math.exp(sharpness * math.log(config.sharpest / 0.3))
        y = pf.simulate(Curved(number % 3, 0.4 + speed, 0.2 * bend).build(std), t, config.sequences).y
        warned, seconds = _fit(Curved(number % 3, 1.0, 0.2 * bend).build(std), y, t, check=True)
        if warned:
            alarms += 1
            print(f"Fit {number} warned. Its sensor's deviation is {std:.2g}.", flush=True)
        if number >= config.fits - config.timed:  # by now everything has been traced
            added.append(seconds - _fit(Curved(number % 3, 1.0, 0.2 * bend).build(std), y, t, check=False)[1])
    print(f"{alarms} of {config.fits} fits warned.")
    if added:
        print(f"The check added a median of {sorted(added)[len(added) // 2]:.2f} s, and at most {max(added):.2f} s.")
    return alarms, added


if __name__ == "__main__":
    harness.main(run, Config)
