"""Finds the program for a function as it is now, and builds one if there is none.

Programs belong to no model. Any function that does the same operations gets the same one.
"""

import collections
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .apart import apart
from .build import library
from .checking import check_program, check_site
from .constants import flatten, replace_tensors
from .graph import Unsupported
from .program import Bound, Program
from .tracer import Tracer
from .watch import UserFunction

Function = Callable[..., tuple[Tensor, ...]]
Place = tuple[int | None, int]  # of a shared tensor: its site, or None for the constants, and its number there

_MOST_TRACES = 32  # of one function for one model
_MOST_KEPT = 64
_LARGEST_FIXED = 512  # a larger tensor would take longer to compare than its zeros could save


class _Entry(NamedTuple):
    """A tensor that needs no gradient is built in, where its zeros save work, until it is seen to change."""

    key: Hashable
    sites: list[tuple[int, torch.Size]]  # each the number of a foreign function, and its arguments' leading dimensions
    signatures: list[Any]
    fixed: dict[Place, bytes]
    pooled: list[Place]
    program: Program


_entries: collections.deque[_Entry] = collections.deque(maxlen=_MOST_KEPT)  # the latest used first
_lock = threading.Lock()


class ProgramCache:
    """`function(constants, *members)`, where members and results are tensors with one row for each member.

    The function must be pure, and a row of its results must depend on that row of the members alone. Its first
    `carried` results replace as many members at the next step. `constants` are nested tuples of tensors, `UserFunction`
    functions, and values that never change.
    """

    def __init__(self, function: Function, carried: int = 0) -> None:
        self._function, self._carried, self._traces = function, carried, 0

    def bind(self, constants: Any, members: Sequence[Any], sample: Callable[[], Sequence[Any]]) -> Bound:
        """The function of members like these, for as long as `constants` stay as they are.

        A new program is first tried on a `sample` of the members, which should be small and reach every branch.
        """
        try:
            library()
            return self._bind(constants, members, sample)
        except Unsupported:
            raise
        except Exception as error:  # if the model itself is at fault, it will say so when it runs eagerly
            lines = str(error).strip().splitlines() or [""]
            raise Unsupported(f"torch cannot trace it whole ({type(error).__name__}: {lines[0]})") from error

    def _bind(self, constants: Any, members: Sequence[Any], sample: Callable[[], Sequence[Any]]) -> Bound:
        structure, tensors, foreigns = flatten(constants)
        enabled, lead = torch.is_grad_enabled(), 2 if self._carried else 1
        kinds = [None if x is None else (x.shape[lead:], x.dtype, enabled and x.requires_grad) for x in members]
        kinds[: self._carried] = [(x.shape[1:], x.dtype, False) for x in members[: self._carried]]
        key, changed = (self._function, structure, enabled, kinds), set[Place]()
        for entry in list(_entries):
            if entry.key == key and (shared := _shared(entry, tensors, foreigns)) is not None:
                stale = {place for place, value in entry.fixed.items() if _bytes(shared[place]) != value}
                if not stale:
                    _promote(entry)
                    return entry.program.bind([shared[place] for place in entry.pooled])
                changed |= {*stale, *entry.pooled}
        if self._traces >= _MOST_TRACES:
            raise Unsupported(f"a mode or a Python value that it reads has changed {_MOST_TRACES} times")
        self._traces += 1
        entry = apart(self._build, key, constants, sample(), changed)
        if (shared := _shared(entry, tensors, foreigns)) is None:
            raise Unsupported("it does something else at each call")
        _promote(entry)
        return entry.program.bind([shared[place] for place in entry.pooled])

    def _build(self, key: Hashable, constants: Any, sample: Sequence[Any], changed: set[Place]) -> _Entry:
        fixed: dict[Place, bytes] = {}

        def is_fixed(site: int | None, number: int, x: Tensor) -> bool:
            if type(x) not in (Tensor, torch.nn.Parameter) or not x.is_cpu:
                raise Unsupported("it reads a tensor that is not a plain one on the CPU")
            if x.requires_grad or x.numel() > _LARGEST_FIXED or (site, number) in changed:
                return False
            fixed[site, number] = _bytes(x)
            return True

        constants, tracer = replace_tensors(constants, _leaf), Tracer(is_fixed)
        _, tensors, foreigns = flatten(constants)
        for number, tensor in enumerate(tensors):
            tracer.share(None, number, tensor)
        sample = [None if x is None else _leaf(x) for x in sample]
        rows = [x if x is None else x[:1, 0] if 0 < self._carried <= i else x[:1] for i, x in enumerate(sample)]
        program = Program(tracer, lambda *members: self._function(constants, *members), rows, self._carried)
        sites = [(foreigns.index(foreign), leading) for foreign, leading in tracer.records]
        signatures = [record.signature for record in tracer.records.values()]
        entry = _Entry(key, sites, signatures, fixed, list(tracer.pooled), program)

        for site in tracer.records:
            check_site(*site)
        records = [foreign.fresh_record(leading) for foreign, leading in tracer.records]
        shared = _by_place(tensors, records)
        others = [*tensors, *(x for record in records for x in record.external)]
        bound = program.bind([shared[place] for place in entry.pooled])
        check_program(bound, lambda *members: self._function(constants, *members), sample, others)
        return entry


def _shared(entry: _Entry, tensors: list[Tensor], foreigns: list[UserFunction]) -> dict[Place, Tensor] | None:
    """None if the foreign functions no longer do what they did."""
    records = []
    for (number, leading), signature in zip(entry.sites, entry.signatures, strict=True):
        records.append(foreigns[number].record(leading))
        if records[-1].signature != signature:
            return None
    return _by_place(tensors, records)


def _by_place(tensors: list[Tensor], records: list[Any]) -> dict[Place, Tensor]:
    lists = (None, tensors), *enumerate(record.shared for record in records)
    return {(site, number): x for site, shared in lists for number, x in enumerate(shared)}


def _promote(entry: _Entry) -> None:
    with _lock:
        others = [other for other in _entries if other is not entry]
        _entries.clear()
        _entries.extend([entry, *others][:_MOST_KEPT])


def _leaf(x: Tensor) -> Tensor:
    return x.detach().clone().requires_grad_(x.requires_grad and torch.is_grad_enabled())


def _bytes(x: Tensor) -> bytes:
    return x.numpy().tobytes()
