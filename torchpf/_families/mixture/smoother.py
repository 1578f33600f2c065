"""A mixture's states given all readings, by going back through the rounds of each interval.

A state at a round's end came from one of that round's children, each as likely as its weighted density there. Given
the child, the Gaussian smoother's kernel leads back to the round's start.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._algebra.frame import Frame
from ..._algebra.linalg import invert_lower, log_det, vecmat
from ..._algebra.nodes import moderate
from ..._inference.cautions import warn_of
from ..._timeline.breaks import Pieces
from ..._timeline.interval import Interval
from ..gaussian import smoother as backward
from ..gaussian.family import GaussianFamily
from .components import Components
from .family import MixtureFamily
from .merging import pooled
from .moves import MixedSteps

_WIDTH = 0.1  # the share of a smoothed component's variance that each of its nodes keeps, so that no child's is zero
_LIGHTEST = 1e-14  # a child that gets less of the smoothed mass is left out
_MOST_LOST = 1.5  # nats. Merging all of a split back loses up to 0.9.
_BLOCK = 2**20  # about this many whitened numbers are held at once


class _Link(NamedTuple):
    """A jump or a round, of the sequences in `rows`. The rest has a row for each child."""

    rows: Tensor
    ends: Components  # in float64
    before: Frame
    kernel: tuple[Tensor, ...]  # from `backward.kernel`


def by_recursion(steps: MixedSteps, pieces: Pieces, filtered: Tensor, status: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and covariance at each step in float64. On the way, the smoothed density is a mixture too."""
    family, smoothed = steps.fresh_family(), filtered[:, -1].double()
    found = [family.moments(smoothed)]
    for links in _rows_backwards(steps, pieces, filtered, status):
        for link in links:
            smoothed = smoothed.index_copy(0, link.rows, _smoothed_before(family, link, smoothed[link.rows]))
        found.append(family.moments(smoothed))
    mean, _, covariance = (torch.stack(x[::-1], 1) for x in zip(*found, strict=True))
    return mean, covariance


def paths(steps: MixedSteps, pieces: Pieces, filtered: Tensor, status: Tensor, samples: int) -> Tensor:
    """Draws `(samples, B, T, d)` in float64, from the last step backwards."""
    x = steps.family.distribution(filtered[:, -1].double()).sample(torch.Size([samples])).transpose(0, 1)
    found = [x]
    for links in _rows_backwards(steps, pieces, filtered, status):
        for link in links:
            x = x.index_copy(0, link.rows, _drawn_before(steps.family.component, link, x[link.rows]))
        found.append(x)
    return torch.stack(found[::-1], 1).movedim(2, 0)


def _rows_backwards(steps: MixedSteps, pieces: Pieces, filtered: Tensor, status: Tensor) -> Iterator[list[_Link]]:
    """For each row but the last, its links to the next, the last first. They are crossed again to find those."""
    kernel, crossing, links = steps.automatic_each.wrap(backward.kernel), steps.automatic_each.constants, list[_Link]()

    data, family, blurred = pieces.data, steps.fresh_family(), torch.zeros_like(pieces.data.valid)

    def note(rows: Tensor, jump: tuple[Any, ...] | None, own: Tensor, children: Components, piece: Interval) -> None:
        moving = torch.full_like(children.owner, jump is None, dtype=torch.bool)
        row, interval = children.spread(*(jump or piece.at(0 * piece.length))), children.spread(*piece)
        ends, _, code = steps.leap(children.density, *row) if jump else steps.move(children.density, *interval)
        back = kernel(crossing, children.density, moving, ~moving, *row, *interval)
        kept = (code <= 0).nonzero()[:, 0]
        before = crossing.family.unpack(children.density[kept].double())[0]
        links.append(
            _Link(rows[own], children._replace(density=ends.double()).take(kept), before, tuple(x[kept] for x in back))
        )

    def pick(rows: Tensor, j: int, *series: Tensor | None) -> list[Any]:
        return [None if x is None else x[rows, j] for x in series]

    for j in reversed(range(filtered.shape[1] - 1)):
        density = filtered[:, j]
        if steps.jumps and len(rows := (data.own[:, j] & (status == 0)).nonzero()[:, 0]):
            row, piece = pick(rows, j, data.t, data.inputs), Interval(*pick(rows, j + 1, *data.interval))
            note(rows, tuple(row), torch.ones_like(rows).bool(), steps.before_jump(density[rows], *row), piece)
            density = density.index_copy(0, rows, steps.jump(density[rows], *row)[0])
        if len(rows := (data.moving[:, j + 1] & (status == 0)).nonzero()[:, 0]):
            noting = steps.rounds._replace(note=functools.partial(note, rows, None))
            noting.cross(density[rows], *pick(rows, j + 1, *data.interval))
        for link in links:
            blurred[link.rows, j] |= _lost_in_merging(family, link.ends) > _MOST_LOST
        yield links[::-1]
        links.clear()
    message = "a merge loses which component a state came from, so the smoothing up to there is inexact."
    warn_of(blurred, pieces, f"{message} Try more components, or some noise on every state.")


