"""Simulated studies of an oral drug: how often a population's intervals hold the truth, and what a fit costs."""

import resource
import sys
import time
from dataclasses import dataclass

import torch
from torch import Tensor

import torchpf as pf

from .shared import harness

HOURS = [0.0, 0.25, 0.5, 1.0, 2.0, 3.5, 5.0, 7.0, 9.0, 12.0, 24.0]
TYPICAL, SPREAD, NOISE = (
    {"ka": 1.6, "clearance": 2.7, "volume": 32.0},
    {"ka": 0.6, "clearance": 0.27, "volume": 0.14},
    0.7,
)
GUESS = {"ka": 1.0, "clearance": 1.0, "volume": 10.0}


@dataclass(frozen=True)
class Config:
    seed: int
    studies: int
    subjects: int  # in each of those
    sizes: list[int]  # the subjects in each fit that is timed


def body(t: Tensor, x: Tensor, ka: Tensor, clearance: Tensor, volume: Tensor) -> Tensor:
    gut, blood = x.split(1, -1)
    return torch.cat([-ka * gut, ka * gut - clearance * blood / volume], -1)


def build(constants: dict[str, float], noise: float, spread: dict[str, float] | None = None) -> pf.Population:
    """320 mg start in the gut."""
    drift = pf.Parametric(body, constants)
    assay = pf.GaussianSensor(drift.share(lambda t, x, volume: x[..., 1:] / volume), pf.Positive(noise))
    one = pf.ProjectionFilter(pf.SDE(drift, 0.0), assay, pf.Prior([320.0, 0.0], 0.0))
    return pf.Population(one, list(constants), spread=spread)


def coverage(config: Config) -> dict[str, float]:
    """A study that gives no interval counts as a miss."""
    results = []
    for y in pf.simulate(build(TYPICAL, NOISE, SPREAD), HOURS, config.studies * config.subjects).y.split(
        config.subjects
    ):
        pf.fit(model := build(GUESS, 1.0), y, HOURS, progress=False)
        results.append(pf.summary(model, y, HOURS))
    truths = {f"model.sde.drift.{name}": value for name, value in TYPICAL.items()} | {"model.sensor.std": NOISE}
    covered = {}
    harness.row(
        "Parameter", "Truth", "Mean estimate", "Their deviation", "Median standard error", "95% intervals cover"
    )
    for name, truth in (truths | {f"spread.{name}": value for name, value in SPREAD.items()}).items():
        rows = [torch.stack([x.estimate[name], x.std_error[name], *x.interval[name]]) for x in results]
        estimate, error, low, high = torch.stack(rows).T
        covered[name] = float((error.isfinite() & (low < truth) & (truth < high)).double().mean())
        harness.row(name, truth, *map(float, (estimate.mean(), estimate.std(), error.median())), f"{covered[name]:.0%}")
    print(f"Of {len(results)} fits, {sum(x.at_maximum for x in results)} are at a maximum.")
    print(f"The test of whiteness has p below 0.05 in {sum(x.whiteness[0].p_value < 0.05 for x in results)}.")
    return covered


def costs(sizes: list[int]) -> None:
    """The memory is the process's peak so far, so the sizes are taken in rising order, after a fit that compiles."""
    harness.row("Subjects", "CPU seconds to fit", "Peak memory, MB", "Error of the log-likelihood")
    for index, size in enumerate([min(sizes), *sorted(sizes)]):
        y, start = pf.simulate(build(TYPICAL, NOISE, SPREAD), HOURS, size).y, time.process_time()
        pf.fit(model := build(GUESS, 1.0), y, HOURS, progress=False)
        seconds = time.process_time() - start
        with torch.no_grad():
            error = model(y, HOURS).std_error.norm().item()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        if index:
            harness.row(size, seconds, round(peak), error)


@torch.no_grad()
def errors(subjects: int) -> float:
    """The RMS of the log-likelihoods' errors, over that of the errors that they report. It is 1 if those are honest."""
    model = build(TYPICAL, NOISE, SPREAD)
    out = model(y := pf.simulate(model, HOURS, subjects).y, HOURS)
    model.tolerance /= 10
    ratio = ((out.log_likelihood - model(y, HOURS).log_likelihood).norm() / out.std_error.norm()).item()
    print(f"Against a tenth of the tolerance, {subjects} log-likelihoods err by {ratio:.2f} times what they report.")
    return ratio


def run(config: Config) -> dict[str, float]:
    if config.studies < 2:
        raise harness.InputError(f"studies must be at least 2, but is {config.studies}.")
    costs(config.sizes)
    errors(min(config.studies * config.subjects, 300))
    return coverage(config)


if __name__ == "__main__":
    harness.main(run, Config)
