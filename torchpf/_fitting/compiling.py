"""Compiles a model's filters for as long as `fit` or `summary` runs, if that pays."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor, nn

from .._execution.runners import Compiler
from .._inference.filter import Filter
from .._population.module import Population
from .._status import FilterError

_Result = TypeVar("_Result")

_LEAST_ROWS = 200  # a sequence's rows times the passes over it. Eagerly, so many take about as long as tracing.


class TemporaryCompilation:
    """A context that applies `fit`'s `compile` to each filter, for about `passes` passes over y, and then undoes it."""

    def __init__(self, model: nn.Module, compile: bool | None, y: Tensor, passes: int) -> None:
        if compile is not None and not isinstance(compile, bool):
            raise ValueError(f"compile must be None, True or False, but is {compile!r}.")
        self._originals = {p: p._compiler for p in model.modules() if isinstance(p, Filter)}
        self._populations = {p: p._eager for p in model.modules() if isinstance(p, Population)}
        if self._populations:
            passes *= _LEAST_ROWS  # each of its calls takes many
        self._compile, self._y, self._passes, self._reason = compile, y, passes, ""

    def __enter__(self) -> None:
        for population in self._populations:
            population._eager = True  # it would otherwise compile by itself what is left eager here
        for part, original in self._originals.items():
            if self._compile is False:
                part._compiler = None
            elif original is None:
                if self._compile is None and (reason := _why_not_compile(part, self._y, self._passes)):
                    self._reason = reason
                else:
                    part._compiler = Compiler({}, quiet=self._compile is None)

    def __exit__(self, *_: Any) -> None:
        for population, eager in self._populations.items():
            population._eager = eager
        for part, original in self._originals.items():
            part._compiler = original

    def with_fallback(self, run: Callable[[], _Result]) -> _Result:
        """Returns `run()`. If it raises under compiling that the user did not ask for, it is repeated without."""
        try:
            return run()
        except RuntimeError as error:  # as from a module that differentiates the filter twice
            if isinstance(error, FilterError) or not any(p._compiler and p._compiler.quiet for p in self._originals):
                raise
            self._reason = f"the model raises when compiled ({error})"
        self.__exit__()
        return run()

    @property
    def why_eager(self) -> str:
        """Why some of the model runs eagerly. It is empty if none does, or if the user chose that."""
        refusals = (text for part in self._originals if part._compiler for text in part._compiler.refusals.values())
        return next(refusals, self._reason)


def _why_not_compile(model: Filter, y: Tensor, passes: int) -> str:
    if not y.is_cpu and not model._is_faster_on_the_cpu(y.shape[:-2].numel()):
        return "compiling for this device takes minutes"
    if y.ndim < 2 or (y.shape[-2] * passes < _LEAST_ROWS and not model._has_switches):
        return "it is too short to repay compiling"
    return "" if model._is_small() else "the model is too large to gain by compiling"
