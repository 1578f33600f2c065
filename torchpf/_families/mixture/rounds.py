"""A mixture crosses an interval in rounds: split, move each child as a Gaussian, merge.

A split narrows what a component starts with. It cannot reach the width that noise and stretching add on the way, so
a round ends before the model bends much over that. Each component is first sent ahead alone, to see how far that is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._algebra.frame import Frame
from ..._algebra.linalg import diagonal, factor, invert_lower, matmul
from ..._compiler.control import repeat
from ..._model.calling import When
from ..._solvers.default.moments import Crossing, at_rest, split
from ..._solvers.default.solver import carry, least_deviations
from ..._status import Status
from ..._timeline.interval import Interval
from .bending import Bend, Stencil, gram
from .components import Components
from .family import MixtureFamily

_TOLERANCE = 0.03  # the bend, in deviations, that a round may leave to the children
_SLACK = 1.6  # a round that bends up to this many times more is not planned again
_ORDER = 1.5  # the bend grows as about this power of a round's length
_SHORTEST = 1e-9  # of an interval
_LOST = 10.0  # no bend counts for more


class Rounds(NamedTuple):
    family: MixtureFamily
    scouting: Crossing  # with a loose tolerance
    move: Callable[..., tuple[Tensor, ...]]  # of Gaussians across intervals, for `Components.moved`
    note: Callable[..., None] | None = None  # is shown each round's children and what they cross

    def cross(self, density: Tensor, *interval: Any) -> tuple[Tensor, Tensor]:
        """The density at the interval's end, and the status."""
        zero = torch.zeros_like(interval[0])
        state, rows = (density, zero.long(), zero, zero + 1, zero), torch.arange(len(zero), device=zero.device)
        return repeat(zero == 0, self._round, state, rows, *interval)[:2]  # type: ignore[return-value]

    def _round(
        self, density: Tensor, status: Tensor, position: Tensor, wish: Tensor, count: Tensor, rows: Tensor, *rest: Any
    ) -> tuple[Tensor, ...]:
        family, interval, left = self.family, Interval(*rest), 1 - position
        parts, share = family.live(density), left
        if self._bends:
            bend, share, wish = self._plan(parts, interval, position, wish)
            parts = family.split(parts, bend, family.plan(bend, parts.log_weight.detach().exp()))
        piece = interval.part(position, share)
        if self.note is not None:
            self.note(rows, parts, piece)
        parts, code = parts.moved(self.move, *piece)
        status, going = torch.where(code == 0, status, code), share < left
        status = status.masked_fill(going & (count + 1 >= self.scouting.max_steps), int(Status.TOO_MANY_STEPS))
        moved = family.merged(parts)[0] if self._bends else family.packed(parts)
        return going & (status <= 0), moved, status, position + share, wish, count + 1

    @property
    def _bends(self) -> bool:
        return self.family.components > 1 and not (self.scouting.form.linear and self.scouting.family.affine_nodes)

    @torch.no_grad()
    def _plan(
        self, parents: Components, interval: Interval, position: Tensor, wish: Tensor
    ) -> tuple[Bend, Tensor, Tensor]:
        """The parents' bends, this round's share of the interval, and the next one's."""
        weight, left, constants = parents.log_weight.exp(), 1 - position, (self.scouting, self.family.stencil)
        while True:
            share = left / (left / wish * 0.9).ceil()
            piece = parents.spread(*interval.part(position, share))
            *bend, unreached = self.family.run(scout)(constants, parents.density, *piece)
            excess = parents.total(weight * unreached) / _TOLERANCE
            shorter = share * (excess ** (-1 / _ORDER)).clamp(0.05, 3)
            if not (again := (excess > _SLACK) & (share > _SHORTEST)).any():
                return Bend(*bend), share, shorter
            wish = torch.where(again, shorter, wish)


def scout(constants: tuple[Crossing, Stencil], density: Tensor, *piece: Any) -> tuple[Tensor, ...]:
    """A component's `Bend` over this piece of an interval, and the size of the bend that no split can reach."""
    (crossing, stencil), interval = constants, Interval(*piece)
    family = crossing.family
    start = family.unpack(density.double())[0]
    moments, status = carry(crossing, at_rest(start), interval)
    mean, spread, noise = split(moments)
    root = factor(spread, noise, least_deviations(crossing, start, moments))[0]
    end = Frame(family.clamp(mean[:, 0]), invert_lower(root), root)
    matrix, stretch = _bending(crossing, stencil, end, interval.at(torch.ones_like(interval.length)), interval.length)
    # The start's z, in the end's: as it has been carried, and as it was.
    carried, resting = matmul(spread, end.whitener), matmul(start.root, end.whitener)
    reached = matmul(matmul(carried, matrix), carried.mT)
    kept = diagonal(reached).sum(-1).minimum((matmul(resting, matrix) * resting).sum((-2, -1)))
    unreached = (diagonal(matrix).sum(-1) - kept / stretch).clamp(min=0).sqrt().nan_to_num(0)
    # One that is lost on the way calls for a shorter round. If it fails at once, so will its children.
    unreached = torch.where((status == 0) & (unreached < _LOST), unreached, _LOST)
    return *stencil.bend(family, start, reached), unreached * (status != int(Status.NON_FINITE_FLOW))


def _bending(crossing: Crossing, stencil: Stencil, frame: Frame, when: When, length: Tensor) -> tuple[Tensor, Tensor]:
    """Of how far the drift moves a state in this time, and of how much the noise widens it, in the frame's z.

    Also how many times more a narrow child's variance grows than its parent's, as on the top of a barrier.
    """
    x, length = stencil.place(crossing.family, frame).to(crossing.dtype), length[:, None, None]
    drift = crossing.dynamics.drift(when, x).double()
    # A state that decays fast forgets all but its last moments.
    decay = -(frame.whitener * stencil.differences(drift).first.mT).sum(-1).unsqueeze(1)
    lasting = length / (1 + length * decay.relu() / 2)
    motion = stencil.differences(matmul(drift, frame.whitener * lasting.mT))
    matrix, stretch = motion.beyond_linear, (-diagonal(motion.third.sum(1))).relu().sum(-1).exp()
    diffusion = crossing.dynamics.diffusion(when, x)
    if diffusion.constant:
        return matrix, stretch
    widening = stencil.differences(
        diffusion.variances().double() * (lasting * frame.whitener.square().sum(-1)[:, None] / 2)
    )
    return matrix + gram(widening.first) + widening.beyond_linear, stretch
