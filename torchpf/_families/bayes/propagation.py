"""Bayes' rule for channels that read several predictors, one each: expectation propagation (EP), with a correction.

EP replaces each predictor's likelihood by a Gaussian factor, or *site*, so that the prior times all sites is a normal
density q. It takes each site out, integrates the true likelihood on the line in its place, and moves the site until q
has the same mean and variance there. That costs k integrals in one dimension, and is exact for independent predictors.

The true posterior is q ∏ⱼ rⱼ(vⱼ), where vⱼ is predictor j whitened by q, and rⱼ is the ratio of those two marginals. In
Hermite polynomials rⱼ = Σₙ aⱼₙ Heₙ / n!, and by Mehler's formula a pair with correlation ρ has

    E[rᵢ rⱼ] = 1 + Σₙ aᵢₙ aⱼₙ ρⁿ / n!

The correction adds up all pairs, for the evidence and both moments. Its own size tells how much is still left out.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from numpy.polynomial.hermite_e import herme2poly
from torch import Tensor

from ..._algebra.frame import Frame
from ..._algebra.linalg import cholesky, identity, invert_lower, log_det, matmul
from ..._compiler.control import repeat, select
from .lines import Normals, Separable, integrate

ORDER = 8  # of the highest moment
_HERMITE = [np.pad(herme2poly([0] * n + [1]), (0, ORDER - n)).tolist() for n in range(1, ORDER + 1)]
_MOST_SWEEPS = 30
_CONVERGED = {torch.float64: 1e-3, torch.float32: 1e-2}  # on a₁ and a₂, which the correction then takes in
_MOST_PRECISION = 1e12  # of a site. Beyond this, rounding swamps the prior beside it.
_TRIPLES = 0.05  # the weight of triples in the estimated error, as measured against exact grids
_HOPELESS = 0.3  # an estimated error at which the correction is no better than none


class Predictors(NamedTuple):
    """s = mean + std · (z directions), for the prior's z ~ N(0, I). Vectors are `(batch, 1, k)`."""

    mean: Tensor
    std: Tensor
    directions: Float[Tensor, "batch d k"]  # of length 1
    constant: Tensor  # whether it does not vary with z. Its direction is then 0, and `std` is a tiny stand-in.


class Approximation(NamedTuple):
    frame: Frame  # the posterior
    log_evidence: Tensor
    error: Tensor  # estimated, in the log-evidence and in deviations. It is infinite if there is no telling.
    coefficients: Any = None  # `(batch, ORDER, k)`, the a of each predictor


class _Sites(NamedTuple):
    """Factors exp(shift · u − precision · u² / 2), where u = z directions."""

    precision: Tensor
    shift: Tensor


class _Fit(NamedTuple):
    frame: Frame  # q
    marginal: Normals  # of u under q
    cavity: Normals  # the same without its own site


class _Sweep(NamedTuple):
    sites: _Sites
    following: _Sites
    log_evidence: Tensor  # of each predictor under its cavity
    coefficients: Float[Tensor, "batch order k"]  # a₁, a₂, ...
    mismatch: Tensor
    rate: Tensor  # the share of a full step that the sites take
    rounds: Tensor


def propagate(sensor: Separable, reading: Any, predictors: Predictors) -> Approximation:
    zero = torch.zeros_like(predictors.mean)
    none, flat = _Sites(zero, zero), zero[:, 0, 0]
    start = _Sweep(none, none, zero, zero.repeat(1, ORDER, 1), flat + torch.inf, flat + 1, flat)
    last = repeat(flat == 0, functools.partial(_sweep, sensor), start, predictors, reading)
    frame, marginal, cavity = _fit(last.sites, predictors)
    # The sites cancel from EP's evidence if each density is taken at q's mean.
    own = last.log_evidence + ((marginal.mean - cavity.mean) / cavity.std).square() / 2
    own = own + (cavity.std / marginal.std).log()
    log_evidence = own.sum((1, 2)) - frame.mean.square().sum(-1) / 2 + log_det(frame.root)
    found = _correction(matmul(frame.root, predictors.directions) / marginal.std, last.coefficients)
    trusted = (last.mismatch < _CONVERGED[reading.y.dtype]) & (last.sites.precision.amax((1, 2)) < _MOST_PRECISION)
    error = torch.where(trusted, found.error, torch.inf)
    return Approximation(frame.compose(found.frame), log_evidence + found.log_evidence, error, last.coefficients)


def _fit(sites: _Sites, predictors: Predictors) -> _Fit:
    directions = predictors.directions
    whitener = cholesky(identity(directions.mT) + matmul(directions * sites.precision, directions.mT))
    spread = matmul(root := invert_lower(whitener), directions)
    mean = matmul(matmul(sites.shift, spread.mT), root)
    centre = matmul(mean, directions)
    variance = torch.where(predictors.constant, 1, spread.square().sum(1, keepdim=True))
    without = (variance.reciprocal() - sites.precision).reciprocal()
    cavity = Normals(centre - without * (sites.shift - sites.precision * centre), without.sqrt())
    return _Fit(Frame(mean[:, 0], whitener, root), Normals(centre, variance.sqrt()), cavity)


