"""Warnings of a result that may be inexact, though no sequence failed."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._checks import has_values
from .._families.abilities import MeasuresCensoring, MeasuresRounding
from .._families.family import Family
from .._families.moves import Problem
from .._model.calling import When
from .._model.sensor import GaussianNoise
from .._status import INEXACT, THIN, TOO_MANY_DIRECTIONS, is_muted, warn
from .._timeline.breaks import Timeline
from .failures import Outcome
from .state import FilterState

_MOST_BLUR = 0.02  # the rounding error, in posterior standard deviations, above which the user is warned
_MOST_NARROWING = 1e5  # likewise, the factor by which one reading may narrow the density after a THIN interval
_CENSORED = (
    "a run of censored readings has cut the density off at the limit more often than one Gaussian can follow, so its "
    "deviation is too small from there on. Try components=16, or degree=4."
)


def review(outcome: Outcome, timeline: Timeline, family: Family) -> None:
    """Warns of a posterior that the nodes did not resolve, and of a reading that rounding may have swamped."""
    result, dtype = outcome.result, outcome.result.filtered.dtype
    if cautioned := bool(result.status.count_nonzero()):
        message = (
            "the posterior has modes narrower than the spacing of the nodes, so its likelihood is inexact. "
            "Try a sensor with more noise, or a narrower prior."
        )
        timeline.warn(result.status[:, 1::2] == INEXACT, message)
        message = (
            "the sensor reads too many directions of the state at once, so its likelihood is inexact. Give the "
            "channels a few at a time, in rows with the same t and NaN for the rest, or use a GaussianSensor."
        )
        timeline.warn(result.status[:, 1::2] == TOO_MANY_DIRECTIONS, message)
    density = result.filtered.detach()
    if not (isinstance(family, MeasuresRounding) and (cautioned or family.may_be_blurred(density))):
        return
    blur, narrowing = family.rounding(result.predicted, density)
    thin = (result.status[:, ::2] == THIN).cumsum(1) > 0
    advice = "Pass y in float64." if dtype == torch.float32 else "Give the sensor or the states more noise."
    message = f"the reading is finer than {dtype} can follow the state, so the result may be inexact. {advice}"
    timeline.warn(((blur > _MOST_BLUR) | (thin & (narrowing > _MOST_NARROWING))) & ~outcome.lost, message)


def may_be_misled(problem: Problem, family: Family) -> Tensor | bool:
    """Whether `review_censoring` could find anything. This costs little, and does not wait for the device."""
    limits = problem.sensor.limits if isinstance(problem.sensor, GaussianNoise) else None
    if limits is None or not isinstance(family, MeasuresCensoring) or is_muted(_CENSORED):
        return False
    return (problem.censored(family).sum(1) > 1).any()


def review_censoring(outcome: Outcome, problem: Problem, family: Family) -> None:
    if isinstance(family, MeasuresCensoring) and may_be_misled(problem, family):
        predicted, filtered = outcome.result.predicted.detach(), outcome.result.filtered.detach()
        problem.timeline.warn(family.misled_by_censoring(problem, predicted, filtered, outcome.lost), _CENSORED)


@torch.no_grad()
def review_held_inputs(jump: Callable[..., Tensor], state: FilterState, family: Family) -> None:
    """Warns if a forecast, which holds the last inputs, would repeat their jump (such as a dose) at every time."""
    if state.inputs is None or not has_values(state.density):
        return
    x = family.like(state.density).centre(state.density).unsqueeze(-2)
    held, none = (When(state.time, u.to(x)).call("jump", jump, x) for u in (state.inputs, 0 * state.inputs))
    if ((held != x) & (held != none) & held.isfinite()).any():
        warn("The forecast repeats the jump of the state's last inputs at each of its times. Pass inputs=.")
