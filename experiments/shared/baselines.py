"""Two filters that share no code with torchpf: an exact one on a grid, and a bootstrap particle filter."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .problems import Problem

Drift = Callable[[Tensor], Tensor]
_CACHED = 2**17  # numbers that cross an interval together, so that they stay in the processor's cache
_FAR = 1e3


class Exact(NamedTuple):
    step_log_likelihood: Tensor  # (B, T)
    points: Tensor  # (N, d)
    filtered: Tensor  # (B, T, N), the mass on each point
    smoothed: Tensor | None

    def moments(self, mass: Tensor) -> tuple[Tensor, Tensor]:
        mean = mass @ self.points
        return mean, (mass @ self.points**2 - mean**2).sqrt()


@torch.no_grad()
def grid_filter(problem: Problem, y: Tensor, smooth: bool = False) -> Exact:
    """The Fokker–Planck equation by sinc collocation, whose error falls exponentially with the points."""
    axes = [torch.linspace(-width, width, count) for width, count in problem.box]
    points = torch.cartesian_prod(*axes).view(-1, len(axes))
    evolve = _evolution(problem, axes, points)
    mean, std = map(torch.tensor, problem.prior)
    mass = (-(((points - mean) / std) ** 2).sum(1) / 2).softmax(0).expand(len(y), -1)
    filtered, gains, evidence = [], [], []
    for reading in y.unbind(1):
        likelihood = problem.law(points).log_prob(reading.unsqueeze(1)).sum(-1).exp()
        mass = evolve(mass, False) * likelihood
        evidence.append(mass.sum(1, keepdim=True))
        filtered.append(mass := mass / evidence[-1])
        gains.append(likelihood / evidence[-1])
    futures = [torch.ones_like(mass)]
    for gain in gains[:0:-1] if smooth else []:
        futures.append(evolve(futures[-1] * gain, True))
    smoothed = torch.stack(filtered, 1) * torch.stack(futures[::-1], 1) if smooth else None
    return Exact(torch.cat(evidence, 1).log(), points, torch.stack(filtered, 1), smoothed)


def _evolution(problem: Problem, axes: list[Tensor], points: Tensor) -> Callable[[Tensor, bool], Tensor]:
    """A function that carries rows of masses over one interval, or applies the adjoint of that."""
    shape, terms, fastest = [len(axis) for axis in axes], [], torch.zeros(len(points))
    for i, (axis, drift, noise) in enumerate(
        zip(axes, problem.drift(points).T, problem.diffusion(points).T, strict=True)
    ):
        h, index = axis[1] - axis[0], torch.arange(len(axis))
        lag = (index[:, None] - index).to(axis)
        first = ((-1) ** lag / lag).fill_diagonal_(0) / h
        second = (-2 * (-1) ** lag / lag**2).fill_diagonal_(-(math.pi**2) / 3) / h**2
        terms += [(i + 1, -first, drift.reshape(shape)), (i + 1, second, noise.reshape(shape) ** 2 / 2)]
        fastest += drift.abs() * math.pi / h + (noise * math.pi / h) ** 2 / 2

    def rate(rows: Tensor, adjoint: bool) -> Tensor:
        p, total = rows.view(-1, *shape), 0
        for axis, matrix, factor in terms:
            if adjoint:
                total = total + factor * (p.transpose(axis, -1) @ matrix).transpose(axis, -1)
            else:
                total = total + ((factor * p).transpose(axis, -1) @ matrix.T).transpose(axis, -1)
        return torch.as_tensor(total).reshape(rows.shape)

    if len(axes) == 1:
        kernel = torch.linalg.matrix_exp(rate(torch.eye(len(points)), False) * problem.dt)
        return lambda rows, adjoint: (rows @ (kernel.T if adjoint else kernel)).clamp(min=0)

    steps = math.ceil(problem.dt * fastest.max() / 2.7)

    def evolve(rows: Tensor, adjoint: bool) -> Tensor:
        for _ in range(steps):  # the exponential's series to fourth order, in Horner's form
            inner = rows
            for order in (4, 3, 2, 1):
                inner = rows.add(rate(inner, adjoint), alpha=problem.dt / steps / order)
            rows = inner
        return rows.clamp(min=0)

    return evolve


def particle_filter(problem: Problem, y: Tensor, particles: int, substeps: int, scheme: str = "heun") -> Tensor:
    """Each step's log-likelihood `(B, T)`, in y's dtype. Paths and weights carry gradients."""
    mean, std = map(y.new_tensor, problem.prior)
    x = mean + std * torch.randn(len(y), particles, len(mean), dtype=y.dtype)
    evidence, block = [], max(1, _CACHED // (len(y) * len(mean)))
    for reading in y.unbind(1):
        if scheme == "heun":
            x = _heun(problem, x, substeps)
        else:
            moved = [_splitting(problem, part, substeps, _DRIFT_STEPS[scheme]) for part in x.split(block, 1)]
            # A particle that a long step has thrown out is left where it gets no weight.
            x = torch.cat(moved, 1).nan_to_num(_FAR).clamp(-_FAR, _FAR)
        log_weight = problem.law(x).log_prob(reading.unsqueeze(1)).sum(-1)
        evidence.append(log_weight.logsumexp(1) - math.log(particles))
        x = resample(x, log_weight)
    return torch.stack(evidence, 1)


def resample(x: Tensor, log_weight: Tensor) -> Tensor:
    """Systematic resampling of particles `(B, n, d)`."""
    sequences, count = log_weight.shape
    comb = (torch.arange(count) + torch.rand(sequences, 1, dtype=torch.float64)) / count
    chosen = torch.searchsorted(log_weight.detach().double().softmax(1).cumsum(1), comb).clamp(max=count - 1)
    return x.gather(1, chosen.unsqueeze(-1).expand_as(x))


def _heun(problem: Problem, x: Tensor, substeps: int) -> Tensor:
    """Heun's method, with each step's noise inside it."""
    h = problem.dt / substeps
    for _ in range(substeps):
        # Single-precision draws cost a quarter as much, and lose nothing.
        kicked = x + problem.diffusion(x) * (math.sqrt(h) * torch.randn(x.shape, dtype=torch.float32))
        drift = problem.drift(x)
        x = (kicked + h / 2 * (drift + problem.drift(kicked + h * drift))).clamp(-50, 50)
    return x


def _splitting(problem: Problem, x: Tensor, substeps: int, step: Callable[[Drift, Tensor, float], Tensor]) -> Tensor:
    """Strang's splitting: noise between the drift's steps, and half at each end. Second order for constant noise."""
    h = problem.dt / substeps
    for k in range(substeps + 1):
        x = step(problem.drift, x, h) if k else x
        noise = problem.diffusion(x if callable(problem.noise) else x[0, 0])
        x = x.addcmul(noise * math.sqrt(h if 0 < k < substeps else h / 2), torch.randn(x.shape, dtype=torch.float32))
    return x


def _midpoint(f: Drift, x: Tensor, h: float) -> Tensor:
    return x.add(f(x.add(f(x), alpha=h / 2)), alpha=h)


def _rk4(f: Drift, x: Tensor, h: float) -> Tensor:
    first = f(x)
    second = f(x.add(first, alpha=h / 2))
    third = f(x.add(second, alpha=h / 2))
    return x.add((first + f(x.add(third, alpha=h))).add(second + third, alpha=2), alpha=h / 6)


_DRIFT_STEPS = {"midpoint": _midpoint, "rk4": _rk4}
