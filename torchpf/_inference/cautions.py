"""Warnings of a result that may be inexact, though no sequence failed."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._checks import has_values
from .._families.family import Family
from .._model.calling import When
from .._status import INEXACT, THIN, warn
from .._timeline.breaks import Pieces
from .driver import Trace
from .failures import Outcome
from .state import FilterState

_MOST_BLUR = 0.02  # deviations
_MOST_NARROWING = 1e5  # by one reading, after noise has left a direction that it cannot resolve


def warn_of(suspect: Tensor, pieces: Pieces, message: str) -> None:
    """Names the first of the rows `(B, T)` that are `suspect`, if any is."""
    if has_values(suspect) and suspect.any():
        (sequence, row), others = suspect.nonzero()[0].tolist(), int(suspect.any(1).sum()) - 1
        place = f"In sequence {sequence} at step {pieces.step(sequence, row)}"
        warn(f"{place}{f', and in {others} more' if others else ''}, {message}")


def is_clean(trace: Trace, active: Tensor, d: int) -> bool:
    """From one read: whether some sequence ran, none failed, and `review` would find nothing."""
    if not has_values(trace.status):
        return False
    return bool(active.any() & ~(trace.status.any() | _may_blur(trace.filtered.detach(), d)))


def review(outcome: Outcome, pieces: Pieces, family: Family) -> None:
    trace, dtype = outcome.trace, outcome.trace.filtered.dtype
    if trace.clean or not has_values(trace.status):
        return
    if noted := bool(trace.status.count_nonzero()):
        message = (
            "the posterior has modes narrower than the spacing of the nodes, so its likelihood is inexact. "
            "Try a sensor with more noise, or a narrower prior."
        )
        warn_of(trace.status[:, 1::2] == INEXACT, pieces, message)
    density = trace.filtered.detach()
    if not noted and not _may_blur(density, family.d):
        return
    blur, narrowing = family.rounding(trace.predicted, density)
    thin = (trace.status[:, ::2] == THIN).cumsum(1) > 0
    advice = "Pass y in float64." if dtype == torch.float32 else "Give the sensor or the states more noise."
    message = f"the reading is finer than {dtype} can follow the state, so the result may be inexact. {advice}"
    warn_of(((blur > _MOST_BLUR) | (thin & (narrowing > _MOST_NARROWING))) & ~outcome.lost, pieces, message)


@torch.no_grad()
def review_held_inputs(jump: Callable[..., Tensor], state: FilterState, d: int) -> None:
    """A dose in a stream's last row would come again at each time of its forecast."""
    if state.inputs is None or not has_values(state.density):
        return
    x = state.density[..., None, :d]
    held, none = (When(state.time, u.to(x)).call("jump", jump, x) for u in (state.inputs, 0 * state.inputs))
    if ((held != x) & (held != none) & held.isfinite()).any():
        message = "The forecast repeats the jump of the state's last inputs at each of its times. Pass inputs=."
        warn(message)


def _may_blur(density: Tensor, d: int) -> Tensor:
    """The diagonal of ν gives a first look at little cost."""
    return (density[..., d : 2 * d].exp() * _reach(density, d) > 1e-3 / torch.finfo(density.dtype).eps).any()


def _reach(density: Tensor, d: int) -> Tensor:
    """About the size of the states: their means, or the widest of their deviations given the others."""
    return density[..., :d].abs() + (-density[..., d : 2 * d]).exp().amax(-1, keepdim=True)
