"""The log-probability of a reading that may lack channels, or lie outside the support."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor
from torch import distributions as D
from torch.distributions import Distribution, constraints

from .._status import FilterWarning
from .calling import ModelError
from .laws import by_channel, detached_unless, invalid, is_discrete, name_of, plain, steps, support_of


def log_prob(law: Any, y: Tensor, observed: Tensor) -> Tensor:
    """Of the observed entries: −∞ outside the support, and NaN for invalid parameters. It has the batch's shape."""
    if plain(law, D.Independent):
        return _total(log_prob(law.base_dist, y, observed), law.reinterpreted_batch_ndims)
    if plain(law, D.MixtureSameFamily):
        return _mixture(law, y, observed)
    if plain(law, D.TransformedDistribution):
        return _transformed(law, y, observed)
    if plain(law, D.Multinomial) or plain(law, D.OneHotCategorical):
        value = _counts(law, y, observed)
    elif not law.event_shape or observed.all():
        value = _whole(law, y, _every(observed, len(law.event_shape)))
    elif plain(law, D.MultivariateNormal) or plain(law, D.LowRankMultivariateNormal):
        value = _normal(law, y, observed)
    elif plain(law, D.Dirichlet):
        value = _shares(law, y, observed)
    else:
        value = _whole(law, y, _all_or_none(law, observed, len(law.event_shape)))
    return value.masked_fill(~_every(~observed, len(law.event_shape)) & invalid(law), torch.nan)


def _whole(law: Distribution, y: Tensor, observed: Tensor) -> Tensor:
    """The law sees no missing value and none outside its support, so that its gradients are finite."""
    support, dims = support_of(law), len(law.event_shape)
    if support is None:
        inside, stand_in = torch.ones_like(observed), _tried(law, y, observed)
    else:
        inside, stand_in = _every(support.check(y), dims - support.event_dim), _stand_in(support, y)
    safe = _where(observed & inside, y, stand_in, dims)
    value = law.log_prob(safe)
    if value.requires_grad and value.shape == law.batch_shape and not (finite := value.isfinite()).all():
        # An entry that underflows or is masked has no weight, but 0 times its gradient would be NaN.
        value = detached_unless(finite, law).log_prob(_where(finite, safe, safe.detach(), dims))
    value = torch.where(observed, torch.where(inside, value, -math.inf), 0)
    edges = [getattr(support, name) for name in ("lower_bound", "upper_bound") if hasattr(support, name)]
    if edges and value.requires_grad and any(getattr(part, "requires_grad", False) for part in (y, *edges)):
        value.register_hook(lambda _: _warn_of_edge(law, observed & ~inside))
    return value


def _warn_of_edge(law: Distribution, outside: Tensor) -> None:
    if outside.any():
        warnings.warn(
            f"The gradient leaves out how the edge of the support of the sensor's {name_of(law)} moves. "
            "Hold the parameters that move it fixed, or use a distribution with no edge.",
            FilterWarning,
            stacklevel=1,
        )


def _mixture(law: D.MixtureSameFamily, y: Tensor, observed: Tensor) -> Tensor:
    axis = -1 - len(law.event_shape)
    parts = log_prob(law.component_distribution, y.unsqueeze(axis), observed.unsqueeze(axis))
    parts = parts + law.mixture_distribution.logits
    nowhere = parts.isneginf().all(-1)  # where logsumexp's gradient is NaN
    value = parts.masked_fill(nowhere.unsqueeze(-1), 0).logsumexp(-1).masked_fill(nowhere, -math.inf)
    return value.masked_fill(_every(~observed, len(law.event_shape)), 0)


def _transformed(law: D.TransformedDistribution, y: Tensor, observed: Tensor) -> Tensor:
    """torch gives such a law the last transform's whole range as its support, so each stage is checked here."""
    dims, discrete, value = len(law.event_shape), is_discrete(law), y.new_zeros(())
    for step in reversed(steps(law.transforms)):
        if not step.bijective:
            raise ModelError(
                f"sensor returned a {name_of(law)} whose {type(step).__name__} is not one to one, so it has no "
                "log_prob. Use a bijective transform, or a Distribution of your own."
            )
        own = step.codomain.event_dim
        seen = observed if by_channel(step) else _all_or_none(law, observed, own)
        inside = step.codomain.check(y)
        if discrete and hasattr(step.codomain, "lower_bound"):  # such as a count of 0 under a power
            inside = inside | (y == step.codomain.lower_bound)
        y = _where(seen & inside, y, _stand_in(step.codomain, y), own)
        x = step.inv(y)
        change = y.new_zeros(()) if discrete else -step.log_abs_det_jacobian(x, y)  # a mass is not stretched
        value = value + _total(torch.where(seen, torch.where(inside, change, -math.inf), 0), dims - own)
        if not by_channel(step):
            observed = _padded(seen, step.domain.event_dim).expand(
                *seen.shape, *x.shape[x.ndim - step.domain.event_dim :]
            )
        y, dims = x, dims - own + step.domain.event_dim
    if discrete:
        y = torch.where(torch.isclose(y, y.round(), rtol=1e-6, atol=1e-5), y.round(), y).detach()
    return value + _total(log_prob(law.base_dist, y, observed), dims - len(law.base_dist.event_shape))


