"""Chooses which of a model's parameters a summary reports, and lays them out as one vector."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Dirichlet

from .._checks import as_tensor
from .._fitting.calls import modules_of
from .._fitting.priors import Named, Priors, named_parameters
from .._model.covariance import is_covariance
from .._model.parameters import LOG, LOGIT, PLAIN, stored
from .._model.prior import Prior
from .._nn.layers import _Network
from .._population.effects import CORRELATIONS

_LARGEST_LONE_LAYER = 32  # a single layer with no more weights is more likely a matrix of rates than a network


class Block:
    """One parameter tensor. Values that it returns are in float64 on the CPU.

    Attributes:
        reported: Marks the entries that get a row in a summary: all, or the lower triangle of a covariance.
        free: Marks those of them that are moved to find the curvature. Only the ratios of a mixture's weights count,
            so the heaviest is held, unless a prior gives their sum a meaning.
        is_shares: Whether it holds a mixture's weights, which are reported over their sum.
    """

    def __init__(self, name: str, named: Named, is_shares: bool, sum_counts: bool) -> None:
        self.name, self.parameter, self.link, self._entries = name, named.parameter, named.link, named.entries
        self.is_log = named.link is LOG
        self.symmetric, self.is_shares = is_covariance(self.parameter), is_shares
        self._start = self.parameter.detach().to("cpu", torch.float64, copy=True)
        everything = torch.ones(self.parameter.shape, dtype=torch.bool, device="cpu")
        self.reported = self.free = everything.tril() if self.symmetric else everything
        if is_shares and not sum_counts:
            self.free = everything.scatter(-1, self._start.argmax(-1, keepdim=True), False)
        self.size = int(self.free.sum())

    @property
    def degrees_of_freedom(self) -> int:
        return int(self.reported.sum()) - (self.parameter[..., 0].numel() if self.is_shares else 0)

    def labels(self, chosen: Tensor) -> list[str]:
        return [self.label(tuple(index)) for index in chosen.nonzero().tolist()]

    def label(self, index: tuple[int, ...]) -> str:
        return f"{self.name}{self._entries[index[0]] if self._entries else list(index) or ''}"

    @property
    def limits(self) -> tuple[float, float] | None:
        """The ends of each entry's range, if it has two."""
        return (
            (0.0, 1.0) if self.is_shares or self.link is LOGIT else (-1.0, 1.0) if self.link is CORRELATIONS else None
        )

    def is_positive(self) -> Tensor:
        """Marks the reported entries that are positive: those of a `Positive`, or a covariance's diagonal."""
        if self.symmetric:
            return (self.reported & self.reported.mT)[self.reported]
        return self.reported[self.reported] & self.is_log

    def value(self) -> Tensor:
        """The parameter as the block found it, in the user's units."""
        value = self._start
        return (value + value.mT) / 2 if self.symmetric else self.link.value(value)

    def assign(self, value: Tensor) -> None:
        """Sets the parameter from the user's units. It is for use within `restored_afterwards`."""
        self.parameter.data = self.link.stored(value).to(self.parameter, copy=True).contiguous()

    def free_values(self) -> Tensor:
        value = self.parameter.detach().to("cpu", torch.float64)
        return ((value + value.mT) / 2 if self.symmetric else value)[self.free]

    def free_values_at(self, value: Tensor) -> Tensor:
        """From the user's units. Weights are scaled so that the one which is held keeps its value."""
        if self.is_shares:
            value = value * (self.value() / value).masked_fill(self.free, 1).prod(-1, keepdim=True)
        return self.link.stored(value)[self.free]

    def free_gradient(self, gradient: Tensor) -> Tensor:
        """The gradient by the free values. One that is off a covariance's diagonal moves two entries."""
        gradient = gradient.to("cpu", torch.float64)
        return (gradient + gradient.mT.tril(-1) if self.symmetric else gradient)[self.free]

    def stored(self, free_values: Tensor) -> Tensor:
        """What the parameter holds at these free values."""
        return self._mirrored(self._start.masked_scatter(self.free, free_values))

    def entries(self, free_values: Tensor) -> Tensor:
        """The reported entries at these free values, in the user's units."""
        return self.shown(self.link.value(self.stored(free_values)))[self.reported]

    def jacobian(self, free_values: Tensor) -> Tensor:
        """Of `entries`."""
        return torch.autograd.functional.jacobian(self.entries, free_values)

    def shown(self, value: Tensor) -> Tensor:
        return value / value.sum(-1, keepdim=True) if self.is_shares else value

    def shaped(self, entries: Tensor) -> Tensor:
        """The reported entries in the parameter's shape."""
        return self._mirrored(entries.new_zeros(self.reported.shape).masked_scatter(self.reported, entries))

    def _mirrored(self, whole: Tensor) -> Tensor:
        return whole.where(self.reported, whole.mT) if self.symmetric else whole


