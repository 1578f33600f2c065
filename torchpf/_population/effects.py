"""The normal distribution of the random effects, and the constants that they act on."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from .._model.parameters import PLAIN, Link, Positive, current, stored
from .._nn.parametric import Parametric

_FIRST_SPREAD = 0.5  # of a logarithm or of log-odds; or as a share of a plain constant's size


class Normal(NamedTuple):
    """The constants' distribution on their own scales, in float64. An effect is `root @ e` for a standard normal e."""

    typical: Tensor  # (q,)
    root: Tensor  # (q, q)

    @property
    def spread(self) -> Tensor:
        return self.root.norm(dim=1)

    def effects(self, standard: Tensor) -> Tensor:
        return standard @ self.root.T

    def precision(self, information: Tensor) -> Tensor:
        """That of e, given readings that hold this `information` about the effects."""
        return self.root.T @ information @ self.root + torch.eye(len(self.root)).to(self.root)


class Spreads(nn.Module):
    """The effects' standard deviations. `spread[name]` is a value, and `spread.name` the `Positive` that learns it."""

    def __init__(self, values: Mapping[str, Positive]) -> None:
        super().__init__()
        for name, value in values.items():
            self.add_module(name, value)

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._modules:
            raise KeyError(f"{name!r} is not among the random constants: {', '.join(self)}.")
        return self.get_submodule(name).value  # type: ignore[return-value]

    def __iter__(self) -> Iterator[str]:
        return iter(self._modules)


def _root_of(angles: Tensor) -> Tensor:
    """A Cholesky factor whose rows have length 1. The angles' sines are partial correlations."""
    q = math.isqrt(2 * len(angles)) + 1
    below = torch.ones(q, q, dtype=torch.bool, device=angles.device).tril(-1)
    square = angles.new_zeros(q, q).masked_scatter(below, angles)
    left = torch.cat([torch.ones_like(square[:, :1]), square.cos().cumprod(1)[:, :-1]], 1)
    return left * (square.sin() + torch.eye(q).to(square))


def below_diagonal(matrix: Tensor) -> Tensor:
    return matrix[torch.ones_like(matrix, dtype=torch.bool).tril(-1)]


def with_unit_diagonal(entries: Tensor) -> Tensor:
    """The reverse of `below_diagonal`, for a correlation matrix."""
    eye = torch.eye(math.isqrt(2 * len(entries)) + 1).to(entries)
    lower = torch.zeros_like(eye).masked_scatter((eye == 0).tril(), entries)
    return lower + lower.T + eye


def _angles_of(entries: Tensor) -> Tensor:
    """The matrix is shrunk by the least that lets a singular one be factored."""
    root = torch.linalg.cholesky(with_unit_diagonal(entries.double() * (1 - 4 * torch.finfo(entries.dtype).eps ** 0.8)))
    beyond = root.square().flip(1).cumsum(1).flip(1).roll(-1, 1)
    return torch.atan2(below_diagonal(root), below_diagonal(beyond).sqrt()).to(entries.dtype)


CORRELATIONS = Link(lambda angles: below_diagonal((root := _root_of(angles)) @ root.T), _angles_of)


class Correlations(nn.Module):
    """The effects' correlations. `correlation[a, b]` is that of two constants, and `value` the whole matrix.

    They are learned as angles. Any angles give a valid matrix, and a singular one lies at a finite distance, where the
    likelihood is smooth. Small studies often have their maximum there.
    """

    _link: ClassVar[Link] = CORRELATIONS
    _stored_as: ClassVar[str] = "angles"

    def __init__(self, names: Sequence[str], like: Tensor) -> None:
        super().__init__()
        self.names, self.angles = tuple(names), nn.Parameter(like.new_zeros(math.comb(len(names), 2)))

    @property
    def value(self) -> Tensor:
        return with_unit_diagonal(CORRELATIONS.value(self.angles))

    def __getitem__(self, pair: tuple[str, str]) -> Tensor:
        if not isinstance(pair, tuple) or len(pair) != 2 or not set(pair) <= set(self.names):
            raise KeyError(f"{pair!r} is not two of the random constants: {', '.join(self.names)}.")
        return self.value[self.names.index(pair[0]), self.names.index(pair[1])]

    def _pairs(self) -> list[str]:
        """A label for each entry below the diagonal."""
        indices = sorted(itertools.combinations(range(len(self.names)), 2), key=lambda pair: pair[::-1])
        return [f"[{self.names[i]}, {self.names[j]}]" for i, j in indices]


