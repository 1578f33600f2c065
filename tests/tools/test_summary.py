"""`summary` against closed forms and statsmodels."""

import math
import warnings

import numpy as np
import pytest
import torch
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.statespace.structural import UnobservedComponents
from torch import nn

import torchpf as pf
from tests.support import NAN, close


class Part(nn.Module):
    """A function of (self, t, x), with the given parameters."""

    def __init__(self, function, **values):
        super().__init__()
        self.function = function
        for name, value in values.items():
            setattr(self, name, value if isinstance(value, nn.Module) else nn.Parameter(torch.as_tensor(value).clone()))

    def forward(self, t, x):
        return self.function(self, t, x)


def independent(sensor, **options):
    """For a sensor that ignores the state."""
    return pf.ProjectionFilter(pf.SDE(lambda t, x: -x, 1.0), sensor, pf.Prior([0.0], 1.0), **options)


def sample(y, mean=lambda p, t, x: p.mean + 0 * x, **values):
    """Normal readings, at their maximum."""
    part = Part(mean, **(values or {"mean": y.nanmean()}))
    return independent(pf.GaussianSensor(part, pf.Positive(y[~y.isnan()].std(correction=0))))


def decay(drift=None, noise=0.3, **options):
    drift = drift or Part(lambda p, t, x: -p.rate * x, rate=0.7)
    sensor = pf.GaussianSensor(lambda t, x: x, pf.Positive(noise))
    return pf.ProjectionFilter(pf.SDE(drift, pf.Positive(0.8)), sensor, pf.Prior([0.0], 1.0), **options)


def fitted(model, y, t):
    pf.fit(model, y, t, progress=False)
    return pf.summary(model, y, t)


def agree(found, expected, tolerance=1e-3):
    assert np.asarray(found) == pytest.approx(np.asarray(expected), rel=tolerance, abs=0)


@pytest.fixture
def data():
    t = torch.arange(40) * 0.3
    return pf.simulate(decay(), t, 10, steps=10).y, t


def test_a_local_level_with_gaps_matches_statsmodels():
    y = (30 * torch.randn(120).cumsum(0) + 100 * torch.randn(120)).unsqueeze(-1)
    y[[3, 50, 51]] = NAN
    sensor = pf.GaussianSensor(lambda t, x: x, pf.Positive(80.0))
    model = pf.ProjectionFilter(pf.SDE(lambda t, x: 0 * x, pf.Positive(20.0)), sensor, pf.Prior([0.0], 500.0))
    found = fitted(model, y, torch.arange(120.0))
    peer = UnobservedComponents(y.numpy(), "llevel", loglikelihood_burn=0)
    peer.initialize_known(np.zeros(1), np.array([[500.0**2]]))
    names = "sensor.std", "sde.diffusion"
    scales = np.array([found.estimate[name] for name in names])
    right = peer.smooth(scales**2, cov_type="approx")
    agree([found.std_error[name] for name in names], right.bse / (2 * scales))
    agree([found.log_likelihood, found.aic, found.bic], [right.llf, right.aic, 2 * math.log(117) - 2 * right.llf], 1e-7)
    test = acorr_ljungbox(right.standardized_forecasts_error[0][~y.isnan()[:, 0]], lags=[10])
    agree(found.whiteness[0][-2:], test.iloc[0])


@pytest.mark.parametrize(
    ("centre", "scale", "dtype"),
    [(0, 1e-6, torch.float64), (0, 1e6, torch.float64), (1e6, 0.1, torch.float64), (20, 1, torch.float32)],
)
def test_a_ragged_sample_has_the_textbook_errors_at_any_scale(centre, scale, dtype):
    y, t = torch.randn(5, 40, 1), torch.arange(40.0).repeat(5, 1)
    y[0, 30:], t[0, 30:], y[1, :10] = NAN, NAN, NAN
    y = (centre + scale * (y - y.nanmean())).to(dtype)
    model, std = sample(y), y[~y.isnan()].std(correction=0)
    with torch.no_grad():
        found = pf.summary(model, y.where(~t.isnan()[..., None], 5.0), t, level=0.9)
    agree(found.std_error["sensor.h.mean"], std / 180**0.5)
    agree(found.std_error["sensor.std"], std / 360**0.5)
    agree(found.interval["sensor.std"], [std * math.exp(side * 1.644854 / 360**0.5) for side in (-1, 1)])
    assert (found.readings, found.parameters, found.unidentified) == (180, 2, [])


def test_a_covariance_counts_its_free_entries_once():
    y = torch.randn(10, 30, 2) @ torch.tensor([[1.0, 90], [0, 40]])
    cov = y.flatten(0, 1).T @ y.flatten(0, 1) / 300
    model = independent(pf.GaussianSensor(lambda t, x: torch.cat([0 * x] * 2, -1), cov=nn.Parameter(cov.clone())))
    found = pf.summary(model, y, torch.arange(30.0))
    close(found.estimate["sensor.cov"], cov, 1e-12)
    agree(found.std_error["sensor.cov"], ((cov**2 + cov.diag().outer(cov.diag())) / 300).sqrt())
    assert found.parameters == 3


