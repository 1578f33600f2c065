"""Estimates with their standard errors, and checks of a fit."""

import math
import statistics
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._bundles import map_tensors
from .._fitting.calls import Batch, filter_output, gradient_error, require_a_success
from .._fitting.compiling import TemporaryCompilation
from .._fitting.fit import is_rough
from .._fitting.isolation import without_sympy_filter
from .._inference.output import FilterOutput
from .._model.prior import AnyPrior, as_prior
from .._status import FilterError, muted, warn
from .differences import DOUBLE, ROUGH, SINGLE, Derivatives, Point, differentiate
from .information import Errors, standard_errors
from .parameters import Block, Selection, restored_afterwards, select_parameters
from .table import Summary
from .whiteness import whiteness

_MOST_NUMBERS, _MOST_SCORES = 200, 2**26  # parameters, and parameters times steps, to bound the time and the memory
_PASSES = 6  # over the data, that the differences usually take for each parameter
_NEAR, _NEAR_IF_ROUGH = 0.25, 0.5  # a model within this many standard errors of the maximum counts as at it
_MOST_ROUGHNESS = 0.3  # the relative difference between the curvatures over a step and its half, before a warning


class _Columns(NamedTuple):
    """The table of estimates, with an entry for each scalar parameter, in the units that the user sees."""

    estimate: Tensor
    std_error: Tensor
    low: Tensor
    high: Tensor


def summary(
    model: nn.Module,
    y: Any,
    t: Any,
    *,
    inputs: Any = None,
    t0: Any = None,
    prior: AnyPrior | None = None,
    level: float = 0.95,
    compile: bool | None = None,
) -> Summary:
    """Standard errors and intervals of a fitted model's parameters, its AIC and BIC, and a test of its innovations.

    The result prints as a table. Its dicts `estimate`, `std_error` and `interval` have the keys of
    `named_parameters()`, but a `Positive` stands under its module's name, in its own units. Networks and frozen
    parameters are held fixed. What the data do not determine has an infinite standard error. The model is left
    unchanged, and a `FilterWarning` says if it is not at a maximum.

    Args:
        model, y, t, inputs, t0, prior, compile: As for `fit`.
        level: The probability that an interval holds the true value.
    """
    if not isinstance(model, nn.Module):
        raise ValueError(f"model must be a ProjectionFilter or a module around one, but is a {type(model).__name__}.")
    if not isinstance(level, int | float) or not 0 < level < 1:
        raise ValueError(f"level must be a number between 0 and 1, such as 0.95, but is {level!r}.")
    with torch.inference_mode(False), torch.enable_grad(), restored_afterwards(model), without_sympy_filter():
        # The copies can enter a graph even if the data were made in inference mode.
        data = map_tensors(lambda x: x.detach().clone(), Batch.of(y=y, t=t, inputs=inputs, t0=t0))
        selection = select_parameters(model)
        passes = 1 + _PASSES * _checked_size(selection.blocks, data.y)
        prior = None if prior is None else as_prior(prior, constant=True)
        with (compilation := TemporaryCompilation(model, compile, data.y, passes)):
            likelihood = compilation.with_fallback(lambda: _Likelihood(model, data, prior))
            out, blocks, centre = likelihood.out, likelihood.blocks, likelihood.centre
            with torch.no_grad():  # before any parameter moves, since predictions are computed on first use
                channels = whiteness(out)
            is_log = _joined([torch.full((b.size,), b.is_log, device="cpu") for b in blocks]).bool()
            double = all(x.dtype == torch.float64 for x in (out.step_log_likelihood, *(b.parameter for b in blocks)))
            rough = is_rough(model)
            derivatives = differentiate(likelihood, centre, is_log, ROUGH if rough else DOUBLE if double else SINGLE)
    errors, labels = standard_errors(derivatives, centre.gradient, is_log), likelihood.labels

    columns = _columns(centre.position, errors.std_error, is_log, _joined([b.is_positive() for b in blocks]), level)
    estimate, std_error, low, high = ({b.name: value for b, value in _split(column, blocks)} for column in columns)
    at_maximum = errors.distance <= (_NEAR_IF_ROUGH if rough else _NEAR)
    cautions = list(_roughness_notes(derivatives, labels, is_log)) if rough else []
    if not at_maximum:
        cautions.append(_distance_note(errors.distance))
    notes = [*cautions, *_notes(errors, labels, selection, out)]
    if not channels:
        notes.append("The innovations are untested: the sensor gives neither draws nor moments.")
    if cautions:
        warn(" ".join(cautions))
    return Summary(
        estimate=estimate,
        std_error=std_error,
        interval={name: (low[name], high[name]) for name in estimate},
        level=level,
        log_likelihood=float(centre.terms.sum()),
        readings=likelihood.readings,
        parameters=len(labels) + sum(selection.networks.values()),
        at_maximum=at_maximum,
        unidentified=_among(labels, errors.flat | errors.confounded),
        held=[*selection.networks, *selection.frozen],
        whiteness=channels,
        notes=notes,
        _rows=list(zip(labels, *(column.tolist() for column in columns), strict=True)),
    )


