"""The log-likelihood's Hessian by central differences of its gradient: a compiled filter has no second derivative."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_TRIES, _GROWTH = 12, 30.0  # in the search for a step: the most trials, and the largest factor between two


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


class _Column(NamedTuple):
    """The differences over one step in one parameter."""

    step: float
    information: Tensor
    scores: Tensor
    length: float  # the step in standard errors, if the other parameters were known
    bend: float  # the curvature's relative change over the step


Evaluate = Callable[[Tensor], Point | None]  # None where the model cannot be run


def differentiate(evaluate: Evaluate, centre: Point, is_log: Tensor, scheme: Scheme) -> Derivatives:
    """The derivatives at `centre`. A parameter that cannot be moved both ways gets columns of zeros."""
    k, n = len(centre.position), len(centre.terms)
    result = Derivatives(*(centre.position.new_zeros(rows, k) for rows in (k, k, n, n)))
    for i in range(k):
        long = _find_step(evaluate, centre, i, bool(is_log[i]), scheme)
        short = long and _difference(evaluate, centre, i, long.step / 2)
        if long and short:
            information, scores = short.information - long.information, short.scores - long.scores
            result.information_error[:, i] = scheme.error_share * information
            result.score_error[:, i] = scheme.error_share * scores
            result.information[:, i] = short.information + scheme.extrapolation * information
            result.scores[:, i] = short.scores + scheme.extrapolation * scores
    return result


def _find_step(evaluate: Evaluate, centre: Point, i: int, is_log: bool, scheme: Scheme) -> _Column | None:
    """Sizes the step in parameter i by its effect on the likelihood, since a value says little about its scale."""
    step = 0.1 * scheme.length * (1.0 if is_log else abs(float(centre.position[i])) or 1.0)
    longest = scheme.longest_in_log if is_log else torch.inf
    best = None
    for _ in range(_TRIES):
        column = _difference(evaluate, centre, i, step)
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


def _difference(evaluate: Evaluate, centre: Point, i: int, step: float) -> _Column | None:
    shift = torch.zeros_like(centre.position)
    shift[i] = step
    if not (up := evaluate(centre.position + shift)) or not (down := evaluate(centre.position - shift)):
        return None
    above, below = float(up.position[i] - centre.position[i]), float(centre.position[i] - down.position[i])
    if not above or not below:  # lost in rounding
        return _Column(step, torch.zeros_like(shift), torch.zeros_like(centre.terms), 0.0, torch.inf)
    information, scores = (down.gradient - up.gradient) / (above + below), (up.terms - down.terms) / (above + below)
    size = max(abs(float(information[i])), float(scores.square().sum()))
    change = (up.gradient[i] - centre.gradient[i]) / above - (centre.gradient[i] - down.gradient[i]) / below
    return _Column(step, information, scores, step * size**0.5, abs(float(change)) / (2 * size) if size else torch.inf)
