"""Random models and hostile data: outliers, very precise readings and long gaps. How often does a sequence fail?"""

import collections
import math
import warnings
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Normal

import torchpf as pf

from .shared import harness


@dataclass(frozen=True)
class Config:
    seed: int
    degree: int
    sequences: int
    batch_size: int
    steps: int
    outlier: float  # in deviations of the sensor; a tenth of the readings are moved this far
    finest: float  # each sequence's sensor has a deviation between this and 1, against a state's of about 1
    longest_gap: float  # in time constants; the shortest is 0.01


def _drift(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    """Anything between a linear pull and a double well."""
    return torch.lerp(-x, x - x**3, u[..., :1])


def _log_uniform(low: float, high: float, *shape: int) -> Tensor:
    return torch.empty(shape).uniform_(math.log(low), math.log(high)).exp()


@torch.no_grad()
def run(config: Config) -> collections.Counter[str]:
    sde, prior = pf.SDE(_drift, lambda t, x, u: u[..., 1:2]), pf.Prior([0.0], 1.0)
    model = pf.ProjectionFilter(sde, lambda t, x, u: Normal(x, u[..., 2:]), prior, config.degree, on_failure="mask")
    n = config.sequences
    inputs = torch.stack([torch.rand(n), _log_uniform(0.3, 1.5, n), _log_uniform(config.finest, 1, n)], -1)
    t = _log_uniform(0.01, config.longest_gap, n, config.steps).cumsum(1)
    y = pf.simulate(model, t, inputs=inputs, t0=0, steps=math.ceil(50 * config.longest_gap)).y
    y += config.outlier * inputs[:, None, 2:] * (torch.rand_like(y) < 0.1) * torch.randn_like(y).sign()

    counts: collections.Counter[str] = collections.Counter()
    for rows in torch.arange(n).split(config.batch_size):
        with warnings.catch_warnings(action="ignore", category=pf.FilterWarning):
            out = model(y[rows], t[rows], inputs=inputs[rows], t0=0)
        finite = out.log_likelihood.isfinite() & (out.mean + out.std).isfinite().all(1)[:, 0]
        for code, sound in zip(out.status.tolist(), finite, strict=True):
            counts[pf.Status(code).name if code or sound else "SILENT_NAN"] += 1
    for name, count in counts.most_common():
        harness.row(name, count)
    return counts


if __name__ == "__main__":
    harness.main(run, Config)
