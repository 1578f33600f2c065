"""Lays a model's trained parameters out as one vector, in coordinates where any step is allowed."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from .._model.covariance import is_covariance, unconstrained
from .._model.parameters import LOGIT, PLAIN
from .priors import Priors
from .search import FEW


class Layout:
    """A position holds a `Positive`'s logarithm, and a covariance's unconstrained lower triangle.

    A number that its prior bounds is held as the logarithm of its distance to the bound, or with two as their logit.
    Make it after a run of the model, since a covariance may be known as one only then.
    """

    def __init__(self, model: nn.Module, priors: Priors) -> None:
        trained = {name: named for name, named in priors.named.items() if named.parameter.requires_grad}
        self.names, self.parameters = list(trained), [named.parameter for named in trained.values()]
        self._entries = [named.entries for named in trained.values()]
        self._kept = (
            _joined([_everywhere(p, 1).tril() if is_covariance(p) else _everywhere(p, 1) for p in self.parameters]) > 0
        )
        self.owner = self._each(range(len(trained))).astype(int)  # the index in `names` of each number's parameter
        bounds = [priors.bounds(name) for name in trained]
        self._low, self._high = (self._vector(side) for side in zip(*bounds, strict=True))
        self.is_bounded = np.isfinite(self._low) | np.isfinite(self._high)

        weights, covariance = network_weights(model), self._each(map(is_covariance, self.parameters)) > 0
        diagonals = [_everywhere(p, 1).triu() if is_covariance(p) else _everywhere(p, 0) for p in self.parameters]
        self.is_positive = self._each(named.is_log for named in trained.values()) > 0
        self.is_log = self.is_positive | self.is_bounded | (self._vector(diagonals) > 0)
        self.is_weight = (self._each(id(p) in weights for p in self.parameters) > 0) & ~self.is_log
        self.has_units = (self._each(named.link is PLAIN for named in trained.values()) > 0) & ~covariance
        self.has_units &= ~(self.is_log | self.is_weight)
        self.has_edges = self.is_bounded | (self._each(named.link is LOGIT for named in trained.values()) > 0)

    def position(self) -> np.ndarray:
        values, (above, below) = self._values(), self._margins()
        return np.where(self.is_bounded, np.log(above) - np.log(below), values)

    def gradient(self) -> np.ndarray:
        """By the position, from the parameters' `grad`."""
        with unconstrained(self.parameters):
            gradient = self._vector([torch.zeros_like(p) if p.grad is None else p.grad for p in self.parameters])
        if not self.is_bounded.any():
            return gradient
        (above, below), width = self._margins(), self._high - self._low
        return gradient * above * below / np.where(np.isfinite(width), width, 1)

    def move_to(self, position: np.ndarray) -> None:
        whole = np.zeros(len(self._kept))
        whole[self._kept] = position
        for i, place in zip(np.flatnonzero(self.is_bounded), np.flatnonzero(self._kept)[self.is_bounded], strict=True):
            whole[place] = _within(position[i], self._low[i], self._high[i])
        parts = torch.from_numpy(whole).split([p.numel() for p in self.parameters])
        with unconstrained(self.parameters):
            for parameter, values in zip(self.parameters, parts, strict=True):
                parameter.detach().copy_(values.view_as(parameter))

    def label(self, i: int) -> str:
        """The name of number i, with its index if its parameter has any."""
        before = sum(p.numel() for p in self.parameters[: self.owner[i]])
        index = np.unravel_index(np.flatnonzero(self._kept)[i] - before, self.parameters[self.owner[i]].shape)
        entries = self._entries[self.owner[i]]
        return f"{self.names[self.owner[i]]}{entries[index[0]] if entries else list(map(int, index)) or ''}"

    def _values(self) -> np.ndarray:
        with unconstrained(self.parameters):
            return self._vector(self.parameters)

    def _margins(self) -> tuple[np.ndarray, np.ndarray]:
        """How far each number is above its lower bound and below its upper, or 1 where it has none."""
        values, width = self._values(), self._high - self._low
        nudge = 1e-6 * np.where(np.isfinite(width), width, np.where(values != 0, np.abs(values), 1))  # off a bound
        margins = values - self._low, self._high - values
        above, below = (np.where(np.isfinite(x), np.where(x > 0, x, nudge), 1) for x in margins)
        return above, below

    def _vector(self, tensors: Sequence[Tensor]) -> np.ndarray:
        return _joined(tensors)[self._kept]

    def _each(self, values: Iterable[float]) -> np.ndarray:
        """Repeats a value for each parameter over its numbers."""
        return np.repeat(list(values), [p.numel() for p in self.parameters])[self._kept]


def _within(coordinate: float, low: float, high: float) -> float:
    growth = math.exp(min(max(coordinate, -700), 700))
    if math.isinf(low) or math.isinf(high):
        return high - 1 / growth if math.isinf(low) else low + growth
    return low + (high - low) / (1 + 1 / growth)


def _joined(tensors: Sequence[Tensor]) -> np.ndarray:
    return torch.cat([x.detach().flatten().to("cpu", torch.float64) for x in tensors]).numpy()


def _everywhere(parameter: Tensor, value: float) -> Tensor:
    return torch.full(parameter.shape, value, device="cpu")


def network_weights(model: nn.Module) -> set[int]:
    """The ids of the parameters in torch's own layers. One small layer alone is a regression, and not a network."""
    holders = (part for part in model.modules() if next(part.parameters(recurse=False), None) is not None)
    layers = [part for part in holders if any(map(_is_layer, type(part).__mro__))]
    weights = [weight for layer in layers for weight in layer.parameters() if weight.requires_grad]
    return set(map(id, weights)) if len(layers) > 1 or sum(map(Tensor.numel, weights)) > FEW else set()


def _is_layer(kind: type) -> bool:
    package, _, file = kind.__module__.rpartition(".")
    return package == "torch.nn.modules" and file not in ("module", "container")
