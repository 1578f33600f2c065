"""Batched algebra on small matrices. Nothing here raises or waits for the device: a bad matrix gives NaN."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from .._compiler.control import is_traced
from .._compiler.internals import is_transformed

_FUSED = 12  # products up to this inner size are written out for torch.compile, which cannot fuse a library call
_TALL = 64  # with more rows than this, `triangularise` calls the library's QR to save memory. CUDA's is too slow.


def matmul(a: Float[Tensor, "... i j"], b: Float[Tensor, "... j k"]) -> Float[Tensor, "... i k"]:
    if a.shape[-1] == 1:
        return a * b
    if torch.compiler.is_dynamo_compiling() and a.shape[-1] <= _FUSED:
        return (a.unsqueeze(-1) * b.unsqueeze(-3)).sum(-2)
    return torch.bmm(a, b) if a.ndim == b.ndim == 3 and a.shape[0] == b.shape[0] else a @ b


def add_product(c: Tensor, a: Tensor, b: Tensor, sign: int = 1) -> Tensor:
    """c + sign · a b, as a single operation where the shapes allow it."""
    batched = b.ndim == 3 and not torch.compiler.is_dynamo_compiling()
    if batched and c.shape[:-2] == b.shape[:1] and a.shape[:-2] in ((), b.shape[:1]) and a.dtype == b.dtype == c.dtype:
        return torch.baddbmm(c, a.expand(b.shape[0], -1, -1), b, alpha=sign)
    return torch.add(c, matmul(a, b), alpha=sign)


def vecmat(v: Float[Tensor, "... j"], a: Float[Tensor, "... j k"]) -> Float[Tensor, "... k"]:
    if a.ndim == 2 and not torch.compiler.is_dynamo_compiling():
        return v @ a
    return matmul(v.unsqueeze(-2), a).squeeze(-2)


def take_columns(x: Tensor, listed: Sequence[int]) -> Tensor:
    """Equals `x[..., listed]`, but does not copy the list to the device."""
    if listed[-1] - listed[0] == len(listed) - 1 and sorted(listed) == list(listed):
        return x[..., listed[0] : listed[-1] + 1]
    return torch.stack([x[..., i] for i in listed], -1)


def identity(like: Tensor) -> Float[Tensor, "n n"]:
    """The identity whose size is the last dimension of `like`."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def diagonal(matrix: Float[Tensor, "*batch n n"]) -> Float[Tensor, "*batch n"]:
    if torch.compiler.is_dynamo_compiling():
        return (matrix * identity(matrix)).sum(-1)
    return matrix.diagonal(dim1=-2, dim2=-1)


def invert_lower(lower: Float[Tensor, "*batch n n"], eye: Tensor | None = None) -> Float[Tensor, "*batch n n"]:
    """The inverse of a lower triangular matrix. Passing the identity as `eye` saves building it."""
    n = lower.shape[-1]
    if n == 1:
        return lower.reciprocal()
    if torch.compiler.is_dynamo_compiling() and n <= _FUSED // 2:
        # D⁻¹L = I − N with N strictly lower, so its inverse is the finite series I + N + N² + …
        eye = identity(lower)
        reciprocal = diagonal(lower).reciprocal()
        strict = lower * (eye - 1) * reciprocal.unsqueeze(-1)
        series = eye + strict
        for _ in range(n - 2):
            series = eye + matmul(strict, series)
        return series * reciprocal.unsqueeze(-2)
    if torch.compiler.is_exporting():  # ONNX has no triangular solve
        rest, rows = identity(lower), []
        for j in range(n):
            rows.append(rest[..., j : j + 1, :] / lower[..., j : j + 1, j : j + 1])
            rest = rest - lower[..., j : j + 1] * rows[-1]
        return torch.cat(rows, -2)
    return torch.linalg.solve_triangular(lower, identity(lower) if eye is None else eye, upper=False)


def reflection(unit: Float[Tensor, "*batch n"]) -> Float[Tensor, "*batch n n"]:
    """An orthogonal matrix whose first row is ±`unit`: a Householder reflection."""
    normal = unit + identity(unit)[0] * torch.where(unit[..., :1] < 0, -1, 1)
    normal = normal / normal.norm(dim=-1, keepdim=True)
    return identity(unit) - 2 * normal.unsqueeze(-1) * normal.unsqueeze(-2)


def cholesky(matrix: Float[Tensor, "*batch n n"]) -> Float[Tensor, "*batch n n"]:
    if torch.compiler.is_exporting():  # nor has ONNX this
        columns = []
        for j in range(matrix.shape[-1]):
            columns.append(column := matrix[..., j : j + 1] / matrix[..., j : j + 1, j : j + 1].sqrt())
            matrix = matrix - column * column.mT
        lower = torch.cat(columns, -1).tril()
        return torch.where((diagonal(lower) > 0).all(-1)[..., None, None], lower, torch.nan)
    lower, info = torch.linalg.cholesky_ex(matrix)
    return lower.masked_fill((info != 0)[..., None, None], torch.nan)


