"""Mixtures against degree 4 in one and two states, and against a bootstrap filter of equal error in up to sixteen."""

import statistics
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

import torchpf as pf

from .shared import harness, problems, race
from .shared.baselines import grid_filter


@dataclass(frozen=True)
class Config:
    seed: int
    parts: list[str]  # "grid", "wide" or both
    compile: bool
    grid_problems: list[str]
    grid_components: list[int]
    grid_sequences: list[int]  # for problems of 1 and 2 states
    grid_steps: list[int]  # likewise
    wide_problems: list[str]
    wide_components: int
    wide_sequences: int
    wide_steps: int
    judging_particles: int  # in each of the two runs whose mean is the truth
    midpoint_substeps: list[int]  # the peer takes whichever of these, or of the next, is cheapest
    rk4_substeps: list[int]
    most_particles: int
    RETIRED = ("judging_substeps",)


def run(config: Config) -> dict[str, list[race.Result]]:
    """Each problem's results, in the order of its table's columns."""
    if not set(config.parts) <= {"grid", "wide"}:
        raise harness.InputError(f'parts may hold "grid" and "wide", but is {config.parts}.')
    if len(config.grid_sequences) != 2 or len(config.grid_steps) != 2:
        raise harness.InputError("grid_sequences and grid_steps need two entries each, for 1 and 2 states.")
    narrow, wide = problems.named(config.grid_problems, most_states=2), problems.named(config.wide_problems)
    print("Mean absolute error of the log-likelihood a step, and warm seconds for loss and gradient.")
    results: dict[str, list[race.Result]] = {}
    if "grid" in config.parts:
        names = ["One Gaussian", "Degree 4", *(f"{count} components" for count in config.grid_components)]
        harness.row("Problem", *(cell for name in names for cell in (name, "Seconds")))
        results |= {name: _against_grid(name, problem, config) for name, problem in narrow.items()}
    if "wide" in config.parts:
        print('The noise of the truth is in every error. ">" marks where the most particles were too few.')
        ours = "One Gaussian", "Seconds", f"{config.wide_components} components", "Seconds"
        harness.row("Problem", "States", "Truth's noise", *ours, "Particles × substeps", "Error", "Seconds", "Ratio")
        results |= {name: _against_particles(name, problem, config) for name, problem in wide.items()}
        print(f"Median ratio: {statistics.median(results[n][2].seconds / results[n][1].seconds for n in wide):.2f}")
    return results


def _against_grid(name: str, problem: problems.Problem, config: Config) -> list[race.Result]:
    torch.manual_seed(config.seed)
    y, t = problem.data(config.grid_sequences[len(problem.box) - 1], config.grid_steps[len(problem.box) - 1])
    truth = grid_filter(problem, y).step_log_likelihood
    settings: list[dict[str, Any]] = [{}, {"degree": 4}, *({"components": k} for k in config.grid_components)]
    results = [race.time_filter(problem, y, t, truth, config.compile, repeats=1, **options) for options in settings]
    harness.row(name, *(cell for result in results for cell in result.cells))
    return results


def _against_particles(name: str, problem: problems.Problem, config: Config) -> list[race.Result]:
    torch.manual_seed(config.seed)
    y, t = problem.data(config.wide_sequences, config.wide_steps)
    single = y.float()  # particles lose nothing by it, and run faster
    truth, noise = _judge(problem, y, t, config)
    gaussian = race.time_filter(problem, y, t, truth, config.compile, repeats=1)
    ours = race.time_filter(problem, y, t, truth, config.compile, repeats=1, components=config.wide_components)
    peers = race.peers(
        {"midpoint": config.midpoint_substeps, "rk4": config.rk4_substeps}, config.most_particles, 2**0.5
    )
    peer = race.cheapest_peer(problem, single, truth, ours.error, peers)
    theirs = race.time_peer(problem, single, truth, peer, repeats=1)
    short = peer.particles == config.most_particles and theirs.error > ours.error
    harness.row(
        name,
        len(problem.prior[0]),
        f"{noise:.4f}",
        *gaussian.cells,
        *ours.cells,
        f"{peer.particles:,} × {peer.substeps} {peer.scheme}",
        *theirs.cells,
        f"{'> ' * short}{theirs.seconds / ours.seconds:.2f}",
    )
    return [gaussian, ours, theirs]


def _judge(problem: problems.Problem, y: Tensor, t: Tensor, config: Config) -> tuple[Tensor, float]:
    """The mean of two large particle filters, and its own error, which is half their difference."""
    first, second = (
        pf.check(problem.model(), y, t, t0=0, particles=config.judging_particles, seed=seed).step_log_likelihood
        for seed in range(2)
    )
    return (first + second) / 2, race.error(first, second) / 2


if __name__ == "__main__":
    harness.main(run, Config)
