"""A mixture's states given all readings, by going back through the rounds of each interval.

A state at a round's end came from one of that round's children, each as likely as its weighted density there. Given
the child, the Gaussian smoother's kernel leads back to the round's start.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.frame import Frame
from ..._algebra.linalg import invert_lower, log_det, vecmat
from ..._algebra.nodes import small_rule
from ..._bundles import map_tensors
from ..._model.calling import When
from ..._solvers.default.moments import MomentEquations
from ..._solvers.method import Belief
from ..._timeline.interval import Interval
from ..abilities import ForwardPass
from ..gaussian.normal import NormalFamily
from ..gaussian.smoother import Kernel, Normal, Passage, Propagation, kernel, root_of, step_back
from .components import Components
from .jump import MixtureJumper
from .merging import matched
from .mixtures import Mixtures
from .rounds import Rounds

_WIDTH = 0.1  # the share of a smoothed component's variance that each of its nodes keeps, so that no child's is zero
_LIGHTEST = 1e-14  # a child that gets less of the smoothed mass is left out
_MOST_LOST = 1.5  # nats. Merging all of a split back loses up to 0.9.
_MOST_OFF = 0.25  # the relative error in a deviation, on the way back across one interval
_BLOCK = 2**20  # about this many whitened numbers are held at once


class _Link(NamedTuple):
    """A jump or a round, of the sequences in `rows`. The rest has a row for each child."""

    rows: Tensor
    ends: Components  # in float64
    before: Frame
    kernel: Kernel


class Retracing(NamedTuple):
    """What it takes to go through a forward pass again, and find its links."""

    forward: ForwardPass
    rounds: Rounds
    jump: MixtureJumper | None
    equations: MomentEquations  # for the kernels

    def rows_backwards(self) -> Iterator[list[_Link]]:
        """For each row but the last, its links to the next, the last first."""
        timeline = self.forward.problem.timeline
        blurred = torch.zeros_like(timeline.data.valid)
        for j in reversed(range(blurred.shape[1] - 1)):
            for link in (links := self._links(j)):
                blurred[link.rows, j] |= _lost_in_merging(self.rounds.mixtures, link.ends) > _MOST_LOST
            if any(len(link.ends.owner) > len(link.rows) for link in links):
                blurred[:, j] |= _error_of_return(self.rounds.mixtures, links, self.forward.filtered[:, j]) > _MOST_OFF
            yield links[::-1]
        message = "a merge loses which component a state came from, so the smoothing up to there is inexact."
        timeline.warn(blurred, f"{message} Try more components, or some noise on every state.")

    def _links(self, j: int) -> list[_Link]:
        data, status, density = self.forward.problem.timeline.data, self.forward.status, self.forward.filtered[:, j]
        at, interval = map_tensors(lambda x: x[:, j], data.when), map_tensors(lambda x: x[:, j + 1], data.interval)
        links = []

        def link(rows: Tensor, children: Components, at: When, piece: Interval, jump: MixtureJumper | None) -> None:
            jumping = torch.full_like(children.owner, jump is not None, dtype=torch.bool)
            passage = Passage(jumping, children.spread(at), ~jumping, children.spread(piece))
            if jump:
                end = jump.move(children.density, passage.at)
            else:
                end = self.rounds.move(children.density, passage.interval)
            kept = (end.status <= 0).nonzero()[:, 0]
            back = map_tensors(lambda x: x[kept], kernel(Propagation(self.equations), children.density, passage))
            before = self.equations.family.frame(children.density[kept].double())
            links.append(_Link(rows, children._replace(density=end.density.double()).take(kept), before, back))

        if self.jump is not None and len(rows := (data.given[:, j] & (status == 0)).nonzero()[:, 0]):
            start, own, piece = map_tensors(lambda x: x[rows], (Belief(density, status), at, interval))
            link(rows, self.jump.children(start.density, own), own, piece, self.jump)
            density = density.index_copy(0, rows, self.jump(start, own).density)
        if len(rows := (data.moving[:, j + 1] & (status == 0)).nonzero()[:, 0]):

            def observe(sequences: Tensor, children: Components, piece: Interval) -> None:
                link(rows[sequences], children, piece.at(0 * piece.length), piece, None)

            self.rounds(*map_tensors(lambda x: x[rows], (Belief(density, status), interval)), observe)
        return links


def smooth(retracing: Retracing) -> Iterator[Tensor]:
    """The smoothed mixtures at each row in float64, the last first."""
    yield (smoothed := retracing.forward.filtered[:, -1].double())
    for links in retracing.rows_backwards():
        for link in links:
            before = _smoothed_before(retracing.rounds.mixtures, link, smoothed[link.rows])
            smoothed = smoothed.index_copy(0, link.rows, before)
        yield smoothed


def sample_paths(retracing: Retracing, x: Tensor) -> Tensor:
    """Paths `(samples, B, T, d)` in float64, drawn backwards from their last states x `(B, samples, d)`."""
    found = [x]
    for links in retracing.rows_backwards():
        for link in links:
            x = x.index_copy(0, link.rows, _drawn_before(retracing.equations.family, link, x[link.rows]))
        found.append(x)
    return torch.stack(found[::-1], 1).movedim(2, 0)


def _lost_in_merging(mixtures: Mixtures, children: Components) -> Tensor:
    """The mean divergence of a child from its group."""

    def narrowness(parts: Components) -> Tensor:
        sizes = log_det(mixtures.component.frame(parts.density).whitener)
        return parts.total(parts.shares(parts.log_weight) * sizes)

    return narrowness(children) - narrowness(mixtures.live(mixtures.merged(children).density))


def _error_of_return(mixtures: Mixtures, links: list[_Link], filtered: Tensor) -> Tensor:
    """The largest relative error in a state's deviation, if the prediction itself is smoothed back through the links.

    With no later reading, that should give the filtered density again. But a merge puts mass where no child has any,
    and where the states contract with little noise, the way back magnifies it.
    """
    density = filtered = filtered.double()
    for link in links:
        density = density.index_copy(0, link.rows, mixtures.merged(link.ends).density)
    for link in reversed(links):
        density = density.index_copy(0, link.rows, _smoothed_before(mixtures, link, density[link.rows]))
    return (_deviations(mixtures, density) / _deviations(mixtures, filtered) - 1).abs().amax(-1)


def _deviations(mixtures: Mixtures, density: Tensor) -> Tensor:
    each, log_weight = mixtures.slots(density, trimmed=True)
    frame, weight = mixtures.component.frame(each), log_weight.exp().unsqueeze(-1)
    offset = frame.mean - frame.mean[:, :1]
    return (weight * (frame.std.square() + (offset - (weight * offset).sum(1, keepdim=True)).square())).sum(1).sqrt()


def _smoothed_before(mixtures: Mixtures, link: _Link, smoothed: Tensor) -> Tensor:
    """The smoothed mixture at the link's start. Each component is cut into nodes, which the children share out."""
    each, log_weight = mixtures.slots(smoothed, trimmed=True)
    component, (z, weights) = mixtures.component, small_rule(mixtures.component.d).like(each).rule
    frame, mass = component.frame(each), (log_weight.exp().unsqueeze(-1) * weights).flatten(1).unsqueeze(1)
    widths = (_WIDTH * frame.covariance).flatten(2).repeat_interleave(len(z), 1)
    moments, width = torch.zeros(()), torch.zeros(())
    for block, white, odds in _seen_by_children(component, link, frame.place(z * (1 - _WIDTH) ** 0.5).flatten(1, 2)):
        shares, rows = odds.softmax(1) * mass[..., block], torch.nn.functional.pad(white, (0, 0, 1, 0), value=1)
        moments, width = moments + (rows * shares.unsqueeze(2)) @ rows.mT, width + shares @ widths[:, block]
    moments, width = (x[link.ends.owner, link.ends.layout().places] for x in (moments, width))

    kept = (moments[:, 0, 0] > _LIGHTEST).nonzero()[:, 0]
    children, before = link.ends.take(kept), map_tensors(lambda x: x[kept], link.before)
    whitener = component.frame(children.density).whitener
    second = moments[kept, 1:, 1:] + whitener.mT @ width[kept].view_as(whitener) @ whitener
    sums = torch.cat([moments[kept, 0], component.triangle.vecs(second)], -1)
    ends, log_mass = matched(component, sums, children.density)
    end = component.frame(ends)
    mean, root = step_back(Normal(end.mean.unsqueeze(1), end.root), map_tensors(lambda x: x[kept], link.kernel))
    mean, narrowing = component.confine(before, mean[:, 0], torch.linalg.vector_norm(root, dim=-2))
    starts = component.pack(mean, invert_lower(root * narrowing.unsqueeze(-2)))
    return mixtures.merged(children._replace(density=starts, log_weight=log_mass)).density


