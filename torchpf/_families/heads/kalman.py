"""A head is a Kalman filter whose states are damped rotations, of variance 1 when left alone.

Over a gap Δ each pair of states is multiplied by exp((−λ + iω) Δ). With that as a matrix F, and the reading's
log-likelihood as b·x − ½ x J x plus a constant,

    μ ← F μ      Σ ← F (Σ − I) Fᵀ + I      then      Σ ← (Σ⁻¹ + J)⁻¹      μ ← μ + Σ (b − J μ)

Nothing grows with Δ, so any gap takes one step. `predict` and `update` take the batch first, and the rest take it last.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._solvers.method import Belief
from ..moves import Update
from .matrices import batch_first, batch_last, congruence, from_entries, identity, invert, times_vector


class Gaussians(NamedTuple):
    mean: Tensor
    covariance: Any  # None for points


class Transition(NamedTuple):
    factors: Tensor  # the real parts of exp((−λ + iω) Δ), and then the imaginary ones
    centre: Tensor | None  # towards which the states decay


def predict(before: Belief, transition: Transition) -> Belief:
    (mean, covariance), (factors, centre) = batch_last((before.density, transition))
    matrix, eye = propagator(factors), identity(mean)
    after: Any = Gaussians(moved_mean(mean, matrix, centre), congruence(matrix, covariance - eye) + eye)
    return before._replace(density=batch_first(after))


def update(density: Gaussians, terms: Tensor) -> Update:
    """`terms` is b and then J's lower triangle. The log-evidence lacks the constant."""
    (mean, covariance), terms = batch_last((density, terms))
    slope, precision = unpack(terms)
    inverse, before = invert(covariance)
    covariance, after = invert(joint := inverse + precision)
    pull = slope - times_vector(precision, mean)
    shift = times_vector(covariance, pull)
    # At the exact shift this is pull·shift. In this form its rounding counts only squared, and never upwards.
    gain = shift * (2 * pull - times_vector(joint, shift))
    evidence = (((slope + pull) * mean + gain).sum(0) - (before * after).log()) / 2
    return Update(batch_first(Gaussians(mean + shift, covariance)), evidence)  # type: ignore[arg-type]


def moved_mean(mean: Tensor, matrix: Tensor, centre: Tensor | None) -> Tensor:
    return times_vector(matrix, mean) if centre is None else times_vector(matrix, mean - centre) + centre


def propagator(factors: Tensor) -> Tensor:
    """F. A last state without a partner only decays."""
    real, imaginary = factors.split([((size := len(factors)) + 1) // 2, size // 2])
    zero, entries = torch.zeros_like(factors[0]), {}
    for i, value in enumerate(real.unbind()):
        entries[2 * i, 2 * i] = entries[2 * i + 1, 2 * i + 1] = value
    for i, value in enumerate(imaginary.unbind()):
        entries[2 * i + 1, 2 * i], entries[2 * i, 2 * i + 1] = value, -value
    return from_entries(entries, size, zero)


def added_variance(matrix: Tensor) -> Tensor:
    """The diagonal of Q = I − F Fᵀ, which has no other entries."""
    return 1 - matrix.square().sum(1)


def unpack(terms: Tensor) -> tuple[Tensor, Tensor]:
    """b and J."""
    size = math.isqrt(2 * len(terms)) - 1  # there are size (size + 3) / 2 terms
    slope, lower = terms.split([size, len(terms) - size])
    places = [(i, j) for i in range(size) for j in range(i + 1)]
    entries = dict(zip(places, lower.unbind(), strict=True))
    return slope, from_entries(entries | {(j, i): value for (i, j), value in entries.items()}, size, None)
