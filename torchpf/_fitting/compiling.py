"""Whether `fit` compiles a model's filters, for as long as it runs."""

from collections.abc import Callable
from typing import Any, Self, TypeVar

from torch import Tensor, nn

from .._execution.backends import Compiler
from .._inference.module import ProjectionFilter
from .._status import FilterError

_Result = TypeVar("_Result")

_LEAST_WORK = 200  # readings in a row, over all iterations. Eagerly, that takes about as long as a trace.
# Beyond these a trace takes many seconds, and torch's own products are no longer dwarfed by their overhead.
_MOST_STATES, _MOST_NUMBERS = 12, 50_000


class Compiling:
    """A context that leaves each filter as compiled, or not, as it came. `choice` is `fit`'s `compile`."""

    def __init__(self, model: nn.Module, choice: bool | None, y: Tensor, iterations: int) -> None:
        if choice is not None and not isinstance(choice, bool):
            raise ValueError(f"compile must be None, True or False, but is {choice!r}.")
        self._before = {part: part._compiler for part in model.modules() if isinstance(part, ProjectionFilter)}
        self._choice, self._reason = choice, ""
        self._obstacles = {part: _obstacle(part, y, iterations) for part in self._before if choice is None}

    def __enter__(self) -> Self:
        for part, compiler in self._before.items():
            if self._choice is False:
                part._compiler = None
            elif compiler is None and (obstacle := self._obstacles.get(part)):
                self._reason = obstacle
            elif compiler is None:
                part._compiler = Compiler({}, quiet=self._choice is None)
        return self

    def __exit__(self, *_: Any) -> None:
        for part, compiler in self._before.items():
            part._compiler = compiler

    def attempt(self, run: Callable[[], _Result]) -> _Result:
        """If `run` raises under compiling that the user did not ask for, this undoes that and runs it again."""
        try:
            return run()
        except RuntimeError as error:  # as from a module that differentiates the filter twice
            if isinstance(error, FilterError) or not any(p._compiler and p._compiler.quiet for p in self._before):
                raise
            self._reason = f"the model raises when compiled ({error})"
        self.__exit__()
        return run()

    @property
    def why_eager(self) -> str:
        """Empty if nothing is, or the user chose it."""
        refusals = (text for part in self._before if part._compiler for text in part._compiler.refusals.values())
        return next(refusals, self._reason)


def _obstacle(model: ProjectionFilter, y: Tensor, iterations: int) -> str:
    if not y.is_cpu:
        return "compiling for this device takes minutes"
    if y.ndim < 2 or y.shape[-2] * iterations < _LEAST_WORK:
        return "it is too short to repay compiling"
    most = _MOST_STATES if (model.family.component or model.family).normal else 1
    if model.family.d > most or sum(p.numel() for p in model.parameters()) > _MOST_NUMBERS:
        return "the model is too large to gain by compiling"
    return ""
