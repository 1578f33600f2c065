"""Sensors that return any `torch.distributions.Distribution`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.distributions import Distribution, Independent, Normal

from .calling import ModelError, Reading, When
from .law_density import log_prob
from .law_moments import Parts, parts_of, summed, wrapped
from .laws import inner, invalid, name_of, plain, regular, turn_of
from .modes import Seeded, Unvalidated
from .sensor import GaussianNoise, GaussianSensor


class Likelihood(NamedTuple):
    """A callable `(t, x) -> Distribution` during one pass of the filter."""

    function: Callable[..., Distribution]
    channels: int | None  # None accepts whatever the distribution has
    name: str = "distribution"  # this and the next are filled in by `described`
    turn: Tensor | None = None  # each channel's period, if they are directions

    def log_likelihood(self, reading: Reading, x: Float[Tensor, "*batch nodes d"]) -> Float[Tensor, "*batch nodes"]:
        y, observed = reading.y.unsqueeze(-2), reading.observed.unsqueeze(-2)
        with Unvalidated():
            law = self._law(reading.when, x)
            if len(law.batch_shape + law.event_shape) < x.ndim:
                y, observed = y[..., 0], observed[..., 0]
            try:
                value = log_prob(law, y, observed)
            except NotImplementedError as error:
                raise ModelError(f"The sensor's {name_of(law)} has no log_prob. Define one in a subclass.") from error
        return _by_channel(value, x).sum(-1)

    def moments(self, when: When, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each channel's mean and variance given x: ∞ if there is none, and NaN if a parameter is invalid."""
        parts, turn, bad = self._parts(when, x)
        mean, variance = summed(parts, turn)
        return mean.masked_fill(bad, torch.nan), variance.masked_fill(bad, torch.nan)

    def averaged(self, when: When, x: Tensor, weights: Float[Tensor, "*batch nodes"]) -> tuple[Tensor, Tensor]:
        """As `moments`, but with x drawn from the nodes by their weights."""
        parts, turn, bad = self._parts(when, x)
        parts = parts._replace(weights=parts.weights * weights.unsqueeze(-1))
        pooled = Parts(*(part.movedim(-2, 0).flatten(0, 1) for part in parts))
        mean, variance = summed(pooled, None if turn is None else turn[..., 0, :])
        return mean.masked_fill(bad.any(-2), torch.nan), variance.masked_fill(bad.any(-2), torch.nan)

    def sample(self, when: When, x: Float[Tensor, "*batch nodes d"]) -> Float[Tensor, "*batch nodes m"]:
        with Unvalidated():
            law = self._law(when, x)
            if _invalid(law, x).any():  # some samplers would never return
                raise ModelError(
                    f"The sensor's {name_of(law)} has a parameter that is NaN or negative at a state that was drawn. "
                    "Make its parameters valid for every x, with exp or softplus."
                )
            try:
                return _by_channel(law.sample(), x)
            except NotImplementedError as error:
                raise ModelError(f"The sensor's {name_of(law)} cannot be drawn from. Give it a sample.") from error

    def wrap(self, difference: Tensor) -> Tensor:
        return wrapped(difference, self.turn)

    def described(self, when: When, x: Tensor) -> "Likelihood":
        """With what only a call can tell: the distribution's name, and the period that `wrap` needs."""
        with torch.no_grad(), Unvalidated():
            law = self._law(when, x)
            turn = turn_of(law)
        if turn is not None:
            turns = _by_channel(turn, x).flatten(0, -2)
            if (turns != (turn := turns[0])).any():
                raise ModelError(f"The period of the sensor's {name_of(law)} varies. Give it a constant scale.")
        return self._replace(name=name_of(law), turn=turn)

    def as_noise(self, device: torch.device) -> GaussianNoise:
        """The same sensor, whose functions raise unless it returns a `Normal`."""

        def part(name: str, t: Tensor, x: Tensor, *u: Tensor) -> Tensor:
            with Unvalidated():
                law = self._checked(self.function(t, x, *u), x)
            if type(law) is not Normal:
                raise ModelError(f"The sensor has returned both a Normal and a {name_of(law)}. Keep to one law.")
            value = _by_channel(getattr(law, name), x)
            return value if name == "loc" else torch.where(value > 0, value, torch.nan)

        h, std = (functools.partial(part, name) for name in ("loc", "scale"))
        return GaussianNoise(h, torch.ones(self.channels or 1, dtype=torch.float64, device=device), (), None, 1, std)

    def _parts(self, when: When, x: Tensor) -> tuple[Parts, Tensor | None, Tensor]:
        with Unvalidated():
            law = self._law(when, x)
            with Seeded(x.device):
                parts = Parts(*(part.reshape(len(part), *x.shape[:-1], -1).to(x.dtype) for part in parts_of(law)))
            turn = turn_of(law)
            return parts, None if turn is None else _by_channel(turn, x), _invalid(law, x)

    def _law(self, when: When, x: Tensor) -> Distribution:
        return self._checked(when.call("sensor", self.function, x), x)

    def _checked(self, law: Any, x: Tensor) -> Distribution:
        if not isinstance(law, Distribution):
            raise ModelError(
                f"sensor must return a torch.distributions.Distribution, but returned a {type(law).__name__}. "
                "For a function that gives the reading's mean, use GaussianSensor(h, std)."
            )
        law = regular(law)
        while plain(law, Independent):
            law = inner(law)
        shape = law.batch_shape + law.event_shape
        leading, channels = shape[: x.ndim - 1], shape[x.ndim - 1 :] or (1,)
        if leading != x.shape[:-1] or channels != (self.channels or channels[0],) or len(law.batch_shape) < x.ndim - 1:
            advice = " A reading cannot be a matrix: flatten it in a subclass." if len(law.event_shape) > 1 else ""
            raise ModelError(
                f"sensor must return a distribution over shape (..., {self.channels or 'm'}), one entry a channel "
                f"of y, but returned a {name_of(law)} over {tuple(shape)} for x of shape {tuple(x.shape)}.{advice}"
            )
        turn_of(law)  # refuses a direction that is no longer periodic
        return law


Sensor = GaussianNoise | Likelihood


def bind(sensor: Any, channels: int, like: Tensor) -> Sensor:
    """Check a user's sensor against the data, and work out once what each update needs."""
    return sensor._bind(channels, like) if isinstance(sensor, GaussianSensor) else Likelihood(sensor, channels)


def _by_channel(values: Tensor, x: Tensor) -> Tensor:
    return values.reshape(*x.shape[:-1], -1).to(x.dtype)


def _invalid(law: Distribution, x: Tensor) -> Tensor:
    return (x.new_zeros(law.batch_shape, dtype=torch.bool) | invalid(law)).reshape(*x.shape[:-1], -1)
