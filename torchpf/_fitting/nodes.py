"""Holds the nodes of a model's populations still, for as long as a fit or a summary compares nearby likelihoods."""

import contextlib
from collections.abc import Iterator
from typing import Any

from torch import nn

from .._population.integral import Effort
from .._population.marginal import Hold
from .._population.module import Population
from .calls import modules_of

# An error in the integral costs the estimates only its square, so they need less precision than the likelihood does.
_LOOSER = 4.0
_FEWEST, _FOR_EACH_EFFECT = 32, 8  # nodes, far from the maximum
NOISE = 1e-6  # the relative error of a loss on held nodes, from which the length of a difference follows


class HeldNodes:
    """A context, which is false and does nothing if the model has no `Population`."""

    def __init__(self, model: nn.Module) -> None:
        self._holds = {each: Hold(_effort(each, fine=True)) for each in modules_of(model, Population)}

    def __bool__(self) -> bool:
        return bool(self._holds)

    def __enter__(self) -> None:
        for population, hold in self._holds.items():
            vars(population)["_hold"] = hold

    def __exit__(self, *_: Any) -> None:
        for population in self._holds:
            vars(population).pop("_hold", None)

    @property
    def stale(self) -> bool:
        """Whether the last call was too far from where the nodes were placed."""
        return any(hold.stale for hold in self._holds.values())

    @contextlib.contextmanager
    def pooled(self) -> Iterator[None]:
        """Within this, every sequence has the typical constants."""
        try:
            for hold in self._holds.values():
                hold.pooled = True
            yield
        finally:
            for hold in self._holds.values():
                hold.pooled = False

    def renew(self, fine: bool, when_stale: bool = False) -> None:
        """The next call places them afresh: enough for the estimates if `fine`, and otherwise just a few."""
        for population, hold in self._holds.items():
            hold.renews = when_stale
            hold.renew(_effort(population, fine))


def _effort(population: Population, fine: bool) -> Effort:
    effort = population._effort(_LOOSER * population.tolerance)._replace(replicas=4)
    count = min(effort.least, max(_FEWEST, 2 ** (_FOR_EACH_EFFECT * len(population.random) - 1).bit_length()))
    return effort if fine else Effort(count, count, 1.0, 2)
