"""Bundles of tensors: tuples, usually named and possibly nested, whose leaves are tensors or None.

Values travel through the library in such bundles, under their names. These functions treat all of a bundle's tensors
alike, as when a loop picks some rows of each. They are several times faster than torch's pytrees, which matters there.
"""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

Bundle = TypeVar("Bundle")


def map_tensors(function: Callable[..., Any], bundle: Bundle, *others: Any) -> Bundle:
    """The bundle with `function(tensor, *its counterparts in others)` in place of each tensor. None stays None."""
    if not isinstance(bundle, tuple):
        return bundle if bundle is None else function(bundle, *others)
    parts = [map_tensors(function, *own) for own in zip(bundle, *others, strict=True)]
    return getattr(bundle, "_make", tuple)(parts)  # type: ignore[return-value]


def flatten(bundle: Any) -> list[Any]:
    """Its tensors, in order."""
    if not isinstance(bundle, tuple):
        return [] if bundle is None else [bundle]
    return [leaf for part in bundle for leaf in flatten(part)]


def unflatten(like: Bundle, tensors: Iterable[Any]) -> Bundle:
    """The reverse of `flatten`: a bundle with the layout of `like`."""
    remaining = iter(tensors)
    return map_tensors(lambda _: next(remaining), like)
