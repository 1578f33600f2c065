"""Standard errors from the observed information, for those numbers that the data determine."""

from typing import NamedTuple

import torch
from torch import Tensor

from .differences import Derivatives

_WIDEST_LOGARITHM = 5.0  # a standard error beyond which the interval spans over eight powers of ten
_LEAST_SCORE = 1e-4  # along a direction, beside 1 for each number alone. The solver's own error can make up less.
_MARGIN = 10  # by which a curvature must exceed its error


class Errors(NamedTuple):
    std_error: Tensor  # infinite for the flat and the tangled, and otherwise NaN if the likelihood curves upwards
    flat: Tensor  # the numbers that hardly matter on their own
    tangled: Tensor  # those that matter, but that others can make up for
    distance: float  # to the maximum, in standard errors. Infinite if the likelihood curves upwards.


def standard_errors(found: Derivatives, gradient: Tensor, logarithms: Tensor) -> Errors:
    curvature, score = found.information.diagonal(), found.scores.norm(dim=0)
    size = curvature.abs().sqrt().maximum(score)
    rough = found.information_error.diagonal().abs() * _MARGIN >= size**2
    flat = rough | (logarithms & (size < 1 / _WIDEST_LOGARITHM))
    # As for a scale that starts far too small: it hardly matters yet, but the steps agree that it should grow.
    plateau = flat & ~rough & (curvature < 0) & (gradient.abs() > 2 * score)

    std_error, tangled, distance = torch.full_like(gradient, torch.inf), torch.zeros_like(flat), 0.0
    if (kept := ~flat).any():
        size = size[kept]
        squares = (x[kept][:, kept] / size.outer(size) for x in found[:2])
        scaled = Derivatives(*squares, *(x[:, kept] / size for x in found[2:]))
        variance, tangled[kept], distance = _invert(scaled, gradient[kept] / size)
        std_error[kept] = variance.sqrt() / size
        for i in (flat & (found.score_error.norm(dim=0) < 0.01 * score)).nonzero()[:, 0]:
            partners = _partners(scaled.scores, found.scores[:, i] / score[i], found.score_error[:, i] / score[i])
            tangled[kept] |= partners
            tangled[i], flat[i] = partners.any(), ~partners.any()
    if distance == torch.inf:
        std_error[kept] = torch.nan
    tangled |= kept & logarithms & (std_error > _WIDEST_LOGARITHM)
    return Errors(std_error.masked_fill(tangled, torch.inf), flat, tangled, torch.inf if plateau.any() else distance)


def _partners(scores: Tensor, score: Tensor, error: Tensor) -> Tensor:
    """The numbers that together do just what a faint one does, as the larger term of a sum does for the smaller."""
    weights = torch.linalg.lstsq(scores, score.unsqueeze(1), rcond=_LEAST_SCORE, driver="gelsd").solution[:, 0]
    return (weights.abs() > 0.05) & ((scores @ weights - score).norm() < 2 * error.norm() + _MARGIN * _LEAST_SCORE)


def _invert(found: Derivatives, gradient: Tensor) -> tuple[Tensor, Tensor, float]:
    """The variances, which numbers have none, and the distance to the maximum. Each number is in its own scale."""
    information = (found.information + found.information.T) / 2
    ridges, rest, blur = _ridges(found, information, gradient)
    values, vectors = torch.linalg.eigh(rest.T @ information @ rest)
    vectors = rest @ vectors
    error = vectors.T @ found.information_error @ vectors
    sizes = values.abs().clamp(min=_LEAST_SCORE**2)
    # An error that couples two directions counts against the flatter one.
    error = error.diagonal().abs() + (error.square() / sizes.unsqueeze(1)).where(sizes.unsqueeze(1) > sizes, 0).sum(0)
    known = values.abs() > _MARGIN * error + _LEAST_SCORE**2

    shares = vectors.square() / sizes
    variance, along_ridges = shares[:, known].sum(1), ridges.norm(dim=1)
    tangled = along_ridges > (3 * blur * variance.sqrt()).clamp(max=0.05)
    tangled |= shares[:, ~known].sum(1) > 0.05 * variance
    if (values[known] < 0).any():
        return variance, tangled, torch.inf
    return variance, tangled, float(((gradient @ vectors) / sizes.sqrt())[known].norm())


def _ridges(found: Derivatives, information: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor, float]:
    """Bases of the directions along which no step's likelihood changes and of the rest, and the former's error.

    The information cannot show these: along a curved ridge it vanishes only exactly at the top. The scores always do.
    """
    squares, vectors = torch.linalg.eigh(found.scores.T @ found.scores)
    noise = 2 * (found.score_error @ vectors).norm(dim=0) + _LEAST_SCORE
    still = squares < noise**2
    # A number that bears on one step alone, as a prior's mean may, has no score at the maximum either. But it has
    # more curvature than the gradient could give to a ridge.
    values, turn = torch.linalg.eigh(vectors[:, still].T @ information @ vectors[:, still])
    candidates, curved = vectors[:, still] @ turn, values > 0.01 + _MARGIN * gradient.norm()
    rest = torch.cat([vectors[:, ~still], candidates[:, curved]], 1)
    return candidates[:, ~curved], rest, float(noise[still].norm())
