"""Looks inside a `Distribution` that wraps others: `Independent`, `MixtureSameFamily`, `TransformedDistribution`."""

import copy
import math
import weakref
from typing import Any

import torch
from torch import Tensor
from torch import distributions as D
from torch.distributions import Distribution, Transform, constraints

from .._status import ModelError


def is_standard(dist: Distribution, kind: Any) -> bool:
    """Whether it is an instance of `kind` that keeps the `log_prob` and the `support` of that class."""
    return isinstance(dist, kind) and type(dist).log_prob is kind.log_prob and type(dist).support is kind.support


def base_of(dist: Any) -> Distribution | None:
    """The distribution that this one wraps, or None."""
    if is_standard(dist, D.MixtureSameFamily):
        return dist.component_distribution
    return dist.base_dist if is_standard(dist, D.Independent) or is_standard(dist, D.TransformedDistribution) else None


def name_of(dist: Distribution) -> str:
    base = base_of(dist)
    return type(dist).__name__ + ("" if base is None else f"({name_of(base)})")


def tensors_of(part: Any, within: tuple[int, ...] = ()) -> list[Tensor]:
    """All that a distribution holds, at any depth. Raises TypeError if it could hide one, as in a closure."""
    if isinstance(part, Tensor):
        return [part]
    if isinstance(part, Distribution | Transform | constraints.Constraint) and "<locals>" not in repr(type(part)):
        # A transform and its inverse refer to each other, in some versions of torch weakly.
        within, values = (*within, id(part)), vars(part).values()
        part = [value for value in values if not (isinstance(value, weakref.ref) or id(value) in within)]
    if isinstance(part, list | tuple):
        return [tensor for item in part for tensor in tensors_of(item, within)]
    if part is None or isinstance(part, int | float | str):
        return []
    raise TypeError(f"A {type(part).__name__} may hold tensors that cannot be seen.")


def with_equal_batches(dist: Any) -> Distribution:
    """The same, with each mixture's weights and components broadcast together, or torch would sample them wrongly."""
    base: Any = base_of(dist)
    if base is None:
        return dist
    found = with_equal_batches(base)
    if isinstance(dist, D.MixtureSameFamily):
        shares = dist.mixture_distribution
        batch = torch.broadcast_shapes(shares.batch_shape, found.batch_shape[:-1])
        if batch != found.batch_shape[:-1]:
            found = found.expand(batch + found.batch_shape[-1:])
        unchanged = found is base and batch == shares.batch_shape
        return dist if unchanged else D.MixtureSameFamily(shares.expand(batch), found)
    if found is base:
        return dist
    if isinstance(dist, D.Independent):
        return D.Independent(found, dist.reinterpreted_batch_ndims)
    return D.TransformedDistribution(found, dist.transforms)


def flat_transforms(transforms: list[Transform]) -> list[Transform]:
    """The transforms as one flat list, in which those that act on each entry alone have no event dimension."""
    found: list[Transform] = []
    for transform in transforms:
        if isinstance(transform, D.ComposeTransform):
            found += flat_transforms(transform.parts)
        elif isinstance(transform, D.IndependentTransform):
            found += flat_transforms([transform.base_transform])
        elif isinstance(transform, D.AffineTransform):
            found.append(D.AffineTransform(transform.loc, transform.scale))
        elif isinstance(transform.inv, D.AffineTransform):
            found.append(D.AffineTransform(-transform.inv.loc / transform.inv.scale, 1 / transform.inv.scale))
        else:
            found.append(transform)
    return found


def is_elementwise(transform: Transform) -> bool:
    return transform.domain.event_dim == transform.codomain.event_dim == 0


def support_of(dist: Distribution) -> Any:
    """The support, or None if a user's own distribution declares none."""
    try:
        support = dist.support
    except NotImplementedError:
        return None
    return None if support is None or constraints.is_dependent(support) else support


def is_discrete(dist: Distribution) -> bool:
    base = base_of(dist)
    return getattr(support_of(dist), "is_discrete", False) if base is None else is_discrete(base)


def period_of(dist: Any) -> Tensor | None:
    """The period of each entry of a sample, or None unless the distribution is circular, as `VonMises` is."""
    if isinstance(dist, D.VonMises):
        return torch.full_like(dist.loc, 2 * math.pi)
    base = base_of(dist)
    if base is None or (period := period_of(base)) is None:
        return None
    if isinstance(dist, D.MixtureSameFamily):
        return period.select(len(dist.batch_shape), 0)
    for transform in flat_transforms(getattr(dist, "transforms", [])):
        if not isinstance(transform, D.AffineTransform):
            raise ModelError(
                f"sensor returned a {name_of(dist)} whose {type(transform).__name__} does not keep a direction "
                "periodic. Use only an AffineTransform on a VonMises."
            )
        period = (period * transform.scale).abs()
    return period


def invalid_parameters(dist: Any) -> Tensor | bool:
    """Where in the batch a parameter is NaN or below its lower bound. `log_prob` may be finite even there."""
    if (base := base_of(dist)) is not None:
        bad = invalid_parameters(base)
        if isinstance(dist, D.MixtureSameFamily):
            bad = _any_per_element(bad, dist) | invalid_parameters(dist.mixture_distribution)
        return _any_per_element(bad, dist)
    try:
        rules = dist.arg_constraints
    except NotImplementedError:
        return False
    bad = False
    for name, rule in rules.items():
        if constraints.is_dependent(rule) or rule.event_dim > 1:
            continue
        # torch derives probs from logits on demand, and the reverse. Check only the one that is stored.
        value = vars(dist).get(name) if name in ("probs", "logits") else getattr(dist, name, None)
        if not isinstance(value, Tensor):
            continue
        wrong = value.isnan()
        if hasattr(rule, "lower_bound") and not hasattr(rule, "upper_bound"):
            wrong = wrong | (value < rule.lower_bound)
        if value.shape[: len(dist.batch_shape)] == dist.batch_shape:
            bad = bad | _any_per_element(wrong, dist)
    return bad


def detached_unless(keep: Tensor, dist: Distribution) -> Distribution:
    """A copy whose parameters get a gradient only where `keep` is true in the batch. Elsewhere it is 0, never NaN."""
    batch = dist.batch_shape

    def guarded(value: Any) -> Any:
        if isinstance(value, Tensor) and value.requires_grad and value.shape[: len(batch)] == batch:
            return torch.where(keep.reshape(keep.shape + (1,) * (value.ndim - len(batch))), value, value.detach())
        if isinstance(value, list):
            return [guarded(item) for item in value]
        if isinstance(value, Distribution | D.AffineTransform | D.PowerTransform):
            value = copy.copy(value)
            vars(value).update({name: guarded(part) for name, part in vars(value).items()})
        return value

    return guarded(dist)


def _any_per_element(flags: Tensor | bool, dist: Distribution) -> Tensor | bool:
    dims = len(dist.batch_shape)
    return flags.flatten(dims).any(-1) if isinstance(flags, Tensor) and flags.ndim > dims else flags
