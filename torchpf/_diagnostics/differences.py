"""The log-likelihood's Hessian by central differences of its gradient: a compiled filter has no second derivative."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

_TRIES, _GROWTH = 12, 30.0  # in the search for a step: the most trials, and the largest factor between two
_AGREEMENT = 0.01  # along a valley, a step is shortened until halving it changes the curvature by less than this share


class Scheme(NamedTuple):
    """How long the steps are, and how the differences over a step and over its half are combined."""

    length: float  # of a step, in standard errors
    most_bend: float = 0.05  # see `_Column.bend`. The relative error of a difference is about its square.
    longest_in_log: float = 0.04  # the longest step in a parameter that is a logarithm
    noisy_below: float = 1e-3  # in a step under this share of `length`, a bend may be noise, and is ignored
    extrapolation: float = 1 / 3  # this much of (half step − whole step) is added to the former, as by Richardson
    error_share: float = 1.0  # and this much of it is reported as the error


DOUBLE, SINGLE = Scheme(0.05), Scheme(0.2)  # for float64 and float32
# A step must span many of a rough likelihood's jumps. The two differences are weighted as in least squares.
ROUGH = Scheme(2.0, most_bend=0.4, longest_in_log=0.4, noisy_below=0.5, extrapolation=-0.8, error_share=0.15)


class Point(NamedTuple):
    """One evaluation of the log-likelihood, in float64. `position` is as rounded to the parameters' own dtype."""

    position: Tensor
    gradient: Tensor
    terms: Tensor  # the log-likelihood of each of the N rows of the data


class Derivatives(NamedTuple):
    """Minus the Hessian `(k, k)` and each row's gradient `(N, k)`, with their errors as estimated by halving steps."""

    information: Tensor
    information_error: Tensor
    scores: Tensor
    score_error: Tensor
    skew: Tensor  # (k,): the third derivative over the second, along each axis


class _Column(NamedTuple):
    """The differences over one step along one direction."""

    step: float
    information: Tensor
    scores: Tensor
    length: float  # the step in standard errors, if the parameters could move in no other direction
    bend: float  # the curvature's relative change over the step
    skew: float = 0.0


Evaluate = Callable[[Tensor], Point | None]  # None where the model cannot be run
_Halved = tuple[_Column | None, _Column | None]  # the differences over a step, and over its half


def differentiate(evaluate: Evaluate, centre: Point, is_log: Tensor, scheme: Scheme) -> Derivatives:
    """The derivatives at `centre`. A parameter that cannot be moved both ways gets columns of zeros."""
    pairs = zip(_axes(centre), _along_axes(evaluate, centre, is_log, scheme), strict=True)
    columns = [(long, long and _difference(evaluate, centre, axis, long.step / 2)) for axis, long in pairs]
    return _extrapolated(columns, centre, scheme)


def steps_for(evaluate: Evaluate, centre: Point, is_log: Tensor, scheme: Scheme) -> list[float]:
    """The steps that `differentiate` would take, with 0 for a parameter that cannot be moved."""
    return [column.step if column else 0.0 for column in _along_axes(evaluate, centre, is_log, scheme)]


def differentiate_by(evaluate: Evaluate, centre: Point, steps: list[float]) -> Derivatives:
    """The derivatives from just these steps, with errors of zero."""
    pairs = zip(_axes(centre), steps, strict=True)
    columns = [_difference(evaluate, centre, axis, step) if step else None for axis, step in pairs]
    return _extrapolated([(column, column) for column in columns], centre, DOUBLE)


def _axes(centre: Point) -> Tensor:
    return torch.eye(len(centre.position), dtype=torch.float64, device="cpu")


def _along_axes(evaluate: Evaluate, centre: Point, is_log: Tensor, scheme: Scheme) -> Iterator[_Column | None]:
    sizes = centre.position.abs().masked_fill(is_log | (centre.position == 0), 1)
    for axis, size in zip(_axes(centre), sizes.tolist(), strict=True):
        yield _find_step(evaluate, centre, axis, 0.1 * scheme.length * size, is_log, scheme)