class Selection(NamedTuple):
    blocks: list[Block]  # the parameters to report
    networks: dict[str, int]  # the number of trained weights in each network, by its name
    frozen: list[str]  # the names of what requires no gradient


def select_parameters(model: nn.Module, priors: Priors | None = None) -> Selection:
    owners, distributions = _network_names(model), priors.distributions if priors else {}
    weights = {id(stored(prior.weights)[0]) for prior in modules_of(model, Prior) if prior.weights is not None}
    blocks, frozen = [], []
    networks: dict[str, int] = {}
    for name, named in named_parameters(model).items():
        owner = owners.get(id(parameter := named.parameter))
        if not parameter.requires_grad:
            frozen.append(owner or name)
        elif owner:
            networks[owner] = networks.get(owner, 0) + parameter.numel()
        elif parameter.numel():
            sum_counts = name in distributions and not isinstance(distributions[name], Dirichlet)
            blocks.append(Block(name, named, id(parameter) in weights, sum_counts))
    return Selection(blocks, networks, list(dict.fromkeys(frozen)))


def checked_values(blocks: list[Block], values: Any, leading: int = 0) -> dict[Block, Tensor]:
    """A user's dict of values by name, each shaped like its parameter after so many `leading` dimensions."""
    by_name, checked = {block.name: block for block in blocks}, {}
    if not isinstance(values, Mapping):
        raise ValueError(f"The values must be a dict with keys among {list(by_name)}, not a {type(values).__name__}.")
    for name, given in values.items():
        if name not in by_name:
            raise unknown_name(name, list(by_name))
        value, shape = as_tensor(name, given), by_name[name].parameter.shape
        one_number = shape.numel() == value.shape[leading:].numel() == 1
        if value.ndim < leading or (value.shape[leading:] != shape and not one_number):
            wanted = str((*["draws"] * leading, *shape)).replace("'", "")
            raise ValueError(f"{name} must have shape {wanted}, but has {tuple(value.shape)}.")
        checked[by_name[name]] = value.double().reshape(value.shape[:leading] + shape)
    return checked


def unknown_name(name: Any, names: list[str]) -> ValueError:
    return ValueError(
        f"{name!r} is not among the model's parameters: {', '.join(names) or 'it has none'}. Networks and frozen "
        "parameters do not count."
    )


def split(free_values: Tensor, blocks: list[Block]) -> Iterator[tuple[Block, Tensor]]:
    """Each block with its part of the vector."""
    return zip(blocks, free_values.split([block.size for block in blocks]) if blocks else (), strict=True)


def logarithms(blocks: list[Block]) -> Tensor:
    """Marks the free values that have no units: logarithms, log-odds and angles."""
    return joined([block.free[block.free] & (block.link is not PLAIN) for block in blocks]).bool()


def joined(parts: list[Tensor]) -> Tensor:
    return torch.cat([torch.zeros(0, dtype=torch.float64, device="cpu"), *parts])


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


@contextlib.contextmanager
def in_double(model: nn.Module) -> Iterator[None]:
    """Within this, the model's parameters and buffers are in float64."""
    buffers = [(part, name, x) for part in model.modules() for name, x in part.named_buffers(recurse=False)]
    with restored_afterwards(model):
        try:
            for parameter in filter(torch.is_floating_point, model.parameters()):
                parameter.data = parameter.data.double()
            for part, name, buffer in buffers:
                setattr(part, name, buffer.double() if buffer.is_floating_point() else buffer)
            yield
        finally:
            for part, name, buffer in buffers:
                setattr(part, name, buffer)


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
