"""Priors on named parameters."""

import math

import pytest
import scipy.stats
import torch
from torch import distributions, nn

import torchpf as pf
from torchpf._fitting.priors import Priors


def constant(mean=0.0, std=1.0):
    """Independent normal readings, with a mean and a deviation to learn."""
    level = pf.Parametric(lambda t, x, mean: mean + 0 * x, {"mean": nn.Parameter(torch.tensor(mean))})
    sensor = pf.GaussianSensor(level, pf.Positive(std))
    return pf.ProjectionFilter(pf.SDE(lambda t, x: 0 * x, 0.0), sensor, pf.Prior([0.0], 1.0))


def test_a_prior_is_a_density_of_the_value_that_the_user_sees():
    priors = {"sensor.std": distributions.Gamma(3.0, 2.0), "sensor.h.mean": distributions.Normal(1.0, 4.0)}
    expected = scipy.stats.gamma(3, scale=0.5).logpdf(0.7) + scipy.stats.norm(1, 4).logpdf(-2)
    assert Priors(constant(-2.0, 0.7), priors).log_prob().item() == pytest.approx(expected)
    assert Priors(constant(std=3.0), {"sensor.std": distributions.Uniform(0.0, 2.0)}).log_prob() == -math.inf


def test_a_covariance_counts_each_entry_once_and_weights_are_taken_over_their_sum():
    model, cov = constant(), torch.tensor([[2.0, 0.5], [0.5, 1.0]])
    model.prior = pf.Prior([0.0, 0.0], cov=nn.Parameter(cov))
    found = Priors(model, {"prior.cov": distributions.Normal(0.0, 1.0)}).log_prob()
    assert found.item() == pytest.approx(scipy.stats.norm.logpdf([2, 0.5, 1]).sum())
    model.prior = pf.Prior([[0.0], [1.0]], 1.0, weights=pf.Positive([1.0, 3.0]))
    found = Priors(model, {"prior.weights": distributions.Dirichlet(torch.tensor([2.0, 5.0]))}).log_prob()
    assert found.item() == pytest.approx(scipy.stats.beta(2, 5).logpdf(0.25))


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        (distributions.Normal(0.0, 1.0), "must map names"),
        ({"std": distributions.Normal(0.0, 1.0)}, "not a parameter. The model learns: .*sensor.std"),
        ({"sensor.std": 1.0}, "must be a torch distribution"),
        ({"sensor.std": distributions.Poisson(1.0)}, "must be continuous"),
        ({"sensor.std": distributions.Normal(torch.zeros(3), 1.0)}, r"shape \(3,\), but the parameter has \(\)"),
        ({"sensor.std": distributions.Uniform(2.0, 3.0)}, "sensor.std is 1.0, where its prior"),
    ],
)
def test_bad_priors_are_named(priors, message):
    with pytest.raises(ValueError, match=message):
        Priors(constant(), priors).require_possible()
