"""The models and data that torchpf and its peer are both timed on, and torchpf's side of the timing."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

import torchpf as pf

from . import harness
from .timing import Timing, measure

PERIOD = 0.05


class Case(NamedTuple):
    """Unit noise on every state, a prior of unit covariance, and readings of the first state with unit noise."""

    weights: list[np.ndarray]  # Lorenz-63's three constants, or each layer's matrix and bias in turn
    mean: np.ndarray
    y: np.ndarray
    device: str = "cpu"  # torchpf's
    warm_up: float = 0  # seconds of calls that are not timed


class Drift(nn.Module):
    def __init__(self, weights: list[np.ndarray]) -> None:
        super().__init__()
        self.weights = nn.ParameterList(torch.tensor(w) for w in weights)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return evaluate(list(self.weights), x, torch)


def evaluate(weights: list[Any], x: Any, library: Any) -> Any:
    """The drift, for torch or jax.numpy."""
    if len(weights) == 1:
        unstack: Any = torch.unbind if library is torch else library.unstack
        (sigma, rho, beta), (a, b, c) = unstack(weights[0]), unstack(x, axis=-1)
        return library.stack([sigma * (b - a), a * (rho - c) - b, a * b - beta * c], -1)
    for matrix, bias in zip(weights[:-2:2], weights[1:-2:2], strict=True):
        x = library.tanh(x @ matrix + bias)
    return x @ weights[-2] + weights[-1]


def build(weights: list[np.ndarray], mean: np.ndarray, solver: pf.Solver) -> pf.ProjectionFilter:
    sde = pf.SDE(Drift(weights), pf.Positive(torch.ones(len(mean), dtype=torch.float64)))
    sensor = pf.GaussianSensor(lambda t, x: x[..., :1], pf.Positive(torch.ones(1, dtype=torch.float64)))
    return pf.ProjectionFilter(sde, sensor, pf.Prior(mean, 1.0), solver=solver)


def make(name: str, batch: int, steps: int, d: int = 3) -> Case:
    torch.manual_seed(0)
    if name == "lorenz":
        weights, mean = [np.array([10, 28, 8 / 3])], np.array([1.0, 1, 20])
    else:
        layers = [nn.Linear(*sizes, dtype=torch.float64) for sizes in ((d, 64), (64, 64), (64, d))]
        weights = [p.detach().t().numpy().copy() for layer in layers for p in layer.parameters()]
        mean = np.zeros(d)
    y = pf.simulate(build(weights, mean, pf.Solver()), np.arange(steps) * PERIOD, batch, steps=10).y
    return Case(weights, mean, y.numpy())


def is_here(name: str) -> bool:
    try:
        device = torch.device(name)
    except RuntimeError:
        raise harness.InputError(f'device must be one of torch\'s, such as "cpu" or "cuda", but is {name!r}.') from None
    if device.type == "mps":
        raise harness.InputError("device cannot be Apple's MPS, which has no float64.")
    found = torch.accelerator.current_accelerator(check_available=True)
    return device.type == "cpu" or (
        found is not None and found.type == device.type and (device.index or 0) < torch.accelerator.device_count()
    )


def time_torchpf(case: Case, solver: pf.Solver, compiled: bool, gradient: bool, repeats: int) -> Timing:
    model = build(case.weights, case.mean, solver).to(case.device)
    if compiled:
        model.compile()
    y = torch.tensor(case.y, device=case.device)
    t = torch.arange(y.shape[1], dtype=torch.float64, device=y.device) * PERIOD

    def call() -> Tensor:
        with torch.set_grad_enabled(gradient):
            log_likelihood = model(y, t).log_likelihood
        if gradient:
            log_likelihood.sum().backward()
        if not y.is_cpu:
            torch.accelerator.synchronize(y.device)
        return log_likelihood.detach().cpu()

    try:
        return measure(call, repeats, case.warm_up)
    except pf.FilterError:  # too few steps: NaN, as the peer gives
        return Timing(np.full(len(y), np.nan), np.nan, np.nan, np.nan)


def count_points(case: Case) -> int:
    """At how many states the default solver evaluates the drift, over the whole batch."""
    model, counts = build(case.weights, case.mean, pf.Solver()), []
    model.sde.drift.register_forward_pre_hook(lambda _, arguments: counts.append(arguments[1][..., 0].numel()))  # type: ignore[attr-defined]
    with torch.no_grad():
        model(case.y, np.arange(case.y.shape[1]) * PERIOD)
    return sum(counts)
