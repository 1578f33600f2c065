"""Recipes for factoring, solving and exponentiating small matrices. None branches on a value."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..errors import Unsupported

_MOST_SQUARINGS = 24  # all are traced, whether or not a matrix needs them, so this bounds the size of the program


def _cholesky(matrix: Tensor, *, upper: bool = False, check_errors: bool = False) -> tuple[Tensor, Tensor]:
    if check_errors:
        raise Unsupported("it raises an error that depends on the data")
    matrix, lower = matrix.mT if upper else matrix, torch.zeros_like(matrix)
    info = matrix.new_zeros(matrix.shape[:-2], dtype=torch.int32)
    for j in range(matrix.shape[-1]):
        column = matrix[..., j:, j] - (lower[..., j:, :j] * lower[..., j : j + 1, :j]).sum(-1)
        lower[..., j:, j] = column * column[..., :1].rsqrt()
        info = torch.where((column[..., 0] > 0) | (info > 0), info, j + 1)
    return lower.mT if upper else lower, info


def _substitute(
    matrix: Tensor, right: Tensor, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> Tensor:
    """Solves a triangular system, by forward or back substitution."""
    if not left:
        return _substitute(matrix.mT, right.mT, upper=not upper, unitriangular=unitriangular).mT
    size, rows = matrix.shape[-1], list[Tensor]()
    right = right.expand(*torch.broadcast_shapes(matrix.shape[:-2], right.shape[:-2]), *right.shape[-2:])
    for i in reversed(range(size)) if upper else range(size):
        row = right[..., i : i + 1, :]
        if rows:
            row = row - matrix[..., i : i + 1, slice(i + 1, size) if upper else slice(i)] @ torch.cat(rows, -2)
        rows.insert(0 if upper else i, row if unitriangular else row * matrix[..., i, i, None, None].reciprocal())
    return torch.cat(rows, -2)


def _cholesky_solve(right: Tensor, factor: Tensor, upper: bool = False) -> Tensor:
    lower = factor.mT if upper else factor
    return _substitute(lower.mT, _substitute(lower, right, upper=False), upper=True)


def _swap(rows: Tensor, j: int, pivot: Tensor) -> Tensor:
    """Swaps row j with the row `pivot` at or below it. That counts from 1, as in LAPACK."""
    chosen = (torch.arange(j + 2, rows.shape[-2] + 1, device=rows.device) == pivot.unsqueeze(-1)).unsqueeze(-1)
    top = own = rows[..., j : j + 1, :]
    for i in range(chosen.shape[-2]):
        top = torch.where(chosen[..., i : i + 1, :], rows[..., j + 1 + i : j + 2 + i, :], top)
    return torch.cat([rows[..., :j, :], top, torch.where(chosen, own, rows[..., j + 1 :, :])], -2)


def _lu(matrix: Tensor, *, pivot: bool = True, check_errors: bool = False) -> tuple[Tensor, Tensor, Tensor]:
    if matrix.shape[-1] != matrix.shape[-2]:
        return NotImplemented
    pivots, info = [], matrix.new_zeros(matrix.shape[:-2], dtype=torch.int32)
    for j in range(matrix.shape[-1]):
        pivots.append(matrix[..., j:, j].abs().argmax(-1) + j + 1)
        matrix = _swap(matrix, j, pivots[-1])
        info = torch.where((matrix[..., j, j] != 0) | (info > 0), info, j + 1)
        matrix[..., j + 1 :, j] *= (matrix[..., j, j, None] + (matrix[..., j, j, None] == 0)).reciprocal()
        matrix[..., j + 1 :, j + 1 :] -= matrix[..., j + 1 :, j, None] * matrix[..., j, None, j + 1 :]
    return matrix, torch.stack(pivots, -1), info


def _lu_solve(lu: Tensor, pivots: Tensor, right: Tensor, *, left: bool = True, adjoint: bool = False) -> Tensor:
    if not left:
        return _lu_solve(lu, pivots, right.mT, adjoint=not adjoint).mT
    right = right.expand(*torch.broadcast_shapes(lu.shape[:-2], right.shape[:-2]), *right.shape[-2:])
    if adjoint:
        right = _substitute(lu.mT, _substitute(lu.mT, right, upper=False), upper=True, unitriangular=True)
    for j in range(lu.shape[-1] - 1)[:: -1 if adjoint else 1]:
        right = _swap(right, j, pivots[..., j])
    return right if adjoint else _substitute(lu, _substitute(lu, right, upper=False, unitriangular=True), upper=True)


def _solve(matrix: Tensor, right: Tensor, *, left: bool = True, check_errors: bool = False) -> tuple[Tensor, ...]:
    lu, pivots, info = _lu(matrix)
    is_vector = right.ndim == 1 or right.shape == matrix.shape[:-1]
    solution = _lu_solve(lu, pivots, right.unsqueeze(-1) if is_vector else right, left=left)
    return solution.squeeze(-1) if is_vector else solution, lu, pivots, info


def _invert(matrix: Tensor, *, check_errors: bool = False) -> tuple[Tensor, Tensor]:
    lu, pivots, info = _lu(matrix)
    return _lu_solve(lu, pivots, torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)), info


def _signed_factors(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Numbers whose product is the determinant, then the LU factors and pivots that torch's backward pass expects."""
    lu, pivots, _ = _lu(matrix.mT if matrix.is_contiguous() else matrix)
    unswapped = pivots == torch.arange(1, lu.shape[-1] + 1, device=lu.device)
    factors = lu.diagonal(dim1=-2, dim2=-1) * torch.where(unswapped, 1, -1)
    return factors, lu, pivots


