"""`profile` against likelihoods that can be profiled by hand."""

import copy
import math
import pickle

import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from torch import nn
from torch.distributions import Normal

import torchpf as pf
from tests.support import close
from tests.tools.regression import agree, least_squares, regression, subpopulations

CHI = scipy.stats.chi2.ppf(0.95, 1)


def ends(twice_the_drop, least, best, most, chi=CHI):
    return [
        brentq(lambda x: twice_the_drop(x) - chi, *bracket, xtol=1e-14) for bracket in ((least, best), (best, most))
    ]


def spread_ends(count, chi=CHI):
    """Of a normal sample's deviation, over its estimate."""
    return np.array(ends(lambda x: count * (2 * math.log(x) + x**-2 - 1), 0.01, 1, 100, chi))


@settings(max_examples=3)
@given(unit=st.sampled_from([1e-6, 1.0, 1e6]), offset=st.sampled_from([0.0, 2000.0]), seed=st.integers(0, 99))
def test_a_slope_has_the_interval_of_least_squares_in_any_units(unit, offset, seed):
    t, y = torch.arange(8.0), torch.randn(8, 1, generator=torch.Generator().manual_seed(seed))
    x = torch.stack([t**0, unit * (t + offset)], -1)
    best, std, covariance = least_squares(x, y)
    found = pf.profile(regression(best, std), y, t, "sensor.h.slopes[1]", inputs=x)
    half = (8 * math.expm1(CHI / 8)) ** 0.5
    agree((torch.stack(found.interval) - best[1]) / covariance[1, 1].sqrt(), [-half, half], 0.005)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_deviation_has_an_uneven_interval_and_the_model_is_left_as_it_came(dtype):
    t, x, y = torch.arange(6.0), torch.ones(6, 1, dtype=dtype), torch.randn(6, 1, dtype=dtype)
    best, std, _ = least_squares(x, y)
    model = regression(best, std)
    before = copy.deepcopy(model.state_dict())
    with torch.inference_mode():
        found = pf.profile(model, y, t, "sensor.std", inputs=x, level=0.8)
    agree(found.interval, float(std) * spread_ends(6, scipy.stats.chi2.ppf(0.8, 1)), 0.002)
    close(found.log_likelihood, Normal(best, found.values).log_prob(y).sum(0), 1e-4)
    assert all(torch.equal(value, before[name]) for name, value in model.state_dict().items())
    assert model._compiler is model.sensor.h.slopes.grad is None
    assert repr(pickle.loads(pickle.dumps(found))).startswith(f"sensor.std = {std:.5g}, with a 80% profile interval")
    ax = found.plot()
    assert [line.get_xdata()[0] for line in ax.lines[1:3]] == list(found.interval)


def test_a_tensors_key_gives_each_entry_and_a_covariance_stays_valid():
    y = torch.randn(10, 2) @ torch.tensor([[1.0, 90], [0, 40]])
    cov = y.T @ y / 10
    sensor = pf.GaussianSensor(lambda t, x: torch.cat([0 * x] * 2, -1), cov=nn.Parameter(cov.clone()))
    model = pf.ProjectionFilter(pf.SDE(lambda t, x: -x, 1.0), sensor, pf.Prior([0.0], 1.0))
    found = pf.profile(model, y, torch.arange(10.0), "sensor.cov")
    low, high = found.interval
    agree(torch.stack([low.diag(), high.diag()], 1), cov.diag().outer(torch.tensor(spread_ends(10)) ** 2), 0.005)

    def twice_the_drop(between):
        def loss(logs):
            first, rest = np.exp(logs)
            matrix = np.array([[first, between], [between, between**2 / first + rest]])
            return 10 * (np.log(first * rest / np.linalg.det(cov)) + np.trace(np.linalg.solve(matrix, cov)) - 2)

        return scipy.optimize.minimize(loss, np.log(cov.diag().numpy()), method="Nelder-Mead").fun

    agree([low[0, 1], high[1, 0]], ends(twice_the_drop, 1, float(cov[0, 1]), 1000), 0.005)
    assert found.values.shape[:2] == (2, 2)
    assert len(found.plot().get_legend().texts) == 4


def test_the_heaviest_share_has_the_binomial_interval():
    model, y = subpopulations((2, 9, 4), pf.Positive([2.0, 9, 4]))
    found = pf.profile(model, y, [0.0], "prior.weights[1]")
    drop = lambda p: 2 * (9 * math.log(0.6 / p) + 6 * math.log(0.4 / (1 - p)))  # noqa: E731
    agree(found.interval, ends(drop, 0.01, 0.6, 0.99), 0.01)


@pytest.mark.parametrize("mean", [-0.1, 0.2])
def test_a_positive_that_may_be_zero_has_a_one_sided_interval(mean):
    """The maximum is at the edge of the range, or just inside it."""
    h = pf.Parametric(lambda t, x, level: level + 0 * x, {"level": max(mean, 1e-9)})
    model = pf.ProjectionFilter(pf.SDE(lambda t, x: -x, 1.0), pf.GaussianSensor(h, 1.0), pf.Prior([0.0], 1.0))
    low, high = pf.profile(model, torch.full((9, 1), mean), torch.arange(9.0), "sensor.h.level").interval
    assert low == 0
    agree(high, mean + (CHI / 9 + min(mean, 0) ** 2) ** 0.5)


def test_a_confounded_parameter_is_unbounded_until_its_partner_has_a_prior():
    t, x, y = torch.arange(9.0), torch.ones(9, 2), torch.zeros(9, 1)
    model = regression(torch.zeros(2), 1.0)
    model.sensor.std.requires_grad_(False)
    assert pf.profile(model, y, t, "sensor.h.slopes[0]", inputs=x).interval == (-math.inf, math.inf)
    priors = {"sensor.h.slopes": Normal(0.0, torch.tensor([1e4, 2.0]))}
    found = pf.profile(model, y, t, "sensor.h.slopes[0]", inputs=x, priors=priors)
    agree(found.interval[1], (CHI * (4 + 1 / 9)) ** 0.5, 0.002)


def test_an_unfitted_model_and_the_edge_of_a_range_are_reported():
    t, x, y = torch.arange(9.0), torch.ones(9, 1), torch.full((9, 1), 0.5)
    model = regression(torch.ones(1), 1.0, lambda b, u: b.sqrt() * u)
    model.sensor.std.requires_grad_(False)
    with pytest.warns(pf.FilterWarning, match="not at the maximum"), pytest.warns(pf.FilterWarning, match="cut there"):
        found = pf.profile(model, y, t, "sensor.h.slopes[0]", inputs=x)
    close(torch.stack([found.estimate, *found.interval]), [0.25, 0, (0.5 + CHI**0.5 / 3) ** 2], 0.003)
    for name in ("sensor.std", "sensor.h.slopes[1]", None):
        with pytest.raises(ValueError, match=r"not among the model's parameters: sensor.h.slopes\[0\]"):
            pf.profile(model, y, t, name, inputs=x)
