"""Degrees 2, 4 and 6 and a particle filter, each against an exact filter."""

from dataclasses import dataclass

import torch
from torch import Tensor

import torchpf as pf

from .shared import harness, problems
from .shared.baselines import grid_filter, particle_filter


@dataclass(frozen=True)
class Config:
    seed: int
    problems: list[str]
    degrees: list[int]
    sequences: list[int]  # for problems of 1, 2 and 3 states
    steps: list[int]  # likewise
    particles: int
    judging_particles: int  # three states are too many for a grid
    substeps: int
    figure: str


@torch.no_grad()
def run(config: Config) -> dict[str, list[float]]:
    if len(config.sequences) != 3 or len(config.steps) != 3:
        raise harness.InputError("sequences and steps must each have three entries, for 1, 2 and 3 states.")
    print("Mean absolute error of the log-likelihood a step, and of degree 4's smoothed mean in deviations.")
    harness.row("Problem", *(f"Degree {k}" for k in config.degrees), f"{config.particles:,} particles", "Smoothed")
    errors = {}
    for name, problem in problems.named(config.problems, most_states=3).items():
        d = len(problem.prior[0])
        torch.manual_seed(config.seed)
        y, t = problem.data(config.sequences[d - 1], config.steps[d - 1])
        smoothing: float | str = "–"
        if problem.box:
            exact = grid_filter(problem, y, smooth=True)
            assert exact.smoothed is not None
            truth, found = exact.step_log_likelihood, problem.model(degree=4).smooth(y, t, t0=0).mean
            smoothing = _error(
                *(m / exact.moments(exact.filtered)[1] for m in (found, exact.moments(exact.smoothed)[0]))
            )
        else:
            truth = pf.check(problem.model(), y, t, t0=0, particles=config.judging_particles).step_log_likelihood
        degrees = [k for k in config.degrees if d < 3 or k <= 4]
        errors[name] = [_error(problem.model(degree=k)(y, t, t0=0).step_log_likelihood, truth) for k in degrees]
        sampled = _error(particle_filter(problem, y, config.particles, config.substeps), truth)
        harness.row(name, *errors[name], *"–" * (len(config.degrees) - len(degrees)), sampled, smoothing)
    _draw(config)
    return errors


def _error(found: Tensor, truth: Tensor) -> float:
    return (found - truth).abs().mean().item()


def _draw(config: Config) -> None:
    """A double well read through x², so that the sign stays unknown."""
    problem = problems.named(["well_squared"])["well_squared"]
    torch.manual_seed(config.seed)
    y, t = problem.data(1, config.steps[0])
    exact = grid_filter(problem, y)
    figure, axes = harness.subplots(1, 3, width=3.6, height=2.8, sharey=True)
    shade = exact.filtered[0] / exact.filtered[0].amax(1, keepdim=True)
    axes[0].pcolormesh(t, exact.points[:, 0], shade.T, shading="nearest", cmap="Blues")
    axes[0].set(title="Exact posterior", xlabel="time", ylabel="state", ylim=(-2.3, 2.3))
    for ax, degree in zip(axes[1:], (4, 2), strict=True):
        pf.plot_density(problem.model(degree=degree)(y, t, t0=0), values=exact.points[:, 0], ax=ax)
        ax.set(title=f"degree={degree}", ylabel="")
    harness.save(figure, config.figure)


if __name__ == "__main__":
    harness.main(run, Config)
