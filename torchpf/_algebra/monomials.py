"""Monomials, and the map T_p from a Gram matrix to its polynomial."""

import itertools
from collections.abc import Iterable

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from .tables import Tables
from .triangle import Triangle


class Monomials(Tables):
    """The monomials in d variables of the given degrees, each degree in the order x², xy, y²."""

    def __init__(self, d: int, degrees: Iterable[int]) -> None:
        factors = [c for degree in degrees for c in itertools.combinations_with_replacement(range(d), degree)]
        self.exponents = [tuple(c.count(axis) for axis in range(d)) for c in factors]
        self.index = {exponent: i for i, exponent in enumerate(self.exponents)}
        # Each monomial lists its factors, filled up with the index of a constant 1.
        longest = max(1, *map(len, factors))
        self._factors = torch.from_numpy(np.array([c + (d,) * (longest - len(c)) for c in factors]).T.copy())

    def __len__(self) -> int:
        return len(self.exponents)

    def __call__(self, x: Float[Tensor, "*batch d"]) -> Float[Tensor, "*batch monomials"]:
        extended = torch.cat([x, torch.ones_like(x[..., :1])], -1)
        product = extended[..., self._factors[0]]
        for factor in self._factors[1:]:
            product = product * extended[..., factor]
        return product


class GramMap(Tables):
    """The linear map from a symmetric P to the coefficients of wᵀPw, where w is `basis`.

    `matrix` is T_p = T K, acting on vecs(P): T adds up the entries of P that give the same monomial, and K
    counts those off the diagonal twice.
    """

    def __init__(self, basis: Monomials, products: Monomials) -> None:
        self.triangle = Triangle(len(basis))
        pairs = [(i + k, i) for k in range(len(basis)) for i in range(len(basis) - k)]
        matrix = np.zeros((len(products), len(pairs)))
        for entry, (i, j) in enumerate(pairs):
            exponent = tuple(a + b for a, b in zip(basis.exponents[i], basis.exponents[j], strict=True))
            matrix[products.index[exponent], entry] = 1 if i == j else 2
        self.matrix = torch.from_numpy(matrix)
        # The rows of T_p share no column, so T_p T_pᵀ is diagonal.
        self._pseudo_inverse = torch.from_numpy(matrix.T / np.square(matrix).sum(1))

    @classmethod
    def of_forms(cls, d: int, r: int) -> "GramMap":
        """The map onto homogeneous polynomials of degree 2r."""
        return cls(Monomials(d, [r]), Monomials(d, [2 * r]))

    def __call__(self, gram: Float[Tensor, "*batch n n"]) -> Float[Tensor, "*batch products"]:
        return self.triangle.vecs(gram) @ self.matrix.mT

    def pseudo_inverse(self, coefficients: Float[Tensor, "*batch products"]) -> Float[Tensor, "*batch n n"]:
        """vecs⁻¹(T_p⁺ c): a Gram matrix of c, which can be indefinite even when c is a sum of squares."""
        return self.triangle.unvecs(coefficients @ self._pseudo_inverse.mT)

    def jacobian(self, lower: Float[Tensor, "*batch n n"]) -> Float[Tensor, "*batch products size"]:
        """The coefficients' derivative in X, for P = L (I + X) Lᵀ and X given by `to_symmetric`."""
        rows, columns = self.triangle.rows, self.triangle.columns
        first, second = lower[..., rows, :], lower[..., columns, :]
        pairs = first[..., rows] * second[..., columns] + first[..., columns] * second[..., rows]
        return self.matrix @ pairs * (self._lengths() / 2)

    def to_symmetric(self, coordinates: Float[Tensor, "*batch size"]) -> Float[Tensor, "*batch n n"]:
        """A symmetric matrix from its coordinates in an orthonormal basis."""
        return self.triangle.unvecs(coordinates / self._lengths())

    def from_symmetric(self, matrix: Float[Tensor, "*batch n n"]) -> Float[Tensor, "*batch size"]:
        return self.triangle.vecs(matrix) * self._lengths()

    def _lengths(self) -> Tensor:
        return self.matrix.sum(0).sqrt()
