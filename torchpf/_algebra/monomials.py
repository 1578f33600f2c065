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
        self._factors = factors
        self._partial_products = sorted({c[:k] for c in factors for k in range(2, len(c) + 1)})

    def __len__(self) -> int:
        return len(self.exponents)

    def products(self, first: "Monomials", second: "Monomials") -> Tensor:
        """The index among these monomials of each product of one from `first` and one from `second`."""
        sums = np.array(first.exponents)[:, None] + np.array(second.exponents)
        return torch.from_numpy(np.array([[self.index[tuple(e)] for e in row] for row in sums.tolist()]))

    def __call__(self, x: Float[Tensor, "*batch d"]) -> Float[Tensor, "*batch monomials"]:
        known: dict[tuple[int, ...], Tensor] = {(i,): axis for i, axis in enumerate(x.unbind(-1))}
        known[()] = torch.ones_like(x[..., 0])
        for factors in self._partial_products:
            known[factors] = known[factors[:-1]] * known[factors[-1:]]
        return torch.stack([known[factors] for factors in self._factors]).movedim(0, -1)

    def evaluate(
        self, coefficients: Float[Tensor, "*batch monomials"], x: Float[Tensor, "... nodes d"]
    ) -> Float[Tensor, "*batch nodes"]:
        """Each batch element's polynomial at its points."""
        return (self(x) @ coefficients.unsqueeze(-1)).squeeze(-1)


class Generator(Tables):
    """E[𝓛c] for an SDE's generator 𝓛c = f·∇c + ½ tr(a ∇²c), and `monomials` c of every degree from 0 up."""

    def __init__(self, monomials: Monomials) -> None:
        n, d = len(monomials), len(monomials.exponents[0])
        first = np.zeros((n, d, n))  # first[k, i, m] is the coefficient of monomial k in ∂ᵢ of monomial m
        for m, exponent in enumerate(monomials.exponents):
            for i in np.flatnonzero(exponent):
                first[monomials.index[tuple(e - (j == i) for j, e in enumerate(exponent))], i, m] = exponent[i]
        self._first = torch.from_numpy(first.reshape(-1, n))
        self._second = torch.from_numpy(np.tensordot(first, first, 1).reshape(-1, n) / 2)

    def __call__(
        self, drift: Float[Tensor, "*batch n d"], noise: Float[Tensor, "*batch n d d"]
    ) -> Float[Tensor, "*batch n"]:
        """`drift` is E[c f] and `noise` is E[c a], for each monomial c."""
        return drift.flatten(-2) @ self._first + noise.flatten(-3) @ self._second


class GramMap(Tables):
    """The linear map from a symmetric P to the coefficients of wᵀPw, where w is `basis`.

    `matrix` is T_p = T K, acting on vecs(P): T adds up the entries of P that give the same monomial, and K
    counts those off the diagonal twice.
    """

    def __init__(self, basis: Monomials, products: Monomials) -> None:
        self.triangle = Triangle(len(basis))
        i, j = self.triangle.rows.numpy(), self.triangle.columns.numpy()
        matrix = np.zeros((len(products), len(i)))
        matrix[products.products(basis, basis).numpy()[i, j], np.arange(len(i))] = np.where(i == j, 1, 2)
        self.matrix = torch.from_numpy(matrix)
        # The rows of T_p share no column, so T_p T_pᵀ is diagonal.
        self._pseudo_inverse = torch.from_numpy(matrix.T / np.square(matrix).sum(1))
        self._lengths = torch.from_numpy(np.sqrt(matrix.sum(0)))  # the norm of the matrix that each entry stands for
        corners = [p[:, None] * len(basis) + q for p, q in ((i, i), (j, j), (i, j), (j, i))]
        self._corners = torch.from_numpy(np.ravel(corners))

    @classmethod
    def of_forms(cls, d: int, r: int) -> "GramMap":
        """The map onto homogeneous polynomials of degree 2r."""
        return cls(Monomials(d, [r]), Monomials(d, [2 * r]))

    def __call__(self, gram: Float[Tensor, "*batch n n"]) -> Float[Tensor, "*batch products"]:
        return self.triangle.vecs(gram) @ self.matrix.mT

    def pseudo_inverse(self, coefficients: Float[Tensor, "*batch products"]) -> Float[Tensor, "*batch n n"]:
        """vecs⁻¹(T_p⁺ c): a Gram matrix of c, which can be indefinite even when c is a sum of squares."""
        return self.triangle.unvecs(coefficients @ self._pseudo_inverse.mT)

    def congruence(self, lower: Float[Tensor, "*batch n n"]) -> Float[Tensor, "*batch size size"]:
        """The derivative of vecs(P) in X, for P = L (I + X) Lᵀ and X given by `to_symmetric`."""
        flat = lower.flatten(-2)
        a, b, c, d = flat.index_select(-1, self._corners).unflatten(-1, (4, self.triangle.size, -1)).unbind(-3)
        return torch.addcmul(a * b, c, d) * (self._lengths / 2)

    def to_symmetric(self, coordinates: Float[Tensor, "*batch size"]) -> Float[Tensor, "*batch n n"]:
        """A symmetric matrix from its coordinates in an orthonormal basis."""
        return self.triangle.unvecs(coordinates / self._lengths)

    def from_symmetric(self, matrix: Float[Tensor, "*batch n n"]) -> Float[Tensor, "*batch size"]:
        return self.triangle.vecs(matrix) * self._lengths
