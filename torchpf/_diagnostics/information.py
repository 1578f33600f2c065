"""The parameters' covariance from the observed information, for those that the data determine."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .differences import Derivatives, Evaluate, Point, Scheme, differentiate_along

_WIDEST_LOGARITHM = 5.0  # a logarithm's standard error beyond which its interval spans over eight powers of ten
_MARGIN = 10  # the factor by which a curvature must exceed its error to be believed
# These are for parameters that are scaled so that each alone has a curvature and a score of about 1.
_SOLVER_ERROR = 1e-4  # a smaller score or curvature may come from the solver's error
_LEAST_SCORE = 1e-7  # the square of a smaller one is lost in the rounding of the information
_STEEP = 0.01  # a curvature that steps in one parameter at a time measure well
_MISMATCH = 100  # a true curvature is the sum of the squared scores to within this factor, even in a small sample


class Errors(NamedTuple):
    covariance: Tensor  # zero for a flat or confounded parameter, and NaN if the likelihood curves upwards
    flat: Tensor  # true for a parameter that hardly changes the likelihood
    confounded: Tensor  # true for one that does, but whose effect other parameters can cancel
    distance: float  # to the maximum, in standard errors. Infinite if the likelihood curves upwards.
    precise: bool  # whether every curvature is positive, and known to about 1%


class Remeasure(NamedTuple):
    """What it takes to measure the derivatives again, along the valleys that the first measurement found."""

    evaluate: Evaluate
    scheme: Scheme


class _Inverse(NamedTuple):
    covariance: Tensor
    confounded: Tensor
    distance: float
    precise: bool


class _Ridges(NamedTuple):
    basis: Tensor  # of the directions along which no row's likelihood changes
    rest: Tensor  # a basis of the other directions
    error: float  # of the scores along the ridges


def standard_errors(
    derivatives: Derivatives, centre: Point, is_log: Tensor, prior_rows: Tensor, remeasure: Remeasure | None
) -> Errors:
    """`prior_rows` is a square root of the priors' curvature. Its rows count as scores, since priors determine too."""
    derivatives, gradient = _with_rows(derivatives, prior_rows), centre.gradient
    curvature, score = derivatives.information.diagonal(), derivatives.scores.norm(dim=0)
    size = curvature.abs().sqrt().maximum(score)
    noisy = derivatives.information_error.diagonal().abs() * _MARGIN >= size**2
    flat = noisy | (is_log & (size < 1 / _WIDEST_LOGARITHM))
    # As for a scale that starts far too small: it hardly matters yet, but the rows agree that it should grow.
    plateau = flat & ~noisy & (curvature < 0) & (gradient.abs() > 2 * score)

    covariance, confounded = torch.zeros_like(derivatives.information), torch.zeros_like(flat)
    distance, precise = 0.0, True
    if (kept := ~flat).any():
        axes = size.reciprocal().diag()[:, kept]  # of the scaled parameters
        scaled = _in_basis(derivatives, axes)
        inverse = _invert(scaled, gradient @ axes, _STEEP)
        if remeasure and not inverse.precise:
            inverse = _invert_along_valleys(scaled, axes, centre, is_log, prior_rows, remeasure) or inverse
        scaled_covariance, confounded[kept], distance, precise = inverse
        covariance = axes @ scaled_covariance @ axes.T
        for i in (flat & (derivatives.score_error.norm(dim=0) < 0.01 * score)).nonzero()[:, 0]:
            own, error = derivatives.scores[:, i] / score[i], derivatives.score_error[:, i] / score[i]
            partners = _confounded_with(scaled.scores, own, error)
            confounded[kept] |= partners
            confounded[i], flat[i] = partners.any(), ~partners.any()
    if distance == torch.inf:
        covariance = torch.full_like(covariance, torch.nan)
    confounded |= kept & is_log & (covariance.diagonal() > _WIDEST_LOGARITHM**2)
    unknown = flat | confounded
    covariance = covariance.masked_fill(unknown | unknown.unsqueeze(1), 0)
    return Errors(covariance, flat, confounded, torch.inf if plateau.any() else distance, precise)


def _with_rows(derivatives: Derivatives, rows: Tensor) -> Derivatives:
    return derivatives._replace(
        scores=torch.cat([derivatives.scores, rows]), score_error=torch.cat([derivatives.score_error, 0 * rows])
    )


def _in_basis(derivatives: Derivatives, axes: Tensor) -> Derivatives:
    return derivatives._replace(
        information=axes.T @ derivatives.information @ axes,
        information_error=axes.T @ derivatives.information_error @ axes,
        scores=derivatives.scores @ axes,
        score_error=derivatives.score_error @ axes,
    )


