"""Two filters that share no code with torchpf: an exact one on a grid, and a bootstrap particle filter."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .problems import Problem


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


def particle_filter(problem: Problem, y: Tensor, particles: int, substeps: int) -> Tensor:
    """Each step's log-likelihood `(B, T)`, with systematic resampling. Paths and weights carry gradients."""
    mean, std = map(torch.tensor, problem.prior)
    x = mean + std * torch.randn(len(y), particles, len(mean))
    h, evidence = problem.dt / substeps, []
    for reading in y.unbind(1):
        for _ in range(substeps):  # Heun's method for the drift
            # Single-precision draws cost a quarter as much, and lose nothing.
            kicked = x + problem.diffusion(x) * (math.sqrt(h) * torch.randn(x.shape, dtype=torch.float32))
            drift = problem.drift(x)
            x = (kicked + h / 2 * (drift + problem.drift(kicked + h * drift))).clamp(-50, 50)
        log_weight = problem.law(x).log_prob(reading.unsqueeze(1)).sum(-1)
        evidence.append(log_weight.logsumexp(1) - math.log(particles))
        comb = (torch.arange(particles) + torch.rand(len(y), 1)) / particles
        chosen = torch.searchsorted(log_weight.detach().softmax(1).cumsum(1), comb).clamp(max=particles - 1)
        x = x.gather(1, chosen.unsqueeze(-1).expand_as(x))
    return torch.stack(evidence, 1)
