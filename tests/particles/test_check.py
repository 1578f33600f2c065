"""`check`, against the Kalman filter, quadrature and closed forms."""

import copy
import math

import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import distributions as D
from torch import nn

import torchpf as pf
from tests.support import NAN, Linear, close, ragged, well


def check(model, y, t, particles=2048, **options):
    return pf.check(model, y, t, particles=particles, progress=False, **options)


def within_its_error(result, right, most_error):
    assert result.reliable.all()
    assert (result.std_error < most_error).all()
    assert ((result.log_likelihood - right).abs() <= 3.5 * result.std_error + 1e-6).all()


def still(sensor, prior, **options):
    return pf.ProjectionFilter(pf.SDE(lambda t, x: 0 * x, 0.0), sensor, prior, **options)


def by_quadrature(log_likelihood, mean=0.0, std=1.0):
    x = mean + std * torch.linspace(-8, 8, 400_001)
    return (D.Normal(mean, std).log_prob(x).log_softmax(0) + log_likelihood(x)).logsumexp(0)


@settings(max_examples=6)
@given(st.integers(0, 1000), st.sampled_from([1.0, 1e-2, 1e-4]), st.sampled_from([1.0, 0.0]))
def test_it_finds_the_kalman_filters_likelihood_at_any_sharpness_with_or_without_noise(seed, sharpness, noise):
    torch.manual_seed(seed)
    system, t = Linear.random(d=2, m=1, w=1, seed=seed), torch.arange(1.0, 6) / 3
    system.R, system.G = system.R * sharpness**2, system.G * noise
    y = pf.simulate(system.model(), t, t0=0).y
    result = check(system.model(), y, t, 8192, t0=0)
    within_its_error(result, system.kalman(y, t)[0].sum(), 1)
    assert result.agrees is not False


def test_ragged_sequences_with_gaps():
    system, (y, t) = Linear.random(), ragged()
    right = [
        system.kalman(own[~times.isnan()], times[~times.isnan()])[0].sum() for own, times in zip(y, t, strict=True)
    ]
    result = check(system.model(), y, t, t0=0)
    within_its_error(result, torch.stack(right), 0.3)
    assert result.agrees is True
    assert result.remedy == ""
    close(result.step_log_likelihood.sum(1), result.log_likelihood, 1e-12)
    assert not result.step_log_likelihood[t.isnan()].any()


def test_a_sharp_curved_sensor_on_a_curved_model():
    """In log x this is a linear model. Its noise in x is multiplicative."""
    t, sensor = torch.arange(1.0, 7) / 4, pf.GaussianSensor(lambda t, x: x, 1e-3)
    linear = pf.ProjectionFilter(pf.SDE(lambda t, x: -x, 0.4), sensor, pf.Prior([0.0], 1e-6))
    y, sde = pf.simulate(linear, t, t0=0).y, pf.SDE(lambda t, x: x * (0.08 - x.log()), lambda t, x: 0.4 * x, low=0)
    curved = pf.ProjectionFilter(sde, pf.GaussianSensor(lambda t, x: x.log(), 1e-3), pf.Prior([1.0], 1e-6))
    within_its_error(check(curved, y, t, t0=0), linear(y, t, t0=0).log_likelihood, 0.5)


def test_it_names_the_sequence_and_step_where_one_gaussian_fails_and_the_remedy():
    y, t = torch.tensor([[[NAN], [NAN]], [[NAN], [6.0]]]), [0.0, 1.0]
    sensor = pf.GaussianSensor(lambda t, x: x**2, 0.05)
    result = check(still(sensor, pf.Prior([0.0], 0.8)), y, t)
    within_its_error(
        result, torch.tensor([0, by_quadrature(lambda x: D.Normal(x**2, 0.05).log_prob(y[1, 1]), 0.0, 0.8)]), 0.2
    )
    assert result.agrees is False
    assert "components=16" in result.remedy
    assert str(result).splitlines()[3].split()[::2] == ["1", "1"]
    assert check(still(sensor, pf.Prior([0.0], 0.8), components=16), y, t).agrees is True


