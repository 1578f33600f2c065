"""A model whose outputs and forecasts include the uncertainty of its parameters."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._bundles import flatten
from .._checks import as_tensor, require_entries, require_integer, require_memory
from .._fitting.calls import filter_output
from .._fitting.compiling import TemporaryCompilation
from .._fitting.isolation import without_sympy_filter
from .._inference.output import FilterOutput
from .._inference.state import FilterState
from .._status import muted, warn
from .averages import Draw, averaged
from .draws import draw_parameters
from .likelihood import OUT_OF_RANGE, require_model
from .parameters import checked_values, restored_afterwards, select_parameters
from .table import Summary

_MOST_DRAWS = 2**16
_MOST_LOST = 0.01  # the share of the draws that may fail without a warning
States = tuple[FilterState | None, ...]  # one for each draw, or None for a draw that has failed


class Predictive(nn.Module):
    """`model`, averaged over draws of its parameters. It is called, and forecasts, as a filter does.

    Each draw filters the readings for itself, so a forecast starts from a state that goes with its parameters. The
    draws keep equal weights: further readings do not teach it the parameters. Results carry no gradient.

    Args:
        model: A `ProjectionFilter`, or a module that is called like one.
        parameters: The model's `summary`, to draw from its covariance. Or a sampler's draws: a dict with the names and
            units of `summary`, in which each value has one more dimension in front.
        draws: How many to use. A sampler's are thinned evenly to at most so many.
        compile: As for `fit`.
    """

    def __init__(
        self,
        model: nn.Module,
        parameters: Summary | Mapping[str, Any],
        *,
        draws: int = 256,
        compile: bool | None = None,
    ) -> None:
        super().__init__()
        require_model(model)
        require_integer("draws", draws, 1)
        if draws > _MOST_DRAWS:
            raise ValueError(f"Each draw is a pass of the filter, so draws is at most {_MOST_DRAWS:,}, not {draws:,}.")
        blocks = select_parameters(model).blocks
        if isinstance(parameters, Summary):
            with torch.inference_mode(False):
                values = draw_parameters(parameters, blocks, draws)
        elif isinstance(parameters, Mapping) and parameters:
            values = checked_values(blocks, parameters, leading=1)
        else:
            raise ValueError("parameters must be what summary returned, or a dict of a sampler's draws by name.")
        self.model, self._compile = model, compile
        self.draws = _thinned({block.name: value.detach() for block, value in values.items()}, draws)

    def forward(self, y: Any, t: Any, *, state: States | None = None, **keywords: Any) -> FilterOutput:
        """Takes the arguments of the model's call. The output's `state` holds a `FilterState` for each draw."""
        y, t = as_tensor("y", y), as_tensor("t", t)
        if state is None:
            return self._average(lambda _: self.model(y, t, **keywords), y)
        return self._average(lambda own: self.model(y, t, state=own, **keywords), y, self._checked(state))

    def forecast(self, state: States, t: Any, *, inputs: Any = None) -> FilterOutput:
        """Carries `state`, from an output of this module, to later times with no readings."""
        t, model = as_tensor("t", t), self.model
        if not callable(forecast := getattr(model, "forecast", None)):
            raise ValueError(f"{type(model).__name__} has no forecast. Call this with rows of NaN after the readings.")
        return self._average(lambda own: forecast(own, t, inputs=inputs), t.unsqueeze(-1), self._checked(state))

    def __len__(self) -> int:
        return len(next(iter(self.draws.values())))

    def _checked(self, state: Any) -> States:
        if not isinstance(state, tuple) or len(state) != len(self):
            raise ValueError(
                "state must come from a call of this Predictive, since the state depends on the parameters too. "
                "Call it on the readings, and pass that output's state."
            )
        return state

    def _average(self, run: Callable[[Any], Any], y: Tensor, states: States | None = None) -> FilterOutput:
        """Runs each draw from its own state. `y` shows how long a pass is."""
        blocks = checked_values(select_parameters(self.model).blocks, self.draws, leading=1)

        @contextlib.contextmanager
        def in_place(index: int) -> Iterator[None]:
            with torch.no_grad(), restored_afterwards(self.model):
                for block, values in blocks.items():
                    block.assign(values[index])
                yield

        outs, errors = dict[int, FilterOutput](), list[Exception]()
        with (compilation := TemporaryCompilation(self.model, self._compile, y, len(self))), without_sympy_filter():
            for index, state in enumerate(states or [None] * len(self)):
                if states and state is None:
                    continue
                try:
                    with in_place(index), muted() if outs else contextlib.nullcontext():  # one draw's warnings will do
                        outs[index] = out = filter_output(compilation.with_fallback(functools.partial(run, state)))
                except OUT_OF_RANGE as error:
                    errors.append(error)
                    continue
                if len(outs) == 1:
                    size = sum(x.nbytes for x in flatten((out.mean, out._densities, out._y)))
                    require_memory(f"Keeping the outputs of {len(self):,} draws", 4 * size * len(self), y.device)
        if not outs:
            raise errors[0]
        kept = _with_fewest_failures(outs)
        if (lost := len(self) - len(kept)) > _MOST_LOST * len(self):
            why = next(iter([*map(str, errors), *(x for out in outs.values() for x in out.reasons.values())]), "")
            warn(
                f"The filter failed under {lost} of {len(self)} draws of the parameters. They are left out, so a band "
                f"may be too narrow. Rule such values out with Positive or with priors. {why}".strip()
            )
        draws = [Draw(out, functools.partial(in_place, index)) for index, out in kept.items()]
        return averaged(draws, tuple(kept[i].state if i in kept else None for i in range(len(self))))


def _with_fewest_failures(outs: dict[int, FilterOutput]) -> dict[int, FilterOutput]:
    """Under `on_failure="mask"`, leaves out the draws that fail on a sequence where the best one does not."""
    failed = min((out.status != 0 for out in outs.values()), key=lambda x: int(x.sum()))
    return {index: out for index, out in outs.items() if torch.equal(out.status != 0, failed)}


def _thinned(draws: dict[str, Tensor], most: int) -> dict[str, Tensor]:
    counts = {name: len(values) for name, values in draws.items()}
    if len(set(counts.values())) > 1 or not (count := min(counts.values())):
        raise ValueError(f"Each parameter needs the same number of draws, at least 1, but they have {counts}.")
    chosen = [i * count // min(count, most) for i in range(min(count, most))]
    for name, values in draws.items():
        require_entries(f"The draws of {name}", values, ~values.isnan(), "numbers")
    return {name: values[chosen] for name, values in draws.items()}