def _confounded_with(scores: Tensor, score: Tensor, error: Tensor) -> Tensor:
    """Marks the parameters whose `scores` combine to a flat one's `score`, as a sum's large term does for its small."""
    weights = torch.linalg.lstsq(scores, score.unsqueeze(1), rcond=_SOLVER_ERROR, driver="gelsd").solution[:, 0]
    return (weights.abs() > 0.05) & ((scores @ weights - score).norm() < 2 * error.norm() + _MARGIN * _SOLVER_ERROR)


def _invert_along_valleys(
    scaled: Derivatives, axes: Tensor, centre: Point, is_log: Tensor, prior_rows: Tensor, remeasure: Remeasure
) -> _Inverse | None:
    """Measures again along the information's eigenvectors, and inverts that. It gives None far from a maximum.

    It first takes a Newton step to the valleys' floor: beside that, a wall's slope passes for curvature along a bend.
    """
    values, vectors = torch.linalg.eigh((scaled.information + scaled.information.T) / 2)
    directions, steep = axes @ vectors, values > _STEEP
    slopes = (centre.gradient @ directions)[steep]
    if (moved := float((slopes / values[steep].sqrt()).norm())) > 1:
        return None
    if not (floor := remeasure.evaluate(centre.position + directions[:, steep] @ (slopes / values[steep]))):
        return None
    along = differentiate_along(remeasure.evaluate, floor, directions, values.abs(), is_log, remeasure.scheme)
    along = _with_rows(along, prior_rows @ directions)
    inverse = _invert(_in_basis(along, vectors.T), floor.gradient @ axes, _SOLVER_ERROR)
    return inverse._replace(distance=math.hypot(inverse.distance, moved))


def _invert(derivatives: Derivatives, gradient: Tensor, least_curvature: float) -> _Inverse:
    """Inverts the information of parameters that are not flat, and are scaled to a curvature of about 1."""
    information = (derivatives.information + derivatives.information.T) / 2
    ridges = _find_ridges(derivatives._replace(information=information), gradient, least_curvature)
    values, vectors = torch.linalg.eigh(ridges.rest.T @ information @ ridges.rest)
    vectors = ridges.rest @ vectors
    error = vectors.T @ derivatives.information_error @ vectors
    sizes = values.abs().clamp(min=_LEAST_SCORE**2)
    # An error that couples two directions counts against the flatter one.
    error = error.diagonal().abs() + (error.square() / sizes.unsqueeze(1)).where(sizes.unsqueeze(1) > sizes, 0).sum(0)
    least = ((derivatives.scores @ vectors).square().sum(0) / _MISMATCH).clamp(_LEAST_SCORE**2, _SOLVER_ERROR**2)
    known = values.abs() > _MARGIN * error + least

    shares = vectors.square() / sizes
    variance, along_ridges = shares[:, known].sum(1), ridges.basis.norm(dim=1)
    confounded = along_ridges > (3 * ridges.error * variance.sqrt()).clamp(max=0.05)
    confounded |= shares[:, ~known].sum(1) > 0.05 * variance
    distance = torch.inf if (values[known] < 0).any() else float(((gradient @ vectors) / sizes.sqrt())[known].norm())
    precise = not confounded.any() and bool(((values > _STEEP) | (values > 100 * error + gradient.norm())).all())
    return _Inverse((vectors / sizes)[:, known] @ vectors[:, known].T, confounded, distance, precise)


def _find_ridges(derivatives: Derivatives, gradient: Tensor, least_curvature: float) -> _Ridges:
    """Uses the scores, which vanish all along a curved ridge. The information does so only exactly at the maximum."""
    information, scores = derivatives.information, derivatives.scores
    vectors = torch.linalg.svd(torch.linalg.qr(scores, mode="r").R).Vh.T
    sizes, noise = (scores @ vectors).norm(dim=0), 2 * (derivatives.score_error @ vectors).norm(dim=0)
    # Scores that are small enough to be the solver's error are true ones if their squares add up to the curvature.
    ratio = (vectors.T @ information @ vectors).diagonal() / sizes**2
    confirmed = (sizes > 2 * noise + _LEAST_SCORE) & (ratio > 1 / _MISMATCH) & (ratio < _MISMATCH)
    unchanging = (sizes < noise + _SOLVER_ERROR) & ~confirmed
    # A parameter that affects one row alone, as a prior's mean may, has no score at the maximum either. But it has
    # more curvature than the gradient could give to a ridge.
    values, rotation = torch.linalg.eigh(vectors[:, unchanging].T @ information @ vectors[:, unchanging])
    candidates = vectors[:, unchanging] @ rotation
    error = (candidates.T @ derivatives.information_error @ candidates).diagonal().abs()
    curved = values > least_curvature + _MARGIN * gradient.norm() + (_MARGIN * error).clamp(max=_STEEP)
    rest = torch.cat([vectors[:, ~unchanging], candidates[:, curved]], 1)
    return _Ridges(candidates[:, ~curved], rest, float((noise + _SOLVER_ERROR)[unchanging].norm()))