def solve(matrix: Float[Tensor, "*batch n n"], vector: Float[Tensor, "*batch n"]) -> Float[Tensor, "*batch n"]:
    """matrix⁻¹ vector, for a positive definite matrix."""
    # LU pivots, which a trace cannot follow, and torch's higher forward-mode derivatives of it hold its factors fixed.
    if is_traced() or is_transformed():
        lower = cholesky(matrix)
        half = torch.linalg.solve_triangular(lower, vector.unsqueeze(-1), upper=False)
        return torch.linalg.solve_triangular(lower.mT, half, upper=True).squeeze(-1)
    return torch.linalg.solve_ex(matrix, vector.unsqueeze(-1)).result.squeeze(-1)


def log_det(triangular: Float[Tensor, "*batch n n"]) -> Float[Tensor, "*batch"]:
    return diagonal(triangular).log().sum(-1)


def triangularise(
    rows: Float[Tensor, "*batch n k"], weights: Float[Tensor, "... n"] | None = None, columns: int | None = None
) -> Float[Tensor, "*batch k columns"]:
    """The first `columns` columns of the Cholesky factor of `rowsᵀ diag(weights) rows`, without forming it.

    This is modified Gram–Schmidt, so it loses half as many digits as factoring the product. Unlike
    `torch.linalg.qr`, it takes the negative weights of a sparse grid, and its last columns may be zero.
    """
    if weights is None and columns is not None and rows.shape[-2] > _TALL and rows.is_cpu and not is_traced():
        basis, upper = torch.linalg.qr(rows[..., :columns])  # it keeps one copy of the rows, not one for each column
        return torch.cat([upper, basis.mT @ rows[..., columns:]], -1).mT * diagonal(upper).detach().sign().unsqueeze(-2)
    count, found = columns or rows.shape[-1], []
    zeros = rows.new_zeros(*rows.shape[:-2], 1, count - 1)
    for j in range(count):
        pivot = rows[..., :1]
        products = matmul(pivot.mT if weights is None else pivot.mT * weights.unsqueeze(-2), rows)
        found += [zeros[..., :j], products] if j else [products]
        if j + 1 < count:
            rows = rows[..., 1:].addcmul(pivot, products[..., 1:] / products[..., :1], value=-1)
    upper = torch.cat(found, -1).squeeze(-2).unflatten(-1, (count, -1)) if count > 1 else found[0]
    return upper.mT / diagonal(upper[..., :count]).sqrt().unsqueeze(-2)


class CovarianceRoot(NamedTuple):
    root: Tensor  # R. With `beside`, the covariance of the whitened x with those variables stands to its left.
    spread: Tensor  # U and Q of the variables `beside`, given x
    noise: Tensor


def covariance_root(spread: Tensor, noise: Tensor, least: Tensor, beside: Tensor | None = None) -> CovarianceRoot:
    """The lower triangular R with RᵀR = UᵀU + Q, and a diagonal of at least `least`, for U = `spread` and Q = `noise`.

    That is the covariance of x = z U + w, for z ~ N(0, I) and w ~ N(0, Q). Gram–Schmidt on the columns of [U; I] in the
    metric diag(I, Q) needs no root of Q and never forms the sum. The variables z V, V = `beside`, are conditioned on x.
    """
    d = spread.shape[-1]
    rows, weighted = (torch.cat([spread, x], -2) for x in (identity(noise).expand_as(noise), noise))
    if beside is not None:
        extra = torch.nn.functional.pad(beside, (0, 0, 0, d))
        rows, weighted = torch.cat([extra, rows], -1), torch.cat([extra, weighted], -1)
    found = []
    for j in reversed(range(d)):
        sizes = [rows.shape[-1] - 1, 1]
        (rows, pivot), (weighted, dual) = rows.split(sizes, -1), weighted.split(sizes, -1)
        # Rounding, or a step's error, can leave Q a little short of positive.
        size = torch.maximum((pivot * dual).sum(-2, keepdim=True).abs(), least[..., j, None].square()).sqrt()
        row = dual.mT.bmm(rows) / size
        found.append(torch.cat([row, size, noise.new_zeros(noise.shape[0], 1, d - 1 - j)], -1))
        share = row / size
        rows, weighted = rows.addcmul(pivot, share, value=-1), weighted.addcmul(dual, share, value=-1)
    return CovarianceRoot(torch.cat(found[::-1], -2), rows[:, :-d], rows[:, -d:].mT.bmm(weighted[:, -d:]))