def differentiate_along(
    evaluate: Evaluate, centre: Point, directions: Tensor, curvatures: Tensor, is_log: Tensor, scheme: Scheme
) -> Derivatives:
    """The derivatives in the coordinates whose axes are the columns of `directions`, given rough `curvatures` in them.

    Strongly correlated parameters form a narrow valley. Steps in one at a time are as short as it is narrow, and their
    errors swamp the slight curvature along it. A step along the valley can be far longer.
    """
    columns = []
    for direction, curvature in zip(directions.T, curvatures.tolist(), strict=True):
        first = min(scheme.length / max(curvature, 1e-8) ** 0.5, _longest(direction, is_log, scheme))
        long = _find_step(evaluate, centre, direction, first, is_log, scheme)
        columns.append(_within_valley(evaluate, centre, direction, long) if long else (None, None))
    found = _extrapolated(columns, centre, scheme)
    # Each entry of the information is measured twice, and the longer step measures it better.
    rank = torch.tensor([long.step if long else 0.0 for long, _ in columns], device="cpu").argsort().argsort()
    information, error = (directions.T @ x for x in (found.information, found.information_error))
    information, error = (x.where(rank >= rank.unsqueeze(1), x.T) for x in (information, error))
    return found._replace(information=information, information_error=error)


def _extrapolated(columns: list[_Halved], centre: Point, scheme: Scheme) -> Derivatives:
    k, n = len(centre.position), len(centre.terms)
    skew = centre.position.new_tensor([long.skew if long else 0.0 for long, _ in columns])
    square, tall = (centre.position.new_zeros(rows, len(columns)) for rows in (k, n))
    result = Derivatives(square, square.clone(), tall, tall.clone(), skew)
    for i, (long, short) in enumerate(columns):
        if long and short:
            information, scores = short.information - long.information, short.scores - long.scores
            result.information_error[:, i] = scheme.error_share * information
            result.score_error[:, i] = scheme.error_share * scores
            result.information[:, i] = short.information + scheme.extrapolation * information
            result.scores[:, i] = short.scores + scheme.extrapolation * scores
    return result


def _within_valley(evaluate: Evaluate, centre: Point, direction: Tensor, long: _Column) -> _Halved:
    """Shortens a step that climbs the wall of a curved valley. It does so at both ends, so `bend` does not show it."""
    best: _Halved = None, None
    least, column = torch.inf, long
    for _ in range(_TRIES):
        if not (short := _difference(evaluate, centre, direction, column.step / 2)):
            break
        if (error := abs(float((short.information - column.information) @ direction))) >= least:
            break  # rounding has taken over
        best, least = (column, short), error
        if error <= _AGREEMENT * abs(float(short.information @ direction)):
            break
        if not (shorter := _difference(evaluate, centre, direction, column.step / 6)):
            break
        column = shorter
    return best


def _longest(direction: Tensor, is_log: Tensor, scheme: Scheme) -> float:
    return float(scheme.longest_in_log / (direction * is_log).abs().max())


def _find_step(
    evaluate: Evaluate, centre: Point, direction: Tensor, step: float, is_log: Tensor, scheme: Scheme
) -> _Column | None:
    """Sizes a step by its effect on the likelihood, since a parameter's value says little about its scale."""
    longest, best = _longest(direction, is_log, scheme), None
    for _ in range(_TRIES):
        column = _difference(evaluate, centre, direction, step)
        if column is None:
            step = longest = step / 10
            continue
        quadratic = column.bend <= scheme.most_bend
        if best is None or quadratic or column.bend < best.bend:
            best = column
        wanted = step * min(_GROWTH, scheme.length / max(column.length, 1e-300))
        if not quadratic and column.length > scheme.noisy_below * scheme.length:
            longest = step * max(0.4 * scheme.most_bend / column.bend, 1 / _GROWTH)
        wanted = max(min(wanted, longest), step * 1e-4)
        if step / 2 <= wanted <= step * 2:
            break
        step = wanted
    return best


def _difference(evaluate: Evaluate, centre: Point, direction: Tensor, step: float) -> _Column | None:
    shift = step * direction
    if not (up := evaluate(centre.position + shift)) or not (down := evaluate(centre.position - shift)):
        return None
    moves = up.position - centre.position, centre.position - down.position
    above, below = (float(move @ direction / (direction @ direction)) for move in moves)
    if not above or not below:  # lost in rounding
        return _Column(step, torch.zeros_like(shift), torch.zeros_like(centre.terms), 0.0, torch.inf)
    information, scores = (down.gradient - up.gradient) / (above + below), (up.terms - down.terms) / (above + below)
    curvature = float(information @ direction)
    size = max(abs(curvature), float(scores.square().sum()))
    change = ((up.gradient - centre.gradient) / above - (centre.gradient - down.gradient) / below) @ direction
    bend = abs(float(change)) / (2 * size) if size else torch.inf
    skew = -float(change) / (step * curvature) if curvature > 0 else 0.0
    return _Column(step, information, scores, step * size**0.5, bend, skew)
