"""Finds where a run of censored readings has led one Gaussian astray.

A censored reading cuts the density off at the limit. The Gaussian with the same moments has a tail there again, which
the next reading cuts off anew. So unless noise or motion blurs the cut in between, the filter counts it many times.

Along a run, the channel's noiseless value is taken as a chain with the filter's own means, deviations and correlations.
That chain is filtered again on points that keep its shape, and the two results are compared.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._algebra.linalg import matmul
from ..._bundles import map_tensors
from ..._model.calling import Reading
from ..._model.sensor import GaussianNoise
from ..._model.tails import above
from ..moves import Problem
from .normal import NormalFamily
from .smoother import Passage, Propagation, kernel, moment_equations

_MOST_NARROWING, _MOST_SHIFT = 0.13, 0.25  # errors in the deviation and in the mean, as fractions of the true deviation
_MOST_RUNS = 16  # only this many are filtered again: those that cut the most, and remember it best
_POINTS, _FEWEST = 512, 32  # if a reading leaves fewer points than that, it is too surprising to follow
_GOLDEN = (5**0.5 - 1) / 2
_BLOCK = 2**18  # about this many entries of densities are looked at at once


class _Links(NamedTuple):
    """For each row of a run. Lengths are in the predicted deviations of the channel's noiseless value."""

    side: Tensor  # −1 or 1 for the limit that the reading is at, and 0 if there is no reading
    edge: Tensor  # how far past the prediction that limit is
    noise: Tensor
    memory: Tensor  # the correlation with the value at the row before, after that row's reading
    narrowing: Tensor  # the factor by which the row's whole reading, on all channels, narrows the value


