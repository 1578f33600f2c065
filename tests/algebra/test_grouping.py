import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.cluster.hierarchy import fcluster, linkage

from torchpf._algebra.grouping import ward_clusters


def as_pairs(x):
    """Points whose squared distances are Euclid's."""
    one = torch.ones_like(x[:, :1])
    return torch.cat([one, x, x.square().sum(1, keepdim=True), -x], 1)


def together(labels):
    labels = np.asarray(labels)
    return labels[:, None] == labels


def greedy(x, weight, most, free):
    clusters, labels = dict(enumerate(zip(x, weight, strict=True))), np.arange(len(x))
    while len(clusters) > 1:
        costs = {
            (i, j): ((a - b) ** 2).sum() * v * w / (v + w)
            for i, (a, v) in clusters.items()
            for j, (b, w) in clusters.items()
            if i < j
        }
        i, j = min(costs, key=costs.get)
        if len(clusters) <= most and costs[i, j] > free:
            break
        (a, v), (b, w) = clusters[i], clusters.pop(j)
        clusters[i], labels[labels == j] = ((v * a + w * b) / (v + w), v + w), i
    return labels


@pytest.mark.parametrize("native", [False, True])
def test_equal_weights_give_scipys_clusters(native):
    x = torch.randn(150, 3)
    found = ward_clusters(as_pairs(x), torch.ones(150), torch.tensor([150]), 12, 0.0, native)
    assert (together(found) == together(fcluster(linkage(x.numpy(), "ward"), 12, "maxclust"))).all()


@pytest.mark.parametrize("native", [False, True])
@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 20), min_size=1, max_size=4), st.integers(1, 8), st.sampled_from([0.0, 0.05]))
def test_each_set_is_joined_cheapest_pair_first(native, sizes, most, free):
    x, weight = torch.randn(sum(sizes), 2), (3 * torch.randn(sum(sizes))).exp()
    found = ward_clusters(as_pairs(x), weight, torch.tensor(sizes), most, free, native)
    assert torch.equal(found[found], found)
    for rows in torch.arange(len(x)).split(sizes):
        assert torch.isin(found[rows], rows).all()
        assert (together(found[rows]) == together(greedy(x[rows].numpy(), weight[rows].numpy(), most, free))).all()


@pytest.mark.parametrize("native", [False, True])
def test_points_that_coincide_become_one(native):
    found = ward_clusters(as_pairs(torch.zeros(40, 2)), torch.ones(40), torch.tensor([40]), 5, 1e-9, native)
    assert len(found.unique()) == 1
