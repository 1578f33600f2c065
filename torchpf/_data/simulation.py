"""Draws states and readings from a model."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import as_tensor, require, require_integer
from .._inference.call import Arguments
from .._inference.module import ProjectionFilter
from .._model.bounds import Bounds
from .._model.calling import When
from .._model.likelihood import Likelihood, Sensor
from .._model.parameters import read
from .._model.prior import AnyPrior, as_prior
from .._model.sde import Dynamics
from .._model.sensor import GaussianSensor
from .._particles.paths import Sampler
from .._particles.problem import bind_problem, restarted
from .._population.effects import constants_at, owners_of
from .._population.module import Population
from .._population.state import PopulationState
from .._status import Status
from .._timeline.breaks import Restarts, cut
from .._timeline.data import prepare
from .._timeline.interval import Interval

_MOST_VALUES = 2**30  # in the states, to refuse what would exhaust the memory
_TOLERANCE = 5e-4
_NO_STEPS = "It blows up, reaches states where the model is NaN, or needs too many steps: add times in between."


class Simulation(NamedTuple):
    """States `(B, T, d)` and readings `(B, T, m)`, both NaN on padding."""

    x: Tensor
    y: Tensor


class PopulationSimulation(Simulation):
    """It also has `constants`: the value `(B,)` that each sequence drew for each random one."""

    constants: dict[str, Tensor]


@torch.no_grad()
def simulate(
    model: ProjectionFilter | Population,
    t: Any,
    sequences: int | None = None,
    *,
    inputs: Any = None,
    t0: Any = None,
    prior: AnyPrior | None = None,
    steps: int | None = None,
) -> Simulation:
    """Draws paths of the model's SDE from its prior, and its sensor's readings, with torch's global generator.

    The results are on the device of t, in the dtype of the model's parameters, or of t if it has none.

    Args:
        model: The filter whose SDE, sensor and prior to draw from. Under a `Population`, each sequence first draws its
            own constants, and the result has them as `constants`.
        t, inputs, t0, prior: As in a call of the model.
        sequences: B. By default it is that of t or the prior; if neither has one, the results have no B.
        steps: By default a linear model is solved exactly, and any other in steps of controlled error. A number takes
            that many equal steps between two times, by Heun's method for the drift and Euler's for the noise. Either
            way, a step that would pass a bound stops at it.
    """
    population, model = (model, model.model) if isinstance(model, Population) else (None, model)
    if not hasattr(model, "sde"):
        kind = type(model).__name__
        raise ValueError(f"model must be a torchpf.ProjectionFilter, which has an SDE, but is a {kind}.")
    if steps is not None:
        require_integer("steps", steps, 1)
    t = as_tensor("t", t)
    shape = (prior := model.prior if prior is None else as_prior(prior))._shape
    if t.ndim not in (1, 2):
        raise ValueError(f"t must have shape (T,) or (B, T), but has {tuple(t.shape)}.")
    if sequences is not None:
        require_integer("sequences", sequences, 1)
    batch = (sequences,) if sequences else t.shape[:-1] or shape[:-1]
    if shape[:-1] not in ((), (1,), batch):
        raise ValueError(f"prior is for {shape[0]} sequences, but {batch[0]} were asked for.")
    if (values := torch.Size(batch).numel() * t.shape[-1] * shape[-1]) > _MOST_VALUES:
        raise ValueError(f"This simulation would hold {values:,} states, and the limit is {_MOST_VALUES:,}.")
    blank = t.new_zeros(*batch, t.shape[-1], 1, dtype=next(model.parameters(), t).dtype)
    if population is not None:
        return _of_population(population, PopulationState.of(blank, t, inputs, t0, prior), steps)
    dynamics, sampler = model.sde._bind(), None
    if steps is None or model.sde.doses is not None:
        problem = bind_problem(model, Arguments(blank, t, inputs, t0, prior, None))
        data, timeline = problem.call.data, problem.timeline
        sampler = Sampler(problem.equation, problem.structure, _TOLERANCE, None) if steps is None else None
    else:
        data = prepare(blank, t, inputs, t0, None, resumed=False, hold=model.hold)
        timeline = cut(data, model.sde._break_times())

    mean, whitener = (prior := data.evaluated(prior))._mean_and_whitener()
    noise = torch.randn(len(data.y), 1, shape[-1], dtype=mean.dtype, device=mean.device)
    if prior.weights is not None or model.sde._limits is not None:
        start = model.flow.initial(prior, dtype=torch.float64)
        x = model.flow.distribution(start.expand(len(noise), -1)).sample().unsqueeze(1).to(data.y)
    else:
        # A state known exactly has the width of its rounding, which could take a 0 below it.
        spread = read(prior.std) if prior.cov is None else prior.cov.diagonal(dim1=-2, dim2=-1)
        offset = torch.linalg.solve_triangular(whitener, noise, upper=False, left=False)[:, 0]
        x = (mean + offset * (spread != 0).to(offset)).unsqueeze(1).to(data.y)
    bounds = None if model.sde._limits is None else Bounds(model.sde._limits, x.shape[-1]).like(x)
    clamp, states = (lambda x: x) if bounds is None else bounds.clamp, []
    advice = _NO_STEPS if steps is None else "Try more steps, or leave steps out."
    for j, moving in enumerate(timeline.data.moving.T):
        if len(rows := moving.nonzero()[:, 0]):
            interval = Interval._make(part if part is None else part[rows, j] for part in timeline.data.interval)
            if sampler is not None:
                x = x.index_copy(0, rows, sampler.paths(x[rows], interval))
            elif steps is not None:
                x = x.index_copy(0, rows, _fixed_steps(dynamics, x[rows], interval, steps, clamp))
        if timeline.restarts is not None and timeline.restarts.mask[:, j].any():
            restart = Restarts._make(part[:, j] for part in timeline.restarts)
            require(
                restart.status == 0,
                lambda b, j=j, codes=restart.status: (
                    f"Sequence {b} cannot go on at step {timeline.step(b, j)}. {Status(int(codes[b])).reason}"
                ),
            )
            x = restarted(x, restart, problem.call.family)
        require(
            x.isfinite().all(-1),
            lambda b, _, j=j: f"The path of sequence {b} is not finite at step {timeline.step(b, j)}. {advice}",
        )
        states.append(x)
        if dynamics.jump_function is not None and len(rows := timeline.data.given[:, j].nonzero()[:, 0]):
            when = When._make(part if part is None else part[rows, j] for part in timeline.data.when)
            x = x.index_copy(0, rows, clamp(dynamics.jump(when, x[rows])))

    x, valid = timeline.at_steps(torch.stack(states, 1)), data.valid
    when = When(timeline.at_steps(timeline.data.t)[valid], None if data.inputs is None else data.inputs[valid])
    readings = _bound_sensor(model.sensor, when, x[valid]).sample(when, x[valid]).squeeze(1)
    y = x.new_full((*valid.shape, readings.shape[-1]), torch.nan).index_put((valid,), readings)
    x = x.squeeze(2).masked_fill(~valid.unsqueeze(-1), torch.nan)
    return Simulation(x[0], y[0]) if data.single else Simulation(x, y)


def _of_population(model: Population, design: PopulationState, steps: int | None) -> PopulationSimulation:
    normal, given = model._normal(), model._given(design, with_covariances=True)
    effects = normal.effects(torch.randn(len(design.t), len(model.random)).to(normal.root)).to(design.y)
    arguments = given.arguments(design.everyone, effects)
    del arguments["y"]
    values = constants_at(owners_of(model, model.random), design.first_inputs(), effects.unsqueeze(1))[:, 0]
    x, y = simulate(given.filter, steps=steps, **arguments)
    found = PopulationSimulation(x[0], y[0]) if design.single else PopulationSimulation(x, y)
    found.constants = dict(zip(model.random, (values[0] if design.single else values).unbind(-1), strict=True))
    return found


def _fixed_steps(sde: Dynamics, x: Tensor, interval: Interval, steps: int, clamp: Callable[[Tensor], Tensor]) -> Tensor:
    h = (interval.length / steps).to(x)[:, None, None]
    times = (interval.at(torch.full_like(interval.length, k / steps)) for k in range(steps + 1))
    for before, after in itertools.pairwise(times):
        diffusion = sde.diffusion(before, x)
        if diffusion.diagonal:
            increment = diffusion.values * torch.randn_like(x)
        else:
            noise = torch.randn(*x.shape[:-1], diffusion.values.shape[-1], 1, dtype=x.dtype, device=x.device)
            increment = (diffusion.values @ noise).squeeze(-1)
        diffused, drift = x + h.sqrt() * increment, sde.drift(before, x)
        x = clamp(diffused + h * (drift + sde.drift(after, clamp(diffused + h * drift))) / 2)
    return x


def _bound_sensor(sensor: Any, when: When, x: Tensor) -> Sensor:
    """The sensor, ready to draw from. There is no y here, so its h tells the number of channels."""
    if isinstance(sensor, GaussianSensor):
        return sensor._bind(when.call("h", sensor.h, x).shape[-1], x)
    return Likelihood(sensor, None)
