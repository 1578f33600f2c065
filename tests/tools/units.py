"""Fits that differ only in their units and first guesses. `python -m tests.tools.units 500` runs that many."""

import collections
import functools
import math
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import nn

import torchpf as pf


class Constant(NamedTuple):
    value: float
    time: float = 0  # the powers of the time's and the state's units in its own
    state: float = 0
    free: bool = False  # whether it is an nn.Parameter, and not a Positive


class System(NamedTuple):
    constants: dict[str, Constant]
    drift: Callable  # of the constants, x and u
    start: list[float]
    reading: Callable = lambda c, x, u: x[..., :1]
    shape: tuple[int, int] = 4, 30  # sequences and rows


def scales(noise, std):
    return {"noise": Constant(noise, -0.5, 1), "std": Constant(std, 0, 1)}


SYSTEMS = {
    "level": System(scales(0.4, 1.2), lambda c, x, u: 0 * x, [10.0]),
    "reverting": System(
        {"rate": Constant(0.3, -1), "mean": Constant(20.0, 0, 1, free=True)} | scales(1.0, 0.5),
        lambda c, x, u: c["rate"] * (c["mean"] - x),
        [18.0],
    ),
    "regression": System(
        {name: Constant(slope, 0, 1, free=True) for name, slope in zip("abc", (1, -2, 0.5), strict=True)}
        | scales(0.3, 0.5),
        lambda c, x, u: 0 * x,
        [0.0],
        lambda c, x, u: x + c["a"] * u[..., :1] + c["b"] * u[..., 1:2] + c["c"] * u[..., 2:],
    ),
    "forced": System(
        {"pole": Constant(-0.2, -1, free=True), "gain": Constant(1.5, -1, 1, free=True)} | scales(0.4, 0.3),
        lambda c, x, u: c["pole"] * x + c["gain"] * u[..., :1],
        [0.0],
    ),
    "two tanks": System(
        {"flow": Constant(0.6, -1), "leak": Constant(0.1, -1), "feed": Constant(3.0, -1, 1)} | scales(0.3, 0.3),
        lambda c, x, u: torch.cat(
            [c["flow"] * x[..., 1:] - c["leak"] * x[..., :1], c["feed"] * u[..., :1] - c["flow"] * x[..., 1:]], -1
        ),
        [0.0, 0.0],
    ),
    "saturating": System(
        {"most": Constant(3.0, -1, 1), "midpoint": Constant(8.0, 0, 1)} | scales(0.2, 0.3),
        lambda c, x, u: -c["most"] * x / (c["midpoint"] ** 2 + x**2).sqrt(),
        [30.0],
        shape=(4, 20),
    ),
}


def value_of(learned):
    return learned.value if isinstance(learned, pf.Positive) else learned


class Rescaled(nn.Module):
    """A system in some units of time and state. Each constant is learned in a further unit of its own."""

    def __init__(self, system, guesses, time=1.0, state=1.0, own=None):
        super().__init__()
        self.learned = nn.ParameterDict()
        self.register_buffer("own", torch.ones(len(guesses)) if own is None else torch.tensor(own))
        self.units = [
            time**c.time * state**c.state / unit for c, unit in zip(system.constants.values(), self.own, strict=True)
        ]
        for (name, constant), guess, unit in zip(system.constants.items(), guesses, self.units, strict=True):
            self.learned[name] = nn.Parameter(guess * unit) if constant.free else pf.Positive(guess * unit)
        sde = pf.SDE(
            lambda t, x, u: system.drift(self.constants(), x, u), lambda t, x, u: self.constants()["noise"] + 0 * x
        )
        sensor = pf.GaussianSensor(
            lambda t, x, u: system.reading(self.constants(), x, u),
            lambda t, x, u: self.constants()["std"] + 0 * x[..., :1],
        )
        self.filter = pf.ProjectionFilter(sde, sensor, pf.Prior(state * torch.tensor(system.start), 2 * state))

    def constants(self):
        return {name: value_of(p) * self.own[i] for i, (name, p) in enumerate(self.learned.items())}

    def plain(self):
        """The constants in the system's first units."""
        return [(value_of(p) / unit).item() for p, unit in zip(self.learned.values(), self.units, strict=True)]

    def forward(self, y, t, inputs):
        return self.filter(y, t, inputs=inputs)


