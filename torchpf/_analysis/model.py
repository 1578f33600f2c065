"""Wraps the model's functions so that they can be recorded, and says what the records prove about the model."""

import enum
from typing import Any

import torch
from torch import Tensor

from .._checks import has_values
from .._compiler.errors import Branching, Impure, Unsupported
from .._model.likelihood import Sensor
from .._model.sde import Dynamics
from .._model.sensor import GaussianNoise
from .._timeline.data import Data
from .structure import ModelFunction, Structure, Traits


class PulseSearch(enum.Enum):
    NEVER = enum.auto()  # there can be no pulse or cycle, or the functions must not be called
    SIGNALS = enum.auto()  # by watching the functions' operations
    TOGETHER = enum.auto()  # on a grid, with many times in each call
    SINGLY = enum.auto()  # on a grid, with one time in each call, for a function with a Python `if`


def recorded_dynamics(dynamics: Dynamics, data: Data, mean: Tensor) -> Dynamics:
    """With recordable functions, whose degree counts all that changes within an interval: t, x and interpolated u."""
    interval = data.interval
    examples = _examples(data.moving, interval.start, mean, interval.inputs)
    degrees = 1, 1, int(interval.change is not None)
    parts = dynamics.drift_function, dynamics.diffusion_term
    drift, diffusion = (ModelFunction(x, examples, degrees) if callable(x) else x for x in parts)
    if (jump := dynamics.jump_function) is not None:
        jump = ModelFunction(jump, _examples(data.given, data.t, mean, data.inputs), degrees)
    return dynamics._replace(drift_function=drift, diffusion_term=diffusion, jump_function=jump)  # type: ignore[arg-type]


def plain(dynamics: Dynamics) -> Dynamics:
    """The reverse of `recorded_dynamics`."""
    return Dynamics._make(part.function if isinstance(part, ModelFunction) else part for part in dynamics)


def reading_examples(data: Data, mean: Tensor) -> list[Tensor]:
    """Vectors t, x and u at which the sensor can be called."""
    return _examples(data.observed.any(-1), data.t, mean, data.inputs)


def recorded_sensor(sensor: Any, data: Data, mean: Tensor) -> Any:
    """With recordable functions, whose degree counts x alone."""
    examples = reading_examples(data, mean)
    return sensor.map_functions(lambda function: ModelFunction(function, examples, (0, 1, 0)))


def simplified(sensor: Sensor, data: Data, mean: Tensor, nodes: int) -> Sensor:
    """The sensor, marked with what is proved of it. A `Normal` whose scale does not read x becomes Gaussian noise."""
    try:
        gaussian = sensor if isinstance(sensor, GaussianNoise) else sensor.as_noise(mean.device)
        recorded = recorded_sensor(gaussian, data, mean)
        noise = recorded.noise_function
        gaussian = gaussian._replace(constant_std=noise is None or not noise.traits(nodes).reads_x)
    except Exception:  # it is another distribution, or cannot be recorded, or the update will meet the same error
        return sensor
    if not gaussian.additive:
        return gaussian if gaussian.constant_std else sensor
    return gaussian._replace(linear=not gaussian.angles and is_affine(recorded.h, nodes))


def is_affine(function: Any, nodes: int) -> bool:
    """Whether the record of a call on that many states proves the function affine."""
    try:
        return function.traits(nodes).degree <= 1
    except Exception:  # as in `structure_of`
        return False


def structure_of(dynamics: Dynamics, data: Data, nodes: int) -> Structure:
    """What calls on that many states prove of recorded dynamics."""
    try:
        drift, *diffusion = both = _traits(dynamics, data, nodes)
    except Exception:  # either they cannot be recorded, or the solver is about to meet the same error
        return Structure(linear=False, reads_t=True, uses_float32=True, has_kinks=True, turns=True)
    linear = drift.degree <= 1 and not any(traits.degree for traits in diffusion)
    reads_t, turns = any(traits.reads_t for traits in both), any(traits.turns for traits in both)
    return Structure(linear, reads_t, drift.uses_float32, drift.has_kinks, turns)


def has_constant_matrices(dynamics: Dynamics, nodes: int) -> bool:
    """For linear dynamics: whether their slope and noise are proved not to depend on the inputs."""
    drift, *diffusion = (function.degree_in_all(nodes) for function in functions_of(dynamics))
    return drift <= 1 and not any(diffusion)


def pulse_search(dynamics: Dynamics, data: Data, nodes: int, moves: bool | None = None) -> PulseSearch:
    """How to search recorded dynamics for pulses. `moves` says whether there is any interval, if that is known."""
    try:
        timed = any(traits.may_pulse or traits.may_cycle for traits in _traits(dynamics, data, nodes, moves))
        return PulseSearch.SIGNALS if timed else PulseSearch.NEVER
    except Impure:  # the search's extra calls would have effects
        return PulseSearch.NEVER
    except Exception as error:
        if all(_ignores_time(function, nodes, data) for function in functions_of(dynamics)):
            return PulseSearch.NEVER
        return PulseSearch.SINGLY if isinstance(error, Branching) else PulseSearch.TOGETHER


def functions_of(dynamics: Dynamics) -> list[Any]:
    """The drift, and the diffusion if it is a function."""
    return [part for part in (dynamics.drift_function, dynamics.diffusion_term) if callable(part)]


def parameters_of(dynamics: Dynamics, nodes: int) -> list[Tensor]:
    """The tensors with gradients that recorded dynamics read, so far as a record shows them."""
    try:
        return [x for function in functions_of(dynamics) for x in function.record(torch.Size((1, nodes))).parameters]
    except Unsupported:
        return []


def _traits(dynamics: Dynamics, data: Data, nodes: int, moves: bool | None = None) -> list[Traits]:
    if not (has_values(data.t) and (data.moves if moves is None else moves)):
        raise Impure("there is no interval")  # so the functions must not be called at all
    return [function.traits(nodes) for function in functions_of(dynamics)]


@torch.no_grad()
def _ignores_time(function: ModelFunction, nodes: int, data: Data) -> bool:
    """For a function that cannot be recorded: whether it gives values even if t and any running inputs have none."""
    t, x, *u = function.arguments(torch.Size((1, nodes)))
    u = [part.clone() if data.interval.change is None else part.to("meta") for part in u]
    try:
        return not function.function(t.to("meta"), x.clone(), *u).is_meta
    except Exception:
        return False


def _examples(mask: Tensor, t: Tensor, mean: Tensor, inputs: Tensor | None) -> list[Tensor]:
    """Vectors t, x and u from the first row in the mask `(B, T)`. Its indices stay on the device."""
    if not has_values(mask):
        u = [] if inputs is None else [inputs.detach()[0, 0]]
        return [t.detach()[0, :1].to(mean.dtype), mean.detach()[0], *u]
    found, steps = mask.max(1)
    j = steps[b := found.max(0, keepdim=True).indices]
    u = [] if inputs is None else [inputs.detach()[b, j][0]]
    return [t.detach()[b, j].to(mean.dtype), mean.detach()[b][0], *u]
