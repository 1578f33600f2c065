"""Lets torch look inside outputs and states for their tensors, as `tree_map`, `vmap` and DDP do."""

import json
from dataclasses import dataclass, field
from typing import Any

from .._bundles import flatten, map_tensors, unflatten
from .._compiler.internals import register_tree
from .heads_prediction import HeadsPrediction
from .output import FilterOutput, Moments
from .prediction import Prediction, SomeRows
from .smoothed_output import SmoothedOutput
from .state import FilterState

_TREES = Moments, FilterOutput, SmoothedOutput, HeadsPrediction, Prediction, SomeRows
_NOT_RESULTS = {"family", "channels", "first_step", "_family", "_sensor", "_limits", "_normal"}  # of their attributes


@dataclass(frozen=True)
class _Rest:
    """What is left of an object without its results. Any two of a shape are equal, so that outputs can be zipped."""

    kind: type
    names: tuple[str, ...]
    layout: Any = field(compare=False)
    others: dict[str, Any] = field(compare=False)


def _flatten(value: Any) -> tuple[list[Any], _Rest]:
    own = {name: part for name, part in vars(value).items() if not hasattr(type(value), name)}  # no cached property
    names = tuple(name for name in own if name not in _NOT_RESULTS)
    results = tuple(own.pop(name) for name in names)
    return flatten(results), _Rest(type(value), names, map_tensors(lambda _: True, results), own)


def _unflatten(parts: Any, rest: _Rest) -> Any:
    value: Any = object.__new__(rest.kind)
    vars(value).update(rest.others | dict(zip(rest.names, unflatten(rest.layout, parts), strict=True)))
    return value


def _dumped(rest: _Rest) -> str:
    return json.dumps([rest.names, rest.layout, rest.others])


def _loaded(text: str) -> _Rest:
    names, layout, others = json.loads(text)
    return _Rest(FilterState, tuple(names), tuple(layout), others)


for kind in _TREES:
    register_tree(kind, _flatten, _unflatten)
# A state is tensors and plain values, so an exported program that takes or gives one can be saved.
register_tree(
    FilterState,
    _flatten,
    _unflatten,
    serialized_type_name="torchpf.FilterState",
    to_dumpable_context=_dumped,
    from_dumpable_context=_loaded,
)