def test_a_regression_with_nearly_collinear_columns_keeps_its_errors():
    t, y = 2000 + torch.arange(50.0) / 5, torch.randn(50, 1)
    design = torch.stack([t**0, t], -1)
    best = torch.linalg.lstsq(design, y).solution
    model = sample(y - design @ best, lambda p, t, x: p.line[0] + p.line[1] * t + 0 * x, line=best[:, 0])
    expected = model.sensor.std.value.item() * (design.T @ design).inverse().diag().sqrt()
    agree(pf.summary(model, y, t).std_error["sensor.h.line"], expected)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("off", [0, 0.01])
def test_a_product_is_not_identified_and_the_rest_keep_their_errors(dtype, off):
    y = (1 + torch.randn(4, 50, 1)).to(dtype)
    two = torch.tensor(2, dtype=dtype)
    model = sample(y, lambda p, t, x: p.a * p.b + 0 * x, a=two, b=(y.mean() + off) / 2, unused=two)
    found = pf.summary(model, y, torch.arange(50.0))
    assert found.unidentified == ["sensor.h.a", "sensor.h.b", "sensor.h.unused"]
    assert all(found.std_error[name] == math.inf for name in found.unidentified)
    agree(found.std_error["sensor.std"], y.std(correction=0) / 20)
    assert "cannot tell apart: sensor.h.a, sensor.h.b." in str(found)


def test_a_tiny_term_of_a_sum_takes_the_large_one_with_it():
    y = 1 + torch.randn(4, 50, 1)
    model = sample(y, lambda p, t, x: p.a + p.b.value + 0 * x, a=y.mean() - 1e-3, b=pf.Positive(1e-3))
    found = pf.summary(model, y, torch.arange(50.0))
    assert found.unidentified == ["sensor.h.a", "sensor.h.b"]
    agree(found.std_error["sensor.std"], y.std(correction=0) / 20)


def test_a_ridge_in_a_nonlinear_drift_leaves_the_errors_of_the_model_without_it(data):
    plain = fitted(decay(Part(lambda p, t, x: -p.a * x**3, a=0.7)), *data)
    found = fitted(decay(Part(lambda p, t, x: -p.a * p.b.value * x**3, a=0.7, b=pf.Positive(1.3))), *data)
    assert found.unidentified == ["sde.drift.a", "sde.drift.b"]
    for name in ("sde.diffusion", "sensor.std"):
        agree(found.std_error[name], plain.std_error[name], 0.01)


def test_a_compiled_model_stays_so_and_matches_the_second_derivative(data):
    model = decay(Part(lambda p, t, x: -p.rate * x**3, rate=0.7)).compile()
    y, t, compiler = data[0][:, :8], data[1][:8], model._compiler
    found = fitted(model, y, t)
    assert model._compiler is compiler
    assert model(y, t).log_likelihood.sum().item() == pytest.approx(found.log_likelihood, abs=1e-10)
    model._compiler, parameters = None, list(model.parameters())
    gradient = torch.autograd.grad(-model(y, t).log_likelihood.sum(), parameters, create_graph=True)
    exact = torch.stack([torch.stack(torch.autograd.grad(x, parameters, retain_graph=True)) for x in gradient])
    agree(found.std_error["sde.drift.rate"], exact.inverse()[0, 0].sqrt())


def test_a_parameter_that_bears_on_one_reading_is_identified():
    sensor = pf.GaussianSensor(lambda t, x: x, 1e-5)
    y = torch.randn(20, 1)
    model = pf.ProjectionFilter(pf.SDE(lambda t, x: -x, 1.0), sensor, pf.Prior(nn.Parameter(y[0].clone()), 0.5))
    agree(pf.summary(model, y, torch.arange(20.0)).std_error["prior.mean"], [0.5])


def test_a_scale_that_goes_to_zero_has_no_error():
    y = (-1.0) ** torch.arange(60.0).unsqueeze(-1) + 0.3 * torch.randn(60, 1)
    sensor = pf.GaussianSensor(lambda t, x: x, pf.Positive(1.0))
    model = pf.ProjectionFilter(pf.SDE(lambda t, x: 0 * x, pf.Positive(0.1)), sensor, pf.Prior([0.0], 1.0))
    found = fitted(model, y, torch.arange(60.0))
    assert found.unidentified == ["sde.diffusion"]
    assert found.whiteness[0].p_value < 1e-6
    agree(found.std_error["sensor.std"], found.estimate["sensor.std"] / 118**0.5, 0.01)


