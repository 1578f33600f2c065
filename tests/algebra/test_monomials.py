import itertools
import math

import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support import close
from torchpf._algebra.linalg import triangularise
from torchpf._algebra.monomials import GramMap, Monomials
from torchpf._algebra.triangle import Triangle


def literal(x, degree):
    return torch.stack([math.prod(c) for c in itertools.combinations_with_replacement(x, degree)])


@given(st.integers(1, 4), st.integers(1, 3), st.integers(0, 1000))
def test_t_p_gives_the_polynomial_of_a_gram_matrix(d, r, seed):
    torch.manual_seed(seed)
    x = torch.randn(d)
    w = literal(x, r)
    half = torch.randn(len(w), len(w))
    gram_map, gram = GramMap.of_forms(d, r), half + half.T
    close(gram_map(gram) @ literal(x, 2 * r), w @ gram @ w, 1e-10)
    close(gram_map(gram_map.pseudo_inverse(gram_map(gram))), gram_map(gram), 1e-12)
    close(Monomials(d, [r])(x), w, 1e-14)


def test_the_papers_t_p_halves_a_term_that_ours_keeps():
    gram_map = GramMap.of_forms(2, 2)
    assert gram_map(torch.eye(3)).tolist() == [1, 0, 1, 0, 1]
    T = (gram_map.matrix > 0).double()
    printed = torch.linalg.solve(T @ T.T, gram_map.matrix)
    assert (printed @ gram_map.triangle.vecs(torch.eye(3)))[2] == 0.5


def test_the_pseudo_inverse_of_a_sum_of_squares_can_be_indefinite():
    gram = GramMap.of_forms(2, 2).pseudo_inverse(torch.tensor([1.0, 0, 10, 0, 1]))
    close(torch.linalg.eigvalsh(gram), [-3, 2, 5], 1e-12)


def test_vecs_lists_the_diagonals_in_turn():
    assert Triangle(3).vecs(torch.arange(9.0).view(3, 3)).tolist() == [0, 4, 8, 3, 7, 6]


@given(st.integers(1, 10), st.integers(0, 1000))
def test_any_log_cholesky_vector_is_a_factor_and_comes_back(n, seed):
    torch.manual_seed(seed)
    triangle = Triangle(n)
    nu = torch.randn(2, triangle.size)
    lower = triangle.unvecl(nu)
    assert (lower.triu(1) == 0).all()
    close(lower.diagonal(0, 1, 2), nu[:, :n].exp(), 1e-14)
    close(triangle.vecl(lower), nu, 1e-12)


def test_triangularise_is_the_cholesky_factor_even_with_a_negative_weight():
    rows, weights = torch.randn(4, 12, 3), torch.tensor([1.0] * 11 + [-0.05])
    close(triangularise(rows, weights), torch.linalg.cholesky((rows.mT * weights) @ rows), 1e-12)
