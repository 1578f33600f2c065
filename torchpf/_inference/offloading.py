"""Runs a call on the CPU, for a model and data that are on another device, and hands the results back.

A gradient on a GPU takes thousands of small launches for each reading, so the CPU backend is faster until the batch is
large. Apple's MPS has no float64, which the filter needs. The copies are differentiable, so gradients arrive on the
device as if the call had run there.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .._checks import has_double
from .._compiler.internals import tree_map_only
from .._model.parts import wrapped
from .._model.prior import as_prior
from .call import Arguments
from .output import Moments
from .state import FilterState


class Copies:
    """A copy on the CPU of each tensor that one call reads."""

    def __init__(self, model: nn.Module) -> None:
        self._copies: dict[int, tuple[Tensor, Tensor]] = {}  # by the id of the first
        self._grad_enabled = torch.is_grad_enabled()
        self._as_copied = {id(x): self.of(x).detach().clone() for x in model.buffers() if not x.is_cpu}

    def of(self, tensor: Tensor) -> Tensor:
        if tensor.is_cpu:
            return tensor
        if id(tensor) not in self._copies:
            with torch.set_grad_enabled(self._grad_enabled):  # the first use may be one that needs no gradient
                self._copies[id(tensor)] = tensor, tensor.cpu()
        return self._copies[id(tensor)][1]

    def call(self, function: Callable[..., Any], *arguments: Tensor) -> Any:
        with _Moving(self):
            result = function(*arguments)
        return self.of(result) if isinstance(result, Tensor) else result

    def model(self, model: Any) -> Any:
        return wrapped(model, lambda function: functools.partial(self.call, function), self.of)

    def arguments(self, given: Arguments) -> Arguments:
        tensors: dict[str, Any] = {name: self.of(x) for name, x in given._asdict().items() if isinstance(x, Tensor)}
        prior = None if given.prior is None else self.model(as_prior(given.prior))
        state = given.state.to("cpu") if isinstance(given.state, FilterState) else given.state
        return given._replace(**tensors, prior=prior, state=state)

    @torch.no_grad()
    def write_back(self, model: nn.Module) -> None:
        """Keeps what the user's modules did to their buffers, as a batch norm does."""
        for buffer in model.buffers():
            if id(buffer) in self._as_copied and not torch.equal(copy := self.of(buffer), self._as_copied[id(buffer)]):
                buffer.copy_(copy)


class _Moving(TorchFunctionMode):
    """Gives torch the copies in place of whatever a function holds or closes over."""

    def __init__(self, copies: Copies) -> None:
        super().__init__()
        self._copies = copies

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map_only(Tensor, self._copies.of, (args, kwargs or {}))
        return function(*args, **kwargs)


def on_the_cpu(model: Any, given: Arguments, run: Callable[[Any, Arguments], Any]) -> Any:
    """`run(model, given)` on copies, with its result on the device of y."""
    copies = Copies(model)
    twin = copies.model(model)
    twin._compiler = None if model._compiler is None else model._compiler.for_the_cpu
    result = run(twin, copies.arguments(given))
    copies.write_back(model)
    return handed_back(result, given.device)


def handed_back(value: Any, device: torch.device) -> Any:
    """Times and states are in float64, so they stay on the CPU if the device lacks that. So does a posterior."""
    if isinstance(value, Tensor):
        return value.to(device) if has_double(device) or value.dtype != torch.float64 else value
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(handed_back(part, device) for part in value)
    if isinstance(value, FilterState):
        return value.to(device) if has_double(device) else value
    if not isinstance(value, Moments):
        return value
    parts = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    lazy: dict[str, Any] = {name: _Remote(parts[name], device) for name in ("_spread", "prediction") if name in parts}
    moved = {name: handed_back(part, device) for name, part in parts.items() if name not in (*lazy, "_densities")}
    if has_double(device) and (densities := parts.get("_densities")) is not None:
        moved |= {"_densities": handed_back(densities, device), "_family": value._family.like(moved["mean"])}
    return dataclasses.replace(value, **moved, **lazy)


class _Remote:
    """Stands for an object on the CPU that works its results out when they are asked for."""

    def __init__(self, own: Any, device: torch.device) -> None:
        self._own, self._device = own, device

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if not callable(value := getattr(self._own, name)):
            return handed_back(value, self._device)

        def method(*args: Any, **kwargs: Any) -> Any:
            args, kwargs = tree_map_only(Tensor, Tensor.cpu, (args, kwargs))
            return handed_back(value(*args, **kwargs), self._device)

        return method
