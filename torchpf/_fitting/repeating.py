"""Decides whether a fit may tape one evaluation of its loss, and replay that for the others."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

from torch import nn

from .._compiler.internals import has_hooks
from .._execution.replay import Replayed
from .._inference.filter import Filter

_Result = TypeVar("_Result", bound=tuple[Any, ...])


class Repeated(Generic[_Result]):
    """Calls `loss()`, which runs the model on data that do not change.

    A replay skips the model's Python. So it is only for a filter that is compiled, and whose functions must be pure
    anyway. A module around one, a hook, or a function that counts its calls may have more to do each time.
    """

    def __init__(self, model: nn.Module, loss: Callable[[], _Result]) -> None:
        self._model, self._loss = model, loss
        self._replayed: Replayed[_Result] | None = None
        self._may_replay = type(model).forward is Filter.forward and not any(map(has_hooks, model.modules()))

    def __call__(self) -> _Result:
        compiler: Any = self._may_replay and self._model._compiler
        if not compiler or compiler.options or compiler.refusals:
            return self._loss()
        if self._replayed is not None:
            return self._replayed()
        before, self._replayed = list(_python_state(self._model)), Replayed(self._loss)
        try:
            return self._replayed()
        finally:
            self._may_replay = before == list(_python_state(self._model))


def _python_state(model: nn.Module) -> Iterator[Any]:
    """The numbers, and the lengths of the lists, that the model's parts hold as attributes or close over."""
    for part in list(model.modules())[1:]:
        for value in vars(part).values():
            yield from _plain(value)
            for cell in getattr(value, "__closure__", None) or ():
                with contextlib.suppress(ValueError):  # the cell is empty
                    yield from _plain(cell.cell_contents)


def _plain(value: Any) -> Iterator[Any]:
    if isinstance(value, int | float):
        yield repr(value)
    elif type(value) in (list, dict) and value:
        yield (
            len(value),
            *(repr(x) for x in (value.values() if type(value) is dict else value) if type(x) in (int, float)),
        )
