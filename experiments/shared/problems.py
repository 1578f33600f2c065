"""Small filtering problems. The prior holds at time 0, and readings come at dt, 2 dt, ..."""

import dataclasses
import math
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
    box: list[tuple[float, int]]  # the exact grid's half-width and points on each axis; none above two states
    additive: bool = False  # whether the law is normal with a constant spread, and is given as a `GaussianSensor`

    def diffusion(self, x: Tensor) -> Tensor:
        return self.noise(x) if callable(self.noise) else torch.as_tensor(self.noise).to(x).expand_as(x)

    def model(self, **options: Any) -> pf.ProjectionFilter:
        sde = pf.SDE(lambda t, x: self.drift(x), (lambda t, x: self.noise(x)) if callable(self.noise) else self.noise)
        sensor: Any = lambda t, x: self.law(x)  # noqa: E731
        if self.additive:
            sensor = pf.GaussianSensor(lambda t, x: self.law(x).mean, self.law(torch.tensor(self.prior[0])).stddev)
        return pf.ProjectionFilter(sde, sensor, pf.Prior(*self.prior), **options)

    def data(self, sequences: int, steps: int) -> tuple[Tensor, Tensor]:
        t = self.dt * torch.arange(1, steps + 1, dtype=torch.float64)
        return pf.simulate(self.model(), t, sequences, t0=0, steps=100).y, t

    def scaled(self, scales: Tensor) -> "Problem":
        """With one factor on each of the drift, the noise and the sensor's spread."""

        def law(x: Tensor) -> Distribution:
            own: Any = self.law(x)
            spread = own.scale * scales[2]
            return StudentT(own.df, own.loc, spread) if isinstance(own, StudentT) else _normal(own.loc, spread)

        noise = (lambda x: self.noise(x) * scales[1]) if callable(self.noise) else torch.tensor(self.noise) * scales[1]
        return dataclasses.replace(self, drift=lambda x: self.drift(x) * scales[0], noise=noise, law=law)


def _normal(mean: Tensor, std: Tensor | float) -> Normal:
    """Without torch's check of the arguments, which branches on values and so cannot be compiled."""
    return Normal(mean, std, validate_args=False)


def _oscillator(force: Callable[[Tensor, Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    return lambda x: torch.stack([x[..., 1], force(x[..., 0], x[..., 1])], -1)


def _well(depth: float) -> Callable[[Tensor], Tensor]:
    return lambda x: depth * x * (1 - x * x)


def _chain(x: Tensor) -> Tensor:
    """A double well that drives two relaxing states."""
    a, b, c = x.unbind(-1)
    return torch.stack([a * (1 - a * a), 0.5 * a - b, b - c], -1)


def _lorenz(x: Tensor) -> Tensor:
    a, b, c = x.unbind(-1)
    return torch.stack([10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c], -1)


def _vehicle(x: Tensor) -> Tensor:
    """Two positions and their speeds, with drag and a weak pull to the origin."""
    return x @ x.new_tensor([[0, 0, -0.05, 0], [0, 0, 0, -0.05], [1, 0, -0.3, 0], [0, 1, 0, -0.3]])


def _beacons(x: Tensor) -> Distribution:
    """Ranges to (-3, 0) and (3, 0), which leave the sign of north unknown."""
    return _normal(((x[..., :1] + x.new_tensor([3, -3])) ** 2 + x[..., 1:2] ** 2).sqrt(), 0.3)


def _terrain(x: Tensor) -> Distribution:
    """The height of rolling ground."""
    a, b = x[..., :1], x[..., 1:2]
    return _normal(a.sin() + (0.8 * b).cos() + (0.6 * a + b).sin() / 2, 0.2)


def _long_chain(d: int) -> Problem:
    """A double well and d - 1 lags in a row. The well's square and the last lag are read."""

    def drift(x: Tensor) -> Tensor:
        return torch.cat([_well(1.5)(x[..., :1]), 2 * (x[..., :-1] - x[..., 1:])], -1)

    def law(x: Tensor) -> Distribution:
        return _normal(torch.cat([x[..., :1] ** 2, x[..., -1:]], -1), 0.4)

    lags = d - 1
    return Problem(drift, [0.7] + [0.2] * lags, law, ([0.3] + [0.0] * lags, [0.8] + [0.3] * lags), 0.5, [], True)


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
    "lorenz_sparse": Problem(
        _lorenz, [2.0] * 3, lambda x: _normal(x[..., 2:], 2.0), ([1.0, 1, 25], [2.0] * 3), 0.2, [], True
    ),
    "two_beacons": Problem(
        _vehicle, [0.05, 0.05, 0.5, 0.5], _beacons, ([0, 0.5, 0, 0], [1.5, 2, 0.5, 0.5]), 0.5, [], True
    ),
    "terrain": Problem(_vehicle, [0.05, 0.05, 0.3, 0.3], _terrain, ([0, 0, 0.5, 0], [1, 1, 0.3, 0.3]), 0.5, [], True),
    "chain8": _long_chain(8),
    "chain16": _long_chain(16),
}


def named(names: list[str], most_states: float = math.inf) -> dict[str, Problem]:
    if unknown := [name for name in names if name not in _PROBLEMS]:
        raise InputError(f"There is no problem {unknown[0]!r}. The problems are {', '.join(_PROBLEMS)}.")
    if wide := [name for name in names if len(_PROBLEMS[name].prior[0]) > most_states]:
        raise InputError(f"The problem {wide[0]!r} has too many states: at most {most_states} will do here.")
    return {name: _PROBLEMS[name] for name in names}
