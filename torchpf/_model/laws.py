"""How a `Distribution` is put together from others."""

import copy
import math
from typing import Any

import torch
from torch import Tensor
from torch import distributions as D
from torch.distributions import Distribution, Transform, constraints

from .calling import ModelError


def plain(law: Distribution, kind: Any) -> bool:
    """Whether the law is of this kind, and no subclass with a density or a support of its own."""
    return isinstance(law, kind) and type(law).log_prob is kind.log_prob and type(law).support is kind.support


def inner(law: Any) -> Distribution | None:
    """The law that this one wraps."""
    if plain(law, D.MixtureSameFamily):
        return law.component_distribution
    return law.base_dist if plain(law, D.Independent) or plain(law, D.TransformedDistribution) else None


def name_of(law: Distribution) -> str:
    base = inner(law)
    return type(law).__name__ + ("" if base is None else f"({name_of(base)})")


def regular(law: Any) -> Distribution:
    """With each mixture's weights and components of one batch shape, without which torch draws them wrongly."""
    base: Any = inner(law)
    if base is None:
        return law
    found = regular(base)
    if isinstance(law, D.MixtureSameFamily):
        shares = law.mixture_distribution
        batch = torch.broadcast_shapes(shares.batch_shape, found.batch_shape[:-1])
        if batch != found.batch_shape[:-1]:
            found = found.expand(batch + found.batch_shape[-1:])
        return (
            law if found is base and batch == shares.batch_shape else D.MixtureSameFamily(shares.expand(batch), found)
        )
    if found is base:
        return law
    if isinstance(law, D.Independent):
        return D.Independent(found, law.reinterpreted_batch_ndims)
    return D.TransformedDistribution(found, law.transforms)


def steps(transforms: list[Transform]) -> list[Transform]:
    """One flat list, in which whatever acts on each channel alone has no event dimension."""
    found: list[Transform] = []
    for step in transforms:
        if isinstance(step, D.ComposeTransform):
            found += steps(step.parts)
        elif isinstance(step, D.IndependentTransform):
            found += steps([step.base_transform])
        elif isinstance(step, D.AffineTransform):
            found.append(D.AffineTransform(step.loc, step.scale))
        elif isinstance(step.inv, D.AffineTransform):
            found.append(D.AffineTransform(-step.inv.loc / step.inv.scale, 1 / step.inv.scale))
        else:
            found.append(step)
    return found


def by_channel(step: Transform) -> bool:
    return step.domain.event_dim == step.codomain.event_dim == 0


def support_of(law: Distribution) -> Any:
    """None if a user's own distribution declares none."""
    try:
        support = law.support
    except NotImplementedError:
        return None
    return None if support is None or constraints.is_dependent(support) else support


def is_discrete(law: Distribution) -> bool:
    base = inner(law)
    return getattr(support_of(law), "is_discrete", False) if base is None else is_discrete(base)


def turn_of(law: Any) -> Tensor | None:
    """The period of each entry of a draw, or None if the law is not one of directions."""
    if isinstance(law, D.VonMises):
        return torch.full_like(law.loc, 2 * math.pi)
    base = inner(law)
    if base is None or (turn := turn_of(base)) is None:
        return None
    if isinstance(law, D.MixtureSameFamily):
        return turn.select(len(law.batch_shape), 0)
    for step in steps(getattr(law, "transforms", [])):
        if not isinstance(step, D.AffineTransform):
            raise ModelError(
                f"sensor returned a {name_of(law)} whose {type(step).__name__} does not keep a direction periodic. "
                "Use only an AffineTransform on a VonMises."
            )
        turn = (turn * step.scale).abs()
    return turn


def invalid(law: Any) -> Tensor | bool:
    """Where in the batch a parameter is NaN, or negative and may not be. Some densities are finite even so."""
    if (base := inner(law)) is not None:
        bad = invalid(base)
        if isinstance(law, D.MixtureSameFamily):
            bad = _any_beyond(bad, law) | invalid(law.mixture_distribution)
        return _any_beyond(bad, law)
    try:
        rules = law.arg_constraints
    except NotImplementedError:
        return False
    bad = False
    for name, rule in rules.items():
        if constraints.is_dependent(rule) or rule.event_dim > 1:
            continue
        # Of two forms of a parameter, only those at hand are looked at.
        value = vars(law).get(name) if name in ("probs", "logits") else getattr(law, name, None)
        if not isinstance(value, Tensor):
            continue
        wrong = value.isnan()
        if hasattr(rule, "lower_bound") and not hasattr(rule, "upper_bound"):
            wrong = wrong | (value < rule.lower_bound)
        if value.shape[: len(law.batch_shape)] == law.batch_shape:
            bad = bad | _any_beyond(wrong, law)
    return bad


def detached_unless(keep: Tensor, law: Distribution) -> Distribution:
    """A copy whose parameters get a gradient only where `keep` is true in the batch, even if theirs is NaN."""
    batch = law.batch_shape

    def guarded(value: Any) -> Any:
        if isinstance(value, Tensor) and value.requires_grad and value.shape[: len(batch)] == batch:
            return torch.where(keep.reshape(keep.shape + (1,) * (value.ndim - len(batch))), value, value.detach())
        if isinstance(value, list):
            return [guarded(item) for item in value]
        if isinstance(value, Distribution | D.AffineTransform | D.PowerTransform):
            value = copy.copy(value)
            vars(value).update({name: guarded(part) for name, part in vars(value).items()})
        return value

    return guarded(law)


def _any_beyond(flags: Tensor | bool, law: Distribution) -> Tensor | bool:
    dims = len(law.batch_shape)
    return flags.flatten(dims).any(-1) if isinstance(flags, Tensor) and flags.ndim > dims else flags
