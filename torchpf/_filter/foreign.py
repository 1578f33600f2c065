"""The user's functions as ones that can be watched, and what watching proves about them."""

from typing import Any

import torch
from torch import Tensor

from .._checks import has_values
from .._compiler.watch import Foreign
from .._model.sde import Dynamics
from .crossing.moments import Form
from .data import Data

_UNKNOWN = Form(linear=False, timed=True, single=True, rough=True)


def watched_dynamics(dynamics: Dynamics, data: Data, mean: Tensor) -> Dynamics:
    """Their degree is in all that moves within an interval. They are watched at the start of one."""
    interval = data.interval
    examples = _examples(data.moving, interval.start, mean, interval.inputs)
    degrees = (1, 1, int(interval.change is not None))[: len(examples)]
    f, noise = (Foreign(part, examples, degrees) if callable(part) else part for part in dynamics[:2])
    return dynamics._replace(f=f, noise=noise)  # type: ignore[arg-type]


def watched_sensor(sensor: Any, data: Data, mean: Tensor) -> Any:
    examples = _examples(data.observed.any(-1), data.t, mean, data.inputs)
    return sensor._replace(h=Foreign(sensor.h, examples, [0] * len(examples)))


def form_of(dynamics: Dynamics, data: Data, nodes: int) -> Form:
    """The functions are called on as many nodes as the solver will, so that a compiled pass need not watch again."""
    assert isinstance(dynamics.f, Foreign)
    if not (has_values(data.t) and data.moving.any()):
        return _UNKNOWN
    try:
        drift = dynamics.f.record(leading := torch.Size((1, nodes)))
        noise = dynamics.noise.record(leading) if isinstance(dynamics.noise, Foreign) else drift._replace(degree=0)
    except Exception:  # either they cannot be watched, or the solver is about to meet the same error
        return _UNKNOWN
    linear, timed = drift.degree <= 1 and noise.degree == 0, bool((drift.reads | noise.reads) & 1)
    return Form(linear, timed, drift.single, drift.rough)


def _examples(mask: Tensor, t: Tensor, mean: Tensor, inputs: Tensor | None) -> list[Tensor]:
    """t, x and u for the first sequence with work to do."""
    b, j = divmod(int(mask.flatten().max(0).indices), mask.shape[1]) if has_values(mask) else (0, 0)
    return [
        t.detach()[b, j : j + 1].to(mean.dtype),
        mean.detach()[b],
        *([] if inputs is None else [inputs.detach()[b, j]]),
    ]
