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
    if others:
        parts = [map_tensors(function, *own) for own in zip(bundle, *others, strict=True)]
    else:  # the usual case, with no call for each leaf
        parts = [map_tensors(function, x) if isinstance(x, tuple) else x if x is None else function(x) for x in bundle]
    return tuple.__new__(type(bundle), parts)


def flatten(bundle: Any) -> list[Any]:
    """Its tensors, in order."""
    found = []
    for part in bundle if isinstance(bundle, tuple) else (bundle,):
        if isinstance(part, tuple):
            found += flatten(part)
        elif part is not None:
            found.append(part)
    return found


def unflatten(like: Bundle, tensors: Iterable[Any]) -> Bundle:
    """The reverse of `flatten`: a bundle with the layout of `like`."""
    remaining = iter(tensors)
    return map_tensors(lambda _: next(remaining), like)
