"""One step of a head: a Kalman filter whose states are damped rotations, of variance 1 when left alone.

Over a gap Δ each pair of states is multiplied by exp((−λ + iω) Δ). With that as a matrix F, and the reading's
log-likelihood as b·x − ½ x J x plus a constant,

    μ ← F μ      Σ ← F (Σ − I) Fᵀ + I      then      Σ ← (Σ⁻¹ + J)⁻¹      μ ← μ + Σ (b − J μ)

Nothing grows with Δ, so any gap takes one step. Inside this file members are the last dimension, which keeps torch's
inner loops long.
"""

import functools
from typing import Any

import torch
from torch import Tensor


def step(
    _: None, mean: Tensor, covariance: Tensor, turn: Tensor, terms: Tensor, centre: Tensor | None
) -> tuple[Tensor, ...]:
    """The posterior, and the log-evidence but for that constant. Each has a row for each member, in float64.

    `terms` is b and then J's lower triangle. The states decay towards `centre`.
    """
    mean, covariance = predict(*map(_members_last, (mean, covariance, turn, centre)))
    slope, precision = _unpack(_members_last(terms), len(mean))
    inverse, before = _invert(covariance)
    covariance, after = _invert(inverse + precision)
    pull = slope - (precision * mean).sum(1)
    shift = (covariance * pull).sum(1)
    evidence = (((slope + pull) * mean + pull * shift).sum(0) - (before * after).log()) / 2
    return (mean + shift).movedim(-1, 0), covariance.movedim(-1, 0), evidence


def predict(mean: Tensor, covariance: Tensor, turn: Tensor, centre: Tensor | None) -> tuple[Tensor, Tensor]:
    """For `(size, N)` and `(size, size, N)`."""
    matrix, eye = propagator(turn, len(mean)), _identity(mean)
    moved = (matrix * mean).sum(1) if centre is None else (matrix * (mean - centre)).sum(1) + centre
    return moved, _times_transpose(matrix, _times_transpose(matrix, covariance - eye)) + eye


def propagator(turn: Tensor, size: int) -> Tensor:
    """F, from the real parts of the factors and then the imaginary ones. A last state without a partner only decays."""
    real, imaginary = turn.split([(size + 1) // 2, size // 2])
    zero, entries = torch.zeros_like(turn[0]), {}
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


def _members_last(x: Any) -> Any:
    return None if x is None else x.movedim(0, -1).double()