def _determinant(matrix: Tensor) -> tuple[Tensor, ...]:
    factors, lu, pivots = _signed_factors(matrix)
    return factors.prod(-1), lu, pivots


def _log_determinant(matrix: Tensor) -> tuple[Tensor, ...]:
    factors, lu, pivots = _signed_factors(matrix)
    return factors.sign().prod(-1), factors.abs().log().sum(-1), lu, pivots


def _norm_for_scaling(matrix: Tensor) -> Tensor:
    """The largest absolute row sum. In [[A, G], [0, B]], the form of torch's backward pass, G's size does no harm."""
    sizes, half = matrix.abs(), matrix.shape[-1] // 2
    if half:
        sizes[..., :half, half:] *= sizes[..., half:, :half].sum((-2, -1), keepdim=True) != 0
    return sizes.sum(-1).amax(-1)


def _exponential(matrix: Tensor) -> Tensor:
    """exp(A), by scaling and squaring. NaN for a norm above eight million.

    The result is held as diag(ones) + rest. A diagonal entry keeps its 1 apart while it is near 1, so that a slow rate
    is not rounded away. It gives that up when it falls below ½, so that a fast decay does not cancel to 0.
    """
    squarings = (2 * _norm_for_scaling(matrix)).log2().ceil().clamp(min=0)[..., None, None]
    scaled = matrix * torch.where(squarings <= _MOST_SQUARINGS, 0.5**squarings, torch.nan)
    rest, ones = scaled, torch.ones_like(matrix[..., 0])
    for order in range(14, 1, -1):
        rest = scaled + scaled @ rest * (1 / order)
    for done in range(_MOST_SQUARINGS):
        moved = ones * (rest.diagonal(dim1=-2, dim2=-1) < -0.5)
        rest, ones = rest + moved.diag_embed(), ones - moved
        rest = torch.where(squarings > done, (ones.unsqueeze(-1) + ones.unsqueeze(-2)) * rest + rest @ rest, rest)
    return rest + ones.diag_embed()


MATRIX_RECIPES: dict[str, Callable[..., Any]] = {
    "linalg_cholesky_ex": _cholesky,
    "cholesky_solve": _cholesky_solve,
    "linalg_solve_triangular": _substitute,
    "linalg_lu_factor_ex": _lu,
    "linalg_lu_solve": _lu_solve,
    "_linalg_solve_ex": _solve,
    "linalg_inv_ex": _invert,
    "_linalg_det": _determinant,
    "_linalg_slogdet": _log_determinant,
    "linalg_matrix_exp": _exponential,
    "_linalg_check_errors": lambda *_, **__: None,  # see conditions.py
}
