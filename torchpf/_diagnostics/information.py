"""Standard errors from the observed information, for the parameters that the data determine."""

from typing import NamedTuple

import torch
from torch import Tensor

from .differences import Derivatives

_WIDEST_LOGARITHM = 5.0  # a logarithm's standard error beyond which its interval spans over eight powers of ten
_LEAST_SCORE = 1e-4  # scaled so that one parameter alone has about 1. A smaller score may be the solver's error.
_MARGIN = 10  # the factor by which a curvature must exceed its error to be believed


class Errors(NamedTuple):
    std_error: Tensor  # infinite where flat or confounded, and elsewhere NaN if the likelihood curves upwards
    flat: Tensor  # true for a parameter that hardly changes the likelihood
    confounded: Tensor  # true for one that does, but whose effect other parameters can cancel
    distance: float  # to the maximum, in standard errors. Infinite if the likelihood curves upwards.


class _Ridges(NamedTuple):
    basis: Tensor  # of the directions along which no row's likelihood changes
    rest: Tensor  # a basis of the other directions
    error: float  # of the scores along the ridges


def standard_errors(derivatives: Derivatives, gradient: Tensor, is_log: Tensor) -> Errors:
    curvature, score = derivatives.information.diagonal(), derivatives.scores.norm(dim=0)
    size = curvature.abs().sqrt().maximum(score)
    noisy = derivatives.information_error.diagonal().abs() * _MARGIN >= size**2
    flat = noisy | (is_log & (size < 1 / _WIDEST_LOGARITHM))
    # As for a scale that starts far too small: it hardly matters yet, but the rows agree that it should grow.
    plateau = flat & ~noisy & (curvature < 0) & (gradient.abs() > 2 * score)

    std_error, confounded, distance = torch.full_like(gradient, torch.inf), torch.zeros_like(flat), 0.0
    if (kept := ~flat).any():
        size = size[kept]
        scaled = Derivatives(
            information=derivatives.information[kept][:, kept] / size.outer(size),
            information_error=derivatives.information_error[kept][:, kept] / size.outer(size),
            scores=derivatives.scores[:, kept] / size,
            score_error=derivatives.score_error[:, kept] / size,
        )
        inverse = _invert(scaled, gradient[kept] / size)
        std_error[kept], confounded[kept], distance = inverse.std_error / size, inverse.confounded, inverse.distance
        for i in (flat & (derivatives.score_error.norm(dim=0) < 0.01 * score)).nonzero()[:, 0]:
            own, error = derivatives.scores[:, i] / score[i], derivatives.score_error[:, i] / score[i]
            partners = _confounded_with(scaled.scores, own, error)
            confounded[kept] |= partners
            confounded[i], flat[i] = partners.any(), ~partners.any()
    if distance == torch.inf:
        std_error[kept] = torch.nan
    confounded |= kept & is_log & (std_error > _WIDEST_LOGARITHM)
    std_error[confounded] = torch.inf
    return Errors(std_error, flat, confounded, torch.inf if plateau.any() else distance)


def _confounded_with(scores: Tensor, score: Tensor, error: Tensor) -> Tensor:
    """Marks the parameters whose `scores` combine to a flat one's `score`, as a sum's large term does for its small."""
    weights = torch.linalg.lstsq(scores, score.unsqueeze(1), rcond=_LEAST_SCORE, driver="gelsd").solution[:, 0]
    return (weights.abs() > 0.05) & ((scores @ weights - score).norm() < 2 * error.norm() + _MARGIN * _LEAST_SCORE)


def _invert(derivatives: Derivatives, gradient: Tensor) -> Errors:
    """Inverts the information of parameters that are not flat, and are scaled to a curvature of about 1."""
    information = (derivatives.information + derivatives.information.T) / 2
    ridges = _find_ridges(derivatives, information, gradient)
    values, vectors = torch.linalg.eigh(ridges.rest.T @ information @ ridges.rest)
    vectors = ridges.rest @ vectors
    error = vectors.T @ derivatives.information_error @ vectors
    sizes = values.abs().clamp(min=_LEAST_SCORE**2)
    # An error that couples two directions counts against the flatter one.
    error = error.diagonal().abs() + (error.square() / sizes.unsqueeze(1)).where(sizes.unsqueeze(1) > sizes, 0).sum(0)
    known = values.abs() > _MARGIN * error + _LEAST_SCORE**2

    shares = vectors.square() / sizes
    variance, along_ridges = shares[:, known].sum(1), ridges.basis.norm(dim=1)
    confounded = along_ridges > (3 * ridges.error * variance.sqrt()).clamp(max=0.05)
    confounded |= shares[:, ~known].sum(1) > 0.05 * variance
    distance = torch.inf if (values[known] < 0).any() else float(((gradient @ vectors) / sizes.sqrt())[known].norm())
    return Errors(variance.sqrt(), torch.zeros_like(confounded), confounded, distance)


def _find_ridges(derivatives: Derivatives, information: Tensor, gradient: Tensor) -> _Ridges:
    """Uses the scores, which vanish all along a curved ridge. The information does so only exactly at the maximum."""
    squares, vectors = torch.linalg.eigh(derivatives.scores.T @ derivatives.scores)
    noise = 2 * (derivatives.score_error @ vectors).norm(dim=0) + _LEAST_SCORE
    unchanging = squares < noise**2
    # A parameter that affects one row alone, as a prior's mean may, has no score at the maximum either. But it has
    # more curvature than the gradient could give to a ridge.
    values, rotation = torch.linalg.eigh(vectors[:, unchanging].T @ information @ vectors[:, unchanging])
    candidates, curved = vectors[:, unchanging] @ rotation, values > 0.01 + _MARGIN * gradient.norm()
    rest = torch.cat([vectors[:, ~unchanging], candidates[:, curved]], 1)
    return _Ridges(candidates[:, ~curved], rest, float(noise[unchanging].norm()))
