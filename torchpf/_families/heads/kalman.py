"""A head is a Kalman filter whose states are damped rotations, of variance 1 when left alone.

Over a gap Δ each pair of states is multiplied by exp((−λ + iω) Δ). With that as a matrix F, and the reading's
log-likelihood as b·x − ½ x J x plus a constant,

    μ ← F μ      Σ ← F (Σ − I) Fᵀ + I      then      Σ ← (Σ⁻¹ + J)⁻¹      μ ← μ + Σ (b − J μ)

Nothing grows with Δ, so any gap takes one step. Inside each function the batch is the last dimension, which keeps
torch's inner loops long.
"""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._bundles import Bundle, map_tensors
from ..._solvers.method import Belief
from ..moves import Update


class Gaussians(NamedTuple):
    mean: Tensor
    covariance: Tensor


class Transition(NamedTuple):
    factors: Tensor  # the real parts of exp((−λ + iω) Δ), and then the imaginary ones
    centre: Tensor | None  # towards which the states decay


def predict(before: Belief, transition: Transition) -> Belief:
    (mean, covariance), (factors, centre) = _batch_last((before.density, transition))
    matrix, eye = propagator(factors, len(mean)), _identity(mean)
    moved = (matrix * mean).sum(1) if centre is None else (matrix * (mean - centre)).sum(1) + centre
    spread = _times_transpose(matrix, _times_transpose(matrix, covariance - eye)) + eye
    return before._replace(density=_batch_first(moved, spread))


def update(density: Gaussians, terms: Tensor) -> Update:
    """`terms` is b and then J's lower triangle. The log-evidence lacks the constant."""
    (mean, covariance), terms = _batch_last((density, terms))
    slope, precision = _unpack(terms, len(mean))
    inverse, before = _invert(covariance)
    covariance, after = _invert(inverse + precision)
    pull = slope - (precision * mean).sum(1)
    shift = (covariance * pull).sum(1)
    evidence = (((slope + pull) * mean + pull * shift).sum(0) - (before * after).log()) / 2
    return Update(_batch_first(mean + shift, covariance), evidence)


def propagator(factors: Tensor, size: int) -> Tensor:
    """F `(size, size, N)`. A last state without a partner only decays."""
    real, imaginary = factors.split([(size + 1) // 2, size // 2])
    zero, entries = torch.zeros_like(factors[0]), {}
    for i, value in enumerate(real.unbind()):
        entries[2 * i, 2 * i] = entries[2 * i + 1, 2 * i + 1] = value
    for i, value in enumerate(imaginary.unbind()):
        entries[2 * i + 1, 2 * i], entries[2 * i, 2 * i + 1] = value, -value
    return _matrix(entries, size, zero)


def _unpack(terms: Tensor, size: int) -> tuple[Tensor, Tensor]:
    slope, lower = terms.split([size, len(terms) - size])
    places = [(i, j) for i in range(size) for j in range(i + 1)]
    entries = dict(zip(places, lower.unbind(), strict=True))
    return slope, _matrix(entries | {(j, i): value for (i, j), value in entries.items()}, size, None)


def _matrix(entries: dict[tuple[int, int], Tensor], size: int, zero: Tensor | None) -> Tensor:
    flat = [entries[i, j] if zero is None else entries.get((i, j), zero) for i in range(size) for j in range(size)]
    return torch.stack(flat).unflatten(0, (size, size))


def _invert(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse of a positive definite matrix and its determinant, by sweeping each pivot. Otherwise NaN."""
    eye, pivots = _identity(matrix), []
    for j, own in enumerate(eye):
        pivots.append(pivot := (row := matrix[j])[j])
        row = row * (1 - own) - own
        matrix = torch.addcmul(matrix * ((1 - own) * (1 - own).unsqueeze(1)), row.unsqueeze(1), row / pivot, value=-1)
    sizes = torch.stack(pivots)
    return -matrix, torch.where(sizes.amin(0) > 0, functools.reduce(torch.mul, pivots), torch.nan)


def _times_transpose(a: Tensor, b: Tensor) -> Tensor:
    return (a.unsqueeze(1) * b).sum(2)


def _identity(like: Tensor) -> Tensor:
    return torch.eye(len(like), dtype=like.dtype, device=like.device).unsqueeze(-1)


def _batch_last(bundle: Bundle) -> Bundle:
    return map_tensors(lambda x: x.movedim(0, -1).double(), bundle)


def _batch_first(mean: Tensor, covariance: Tensor) -> Any:
    return Gaussians(mean.movedim(-1, 0), covariance.movedim(-1, 0))
