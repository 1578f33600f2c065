"""A mixture's states given all readings, by going back through the rounds of each interval.

A state at a round's end came from one of that round's children, each as likely as its weighted density there. Given
the child, the Gaussian smoother's kernel leads back to the round's start.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._algebra.linalg import invert_lower, log_det, vecmat
from ..._algebra.nodes import moderate
from ..._families.frame import Frame
from ..._families.gaussian import GaussianFamily
from ..._families.mixture.components import Components
from ..._families.mixture.family import MixtureFamily
from ..._families.mixture.merging import features, pooled
from ..crossing import backward
from ..crossing.interval import Interval
from ..data import Data
from .steps import MixedSteps

_WIDTH = 0.1  # the share of a smoothed component's variance that each of its nodes keeps, so that no child's is zero
_LIGHTEST = 1e-14  # a child that gets less of the smoothed mass is left out
_BLOCK = 2**22  # about this many pairs of a point and a child are held at once


class _Link(NamedTuple):
    """A jump or a round, of the sequences in `rows`. The rest has a row for each child."""

    rows: Tensor
    ends: Components  # in float64
    before: Frame
    kernel: tuple[Tensor, ...]  # from `backward.kernel`


def by_recursion(steps: MixedSteps, data: Data, filtered: Tensor, status: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and covariance at each step in float64. On the way, the smoothed density is a mixture too."""
    family, smoothed = steps.in_double(), filtered[:, -1].double()
    found = [family.moments(smoothed)]
    for links in _rows_backwards(steps, data, filtered, status):
        for link in links:
            smoothed = smoothed.index_copy(0, link.rows, _smoothed_before(family, link, smoothed[link.rows]))
        found.append(family.moments(smoothed))
    mean, _, covariance = (torch.stack(x[::-1], 1) for x in zip(*found, strict=True))
    return mean, covariance


def paths(steps: MixedSteps, data: Data, filtered: Tensor, status: Tensor, samples: int) -> Tensor:
    """Draws `(samples, B, T, d)` in float64, from the last step backwards."""
    x = steps.family.distribution(filtered[:, -1].double()).sample(torch.Size([samples])).transpose(0, 1)
    found = [x]
    for links in _rows_backwards(steps, data, filtered, status):
        for link in links:
            x = x.index_copy(0, link.rows, _drawn_before(steps.family.component, link, x[link.rows]))
        found.append(x)
    return torch.stack(found[::-1], 1).movedim(2, 0)


def _rows_backwards(steps: MixedSteps, data: Data, filtered: Tensor, status: Tensor) -> Iterator[list[_Link]]:
    """For each row but the last, its links to the next, the last first. They are crossed again to find those."""
    kernel, crossing, links = steps.automatic_each.wrap(backward.kernel), steps.automatic_each.constants, list[_Link]()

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
        yield links[::-1]
        links.clear()


def _smoothed_before(family: MixtureFamily, link: _Link, smoothed: Tensor) -> Tensor:
    """Each smoothed component is cut into nodes, and each node is shared out among the children."""
    each, log_weight = family.slots(smoothed, trimmed=True)
    component, (z, weights), reference = family.component, moderate(family.d).like(each).rule, each[:, 0]
    frame, around = component.unpack(each)[0], component.unpack(reference)[0]
    points = around.whiten(frame.place(z * (1 - _WIDTH) ** 0.5).flatten(1, 2))
    mass, thin = (log_weight.exp().unsqueeze(-1) * weights).flatten(1).unsqueeze(-1), _statistics(component, points)
    root = frame.root @ around.whitener.unsqueeze(1)
    width = torch.nn.functional.pad(component.triangle.vecs(root.mT @ root) * _WIDTH, (1 + family.d, 0))
    terms = (thin + width.repeat_interleave(len(z), 1)) * mass
    sums = sum(odds.softmax(-1).mT @ terms[:, block] for block, odds in _log_odds(component, link, reference, thin))
    sums = torch.as_tensor(sums)[link.ends.owner, link.ends.layout()[2]]

    kept = (sums[:, 0] > _LIGHTEST).nonzero()[:, 0]
    children, before = link.ends.take(kept), Frame(*(x[kept] for x in link.before))
    ends, log_mass = pooled(component, sums[kept], reference[children.owner])
    end = component.unpack(ends)[0]
    mean, root = backward.smoother(None, end.mean.unsqueeze(1), end.root, *(x[kept] for x in link.kernel))
    mean, shrinking = component.confine(before, mean[:, 0], torch.linalg.vector_norm(root, dim=-2))
    starts = component.pack(mean, invert_lower(root * shrinking.unsqueeze(-2)))
    return family.merged(children._replace(density=starts, log_weight=log_mass))[0]


def _drawn_before(family: GaussianFamily, link: _Link, x: Tensor) -> Tensor:
    """For draws `(rows, samples, d)` at the link's end."""
    starts = link.ends.layout()[1]
    statistics = _statistics(family, family.unpack(reference := link.ends.density[starts])[0].whiten(x))
    start, end, gain, spread, noise = link.kernel
    root, found = backward.root_of(spread, noise), []
    for block, odds in _log_odds(family, link, reference, statistics):
        chosen = starts.unsqueeze(1) + (odds - torch.empty_like(odds).exponential_().log()).argmax(-1)
        mean = start[chosen, 0] + vecmat(x[:, block] - end[chosen, 0], gain[chosen])
        std, step = torch.linalg.vector_norm(root, dim=-2)[chosen], vecmat(torch.randn_like(mean), root[chosen])
        mean, shrinking = family.confine(Frame(*(part[chosen] for part in link.before)), mean, std)
        found.append(family.from_normal(mean, std * shrinking, step / std))
    return torch.cat(found, 1)


def _statistics(family: GaussianFamily, z: Tensor) -> Tensor:
    """The s of `features`, for points."""
    return torch.cat(
        [torch.ones_like(z[..., :1]), z, z[..., family.triangle.rows] * z[..., family.triangle.columns]], -1
    )


def _log_odds(
    family: GaussianFamily, link: _Link, reference: Tensor, statistics: Tensor
) -> Iterator[tuple[slice, Tensor]]:
    """For each block of the points, each child's log-weight plus its log-density there: `(rows, points, children)`."""
    ends, n = link.ends, int(link.ends.layout()[0].max())
    natural = ends.padded(features(family, ends.density, reference[ends.owner])[0].chunk(2, -1)[1], 0, n)
    level = ends.padded(ends.log_weight + log_det(family.unpack(ends.density)[0].whitener), -torch.inf, n)
    size = 1 + _BLOCK // (len(level) * max(n, family.d**2))
    for block in (slice(first, first + size) for first in range(0, statistics.shape[1], size)):
        yield block, level.unsqueeze(1).baddbmm(statistics[:, block], natural.mT, alpha=-1)
