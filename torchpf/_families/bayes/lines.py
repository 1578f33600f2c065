"""Bayes' rule for each of a sensor's predictors alone: integrals on a line, by loops that can be compiled.

A coarse search finds the likelihood's peak c and the posterior's width w there. The trapezoid rule then runs in τ,
where u = c + 2w sinh τ, so its nodes are dense on the peak and still cover the prior. It converges so fast that the
difference between the even and the odd nodes vouches for it. If that is too large, the next attempt has more nodes.

Here u is a predictor in deviations from its prior mean. Tensors are `(batch, nodes or 1, k)`, in float64.
"""

import functools
import math
from typing import Any, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor

from ..._bundles import map_tensors
from ..._compiler.control import repeat
from ..._model.channels import Terms

_PROBES, _FIRST_SPACING, _MOST_SEARCHES = 17, 0.75, 40
_RESOLVED = 6.0  # a second difference of the log-posterior, below which the probes show its width
_BLOCK, _STEP = 32, 0.22  # the nodes that are evaluated at once, and their greatest spacing in τ
_MOST_BLOCKS = 24
_TOLERANCE = {torch.float64: 2e-4, torch.float32: 2e-3}  # on half the nodes. The error of all is about its square.
_NEGLIGIBLE, _NOTABLE = 22.0, 14.0  # in logarithms below the peak: where the nodes end, and what they must not miss
_NARROW = 4.0  # a second difference of the misfit, beyond which a peak can hide between nodes
_LOWEST = -1e300


@runtime_checkable
class Separable(Protocol):
    """A likelihood whose channels each read one predictor. See `Channels`. A reading is a bundle that has a `y`."""

    @property
    def heavy_tailed(self) -> bool: ...

    def terms(self, reading: Any, s: Tensor, /) -> Terms: ...

    def totals(self, values: Tensor, /) -> Tensor: ...


class Normals(NamedTuple):
    """A normal density for each predictor."""

    mean: Tensor
    std: Tensor


class Integrals(NamedTuple):
    log_evidence: Tensor
    moments: Tensor  # (batch, order, k): the posterior means of v, v², ..., for v = (s − origin.mean) / origin.std
    origin: Normals
    accurate: Tensor  # (batch,)


class _Peak(NamedTuple):
    centre: Tensor
    width: Tensor
    height: Tensor  # the greatest log-likelihood − u²/2 that was seen
    ceiling: Tensor  # the greatest of `Terms.ceiling`

    @property
    def reach(self) -> Tensor:
        """Beyond this |u|, not even a perfect fit could make up for the prior."""
        return (2 * (self.ceiling - self.height - self.width.log() + _NEGLIGIBLE)).sqrt()


class _Search(NamedTuple):
    middle: Tensor  # of the next probes
    spacing: Tensor
    peak: _Peak
    rounds: Tensor


class _Rule(NamedTuple):
    peak: _Peak
    low: Tensor  # τ runs from here
    span: Tensor
    prior: Normals
    origin: Normals


class _Sums(NamedTuple):
    done: Tensor  # (batch,), in blocks
    powers: Tensor  # of the mass times 1, v, v², ...
    alternating: Tensor  # the first three of those, with the odd nodes negated
    hidden: Tensor  # the second difference at the narrowest peak that the nodes may have missed, or 0


class _Attempt(NamedTuple):
    blocks: Tensor  # (batch,), for the next one
    powers: Tensor
    accurate: Tensor


def integrate(sensor: Separable, reading: Any, prior: Normals, origin: Normals | None, order: int) -> Integrals:
    """Each predictor's evidence and moments under its own channels. The `origin` defaults to the peak."""
    fixed = map_tensors(Tensor.detach, prior)
    with torch.no_grad():
        peak = map_tensors(Tensor.detach, _find_peak(sensor, reading, fixed))
        low, high = (_asinh((end - peak.centre) / (2 * peak.width)) for end in (-peak.reach, peak.reach))
        blocks = ((high - low).amax((1, 2)) / (_BLOCK * _STEP)).ceil()
    origin = origin or Normals(fixed.mean + fixed.std * peak.centre, fixed.std * peak.width)
    rule, going = _Rule(peak, low, high - low, prior, origin), blocks <= _MOST_BLOCKS
    first = _Attempt(blocks, torch.ones_like(low).repeat(1, order + 1, 1), torch.zeros_like(going))
    found = repeat(going, functools.partial(_attempt, sensor), first, rule, reading)
    mass, powers = found.powers.split([1, order], 1)
    return Integrals(mass.log() + peak.height - math.log(2 * math.pi) / 2, powers / mass, origin, found.accurate)