@pytest.mark.parametrize(
    ("sensor", "y", "log_likelihood"),
    [
        (lambda t, x: D.Poisson(x.exp()), [9.0, 12.0], lambda x, y: D.Poisson(x.exp()).log_prob(y)),
        (
            pf.GaussianSensor(lambda t, x: x, 0.1, high=2.0),
            [2.0, 2.0],
            lambda x, y: torch.special.log_ndtr((x - y) / 0.1),
        ),
        (
            pf.GaussianSensor(lambda t, x: 3 * x, 0.1, angles=[0]),
            [3.1, -3.1],
            lambda x, y: D.Normal(0, 0.1).log_prob((y - 3 * x + math.pi) % (2 * math.pi) - math.pi),
        ),
    ],
    ids=["counts", "censored", "angles"],
)
def test_any_sensor(sensor, y, log_likelihood):
    right = by_quadrature(lambda x: sum(log_likelihood(x, torch.tensor(value)) for value in y))
    within_its_error(check(still(sensor, pf.Prior([0.0], 1.0)), torch.tensor(y)[:, None], [0.0, 1.0]), right, 0.2)


def test_a_mixture_prior_for_each_sequence():
    prior = pf.Prior([[-3.0], [3.0]], 0.3, weights=[[1, 9], [9, 1]])
    model = still(pf.GaussianSensor(lambda t, x: x, 0.4), prior, components=2)
    right = torch.tensor([0.9, 0.1]).log() + scipy.stats.norm.logpdf(0.2, 0, 0.5)
    within_its_error(check(model, torch.full((2, 1, 1), 3.2), [0.0]), right, 0.2)


def test_a_bounded_prior_is_log_normal():
    model = pf.ProjectionFilter(
        pf.SDE(lambda t, x: -x, 0.0, low=0), pf.GaussianSensor(lambda t, x: x.log(), 0.3), pf.Prior([1.0], 1.0)
    )
    right = scipy.stats.norm.logpdf(-3, -1 - math.log(2) / 2, (math.log(2) + 0.09) ** 0.5)
    within_its_error(check(model, [[-3.0]], [1.0], t0=0), right, 0.2)


def test_jumps_breaks_pulses_and_inputs():
    """It is linear, so the filter is exact."""

    def drift(t, x, u):
        return u - 2 * x + 300 * ((t > 1.315) & (t < 1.32))

    def build():
        sde = pf.SDE(drift, 0.5, breaks=[0.4], jump=lambda t, x, u: 0.5 * x + u)
        return pf.ProjectionFilter(sde, pf.GaussianSensor(lambda t, x, u: x, 0.2), pf.Prior([0.0], 1.0), hold="linear")

    t, inputs = torch.arange(4.0), torch.randn(2, 4, 1)
    y = pf.simulate(build(), t, 2, inputs=inputs).y
    right = build()(y, t, inputs=inputs).log_likelihood
    within_its_error(check(build(), y, t, inputs=inputs), right, 0.3)


def test_fixed_steps_that_are_too_long_are_found_out():
    sde, solver = pf.SDE(lambda t, x: 2 * x, 0.0), pf.Solver("euler", steps=2)
    model = pf.ProjectionFilter(sde, pf.GaussianSensor(lambda t, x: x, 0.5), pf.Prior([1.0], 0.01), solver=solver)
    result = check(model, [[7.4]], [1.0], t0=0)
    within_its_error(result, scipy.stats.norm.logpdf(7.4, math.e**2, math.hypot(0.5, 0.01 * math.e**2)), 0.1)
    assert result.agrees is False
    assert "default Solver()" in result.remedy


