"""A mixture's jump: split where it bends, let each child jump as a Gaussian, merge."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.linalg import matmul
from ..._compiler.control import select
from ..._execution.runners import compilable
from ..._model.calling import When
from ..._model.sde import Dynamics
from ..._solvers.method import Belief
from ..moves import Jumper, Update
from .bending import Bend, where_it_bends
from .components import Components
from .mixtures import Mixtures


class _Landing(NamedTuple):
    bend: Bend


class MixtureJumper(NamedTuple):
    mixtures: Mixtures
    dynamics: Dynamics
    straight: bool  # whether the jump is affine

    def __call__(self, before: Belief, when: When) -> Belief:
        parts = self.children(before.density, when)
        parts, status = parts.moved(self.move, parts.spread(when))
        return Belief(select(status <= 0, self.mixtures.merged(parts).density, before.density), status)

    def children(self, density: Tensor, when: When) -> Components:
        parts = self.mixtures.live(density)
        if self.straight or self.mixtures.count == 1:
            return parts
        return self.mixtures.split(parts, where_it_bends(self._bend, parts.density, parts.spread(when)).bend)

    def move(self, density: Tensor, when: When) -> Update:
        """Lets components jump, whose weights stay as they are."""
        zero = torch.zeros_like(when.t)
        after = Jumper(self.mixtures.component, self.dynamics)(Belief(density, zero.long()), when)
        return Update(after.density, zero, after.status)

    @compilable("jump", graph=False)
    def _bend(self, density: Tensor, when: When) -> _Landing:
        """It is measured in the deviations of where each component lands."""
        family, stencil = self.mixtures.component, self.mixtures.stencil
        start, end = (family.frame(x.double()) for x in (density, family.jump(self.dynamics, when, density)))
        values = self.dynamics.jump(when, stencil.place(family, start).to(density.dtype)).double()
        white = matmul(values - values[:, :1], end.whitener)
        return _Landing(stencil.bend(family, start, stencil.differences(white).beyond_linear))
