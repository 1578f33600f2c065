"""The short check with which `fit` and `summary` end.

It follows the first rows of a few sequences with a few hundred particles, for as long as its budget lasts. Only if the
filter then looks wrong does it spend more, to be sure.
"""

import contextlib
import functools
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._checks import has_double
from .._inference.call import Arguments
from .._inference.module import ProjectionFilter
from .._inference.offloading import on_the_cpu
from .._inference.output import FilterOutput
from .._model.prior import AnyPrior, as_prior
from .._population.module import Population
from .._status import muted, warn
from .budget import Budget, OutOfWork
from .exact import is_exact
from .paths import Sampler
from .populations import at_peaks
from .problem import Problem, bind_problem, without_gated
from .smc import Effort, ParticleFilter, RowResult
from .verdict import Estimate, remedy, surely_wrong_by
from .wrapped import call_model, intercepting

_SEQUENCES, _ROWS = 12, 100
_REPLICAS, _PARTICLES, _FEWEST, _MOST = 4, 2048, 48, 256  # in all, and the limits for one replica
_SECONDS, _SECONDS_IF_SUSPECT = 0.1, 2.0
_FEWEST_PASSES = 3  # a shorter fit has climbed nothing, and one more pass of the filter would cost too much beside it
# An error matters if it is as much as four parameters cost in AIC, and is not just a little from each of many rows.
_LEAST, _PER_ROW = 4.0, 0.05
_SUSPECT = 1.5  # nats of error that earn a second look


class _Look(NamedTuple):
    effort: Effort
    tolerance: float
    seconds: float  # of counted work


class _Error(NamedTuple):
    gap: float  # the filter's log-likelihood less the particles'
    least: float  # what its size surely exceeds
    rows: int

    @property
    def suspicious(self) -> float:
        return max(_SUSPECT, _PER_ROW * self.rows)


class _Done(BaseException):
    """Ends the model's call, whose own pass over all the data is not needed."""


def closing_check(
    model: nn.Module, y: Any, t: Any, *, inputs: Any, t0: Any, prior: AnyPrior | None, passes: int
) -> str | None:
    """Warns if the filter's log-likelihood is surely so wrong as to change a conclusion, and returns that warning.

    Call it in the grad mode and with the compilation of the `passes` that were made, so that nothing is traced again.
    """
    found: list[str | None] = [None]

    def examine(part: Any, given: Arguments) -> None:
        if isinstance(part, Population):
            part, given = at_peaks(part, given) or (None, given)
        if isinstance(part, ProjectionFilter):
            found.append(_examine(part, given) if has_double(given.device) else on_the_cpu(part, given, _examine))
        raise _Done

    if passes >= _FEWEST_PASSES:
        with contextlib.suppress(_Done), muted(), intercepting(model, before=examine):
            call_model(model, y, t, inputs=inputs, t0=t0, prior=prior)
    if found[-1] is not None:
        warn(found[-1])
    return found[-1]


def _examine(model: ProjectionFilter, given: Arguments) -> str | None:
    if is_exact(model, given):
        return None
    try:
        given = _shortened(model, given)
        out = model.forward(**given._asdict())
        with torch.no_grad():
            error = _sure_error(model, bind_problem(model, without_gated(given, out)), out)
    except (RuntimeError, ValueError, IndexError, AssertionError):
        # Particles go further out than the filter's nodes, where a user's function may raise. That proves nothing
        # about the filter, and must not cost the user a finished fit. `check` would let the error through.
        return None
    if error is None:
        return None
    return (
        f"The filter's log-likelihood is too {'high' if error.gap > 0 else 'low'} by about {abs(error.gap):.0f} in the "
        f"first {error.rows} steps that particles checked, so estimates, standard errors and AIC may be wrong. "
        f"{remedy(model)} torchpf.check gives the details, and check=False skips this test."
    )


