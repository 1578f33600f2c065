import itertools
import math

import pytest
import torch

import torchpf as pf
from tests.support import close


def normal_moment(powers):
    return math.prod(0 if k % 2 else math.prod(range(1, k, 2)) for k in powers)


@pytest.mark.parametrize(
    ("rule", "degree"),
    [(pf.Cubature(), 3), (pf.GaussHermite(4), 7), (pf.SparseGrid(3, "hermite"), 7), (pf.SparseGrid(2), 3)],
)
@pytest.mark.parametrize("d", [1, 3])
def test_a_rule_is_exact_to_its_degree_and_no_further(rule, degree, d):
    nodes, weights = rule(d)

    def error(powers):
        return abs(weights @ (nodes ** torch.tensor(powers)).prod(1) - normal_moment(powers))

    every = list(itertools.product(range(degree + 2), repeat=d))
    assert max(error(p) for p in every if sum(p) <= degree) < 1e-10
    assert d == 1 or max(error(p) for p in every) > 1e-3


def test_patterson_grids_are_nested_and_converge():
    grids = [pf.SparseGrid(level)(4) for level in (1, 2, 3, 4, 5)]
    assert [len(weights) for _, weights in grids] == [9, 49, 209, 769, 2561]
    errors = [abs(weights @ nodes[:, 0].cos() - math.exp(-0.5)) for nodes, weights in grids]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 1e-4
    assert grids[-1][1].min() < 0


def test_a_sparse_grid_grows_slowly_with_the_dimension():
    nodes, weights = pf.SparseGrid(2, "hermite")(30)
    assert len(nodes) < 2000
    close(weights @ (nodes[:, 0] * nodes[:, 29]) ** 2, 1.0, 1e-10)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (pf.GaussHermite(10), "limit"),
        (pf.SparseGrid(7), "too many nodes"),
        (pf.Cubature, "must be a rule"),
        (lambda d: (torch.ones(2, d), torch.ones(2)), "sum to 1"),
    ],
)
def test_an_unusable_rule_is_refused(rule, message):
    with pytest.raises(ValueError, match=message):
        pf.GaussianFamily(20, rule)
