"""`simulate` without `steps`, against closed forms and scipy's solvers."""

import math

import numpy as np
import pytest
import scipy.integrate
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchpf as pf
from tests.support import Linear, close


def ends(sde, start, gap, count, std=1e-12, **options):
    model = pf.ProjectionFilter(sde, pf.GaussianSensor(lambda t, x, *u: x[..., :1], 1.0), pf.Prior(start, std))
    return pf.simulate(model, [0.0, gap], count, **options).x[:, 1]


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(1, 3), st.floats(-3, 6))
def test_a_linear_model_has_its_exact_moments_after_any_gap(seed, sources, log_gap):
    torch.manual_seed(seed)
    system, count = Linear.random(w=sources, seed=seed), 20_000
    system.A = system.A - np.eye(3) * max(0, np.linalg.eigvals(system.A).real.max() + 0.1)
    F, Q = system.transition(10**log_gap)
    root = torch.linalg.cholesky(torch.tensor(F @ system.cov @ F.T + Q))
    x = pf.simulate(system.model(), [10**log_gap], count, t0=0).x[:, 0] - torch.tensor(F @ system.mean)
    white = torch.linalg.solve_triangular(root, x.T, upper=False)
    close(white.mean(1), torch.zeros(3), 5 / count**0.5)
    close(white.cov(), torch.eye(3), 7 / count**0.5)


@pytest.mark.parametrize(("rate", "gap"), [(1.0, 6.0), (1e5, 27.0)])
def test_a_nonlinear_model_reaches_its_stationary_law_however_stiff(rate, gap):
    x = ends(pf.SDE(lambda t, x: -rate * x - x**3, 1.0), [2.0], gap, 2000)
    grid = torch.linspace(-6, 6, 2001) / rate**0.5
    std = ((-rate * grid**2 - grid**4 / 2).softmax(0) @ grid**2).sqrt()
    close(torch.stack([x.mean(), x.std()]) / std, [0, 1], 0.06)


def test_robertsons_stiff_reactions():
    def rates(a, b, c):
        return [1e4 * b * c - 0.04 * a, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2]

    right = scipy.integrate.solve_ivp(lambda t, x: rates(*x), (0, 1e3), [1, 0, 0], "Radau", rtol=1e-9, atol=1e-13).y
    x = ends(pf.SDE(lambda t, x: torch.stack(rates(*x.unbind(-1)), -1), 0.0), [1.0, 0, 0], 1e3, 1)
    close(x[0] / torch.tensor(right[:, -1]), torch.ones(3), 1e-3)


def test_multiplicative_noise_gives_a_log_normal():
    x = ends(pf.SDE(lambda t, x: 0.2 * x, lambda t, x: 0.8 * x), [1.0], 2.0, 4000).log()
    close(torch.stack([x.mean(), x.std()]), [2 * (0.2 - 0.32), 0.8 * 2**0.5], 0.04)


def test_noise_that_acts_through_a_curve_is_resolved():
    """The drift's own steps are exact here, so they show no error."""
    sde = pf.SDE(lambda t, x: torch.cat([x[..., 1:].cos(), 0 * x[..., 1:]], -1), [0.0, 2.0])
    x = ends(sde, [0.0, 0.0], 3.0, 1000)[:, 0]
    s = (torch.arange(600) + 0.5) / 200
    early, lag = s.minimum(s[:, None]), (s - s[:, None]).abs()
    mean, square = (-2 * s).exp().mean() * 3, ((-2 * lag).exp() * (1 + (-8 * early).exp()) / 2).mean() * 9
    close(torch.stack([x.mean(), x.std()]), [mean, (square - mean**2).sqrt()], 0.06)


@pytest.mark.parametrize(
    ("drift", "right"),
    [
        (lambda t, x: 10.0 * ((t > 73.1) & (t < 73.4)) + 0 * x, 3),
        (lambda t, x: (-(((t - 41) / 0.2) ** 2)).exp() + 0 * x, 0.2 * math.pi**0.5),
        (lambda t, x: (0.2 * math.pi * t).cos() + 0 * x, 0),
        (lambda t, x: torch.where(x > 1.5, 0.01, 1.0) + 0 * x, 1.5 + 0.01 * 118.5),
    ],
    ids=["step", "bump", "cycle", "switch"],
)
def test_no_pulse_cycle_or_switch_is_passed_over(drift, right):
    close(ends(pf.SDE(drift, 0.0), [0.0], 120.0, 1)[0, 0], right, 2e-3)


def test_a_path_that_blows_up_is_an_error():
    with pytest.raises(ValueError, match=r"sequence 0 is not finite at step 1\. It blows up"):
        ends(pf.SDE(lambda t, x: x**2, 0.0), [1.0], 2.0, 1)


def test_given_steps_are_heuns():
    close(ends(pf.SDE(lambda t, x: -x, 0.0), [1.0], 1.0, 1, steps=2)[0, 0], (1 - 0.5 + 0.125) ** 2, 1e-9)


@pytest.mark.parametrize("band", [lambda x: (x - 3.37).abs() < 0.01, lambda x: (x > 3.36) & (x < 3.38)])
@pytest.mark.parametrize("noise", [0.0, 0.03])
def test_paths_spend_the_right_time_in_a_narrow_band_of_the_state(band, noise):
    def drift(t, x):
        return torch.cat([1 + 0 * x[..., :1], band(x[..., :1]).to(x.dtype) / 0.02], -1)

    stay = ends(pf.SDE(drift, [noise, 0.0]), [0.0, 0.0], 10.0, 200, std=[0.2, 1e-6])[:, 1]
    behind = noise**2 / 2 / 0.02  # how far back the noise carries a path against its drift, in widths of the band
    std = (2 * behind - 2 * behind**2) ** 0.5
    close(torch.stack([stay.mean(), stay.std()]), [1, std], 1e-3 + 0.25 * std)


def test_a_state_known_to_be_zero_is_never_drawn_below_it():
    sde = pf.SDE(lambda t, x: torch.cat([0 * x[..., :1], 1 - x[..., :1] ** 1.5], -1), 0.0)
    model = pf.ProjectionFilter(sde, pf.GaussianSensor(lambda t, x: x, 1.0), pf.Prior([0.0, 0.0], [0.0, 1.0]))
    x = pf.simulate(model, [0.0, 2.0], 20).x
    assert not x[..., 0].any()
    close(x[:, 1, 1] - x[:, 0, 1], torch.full((20,), 2.0), 1e-6)
