"""The gate, and the joint prediction and distance that it goes by."""

import math

import hypothesis
import numpy as np
import pytest
import torch
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as D

import torchpf as pf
from tests.support import FIXED, NAN, TIGHT, Linear, close, ragged


def still(sensor, prior, **options):
    return pf.ProjectionFilter(pf.SDE(lambda t, x: 0 * x, 0.0), sensor, prior, **options)


def gated(linear, gate=0.99, **options):
    H = torch.tensor(linear.H)
    return linear.model(sensor=pf.GaussianSensor(lambda t, x: x @ H.T, cov=linear.R, gate=gate), **options)


@hypothesis.settings(max_examples=8)
@hypothesis.given(st.integers(1, 5), st.sampled_from([2, 3, 18]), st.integers(0, 99))
def test_the_covariance_and_the_distance_are_those_of_the_kalman_filter(d, m, seed):
    linear, y = Linear.random(d, m, seed=seed), torch.randn(2, 1, m)
    y[1, 0, 0] = NAN
    out, joint = linear.model()(y, [0.0]), linear.H @ linear.cov @ linear.H.T + linear.R
    close(out.prediction.covariance[0, 0], joint, 1e-9)
    for b in range(2):
        error = (y[b, 0].numpy() - linear.H @ linear.mean)[b:]
        close(out.squared_distance[b, 0], error @ np.linalg.solve(joint[b:, b:], error), 1e-9)


@pytest.mark.parametrize("options", [{"degree": 4}, {"components": 3}, {}])
def test_any_family_or_distribution_gives_them(options):
    linear, (y, t) = Linear.random(2, 2), ragged()
    H, R = torch.tensor(linear.H), torch.tensor(linear.R)
    sensor = None if options else lambda t, x: D.MultivariateNormal(x @ H.T, R)
    out, right = linear.model(pf.Solver(), sensor, **options)(y, t), linear.model()(y, t)
    close(out.prediction.covariance, right.prediction.covariance, 0.02)
    close(out.squared_distance, right.squared_distance, 0.02)
    assert right.squared_distance.isnan().equal(y.isnan().all(-1) | t.isnan())


@pytest.mark.parametrize(
    "sensor",
    [
        pf.GaussianSensor(lambda t, x: torch.cat([x, x], -1), 0.5, low=[0.0, -math.inf]),
        lambda t, x: D.Poisson(torch.cat([x, x / 2], -1).exp()),
        lambda t, x: D.Multinomial(5, logits=torch.cat([x, 0 * x, -x], -1)),
    ],
)
def test_the_covariance_of_readings_that_are_not_normal_is_that_of_simulated_ones(sensor):
    model = still(sensor, pf.Prior([0.2], 0.6))
    y = pf.simulate(model, [0.0], 40_000).y
    close(model(y[0], [0.0]).prediction.covariance[0], y[:, 0].T.cov(), 0.04)


def test_the_distance_is_exact_under_a_wide_prior_and_goes_the_short_way_round():
    twice = pf.GaussianSensor(lambda t, x: torch.cat([x, x], -1), 0.1)
    close(still(twice, pf.Prior([0.0], 1e8))([[5.0, 5.2]], [0.0]).squared_distance, [2.0], 1e-6)
    compasses = pf.GaussianSensor(lambda t, x: torch.cat([x, x], -1), 0.1, angles=[0, 1], gate=0.99)
    assert not still(compasses, pf.Prior([0.0], 2.0))([[3.1, -3.1]], [0.0]).gated


@pytest.mark.parametrize("kind", ["eager", "compiled", "fixed", "bounded"])
def test_a_gated_reading_is_as_if_missing(kind):
    (y, t), linear = ragged(), Linear.random()
    y = 0.1 * y + torch.tensor(linear.H @ linear.mean) / 2
    models = [gated(linear, gate, solver=FIXED if kind == "fixed" else TIGHT) for gate in (0.9999, None)]
    for model in models if kind == "bounded" else ():
        model.sde = pf.SDE(model.sde.drift, linear.G, low=-9.0)
    model, plain = models[0].compile() if kind == "compiled" else models[0], models[1]
    wild, missing = y.clone(), y.clone()
    wild[0, 1, 0], wild[1, 1, 1], missing[:2, 1] = 1e30, -40.0, NAN
    out, right = model(wild, t), plain(missing, t)
    assert out.gated.nonzero().tolist() == [[0, 1], [1, 1]]
    close(out.mean, right.mean, 1e-9)
    close(out.step_log_likelihood[~out.gated], right.step_log_likelihood[~out.gated], 1e-9)
    close(model.smooth(wild, t).mean, plain.smooth(missing, t).mean, 1e-8)


