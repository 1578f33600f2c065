"""The log-probability of a reading that may lack some channels, or lie outside the support."""

import math
from typing import Any

import torch
from torch import Tensor
from torch import distributions as D
from torch.distributions import Distribution, constraints

from .._status import ModelError, warn
from .distributions import (
    detached_unless,
    flat_transforms,
    invalid_parameters,
    is_discrete,
    is_elementwise,
    is_standard,
    name_of,
    support_of,
)


def log_prob(dist: Any, y: Tensor, observed: Tensor) -> Tensor:
    """That of the observed entries, in the batch's shape: −∞ outside the support, and NaN for invalid parameters."""
    if is_standard(dist, D.Independent):
        return _sum_last(log_prob(dist.base_dist, y, observed), dist.reinterpreted_batch_ndims)
    if is_standard(dist, D.MixtureSameFamily):
        return _mixture(dist, y, observed)
    if is_standard(dist, D.TransformedDistribution):
        return _transformed(dist, y, observed)
    if is_standard(dist, D.Multinomial) or is_standard(dist, D.OneHotCategorical):
        value = _multinomial(dist, y, observed)
    elif not dist.event_shape or observed.all():
        value = _guarded(dist, y, _all_last(observed, len(dist.event_shape)))
    elif is_standard(dist, D.MultivariateNormal) or is_standard(dist, D.LowRankMultivariateNormal):
        value = _normal(dist, y, observed)
    elif is_standard(dist, D.Dirichlet):
        value = _dirichlet(dist, y, observed)
    else:
        value = _guarded(dist, y, _all_or_none(dist, observed, len(dist.event_shape)))
    return value.masked_fill(~_all_last(~observed, len(dist.event_shape)) & invalid_parameters(dist), torch.nan)


def _guarded(dist: Distribution, y: Tensor, observed: Tensor) -> Tensor:
    """torch's own `log_prob`. Values that are missing or outside the support are replaced, to keep gradients finite."""
    support, dims = support_of(dist), len(dist.event_shape)
    if support is None:
        inside, stand_in = torch.ones_like(observed), _stand_in_by_trial(dist, y, observed)
    else:
        inside, stand_in = _all_last(support.check(y), dims - support.event_dim), _stand_in(support, y)
    safe = _where(observed & inside, y, stand_in, dims)
    value = dist.log_prob(safe)
    if value.requires_grad and value.shape == dist.batch_shape and not (finite := value.isfinite()).all():
        # An entry that underflows or is masked has no weight, but 0 times its gradient would be NaN.
        value = detached_unless(finite, dist).log_prob(_where(finite, safe, safe.detach(), dims))
    value = torch.where(observed, torch.where(inside, value, -math.inf), 0)
    edges = [getattr(support, name) for name in ("lower_bound", "upper_bound") if hasattr(support, name)]
    if edges and value.requires_grad and any(getattr(part, "requires_grad", False) for part in (y, *edges)):
        value.register_hook(lambda _: _warn_of_edge(dist, observed & ~inside))
    return value


def _warn_of_edge(dist: Distribution, outside: Tensor) -> None:
    if outside.any():
        warn(
            f"The gradient leaves out how the edge of the support of the sensor's {name_of(dist)} moves. "
            "Hold the parameters that move it fixed, or use a distribution with no edge."
        )


def _mixture(dist: D.MixtureSameFamily, y: Tensor, observed: Tensor) -> Tensor:
    axis = -1 - len(dist.event_shape)
    parts = log_prob(dist.component_distribution, y.unsqueeze(axis), observed.unsqueeze(axis))
    parts = parts + dist.mixture_distribution.logits
    nowhere = parts.isneginf().all(-1)  # where logsumexp's gradient is NaN
    value = parts.masked_fill(nowhere.unsqueeze(-1), 0).logsumexp(-1).masked_fill(nowhere, -math.inf)
    return value.masked_fill(_all_last(~observed, len(dist.event_shape)), 0)


def _transformed(dist: D.TransformedDistribution, y: Tensor, observed: Tensor) -> Tensor:
    """Inverts one transform at a time and checks each one's range, since torch's `support` is only the last one's."""
    dims, discrete, value = len(dist.event_shape), is_discrete(dist), y.new_zeros(())
    for transform in reversed(flat_transforms(dist.transforms)):
        if not transform.bijective:
            raise ModelError(
                f"sensor returned a {name_of(dist)} whose {type(transform).__name__} is not one to one, so it has no "
                "log_prob. Use a bijective transform, or a Distribution of your own."
            )
        own = transform.codomain.event_dim
        seen = observed if is_elementwise(transform) else _all_or_none(dist, observed, own)
        inside = transform.codomain.check(y)
        if discrete and hasattr(transform.codomain, "lower_bound"):  # such as a count of 0 under a power
            inside = inside | (y == transform.codomain.lower_bound)
        y = _where(seen & inside, y, _stand_in(transform.codomain, y), own)
        x = transform.inv(y)
        change = y.new_zeros(()) if discrete else -transform.log_abs_det_jacobian(x, y)  # a mass has no Jacobian
        value = value + _sum_last(torch.where(seen, torch.where(inside, change, -math.inf), 0), dims - own)
        if not is_elementwise(transform):
            event_dim = transform.domain.event_dim
            observed = _padded(seen, event_dim).expand(*seen.shape, *x.shape[x.ndim - event_dim :])
        y, dims = x, dims - own + transform.domain.event_dim
    if discrete:
        y = torch.where(torch.isclose(y, y.round(), rtol=1e-6, atol=1e-5), y.round(), y).detach()
    return value + _sum_last(log_prob(dist.base_dist, y, observed), dims - len(dist.base_dist.event_shape))


