"""Estimates with their standard errors, and checks of a fit."""

import math
import statistics
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import as_tensor
from .._fitting.compiling import Compiling
from .._fitting.fit import is_rough
from .._inference.output import FilterOutput
from .._model.prior import AnyPrior, as_prior
from .._status import FilterError, FilterWarning, Status
from .differences import DOUBLE, ROUGH, SINGLE, Derivatives, Point, differentiate
from .information import Errors, standard_errors
from .parameters import Block, borrowed, choose
from .table import Summary
from .whiteness import whiteness

_MOST_NUMBERS, _MOST_SCORES = 200, 2**26
_PASSES = 6  # for each number, as a rule
_NEAR, _ROUGHLY_NEAR = 0.25, 0.5  # standard errors from the maximum
_MOST_ROUGHNESS = 0.3  # the relative disagreement in curvature between a step and its half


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
    parameters are held fixed. What the data do not determine has an infinite standard error. The model is left as it
    came, and a `FilterWarning` says if it is not at a maximum.

    Args:
        model, y, t, inputs, t0, prior, compile: As for `fit`.
        level: The intervals' probability.
    """
    if not isinstance(model, nn.Module):
        raise ValueError(f"model must be a ProjectionFilter or a module around one, but is a {type(model).__name__}.")
    if not isinstance(level, int | float) or not 0 < level < 1:
        raise ValueError(f"level must be a number between 0 and 1, such as 0.95, but is {level!r}.")
    with torch.inference_mode(False), torch.enable_grad(), borrowed(model):
        given = {"y": y, "t": t, "inputs": inputs, "t0": t0}
        data = {name: as_tensor(name, value).detach().clone() for name, value in given.items() if value is not None}
        blocks, networks, frozen = choose(model)
        _require_modest(blocks, data["y"])
        passes = 1 + _PASSES * sum(block.size for block in blocks)
        with Compiling(model, compile, data["y"], passes) as compiling:
            options = {} if prior is None else {"prior": as_prior(prior, constant=True)}
            likelihood = _Likelihood(model, data | options, compiling)
            out, blocks, centre = likelihood.out, likelihood.blocks, likelihood.centre
            with torch.no_grad():  # before any parameter moves, since predictions are computed on first use
                channels = whiteness(out)
            logarithms = _joined([torch.full((b.size,), b.logarithm, device="cpu") for b in blocks]).bool()
            double = all(x.dtype == torch.float64 for x in (out.step_log_likelihood, *(b.parameter for b in blocks)))
            rough = is_rough(model)
            found = differentiate(likelihood, centre, logarithms, ROUGH if rough else DOUBLE if double else SINGLE)
    errors = standard_errors(found, centre.gradient, logarithms)

    labels = [label for block in blocks for label in block.labels()]
    columns = _in_own_units(centre.place, errors.std_error, logarithms, _joined([b.positive() for b in blocks]), level)
    estimate, std_error, low, high = (
        {b.name: b.shaped(part) for b, part in zip(blocks, column.split([b.size for b in blocks]), strict=True)}
        if blocks
        else {}
        for column in columns
    )
    at_maximum = errors.distance <= (_ROUGHLY_NEAR if rough else _NEAR)
    cautions = [*(_roughness(found, labels, logarithms) if rough else []), *([] if at_maximum else [_far(errors)])]
    notes = [*cautions, *_notes(errors, labels, networks, frozen, out)]
    if not channels:
        notes.append("The innovations are untested: the sensor gives neither draws nor moments.")
    if cautions:
        warnings.warn(" ".join(cautions), FilterWarning, stacklevel=2)
    return Summary(
        estimate=estimate,
        std_error=std_error,
        interval={name: (low[name], high[name]) for name in estimate},
        level=level,
        log_likelihood=float(centre.terms.sum()),
        readings=likelihood.readings,
        parameters=len(labels) + sum(networks.values()),
        at_maximum=at_maximum,
        unidentified=_among(labels, errors.flat | errors.tangled),
        held=[*networks, *frozen],
        whiteness=channels,
        notes=notes,
        _rows=list(zip(labels, *(column.tolist() for column in columns), strict=True)),
    )


class _Likelihood:
    """Runs the model where it stands. A call runs it at another place, and leaves it there."""

    def __init__(self, model: nn.Module, data: dict[str, Any], compiling: Compiling) -> None:
        self.model, self.data = model, data
        compiling.attempt(self._start)

    def __call__(self, place: Tensor) -> Point | None:
        for block, part in zip(self.blocks, place.split([block.size for block in self.blocks]), strict=True):
            block.parameter.data = block.shaped(part)
        try:
            with warnings.catch_warnings(action="ignore", category=FilterWarning):  # the first run gave them
                point = self._point(out := self._run())
        except (FilterError, ValueError, torch.linalg.LinAlgError):  # out of a parameter's range
            return None
        # With other sequences failing, it would be the likelihood of other data.
        usable = torch.equal(out.status, self.out.status) and (point.gradient.sum() + point.terms.sum()).isfinite()
        return point if usable else None

    def _start(self) -> None:
        self.out = out = self._run()
        if out.status.all():
            message = f"Every sequence failed, so there is nothing to summarise. {out.reasons[0]}"
            raise FilterError(message, 0, 0, Status(int(out.status.flatten()[0])))
        self.readings = int((~out._y.isnan())[out.status == 0].sum())
        if not self.readings:
            raise ValueError("y has no readings: every value is NaN or padding.")
        self.blocks = choose(self.model)[0]  # a covariance may be known as one only after a run
        self.centre = self._point(out)
        if names := _among([x for b in self.blocks for x in b.labels()], ~self.centre.gradient.isfinite()):
            raise FloatingPointError(
                f"The gradient of {', '.join(names)} is not finite. Look for a square root, norm or "
                "torch.where in the model whose derivative is infinite at some state."
            )

    def _run(self) -> FilterOutput:
        data = dict(self.data)
        out = self.model(data.pop("y"), data.pop("t"), **data)
        out = out[-1] if isinstance(out, tuple) else out  # as a FilterLayer gives it
        if not isinstance(out, FilterOutput):
            raise ValueError(f"The model must return its filter's output, but returns a {type(out).__name__}.")
        return out

    def _point(self, out: FilterOutput) -> Point:
        terms, parameters = out.step_log_likelihood.double().flatten(), [block.parameter for block in self.blocks]
        if parameters and terms.requires_grad:
            gradients = torch.autograd.grad(terms.sum(), parameters, materialize_grads=True)
        else:
            gradients = tuple(map(torch.zeros_like, parameters))
        gradient = _joined([block.slope(x) for block, x in zip(self.blocks, gradients, strict=True)])
        return Point(_joined([block.value() for block in self.blocks]), gradient, terms.detach().cpu())


def _require_modest(blocks: list[Block], y: Tensor) -> None:
    numbers, steps = sum(block.size for block in blocks), math.prod(y.shape[:-1])
    if numbers > (most := min(_MOST_NUMBERS, _MOST_SCORES // max(1, steps))):
        largest = max(blocks, key=lambda block: block.size)
        raise ValueError(
            f"summary takes about {_PASSES} passes for each number, and over {steps:,} steps its limit is {most} "
            f"numbers. The model has {numbers:,}, of which {largest.size:,} are in {largest.name}. "
            "Hold some fixed with requires_grad_(False)."
        )


def _in_own_units(place: Tensor, error: Tensor, logarithms: Tensor, positive: Tensor, level: float) -> list[Tensor]:
    """The estimates, standard errors and ends. What must be positive has an interval that is even in its logarithm."""
    estimate = place.exp().where(logarithms, place)
    error = (error * estimate).where(logarithms & error.isfinite(), error)
    half = -statistics.NormalDist().inv_cdf((1 - level) / 2) * error
    ends = ((estimate * (side / estimate).exp()).where(positive.bool(), estimate + side) for side in (-half, half))
    return [estimate, error, *ends]


def _far(errors: Errors) -> str:
    finite = math.isfinite(errors.distance)
    why = f"one is about {errors.distance:.2g} standard errors away" if finite else "the likelihood curves upwards"
    advice = "Run fit further, with no horizon."
    return f"The model is not at a maximum: {why}. Standard errors and intervals hold only at one. {advice}"


def _roughness(found: Derivatives, labels: list[str], logarithms: Tensor) -> Iterator[str]:
    size = found.information.diagonal().abs().maximum(found.scores.square().sum(0))
    uneven = found.information_error.diagonal().abs() / ROUGH.doubt > _MOST_ROUGHNESS * size
    if names := _among(labels, uneven & ~(logarithms & (size < 1))):  # a scale so vague has no curvature to speak of
        yield (
            f"The mixture's likelihood is too rough in {', '.join(names)} for these standard errors to be trusted. "
            "Use more components."
        )


def _notes(
    errors: Errors, labels: list[str], networks: dict[str, int], frozen: list[str], out: FilterOutput
) -> Iterator[str]:
    if names := _among(labels, errors.tangled):
        which = ", ".join(names) if len(names) > 1 else f"{names[0]} and the rest"
        yield f"The data cannot tell apart: {which}. Hold one fixed, or add data that separate them."
    if names := _among(labels, errors.flat):
        yield (
            f"The data do not determine: {', '.join(names)}. Each is unused, at the edge of its range, or where the "
            "likelihood is not smooth. The other standard errors take these as known."
        )
    if networks:
        names = [f"{name} ({size:,} weights)" for name, size in networks.items()]
        yield (
            f"Held fixed, as networks: {', '.join(names)}. The standard errors take them as known, and so are too "
            "small where a network could stand in for a parameter. AIC and BIC count their weights."
        )
    if frozen:
        yield f"Held fixed, as frozen: {', '.join(frozen)}."
    if failed := int(out.status.count_nonzero()):
        yield f"{failed} of {out.status.numel()} sequences failed, and are left out of every figure. See out.reasons."


def _among(labels: list[str], chosen: Tensor) -> list[str]:
    return [label for label, keep in zip(labels, chosen.tolist(), strict=True) if keep]


def _joined(parts: list[Tensor]) -> Tensor:
    return torch.cat([torch.zeros(0, dtype=torch.float64, device="cpu"), *parts])
