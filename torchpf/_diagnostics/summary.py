"""Estimates with their standard errors, and checks of a fit."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._bundles import map_tensors
from .._fitting.calls import filter_output, is_rough, log_likelihood_terms
from .._fitting.compiling import TemporaryCompilation
from .._fitting.nodes import HeldNodes
from .._fitting.priors import Priors
from .._inference.filter import Filter
from .._inference.output import FilterOutput
from .._model.prior import AnyPrior
from .._particles.closing import closing_check
from .._population.effects import CORRELATIONS, with_unit_diagonal
from .._population.output import PopulationOutput
from .._status import muted, warn
from .differences import DOUBLE, ROUGH, SINGLE, Derivatives, differentiate
from .estimates import Estimates, estimates
from .information import Errors, Remeasure, standard_errors
from .labels import as_labels
from .likelihood import Likelihood, among, copied, require_level, require_model, trying_parameters
from .parameters import Block, Selection, in_double, logarithms, select_parameters
from .populations import measure_population, sequences_behind
from .table import Summary
from .whiteness import whiteness

_MOST_NUMBERS, _MOST_SCORES = 200, 2**26  # parameters, and parameters times steps, to bound the time and the memory
_PASSES = 6  # over the data, that the differences usually take for each parameter
_NEAR, _NEAR_IF_ROUGH = 0.25, 0.5  # a model within this many standard errors of the maximum counts as at it
_SINGULAR = 2e-3  # the least eigenvalue of a correlation matrix that counts as at its edge
_MOST_ROUGHNESS = 0.3  # the relative difference between the curvatures over a step and its half, before a warning


def summary(
    model: nn.Module,
    y: Any,
    t: Any,
    *,
    inputs: Any = None,
    t0: Any = None,
    prior: AnyPrior | None = None,
    priors: Mapping[str, Any] | None = None,
    level: float = 0.95,
    labels: Any = None,
    compile: bool | None = None,
    check: bool = True,
) -> Summary:
    """Standard errors and intervals of a fitted model's parameters, its AIC and BIC, and a test of its innovations.

    The result prints as a table. Its dicts `estimate`, `std_error` and `interval` have the keys of
    `named_parameters()`, but a `Positive` stands under its module's name, in its own units. Networks and frozen
    parameters are held fixed. What the data do not determine has an infinite standard error. The model is left
    unchanged, and a `FilterWarning` says if it is not at a maximum.

    Args:
        model, y, t, inputs, t0, prior, priors, compile, check: As for `fit`.
        level: The probability that an interval holds the true value.
        labels: What `from_table` returned, or a name for each channel.
    """
    require_model(model)
    require_level(level)
    with trying_parameters(model):
        data, beliefs = copied(y=y, t=t, inputs=inputs, t0=t0), Priors(model, priors)
        selection = select_parameters(model)
        passes = 1 + _PASSES * _checked_size(selection.blocks, data.y)
        with (compilation := TemporaryCompilation(model, compile, data.y, passes)), contextlib.ExitStack() as stack:
            precise = None
            if nodes := HeldNodes(model):  # the differences take fewer nodes than the likelihood that is reported
                with torch.no_grad():
                    precise = filter_output(data.run(model, prior))
                stack.enter_context(nodes)
                nodes.renew(fine=False)
            likelihood = compilation.with_fallback(lambda: Likelihood(model, data, prior, beliefs))
            out, blocks, centre = precise or likelihood.out, likelihood.blocks, likelihood.centre
            channel_names = as_labels(labels, out._y.shape[-1]).channels
            with torch.no_grad():  # before any parameter moves, since predictions are computed on first use
                channels = whiteness(out)
            wrong = check and closing_check(
                model, data.y, data.t, inputs=data.inputs, t0=data.t0, prior=prior, passes=passes
            )
            noise_gradient, rough = likelihood.noise_gradient(), is_rough(model)
            derivatives, errors = measure_population(likelihood, nodes) if nodes else _measure(likelihood, rough)
            doubtful = not errors.precise or bool((errors.flat | errors.confounded).any())
            if (
                doubtful
                and not (rough or nodes)
                and any(p._has_switches for p in model.modules() if isinstance(p, Filter))
            ):
                derivatives, errors = _measure(likelihood, rough := True)
            if not (errors.precise or rough or nodes or likelihood.is_double):
                # float32's rounding hides the slight curvature along a narrow valley. A model whose functions hold
                # tensors of their own may be unable to run in float64.
                with contextlib.suppress(RuntimeError), in_double(model), muted():
                    data = map_tensors(lambda x: x.double() if x.is_floating_point() else x, data)
                    derivatives, errors = _measure(Likelihood(model, data, prior, beliefs), rough)
        skew = torch.zeros_like(derivatives.skew) if rough else derivatives.skew  # jumps swamp a third derivative
        found = estimates(blocks, centre.position, errors, noise_gradient, skew, level, sequences_behind(model, out))

    columns = found.estimate, found.std_error, found.low, found.high
    estimate, std_error, low, high = (_by_name(column, blocks) for column in columns)
    at_maximum = errors.distance <= (_NEAR_IF_ROUGH if rough or nodes else _NEAR)
    cautions = list(_roughness_notes(derivatives, blocks)) if rough else []
    if not at_maximum:
        cautions.append(_distance_note(errors.distance))
    notes = [*([wrong] if wrong else []), *cautions, *_notes(found, selection, out)]
    if beliefs:
        notes.append(
            f"With priors on {', '.join(beliefs.distributions)}, the estimates and errors are the posterior's mode and "
            "spread. The log-likelihood, AIC and BIC leave the priors out."
        )
    if not channels:
        notes.append("The innovations are untested: the sensor gives neither draws nor moments.")
    if cautions:
        warn(" ".join(cautions))
    return Summary(
        estimate=estimate,
        std_error=std_error,
        interval={name: (low[name], high[name]) for name in estimate},
        level=level,
        log_likelihood=float(log_likelihood_terms(out).detach().sum(dtype=torch.float64)),
        readings=likelihood.readings,
        parameters=sum(block.degrees_of_freedom for block in blocks) + sum(selection.networks.values()),
        at_maximum=at_maximum,
        unidentified=among(found.names, found.flat | found.confounded),
        held=[*selection.networks, *selection.frozen],
        whiteness=channels,
        notes=notes,
        covariance=found.covariance,
        shrinkage=out._shrinkage() if isinstance(out, PopulationOutput) else None,
        log_likelihood_error=float(out.std_error.norm()) if isinstance(out, PopulationOutput) else 0.0,
        _rows=list(zip(found.names, *(column.tolist() for column in columns), strict=True)),
        _shape=tuple(found.shape),
        _channels=channel_names,
    )


def _measure(likelihood: Likelihood, rough: bool) -> tuple[Derivatives, Errors]:
    centre, is_log, prior_rows = likelihood.centre, logarithms(likelihood.blocks), likelihood.prior_rows()
    scheme = ROUGH if rough else DOUBLE if likelihood.is_double else SINGLE
    derivatives = differentiate(likelihood, centre, is_log, scheme)
    remeasure = None if rough else Remeasure(likelihood, scheme)
    return derivatives, standard_errors(derivatives, centre, is_log, prior_rows, remeasure)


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


def _by_name(entries: Tensor, blocks: list[Block]) -> dict[str, Tensor]:
    parts = entries.split([int(block.reported.sum()) for block in blocks]) if blocks else ()
    return {block.name: block.shaped(part).to(block.parameter) for block, part in zip(blocks, parts, strict=True)}


def _distance_note(away: float) -> str:
    why = f"one is about {away:.2g} standard errors away" if math.isfinite(away) else "the likelihood curves upwards"
    advice = "Run fit further, with no horizon, and give summary any priors that fit had."
    return f"The model is not at a maximum: {why}. Standard errors and intervals hold only at one. {advice}"


def _roughness_notes(derivatives: Derivatives, blocks: list[Block]) -> Iterator[str]:
    labels = [label for block in blocks for label in block.labels(block.free)]
    size = derivatives.information.diagonal().abs().maximum(derivatives.scores.square().sum(0))
    uneven = derivatives.information_error.diagonal().abs() / ROUGH.error_share > _MOST_ROUGHNESS * size
    vague = logarithms(blocks) & (size < 1)  # a scale so uncertain has hardly any curvature
    if names := among(labels, uneven & ~vague):
        yield (
            f"The likelihood is too rough in {', '.join(names)} for these standard errors to be trusted. "
            "Give a mixture more components, or smooth the model's switches."
        )


def _notes(found: Estimates, selection: Selection, out: FilterOutput) -> Iterator[str]:
    if names := among(found.names, found.confounded):
        which = ", ".join(names) if len(names) > 1 else f"{names[0]} and the rest"
        yield f"The data cannot tell apart: {which}. Hold one fixed, give one a prior, or add data that separate them."
    if names := among(found.names, found.flat):
        yield (
            f"The data do not determine: {', '.join(names)}. Each is unused, at the edge of its range, or where the "
            "likelihood is not smooth. The other standard errors take these as known."
        )
    for block in (block for block in selection.blocks if block.link is CORRELATIONS):
        if torch.linalg.eigvalsh(with_unit_diagonal(block.value()))[0] < _SINGULAR:
            yield (
                "The effects' correlation matrix is singular: some effect follows from the others. That is the edge of "
                "its range, so the correlations' own standard errors do not hold. profile gives their intervals."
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