def _normal(dist: Any, y: Tensor, observed: Tensor) -> Tensor:
    """Marginalises the missing channels, by making each an independent standard normal that is read at 0."""
    mean, missing = torch.where(observed, dist.loc, 0), (~observed).to(dist.loc)
    if isinstance(dist, D.LowRankMultivariateNormal):
        factor = torch.where(observed.unsqueeze(-1), dist.cov_factor, 0)
        dist = D.LowRankMultivariateNormal(mean, factor, torch.where(observed, dist.cov_diag, 1))
    else:
        both = observed.unsqueeze(-1) & observed.unsqueeze(-2)
        dist = D.MultivariateNormal(mean, torch.where(both, dist.covariance_matrix, missing.diag_embed()))
    return dist.log_prob(torch.where(observed, y, 0)) + missing.sum(-1) * math.log(2 * math.pi) / 2


def _multinomial(dist: Any, y: Tensor, observed: Tensor) -> Tensor:
    """Marginalises the missing categories, by merging them into one that holds the rest of the count."""
    total, y = getattr(dist, "total_count", 1), torch.where(observed, y, 0)
    rest = total - y.sum(-1, keepdim=True)
    can_merge = (~observed & ~dist.logits.isneginf()).any(-1, keepdim=True)
    merged = dist.logits.masked_fill(observed, -math.inf).masked_fill(~can_merge, 0).logsumexp(-1, keepdim=True)
    counts, logits = torch.cat([y, rest], -1), torch.cat([dist.logits, merged.masked_fill(~can_merge, -math.inf)], -1)
    inside = constraints.nonnegative_integer.check(counts).all(-1)
    counts = counts * inside.unsqueeze(-1)
    terms = counts * torch.where(counts == 0, 0, logits) - (counts + 1).lgamma()
    return torch.where(inside, terms.sum(-1) + math.lgamma(total + 1), -math.inf)


def _dirichlet(dist: D.Dirichlet, y: Tensor, observed: Tensor) -> Tensor:
    """Marginalises the missing shares, by merging them into one that makes the sum 1."""
    y, complete = torch.where(observed, y, 0), observed.all(-1, keepdim=True)
    rest = 1 - y.sum(-1, keepdim=True)
    inside = (y >= 0).all(-1, keepdim=True) & torch.where(complete, rest.abs() < 1e-6, rest >= 0)
    alpha, counted = dist.concentration, torch.cat([observed, ~complete], -1) & inside
    merged = torch.where(counted, torch.cat([alpha, alpha.masked_fill(observed, 0).sum(-1, keepdim=True)], -1), 1)
    terms = torch.xlogy(merged - 1, torch.where(counted, torch.cat([y, rest], -1), 1)) - merged.lgamma()
    return torch.where(inside.squeeze(-1), terms.sum(-1) + alpha.sum(-1).lgamma(), -math.inf)


def _all_or_none(dist: Distribution, observed: Tensor, dims: int) -> Tensor:
    complete = _all_last(observed, dims)
    if not (complete | _all_last(~observed, dims)).all():
        raise ModelError(
            f"y lacks some channels of a reading, and a {name_of(dist)} cannot be marginalised over them. "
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
def _stand_in_by_trial(dist: Distribution, y: Tensor, observed: Tensor) -> Tensor:
    """A value with a finite density, found by trial, for a distribution that declares no support."""
    found = torch.ones_like(y)
    for other in () if observed.all() else (0.5, 0.0, -1.0):
        found = _where(dist.log_prob(found).isfinite(), found, torch.full_like(y, other), len(dist.event_shape))
    return found


def _where(keep: Tensor, y: Tensor, other: Tensor, dims: int) -> Tensor:
    return torch.where(_padded(keep, dims), y, other)


def _padded(flags: Tensor, dims: int) -> Tensor:
    return flags.reshape(flags.shape + (1,) * dims)


def _all_last(flags: Tensor, dims: int) -> Tensor:
    return flags.flatten(-dims).all(-1) if dims > 0 else flags


def _sum_last(values: Tensor, dims: int) -> Tensor:
    return values.flatten(-dims).sum(-1) if dims > 0 else values
