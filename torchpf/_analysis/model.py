"""The user's functions as ones that can be watched, and what watching proves about them."""

from typing import Any

import torch
from torch import Tensor

from .._checks import has_values
from .._compiler.graph import Branching, Impure
from .._compiler.watch import Record, UserFunction
from .._model.likelihood import Sensor
from .._model.sde import Dynamics
from .._model.sensor import GaussianNoise
from .._timeline.data import Data
from .pulses import PulseSearch
from .structure import Structure

_UNKNOWN = Structure(linear=False, timed=True, single=True, rough=True)


def recorded_dynamics(dynamics: Dynamics, data: Data, mean: Tensor) -> Dynamics:
    """Their degree is in all that moves within an interval. They are watched at the start of one."""
    interval = data.interval
    examples = _examples(data.moving, interval.start, mean, interval.inputs)
    degrees = (1, 1, int(interval.change is not None))[: len(examples)]
    f, noise = (UserFunction(part, examples, degrees) if callable(part) else part for part in dynamics[:2])
    g = (
        None
        if dynamics.g is None
        else UserFunction(dynamics.g, _examples(data.own, data.t, mean, data.inputs), degrees)
    )
    return dynamics._replace(f=f, noise=noise, g=g)  # type: ignore[arg-type]


def plain(dynamics: Dynamics) -> Dynamics:
    return Dynamics._make(part.function if isinstance(part, UserFunction) else part for part in dynamics)


def recorded_sensor(sensor: Any, data: Data, mean: Tensor) -> Any:
    """Their degree is in x."""
    examples = _examples(data.observed.any(-1), data.t, mean, data.inputs)
    degrees = (0, 1, 0)[: len(examples)]
    h, std = (part if part is None else UserFunction(part, examples, degrees) for part in (sensor.h, sensor.std))
    return sensor._replace(h=h, std=std)


def simplified(sensor: Sensor, data: Data, mean: Tensor, nodes: int) -> Sensor:
    """With what watching proves about it. One that gives a `Normal` of steady scale becomes Gaussian noise."""
    leading = torch.Size((1, nodes))
    try:
        gaussian = sensor if isinstance(sensor, GaussianNoise) else sensor.as_noise(mean.device)
        watched = recorded_sensor(gaussian, data, mean)
        gaussian = gaussian._replace(
            steady=watched.std is None or not watched.std.record(leading).reads & UserFunction.smooth
        )
    except Exception:  # it is another law, or cannot be watched, or the update is about to meet the same error
        return sensor
    if not gaussian.additive:
        return gaussian if gaussian.steady else sensor
    return gaussian._replace(linear=not gaussian.angles and is_affine(watched.h, nodes))


def is_affine(function: Any, nodes: int) -> bool:
    """Whether watching proves that."""
    try:
        return function.record(torch.Size((1, nodes))).degree <= 1
    except Exception:  # as in `structure_of`
        return False


def structure_of(dynamics: Dynamics, data: Data, nodes: int) -> Structure:
    """The functions are called on as many nodes as the solver will, so that a compiled pass need not watch again."""
    try:
        drift, *others = records = _records(dynamics, data, nodes)
    except Exception:  # either they cannot be watched, or the solver is about to meet the same error
        return _UNKNOWN
    linear = drift.degree <= 1 and not any(record.degree for record in others)
    return Structure(linear, any(record.reads & 1 for record in records), drift.single, drift.rough)


def pulse_search(dynamics: Dynamics, data: Data, nodes: int, moves: bool | None = None) -> PulseSearch:
    """How to look for pulses. None can come of only adding and scaling t, and taking its sine.

    `moves` says whether there is any interval, if that is known.
    """
    try:
        return (
            PulseSearch.TOGETHER
            if any(record.shaped for record in _records(dynamics, data, nodes, moves))
            else PulseSearch.NEVER
        )
    except Impure:  # so it must not be called for nothing
        return PulseSearch.NEVER
    except Exception as error:  # it cannot be watched, but it fails on a t without values if it reads that
        if all(_ignores_time(part, nodes) for part in dynamics[:2] if isinstance(part, UserFunction)):
            return PulseSearch.NEVER
        return PulseSearch.SINGLY if isinstance(error, Branching) else PulseSearch.TOGETHER


def _records(dynamics: Dynamics, data: Data, nodes: int, moves: bool | None = None) -> list[Record]:
    if not (has_values(data.t) and (data.moving.any() if moves is None else moves)):
        raise Impure("there is no interval")
    return [part.record(torch.Size((1, nodes))) for part in dynamics[:2] if isinstance(part, UserFunction)]


@torch.no_grad()
def _ignores_time(foreign: UserFunction, nodes: int) -> bool:
    t, *rest = foreign.arguments(torch.Size((1, nodes)))
    try:
        return not foreign.function(t.to("meta"), *(x.clone() for x in rest)).is_meta
    except Exception:
        return False


def _examples(mask: Tensor, t: Tensor, mean: Tensor, inputs: Tensor | None) -> list[Tensor]:
    """t, x and u for the first sequence with work to do."""
    if not has_values(mask):
        return [
            t.detach()[0, :1].to(mean.dtype),
            mean.detach()[0],
            *([] if inputs is None else [inputs.detach()[0, 0]]),
        ]
    b, j = _first(mask)
    rows = [mean.detach()[b], *([] if inputs is None else [inputs.detach()[b, j]])]
    return [t.detach()[b, j].to(mean.dtype), *(row[0] for row in rows)]


def _first(mask: Tensor) -> tuple[Tensor, Tensor]:
    """As indices that stay on the device."""
    found, steps = mask.max(1)
    b = found.max(0, keepdim=True).indices
    return b, steps[b]