def _normal(law: Any, y: Tensor, observed: Tensor) -> Tensor:
    """Each missing channel becomes an independent standard normal, read at 0."""
    mean, missing = torch.where(observed, law.loc, 0), (~observed).to(law.loc)
    if isinstance(law, D.LowRankMultivariateNormal):
        factor = torch.where(observed.unsqueeze(-1), law.cov_factor, 0)
        law = D.LowRankMultivariateNormal(mean, factor, torch.where(observed, law.cov_diag, 1))
    else:
        both = observed.unsqueeze(-1) & observed.unsqueeze(-2)
        law = D.MultivariateNormal(mean, torch.where(both, law.covariance_matrix, missing.diag_embed()))
    return law.log_prob(torch.where(observed, y, 0)) + missing.sum(-1) * math.log(2 * math.pi) / 2


def _counts(law: Any, y: Tensor, observed: Tensor) -> Tensor:
    """The missing channels merge into one, which holds the rest of the count."""
    total, y = getattr(law, "total_count", 1), torch.where(observed, y, 0)
    rest = total - y.sum(-1, keepdim=True)
    open_ = (~observed & ~law.logits.isneginf()).any(-1, keepdim=True)
    merged = law.logits.masked_fill(observed, -math.inf).masked_fill(~open_, 0).logsumexp(-1, keepdim=True)
    counts, logits = torch.cat([y, rest], -1), torch.cat([law.logits, merged.masked_fill(~open_, -math.inf)], -1)
    inside = constraints.nonnegative_integer.check(counts).all(-1)
    counts = counts * inside.unsqueeze(-1)
    terms = counts * torch.where(counts == 0, 0, logits) - (counts + 1).lgamma()
    return torch.where(inside, terms.sum(-1) + math.lgamma(total + 1), -math.inf)


def _shares(law: D.Dirichlet, y: Tensor, observed: Tensor) -> Tensor:
    """The missing channels merge into one, which holds the rest of the whole."""
    y, complete = torch.where(observed, y, 0), observed.all(-1, keepdim=True)
    rest = 1 - y.sum(-1, keepdim=True)
    inside = (y >= 0).all(-1, keepdim=True) & torch.where(complete, rest.abs() < 1e-6, rest >= 0)
    alpha, counted = law.concentration, torch.cat([observed, ~complete], -1) & inside
    merged = torch.where(counted, torch.cat([alpha, alpha.masked_fill(observed, 0).sum(-1, keepdim=True)], -1), 1)
    terms = torch.xlogy(merged - 1, torch.where(counted, torch.cat([y, rest], -1), 1)) - merged.lgamma()
    return torch.where(inside.squeeze(-1), terms.sum(-1) + alpha.sum(-1).lgamma(), -math.inf)


def _all_or_none(law: Distribution, observed: Tensor, dims: int) -> Tensor:
    complete = _every(observed, dims)
    if not (complete | _every(~observed, dims)).all():
        raise ModelError(
            f"y lacks some channels of a reading, and a {name_of(law)} cannot be marginalised over them. "
            "Mark the whole reading as missing, or return independent channels or a MultivariateNormal."
        )
    return complete


@torch.no_grad()
def _stand_in(support: Any, y: Tensor) -> Tensor:
    """A value well inside the support."""
    while isinstance(support, constraints.independent | constraints.MixtureSameFamilyConstraint):
        support = support.base_constraint
    zero, low, high = torch.zeros_like(y), getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    if support.is_discrete:
        return zero if low is None else (zero + low).detach()
    if low is not None or high is not None:
        low, high = zero + (-math.inf if low is None else low), zero + (math.inf if high is None else high)
        half = torch.where(low.isfinite(), low + 1 + low.abs(), high - 1 - high.abs())
        return torch.where((high - low).isfinite(), (low + high) / 2, half.nan_to_num(0.0)).detach()
    try:
        return D.transform_to(support)(zero).detach()
    except NotImplementedError:
        return zero + 1


@torch.no_grad()
def _tried(law: Distribution, y: Tensor, observed: Tensor) -> Tensor:
    """A value at which a law that declares no support has a finite density."""
    found = torch.ones_like(y)
    for other in () if observed.all() else (0.5, 0.0, -1.0):
        found = _where(law.log_prob(found).isfinite(), found, torch.full_like(y, other), len(law.event_shape))
    return found


def _where(keep: Tensor, y: Tensor, other: Tensor, dims: int) -> Tensor:
    return torch.where(_padded(keep, dims), y, other)


def _padded(flags: Tensor, dims: int) -> Tensor:
    return flags.reshape(flags.shape + (1,) * dims)


def _every(flags: Tensor, dims: int) -> Tensor:
    return flags.flatten(-dims).all(-1) if dims > 0 else flags


def _total(values: Tensor, dims: int) -> Tensor:
    return values.flatten(-dims).sum(-1) if dims > 0 else values
