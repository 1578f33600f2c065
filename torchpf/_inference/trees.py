"""Lets torch look inside outputs and states for their tensors, as `tree_map`, `vmap` and DDP do."""

from typing import Any

from .._compiler.internals import register_tree
from .._families.heads.output import HeadsOutput
from .._model.calling import When
from .output import FilterOutput, Moments
from .prediction import Prediction
from .state import FilterState

_STATIC = {
    "family",
    "channels",
    "first_step",
    "_family",
    "_sensor",
    "_normal",
    "_single",
}  # attributes that hold no result


class _Rest:
    """What is left of an object without its tensors. Any two of a shape are equal, so that outputs can be zipped."""

    def __init__(self, empty: Any, names: list[str]) -> None:
        self.empty, self.names = empty, names

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Rest) and self.names == other.names

    def __hash__(self) -> int:
        return hash(tuple(self.names))


def _flatten(value: Any) -> tuple[list[Any], _Rest]:
    own = {name: part for name, part in vars(value).items() if not hasattr(type(value), name)}  # no cached result
    names = [name for name, part in own.items() if part is not None and name not in _STATIC]
    parts = [[x for x in own[name] if x is not None] if isinstance(own[name], When) else own[name] for name in names]
    empty = object.__new__(type(value))
    vars(empty).update({name: part for name, part in own.items() if name not in names})
    return parts, _Rest(empty, names)


def _unflatten(parts: Any, rest: _Rest) -> Any:
    value = object.__new__(type(rest.empty))
    whole = (When(part[0], part[1] if part[1:] else None) if isinstance(part, list) else part for part in parts)
    vars(value).update(vars(rest.empty) | dict(zip(rest.names, whole, strict=True)))
    return value


_TREES = Moments, FilterOutput, HeadsOutput, Prediction, FilterState
for kind in _TREES:
    register_tree(kind, _flatten, _unflatten)
