"""Which of a model's numbers a summary reports, laid out as one vector."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .._model.covariance import is_covariance
from .._model.parameters import Positive
from .._nn.layers import _Network

_LARGEST_LONE_LAYER = 32  # numbers. A smaller one is more likely a matrix of rates or gains than a network.


@dataclass(eq=False)
class Block:
    """One parameter. Its free numbers are its entries, or the lower triangle of a covariance."""

    name: str
    parameter: Tensor
    logarithm: bool

    def __post_init__(self) -> None:
        self.symmetric = is_covariance(self.parameter)
        everything = torch.ones(self.parameter.shape, dtype=torch.bool, device="cpu")
        self.free = everything.tril() if self.symmetric else everything
        self.size = int(self.free.sum())

    def labels(self) -> list[str]:
        return [f"{self.name}{index or ''}" for index in self.free.nonzero().tolist()]

    def positive(self) -> Tensor:
        if self.symmetric:
            return (self.free & self.free.mT)[self.free]
        return self.free[self.free] & self.logarithm

    def value(self) -> Tensor:
        return self.slope(self.parameter.detach()) / (2 - self.positive().double() if self.symmetric else 1)

    def slope(self, gradient: Tensor) -> Tensor:
        """A free number off a covariance's diagonal moves two entries."""
        gradient = gradient.to("cpu", torch.float64)
        return (gradient + gradient.mT.tril(-1) if self.symmetric else gradient)[self.free]

    def shaped(self, numbers: Tensor) -> Tensor:
        whole = numbers.new_zeros(self.free.shape).masked_scatter(self.free, numbers)
        return (whole.where(self.free, whole.mT) if self.symmetric else whole).to(self.parameter)


def choose(model: nn.Module) -> tuple[list[Block], dict[str, int], list[str]]:
    """The parameters to report, the number of trained weights in each network, and the names of the frozen."""
    logarithms = {id(part.log_value) for part in model.modules() if isinstance(part, Positive)}
    owners = _networks(model)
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
    return blocks, networks, list(dict.fromkeys(frozen))


@contextlib.contextmanager
def borrowed(model: nn.Module) -> Iterator[None]:
    """Evaluation mode, in which each parameter's `data` may be replaced. The tensors that it held are never written."""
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


def _networks(model: nn.Module) -> dict[int, str]:
    """The name under which each weight of a network is held, by the weight's id."""
    owners: dict[int, str] = {}
    for path, part in model.named_modules():
        layers = dict(_layers(part, path))
        size = sum(weight.numel() for layer in layers.values() for weight in layer.parameters())
        if len(layers) > 1 or size > _LARGEST_LONE_LAYER or isinstance(part, _Network):
            for name, layer in layers.items():
                for weight in layer.parameters():
                    owners.setdefault(id(weight), name)
    return {key: _outermost(model, name) for key, name in owners.items()}


def _layers(part: nn.Module, path: str) -> Iterator[tuple[str, nn.Module]]:
    """Those of torch's layers with weights that `part` holds, itself or in containers."""
    for name, child in part.named_children():
        name = f"{path}.{name}" if path else name
        if isinstance(child, nn.Sequential | nn.ModuleList | nn.ModuleDict):
            yield from _layers(child, name)
        elif next(child.parameters(), None) is not None and any(map(_is_layer, type(child).__mro__)):
            yield name, child


def _is_layer(kind: type) -> bool:
    package, _, file = kind.__module__.rpartition(".")
    return package == "torch.nn.modules" and file not in ("module", "container")


def _outermost(model: nn.Module, name: str) -> str:
    while (parent := name.rpartition(".")[0]) and isinstance(
        model.get_submodule(parent), nn.Sequential | nn.ModuleList
    ):
        name = parent
    return name
