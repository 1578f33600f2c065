"""Each channel's mean and variance under a `Distribution`, whether or not torch has a formula for them."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch import distributions as D
from torch.distributions import Distribution, Transform, constraints

from .._bundles import map_tensors
from .._status import ModelError
from .distribution_density import log_prob
from .distributions import flat_transforms, is_discrete, is_elementwise, is_standard, name_of, support_of

_POINTS, _REACH = 65, 6.5  # a density is integrated at its median + its spread · sinh(u), on a grid of |u| ≤ 6.5
_PILOT, _MOVES = 33, 5  # the samples that give that median and spread, and how often the grid may then be moved
_ANGLES, _DRAWS = 32, 512  # the grid's points on a circle; and the samples that are used where no grid applies
_MISSED = 0.02  # how far from 1 the grid's total mass may be
_TAIL, _NEGLIGIBLE = -30.0, -60.0  # the log-masses below which a point counts as far tail, and is dropped
_UNSEEN = 1e-9  # a component of less weight may lack a moment, since the outermost quadrature nodes overflow
_UNCONVERGED = 3e-3  # if the far tail holds more than this share of a moment, that moment is taken not to exist


class _Points(NamedTuple):
    """A distribution as weighted points along a new first dimension."""

    weights: Tensor
    values: Tensor
    tail: Tensor | None = None  # for a grid, which points are in its far tail


class Components(NamedTuple):
    """Each channel as a mixture, whose components run along the first dimension. A moment may be ∞ or NaN."""

    weights: Tensor
    means: Tensor
    variances: Tensor


def components_of(dist: Any) -> Components:
    """In shape `(components, *batch, *event)`. A circular distribution's are points, so that they can be wrapped."""
    if is_standard(dist, D.Independent):
        return components_of(dist.base_dist)
    if is_standard(dist, D.MixtureSameFamily):
        return _flatten_mixture(dist, components_of(dist.component_distribution))
    if isinstance(dist, D.VonMises | D.Categorical):
        return _after_transforms(dist, [])
    try:
        return _broadcast(1.0, dist.mean.unsqueeze(0), dist.variance.unsqueeze(0))
    except NotImplementedError:
        pass
    if isinstance(dist, D.TransformedDistribution) and type(dist).log_prob is D.TransformedDistribution.log_prob:
        chain = flat_transforms(dist.transforms)
        if all(isinstance(transform, D.AffineTransform) for transform in chain):
            mixture = components_of(dist.base_dist)
            for transform in chain:
                mixture = _broadcast(mixture.weights, transform(mixture.means), mixture.variances * transform.scale**2)  # type: ignore[attr-defined]
            return mixture
        if all(map(is_elementwise, chain)) and support_of(dist) is not constraints.simplex:
            return _after_transforms(dist.base_dist, chain)
    return _after_transforms(dist, [])


def total_moments(mixture: Components, period: Tensor | None) -> tuple[Tensor, Tensor]:
    """The mixture's mean and variance, or ∞. With a period: the circular mean, and the mean square angle from it."""
    weights, no_mean, no_variance = mixture.weights, ~mixture.means.isfinite(), ~mixture.variances.isfinite()
    means, variances = mixture.means.masked_fill(no_mean, 0), mixture.variances.masked_fill(no_variance, 0)
    mean = (weights * means).sum(0)
    if period is not None:
        angle = (means - mean.detach()) * (2 * math.pi / period)
        offset = torch.atan2((weights * angle.sin()).sum(0), (weights * angle.cos()).sum(0))
        mean = mean.detach() + offset * period / (2 * math.pi)
    variance = (weights * (variances + wrapped(means - mean, period).square())).sum(0)
    no_mean, no_variance = (((flags & ~(weights < _UNSEEN)).any(0)) for flags in (no_mean, no_mean | no_variance))
    return mean.masked_fill(no_mean, math.inf), variance.masked_fill(no_variance, math.inf)


def wrapped(difference: Tensor, period: Tensor | None) -> Tensor:
    return difference if period is None else difference - period * (difference / period).detach().round()


def _broadcast(weights: Tensor | float, means: Tensor, variances: Tensor | float = 0.0) -> Components:
    like = {"dtype": means.dtype, "device": means.device}
    filled = (v if isinstance(v, Tensor) else torch.full((), v, **like) for v in (weights, means, variances))  # type: ignore[call-overload]
    return Components(*torch.broadcast_tensors(*filled))


def _flatten_mixture(dist: Any, mixture: Components) -> Components:
    shares = dist.mixture_distribution.probs
    mixture = mixture._replace(weights=mixture.weights * shares.reshape(shares.shape + (1,) * len(dist.event_shape)))
    return map_tensors(lambda x: x.movedim(shares.ndim, 0).flatten(0, 1), mixture)