def _asinh(x: Tensor) -> Tensor:
    return x.sign() * (x.abs() + (1 + x.square()).sqrt()).log()


def _find_peak(sensor: Separable, reading: Any, prior: Normals) -> _Peak:
    zero = torch.zeros_like(prior.mean)
    start = _Search(zero, zero + _FIRST_SPACING, _Peak(zero, zero + 1, zero + _LOWEST, zero + _LOWEST), zero[:, 0, 0])
    return repeat(start.rounds == 0, functools.partial(_search, sensor), start, prior, reading).peak


def _search(sensor: Separable, before: _Search, prior: Normals, reading: Any) -> tuple[Tensor, _Search]:
    """Moves the probes outwards if the best is at their end, and otherwise closes in on it until they resolve it.

    They climb the misfit, which leads to a narrow peak even where heavy tails show no sign of it.
    """
    offsets = (torch.arange(_PROBES, dtype=torch.float64, device=prior.mean.device) - _PROBES // 2).unsqueeze(-1)
    u = before.middle + before.spacing * offsets
    log_density, ceiling, misfit = map(sensor.totals, sensor.terms(reading, prior.mean + prior.std * u))
    log_prior = u.square() * -0.5
    height = _finite(log_density + log_prior).amax(1, keepdim=True).maximum(before.peak.height)
    guide = _finite(ceiling - misfit + log_prior) + 1e-6 * offsets  # so that rounding does not choose between twins
    best = guide == (top := guide.amax(1, keepdim=True))

    def at_best(values: Tensor) -> Tensor:
        return torch.where(best[:, 1:-1], values, 0).sum(1, keepdim=True)

    position = torch.where(best, u, _LOWEST).amax(1, keepdim=True)
    left, right = top - at_best(guide[:, :-2]), top - at_best(guide[:, 2:])
    at_end, bend = best[:, :1] | best[:, -1:], (left + right).maximum(before.spacing.square())
    ceiling = _finite(ceiling).amax(1, keepdim=True).maximum(before.peak.ceiling)
    resolved = ~at_end & (bend < _RESOLVED)
    centre = torch.where(resolved, position + before.spacing * (left - right) / (2 * bend), 0)
    peak = _Peak(centre, torch.where(resolved, before.spacing / bend.sqrt(), 1), height, ceiling)
    # An outlier's peak may lie too far out to count. Then the nodes stay on the prior.
    too_far = position.abs() - before.spacing > peak.reach
    peak = peak._replace(centre=centre.masked_fill(too_far, 0), width=peak.width.masked_fill(too_far, 1))
    going = ~(resolved | too_far) & (top > _LOWEST)
    spacing = before.spacing * torch.where(at_end, 2.0, 0.125)
    after = torch.where(going, position, before.middle), torch.where(going, spacing, before.spacing)
    return going.any(2)[:, 0] & (before.rounds < _MOST_SEARCHES), _Search(*after, peak, before.rounds + 1)


def _finite(values: Tensor) -> Tensor:
    return torch.where(values.abs() < -_LOWEST, values, _LOWEST)


def _attempt(sensor: Separable, before: _Attempt, rule: _Rule, reading: Any) -> tuple[Tensor, _Attempt]:
    blocks, zeros = before.blocks.detach(), torch.zeros_like(before.powers)
    start = _Sums(torch.zeros_like(blocks), zeros, zeros[:, :3].clone(), zeros[:, :1].clone())
    sums = repeat(blocks > 0, functools.partial(_add_block, sensor), start, blocks, rule, reading)
    with torch.no_grad():
        mass, powers = sums.powers[:, :1], sums.powers[:, 1:3]
        (mean, second), (a, b, c) = (powers / mass).split(1, 1), (sums.alternating / mass).split(1, 1)
        variance = second - mean.square()
        error = a.abs() + (b - mean * a).abs() / variance.sqrt() + (c - 2 * mean * b + mean**2 * a).abs() / variance
        hidden = sums.hidden.amax((1, 2))
        accurate = (error < _TOLERANCE[reading.y.dtype]).all(2)[:, 0] & (hidden == 0)
        blocks = (blocks * (2 * hidden / _NARROW).sqrt().ceil().clamp(min=2)).detach()
        going = ~accurate & (blocks <= _MOST_BLOCKS) & (mass < torch.inf).all(2)[:, 0]
    return going, _Attempt(blocks, sums.powers, accurate)


def _add_block(sensor: Separable, sums: _Sums, blocks: Tensor, rule: _Rule, reading: Any) -> tuple[Tensor, _Sums]:
    """The nodes stay where they are in s when the prior is differentiated. One more at each end serves `_hidden`."""
    (peak, low, span, prior, origin), fixed = rule, map_tensors(Tensor.detach, rule.prior)
    counts = torch.arange(_BLOCK + 2, dtype=torch.float64, device=low.device).unsqueeze(-1)
    step = span / (_BLOCK * blocks[:, None, None])
    growth = (low + step * (_BLOCK * sums.done.detach()[:, None, None] - 0.5 + counts)).exp()
    rising, falling = peak.width * growth, peak.width / growth
    u = peak.centre + rising - falling
    terms = sensor.terms(reading, fixed.mean + (offset := fixed.std * u))

    def whitened(density: Normals) -> Tensor:
        scale = density.std.reciprocal()
        return (fixed.mean - density.mean) * scale + offset[:, 1:-1] * scale

    log_density = sensor.totals(terms.log_density)[:, 1:-1]
    log_mass = log_density - whitened(prior).square() / 2 - peak.height
    # A likelihood of exactly zero has no gradient, so it is left to the adaptive update.
    log_mass = torch.where(log_density > -torch.inf, log_mass, torch.nan)
    powers, v = [log_mass.exp() * (rising + falling)[:, 1:-1]], whitened(origin)
    for _ in range(sums.powers.shape[1] - 1):
        powers.append(powers[-1] * v)
    volume, stacked = step * fixed.std / prior.std, torch.stack(powers, 1)
    with torch.no_grad():
        alternating = sums.alternating + (stacked[:, :3] * (1 - 2 * (counts[1:-1] % 2))).sum(2) * volume
        hidden = sums.hidden.maximum(_hidden(sensor, terms.misfit, u, peak))
        # Only a ceiling that rises outwards, as where the scale depends on s, can leave mass near the ends.
        beyond = (u[:, 1:-1].square() > peak.reach.square() - 8) & (log_mass > -_NOTABLE)
        hidden = torch.where(beyond.any(1, keepdim=True), torch.inf, hidden)
    after = _Sums(sums.done + 1, sums.powers + stacked.sum(2) * volume, alternating, hidden)
    return after.done < blocks, after


def _hidden(sensor: Separable, misfit: Tensor, u: Tensor, peak: _Peak) -> Tensor:
    """The greatest second difference at a dip of the misfit that is narrow, and could be deep enough to count."""
    if not sensor.heavy_tailed:  # the channels then make one peak, and not one each
        misfit = sensor.totals(misfit)
    middle = misfit[:, 1:-1]
    left, right = misfit[:, :-2] - middle, misfit[:, 2:] - middle
    bend = torch.where((left.minimum(right) >= 0) & (left + right > _NARROW), left + right, 0)
    nearest = u[:, :-2].abs().minimum(u[:, 2:].abs())
    room = peak.ceiling - peak.height + _NOTABLE - nearest.square() / 2
    if sensor.heavy_tailed:
        bend = sensor.totals(bend)
    else:
        room = room - (middle - bend).clamp(min=0)
    return torch.where(room > 0, bend, 0).amax(1, keepdim=True)
