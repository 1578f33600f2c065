"""The log-likelihood's curvature, from central differences of its gradient, since a compiled filter has no more."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_TRIES, _GROWTH = 12, 30.0


class Stride(NamedTuple):
    """How long the steps are, and how the differences over a step and over its half are combined."""

    reach: float  # in standard errors
    most_bend: float = 0.05  # the curvature's relative change over a step. The difference's error is about its square.
    longest_in_logarithm: float = 0.04
    noisy_below: float = 1e-3  # the share of `reach` under which a bend may be noise
    extrapolation: float = 1 / 3  # Richardson's
    doubt: float = 1.0  # the share of the two differences' disagreement that counts as error


DOUBLE, SINGLE = Stride(0.05), Stride(0.2)
# Steps span many of a rough likelihood's jumps. The two differences are weighted as in least squares.
ROUGH = Stride(2.0, most_bend=0.4, longest_in_logarithm=0.4, noisy_below=0.5, extrapolation=-0.8, doubt=0.15)


class Point(NamedTuple):
    """All in float64. `place` is where the model stood, after rounding to its own dtype."""

    place: Tensor
    gradient: Tensor
    terms: Tensor  # each step's log-likelihood


class Derivatives(NamedTuple):
    """Minus the Hessian `(k, k)` and each step's gradient `(N, k)`, and how each changed as the steps were halved."""

    information: Tensor
    information_error: Tensor
    scores: Tensor
    score_error: Tensor


class _Column(NamedTuple):
    step: float
    information: Tensor
    scores: Tensor
    reach: float  # the step in standard errors, were the other numbers known
    bend: float


Evaluate = Callable[[Tensor], Point | None]  # None where the model cannot be run


def differentiate(evaluate: Evaluate, centre: Point, logarithms: Tensor, stride: Stride) -> Derivatives:
    """A number that cannot be moved both ways gets columns of zeros."""
    k, n = len(centre.place), len(centre.terms)
    found = Derivatives(*(centre.place.new_zeros(rows, k) for rows in (k, k, n, n)))
    for i in range(k):
        long = _search(evaluate, centre, i, bool(logarithms[i]), stride)
        short = long and _difference(evaluate, centre, i, long.step / 2)
        if long and short:
            information, scores = short.information - long.information, short.scores - long.scores
            found.information_error[:, i], found.score_error[:, i] = stride.doubt * information, stride.doubt * scores
            found.information[:, i] = short.information + stride.extrapolation * information
            found.scores[:, i] = short.scores + stride.extrapolation * scores
    return found


def _search(evaluate: Evaluate, centre: Point, i: int, logarithm: bool, stride: Stride) -> _Column | None:
    """A number's size says little of its scale, so the step is found by what it does to the likelihood."""
    reach = stride.reach
    step = 0.1 * reach * (1.0 if logarithm else abs(float(centre.place[i])) or 1.0)
    longest = stride.longest_in_logarithm if logarithm else torch.inf
    best = None
    for _ in range(_TRIES):
        column = _difference(evaluate, centre, i, step)
        if column is None:
            step = longest = step / 10
            continue
        straight = column.bend <= stride.most_bend
        if best is None or straight or column.bend < best.bend:
            best = column
        wanted = step * min(_GROWTH, reach / max(column.reach, 1e-300))
        if not straight and column.reach > stride.noisy_below * reach:
            longest = step * max(0.4 * stride.most_bend / column.bend, 1 / _GROWTH)
        wanted = max(min(wanted, longest), step * 1e-4)
        if step / 2 <= wanted <= step * 2:
            break
        step = wanted
    return best


def _difference(evaluate: Evaluate, centre: Point, i: int, step: float) -> _Column | None:
    shift = torch.zeros_like(centre.place)
    shift[i] = step
    if not (up := evaluate(centre.place + shift)) or not (down := evaluate(centre.place - shift)):
        return None
    above, below = float(up.place[i] - centre.place[i]), float(centre.place[i] - down.place[i])
    if not above or not below:  # lost in rounding
        return _Column(step, torch.zeros_like(shift), torch.zeros_like(centre.terms), 0.0, torch.inf)
    information, scores = (down.gradient - up.gradient) / (above + below), (up.terms - down.terms) / (above + below)
    size = max(abs(float(information[i])), float(scores.square().sum()))
    change = (up.gradient[i] - centre.gradient[i]) / above - (centre.gradient[i] - down.gradient[i]) / below
    return _Column(step, information, scores, step * size**0.5, abs(float(change)) / (2 * size) if size else torch.inf)
