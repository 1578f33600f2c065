"""The likelihood again, by particles."""

import functools
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import require_integer, require_memory
from .._inference.call import Arguments
from .._inference.module import ProjectionFilter
from .._inference.output import FilterOutput
from .._model.prior import AnyPrior
from .._population.output import PopulationOutput
from .._progress import ProgressBar
from .history import MOST_KEPT
from .paths import Sampler
from .populations import check_population
from .problem import Problem, bind_problem, without_gated
from .report import Check
from .smc import Effort, ParticleFilter
from .verdict import Estimate, agreement, remedy
from .wrapped import call_model, intercepting

_REPLICAS = 16
_FEWEST, _MOST, _USUAL_WORK = 2**11, 2**15, 2**22  # particles by default, and their number times rows times states
_TOGETHER = 2**17  # numbers in the states of the sequences that run as one batch, which then stays in the cache
_COPIES = 40  # of the particles' states that may exist at once
# Of the steps, with the fewest particles. It falls with more, to keep the steps' bias below the sampling error.
_TOLERANCE, _TOLERANCE_WITHOUT_NOISE = 1e-3, 1e-5


def check(
    model: nn.Module,
    y: Any,
    t: Any,
    *,
    inputs: Any = None,
    t0: Any = None,
    prior: AnyPrior | None = None,
    particles: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Check:
    """Finds the log-likelihood by particles, with none of the filter's approximations, and compares the two.

    Args:
        model, y, t, inputs, t0, prior: As for `fit`.
        particles: For each sequence. The default is between 2,048 and 32,768, and fewer the more data there are.
        seed: Of the particles' own generator. The global one is left alone.
        progress: Whether to show a progress bar.

    >>> import torchpf as pf
    >>> sensor = pf.GaussianSensor(lambda t, x: x**2, 0.1)
    >>> model = pf.ProjectionFilter(pf.SDE(lambda t, x: -x, 0.1), sensor, pf.Prior([0.0], 1.0))
    >>> pf.check(model, [[4.0], [3.3], [2.7]], [0.0, 0.1, 0.2], progress=False).agrees
    False
    """
    if not isinstance(model, nn.Module):
        raise ValueError(f"model must be a ProjectionFilter or a module around one, but is a {type(model).__name__}.")
    if particles is not None:
        require_integer("particles", particles, 4 * _REPLICAS)
    require_integer("seed", seed, 0)
    found: list[Check] = []

    def examine(part: Any, given: Arguments, out: FilterOutput) -> None:
        check_filter = functools.partial(_check_filter, seed=seed, progress=progress)
        if isinstance(out, PopulationOutput):
            found.append(check_population(part, out, check_filter, particles, seed))
        else:
            found.append(check_filter(part, given, out, particles))

    with torch.no_grad(), intercepting(model, after=examine):
        result = call_model(model, y, t, inputs=inputs, t0=t0, prior=prior)
    out = result[-1] if isinstance(result, tuple) else result
    if len(found) != 1 or not isinstance(out, FilterOutput):
        raise ValueError(
            f"check needs a model that calls one filter once and returns its output, but this made {len(found)} calls "
            f"and returned a {type(out).__name__}. Check each filter by itself."
        )
    (report,) = found
    if out.log_likelihood.shape == report.log_likelihood.shape:  # the module may have added a term of its own
        added = (out.log_likelihood - report.filter_log_likelihood).nan_to_num(0)
        report.log_likelihood, report.filter_log_likelihood = (
            report.log_likelihood + added,
            report.filter_log_likelihood + added,
        )
    return report


def _check_filter(
    model: Any, given: Arguments, out: FilterOutput, particles: int | None, seed: int, progress: bool
) -> Check:
    problem = bind_problem(model, without_gated(given, out)) if isinstance(model, ProjectionFilter) else None
    count = 0 if problem is None else _checked_count(problem, particles)
    failed = out.status != 0
    filtered, total = out.step_log_likelihood.double(), out.log_likelihood.double().masked_fill(failed, torch.nan)
    if problem is None:
        return Check(total, torch.zeros_like(total), True, total, filtered, torch.zeros_like(filtered), ~failed, 0, "")

    estimate = _estimate(model, problem, count, seed, progress)
    filtered = filtered.masked_fill(failed.unsqueeze(-1), torch.nan).view_as(estimate.steps)
    # The model says nothing of an outlier, so that keeps the score that the gate gave it.
    steps = torch.where(out.gated.view_as(filtered), filtered, estimate.steps)
    read = problem.call.data.observed.any(-1) & ~filtered.isnan()
    agrees = agreement(filtered, estimate, read) if read.any() or not failed.any() else None
    advice = {True: "", False: remedy(model), None: f"Try particles={8 * count}."}[agrees]
    if estimate.steps.isnan().any():
        advice += " Where the estimate is NaN, the model's paths blow up, or no particle could explain a reading."

    def shaped(x: Tensor) -> Tensor:
        return x[0] if problem.call.data.single else x

    return Check(
        log_likelihood=shaped(steps.sum(1)),
        std_error=shaped(estimate.std_error),
        agrees=agrees,
        filter_log_likelihood=total,
        step_log_likelihood=shaped(steps),
        step_error=shaped(filtered - steps),
        reliable=shaped(estimate.reliable[:, -1]),
        particles=count,
        remedy=advice,
        _rows=int(read.sum()),
    )


def _checked_count(problem: Problem, particles: int | None) -> int:
    data, d = problem.timeline.data, problem.call.family.d
    if particles is None:
        affordable = _USUAL_WORK // max(1, int(data.valid.sum()) * d)
        particles = min(_MOST, max(_FEWEST, 2 ** (affordable.bit_length() - 1) if affordable else 0))
    noise = d * problem.equation.sources if callable(problem.equation.dynamics.diffusion_term) else 0
    values = particles * (_COPIES * max(d + 4, data.y.shape[-1]) + 8 * noise) + 3 * MOST_KEPT
    results = 8 * _REPLICAS * data.t.numel()
    advice = "Ask for fewer particles, or check fewer sequences."
    require_memory(f"{particles:,} particles in {d} states", 8 * (values + results), data.y.device, advice)
    return -(-particles // _REPLICAS) * _REPLICAS


def _estimate(model: ProjectionFilter, problem: Problem, count: int, seed: int, progress: bool) -> Estimate:
    """Runs the sequences a few at a time."""
    data = problem.timeline.data
    tolerance = _TOLERANCE * min(1, 2 * _FEWEST / count) if problem.equation.sources else _TOLERANCE_WITHOUT_NOISE
    sampler = Sampler(problem.equation, problem.structure, tolerance, torch.Generator(data.y.device).manual_seed(seed))
    sensor, results = problem.call.bound(model.sensor), []
    torch.default_generator.manual_seed(seed)  # for draws from a `state`. `intercepting` puts it back.
    together = max(1, _TOGETHER // (count * max(problem.call.family.d, data.y.shape[-1])))
    with ProgressBar(total=data.t.numel(), disable=not progress, desc="check", unit="step", leave=False) as bar:
        for sequences in torch.arange(len(data.y), device=data.y.device).split(together):
            rows = []
            for row in ParticleFilter(problem, sensor, sampler, sequences, Effort(_REPLICAS, count // _REPLICAS)):
                rows.append(row)
                bar.update(len(sequences))
            results.append([torch.stack(part, 1) for part in zip(*rows, strict=True)])
    log_evidence, doubtful = (torch.cat(part) for part in zip(*results, strict=True))
    at_steps = problem.timeline.at_steps
    return Estimate.of(at_steps(log_evidence), at_steps(doubtful.cumsum(1) > 0))
