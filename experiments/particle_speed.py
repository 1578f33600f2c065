"""Degree 4 against a bootstrap filter with enough particles for the same error: loss and gradient."""

import statistics
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

import torchpf as pf

from . import harness, problems
from .baselines import grid_filter, particle_filter
from .speed_cases import measure


@dataclass(frozen=True)
class Config:
    seed: int
    problems: list[str]
    batch: int
    steps: int
    tolerance: float  # of degree 4's solver
    substeps: list[int]  # the particle filter takes whichever of these is cheapest
    most_particles: int
    compile: bool


def run(config: Config) -> float:
    harness.row("Problem", "Error a step", "Seconds", "Particles × substeps", "Their error", "Their seconds", "Ratio")
    ratios = [_compare(name, problem, config) for name, problem in problems.named(config.problems).items()]
    print(f"Median ratio: {statistics.median(ratios):.1f}")
    return statistics.median(ratios)


def _compare(name: str, problem: problems.Problem, config: Config) -> float:
    torch.manual_seed(config.seed)
    y, t = problem.data(config.batch, config.steps)
    truth, scales = grid_filter(problem, y).step_log_likelihood.numpy(), torch.ones(3, requires_grad=True)

    def timed(evidence: Callable[[], Tensor], repeats: int) -> tuple[float, float]:
        def call() -> Tensor:
            (found := evidence()).sum().backward()
            return found.detach()

        timing = measure(call, repeats)
        return np.abs(timing.log_likelihood - truth).mean().item(), timing.warm

    model = problem.scaled(scales).model(degree=4, solver=pf.Solver(rtol=config.tolerance, atol=config.tolerance))
    if config.compile:
        model.compile()

    def ours() -> Tensor:
        model.sde = problem.scaled(scales).model().sde  # a fresh graph from the scales
        return model(y, t, t0=0).step_log_likelihood

    target, seconds = timed(ours, 2)
    particles, substeps = _enough(problem, y, truth, target, config)
    # The backward pass keeps every particle at every substep, so many particles go a few sequences at a time.
    pieces = y.split(max(1, 20_000_000 // (particles * substeps * config.steps)))

    def theirs() -> Tensor:
        found = []
        for piece in pieces:
            (evidence := particle_filter(problem.scaled(scales), piece, particles, substeps)).sum().backward()
            found.append(evidence.detach())
        return torch.cat(found).requires_grad_()

    error, their_seconds = timed(theirs, 0)
    ratio = their_seconds / seconds
    harness.row(
        name,
        f"{target:.4f}",
        f"{seconds:.2f}",
        f"{particles:,} × {substeps}",
        f"{error:.4f}",
        f"{their_seconds:.2f}",
        f"{ratio:.1f}",
    )
    return ratio


@torch.no_grad()
def _enough(problem: problems.Problem, y: Tensor, truth: np.ndarray, target: float, config: Config) -> tuple[int, int]:
    """The cheapest particles and substeps that reach `target` on a part of the batch, or else the best tried."""
    counts = [n for n in (round(100 * 2**k) for k in range(20)) if n < config.most_particles] + [config.most_particles]
    part, errors = slice(0, max(1, len(y) // 2)), {}
    for setting in sorted(((n, k) for n in counts for k in config.substeps), key=lambda s: s[0] * (s[1] + 2)):
        errors[setting] = np.abs(particle_filter(problem, y[part], *setting).numpy() - truth[part]).mean()
        if errors[setting] <= target:
            return setting
    return min(errors, key=errors.__getitem__)


if __name__ == "__main__":
    harness.main(run, Config)