def _drawn_before(family: NormalFamily, link: _Link, x: Tensor) -> Tensor:
    """Draws at the link's start, given draws x `(rows, samples, d)` at its end."""
    sizes, starts, _ = link.ends.layout()
    start, end, gain, spread, noise = link.kernel
    root, found = root_of(spread, noise), []
    for block, _, odds in _seen_by_children(family, link, x):
        below = odds.softmax(1).cumsum(1) < torch.rand_like(odds[:, :1])
        chosen = starts.unsqueeze(1) + below.sum(1).minimum(sizes.unsqueeze(1) - 1)
        mean = start[chosen, 0] + vecmat(x[:, block] - end[chosen, 0], gain[chosen])
        std, step = torch.linalg.vector_norm(root, dim=-2)[chosen], vecmat(torch.randn_like(mean), root[chosen])
        mean, narrowing = family.confine(Frame(*(part[chosen] for part in link.before)), mean, std)
        found.append(family.from_normal(mean, std * narrowing, step / std))
    return torch.cat(found, 1)


def _seen_by_children(family: NormalFamily, link: _Link, x: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """For each block of the points x: their z `(rows, children, d, points)`, and the log of weight times density."""
    ends, n = link.ends, int(link.ends.layout().sizes.max())
    frame = family.frame(ends.density)
    mean, whitener = (ends.padded(part, 0, n) for part in (frame.mean.unsqueeze(-1), frame.whitener.mT))
    level = ends.padded(ends.log_weight + log_det(frame.whitener), -torch.inf, n).unsqueeze(-1)
    size = 1 + _BLOCK // (len(x) * family.d * max(n, family.d))
    for block in (slice(first, first + size) for first in range(0, x.shape[1], size)):
        white = whitener @ (x[:, None, block].mT - mean)
        yield block, white, level - white.square().sum(2) / 2
