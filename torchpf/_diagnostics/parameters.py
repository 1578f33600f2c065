"""Chooses which of a model's parameters a summary reports, and lays them out as one vector."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._fitting.calls import modules_of
from .._model.covariance import is_covariance
from .._model.parameters import Positive
from .._nn.layers import _Network

_LARGEST_LONE_LAYER = 32  # a single layer with no more weights is more likely a matrix of rates than a network


class Block:
    """One parameter tensor. Its free values are all its entries, or the lower triangle of a covariance."""

    def __init__(self, name: str, parameter: Tensor, is_log: bool) -> None:
        self.name, self.parameter, self.is_log, self.symmetric = name, parameter, is_log, is_covariance(parameter)
        everything = torch.ones(self.parameter.shape, dtype=torch.bool, device="cpu")
        self.free = everything.tril() if self.symmetric else everything
        self.size = int(self.free.sum())

    def labels(self) -> list[str]:
        return [f"{self.name}{index or ''}" for index in self.free.nonzero().tolist()]

    def is_positive(self) -> Tensor:
        """Marks the free values that stand for something positive: a `Positive`, or a covariance's diagonal."""
        if self.symmetric:
            return (self.free & self.free.mT)[self.free]
        return self.free[self.free] & self.is_log

    def free_values(self) -> Tensor:
        value = self.parameter.detach().to("cpu", torch.float64)
        return ((value + value.mT) / 2 if self.symmetric else value)[self.free]

    def free_gradient(self, gradient: Tensor) -> Tensor:
        """The gradient by the free values. One that is off a covariance's diagonal moves two entries."""
        gradient = gradient.to("cpu", torch.float64)
        return (gradient + gradient.mT.tril(-1) if self.symmetric else gradient)[self.free]

    def shaped(self, values: Tensor) -> Tensor:
        whole = values.new_zeros(self.free.shape).masked_scatter(self.free, values)
        return (whole.where(self.free, whole.mT) if self.symmetric else whole).to(self.parameter)


class Selection(NamedTuple):
    blocks: list[Block]  # the parameters to report
    networks: dict[str, int]  # the number of trained weights in each network, by its name
    frozen: list[str]  # the names of what requires no gradient


def select_parameters(model: nn.Module) -> Selection:
    logarithms = {id(positive.log_value) for positive in modules_of(model, Positive)}
    owners = _network_names(model)
    blocks, frozen = [], []
    networks: dict[str, int] = {}
    for name, parameter in model.named_parameters():
        owner = owners.get(id(parameter))
        name = owner or (name.removesuffix(".log_value") if id(parameter) in logarithms else name)
        if not parameter.requires_grad:
            frozen.append(name)
        elif owner:
            networks[name] = networks.get(name, 0) + parameter.numel()
        elif parameter.numel():
            blocks.append(Block(name, parameter, id(parameter) in logarithms))
    return Selection(blocks, networks, list(dict.fromkeys(frozen)))


@contextlib.contextmanager
def restored_afterwards(model: nn.Module) -> Iterator[None]:
    """Sets evaluation mode. Within, a parameter's `data` may be replaced, but not written to: it is put back after."""
    modes = [(part, part.training) for part in model.modules()]
    values = [(parameter, parameter.data) for parameter in model.parameters()]
    try:
        for part, _ in modes:
            part.training = False
        yield
    finally:
        for parameter, value in values:
            parameter.data = value
        for part, training in modes:
            part.training = training


def _network_names(model: nn.Module) -> dict[int, str]:
    """Maps the id of each weight of a network to the name under which the summary lists that network."""
    owners: dict[int, str] = {}
    for path, part in model.named_modules():
        layers = dict(_layers(part, path))
        size = sum(weight.numel() for layer in layers.values() for weight in layer.parameters())
        if len(layers) > 1 or size > _LARGEST_LONE_LAYER or isinstance(part, _Network):
            for name, layer in layers.items():
                for weight in layer.parameters():
                    owners.setdefault(id(weight), name)
    return {key: _outermost_container(model, name) for key, name in owners.items()}


def _layers(part: nn.Module, path: str) -> Iterator[tuple[str, nn.Module]]:
    """Yields torch's own layers with weights that `part` holds, directly or in containers, with their names."""
    for name, child in part.named_children():
        name = f"{path}.{name}" if path else name
        if isinstance(child, nn.Sequential | nn.ModuleList | nn.ModuleDict):
            yield from _layers(child, name)
        elif next(child.parameters(), None) is not None and any(map(_is_layer, type(child).__mro__)):
            yield name, child


def _is_layer(kind: type) -> bool:
    package, _, file = kind.__module__.rpartition(".")
    return package == "torch.nn.modules" and file not in ("module", "container")


def _outermost_container(model: nn.Module, name: str) -> str:
    containers = nn.Sequential, nn.ModuleList
    while (parent := name.rpartition(".")[0]) and isinstance(model.get_submodule(parent), containers):
        name = parent
    return name
