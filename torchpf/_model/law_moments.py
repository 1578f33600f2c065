"""Each channel's mean and variance under a `Distribution`, whether or not torch has a formula for them."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch import distributions as D
from torch.distributions import Distribution, Transform, constraints

from .calling import ModelError
from .law_density import log_prob
from .laws import by_channel, is_discrete, name_of, plain, steps, support_of

_POINTS, _REACH = 65, 6.5  # a density is summed at its median plus sinh(−6.5 … 6.5) of its spread
_ANGLES, _PILOT, _MOVES, _DRAWS = 32, 33, 5, 512
_MISSED = 0.02  # how far from 1 the sum of a density may be
_TAIL, _NEGLIGIBLE = -30.0, -60.0  # log-masses
_UNSEEN = 1e-9  # a part that is lighter may lack a moment, as the outermost nodes overflow
_UNCONVERGED = 3e-3  # the share of a moment that its sum's far tail may hold


class Parts(NamedTuple):
    """Each channel as a mixture along the first dimension. A moment that does not exist is not finite."""

    weights: Tensor
    means: Tensor
    variances: Tensor


def parts_of(law: Any) -> Parts:
    """Each is of shape `(parts, *batch, *event)`. A direction's parts are points, so that they can be wrapped."""
    if plain(law, D.Independent):
        return parts_of(law.base_dist)
    if plain(law, D.MixtureSameFamily):
        return _mixed(law, parts_of(law.component_distribution))
    if isinstance(law, D.VonMises | D.Categorical):
        return _through(law, [])
    try:
        return _parts(1.0, law.mean.unsqueeze(0), law.variance.unsqueeze(0))
    except NotImplementedError:
        pass
    if isinstance(law, D.TransformedDistribution) and type(law).log_prob is D.TransformedDistribution.log_prob:
        chain = steps(law.transforms)
        if all(isinstance(step, D.AffineTransform) for step in chain):
            weights, means, variances = parts_of(law.base_dist)
            for step in chain:
                means, variances = step(means), variances * step.scale**2  # type: ignore[attr-defined]
            return _parts(weights, means, variances)
        if all(map(by_channel, chain)) and support_of(law) is not constraints.simplex:
            return _through(law.base_dist, chain)
    return _through(law, [])


def summed(parts: Parts, turn: Tensor | None) -> tuple[Tensor, Tensor]:
    """The mean and variance, or ∞. Directions have their circular mean, and the mean square angle from it."""
    weights, means, variances = parts
    no_mean, no_variance = ~means.isfinite(), ~variances.isfinite()
    means, variances = means.masked_fill(no_mean, 0), variances.masked_fill(no_variance, 0)
    mean = (weights * means).sum(0)
    if turn is not None:
        angle = (means - mean.detach()) * (2 * math.pi / turn)
        offset = torch.atan2((weights * angle.sin()).sum(0), (weights * angle.cos()).sum(0))
        mean = mean.detach() + offset * turn / (2 * math.pi)
    variance = (weights * (variances + wrapped(means - mean, turn).square())).sum(0)
    no_mean, no_variance = (((flags & ~(weights < _UNSEEN)).any(0)) for flags in (no_mean, no_mean | no_variance))
    return mean.masked_fill(no_mean, math.inf), variance.masked_fill(no_variance, math.inf)


def wrapped(difference: Tensor, turn: Tensor | None) -> Tensor:
    return difference if turn is None else difference - turn * (difference / turn).detach().round()


def _parts(weights: Tensor | float, means: Tensor, variances: Tensor | float = 0.0) -> Parts:
    like = {"dtype": means.dtype, "device": means.device}
    filled = (v if isinstance(v, Tensor) else torch.full((), v, **like) for v in (weights, means, variances))  # type: ignore[call-overload]
    return Parts(*torch.broadcast_tensors(*filled))


def _mixed(law: Any, parts: Parts) -> Parts:
    shares = law.mixture_distribution.probs
    weights = parts.weights * shares.reshape(shares.shape + (1,) * len(law.event_shape))
    return Parts(*(part.movedim(shares.ndim, 0).flatten(0, 1) for part in (weights, *parts[1:])))


def _through(law: Any, chain: list[Transform]) -> Parts:
    """The parts of a law after transforms that act on each channel alone."""
    weights, values, tail = _points(law)
    for step in chain:
        values = step(values)
    if tail is None:
        return _parts(weights, values)
    parts = _parts(weights, values)
    mean, variance = summed(parts, None)
    with torch.no_grad():
        distance = (values - mean).abs()
        mean_lost, variance_lost = (
            (terms * tail).sum(0) > _UNCONVERGED * terms.sum(0) for terms in (weights * distance, weights * distance**2)
        )
        if isinstance(chain[-1].codomain if chain else support_of(law), constraints.interval):
            mean_lost = variance_lost = (weights * tail).sum(0) > _MISSED  # bounded values have every moment
    return _parts(1.0, mean.masked_fill(mean_lost, math.inf)[None], variance.masked_fill(variance_lost, math.inf)[None])