def test_it_cannot_tell_where_no_particle_can_reach_the_reading():
    """Noise has renewed the state and then stops, so nothing is left to steer by."""
    sde = pf.SDE(lambda t, x, u: -u * x, lambda t, x, u: u + 0 * x)
    model = pf.ProjectionFilter(sde, pf.GaussianSensor(lambda t, x, u: x, 1.0), pf.Prior([0.0], 1.0))
    y, inputs = [[3.0], [0.0], [3.0], [0.0], [0.0], [40.0]], [[3.0]] * 4 + [[0.0]] * 2
    result = check(model, y, torch.arange(6.0), inputs=inputs)
    assert result.log_likelihood < result.filter_log_likelihood - 10
    assert result.agrees is None
    assert not result.reliable
    assert "particles=" in result.remedy


def test_a_module_around_a_filter_and_a_stream():
    class Scaled(nn.Module):
        def __init__(self):
            super().__init__()
            self.inner = Linear.random().model()
            self.state = self.inner(torch.ones(1, 2), [0.0]).state

        def forward(self, y, t):
            return self.inner(y / 10, t, state=self.state)

    model, y, t = Scaled(), 10 * torch.randn(3, 2), [1.0, 2.0, 3.0]
    within_its_error(check(model, y, t), model(y, t).log_likelihood, 0.3)
    assert not model.inner._forward_hooks


def test_heads_are_exact_and_a_layer_with_a_network_is_checked():
    y, t = torch.randn(2, 3, 2), torch.arange(3.0)
    result = check(layer := pf.FilterLayer(2, 4, heads=2), y, t)
    close(result.log_likelihood, layer(y, t)[1].log_likelihood.detach(), 1e-12)
    assert (result.agrees, result.particles) == (True, 0)
    assert "exact" in str(result)
    assert check(pf.FilterLayer(2, 2).float(), y.float(), t).agrees is True


def test_it_repeats_and_leaves_the_model_and_the_random_state_alone(capsys):
    model, y, t = well(), torch.randn(3, 1), [0.0, 0.3, 0.6]
    before, state = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    first, again, other = pf.check(model, y, t, particles=64), check(model, y, t, 64), check(model, y, t, 64, seed=1)
    assert "check" in capsys.readouterr().err
    assert first.log_likelihood == again.log_likelihood != other.log_likelihood
    assert torch.equal(state, torch.get_rng_state())
    assert all(torch.equal(value, before[name]) for name, value in model.state_dict().items())


def test_a_sequence_whose_paths_blow_up_spoils_no_other():
    y, t, inputs = torch.zeros(2, 2, 1), [0.0, 0.5], torch.tensor([[0.0], [200.0]])
    with pytest.warns(pf.FilterWarning, match="failed"):
        result = check(well(on_failure="mask"), y, t, 256, inputs=inputs)
    assert result.log_likelihood.isnan().tolist() == [False, True]
    assert result.reliable.tolist() == [True, False]
    assert np.isfinite(result.std_error[0].item())


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (well(), {"particles": 10**10}, "particles in 1 states need about"),
        (well(), {"particles": 5}, "particles must be"),
        (well(), {"seed": -1}, "seed must be"),
        (lambda y, t: None, {}, "model must be"),
        (nn.CosineSimilarity(-1), {}, "made 0 calls"),
    ],
)
def test_bad_arguments(model, options, message):
    with pytest.raises(ValueError, match=message):
        check(model, [[0.0]], [0.0], **options)


def test_the_particles_do_not_step_over_a_band_of_the_state():
    def drift(t, x):
        return torch.cat([1 + 0 * x[..., :1], ((x[..., :1] - 3.37).abs() < 0.05).to(x.dtype) / 0.1], -1)

    sensor = pf.GaussianSensor(lambda t, x: x[..., 1:], 0.1)
    model = pf.ProjectionFilter(pf.SDE(drift, [0.0, 0.01]), sensor, pf.Prior([0.0, 0.0], 0.02))
    result = pf.check(model, [[1.0]], [9.0], t0=0.0, particles=512, progress=False)
    close(result.log_likelihood.sum(), -0.5 * math.log(2 * math.pi * (0.1**2 + 0.02**2 + 9 * 0.01**2)), 0.05)