@pytest.mark.parametrize("read", [1, 2, 5])
def test_the_edge_is_the_quantile_for_the_channels_read_and_the_likelihood_is_a_density(read):
    model = still(pf.GaussianSensor(lambda t, x: x.expand(*x.shape[:-1], 5) * 0, 1.0, gate=0.9), pf.Prior([0.0], 1.0))
    radius = torch.logspace(-6, 40, 30_000)
    y = torch.zeros(len(radius), 1, 5)
    y[:, 0, 0], y[..., read:] = radius, NAN
    out = model(y, [0.0])
    assert out.gated[:, 0].equal(radius.square() > stats.chi2.ppf(0.9, read))
    shells = 2 * math.pi ** (read / 2) / math.gamma(read / 2) * (out.log_likelihood + read * radius.log()).exp()
    close(torch.trapezoid(shells, radius.log()), 1.0, 4e-4)  # 3e-4 lies further out still


@pytest.mark.parametrize("compiled", [False, True])
def test_the_gradient_is_right_though_an_outlier_would_lead_the_iterations_to_nan(compiled):
    y, t = torch.tensor([[0.1], [-500.0], [0.0]]), [0.0, 0.1, 0.2]

    def loss(std):
        sensor = pf.GaussianSensor(lambda t, x: x.log(), std, iterations=3, gate=0.99)
        model = pf.ProjectionFilter(pf.SDE(lambda t, x: 1 - x, 0.1), sensor, pf.Prior([1.0], 0.1))
        return (model.compile() if compiled else model)(y, t).log_likelihood

    std = torch.tensor(0.2, requires_grad=True)
    close(torch.autograd.grad(loss(std), std)[0], (loss(std + 1e-5) - loss(std - 1e-5)).detach() / 2e-5, 1e-6)


def test_what_a_gate_cannot_go_with_is_refused():
    sensor, prior = pf.GaussianSensor(lambda t, x: x, 0.1, gate=0.99), pf.Prior([0.0], 1.0)
    for options in ({"degree": 4}, {"components": 2}, {"family": pf.SOSFamily(1, 4)}):
        with pytest.raises(ValueError, match="gate needs one Gaussian"):
            still(sensor, prior, **options)
    with pytest.raises(ValueError, match="censored reading has no distance"):
        pf.GaussianSensor(lambda t, x: x, 0.1, gate=0.99, low=0.0)
    for gate in (0.0, 1.0, 9.21, True, NAN, "0.9"):
        with pytest.raises(ValueError, match="gate must be a probability"):
            pf.GaussianSensor(lambda t, x: x, 0.1, gate=gate)


@pytest.mark.parametrize("start", [(1.0, 1.0), (0.005, 0.01)])
def test_a_fit_ignores_outliers_and_gains_nothing_by_gating_everything(start):
    def build(std, noise, gate):
        sensor = pf.GaussianSensor(lambda t, x: x, pf.Positive(std), gate=gate)
        return pf.ProjectionFilter(pf.SDE(lambda t, x: -0.5 * x, pf.Positive(noise)), sensor, pf.Prior([0.0], 0.5))

    y = pf.simulate(build(0.2, 0.5, None), t := torch.arange(50.0) / 5, 20).y
    y = y + (torch.rand_like(y) < 0.05) * 10 * torch.randn_like(y)
    for gate, std in ((None, 2.12), (0.999, 0.206)):
        pf.fit(model := build(*start, gate).compile(), y, t, progress=False)
        close(model.sensor.std.value.detach(), std, 0.01)
    close(model.sde.diffusion.value.detach(), 0.5, 0.03)
    assert pf.summary(model, y, t).whiteness[0].std == pytest.approx(1, abs=0.06)


def test_particles_condition_on_the_readings_that_the_filter_took():
    sensor = pf.GaussianSensor(lambda t, x: x, 0.3, gate=0.99)
    model = pf.ProjectionFilter(pf.SDE(lambda t, x: -x, 0.5), sensor, pf.Prior([0.0], 0.5))
    report = pf.check(model, [[0.1], [8.0], [-0.2]], [0.0, 0.1, 0.2], particles=4096, progress=False)
    assert report.agrees
    close(report.log_likelihood, report.filter_log_likelihood, 0.01)