@pytest.mark.parametrize("noise", [0.5, 5.0, 1e-4])
def test_a_model_away_from_its_maximum_says_so(data, noise):
    model = decay(noise=noise).requires_grad_(False)
    model.sensor.requires_grad_()
    with pytest.warns(pf.FilterWarning, match="not at a maximum"):
        found = pf.summary(model, *data)
    assert not found.at_maximum
    assert "frozen: sde.drift.rate, sde.diffusion" in found._repr_html_()


def test_a_network_is_held_fixed_and_named(data):
    physics = decay()
    expected = fitted(physics, *data)
    hybrid = decay(pf.HybridDrift(1, physics.sde.drift, hidden=[4]))
    hybrid.sde.diffusion, hybrid.sensor = physics.sde.diffusion, physics.sensor
    found = pf.summary(hybrid, *data)
    assert (found.held, found.parameters) == (["sde.drift.network"], 16)
    agree(list(found.std_error.values()), list(expected.std_error.values()))


def test_degree_four_agrees_with_the_kalman_filter(data):
    y, t = data[0][:, :4], data[1][:4]
    model, quartic = decay(), decay(degree=4)
    for each in (model, quartic):
        each.sde.diffusion.requires_grad_(False), each.sensor.requires_grad_(False)
    expected = fitted(model, y, t)
    quartic.load_state_dict(model.state_dict())
    agree(pf.summary(quartic, y, t).std_error["sde.drift.rate"], expected.std_error["sde.drift.rate"], 0.02)


def test_sensors_that_are_distributions_need_no_moments():
    t, counts = torch.arange(5.0), torch.poisson(torch.full((40, 5, 1), 3.0))
    law = Part(lambda p, t, x: torch.distributions.Poisson(p.rate.value + 0 * x), rate=pf.Positive(counts.mean()))
    agree(pf.summary(independent(law), counts, t).std_error["sensor.rate"], (counts.mean() / 200).sqrt())
    y = torch.empty(20, 5, 1).cauchy_()
    y = torch.cat([y, -y])
    found = pf.summary(independent(Part(lambda p, t, x: torch.distributions.Cauchy(p.at + 0 * x, 1.0), at=0.0)), y, t)
    agree(found.std_error["sensor.at"], (2 * (1 - y**2) / (1 + y**2) ** 2).sum() ** -0.5)
    assert found.whiteness[0].std == pytest.approx(1, abs=0.2)


def test_failed_sequences_are_left_out_and_a_wrapper_keeps_its_names():
    class Wrapper(nn.Module):
        def __init__(self, inner):
            super().__init__()
            self.inner = inner

        def forward(self, y, t):
            return self.inner(y / 10, t)

    y, t = torch.randn(4, 30, 1), torch.arange(30.0) + torch.tensor([[0], [0], [0], [100]])
    model = sample(y[:3], lambda p, t, x: 0 * x + 1e-9 * (50 - t).sqrt(), unused=1.0)
    model.on_failure, model.sensor.std = "mask", pf.Positive(y[:3].square().mean().sqrt())
    with pytest.warns(pf.FilterWarning, match="1 of 4 sequences failed"):
        found = pf.summary(Wrapper(model), 10 * y, t)
    agree(found.std_error["inner.sensor.std"], found.estimate["inner.sensor.std"] / 180**0.5)
    assert found.readings == 90
    assert found.whiteness[0].std == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("calls", [math.inf, 8])
def test_the_model_is_left_as_it_came_even_on_an_error(data, calls):
    model, seen = decay(), []
    loss = model(*data).log_likelihood.sum()
    model.sde.drift.rate.grad = gradient = torch.tensor(3.0)
    before = [(p.clone(), p.data_ptr()) for p in model.parameters()]

    def count(*_):
        seen.append(None)
        if len(seen) > calls:
            raise KeyboardInterrupt

    model.register_forward_pre_hook(count)
    generator = torch.get_rng_state()
    try:
        with warnings.catch_warnings(action="ignore"), torch.inference_mode():
            pf.summary(model, *data)
    except KeyboardInterrupt:
        assert len(seen) == 9
    assert all(p == value and p.data_ptr() == at for p, (value, at) in zip(model.parameters(), before, strict=True))
    assert model.sde.drift.rate.grad is gradient
    assert model.sensor.std.log_value.grad is model._compiler is None
    assert model.training
    assert torch.equal(generator, torch.get_rng_state())
    loss.backward()


def test_bad_requests_are_refused_by_name(data):
    with pytest.raises(ValueError, match=r"5,000 are in sde\.drift\.table.*requires_grad_"):
        pf.summary(decay(Part(None, table=torch.zeros(5000))), *data)
    with pytest.raises(ValueError, match="level must be"):
        pf.summary(decay(), *data, level=95)
    with pytest.raises(ValueError, match="no readings"):
        pf.summary(decay(), data[0] * NAN, data[1])


def test_a_model_without_parameters_has_a_likelihood_and_innovations(data):
    found = pf.summary(decay().requires_grad_(False), *data)
    assert (found.estimate, found.aic) == ({}, -2 * found.log_likelihood)
    assert "Ljung-Box" in repr(found)