def _sure_error(model: ProjectionFilter, problem: Problem, out: FilterOutput) -> _Error | None:
    """The filter's error, if a first look suspects one and a second is sure that it matters."""
    read = problem.call.data.observed.any(-1) & (out.status == 0).view(-1, 1)
    if not len(usable := read.any(1).nonzero()[:, 0]):
        return None
    sequences = usable[_evenly(len(usable))]
    filtered, read = out.step_log_likelihood.double().view_as(read)[sequences], read[sequences]
    look = functools.partial(_errors, model, problem, sequences, filtered, read)
    count = min(_MOST, max(_FEWEST, _PARTICLES // (_REPLICAS * len(sequences))))
    first = look(_Look(Effort(_REPLICAS, count, steps=2), 1e-2, _SECONDS))
    if not (suspect := _first_of(first, lambda error: error.least > error.suspicious)):
        return None
    limit = max(_LEAST, _PER_ROW * int(read.sum()))
    second = look(_Look(Effort(2 * _REPLICAS, 2 * count, steps=4), 1e-3, _SECONDS_IF_SUSPECT))
    error = _first_of(second, lambda e: e.least > limit or (e.rows > suspect.rows and abs(e.gap) < e.suspicious))
    return error if error is not None and error.least > limit else None


def _errors(
    model: ProjectionFilter, problem: Problem, sequences: Tensor, filtered: Tensor, read: Tensor, look: _Look
) -> Generator[_Error, None, None]:
    """The filter's error so far, after each row, until the budget is spent."""
    data, rows = problem.timeline.data, list[RowResult]()
    generator, sensor = torch.Generator(data.y.device).manual_seed(0), problem.call.bound(model.sensor)
    sampler = Sampler(problem.equation, problem.structure, look.tolerance, generator)
    if (steps := problem.timeline.steps) is not None:  # with rows for breaks or doses
        filtered, read = (x.gather(1, steps[sequences]) for x in (filtered, read))
        read = read & data.observed.any(-1)[sequences]
    torch.default_generator.manual_seed(0)  # for draws from a `state`. `intercepting` puts it back.
    with contextlib.suppress(OutOfWork), Budget(look.seconds):
        for row in ParticleFilter(problem, sensor, sampler, sequences, look.effort):
            rows.append(row)
            if read[:, len(rows) - 1].any():
                estimate = Estimate.of(*(torch.stack(part, 1) for part in zip(*rows, strict=True)))
                sure = read[:, : len(rows)] & estimate.reliable
                yield _Error(*surely_wrong_by(filtered[:, : len(rows)], estimate, sure), int(sure.sum()))
            if not read[:, len(rows) :].any():
                return


def _first_of(errors: Generator[_Error, None, None], matters: Callable[[_Error], bool]) -> _Error | None:
    with contextlib.closing(errors):
        return next(filter(matters, errors), None)


def _shortened(model: ProjectionFilter, given: Arguments) -> Arguments:
    """The first rows, and only some of the sequences unless the model or its start has something for each."""
    y, t, inputs, t0 = given.y, given.t, given.inputs, given.t0
    if inputs is not None and (inputs := torch.as_tensor(inputs)).ndim == y.ndim:
        inputs = inputs[..., :_ROWS, :]
    y, t = y[..., :_ROWS, :], t[..., :_ROWS]
    prior, breaks = model.prior if given.prior is None else as_prior(given.prior), model.sde._break_times()
    own_prior = prior._shape[:-1].numel() > 1
    if y.ndim == 3 and given.state is None and not own_prior and (breaks is None or breaks.ndim == 1):
        some = _evenly(len(y))
        t0 = t0[some] if t0 is not None and (t0 := torch.as_tensor(t0, dtype=torch.float64)).numel() > 1 else t0
        y, t, inputs = y[some], t[some] if t.shape[:-1].numel() > 1 else t, None if inputs is None else inputs[some]
    return given._replace(y=y, t=t, inputs=inputs, t0=t0)


def _evenly(count: int) -> list[int]:
    """At most `_SEQUENCES` indices, spread over that many."""
    return [i * count // min(count, _SEQUENCES) for i in range(min(count, _SEQUENCES))]
