"""Where a sensor's likelihood can peak: at the states for which a centre of its law meets the reading."""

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

# torch makes these by bending noise that has no peak of its own.
_FROM_FLAT_NOISE = distributions.Gumbel, distributions.Weibull, distributions.Kumaraswamy, distributions.Pareto


class Residuals(NamedTuple):
    """The reading less each centre, which is NaN if either is missing, and the width of the peak there."""

    value: Float[Tensor, "*batch nodes centres"]
    width: Float[Tensor, "*batch nodes centres"]
    normal: bool  # the tails are light
    mixed: bool  # a peak may stand on a floor, which gives no sign of it


def residuals(sensor: Sensor, reading: Reading, x: Float[Tensor, "*batch nodes d"]) -> Residuals:
    """In float64, and with no derivative."""
    y = reading.y.masked_fill(~reading.observed, torch.nan).unsqueeze(-2)
    with torch.no_grad(), Unvalidated():
        if isinstance(sensor, Likelihood):
            law = sensor._law(reading.when, x)
            y = y if len(law.batch_shape + law.event_shape) == x.ndim else y[..., 0]
            parts = list(_of_law(law, y))
        else:
            y = y if sensor.limits is None else sensor.limits.clip(y)
            mean, std = sensor.mean(reading.when, x), sensor.deviations(reading.when, x).abs()
            parts = [Residuals(sensor.wrap(y - mean), std, True, False)]
    parts = parts or [Residuals(x[..., 0] * torch.nan, x[..., 0], False, True)]
    pairs = (torch.broadcast_tensors(part.value, part.width) for part in parts)
    value, width = (
        torch.cat([column.detach().reshape(*x.shape[:-1], -1) for column in columns], -1).double()
        for columns in zip(*pairs, strict=True)
    )
    return Residuals(value, width, all(part.normal for part in parts), any(part.mixed for part in parts))


def _of_law(law: Distribution, y: Tensor) -> Iterator[Residuals]:
    if isinstance(law, distributions.Independent):
        yield from _of_law(law.base_dist, y)
    elif isinstance(law, distributions.MixtureSameFamily):
        for part in _of_law(law.component_distribution, y.unsqueeze(-1 - len(law.event_shape))):
            yield part._replace(normal=False, mixed=True)
    elif isinstance(law, distributions.TransformedDistribution) and not isinstance(law, _FROM_FLAT_NOISE):
        if all(transform.bijective for transform in law.transforms):
            yield from _of_law(law.base_dist, distributions.ComposeTransform(law.transforms).inv(y))
    elif not type(law).__module__.startswith("torch.distributions."):
        yield from _of_foreign_law(law, y)
    elif isinstance(law, distributions.MultivariateNormal):
        yield Residuals(y - law.loc, law.scale_tril.diagonal(dim1=-2, dim2=-1), True, False)
    elif isinstance(law, distributions.VonMises):
        yield Residuals((y - law.loc + math.pi) % math.tau - math.pi, law.concentration.rsqrt(), False, False)
    elif "loc" in vars(law) and "scale" in vars(law):  # the moments of such a law need not exist
        yield Residuals(y - vars(law)["loc"], vars(law)["scale"], isinstance(law, distributions.Normal), False)
    elif (mean := _offered(law, "mean")) is not None and (std := _offered(law, "stddev")) is not None:
        yield Residuals(y - mean, std, law.support is not None and law.support.is_discrete, False)


def _of_foreign_law(law: Distribution, y: Tensor) -> Iterator[Residuals]:
    """Any tensor that a user's own law holds may be a centre, and the law's height there tells the width."""
    shape = law.batch_shape + law.event_shape
    held = [_offered(law, "mean"), _offered(law, "mode")]
    for value in vars(law).values():
        held += value if isinstance(value, list | tuple) else [value]
    for value in held:
        if isinstance(value, Distribution) and value.batch_shape + value.event_shape == shape:
            yield from (part._replace(normal=False, mixed=True) for part in _of_law(value, y))
        elif isinstance(value, Tensor) and value.is_floating_point() and value.shape == shape:
            try:
                height = law.log_prob(value)
            except (ValueError, RuntimeError, IndexError):  # it is no value that the law can take
                continue
            height = height.unsqueeze(-1) / shape[-1] if law.event_shape else height
            yield Residuals(y - value, (-height).exp() / math.pi, False, True)


def _offered(law: Distribution, name: str) -> Tensor | None:
    try:
        return getattr(law, name)
    except NotImplementedError:
        return None
