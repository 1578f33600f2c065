"""Distributions as sensors that a compiled program can follow: their parameters are tensors, and nothing branches."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch import distributions as D

from .._status import ModelError
from .calling import Reading
from .modes import Unvalidated


class Terms(NamedTuple):
    """A log-likelihood, and what locates its peak. The last two carry no gradient."""

    log_density: Tensor  # NaN for a reading outside the support, or for invalid parameters
    ceiling: Tensor  # what it would be if the distribution were centred on the reading
    misfit: Tensor  # about half the squared distance from there, in widths of the peak


class Kind(NamedTuple):
    parameters: tuple[str, ...]
    terms: Callable[..., Terms]  # of the reading, and those parameters
    heavy_tailed: bool = False  # if not, the misfit is the ceiling minus the log-density


def _require(valid: Tensor) -> Tensor:
    """A term that is 0, or NaN."""
    return torch.where(valid, 0.0, torch.nan)


def _is_count(y: Tensor) -> Tensor:
    return (y >= 0) & (y == y.floor())


def _light_tailed(log_density: Tensor, ceiling: Tensor) -> Terms:
    return Terms(log_density, ceiling.detach(), ceiling.detach() - log_density.detach())


def _poisson(y: Tensor, rate: Tensor) -> Terms:
    """In the ratio of the rate to the count, so that a large count costs no digits."""
    size = y.clamp(min=1)
    ceiling = y * size.log() - y - (y + 1).lgamma() + _require(_is_count(y))
    ratio = torch.where(y > 0, rate * size.reciprocal(), 1)
    return _light_tailed(ceiling + (y * ratio.log() + (y - rate)) + _require(rate >= 0), ceiling)


def _trials(successes: Tensor, failures: Tensor, logits: Tensor, log_ways: Tensor) -> Terms:
    size, total = logits.abs(), successes + failures
    # Unlike one through a clamp, this form has the right slope at 0.
    log_density = (successes * (logits - size) - failures * (logits + size)) / 2 - total * (-size).exp().log1p()
    a, b, n = (x.detach() * x.detach().clamp(min=1e-300).log() for x in (successes, failures, total))
    return _light_tailed(log_density + log_ways, a + b - n + log_ways)


def _bernoulli(y: Tensor, logits: Tensor) -> Terms:
    return _trials(y, 1 - y, logits, _require((y == 0) | (y == 1)))


def _binomial(y: Tensor, total: Tensor, logits: Tensor) -> Terms:
    log_ways = (total + 1).lgamma() - (y + 1).lgamma() - (total - y + 1).lgamma()
    return _trials(y, total - y, logits, log_ways + _require(_is_count(y) & (y <= total)))


def _negative_binomial(y: Tensor, total: Tensor, logits: Tensor) -> Terms:
    log_ways = (total + y).lgamma() - (y + 1).lgamma() - total.lgamma()
    return _trials(y, total, logits, log_ways + _require(_is_count(y) & (total > 0)))


def _normal(y: Tensor, loc: Tensor, scale: Tensor) -> Terms:
    ceiling = -scale.log() - math.log(2 * math.pi) / 2
    return _light_tailed(ceiling - ((y - loc) / scale).square() / 2, ceiling)


def _student(y: Tensor, df: Tensor, loc: Tensor, scale: Tensor) -> Terms:
    ceiling = ((df + 1) / 2).lgamma() - (df / 2).lgamma() - (math.pi * df).log() / 2 - scale.log()
    squared = ((y - loc) / scale).square() / df
    misfit = (df + 1) / 2 * squared
    return Terms(ceiling - (df + 1) / 2 * squared.log1p(), ceiling.detach(), misfit.detach())


def _log_normal(y: Tensor, loc: Tensor, scale: Tensor) -> Terms:
    found = _normal(y.log(), loc, scale)
    return _light_tailed(found.log_density - y.log(), found.ceiling - y.log())


def _gamma(y: Tensor, shape: Tensor, rate: Tensor) -> Terms:
    ceiling, ratio = shape * shape.log() - shape - shape.lgamma() - y.log(), rate * y / shape
    return _light_tailed(ceiling + shape * (ratio.log() + (1 - ratio)), ceiling)


KINDS: dict[type, Kind] = {
    D.Poisson: Kind(("rate",), _poisson),
    D.Bernoulli: Kind(("logits",), _bernoulli),
    D.Binomial: Kind(("total_count", "logits"), _binomial),
    D.NegativeBinomial: Kind(("total_count", "logits"), _negative_binomial),
    D.Normal: Kind(("loc", "scale"), _normal),
    D.LogNormal: Kind(("loc", "scale"), _log_normal),
    D.Gamma: Kind(("concentration", "rate"), _gamma),
    D.StudentT: Kind(("df", "loc", "scale"), _student, heavy_tailed=True),
    D.Cauchy: Kind(("loc", "scale"), lambda y, *rest: _student(y, torch.ones_like(y), *rest), heavy_tailed=True),
}


def parameters_of(
    sensor: Callable[..., Any], kind: type, names: tuple[str, ...], t: Tensor, x: Tensor, *u: Tensor
) -> Float[Tensor, "... entries"]:
    """The named parameters of the sensor's distribution, side by side."""
    with Unvalidated():
        if type(dist := sensor(t, x, *u)) is not kind:
            raise ModelError(
                f"The sensor has returned a {kind.__name__} and a {type(dist).__name__}. Keep to one kind."
            )
        return torch.cat([getattr(dist, name).reshape(*x.shape[:-1], -1).to(x.dtype) for name in names], -1)


class LinearNormal(NamedTuple):
    """A multivariate normal whose mean is affine in x, and whose covariance ignores x. Both take (t, x, u)."""

    mean: Callable[..., Tensor]
    root: Callable[..., Tensor]  # the covariance's Cholesky factor, flattened


class Channels(NamedTuple):
    """Independent channels of one of the `KINDS`. Each reads one of k predictors s, which are affine in x."""

    predictors: Any  # a function of (t, x, u); or None, if s is the listed `states`
    parameters: Callable[..., Tensor]  # of (t, s, u); or of (t, x, u), if `states` are listed
    kind: type
    owners: tuple[int, ...]  # the predictor of each channel
    states: tuple[int, ...] = ()

    @property
    def heavy_tailed(self) -> bool:
        return KINDS[self.kind].heavy_tailed

    def terms(self, reading: Reading, s: Float[Tensor, "batch nodes k"]) -> Terms:
        """Each channel's `(batch, nodes, m)`, in float64. They are 0 where it is missing."""
        found = reading.when.call("sensor", self.parameters, s.to(reading.y.dtype)).double()
        y, observed = reading.y.double().unsqueeze(-2), reading.observed.unsqueeze(-2)
        parameters = (torch.where(observed, x, 1) for x in found.split(len(self.owners), -1))
        return Terms(*(torch.where(observed, x, 0) for x in KINDS[self.kind].terms(y, *parameters)))

    def totals(self, values: Float[Tensor, "... m"]) -> Float[Tensor, "... k"]:
        """The sum over each predictor's channels."""
        count = max(self.owners) + 1
        if self.owners == tuple(range(count)):
            return values
        owners = torch.tensor(self.owners, device=values.device)
        return values.new_zeros(*values.shape[:-1], count).index_add(-1, owners, values)
