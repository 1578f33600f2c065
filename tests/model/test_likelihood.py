import numpy as np
import pytest
import torch
from torch import distributions as D

import torchpf as pf
from tests.support import NAN, Linear, close, gradients, ragged

DISTRIBUTIONS = {
    "poisson": (lambda x: D.Poisson(x.exp()), 3.0),
    "student": (lambda x: D.StudentT(3.0, x, 0.3), 2.0),
    "gamma": (lambda x: D.Gamma(2.0, x.exp()), 0.4),
    "log-normal": (lambda x: D.LogNormal(x, 0.5), 1.5),
    "bernoulli": (lambda x: D.Bernoulli(logits=2 * x), 1.0),
    "scalar": (lambda x: D.Normal(0.0, (x[..., 0] / 2).exp()), 2.5),
    "categorical": (lambda x: D.Categorical(logits=torch.cat([x, -x, 0 * x], -1)), 1.0),
}


def static(dist, degree=2, **options):
    return pf.ProjectionFilter(pf.SDE(lambda t, x: -x, 1.0), dist, pf.Prior([0.2], 0.9), degree, **options)


@pytest.mark.parametrize("degree", [2, 4])
@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_one_update_matches_direct_integration(name, degree):
    dist, y = DISTRIBUTIONS[name]
    out = static(lambda t, x: dist(x), degree)([[y]], [0.0])
    x = torch.linspace(-8, 8, 4001)
    joint = (dist(x[:, None]).log_prob(torch.tensor(y)).flatten() + D.Normal(0.2, 0.9).log_prob(x)).exp() * 0.004
    mean = joint @ x / joint.sum()
    close(out.log_likelihood, joint.sum().log(), 3e-3)
    close(out.mean[0, 0], mean, 3e-3)
    close(out.covariance[0, 0, 0], joint @ (x - mean) ** 2 / joint.sum(), 3e-3)


@pytest.mark.parametrize("name", ["poisson", "gamma", "log-normal", "bernoulli"])
def test_a_missing_channel_never_reaches_the_distribution(name):
    (dist, y), scale = DISTRIBUTIONS[name], pf.Positive(1.0)
    two = static(lambda t, x: dist(scale.value * torch.cat([x, -x], -1)))([[y, NAN]], [0.0]).log_likelihood
    one = static(lambda t, x: dist(scale.value * x))([[y]], [0.0]).log_likelihood
    close(two, one, 1e-12)
    close(gradients(two, scale), gradients(one, scale), 1e-10)


@pytest.mark.parametrize(("d", "tolerance"), [(2, 1e-6), (5, 2e-2)])
def test_a_multivariate_normal_is_marginalised_like_a_gaussian_sensor(d, tolerance):
    system, (y, t) = Linear.random(d=d), ragged()
    H, R = torch.tensor(system.H), torch.tensor(system.R)
    out = system.model(sensor=lambda t, x: D.MultivariateNormal(x @ H.T, R))(y, t, t0=0)
    close(out.step_log_likelihood, system.model()(y, t, t0=0).step_log_likelihood, tolerance)


def test_a_reading_a_million_times_finer_than_the_prior_is_found():
    out = static(lambda t, x: D.Normal(x, 1e-6), 4)([[1.3]], [0.0])
    close(out.log_likelihood, D.Normal(0.2, 0.9).log_prob(torch.tensor(1.3)), 1e-3)
    assert np.isclose(out.std.item(), 1e-6, rtol=1e-3, atol=0)


def test_an_impossible_reading_is_a_named_failure(monkeypatch):
    monkeypatch.setattr(D.Distribution, "_validate_args", True)  # torch.compile turns it off for good
    with pytest.raises(pf.FilterError, match=r"sequence 0 at step 1.*no probability"):
        static(lambda t, x: D.Poisson(x.exp()))([[1.0], [-2.0]], [0.0, 0.0])
    assert D.Distribution._validate_args


@pytest.mark.parametrize(
    ("dist", "y", "message"),
    [
        (lambda t, x: x, [1.0], "use GaussianSensor"),
        (lambda t, x: D.Normal(x, 1.0), [1.0, 2.0], r"over shape \(\.\.\., 2\).*step 0"),
        (lambda t, x: D.LogisticNormal(x, 1.0), [0.5, NAN], "LogisticNormal cannot be marginalised"),
    ],
)
def test_a_sensor_that_does_not_fit_y_is_named(dist, y, message):
    with pytest.raises(ValueError, match=message):
        static(dist)([y], [0.0])
