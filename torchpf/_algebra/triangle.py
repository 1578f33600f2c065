"""The paper's maps vecs and vecl, which pack symmetric matrices and Cholesky factors into vectors."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from .linalg import diagonal, matmul, vecmat
from .tables import Tables

_SHORT = 36  # up to this length, a product with a table is several times faster than indexing, above all backwards


class _Pick(Tables):
    """Takes the entries `index` of vectors of this `length`, times `factor`. An index of −1 gives a zero."""

    def __init__(self, index: np.ndarray, length: int, factor: float = 1.0) -> None:
        self._index, self._factors = torch.from_numpy(index.clip(0)), torch.from_numpy(factor * (index >= 0))
        self._table = torch.from_numpy(factor * (np.arange(length)[:, None] == index)) if length <= _SHORT else None

    def __call__(self, vector: Tensor) -> Tensor:
        if self._table is None or self._table.dtype != vector.dtype:
            return vector.index_select(-1, self._index) * self._factors.to(vector.dtype)
        return vecmat(vector, self._table)


class Triangle(Tables):
    """The lower triangle of n × n matrices, listed by diagonals: the main one first, then each one below.

    The vecl methods take and return `scale` · L, where L is the matrix that the coordinates describe.
    """

    def __init__(self, n: int, scale: float = 1.0) -> None:
        self.n, self.size, self._scale = n, n * (n + 1) // 2, scale
        rows = np.concatenate([np.arange(k, n) for k in range(n)])
        columns = np.concatenate([np.arange(n - k) for k in range(n)])
        position = np.zeros((n, n), dtype=np.int64)
        position[rows, columns] = position[columns, rows] = np.arange(self.size)
        self.rows, self.columns, self.eye = map(torch.from_numpy, (rows, columns, np.eye(n)))
        flat, lower_position = rows * n + columns, np.where(np.tri(n), position, -1).ravel()
        self._vecs, self._unvecs = _Pick(flat, n * n), _Pick(position.ravel(), self.size)
        self._vecl, self._unvecl = _Pick(flat, n * n, 1 / scale), _Pick(lower_position, self.size, scale)
        self._below = _Pick(flat[n:], n * n, 1 / scale)
        self._half = torch.from_numpy(half := np.tri(n) - np.eye(n) / 2)
        self._fold = None
        if n * n <= _SHORT:
            units = np.eye(n * n).reshape(-1, n, n)
            self._fold = torch.from_numpy((-(units + units.swapaxes(1, 2)) * half).reshape(n * n, -1))

    def vecs(self, matrix: Float[Tensor, "*batch n n"]) -> Float[Tensor, "*batch size"]:
        return self._vecs(matrix.flatten(-2))

    def unvecs(self, vector: Float[Tensor, "*batch size"]) -> Float[Tensor, "*batch n n"]:
        """The symmetric matrix whose vecs is `vector`."""
        return self._unvecs(vector).unflatten(-1, (self.n, self.n))

    def vecl(self, lower: Float[Tensor, "*batch n n"]) -> Float[Tensor, "*batch size"]:
        """Log-Cholesky coordinates: vecs, with the logarithm taken of the main diagonal."""
        return torch.cat(self.vecl_parts(lower), -1)

    def vecl_parts(self, lower: Float[Tensor, "*batch n n"]) -> tuple[Tensor, Tensor]:
        """vecl in two parts: the main diagonal, and the entries below it."""
        main, below = self._vecl(lower.flatten(-2)).split([self.n, self.size - self.n], -1)
        return main.log(), below

    def unvecl(self, log_cholesky: Float[Tensor, "*batch size"]) -> Float[Tensor, "*batch n n"]:
        main, below = log_cholesky.split([self.n, self.size - self.n], -1)
        return self._unvecl(torch.cat([main.exp(), below], -1)).unflatten(-1, (self.n, self.n))

    def half(self, matrix: Float[Tensor, "*batch n n"]) -> Float[Tensor, "*batch n n"]:
        """X_½: the strictly lower triangle of X plus half its diagonal."""
        return matrix * self._half

    def fold(self, matrix: Float[Tensor, "*batch n n"]) -> Float[Tensor, "*batch n n"]:
        """−(X + Xᵀ)_½."""
        if self._fold is None or torch.compiler.is_dynamo_compiling():
            return (matrix + matrix.mT) * -self._half
        return vecmat(matrix.flatten(-2), self._fold).unflatten(-1, (self.n, self.n))

    def vecl_rate(
        self, lower: Float[Tensor, "*batch n n"], relative_rate: Float[Tensor, "*batch n n"]
    ) -> Float[Tensor, "*batch size"]:
        """ν̇ for ν = vecl(L), when P = L Lᵀ moves as Ṗ = L X Lᵀ. Then L̇ = L X_½."""
        return torch.cat(self.vecl_rate_parts(lower, self.half(relative_rate)), -1)

    def vecl_rate_parts(self, lower: Float[Tensor, "*batch n n"], half: Tensor) -> tuple[Tensor, Tensor]:
        """`vecl_rate` in the two parts of `vecl_parts`, given X_½."""
        return diagonal(half), self._below(matmul(lower, half).flatten(-2))

    def vecl_scale(self, lower: Float[Tensor, "*batch n n"]) -> Float[Tensor, "*batch size"]:
        """For each entry of vecl(L), the change that alters L Lᵀ by about its own size."""
        row_norms = torch.linalg.vector_norm(lower, dim=-1)
        return torch.cat([torch.ones_like(row_norms), row_norms[..., self.rows[self.n :]]], -1) / self._scale
