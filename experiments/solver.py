"""The default solver's likelihood and gradient at degree 2, against dopri5 at a tolerance of 1e-9."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

import torchpf as pf

from .shared import harness, problems, speed_cases
from .shared.solver_error import errors


@dataclass(frozen=True)
class Config:
    seed: int
    problems: list[str]
    models: list[str]  # those of the speed benchmark
    sequences: int
    steps: int


def _scaled(problem: problems.Problem, y: Tensor, t: Tensor, solver: pf.Solver) -> tuple[Tensor, list[Tensor]]:
    scales = torch.ones(3, requires_grad=True)
    return problem.scaled(scales).model(solver=solver)(y, t, t0=0).step_log_likelihood, [scales]


def _timed(case: speed_cases.Case, solver: pf.Solver) -> tuple[Tensor, list[Tensor]]:
    model = speed_cases.build(case.weights, case.mean, solver)
    return model(case.y, torch.arange(case.y.shape[1]) * speed_cases.PERIOD).step_log_likelihood, list(
        model.parameters()
    )


def run(config: Config) -> dict[str, tuple[float, float]]:
    """At the true parameters, where the gradient is least and so its relative error is greatest."""
    sizes, found = (config.sequences, config.steps), {}
    cases = {name: partial(_scaled, p, *p.data(*sizes)) for name, p in problems.named(config.problems).items()}
    cases |= {name: partial(_timed, speed_cases.make(name, *sizes)) for name in config.models}
    harness.row("Problem", "Log-likelihood a step", "Gradient")
    for name, evaluate in cases.items():
        found[name] = errors(evaluate)
        harness.row(name, *(f"{error:.0e}" for error in found[name]))
    return found


if __name__ == "__main__":
    harness.main(run, Config)
