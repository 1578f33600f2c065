"""A batch of mixtures: how it is stored, split and merged."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.tables import Tables
from ..gaussian.normal import NormalFamily
from .bending import Bend, stencil
from .components import UNUSED, Components
from .merging import merge
from .splitting import Split, Splitter


class Slots(NamedTuple):
    densities: Tensor  # (..., K, size)
    log_weights: Tensor  # (..., K), in float64


class Merged(NamedTuple):
    density: Tensor
    log_total: Tensor  # of the weights that each sequence's components had


class Mixtures(Tables):
    """Each is stored as K slots, the heaviest first: a density of the family `component`, and then its log-weight."""

    always_double = True

    def __init__(self, component: NormalFamily, count: int) -> None:
        self.component, self.count = component, count
        self.stencil, self._splitter = stencil(component.d), Splitter()

    def of(self, densities: Tensor, log_weights: Tensor) -> Tensor:
        """The mixtures of Gaussians `(..., n, size)`, heaviest first, with log-weights `(..., n)`."""
        if (given := densities.shape[-2]) > self.count:
            raise ValueError(f"The prior has {given} components, but the model holds {self.count}.")
        slots = torch.cat([densities, log_weights.clamp(min=UNUSED).unsqueeze(-1)], -1)
        spare = torch.nn.functional.pad(densities[..., :1, :], (0, 1), value=UNUSED)
        return torch.cat([slots, spare.expand(*slots.shape[:-2], self.count - given, -1)], -2).flatten(-2)

    def of_one(self, density: Tensor) -> Tensor:
        return self.of(density.unsqueeze(-2), torch.zeros_like(density[..., :1]))

    def slots(self, density: Tensor, trimmed: bool = False) -> Slots:
        """If `trimmed`, without the slots that no mixture uses."""
        slots = density.unflatten(-1, (self.count, -1))
        if trimmed:
            used = (slots[..., -1] > UNUSED / 2).reshape(-1, self.count).any(0)
            slots = slots[..., : max(1, int(used.sum())), :]
        return Slots(slots[..., :-1], slots[..., -1].double().log_softmax(-1))

    def live(self, density: Tensor) -> Components:
        return Components.of(density.unflatten(-1, (self.count, -1)))

    def packed(self, parts: Components) -> Tensor:
        """The reverse of `live`."""
        return parts.slots(self.count).flatten(1)

    def plan_split(self, bend: Bend, weight: Tensor, surprise: Tensor | None = None) -> Split:
        return self._splitter.plan(bend, weight * self.count, surprise)

    def split(self, parents: Components, bend: Bend, plan: Split | None = None) -> Components:
        """Unless there is a `plan`, the heavier a parent is, the more children it gets."""
        plan = plan or self.plan_split(bend, parents.log_weight.detach().exp())
        return self._splitter.split(self.component, parents, bend, plan)

    def merged(self, parts: Components) -> Merged:
        parts, log_total = merge(self.component, parts, self.count)
        return Merged(self.packed(parts), log_total)
