"""Warns of a model function that draws random numbers.

The filter evaluates each function on a few nodes and fits a line to the values. A draw at each node is then taken for
part of the function's shape, and the likelihood comes out random and wrong. Dropout is left alone.
"""

import functools
from typing import Any

import torch
from torch import Tensor

from .._algebra.tables import cached_for
from .._checks import has_values
from .._compiler.errors import Impure
from .._model.likelihood import Sensor
from .._model.modes import Unvalidated, Watched
from .._model.sde import Dynamics
from .._status import warn
from .._timeline.data import Data
from .model import _examples
from .structure import ModelFunction

_REMEDIES = {
    "drift": "Put the noise in the SDE's diffusion.",
    "diffusion": "Return the size of the noise, which the filter multiplies by dW itself.",
    "jump": "Give the jump a state of its own to read its noise from, as in the manual's recipe for a random dose.",
    "sensor": "Return the noiseless reading, and give the noise as the sensor's std or as its distribution.",
}


def review_randomness(model: Any, dynamics: Dynamics, sensor: Sensor, data: Data, mean: Tensor, nodes: int) -> None:
    """Each function is tried once for each `model`, and again if that is switched between training and evaluation."""
    if not has_values(mean):
        return
    given = model.sde.drift, model.sde.diffusion, model.sde.jump, model.sensor

    @torch.set_grad_enabled(torch.is_grad_enabled())  # the caller's, under which the solver finds the same records
    def first_random() -> str | None:
        for name, function in (("drift", dynamics.drift_function), ("diffusion", dynamics.diffusion_term)):
            if isinstance(function, ModelFunction) and _is_impure(function, nodes) and _draws(function, nodes):
                return name
        if isinstance(jump := dynamics.jump_function, ModelFunction) and _draws(jump, nodes):
            return "jump"
        examples = _examples(data.observed.any(-1), data.t, mean, data.inputs)
        sensors = (ModelFunction(part, examples, (0, 1, 0)) for part in sensor.functions)
        return "sensor" if any(map(functools.partial(_draws, nodes=nodes), sensors)) else None

    if name := cached_for(model, ("random", model.training, *map(id, given)), first_random):
        warn(f"The {name} draws random numbers, which makes the likelihood random and wrong. {_REMEDIES[name]}")


def _is_impure(function: ModelFunction, nodes: int) -> bool:
    """The solver records a drift anyway, so for one that draws nothing this takes no further call."""
    try:
        function.traits(nodes)
    except Exception as error:  # any other fault comes again in the pass, where its place is known
        return isinstance(error, Impure) and "random" in str(error)
    return False


@torch.no_grad()
def _draws(function: ModelFunction, nodes: int) -> bool:
    """Whether it calls one of torch's samplers, or gives two results from the same state of torch's generator."""
    arguments, results = function.arguments(torch.Size((1, nodes))), []
    devices = [x.device for x in arguments[:1] if x.is_cuda]
    try:
        for _ in range(2):
            with torch.random.fork_rng(devices), Unvalidated(), Watched() as watch:
                results.append(function.function(*(x.clone() for x in arguments)))
    except Exception:  # as above
        return False
    first, second = results
    return watch.drew or (isinstance(first, Tensor) and not first.allclose(second, equal_nan=True))