def _after_transforms(dist: Any, chain: list[Transform]) -> Components:
    """The components after elementwise transforms, found by transforming weighted points."""
    points = _points(dist)
    weights, values, tail = points.weights, D.ComposeTransform(chain)(points.values), points.tail
    mixture = _broadcast(weights, values)
    if tail is None:
        return mixture
    mean, variance = total_moments(mixture, None)
    with torch.no_grad():
        distance = (values - mean).abs()
        mean_lost, variance_lost = (
            (terms * tail).sum(0) > _UNCONVERGED * terms.sum(0) for terms in (weights * distance, weights * distance**2)
        )
        if isinstance(chain[-1].codomain if chain else support_of(dist), constraints.interval):
            mean_lost = variance_lost = (weights * tail).sum(0) > _MISSED  # bounded values have every moment
    mean, variance = mean.masked_fill(mean_lost, math.inf), variance.masked_fill(variance_lost, math.inf)
    return _broadcast(1.0, mean[None], variance[None])


def _points(dist: Any) -> _Points:
    if is_standard(dist, D.Independent):
        return _points(dist.base_dist)
    if is_standard(dist, D.MixtureSameFamily):
        each = _points(dist.component_distribution)
        flags = 0.0 if each.tail is None else each.tail.to(each.values)  # reshaped as if they were variances
        mixed = _flatten_mixture(dist, _broadcast(each.weights, each.values, flags))
        return _Points(mixed.weights, mixed.means, None if each.tail is None else mixed.variances > 0)
    chain = flat_transforms(dist.transforms) if is_standard(dist, D.TransformedDistribution) else None
    if chain is not None and all(map(is_elementwise, chain)):
        base = _points(dist.base_dist)
        return base._replace(values=D.ComposeTransform(chain)(base.values))
    if is_standard(dist, D.MultivariateNormal) or is_standard(dist, D.LowRankMultivariateNormal):
        return _points(D.Normal(dist.mean, dist.stddev))
    if isinstance(dist, D.VonMises):
        reach = 7 / dist.concentration.detach().sqrt().clamp(min=7 / math.pi)
        angle = reach * _linspace(1 - 1 / _ANGLES, _ANGLES, reach)
        return _Points((-2 * dist.concentration * (angle / 2).sin().square()).softmax(0), dist.loc + angle)
    if isinstance(dist, D.Categorical):
        weights = dist.probs.movedim(-1, 0)
        return _Points(weights, dist.enumerate_support().to(weights))
    support = support_of(dist)
    if not dist.event_shape and not is_discrete(dist) and support is not None:
        return _grid(dist, support)
    if support is not constraints.simplex and not is_discrete(dist):
        raise _no_moments(dist)
    draws = _draws(dist, _DRAWS)
    return _Points(torch.full_like(draws, 1 / _DRAWS), draws)


def _grid(dist: Distribution, support: Any) -> _Points:
    """The trapezoid rule, after mapping the support onto the real line. A few samples say where to put the grid."""
    try:
        onto = D.biject_to(support)
    except NotImplementedError:
        raise _no_moments(dist) from None
    pilot = onto.inv(_draws(dist, _PILOT)).detach().sort(0).values
    low, middle, high = pilot[_PILOT // 6], pilot[_PILOT // 2], pilot[-1 - _PILOT // 6]
    line, spread = _linspace(_REACH, _POINTS, middle), (high - low) / 2
    volume = (spread * line.cosh() * 2 * _REACH / (_POINTS - 1)).log()

    def log_mass(u: Tensor) -> Tensor:
        y = onto(u)
        return log_prob(dist, y, torch.ones_like(y, dtype=torch.bool)) + onto.log_abs_det_jacobian(u, y) + volume

    with torch.no_grad():
        for _ in range(_MOVES):  # some samplers clamp their parameters, and so point to the wrong place
            trial = log_mass(u := middle + spread * line.sinh()).nan_to_num(-math.inf, -math.inf, -math.inf)
            unresolved = trial.logsumexp(0).abs() > _MISSED
            if not unresolved.any():
                break
            middle = torch.where(unresolved, u.gather(0, (trial - volume).argmax(0, keepdim=True))[0], middle)
    kept = trial > _NEGLIGIBLE  # the rest could overflow, in a transform or a gradient
    u = torch.where(kept, u, middle)
    mass = log_mass(u).masked_fill(~kept, -math.inf)
    return _Points(mass.softmax(0), onto(u), (trial < _TAIL) | (line.abs() > _REACH - 0.1) | unresolved)


def _linspace(reach: float, count: int, like: Tensor) -> Tensor:
    return torch.linspace(-reach, reach, count, dtype=like.dtype, device=like.device).view(-1, *[1] * like.ndim)


def _draws(dist: Distribution, count: int) -> Tensor:
    try:
        draws = (dist.rsample if dist.has_rsample else dist.sample)(torch.Size([count]))
    except NotImplementedError:
        raise _no_moments(dist) from None
    return draws if draws.is_floating_point() else draws.to(torch.get_default_dtype())


def _no_moments(dist: Distribution) -> ModelError:
    return ModelError(
        f"The sensor's {name_of(dist)} defines no mean and variance, and they cannot be worked out. "
        "Give it both in a subclass, or use the prediction's quantile, interval and cdf."
    )
