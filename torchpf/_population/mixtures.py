"""A population's predictions and posteriors: equal mixtures of the filter's, over N draws of the effects."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._checks import as_tensor
from .._families.posterior import checked_levels, checked_vector
from .._inference.prediction import BasePrediction, Prediction
from .._model.calling import When
from .._model.modes import Seeded

_SAMPLES = 2048  # of a reading at each step, if the filter's own predictions are not plain normals
_HALVINGS, _MOST_SEARCHES = 26, 16  # in the search for a quantile; and for more quantiles, samples are used


class MixedPrediction(BasePrediction):
    """`each` has the draws on its last axis before the channels. `in_place` gives the model the call's parameters."""

    def __init__(self, each: Prediction, in_place: Callable[[], contextlib.AbstractContextManager[None]]) -> None:
        self._each, self._in_place, self._usable = each, in_place, each._usable[..., 0]

    @functools.cached_property
    def mean(self) -> Tensor:
        return self._means.mean(-2)

    @functools.cached_property
    def std(self) -> Tensor:
        with self._in_place():
            return (self._means.var(-2, correction=0) + self._each.std.square().mean(-2)).sqrt()

    def quantile(self, q: Any) -> Tensor:
        q = checked_levels(q, self._each._density)
        if not self._is_normal or q.numel() > _MOST_SEARCHES:
            return _at_levels(self._samples, q)
        with self._in_place():
            found = [self._bisected(level) for level in q.flatten()]
        return torch.stack(found).view(q.shape + self.mean.shape)

    def cdf(self, y: Any) -> Tensor:
        y = as_tensor("y", y).to(self._each._density)
        if y.shape != (shape := (*self._usable.shape, self._each._channels)):
            raise ValueError(f"y must have shape {shape}, but has {tuple(y.shape)}.")
        if self._is_normal:
            with self._in_place():
                return self._each.cdf(self._for_each(y)).mean(-2)
        samples = self._samples
        with self._in_place(), Seeded(y.device):
            y = self._near(samples[..., 0, :], self._each._censored(self._for_each(y))[0][..., 0, :])
            below, ties = (samples < y.unsqueeze(-2)).sum(-2), (samples == y.unsqueeze(-2)).sum(-2)
            ranks = (below + torch.rand_like(y) * (ties + 1)) / (samples.shape[-2] + 1)
        return ranks.masked_fill(y.isnan() | ~self._usable.unsqueeze(-1), torch.nan)

    def _standardise(self, y: Tensor) -> Tensor:
        with self._in_place():
            y = self._each._censored(self._for_each(y))[0][..., 0, :]
            return (self._near(self.mean, y) - self.mean) / self.std

    @functools.cached_property
    def _covariance(self) -> Tensor:
        with self._in_place():
            return covariance_of(self._means.double()) + self._each._covariance.mean(-3)

    def _near(self, centre: Tensor, values: Tensor) -> Tensor:
        return self._each._near(centre, values)

    def _for_each(self, y: Tensor) -> Tensor:
        return y.unsqueeze(-2).expand(*self._each._usable.shape, -1)

    @functools.cached_property
    def _means(self) -> Tensor:
        with self._in_place():
            return self._near(self._each.mean[..., :1, :], self._each.mean)

    def _bisected(self, level: Tensor) -> Tensor:
        low, high = self._each.quantile(level).aminmax(dim=-2)
        for _ in range(_HALVINGS):
            short = self._each.cdf(self._for_each(middle := (low + high) / 2)).mean(-2) < level
            low, high = middle.where(short, low), high.where(short, middle)
        return (low + high) / 2

    @functools.cached_property
    def _is_normal(self) -> bool:
        """Whether each draw predicts a normal, with no limits or angles. If none predicts at all, that will do too."""
        with self._in_place():
            each = self._each
            return not self._usable.any() or (each._normal and each._limits is None and each._described.period is None)

    @functools.cached_property
    def _samples(self) -> Tensor:
        """Readings `(..., samples, m)` in order."""
        each = self._each

        def readings(density: Tensor, when: When) -> Tensor:
            count = torch.Size([math.ceil(_SAMPLES / each._usable.shape[-1])])
            return each._sensor.sample(when, each._family.distribution(density).sample(count).transpose(0, 1))

        with self._in_place(), Seeded(each._density.device):
            samples = each._over_steps(readings, size=2**14).flatten(-3, -2)
            centre = samples[..., :1, :] if each._described.period is None else self.mean.unsqueeze(-2)
            return self._near(centre, samples).sort(-2).values


class SampledPosterior(Distribution):
    """The distribution of some states `(..., N, d)`. It has no `log_prob`, and `marginal_density` is smoothed."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012
    support = constraints.real_vector

    def __init__(self, states: Tensor) -> None:
        super().__init__(states.shape[:-2], states.shape[-1:], validate_args=False)
        self._states = states

    @property
    def mean(self) -> Tensor:
        return self._states.mean(-2)

    @property
    def variance(self) -> Tensor:
        return self._states.var(-2, correction=0)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        states, shape = self._states, (*self.batch_shape, math.prod(sample_shape), 1)
        chosen = states.take_along_dim(torch.randint(states.shape[-2], shape, device=states.device), -2)
        return chosen.movedim(-2, 0).reshape(self._extended_shape(torch.Size(sample_shape)))

    def log_prob(self, value: Tensor) -> Tensor:
        raise NotImplementedError("A population's posterior is a set of draws. Use its quantile or marginal_density.")

    def quantile(self, q: Any) -> Tensor:
        """Each state's quantiles, of shape `(*q.shape, *batch, d)`."""
        return _at_levels(self._states.sort(-2).values, checked_levels(q, self._states))

    def marginal_density(self, state: int, values: Any) -> Tensor:
        """A kernel estimate at `values` `(n,)`, of shape `(*batch, n)`, with Silverman's bandwidth."""
        own, values = self._states[..., state], checked_vector(values, self._states)
        width = (1.06 * own.shape[-1] ** -0.2 * own.std(-1)).clamp(min=torch.finfo(own.dtype).tiny ** 0.4)
        sums = [(-(((own - value) / width.unsqueeze(-1)).square()) / 2).exp().mean(-1) / width for value in values]
        return torch.stack(sums, -1) / math.sqrt(2 * math.pi)


class Samples(NamedTuple):
    """As much of a family as an output and its plots use. A density is a set of states."""

    def __repr__(self) -> str:
        return "the mixture that a Population gives"

    def like(self, tensor: Tensor) -> "Samples":
        return self

    def from_normal(self, mean: Tensor, std: Tensor, u: Tensor) -> Tensor:
        return mean + std * u

    def distribution(self, states: Tensor) -> SampledPosterior:
        return SampledPosterior(states)


def covariance_of(draws: Tensor) -> Tensor:
    """Of equally likely `draws` `(..., N, k)`."""
    offsets = draws - draws.mean(-2, keepdim=True)
    return offsets.mT @ offsets / draws.shape[-2]


def _at_levels(ordered: Tensor, q: Tensor) -> Tensor:
    count = ordered.shape[-2]
    return ordered.movedim(-2, 0)[(q * count).long().clamp(max=count - 1)]