def _points(law: Any) -> tuple[Tensor, Tensor, Tensor | None]:
    """Weights and values along a new first dimension, and which of them are the far tail of a sum over a density."""
    if plain(law, D.Independent):
        return _points(law.base_dist)
    if plain(law, D.MixtureSameFamily):
        weights, values, tail = _points(law.component_distribution)
        weights, values, flags = _mixed(law, _parts(weights, values, 0.0 if tail is None else tail.to(values)))
        return weights, values, None if tail is None else flags > 0
    if plain(law, D.TransformedDistribution) and all(map(by_channel, chain := steps(law.transforms))):
        weights, values, tail = _points(law.base_dist)
        return weights, D.ComposeTransform(chain)(values), tail
    if plain(law, D.MultivariateNormal) or plain(law, D.LowRankMultivariateNormal):
        return _points(D.Normal(law.mean, law.stddev))
    if isinstance(law, D.VonMises):
        reach = 7 / law.concentration.detach().sqrt().clamp(min=7 / math.pi)
        angle = reach * _line(1 - 1 / _ANGLES, _ANGLES, reach)
        return (-2 * law.concentration * (angle / 2).sin().square()).softmax(0), law.loc + angle, None
    if isinstance(law, D.Categorical):
        weights = law.probs.movedim(-1, 0)
        return weights, law.enumerate_support().to(weights), None
    support = support_of(law)
    if not law.event_shape and not is_discrete(law) and support is not None:
        return _on_a_line(law, support)
    if support is not constraints.simplex and not is_discrete(law):
        raise _no_moments(law)
    draws = _draws(law, _DRAWS)
    return torch.full_like(draws, 1 / _DRAWS), draws, None


def _on_a_line(law: Distribution, support: Any) -> tuple[Tensor, Tensor, Tensor]:
    """The trapezoid rule, where the support is stretched over the real line. A few draws say where to put it."""
    try:
        onto = D.biject_to(support)
    except NotImplementedError:
        raise _no_moments(law) from None
    pilot = onto.inv(_draws(law, _PILOT)).detach().sort(0).values
    low, middle, high = pilot[_PILOT // 6], pilot[_PILOT // 2], pilot[-1 - _PILOT // 6]
    line, spread = _line(_REACH, _POINTS, middle), (high - low) / 2
    volume = (spread * line.cosh() * 2 * _REACH / (_POINTS - 1)).log()

    def log_mass(u: Tensor) -> Tensor:
        y = onto(u)
        return log_prob(law, y, torch.ones_like(y, dtype=torch.bool)) + onto.log_abs_det_jacobian(u, y) + volume

    with torch.no_grad():
        for _ in range(_MOVES):  # some samplers clamp their parameters, and so point to the wrong place
            first = log_mass(u := middle + spread * line.sinh()).nan_to_num(-math.inf, -math.inf, -math.inf)
            unresolved = first.logsumexp(0).abs() > _MISSED
            if not unresolved.any():
                break
            middle = torch.where(unresolved, u.gather(0, (first - volume).argmax(0, keepdim=True))[0], middle)
    kept = first > _NEGLIGIBLE  # the rest could overflow, in a transform or a gradient
    u = torch.where(kept, u, middle)
    mass = log_mass(u).masked_fill(~kept, -math.inf)
    return mass.softmax(0), onto(u), (first < _TAIL) | (line.abs() > _REACH - 0.1) | unresolved


def _line(reach: float, count: int, like: Tensor) -> Tensor:
    return torch.linspace(-reach, reach, count, dtype=like.dtype, device=like.device).view(-1, *[1] * like.ndim)


def _draws(law: Distribution, count: int) -> Tensor:
    try:
        draws = (law.rsample if law.has_rsample else law.sample)(torch.Size([count]))
    except NotImplementedError:
        raise _no_moments(law) from None
    return draws if draws.is_floating_point() else draws.to(torch.get_default_dtype())


def _no_moments(law: Distribution) -> ModelError:
    return ModelError(
        f"The sensor's {name_of(law)} defines no mean and variance, and they cannot be worked out. "
        "Give it both in a subclass, or use the prediction's quantile, interval and cdf."
    )
