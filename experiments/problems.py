"""Small filtering problems. The prior holds at time 0, and readings come at dt, 2 dt, ..."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, StudentT

import torchpf as pf

from .harness import InputError


@dataclasses.dataclass(frozen=True)
class Problem:
    drift: Callable[[Tensor], Tensor]
    noise: Any  # one deviation for each state, or a function of x that gives them
    law: Callable[[Tensor], Distribution]
    prior: tuple[list[float], list[float]]
    dt: float
    box: list[tuple[float, int]]  # the exact grid's half-width and points on each axis

    def diffusion(self, x: Tensor) -> Tensor:
        return self.noise(x) if callable(self.noise) else torch.as_tensor(self.noise).to(x).expand_as(x)

    def model(self, **options: Any) -> pf.ProjectionFilter:
        sde = pf.SDE(lambda t, x: self.drift(x), (lambda t, x: self.noise(x)) if callable(self.noise) else self.noise)
        return pf.ProjectionFilter(sde, lambda t, x: self.law(x), pf.Prior(*self.prior), **options)

    def data(self, sequences: int, steps: int) -> tuple[Tensor, Tensor]:
        t = self.dt * torch.arange(1, steps + 1, dtype=torch.float64)
        return pf.simulate(self.model(), t, sequences, t0=0).y, t

    def scaled(self, scales: Tensor) -> "Problem":
        """With one factor on each of the drift, the noise and the sensor's spread."""

        def law(x: Tensor) -> Distribution:
            own: Any = self.law(x)
            spread = own.scale * scales[2]
            return StudentT(own.df, own.loc, spread) if isinstance(own, StudentT) else Normal(own.loc, spread)

        noise = (lambda x: self.noise(x) * scales[1]) if callable(self.noise) else torch.tensor(self.noise) * scales[1]
        return dataclasses.replace(self, drift=lambda x: self.drift(x) * scales[0], noise=noise, law=law)


def _oscillator(force: Callable[[Tensor, Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    return lambda x: torch.stack([x[..., 1], force(x[..., 0], x[..., 1])], -1)


def _well(depth: float) -> Callable[[Tensor], Tensor]:
    return lambda x: depth * x * (1 - x * x)


def _chain(x: Tensor) -> Tensor:
    """A double well that drives two relaxing states."""
    a, b, c = x.unbind(-1)
    return torch.stack([a * (1 - a * a), 0.5 * a - b, b - c], -1)


_PROBLEMS = {
    "linear": Problem(torch.neg, [1.0], lambda x: Normal(x, 0.5), ([0], [1]), 0.5, [(7, 201)]),
    "well_squared": Problem(_well(1), [0.7], lambda x: Normal(x * x, 0.4), ([0.3], [0.8]), 0.5, [(5, 401)]),
    "well_noisy": Problem(_well(2), [0.8], lambda x: Normal(x, 1.0), ([0], [0.8]), 0.5, [(5, 401)]),
    "well_precise": Problem(_well(2), [0.8], lambda x: Normal(x, 0.05), ([0], [0.8]), 1.0, [(5, 501)]),
    "benes": Problem(torch.tanh, [1.0], lambda x: Normal(x, 2.0), ([0], [0.5]), 0.25, [(30, 501)]),
    "volatility": Problem(lambda x: -0.1 * x, [0.5], lambda x: Normal(0, (x / 2).exp()), ([0], [1]), 1.0, [(9, 201)]),
    "heavy_tails": Problem(
        torch.neg, lambda x: (0.5 + 0.3 * x * x).sqrt(), lambda x: Normal(x, 1.0), ([0], [0.7]), 1.0, [(20, 501)]
    ),
    "outliers": Problem(lambda x: -0.5 * x, [1.0], lambda x: StudentT(3.0, x, 0.3), ([0], [1]), 0.5, [(9, 401)]),
    "duffing": Problem(
        _oscillator(lambda q, v: q * (1 - q * q) - v / 2),
        [0.2, 0.6],
        lambda x: Normal(x[..., :1] ** 2, 0.4),
        ([0.3, 0], [0.6, 0.5]),
        0.5,
        [(3.2, 101), (4.5, 81)],
    ),
    "van_der_pol": Problem(
        _oscillator(lambda q, v: (1 - q * q) * v / 2 - q),
        [0.2, 1.0],
        lambda x: Normal(x[..., :1].sin(), 0.5),
        ([1, 0], [0.5, 0.5]),
        0.25,
        [(5, 81), (6.5, 71)],
    ),
    "chain": Problem(
        _chain,
        [0.7, 0.5, 0.5],
        lambda x: Normal(torch.stack([x[..., 0] ** 2, x[..., 2]], -1), x.new_tensor([0.4, 1.0])),
        ([0.3, 0, 0], [0.8, 0.5, 0.5]),
        0.5,
        [],
    ),
}


def named(names: list[str]) -> dict[str, Problem]:
    if unknown := [name for name in names if name not in _PROBLEMS]:
        raise InputError(f"There is no problem {unknown[0]!r}. The problems are {', '.join(_PROBLEMS)}.")
    return {name: _PROBLEMS[name] for name in names}
