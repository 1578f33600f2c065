"""Degree 4 against a bootstrap filter with enough particles for the same error: loss and gradient."""

import statistics
from dataclasses import dataclass

import torch

import torchpf as pf

from .shared import harness, problems, race
from .shared.baselines import grid_filter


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
    ratios = [_compare(*item, config) for item in problems.named(config.problems, most_states=2).items()]
    print(f"Median ratio: {statistics.median(ratios):.1f}")
    return statistics.median(ratios)


def _compare(name: str, problem: problems.Problem, config: Config) -> float:
    torch.manual_seed(config.seed)
    y, t = problem.data(config.batch, config.steps)
    truth, solver = grid_filter(problem, y).step_log_likelihood, pf.Solver(rtol=config.tolerance, atol=config.tolerance)
    ours = race.time_filter(problem, y, t, truth, config.compile, repeats=2, degree=4, solver=solver)
    part, peers = slice(0, max(1, len(y) // 2)), race.peers({"heun": config.substeps}, config.most_particles, 2)
    peer = race.cheapest_peer(problem, y[part], truth[part], ours.error, peers)
    theirs = race.time_peer(problem, y, truth, peer, repeats=0)
    ratio = theirs.seconds / ours.seconds
    harness.row(name, *ours.cells, f"{peer.particles:,} × {peer.substeps}", *theirs.cells, f"{ratio:.1f}")
    return ratio


if __name__ == "__main__":
    harness.main(run, Config)