class Problem(NamedTuple):
    y: torch.Tensor
    t: torch.Tensor
    inputs: torch.Tensor
    loss: Callable  # minus the log-likelihood and its gradient, in the first units, with logarithms for Positives
    maximum: float


@functools.cache
def problem(name):
    """Simulated data, and their maximum as scipy finds it from the truth."""
    system = SYSTEMS[name]
    model = Rescaled(system, [c.value for c in system.constants.values()])
    with torch.random.fork_rng():
        torch.manual_seed(0)
        t, inputs = torch.arange(float(system.shape[1])), torch.randn(*system.shape, 3)
        y = pf.simulate(model.filter, t, system.shape[0], inputs=inputs, steps=8).y
    model.filter.compile()
    parameters = [getattr(p, "log_value", p) for p in model.learned.values()]

    def loss(position):
        for parameter, value in zip(parameters, position, strict=True):
            parameter.detach().fill_(value)
        total = -model(y, t, inputs).log_likelihood.sum()
        return total.item(), torch.stack(torch.autograd.grad(total, parameters)).numpy()

    found = scipy.optimize.minimize(loss, [p.item() for p in parameters], jac=True, tol=1e-3)
    return Problem(y, t, inputs, loss, -found.fun)


class Outcome(NamedTuple):
    name: str
    short: float  # of the maximum log-likelihood
    evaluations: int
    warnings: list[str]
    constants: list[float]


def draw(seed):
    """Units from 1e-6 to 1e6, and guesses up to 100 times off. A quarter of the free ones start from zero."""
    random, name = np.random.default_rng(seed), list(SYSTEMS)[seed % len(SYSTEMS)]
    system, (y, t, inputs, _, maximum) = SYSTEMS[name], problem(name)
    time, state, *own = (10 ** random.uniform(-6, 6, 2 + len(system.constants))).tolist()
    guesses = [
        0.0 if c.free and random.random() < 0.25 else c.value * 10 ** random.uniform(-2, 2)
        for c in system.constants.values()
    ]
    model, calls = Rescaled(system, guesses, time, state, own), []
    model.register_forward_pre_hook(lambda *_: calls.append(None))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        losses = pf.fit(model, y * state, t * time, inputs=inputs, progress=False, check=False)
    short = maximum + y.numel() * (losses[-1] - math.log(state))
    return Outcome(name, short, len(calls), [str(w.message) for w in caught], model.plain())


def at_local_maximum(outcome):
    """Whether, in the first units, the likelihood is level there and clearly curves down in every direction."""
    constants, loss = SYSTEMS[outcome.name].constants.values(), problem(outcome.name).loss
    position = np.array([x if c.free else math.log(x) for c, x in zip(constants, outcome.constants, strict=True)])
    gradient = loss(position)[1]
    hessian = np.array([(loss(position + step)[1] - gradient) / 1e-5 for step in 1e-5 * np.eye(len(position))])
    return np.linalg.eigvalsh(hessian)[0] > 0.01 and gradient @ np.linalg.solve(hessian, gradient) < 0.1


def verdict(outcome):
    if outcome.short < 0.05:
        return "reached, with a warning" if outcome.warnings else "reached"
    if outcome.warnings:
        return "short, with a warning"
    if at_local_maximum(outcome):
        return "at a local maximum"
    return "silently over 1 short" if outcome.short > 1 else "silently under 1 short"


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    counts, evaluations = collections.Counter(), []
    for seed in range(*map(int, sys.argv[1:])):
        counts[said := verdict(outcome := draw(seed))] += 1
        evaluations.append(outcome.evaluations)
        if said != "reached":
            print(seed, said, outcome, flush=True)
    print(dict(counts), "Evaluations: median", np.median(evaluations), "and most", max(evaluations))
