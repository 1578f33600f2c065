"""A likelihood can peak only where the reading meets a centre of its distribution: a mean, a location or a mode."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, distributions
from torch.distributions import Distribution

from ..._model.calling import Reading
from ..._model.likelihood import Likelihood, Sensor
from ..._model.modes import Unvalidated

# torch builds these by transforming uniform or exponential noise, so their base distribution shows no peak.
_FROM_FLAT_NOISE = distributions.Gumbel, distributions.Weibull, distributions.Kumaraswamy, distributions.Pareto


class Residuals(NamedTuple):
    value: Float[Tensor, "*batch nodes centres"]  # the reading minus each centre, or NaN if either is missing
    width: Float[Tensor, "*batch nodes centres"]  # of the likelihood's peak around a value of 0
    light_tailed: bool  # the tails are light, like a normal's
    may_have_floor: bool  # a peak may stand on a wide floor, as in a mixture, so nodes beside it see no sign of it


def residuals(sensor: Sensor, reading: Reading, x: Float[Tensor, "*batch nodes d"]) -> Residuals:
    """The residuals at the states x, in float64 and without gradients."""
    y = reading.y.masked_fill(~reading.observed, torch.nan).unsqueeze(-2)
    with torch.no_grad(), Unvalidated():
        if isinstance(sensor, Likelihood):
            dist = sensor._distribution(reading.when, x)
            parts = list(_residuals_of(dist, y if len(dist.batch_shape + dist.event_shape) == x.ndim else y[..., 0]))
        else:
            y = y if sensor.limits is None else sensor.limits.at(reading.when, x).over_nodes().clip(y)
            mean, std = sensor.mean(reading.when, x), sensor.deviations(reading.when, x).abs()
            parts = [Residuals(sensor.wrap(y - mean), std, True, False)]
    parts = parts or [Residuals(x[..., 0] * torch.nan, x[..., 0], False, True)]
    pairs = (torch.broadcast_tensors(part.value, part.width) for part in parts)
    value, width = (
        torch.cat([column.detach().reshape(*x.shape[:-1], -1) for column in columns], -1).double()
        for columns in zip(*pairs, strict=True)
    )
    return Residuals(value, width, all(part.light_tailed for part in parts), any(part.may_have_floor for part in parts))


def _residuals_of(dist: Distribution, y: Tensor) -> Iterator[Residuals]:
    if isinstance(dist, distributions.Independent):
        yield from _residuals_of(dist.base_dist, y)
    elif isinstance(dist, distributions.MixtureSameFamily):
        for part in _residuals_of(dist.component_distribution, y.unsqueeze(-1 - len(dist.event_shape))):
            yield part._replace(light_tailed=False, may_have_floor=True)
    elif isinstance(dist, distributions.TransformedDistribution) and not isinstance(dist, _FROM_FLAT_NOISE):
        if all(transform.bijective for transform in dist.transforms):
            yield from _residuals_of(dist.base_dist, distributions.ComposeTransform(dist.transforms).inv(y))
    elif not type(dist).__module__.startswith("torch.distributions."):
        yield from _residuals_of_custom(dist, y)
    elif isinstance(dist, distributions.MultivariateNormal):
        yield Residuals(y - dist.loc, dist.scale_tril.diagonal(dim1=-2, dim2=-1), True, False)
    elif isinstance(dist, distributions.VonMises):
        yield Residuals((y - dist.loc + math.pi) % math.tau - math.pi, dist.concentration.rsqrt(), False, False)
    elif "loc" in vars(dist) and "scale" in vars(dist):  # its moments need not exist
        yield Residuals(y - vars(dist)["loc"], vars(dist)["scale"], isinstance(dist, distributions.Normal), False)
    elif (mean := _if_implemented(dist, "mean")) is not None and (std := _if_implemented(dist, "stddev")) is not None:
        yield Residuals(y - mean, std, dist.support is not None and dist.support.is_discrete, False)


def _residuals_of_custom(dist: Distribution, y: Tensor) -> Iterator[Residuals]:
    """Any tensor that a user's own distribution holds may be a centre, and the density there tells the width."""
    shape = dist.batch_shape + dist.event_shape
    candidates = [_if_implemented(dist, "mean"), _if_implemented(dist, "mode")]
    for value in vars(dist).values():
        candidates += value if isinstance(value, list | tuple) else [value]
    for value in candidates:
        if isinstance(value, Distribution) and value.batch_shape + value.event_shape == shape:
            yield from (part._replace(light_tailed=False, may_have_floor=True) for part in _residuals_of(value, y))
        elif isinstance(value, Tensor) and value.is_floating_point() and value.shape == shape:
            try:
                height = dist.log_prob(value)
            except (ValueError, RuntimeError, IndexError):  # the tensor is outside the support
                continue
            height = height.unsqueeze(-1) / shape[-1] if dist.event_shape else height
            yield Residuals(y - value, (-height).exp() / math.pi, False, True)


def _if_implemented(dist: Distribution, name: str) -> Tensor | None:
    try:
        return getattr(dist, name)
    except NotImplementedError:
        return None
