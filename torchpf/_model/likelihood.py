"""Sensors that return any `torch.distributions.Distribution`."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal, transform_to

from .calling import ModelError, Reading, When
from .sensor import GaussianNoise, GaussianSensor


class Likelihood(NamedTuple):
    """A callable `(t, x) -> Distribution` during one pass of the filter."""

    function: Callable[..., Distribution]
    channels: int | None  # None accepts whatever the distribution has

    def log_likelihood(self, reading: Reading, x: Float[Tensor, "*batch nodes d"]) -> Float[Tensor, "*batch nodes"]:
        y, observed = reading.y.unsqueeze(-2), reading.observed.unsqueeze(-2)
        with _unvalidated():
            law = self._law(reading.when, x)
            if law.event_shape:
                return _joint_log_prob(law, y, observed).to(x.dtype)
            if len(law.batch_shape) < x.ndim:
                return _log_prob(law, y[..., 0], observed[..., 0]).to(x.dtype)
            return _log_prob(law, y, observed).sum(-1).to(x.dtype)

    def moments(self, when: When, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each channel's mean and variance given x."""
        with _unvalidated():
            law = self._law(when, x)
            return _by_channel(law.mean, x), _by_channel(law.variance, x)

    def sample(self, when: When, x: Float[Tensor, "*batch nodes d"]) -> Float[Tensor, "*batch nodes m"]:
        with _unvalidated():
            return _by_channel(self._law(when, x).sample(), x)

    def wrap(self, difference: Tensor) -> Tensor:
        return difference

    def _law(self, when: When, x: Tensor) -> Distribution:
        law = when.call("sensor", self.function, x)
        if not isinstance(law, Distribution):
            raise ModelError(
                f"sensor must return a torch.distributions.Distribution, but returned a {type(law).__name__}. "
                "For a function that gives the reading's mean, use GaussianSensor(h, std)."
            )
        while isinstance(law, Independent):
            law = law.base_dist
        shape = law.batch_shape + law.event_shape
        leading, channels = shape[: x.ndim - 1], shape[x.ndim - 1 :] or (1,)
        if leading != x.shape[:-1] or channels != (self.channels or channels[0],):
            raise ModelError(
                f"sensor must return a distribution over shape (..., {self.channels or 'm'}), one entry a "
                f"channel of y, but returned one over {tuple(shape)} for x of shape {tuple(x.shape)}."
            )
        return law


Sensor = GaussianNoise | Likelihood


def bind(sensor: Any, channels: int, like: Tensor) -> Sensor:
    """Check a user's sensor against the data, and work out once what each update needs."""
    return sensor._bind(channels, like) if isinstance(sensor, GaussianSensor) else Likelihood(sensor, channels)


@contextlib.contextmanager
def _unvalidated() -> Iterator[None]:
    """torch's validation fails a whole batch for one bad member. The filter gives that member a status."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


def _by_channel(values: Tensor, x: Tensor) -> Tensor:
    return values.reshape(*x.shape[:-1], -1).to(x.dtype)


def _support(law: Distribution) -> Any:
    try:
        return law.support or torch.distributions.constraints.real
    except NotImplementedError:  # a user's own distribution need not declare one
        return torch.distributions.constraints.real


def _log_prob(law: Distribution, y: Tensor, observed: Tensor) -> Tensor:
    """0 where a value is missing, and −∞ where it is outside the support. The law sees neither kind."""
    support = _support(law)
    usable = observed & support.check(y)
    if usable.all():
        return law.log_prob(y)
    if support.is_discrete:
        stand_in = torch.zeros_like(y) + getattr(support, "lower_bound", 0)
    else:
        stand_in = transform_to(support)(torch.zeros_like(y)).detach()
    log_prob = law.log_prob(torch.where(usable, y, stand_in))
    return log_prob.masked_fill(~usable, -math.inf).masked_fill(~observed, 0)


def _joint_log_prob(law: Distribution, y: Tensor, observed: Tensor) -> Tensor:
    if observed.all():
        return law.log_prob(y).masked_fill(~_support(law).check(y), -math.inf)
    if not isinstance(law, MultivariateNormal):
        raise ModelError(
            f"y lacks some channels of a reading, and a {type(law).__name__} cannot be marginalised over them. "
            "Mark the whole reading as missing, or return independent channels or a MultivariateNormal."
        )
    both = observed.unsqueeze(-1) & observed.unsqueeze(-2)
    cov = torch.where(both, law.covariance_matrix, (~observed).to(y).diag_embed())
    missing = (~observed).to(y).sum(-1)
    return MultivariateNormal(law.mean * observed, cov).log_prob(y) + missing * math.log(2 * math.pi) / 2
