"""Checks a population's likelihood, which has two approximations: the integral over the constants, and the filter."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._inference.call import Arguments
from .._population.conditional import Conditional
from .._population.integral import even_levels
from .._population.marginal import marginal
from .._population.modes import find_peaks
from .._population.module import Population
from .._population.output import PopulationOutput
from .._population.state import PopulationState
from .._status import muted
from .report import Check

_DRAWS = 8  # of each sequence's constants, at which the filter is checked
_PARTICLES, _FEWEST = 4096, 64  # for a sequence by default, and for a draw
_LEAST, _SURE = 1.0, 4.0  # the two integrals disagree if they differ by this much, and by so many standard errors
_MOST_SCATTER = 1.5  # of the filter's error between draws. Beyond it, a few draws cannot correct for that error.


def at_peaks(model: Population, given: Arguments) -> tuple[Any, Arguments] | None:
    """The filter and its arguments with each sequence's most probable constants, or None if that filter is exact."""
    conditional = model._given(PopulationState.of(given.y, given.t, given.inputs, given.t0, given.prior))
    if conditional.is_an_ode:
        return None
    with torch.no_grad():
        everyone, normal = conditional.data.everyone, model._normal()
        effects = normal.effects(find_peaks(conditional, normal, everyone).position[:, 0])
    return _filter_at(conditional, everyone, effects)


def check_population(
    model: Population, out: PopulationOutput, check_filter: Callable[..., Check], particles: int | None, seed: int
) -> Check:
    """Integrates again on other, and more, nodes. Then it corrects that by the particles' likelihood over the filter's.

    `check_filter(filter, arguments, output, particles)` does the latter, at a few draws from each posterior.
    """
    given, normal = out._whole.given, out._whole.normal
    with muted():
        again = marginal(given, normal, model._effort(model.tolerance / 2)._replace(seed=seed + 1), masking=True)
        effects = again.drawn(even_levels(_DRAWS, normal.root)).flatten(0, 1)
        part, arguments = _filter_at(given, given.data.everyone.repeat_interleave(_DRAWS), effects)
        count = _FEWEST if given.is_an_ode else max(_FEWEST, (particles or _PARTICLES) // _DRAWS)
        inner = check_filter(part, arguments, part.forward(**arguments._asdict()), count)

    def by_draw(values: Tensor) -> Tensor:
        return values.unflatten(0, (-1, _DRAWS))

    gaps, failed = by_draw(inner.log_likelihood - inner.filter_log_likelihood), out._whole.status != 0
    scatter, shares = gaps.std(1), gaps.softmax(1)
    total = again.log_likelihood() + gaps.logsumexp(1) - math.log(_DRAWS)
    noise = (scatter / _DRAWS**0.5).maximum((shares * by_draw(inner.std_error)).norm(dim=1))
    ours = out._terms.masked_fill(failed, torch.nan)
    apart, doubt = (ours - again.log_likelihood()).nansum().abs(), out.std_error.norm().hypot(again.error().norm())
    agrees, remedy = inner.agrees, inner.remedy if inner.agrees is False else f"Try particles={8 * _DRAWS * count}."
    if apart > max(_LEAST, _SURE * doubt):
        agrees, remedy = (
            False,
            "The integral over the constants is unsteady: try a Population with a smaller tolerance.",
        )

    # What the steps do not account for is the integral's error, which is laid to the last reading.
    step_error, read = (shares.unsqueeze(-1) * by_draw(inner.step_error)).sum(1), ~given.data.y.isnan().all(-1)
    last = read & (read.cumsum(1) == read.sum(1, keepdim=True))
    step_error = step_error + last * (ours - total - step_error.sum(1)).unsqueeze(1)
    return Check(
        log_likelihood=out._shaped(total),
        std_error=out._shaped(noise.hypot(again.error())),
        agrees=agrees,
        filter_log_likelihood=out._shaped(ours),
        step_log_likelihood=out.step_log_likelihood - out._shaped(step_error),
        step_error=out._shaped(step_error),
        reliable=out._shaped(by_draw(inner.reliable).all(1) & (scatter < _MOST_SCATTER)),
        particles=_DRAWS * inner.particles,
        remedy="" if agrees else remedy,
        _rows=int(read[~failed].sum()),
    )


def _filter_at(given: Conditional, sequences: Tensor, effects: Tensor) -> tuple[Any, Arguments]:
    own = given.afresh(with_covariances=True)
    return own.filter, Arguments(**own.arguments(sequences, effects), state=None)