@torch.no_grad()
def misled(family: NormalFamily, problem: Problem, predicted: Tensor, filtered: Tensor, lost: Tensor) -> Tensor:
    """A mask `(B, rows)` with the first row at which each of the worst runs has a wrong mean or deviation."""
    data, found = problem.timeline.data, torch.zeros_like(lost)
    censored = problem.censored(family) & ~lost.unsqueeze(-1)
    sequence, channel, row, run = _runs(censored.mT, data.observed.mT)
    repeated = pad(run[1:] == run[:-1], (1, 0))[: len(run)]

    # A run whose later readings hardly narrow the density cannot be far off.
    shrinking = (filtered - predicted)[sequence, row, family.d : 2 * family.d].sum(-1).double() * repeated
    kept = torch.bincount(run, shrinking)[run] > _MOST_NARROWING
    if not kept.any():
        return found
    sequence, channel, row, run, repeated, shrinking = (
        x[kept] for x in (sequence, channel, row, run, repeated, shrinking)
    )
    blocks = zip(*(x.split(1 + _BLOCK // filtered.shape[-1]) for x in (sequence, row, channel, repeated)), strict=True)
    links = map_tensors(lambda *x: torch.cat(x), *(_links(family, problem, predicted, filtered, *x) for x in blocks))

    _, run, lengths = run.unique_consecutive(return_inverse=True, return_counts=True)
    cuts = -_by_one_gaussian(links)[1].log() * links.memory.abs() ** 8
    worst = torch.bincount(run, cuts).topk(min(_MOST_RUNS, len(lengths))).indices
    wrong = _first_errors(links, (lengths.cumsum(0) - lengths)[worst], lengths[worst])
    found[sequence[wrong], row[wrong]] = True
    return found


def _runs(censored: Tensor, observed: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """From masks `(B, m, rows)`: the sequence, channel, row and run of each row in a run. Gaps do not end one."""
    steps = torch.arange(censored.shape[-1], device=censored.device)
    latest = torch.where(observed, steps, 0).cummax(-1).values
    following = torch.where(observed, steps, steps[-1]).flip(-1).cummin(-1).values.flip(-1)
    inside = censored.gather(-1, latest) & censored.gather(-1, following)
    first = inside & ~pad(inside[..., :-1], (1, 0))
    sequence, channel, row = inside.nonzero().unbind(1)
    return sequence, channel, row, first[inside].cumsum(0) - 1


def _links(
    family: NormalFamily,
    problem: Problem,
    predicted: Tensor,
    filtered: Tensor,
    sequence: Tensor,
    row: Tensor,
    channel: Tensor,
    repeated: Tensor,
) -> _Links:
    data, sensor, each = problem.timeline.data, problem.sensor, torch.arange(len(row), device=row.device)
    assert isinstance(sensor, GaussianNoise)

    def regression(rows: Tensor) -> tuple[Tensor, ...]:
        """The channel's slope in x as a column, and in z; its gap to the limit, its noise, and its side."""
        when, y, observed = map_tensors(lambda x: x[sequence, rows], (data.when, data.y, data.observed))
        frame = family.frame(predicted[sequence, rows].double())
        fit = family._regress(sensor, Reading(when, y, torch.ones_like(observed)), frame, None)
        assert fit.side is not None
        slope, noise = (
            fit.slope[each, :, channel].unsqueeze(-1),
            fit.std.square() + fit.weights @ fit.residuals.square(),
        )
        own = (x[each, channel] for x in (fit.innovation, noise.sqrt(), fit.side * observed))
        return matmul(frame.whitener, slope), slope, *own

    def spread(densities: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
        return matmul(family.frame(densities[sequence, rows].double()).root, columns)[..., 0]

    earlier = row - repeated.long()
    (columns, slope, gap, noise, side), (earlier_columns, *_) = regression(row), regression(earlier)
    jumping, at = map_tensors(lambda x: x[sequence, earlier], (data.given, data.when))
    moving, interval = map_tensors(lambda x: x[sequence, row], (data.moving, data.interval))
    passage = Passage(
        jumping & repeated & (problem.dynamics.jump_function is not None), at, moving & repeated, interval
    )
    gain = kernel(Propagation(moment_equations(family, problem)), filtered[sequence, earlier], passage).gain
    covariance = (spread(predicted, row, matmul(gain, earlier_columns)) * slope[..., 0]).sum(-1)
    std, earlier_std = slope.norm(dim=(-2, -1)), spread(filtered, earlier, earlier_columns).norm(dim=-1)
    memory = (covariance / (std * earlier_std)).nan_to_num(0).clamp(-1, 1) * repeated
    narrowing = spread(filtered, row, columns).norm(dim=-1) / std
    # A channel that does not depend on the state at a row, or is not finite there, says nothing of it.
    edge, noise = side * gap / std, noise / std
    usable = (edge + noise).isfinite()
    return _Links(side * usable, edge.where(usable, 0), noise.where(usable, 1), memory, narrowing.nan_to_num(1))


def _by_one_gaussian(links: _Links) -> tuple[Tensor, Tensor]:
    """The mean and deviation of N(0, 1) after each row's censored reading."""
    total = 1 + links.noise.square()
    tail = above(links.edge / total.sqrt())
    return links.side * tail.mean / total.sqrt(), (1 - links.side.abs() * (1 - tail.variance) / total).sqrt()


def _first_errors(links: _Links, starts: Tensor, lengths: Tensor) -> Tensor:
    """Filters runs side by side, until one of them is wrong. Gives the links at which they are.

    The points are sorted and drawn again at even steps, and their noise is a lattice, so none of this is random.
    """
    levels = (torch.arange(_POINTS, device=starts.device).double() + 0.5) / _POINTS
    normal, levels = torch.special.ndtri(levels), levels.repeat(len(starts), 1)
    lattice = normal[(torch.arange(_POINTS, device=starts.device) * _GOLDEN % 1).argsort().argsort()]
    means, stds = _by_one_gaussian(links)
    u, retained = normal.expand(len(starts), -1), torch.ones_like(levels[:, :1])
    for step in range(int(lengths.max())):
        index = starts + (lengths - 1).clamp(max=step)
        link, mean, std = map_tensors(lambda x, index=index: x[index].unsqueeze(-1), (links, means, stds))
        memory = link.memory * retained
        u = (memory * u + (1 - memory.square()).sqrt() * lattice.roll(step * 97) * (-1) ** step).sort(-1).values
        weights = torch.special.log_ndtr((link.side * u - link.edge) / link.noise).mul(link.side.abs()).softmax(-1)
        followed = weights.square().sum(-1, keepdim=True) < 1 / _FEWEST
        u = (u - mean) / std
        shift = (weights * u).sum(-1, keepdim=True)
        width = (weights * (u - shift).square()).sum(-1, keepdim=True).sqrt()
        wrong = followed & (((1 - width).abs() > _MOST_NARROWING * width) | (shift.abs() > _MOST_SHIFT * width))
        if (wrong := wrong[:, 0] & (step < lengths)).any():
            return index[wrong]
        drawn = torch.searchsorted(weights.cumsum(-1), levels).clamp(max=_POINTS - 1)
        # What other channels tell of the value leaves less of its shape to remember.
        u, retained = torch.where(followed, u.gather(-1, drawn), normal), (link.narrowing / std).clamp(max=1)
    return starts[:0]
