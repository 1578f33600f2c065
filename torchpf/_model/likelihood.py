"""Sensors that return any `torch.distributions.Distribution`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.distributions import Distribution, Independent, Normal

from .._algebra.frame import Frame, narrowest
from .._algebra.linalg import covariance_root
from .._algebra.nodes import dense_nodes
from .._bundles import map_tensors
from .._status import ModelError
from .calling import Reading, When
from .channels import Channels, LinearNormal
from .distribution_density import log_prob
from .distribution_moments import components_of, total_moments, wrapped
from .distributions import base_of, invalid_parameters, is_standard, name_of, period_of, with_equal_batches
from .modes import Seeded, Unvalidated
from .sensor import GaussianNoise, GaussianSensor


class Affine(NamedTuple):
    centre: Float[Tensor, "batch 1 k"]
    slope: Float[Tensor, "batch d k"]


class Reduced(NamedTuple):
    """The same sensor as one of fewer variables s, which are affine in x."""

    predictors: Callable[..., Tensor]  # s, as a function of (t, x, u)
    sensor: Any  # a `Likelihood` that takes s for x
    size: int
    separate: bool  # whether each channel reads just one of them

    @property
    def joint_size(self) -> int:
        """The most variables that one channel may read."""
        return 1 if self.separate else self.size

    def nodes(self, when: When, frame: Frame, dtype: torch.dtype) -> tuple[Float[Tensor, "batch nodes k"], Tensor]:
        """Values of s, and weights, that stand for a normal density of x as far as any one channel can tell."""
        centre, slope = linearised(self.predictors, when, frame, dtype)
        least = narrowest(centre.detach().abs(), torch.float64) + 1e-8 * slope.detach().norm(dim=1, keepdim=True)
        if self.separate:
            root = (slope.square().sum(1, keepdim=True) + least.square()).sqrt()
        else:
            root = covariance_root(slope, slope.new_zeros(len(slope), self.size, self.size), least).root
        nodes = dense_nodes(self.joint_size).like(centre)
        weights = (nodes.log_volume - nodes.z.square().sum(-1) / 2).softmax(0)
        return (centre + nodes.z @ root).to(dtype), weights.to(dtype).expand(len(centre), -1)


def linearised(function: Callable[..., Tensor], when: When, frame: Frame, dtype: torch.dtype) -> Affine:
    """An affine function of x, as one of the frame's z. It is called in `dtype`, and the result is in float64."""
    x = frame.mean.unsqueeze(-2) + torch.nn.functional.pad(frame.root, (0, 0, 1, 0))
    values = when.call("sensor", function, x.to(dtype)).double()
    return Affine(values[:, :1], values[:, 1:] - values[:, :1])