@contextlib.contextmanager
def acting(constants: tuple[int, ...], effects: Tensor) -> Iterator[None]:
    """Within this, the constants with these ids have the first columns of `effects` added, each on its own scale."""
    outer, current.effects = current.effects, {key: effects[..., i : i + 1] for i, key in enumerate(constants)}
    try:
        yield
    finally:
        current.effects = outer


def constants_at(owners: Mapping[str, Parametric], inputs: Tensor | None, effects: Tensor) -> Tensor:
    """The random constants `(..., q)` that these effects and inputs give."""
    with acting(tuple(id(getattr(owner, name)) for name, owner in owners.items()), effects):
        return torch.cat([owner._values((name,), inputs)[name] for name, owner in owners.items()], -1)


def owners_of(model: nn.Module, names: Any) -> dict[str, Parametric]:
    """The part of the model that holds each of these constants."""
    listed = [names] if isinstance(names, str) else list(names) if hasattr(names, "__iter__") else []
    if not listed or not all(isinstance(name, str) for name in listed) or len(set(listed)) < len(listed):
        raise ValueError(f'random must list different names of constants, as in ["clearance"], but is {names!r}.')
    parts, owners = [part for part in model.modules() if isinstance(part, Parametric)], {}
    for name in listed:
        if not (holders := [part for part in parts if name in part._names]):
            known = ", ".join(dict.fromkeys(each for part in parts for each in part._names)) or "it has none"
            raise ValueError(f"random names {name!r}, which is no constant of the filter's Parametric parts: {known}.")
        if len({id(getattr(part, name)) for part in holders}) > 1:
            raise ValueError(
                f"{len(holders)} Parametric parts each have a constant {name!r} of their own. If it is one constant, "
                "make the other parts with share. If not, rename one."
            )
        owners[name] = holders[0]
    return owners


def first_spreads(owners: Mapping[str, Parametric], given: Any) -> Spreads:
    if not isinstance(given := {} if given is None else given, Mapping) or not set(given) <= set(owners):
        raise ValueError(f"spread must give first values for some of {', '.join(owners)}, but is {given!r}.")
    values = {}
    for name, owner in owners.items():
        number, link = stored(getattr(owner, name))
        value = given.get(name, _FIRST_SPREAD * ((abs(number.item()) or 1) if link is PLAIN else 1))
        if not isinstance(value, int | float | Tensor) or torch.as_tensor(value).ndim or not 0 < value < math.inf:
            raise ValueError(f"The spread of {name} must be a positive number, but is {value!r}.")
        values[name] = Positive(torch.as_tensor(value, dtype=number.dtype, device=number.device))
    return Spreads(values)


def distribution(held: Sequence[Tensor | Positive], spread: Spreads, correlation: Correlations | None) -> Normal:
    """At the parameters' present values. `held` are the random constants."""
    typical = torch.stack([stored(each)[0].double() for each in held])
    spreads = torch.stack([spread[name].double() for name in spread])
    root = spreads.diag() if correlation is None else spreads.unsqueeze(1) * _root_of(correlation.angles.double())
    if not (root.isfinite().all() and (spreads > 0).all()):
        raise ValueError(f"The spreads must be positive and finite, but are {spreads.tolist()}.")
    return Normal(typical, root)
