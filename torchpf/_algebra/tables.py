"""Constants that follow the data's dtype and device."""

import copy
import hashlib
import weakref
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, Self, TypeVar

import torch
from torch import Tensor

from .._compiler.internals import makes_plain_tensors

_Made = TypeVar("_Made")
# The caches are kept outside their owners, so that copying or pickling an owner leaves its cache behind.
_caches: weakref.WeakKeyDictionary[Any, dict[Hashable, Any]] = weakref.WeakKeyDictionary()


def cached_for(owner: Any, key: Hashable, make: Callable[[], _Made]) -> _Made:
    """Returns `make()`, cached under `key` while `owner` lives. It runs outside inference mode, to suit autograd."""
    if not makes_plain_tensors():
        return make()
    if key not in (known := _caches.setdefault(owner, {})):
        with torch.inference_mode(False):
            return known.setdefault(key, make())
    return known[key]


def constant(values: tuple[Any, ...], device: torch.device) -> Tensor:
    """The `values` as a float64 tensor, cached so that they are copied to the device only once."""
    return cached_for(constant, (values, device), lambda: torch.tensor(values, dtype=torch.float64, device=device))


class Tables:
    """A holder of constant tensors, built once in float64 on the CPU.

    They are not buffers: a module cast to float32 and back would round them, and they have no place in a
    `state_dict`.
    """

    always_double: ClassVar[bool] = False  # set by tables for which float32 is too coarse
    _kind = (torch.float64, torch.device("cpu"))
    _fingerprint: tuple[Any, ...] | None = None

    def __setattr__(self, name: str, value: Any) -> None:
        """A change outdates the fingerprint, and the copies in other dtypes."""
        super().__setattr__(name, value)
        vars(self).pop("_fingerprint", None)
        _caches.pop(self, None)

    def __copy__(self) -> Self:
        copied = object.__new__(type(self))
        vars(copied).update(vars(self))
        return copied

    @property
    def fingerprint(self) -> tuple[Any, ...]:
        """A key for the compiler's cache, which is equal for two objects with equal contents."""
        if self._fingerprint is not None:
            return self._fingerprint
        digest, others = hashlib.sha256(), []
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                digest.update(repr(value.shape).encode() + value.detach().cpu().numpy().tobytes())
            elif isinstance(value, Tables) or callable(value):
                others.append(getattr(value, "fingerprint", value))
            elif name != "_recipe":
                digest.update(repr(value).encode())
        vars(self)["_fingerprint"] = found = type(self), digest.digest(), *others
        return found

    def like(self, reference: Tensor) -> Self:
        """This object with its tensors in the dtype and on the device of `reference`. They are moved once."""
        return self._as(torch.float64 if self.always_double else reference.dtype, reference.device)

    def _as(self, dtype: torch.dtype, device: torch.device) -> Self:
        if self._kind == (dtype, device):
            return self
        return cached_for(self, (dtype, device), lambda: self._moved(dtype, device))

    def _moved(self, dtype: torch.dtype, device: torch.device) -> Self:
        moved = copy.copy(self)
        moved._kind = (dtype, device)
        for name, value in vars(self).items():
            if isinstance(value, Tables):
                setattr(moved, name, value._as(dtype, device))
            elif isinstance(value, Tensor):
                setattr(moved, name, value.to(device, dtype if value.is_floating_point() else value.dtype))
        return moved
