"""The likelihood's gradient in a factor on each of drift, noise and sensor, against the exact filter's."""

from dataclasses import dataclass

import torch

from .shared import harness, problems
from .shared.baselines import grid_filter


@dataclass(frozen=True)
class Config:
    seed: int
    problems: list[str]
    degree: int
    scale: float  # where the gradient is taken; the data comes from 1
    sequences: list[int]  # for problems of 1 and 2 states
    steps: list[int]  # likewise
    components: int = 32
    compile: bool = True  # the mixture


def run(config: Config) -> dict[str, list[float]]:
    chosen = problems.named(config.problems, most_states=2)
    errors: dict[str, list[float]] = {}
    if len(config.sequences) != 2 or len(config.steps) != 2:
        raise harness.InputError("sequences and steps need two entries each, for 1 and 2 states.")
    print("Relative error of the gradient.")
    harness.row("Problem", f"Degree {config.degree}", f"{config.components} components")
    for name, problem in chosen.items():
        torch.manual_seed(config.seed)
        y, t = problem.data(config.sequences[len(problem.box) - 1], config.steps[len(problem.box) - 1])
        nudges = torch.cat([torch.zeros(1, 3), 1e-5 * torch.eye(3)])
        sums = torch.stack([grid_filter(problem.scaled(config.scale + n), y).step_log_likelihood.sum() for n in nudges])
        exact, errors[name] = (sums[1:] - sums[0]) / 1e-5, []
        for options in ({"degree": config.degree}, {"components": config.components}):
            scales = torch.full((3,), config.scale, requires_grad=True)
            model = problem.scaled(scales).model(**options)
            if config.compile and "components" in options:
                model.compile()
            (found,) = torch.autograd.grad(model(y, t, t0=0).log_likelihood.sum(), scales)
            errors[name].append(((found - exact).norm() / exact.norm()).item())
        harness.row(name, *(f"{error:.1%}" for error in errors[name]))
    return errors


if __name__ == "__main__":
    harness.main(run, Config)
