"""Tiny matrices `(size, size, N)` and vectors `(size, N)`. With the batch last, torch's inner loops stay long."""

import functools

import torch
from torch import Tensor

from ..._bundles import Bundle, map_tensors


def batch_last(bundle: Bundle) -> Bundle:
    """In float64 too."""
    return map_tensors(lambda x: x.movedim(0, -1).double(), bundle)


def batch_first(bundle: Bundle) -> Bundle:
    return map_tensors(lambda x: x.movedim(-1, 0), bundle)


def from_entries(entries: dict[tuple[int, int], Tensor], size: int, zero: Tensor | None) -> Tensor:
    flat = [entries[i, j] if zero is None else entries.get((i, j), zero) for i in range(size) for j in range(size)]
    return torch.stack(flat).unflatten(0, (size, size))


def identity(like: Tensor) -> Tensor:
    return torch.eye(len(like), dtype=like.dtype, device=like.device).unsqueeze(-1)


def times_vector(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector).sum(1)


def times_transpose(a: Tensor, b: Tensor) -> Tensor:
    return (a.unsqueeze(1) * b).sum(2)


def congruence(matrix: Tensor, symmetric: Tensor) -> Tensor:
    """M S Mᵀ."""
    return times_transpose(matrix, times_transpose(matrix, symmetric))


def invert(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse of a positive definite matrix and its determinant, by sweeping each pivot. Otherwise NaN."""
    eye, pivots = identity(matrix), []
    for j, own in enumerate(eye):
        pivots.append(pivot := (row := matrix[j])[j])
        row = row * (1 - own) - own
        matrix = torch.addcmul(matrix * ((1 - own) * (1 - own).unsqueeze(1)), row.unsqueeze(1), row / pivot, value=-1)
    sizes = torch.stack(pivots)
    return -matrix, torch.where(sizes.amin(0) > 0, functools.reduce(torch.mul, pivots), torch.nan)
