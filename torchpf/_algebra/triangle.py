"""The maps vecs and vecl between matrices and vectors."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from .linalg import diagonal, matmul, vecmat
from .tables import Tables


class _Pick(Tables):
    """Entries of a vector by index, with −1 for a zero. For short vectors a product with a table of zeros and
    ones is several times faster than indexing, above all in the backward pass."""

    def __init__(self, index: np.ndarray, length: int) -> None:
        self._index, self._kept = torch.from_numpy(index.clip(0)), torch.from_numpy(index >= 0)
        self._table = torch.from_numpy(1.0 * (np.arange(length)[:, None] == index)) if length <= 36 else None

    def __call__(self, vector: Tensor) -> Tensor:
        if self._table is None or self._table.dtype != vector.dtype:
            return vector.index_select(-1, self._index) * self._kept
        return vecmat(vector, self._table)


class Triangle(Tables):
    """The lower triangle of n × n matrices, listed by diagonals: the main one first, then each one below."""

    def __init__(self, n: int) -> None:
        self.n, self.size = n, n * (n + 1) // 2
        rows = np.concatenate([np.arange(k, n) for k in range(n)])
        columns = np.concatenate([np.arange(n - k) for k in range(n)])
        position = np.zeros((n, n), dtype=np.int64)
        position[rows, columns] = position[columns, rows] = np.arange(self.size)
        self.rows, self.columns = torch.from_numpy(rows), torch.from_numpy(columns)
        lower_position = np.where(np.tri(n), position, -1).ravel()
        self._vecs, self._below = _Pick(rows * n + columns, n * n), _Pick((rows * n + columns)[n:], n * n)
        self._unvecs, self._unvecl = _Pick(position.ravel(), self.size), _Pick(lower_position, self.size)
        self._half = torch.from_numpy(np.tri(n) - np.eye(n) / 2)

    def vecs(self, matrix: Float[Tensor, "*batch n n"]) -> Float[Tensor, "*batch size"]:
        return self._vecs(matrix.flatten(-2))

    def unvecs(self, vector: Float[Tensor, "*batch size"]) -> Float[Tensor, "*batch n n"]:
        """The symmetric matrix whose vecs is `vector`."""
        return self._unvecs(vector).unflatten(-1, (self.n, self.n))

    def vecl(self, lower: Float[Tensor, "*batch n n"]) -> Float[Tensor, "*batch size"]:
        """Log-Cholesky coordinates: vecs, with the logarithm taken of the main diagonal."""
        main, below = self._split(self.vecs(lower))
        return torch.cat([main.log(), below], -1)

    def unvecl(self, log_cholesky: Float[Tensor, "*batch size"]) -> Float[Tensor, "*batch n n"]:
        main, below = self._split(log_cholesky)
        return self._unvecl(torch.cat([main.exp(), below], -1)).unflatten(-1, (self.n, self.n))

    def half(self, matrix: Float[Tensor, "*batch n n"]) -> Float[Tensor, "*batch n n"]:
        """X_½: the strictly lower triangle of X plus half its diagonal."""
        return matrix * self._half

    def vecl_rate(
        self, lower: Float[Tensor, "*batch n n"], relative_rate: Float[Tensor, "*batch n n"]
    ) -> Float[Tensor, "*batch size"]:
        """ν̇ for ν = vecl(L), when P = L Lᵀ moves as Ṗ = L X Lᵀ. Then L̇ = L X_½."""
        half = self.half(relative_rate)
        below = self._below(matmul(lower, half).flatten(-2))
        return torch.cat([diagonal(half), below], -1)

    def vecl_scale(self, lower: Float[Tensor, "*batch n n"]) -> Float[Tensor, "*batch size"]:
        """For each entry of vecl(L), the change that alters L Lᵀ by about its own size."""
        row_norms = torch.linalg.vector_norm(lower, dim=-1)
        return torch.cat([torch.ones_like(row_norms), row_norms[..., self.rows[self.n :]]], -1)

    def _split(self, vector: Tensor) -> tuple[Tensor, ...]:
        return vector.split([self.n, self.size - self.n], -1)
