"""The likelihood's gradient in a factor on each of drift, noise and sensor, against the exact filter's."""

from dataclasses import dataclass

import torch

from . import harness, problems
from .baselines import grid_filter


@dataclass(frozen=True)
class Config:
    seed: int
    problems: list[str]
    degree: int
    scale: float  # where the gradient is taken; the data comes from 1
    sequences: list[int]  # for problems of 1 and 2 states
    steps: list[int]  # likewise


def run(config: Config) -> dict[str, float]:
    chosen, errors = problems.named(config.problems), {}
    if len(config.sequences) != 2 or len(config.steps) != 2 or not all(p.box for p in chosen.values()):
        raise harness.InputError("sequences and steps need two entries each, and problems at most two states.")
    harness.row("Problem", "Relative error of the gradient")
    for name, problem in chosen.items():
        torch.manual_seed(config.seed)
        y, t = problem.data(config.sequences[len(problem.box) - 1], config.steps[len(problem.box) - 1])
        scales = torch.full((3,), config.scale, requires_grad=True)
        total = problem.scaled(scales).model(degree=config.degree)(y, t, t0=0).log_likelihood.sum()
        (found,) = torch.autograd.grad(total, scales)
        nudges = torch.cat([torch.zeros(1, 3), 1e-5 * torch.eye(3)])
        sums = torch.stack([grid_filter(problem.scaled(config.scale + n), y).step_log_likelihood.sum() for n in nudges])
        exact = (sums[1:] - sums[0]) / 1e-5
        errors[name] = ((found - exact).norm() / exact.norm()).item()
        harness.row(name, f"{errors[name]:.1%}")
    return errors


if __name__ == "__main__":
    harness.main(run, Config)