class Likelihood(NamedTuple):
    """A sensor `(t, x) -> Distribution`, as one call of the filter uses it."""

    function: Callable[..., Distribution]
    channels: int | None  # the number in y, or None to accept any
    name: str = "distribution"  # this and the next are filled in by `described`
    period: Tensor | None = None  # each channel's period, if the distribution is circular
    # What the analysis of the user's function has proved:
    reduced: tuple[Reduced, ...] = ()  # the smallest first
    traceable: Channels | LinearNormal | None = None  # the same sensor in a form that can be compiled

    def log_likelihood(self, reading: Reading, x: Float[Tensor, "*batch nodes d"]) -> Float[Tensor, "*batch nodes"]:
        y, observed = reading.y.unsqueeze(-2), reading.observed.unsqueeze(-2)
        with Unvalidated():
            dist = self._distribution(reading.when, x)
            if len(dist.batch_shape + dist.event_shape) < x.ndim:
                y, observed = y[..., 0], observed[..., 0]
            try:
                value = log_prob(dist, y, observed)
            except NotImplementedError as error:
                raise ModelError(f"The sensor's {name_of(dist)} has no log_prob. Define one in a subclass.") from error
        return _per_channel(value, x).sum(-1)

    def moments(self, when: When, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each channel's mean and variance given x: ∞ if there is none, and NaN if a parameter is invalid."""
        return self.averaged(when, x, None)

    def averaged(self, when: When, x: Tensor, weights: Float[Tensor, "*batch nodes"] | None) -> tuple[Tensor, Tensor]:
        """As `moments`, but with x drawn from the nodes by their weights, if those are given."""
        with Unvalidated():
            dist = self._distribution(when, x)
            with Seeded(x.device):
                parts = map_tensors(lambda v: v.reshape(len(v), *x.shape[:-1], -1).to(x.dtype), components_of(dist))
            period, bad = period_of(dist), _invalid_per_channel(dist, x)
        period = None if period is None else _per_channel(period, x)
        if weights is not None:  # the nodes become further components of the mixture
            parts = parts._replace(weights=parts.weights * weights.unsqueeze(-1))
            parts = map_tensors(lambda v: v.movedim(-2, 0).flatten(0, 1), parts)
            period, bad = None if period is None else period[..., 0, :], bad.any(-2)
        mean, variance = total_moments(parts, period)
        return mean.masked_fill(bad, torch.nan), variance.masked_fill(bad, torch.nan)

    def joint_moments(self, when: When, x: Tensor) -> tuple[Tensor, Tensor] | None:
        """The reading's mean and covariance given x, or None if the distribution does not tell them."""
        with Unvalidated():
            dist = self._distribution(when, x)
            if period_of(dist) is not None or (dist.event_shape and not hasattr(dist, "covariance_matrix")):
                return None
            mean, variance = self.moments(when, x)
            return mean, getattr(dist, "covariance_matrix") if dist.event_shape else variance.diag_embed()  # noqa: B009

    def sample(self, when: When, x: Float[Tensor, "*batch nodes d"]) -> Float[Tensor, "*batch nodes m"]:
        with Unvalidated():
            dist = self._distribution(when, x)
            if _invalid_per_channel(dist, x).any():  # some samplers would never return
                raise ModelError(
                    f"The sensor's {name_of(dist)} has a parameter that is NaN or negative at a state that was drawn. "
                    "Make its parameters valid for every x, with exp or softplus."
                )
            try:
                return _per_channel(dist.sample(), x)
            except NotImplementedError as error:
                raise ModelError(f"The sensor's {name_of(dist)} cannot be drawn from. Give it a sample.") from error

    @property
    def functions(self) -> list[Callable[..., Any]]:
        return [self.function]

    @property
    def constant_deviations(self) -> None:
        """As `GaussianNoise`'s. Nothing is known of the noise but by drawing from it."""

    def uncensored(self) -> "Likelihood":
        return self

    def wrap(self, difference: Tensor) -> Tensor:
        return wrapped(difference, self.period)

    def described(self, when: When, x: Tensor) -> "Likelihood":
        """A copy with what only a call can tell: the distribution's name, and the period that `wrap` needs."""
        with torch.no_grad(), Unvalidated():
            dist = self._distribution(when, x)
            period = period_of(dist)
        if period is not None:
            periods = _per_channel(period, x).flatten(0, -2)
            if (periods != (period := periods[0])).any():
                raise ModelError(f"The period of the sensor's {name_of(dist)} varies. Give it a constant scale.")
        return self._replace(name=name_of(dist), period=period)

    def as_noise(self, device: torch.device) -> GaussianNoise:
        """The same sensor as a mean and a deviation. Those functions raise unless it returns a `Normal`."""

        def part(name: str, t: Tensor, x: Tensor, *u: Tensor) -> Tensor:
            with Unvalidated():
                dist = self.of(t, x, *u)
            if type(dist) is not Normal:
                raise ModelError(f"The sensor has returned both a Normal and a {name_of(dist)}. Keep to one kind.")
            value = _per_channel(getattr(dist, name), x)
            return value if name == "loc" else torch.where(value > 0, value, torch.nan)

        h, std = (functools.partial(part, name) for name in ("loc", "scale"))
        return GaussianNoise(h, torch.ones(self.channels or 1, dtype=torch.float64, device=device), (), None, 1, std)

    def of(self, t: Tensor, x: Tensor, *u: Tensor) -> Distribution:
        """The user's distribution, checked against the channels."""
        return self._checked(self.function(t, x, *u), x)

    def _distribution(self, when: When, x: Tensor) -> Distribution:
        return self._checked(when.call("sensor", self.function, x), x)

    def _checked(self, dist: Any, x: Tensor) -> Distribution:
        if not isinstance(dist, Distribution):
            raise ModelError(
                f"sensor must return a torch.distributions.Distribution, but returned a {type(dist).__name__}. "
                "For a function that gives the reading's mean, use GaussianSensor(h, std)."
            )
        dist = with_equal_batches(dist)
        while is_standard(dist, Independent):
            dist = base_of(dist)
        shape = dist.batch_shape + dist.event_shape
        leading, channels = shape[: x.ndim - 1], shape[x.ndim - 1 :] or (1,)
        if leading != x.shape[:-1] or channels != (self.channels or channels[0],) or len(dist.batch_shape) < x.ndim - 1:
            advice = " A reading cannot be a matrix: flatten it in a subclass." if len(dist.event_shape) > 1 else ""
            raise ModelError(
                f"sensor must return a distribution over shape (..., {self.channels or 'm'}), one entry a channel "
                f"of y, but returned a {name_of(dist)} over {tuple(shape)} for x of shape {tuple(x.shape)}.{advice}"
            )
        period_of(dist)  # raises if a transform has broken the period of a circular distribution
        return dist


Sensor = GaussianNoise | Likelihood


def bind(sensor: Any, channels: int, like: Tensor) -> Sensor:
    """Checks a user's sensor against the data, and computes once what every update needs."""
    return sensor._bind(channels, like) if isinstance(sensor, GaussianSensor) else Likelihood(sensor, channels)


def _per_channel(values: Tensor, x: Tensor) -> Tensor:
    return values.reshape(*x.shape[:-1], -1).to(x.dtype)


def _invalid_per_channel(dist: Distribution, x: Tensor) -> Tensor:
    return (x.new_zeros(dist.batch_shape, dtype=torch.bool) | invalid_parameters(dist)).reshape(*x.shape[:-1], -1)