class _Likelihood:
    """The log-likelihood as a function of the reported parameters. `centre` and `out` are at their fitted values."""

    def __init__(self, model: nn.Module, data: Batch, prior: AnyPrior | None) -> None:
        self._run = lambda: filter_output(data.run(model, prior))
        self.out = out = self._run()
        require_a_success(out, "summarise")
        self.readings = int((~out._y.isnan())[out.status == 0].sum())
        if not self.readings:
            raise ValueError("y has no readings: every value is NaN or padding.")
        self.blocks = select_parameters(model).blocks  # a covariance may be known as one only after a run
        self.labels = [label for block in self.blocks for label in block.labels()]
        self.centre = self._point(out)
        if names := _among(self.labels, ~self.centre.gradient.isfinite()):
            raise gradient_error(names)

    def __call__(self, position: Tensor) -> Point | None:
        """Moves the parameters to `position` and runs the model there. It returns None if that fails."""
        for block, value in _split(position, self.blocks):
            block.parameter.data = value
        try:
            with muted():  # the first run has given the warnings
                point = self._point(out := self._run())
        except (FilterError, ValueError, torch.linalg.LinAlgError):  # out of a parameter's range
            return None
        # With other sequences failing, it would be the likelihood of other data.
        usable = torch.equal(out.status, self.out.status) and (point.gradient.sum() + point.terms.sum()).isfinite()
        return point if usable else None

    def _point(self, out: FilterOutput) -> Point:
        terms, parameters = out.step_log_likelihood.double().flatten(), [block.parameter for block in self.blocks]
        if parameters and terms.requires_grad:
            gradients = torch.autograd.grad(terms.sum(), parameters, materialize_grads=True)
        else:
            gradients = tuple(map(torch.zeros_like, parameters))
        gradient = _joined([block.free_gradient(x) for block, x in zip(self.blocks, gradients, strict=True)])
        return Point(_joined([block.free_values() for block in self.blocks]), gradient, terms.detach().cpu())


def _checked_size(blocks: list[Block], y: Tensor) -> int:
    numbers, steps = sum(block.size for block in blocks), math.prod(y.shape[:-1])
    if numbers > (most := min(_MOST_NUMBERS, _MOST_SCORES // max(1, steps))):
        largest = max(blocks, key=lambda block: block.size)
        raise ValueError(
            f"summary takes about {_PASSES} passes for each number, and over {steps:,} steps its limit is {most} "
            f"numbers. The model has {numbers:,}, of which {largest.size:,} are in {largest.name}. "
            "Hold some fixed with requires_grad_(False)."
        )
    return numbers


def _columns(position: Tensor, error: Tensor, is_log: Tensor, positive: Tensor, level: float) -> _Columns:
    """Undoes the logarithms by the delta method. A positive parameter's interval is symmetric in its logarithm."""
    estimate = position.exp().where(is_log, position)
    error = (error * estimate).where(is_log & error.isfinite(), error)
    half = -statistics.NormalDist().inv_cdf((1 - level) / 2) * error
    low, high = ((estimate * (x / estimate).exp()).where(positive.bool(), estimate + x) for x in (-half, half))
    return _Columns(estimate, error, low, high)


def _split(vector: Tensor, blocks: list[Block]) -> Iterator[tuple[Block, Tensor]]:
    """Each block with its part of the vector, shaped like its parameter."""
    for block, part in zip(blocks, vector.split([b.size for b in blocks]) if blocks else (), strict=True):
        yield block, block.shaped(part)


def _distance_note(away: float) -> str:
    why = f"one is about {away:.2g} standard errors away" if math.isfinite(away) else "the likelihood curves upwards"
    advice = "Run fit further, with no horizon."
    return f"The model is not at a maximum: {why}. Standard errors and intervals hold only at one. {advice}"


def _roughness_notes(derivatives: Derivatives, labels: list[str], is_log: Tensor) -> Iterator[str]:
    size = derivatives.information.diagonal().abs().maximum(derivatives.scores.square().sum(0))
    uneven = derivatives.information_error.diagonal().abs() / ROUGH.error_share > _MOST_ROUGHNESS * size
    if names := _among(labels, uneven & ~(is_log & (size < 1))):  # a scale so uncertain has hardly any curvature
        yield (
            f"The mixture's likelihood is too rough in {', '.join(names)} for these standard errors to be trusted. "
            "Use more components."
        )


def _notes(errors: Errors, labels: list[str], selection: Selection, out: FilterOutput) -> Iterator[str]:
    if names := _among(labels, errors.confounded):
        which = ", ".join(names) if len(names) > 1 else f"{names[0]} and the rest"
        yield f"The data cannot tell apart: {which}. Hold one fixed, or add data that separate them."
    if names := _among(labels, errors.flat):
        yield (
            f"The data do not determine: {', '.join(names)}. Each is unused, at the edge of its range, or where the "
            "likelihood is not smooth. The other standard errors take these as known."
        )
    if selection.networks:
        names = [f"{name} ({size:,} weights)" for name, size in selection.networks.items()]
        yield (
            f"Held fixed, as networks: {', '.join(names)}. The standard errors take them as known, and so are too "
            "small where a network could stand in for a parameter. AIC and BIC count their weights."
        )
    if selection.frozen:
        yield f"Held fixed, as frozen: {', '.join(selection.frozen)}."
    if failed := int(out.status.count_nonzero()):
        yield f"{failed} of {out.status.numel()} sequences failed, and are left out of every figure. See out.reasons."


def _among(labels: list[str], chosen: Tensor) -> list[str]:
    return [label for label, keep in zip(labels, chosen.tolist(), strict=True) if keep]


def _joined(parts: list[Tensor]) -> Tensor:
    return torch.cat([torch.zeros(0, dtype=torch.float64, device="cpu"), *parts])