def _sweep(sensor: Separable, before: _Sweep, predictors: Predictors, reading: Any) -> tuple[Tensor, _Sweep]:
    """Integrates all predictors under their cavities, and then moves all sites at once."""
    _, marginal, cavity = _fit(sites := before.following, predictors)
    prior, origin = (Normals(predictors.mean + predictors.std * m, predictors.std * s) for m, s in (cavity, marginal))
    found = integrate(sensor, reading, prior, origin, ORDER)
    hermite = found.moments.new_tensor(_HERMITE)
    coefficients = hermite[:, :1] + hermite[:, 1:] @ found.moments
    mismatch = torch.where(predictors.constant, 0, coefficients[:, :2].detach()).square().sum((1, 2)).sqrt()
    mismatch = torch.where(found.accurate, mismatch, torch.nan)
    # Sites that overshoot together take shorter steps. The first sweeps tell nothing of that.
    rate = before.rate.detach() * torch.where((before.rounds > 2) & (mismatch > 0.8 * before.mismatch), 0.7, 1.0)

    mean, second = found.moments[:, :1], found.moments[:, 1:2]
    variance = second - mean.square()
    precision = (variance.reciprocal() - 1) / marginal.std.square()
    shift = mean / (variance * marginal.std) + precision * marginal.mean
    share = torch.where(predictors.constant, 0, rate[:, None, None])
    following = _Sites(sites.precision + share * precision, sites.shift + share * shift)
    # An outlier's site widens q. If together they leave no density, they keep only their slopes at the mean.
    with torch.no_grad():
        proper = (_fit(following, predictors).cavity.std < torch.inf).all(2)[:, 0]
    excess = following.precision.clamp(max=0)
    flattened = _Sites(following.precision - excess, following.shift - excess * (marginal.mean + marginal.std * mean))
    following = select(proper, following, flattened)
    going = (mismatch >= _CONVERGED[reading.y.dtype]) & (before.rounds < _MOST_SWEEPS)
    return going, _Sweep(sites, following, found.log_evidence, coefficients, mismatch, rate, before.rounds + 1)


def _correction(directions: Float[Tensor, "batch d k"], a: Float[Tensor, "batch order k"]) -> Approximation:
    """The posterior in q's whitened coordinates, where the predictors have these unit directions.

    Its moments follow from derivatives in v of the sum over pairs, and each derivative raises the index of a by one.
    """
    correlation = matmul(directions.mT, directions) * (1 - identity(directions))
    weights = exponential_terms(correlation, ORDER - 2)[:, 1:]
    own, once, twice = a[:, :-2], a[:, 1:-1], a[:, 2:]
    others = (weights * own.unsqueeze(2)).sum(3)
    pairs, slopes, bends = (own * others).sum(2) / 2, once * others, twice * others
    crossed = weights * once.unsqueeze(2) * once.unsqueeze(3)

    def moments(slope: Tensor, bend: Tensor, cross: Tensor) -> tuple[Tensor, Tensor]:
        shift = matmul(slope.unsqueeze(1), directions.mT)[:, 0]
        return shift, matmul(directions * bend.unsqueeze(1) + matmul(directions, cross), directions.mT)

    def size(log_evidence: Tensor, shift: Tensor, change: Tensor) -> Tensor:
        return (log_evidence.square() + shift.square().sum(1) + change.square().sum((1, 2)) / 4).sqrt().detach()

    gain = pairs.sum(1)
    shift, change = moments(a[:, 0] + slopes.sum(1), a[:, 1] - a[:, 0].square() + bends.sum(1), crossed.sum(1))
    with torch.no_grad():
        tail = size(pairs[:, -1], *moments(slopes[:, -1], bends[:, -1], crossed[:, -1]))
        whole = size(gain, *moments(slopes.sum(1), bends.sum(1), crossed.sum(1)))
        # Each predictor also couples the pairs among the others. The largest such terms go as a₃ a₃ a₄ ρ⁴.
        strength = a[:, 2:4].abs().sum(1, keepdim=True)
        links = correlation.square() * strength
        triples = (strength[:, 0] * (links.sum(2).square() - links.square().sum(2))).sum(1)
        error = tail + whole**2 + _TRIPLES * triples
    gain, shift, change = (select(error < _HOPELESS, x, torch.zeros_like(x)) for x in (gain, shift, change))
    return Approximation(Frame.of_moments(shift, identity(shift) + change), gain, error)


def exponential_terms(x: Tensor, degree: int) -> Tensor:
    """xⁿ / n! for n from 0 to the degree, along a new second dimension."""
    found = [torch.ones_like(x)]
    for n in range(1, degree + 1):
        found.append(found[-1] * x * (1 / n))
    return torch.stack(found, 1)
