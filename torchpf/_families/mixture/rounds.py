"""A mixture is propagated across an interval in rounds: split, propagate each child as a Gaussian, merge.

A split narrows what a component starts with. It cannot reach the width that noise and stretching add on the way, so
a round ends before the model bends much over that. Each component is first sent ahead alone, to see how far that is.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.frame import Frame
from ..._algebra.linalg import covariance_root, diagonal, invert_lower, matmul
from ..._compiler.control import repeat, select
from ..._execution.runners import compilable
from ..._model.calling import When
from ..._solvers.default.moments import MomentEquations, at_start, least_deviations, split
from ..._solvers.default.solver import integrate
from ..._solvers.method import Belief, Propagator
from ..._status import Status
from ..._timeline.interval import Interval
from ..moves import Update
from .bending import Bend, Stencil, gram, where_it_bends
from .components import Components
from .mixtures import Mixtures

_LOOK_AHEAD = 1e-2  # the solver's tolerance, when it only looks ahead
_TOLERANCE = 0.03  # the bend, in deviations, that a round may leave to the children
_SLACK = 1.6  # a round that bends up to this many times more is not planned again
_ORDER = 1.5  # the bend grows as about this power of a round's length
_SHORTEST = 1e-9  # of an interval
_LOST = 10.0  # no bend counts for more


class _Progress(NamedTuple):
    belief: Belief
    position: Tensor  # this and the next are fractions of the interval
    proposed_step: Tensor
    rounds: Tensor


class _Ahead(NamedTuple):
    """A component's bend over its interval, and the size of the bend that no split can reach."""

    bend: Bend
    unreached: Tensor


class Rounds:
    """The driver's `predict` for a mixture. `propagator` moves the components, and `equations` look ahead."""

    def __init__(self, mixtures: Mixtures, propagator: Propagator, equations: MomentEquations) -> None:
        self.mixtures, self._propagator = mixtures, propagator
        self._ahead = equations._replace(rtol=_LOOK_AHEAD, atol=_LOOK_AHEAD)
        self.straight = equations.structure.linear and not mixtures.component.bounded  # so nothing bends
        self._splits = mixtures.count > 1 and not self.straight

    def __call__(self, start: Belief, interval: Interval, observe: Callable[..., None] | None = None) -> Belief:
        """`observe` is shown each round: its sequences, their children, and the piece of their intervals."""
        zero = torch.zeros_like(interval.length)
        sequences = torch.arange(len(start.density), device=start.density.device)
        progress = _Progress(Belief(start.density, zero.long()), zero, zero + 1, zero)
        end = repeat(zero == 0, functools.partial(self._round, observe), progress, sequences, interval).belief
        return end._replace(density=select(end.status <= 0, end.density, start.density))

    def move(self, density: Tensor, interval: Interval) -> Update:
        """Propagates components, whose weights stay as they are."""
        zero = torch.zeros_like(interval.length)
        end = self._propagator(Belief(density, zero.long()), interval)
        return Update(end.density, zero, end.status)

    def _round(
        self, observe: Callable[..., None] | None, progress: _Progress, sequences: Tensor, interval: Interval
    ) -> tuple[Tensor, _Progress]:
        mixtures, left, proposed = self.mixtures, 1 - progress.position, progress.proposed_step
        parts, step = mixtures.live(progress.belief.density), left
        if self._splits:
            bend, step, proposed = self._plan(parts, interval, progress.position, proposed)
            parts = mixtures.split(parts, bend)
        piece = interval.part(progress.position, step)
        if observe is not None:
            observe(sequences, parts, piece)
        parts, code = parts.moved(self.move, parts.spread(piece))
        status, going, rounds = torch.where(code == 0, progress.belief.status, code), step < left, progress.rounds + 1
        status = status.masked_fill(going & (rounds >= self._ahead.max_steps), int(Status.TOO_MANY_STEPS))
        density = mixtures.merged(parts).density if self._splits else mixtures.packed(parts)
        return going & (status <= 0), _Progress(Belief(density, status), progress.position + step, proposed, rounds)

    def _plan(
        self, parents: Components, interval: Interval, position: Tensor, proposed: Tensor
    ) -> tuple[Bend, Tensor, Tensor]:
        """The parents' bends, this round's length, and the one proposed for the next.

        A round is a whole fraction of what is left, so its length has no slope in the parameters.
        """
        weight, left = parents.log_weight.detach().exp(), 1 - position
        look_ahead = functools.partial(_look_ahead, (self._ahead, self.mixtures.stencil))
        while True:
            step = left / (left / proposed * 0.9).ceil()
            piece = parents.spread(interval.part(position, step))
            bend, unreached = where_it_bends(look_ahead, parents.density, piece)
            excess = parents.total(weight * unreached.detach()) / _TOLERANCE
            better = step * (excess ** (-1 / _ORDER)).clamp(0.05, 3)
            if not (again := (excess > _SLACK) & (step > _SHORTEST)).any():
                return bend, step, better
            proposed = torch.where(again, better, proposed)


@compilable("solver", graph=False)
def _look_ahead(constants: tuple[MomentEquations, Stencil], density: Tensor, interval: Interval) -> _Ahead:
    equations, stencil = constants
    start = (family := equations.family).frame(density.double())
    moments, status = integrate(equations, at_start(start), interval)
    mean, spread, noise = split(moments)
    root = covariance_root(spread, noise, least_deviations(equations, start, moments)).root
    end = Frame(family.clamp(mean[:, 0]), invert_lower(root), root)
    matrix, stretch = _bending(equations, stencil, end, interval.at(torch.ones_like(interval.length)), interval.length)
    # The start's z, in the end's: as it has been carried, and as it was.
    carried, resting = matmul(spread, end.whitener), matmul(start.root, end.whitener)
    reached = matmul(matmul(carried, matrix), carried.mT)
    kept = diagonal(reached).sum(-1).minimum((matmul(resting, matrix) * resting).sum((-2, -1)))
    unreached = (diagonal(matrix).sum(-1) - kept / stretch).clamp(min=0).sqrt().nan_to_num(0)
    # A component that fails on the way calls for a shorter round. If it fails at once, so will its children.
    unreached = torch.where((status == 0) & (unreached < _LOST), unreached, _LOST)
    return _Ahead(stencil.bend(family, start, reached), unreached.detach() * (status != int(Status.NON_FINITE_FLOW)))


def _bending(
    equations: MomentEquations, stencil: Stencil, frame: Frame, when: When, length: Tensor
) -> tuple[Tensor, Tensor]:
    """The matrix of the bend: that of how far the drift moves a state in this time, and how much noise widens it.

    Also how many times more a narrow child's variance grows than its parent's, as on the top of a barrier.
    """
    x, length = stencil.place(equations.family, frame).to(equations.dtype), length[:, None, None]
    drift = equations.dynamics.drift(when, x).double()
    # A state that decays fast forgets all but its last moments.
    decay = -(frame.whitener * stencil.differences(drift).first.mT).sum(-1).unsqueeze(1)
    lasting = length / (1 + length * decay.relu() / 2)
    motion = stencil.differences(matmul(drift, frame.whitener * lasting.mT))
    matrix, stretch = motion.beyond_linear, (-diagonal(motion.third.sum(1))).relu().sum(-1).exp()
    diffusion = equations.dynamics.diffusion(when, x)
    if diffusion.constant:
        return matrix, stretch
    scale = lasting * frame.whitener.square().sum(-1)[:, None] / 2
    widening = stencil.differences(diffusion.variances().double() * scale)
    return matrix + gram(widening.first) + widening.beyond_linear, stretch
