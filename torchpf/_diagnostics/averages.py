"""The equal mixture of a filter's outputs under several draws of its parameters, as one output."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import require_memory
from .._families.posterior import checked_levels
from .._inference.output import FilterOutput
from .._inference.prediction import BasePrediction

_POINTS = 4096  # that stand for the mixture, when its quantiles are found
_GOLDEN = (math.sqrt(5) - 1) / 2


class Draw(NamedTuple):
    out: FilterOutput
    in_place: Callable[[], contextlib.AbstractContextManager[None]]  # gives the model this draw's parameters


def averaged(draws: list[Draw], state: Any) -> FilterOutput:
    outs = [draw.out for draw in draws]
    steps = torch.stack([out.step_log_likelihood for out in outs]).logsumexp(0) - math.log(len(outs))
    steps = steps.masked_fill(outs[0].step_log_likelihood == 0, 0)  # exactly, where there is no reading
    return FilterOutput(
        t=outs[0].t,
        status=outs[0].status,
        _y=outs[0]._y,
        mean=torch.stack([out.mean for out in outs]).mean(0),
        log_likelihood=steps.sum(-1),
        step_log_likelihood=steps,
        state=state,
        prediction=_Prediction(draws),
        _spread=_Spread(outs),
        _family=_Family(outs[0]._family),
        _densities=tuple(out._densities for out in outs),
    )


class _Spread(NamedTuple):
    outs: list[FilterOutput]

    @property
    def std(self) -> Tensor:
        return _total_std([out.mean for out in self.outs], [out.std for out in self.outs])

    @property
    def covariance(self) -> Tensor:
        offsets = (means := torch.stack([out.mean for out in self.outs], -1)) - means.mean(-1, keepdim=True)
        return sum((out.covariance for out in self.outs), offsets @ offsets.mT) / len(self.outs)


class _Family(NamedTuple):
    """As much of a family as an output and its plots use. A density is a tuple of the draws' own."""

    own: Any

    def __repr__(self) -> str:
        return "the mixture that a Predictive gives"

    def like(self, tensor: Tensor) -> "_Family":
        return _Family(self.own.like(tensor))

    def from_normal(self, *arguments: Tensor) -> Tensor:
        return self.own.from_normal(*arguments)

    def distribution(self, densities: tuple[Any, ...]) -> "_Posterior":
        return _Posterior([self.own.distribution(density) for density in densities])


class _Posterior(NamedTuple):
    parts: list[Any]

    @property
    def mean(self) -> Tensor:
        return torch.stack([part.mean for part in self.parts]).mean(0)

    @property
    def stddev(self) -> Tensor:
        return _total_std([part.mean for part in self.parts], [part.stddev for part in self.parts])

    def log_prob(self, value: Tensor) -> Tensor:
        return torch.stack([part.log_prob(value) for part in self.parts]).logsumexp(0) - math.log(len(self.parts))

    def marginal_density(self, state: int, values: Any) -> Tensor:
        return torch.stack([part.marginal_density(state, values) for part in self.parts]).mean(0)

    def quantile(self, q: Any) -> Tensor:
        _require_room(like := self.parts[0].mean)
        points = [part.quantile(_levels(i, len(self.parts), like)) for i, part in enumerate(self.parts)]
        return _at_levels(torch.cat(points).sort(0).values, q)


class _Prediction(BasePrediction):
    """Each draw's own prediction is computed on first use, and so needs that draw's parameters in the model."""

    def __init__(self, draws: list[Draw]) -> None:
        self._draws, self._usable, self._like = draws, draws[0].out.prediction._usable, draws[0].out._y

    @functools.cached_property
    def mean(self) -> Tensor:
        return torch.stack(self._means).mean(0)

    @functools.cached_property
    def std(self) -> Tensor:
        return _total_std(self._means, self._of_each(lambda each: each.std))

    def quantile(self, q: Any) -> Tensor:
        found = _at_levels(self._points, q)
        whole = found.new_full(found.shape[:-2] + self._like.shape, torch.nan)
        return whole.masked_scatter(self._usable.unsqueeze(-1), found)

    def cdf(self, y: Any) -> Tensor:
        return torch.stack(self._of_each(lambda each: each.cdf(y))).mean(0)

    def _standardise(self, y: Tensor) -> Tensor:
        return torch.stack(self._of_each(lambda each: each._standardise(y) * each.std)).mean(0) / self.std

    def _of_each(self, function: Callable[[BasePrediction], Tensor]) -> list[Tensor]:
        found = []
        for draw in self._draws:
            with draw.in_place():
                found.append(function(draw.out.prediction))
        return found

    def _near(self, centre: Tensor, values: Tensor) -> Tensor:
        return self._draws[0].out.prediction._near(centre, values)

    @functools.cached_property
    def _means(self) -> list[Tensor]:
        means = self._of_each(lambda each: each.mean)
        return [self._near(means[0], mean) for mean in means]

    @functools.cached_property
    def _points(self) -> Tensor:
        """Some quantiles from each draw, sorted: `(points, usable steps, m)`."""
        _require_room(self._like[self._usable])
        levels = (_levels(i, len(self._draws), self._like) for i in range(len(self._draws)))
        parts = self._of_each(lambda each: each.quantile(next(levels))[:, self._usable])
        return self._near(parts[0][len(parts[0]) // 2], torch.cat(parts)).sort(0).values


def _total_std(means: list[Tensor], deviations: list[Tensor]) -> Tensor:
    return (torch.stack(means).var(0, correction=0) + torch.stack(deviations).square().mean(0)).sqrt()


def _levels(index: int, draws: int, like: Tensor) -> Tensor:
    """Evenly spaced probabilities, shifted differently for each draw, so that together they fill (0, 1) evenly."""
    count, shift = math.ceil(_POINTS / draws), (0.5 + index * _GOLDEN) % 1
    return ((torch.arange(count, dtype=torch.float64, device=like.device) + shift) / count).clamp(1e-6, 1 - 1e-6)


def _at_levels(points: Tensor, q: Any) -> Tensor:
    return points[(checked_levels(q, points) * len(points)).long().clamp(max=len(points) - 1)]


def _require_room(like: Tensor) -> None:
    """Sorting holds the points three times over, and their order."""
    require_memory("Finding these quantiles", _POINTS * like.numel() * (3 * like.element_size() + 8), like.device)
