"""Gives each of a layer's readings its own deviation.

The deviations travel as the last columns of the inputs, which are already carried through padding, streams and
compiled programs. A shallow copy of the filter reads them there. A deviation of 0 stands for the layer's own.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from .._checks import as_tensor, require
from .._inference.call import Arguments
from .._inference.filter import Filter
from .._inference.heads import HeadsFilter
from .._inference.module import ProjectionFilter
from .._inference.output import FilterOutput
from .._inference.state import FilterState
from .._model.parameters import Positive, read
from .._model.parts import wrapped
from .._model.prior import Prior

_Module = TypeVar("_Module", bound=nn.Module)


def with_deviations(
    run: Callable[[Filter, Arguments], FilterOutput], model: ProjectionFilter | HeadsFilter, given: Arguments, std: Any
) -> FilterOutput:
    """`run(model, given)` with these deviations. The states that go in and come out are those of a call without."""
    y, std = _checked(given, std, masking=model.on_failure == "mask")
    channels, inputs, state = y.shape[-1], _each_step(given.inputs, y), given.state
    if isinstance(state, FilterState):
        held = state.inputs
        if held is not None and held.shape[-1] != inputs.shape[-1]:
            raise ValueError(f"inputs has {inputs.shape[-1]} columns, but the state was reached with {held.shape[-1]}.")
        if held is not None and as_tensor("inputs", given.inputs).ndim < y.ndim:
            held = inputs[..., 0, :]  # constant inputs hold from the state's time on
        state = dataclasses.replace(state, inputs=None if held is None else nn.functional.pad(held, (0, channels)))
    prior = hiding_deviations(given.prior, channels) if isinstance(given.prior, Prior) else given.prior
    given = given._replace(y=y, inputs=torch.cat([inputs, std], -1), prior=prior, state=state)
    out = run(reading_deviations(model, channels), given)
    held = out.state.inputs[..., :-channels] if inputs.shape[-1] and out.state.inputs is not None else None
    out.state = dataclasses.replace(out.state, inputs=held)
    return out


def _checked(given: Arguments, std: Any, masking: bool) -> tuple[Tensor, Tensor]:
    """The features, and their deviations. If `masking`, a bad one makes its reading infinite, to fail its sequence."""
    y, std = as_tensor("features", given.y), as_tensor("std", std)
    y = y if y.is_floating_point() else y.to(torch.get_default_dtype())
    if y.ndim not in (2, 3):
        raise ValueError(f"features must have shape (B, T, features) or (T, features), but have {tuple(y.shape)}.")
    if std.ndim not in (0, 1, y.ndim) or any(
        n not in (1, m) for n, m in zip(std.shape[::-1], y.shape[::-1], strict=False)
    ):
        raise ValueError(f"std must be shaped like the features, {tuple(y.shape)}, but has shape {tuple(std.shape)}.")
    std = std.to(y.device, torch.promote_types(y.dtype, torch.float32)).expand_as(y)
    usable, unread = (std > 0) & (std < torch.inf), y.isnan()
    if (t := as_tensor("t", given.t)).shape in (y.shape[:-1], y.shape[-2:-1], (1, y.shape[-2])):
        unread = unread | t.isnan().to(y.device).unsqueeze(-1)
    bad = (~usable & ~unread).reshape(-1, *y.shape[-2:])
    if masking:
        y = y.masked_fill(bad.view_as(y), torch.inf)
    else:
        require(
            ~bad,
            lambda b, j, i: (
                f"std must be positive and finite wherever a feature is read, but is "
                f"{std.reshape(bad.shape)[b, j, i].item():g} in sequence {b} at step {j}, feature {i}."
            ),
        )
    return y, torch.where(usable, std, 0)


def _each_step(inputs: Any, y: Tensor) -> Tensor:
    """The user's inputs `(..., T, k)`, where k may be 0."""
    if inputs is None:
        return y[..., :0].detach()
    inputs = as_tensor("inputs", inputs).to(y.device)
    if inputs.shape[:-1] not in (y.shape[:-1], y.shape[:-2]) or not inputs.ndim:
        shapes = " or ".join(str((*shape, "k")).replace("'", "") for shape in (y.shape[:-1], y.shape[:-2]))
        raise ValueError(f"inputs must have shape {shapes} to go with the features, but has {tuple(inputs.shape)}.")
    return inputs if inputs.ndim == y.ndim else inputs.unsqueeze(-2).expand(*y.shape[:-1], -1)


def reading_deviations(model: ProjectionFilter | HeadsFilter, channels: int) -> Filter:
    """The model, with the same parameters, for inputs that end with the deviations."""
    reader = hiding_deviations(model, channels)
    if isinstance(reader, HeadsFilter):
        reader._reads_std = True
    elif isinstance(learned := getattr(reader.sensor, "std", None), Tensor | Positive):
        vars(reader.sensor)["std"] = functools.partial(_own_or_learned, learned, channels)
    else:
        raise ValueError("std= takes the place of the sensor's constant std, but this layer's sensor has none.")
    return reader


def _own_or_learned(learned: Tensor | Positive, channels: int, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    return torch.where((own := u[..., -channels:]) > 0, own, read(learned).to(u.dtype))


def hiding_deviations(holder: _Module, channels: int) -> _Module:
    """A shallow copy whose functions see the user's inputs alone."""
    return wrapped(holder, lambda function: functools.partial(_without_deviations, function, channels))


def _without_deviations(function: Callable[..., Tensor], channels: int, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    return function(t, x, u[..., :-channels]) if u.shape[-1] > channels else function(t, x)