def _lost_in_merging(family: MixtureFamily, children: Components) -> Tensor:
    """The mean divergence of a child from its group."""

    def narrowness(parts: Components) -> Tensor:
        sizes = log_det(family.component.unpack(parts.density)[0].whitener)
        return parts.total(parts.shares(parts.log_weight) * sizes)

    return narrowness(children) - narrowness(family.live(family.merged(children)[0]))


def _smoothed_before(family: MixtureFamily, link: _Link, smoothed: Tensor) -> Tensor:
    """Each smoothed component is cut into nodes, and each node is shared out among the children."""
    each, log_weight = family.slots(smoothed, trimmed=True)
    component, (z, weights) = family.component, moderate(family.d).like(each).rule
    frame, mass = component.unpack(each)[0], (log_weight.exp().unsqueeze(-1) * weights).flatten(1).unsqueeze(1)
    widths = (_WIDTH * frame.covariance).flatten(2).repeat_interleave(len(z), 1)
    moments, width = torch.zeros(()), torch.zeros(())
    for block, white, odds in _seen_by_children(component, link, frame.place(z * (1 - _WIDTH) ** 0.5).flatten(1, 2)):
        shares, rows = odds.softmax(1) * mass[..., block], torch.nn.functional.pad(white, (0, 0, 1, 0), value=1)
        moments, width = moments + (rows * shares.unsqueeze(2)) @ rows.mT, width + shares @ widths[:, block]
    moments, width = (x[link.ends.owner, link.ends.layout()[2]] for x in (moments, width))

    kept = (moments[:, 0, 0] > _LIGHTEST).nonzero()[:, 0]
    children, before = link.ends.take(kept), Frame(*(x[kept] for x in link.before))
    whitener = component.unpack(children.density)[0].whitener
    second = moments[kept, 1:, 1:] + whitener.mT @ width[kept].view_as(whitener) @ whitener
    ends, log_mass = pooled(
        component, torch.cat([moments[kept, 0], component.triangle.vecs(second)], -1), children.density
    )
    end = component.unpack(ends)[0]
    mean, root = backward.smoother(None, end.mean.unsqueeze(1), end.root, *(x[kept] for x in link.kernel))
    mean, shrinking = component.confine(before, mean[:, 0], torch.linalg.vector_norm(root, dim=-2))
    starts = component.pack(mean, invert_lower(root * shrinking.unsqueeze(-2)))
    return family.merged(children._replace(density=starts, log_weight=log_mass))[0]


def _drawn_before(family: GaussianFamily, link: _Link, x: Tensor) -> Tensor:
    """For draws `(rows, samples, d)` at the link's end."""
    sizes, starts, _ = link.ends.layout()
    start, end, gain, spread, noise = link.kernel
    root, found = backward.root_of(spread, noise), []
    for block, _, odds in _seen_by_children(family, link, x):
        below = odds.softmax(1).cumsum(1) < torch.rand_like(odds[:, :1])
        chosen = starts.unsqueeze(1) + below.sum(1).minimum(sizes.unsqueeze(1) - 1)
        mean = start[chosen, 0] + vecmat(x[:, block] - end[chosen, 0], gain[chosen])
        std, step = torch.linalg.vector_norm(root, dim=-2)[chosen], vecmat(torch.randn_like(mean), root[chosen])
        mean, shrinking = family.confine(Frame(*(part[chosen] for part in link.before)), mean, std)
        found.append(family.from_normal(mean, std * shrinking, step / std))
    return torch.cat(found, 1)


def _seen_by_children(family: GaussianFamily, link: _Link, x: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """For each block of the points x: their z `(rows, children, d, points)`, and the log of weight times density."""
    ends, n = link.ends, int(link.ends.layout()[0].max())
    frame = family.unpack(ends.density)[0]
    mean, whitener = (ends.padded(part, 0, n) for part in (frame.mean.unsqueeze(-1), frame.whitener.mT))
    level = ends.padded(ends.log_weight + log_det(frame.whitener), -torch.inf, n).unsqueeze(-1)
    size = 1 + _BLOCK // (len(x) * family.d * max(n, family.d))
    for block in (slice(first, first + size) for first in range(0, x.shape[1], size)):
        white = whitener @ (x[:, None, block].mT - mean)
        yield block, white, level - white.square().sum(2) / 2
