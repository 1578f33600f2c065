"""Priors that know some states exactly, and priors whose mean is a function."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import distributions as D
from torch import nn

import torchpf as pf
from tests.support import NAN, Linear, close

TIMES, READINGS = [0.0, 0.4, 1.0, 2.5], [[0.3], [0.9], [0.1], [0.6]]


def oscillator(noise, std):
    A = np.array([[-0.2, 1.0], [-2.0, -0.3]])
    return Linear(A, noise * np.eye(2), np.eye(2)[:1], 0.04 * np.eye(1), np.array([1.0, 0.0]), np.diag(std) ** 2)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("noise", "std"), [(0.0, [0, 0]), (0.0, [0, 0.7]), (0.5, [0, 0]), (0.5, [0.3, 0])])
def test_a_singular_prior_gives_the_kalman_filter(noise, std, dtype):
    problem, y = oscillator(noise, std), torch.tensor(READINGS, dtype=dtype)
    log_likelihood, mean, covariance, *_ = problem.kalman(READINGS, TIMES)
    model = problem.model(pf.Solver())
    for prior in (None, pf.Prior(problem.mean, std)):
        out, tolerance = model(y, TIMES, prior=prior), 1e-5 if dtype == torch.float32 else 1e-11
        close(out.step_log_likelihood, log_likelihood, tolerance)
        close(out.mean, mean, tolerance)
        close(out.covariance, covariance, tolerance)


def test_a_mixture_takes_a_state_known_exactly_without_a_warning():
    problem = oscillator(0.0, [0, 0.7])
    sde = pf.SDE(lambda t, x: x @ torch.tensor(problem.A).T + 1e-12 * x.sin(), 0.0)
    model = pf.ProjectionFilter(sde, problem.model().sensor, pf.Prior(problem.mean, [0, 0.7]), components=4)
    close(model(READINGS, TIMES).log_likelihood, problem.kalman(READINGS, TIMES)[0].sum(), 1e-2)


SENSORS = {
    "student": lambda level, unit: D.StudentT(4.0, level, 0.2 * unit),
    "log-normal": lambda level, unit: D.LogNormal(level.log(), 0.3),
    "weibull": lambda level, unit: D.Weibull(level, 3.0),
}


@pytest.mark.parametrize("unit", [1.0, 1e-9])
@pytest.mark.parametrize("other", [0.0, 0.5])
@pytest.mark.parametrize("name", SENSORS)
def test_any_sensor_has_the_gradient_of_the_solved_curve(name, other, unit):
    rate, y, t = torch.tensor(0.4, requires_grad=True), torch.tensor(READINGS) * unit, torch.tensor(TIMES)
    sde, sensor = pf.SDE(lambda t, x: -rate * x, 0.0), lambda t, x: SENSORS[name](x[..., :1], unit)
    model = pf.ProjectionFilter(sde, sensor, pf.Prior([unit, 0.0], [0.0, other]))
    found, right = model(y, t).log_likelihood, SENSORS[name](unit * (-rate * t).exp(), unit).log_prob(y[:, 0]).sum()
    close(found, right, 1e-5)
    close(*(torch.autograd.grad(value, rate)[0] for value in (found, right)), 1e-4)


def test_a_sensor_of_a_known_and_an_unknown_state_has_the_gradient_in_both():
    mean = nn.Parameter(torch.tensor([0.5, -0.2]))
    sensor = lambda t, x: D.Gumbel(x[..., :1] * x[..., 1:].exp(), 0.5)  # noqa: E731
    out = pf.ProjectionFilter(pf.SDE(lambda t, x: 0 * x, 0.0), sensor, pf.Prior(mean, [0.0, 0.3]))([[0.9]], [0.0])
    z, weights = map(torch.tensor, np.polynomial.hermite_e.hermegauss(60))
    right = (D.Gumbel(mean[0] * (mean[1] + 0.3 * z).exp(), 0.5).log_prob(torch.tensor(0.9)).exp() @ weights).log()
    close(*(torch.autograd.grad(value, mean)[0] for value in (out.log_likelihood, right)), 1e-3)


@pytest.mark.parametrize("options", [{"solver": pf.Solver("dopri5")}, {"solver": pf.Solver("rk4")}, {"degree": 4}])
def test_solvers_in_log_cholesky_coordinates_refuse_a_state_known_exactly(options):
    sde, sensor = pf.SDE(lambda t, x: -x, 0.5), pf.GaussianSensor(lambda t, x: x, 0.2)
    with pytest.raises(ValueError, match="known exactly"):
        pf.ProjectionFilter(sde, sensor, pf.Prior([1.0], 0.0), **options)(READINGS, TIMES)


@pytest.mark.parametrize(
    ("noise", "dtype"), [([0, 2.0], torch.float64), ([0, 2.0], torch.float32), (0.0, torch.float64)]
)
def test_a_dosed_compartment_compiles_and_its_smoother_has_the_right_gradient(noise, dtype):
    """The gut is known exactly, and each dose leaves its width far below its rounding."""
    rate, t, u = torch.tensor(1.2, requires_grad=True), torch.arange(0.0, 24, 4), torch.full((6, 1), 100.0)

    def drift(t, x, u):
        absorbed, blood = rate.to(x) * x[..., :1], x[..., 1:]
        return torch.cat([-absorbed, absorbed - 30 * blood / (50 + blood)], -1)

    sde, y = pf.SDE(drift, noise, jump=lambda t, x, u: x + u * x.new_tensor([1.0, 0])), 100 + 10 * torch.randn(6, 1)
    model = pf.ProjectionFilter(sde, pf.GaussianSensor(lambda t, x, u: x[..., 1:], 5.0), pf.Prior([0.0, 10.0], 0.0))
    with torch.no_grad():
        ends = [(rate.add_(step), model.smooth(y, t, inputs=u).mean.sum())[1] for step in (1e-3, -2e-3)]
        rate.add_(1e-3)
    model = model.compile() if noise else model
    total = model.smooth(y.to(dtype), t, inputs=u, differentiable=True).mean.sum()
    close(torch.autograd.grad(total, rate)[0], (ends[0] - ends[1]) / 2e-3, 1e-4)


def test_a_steady_state_of_states_known_exactly_compiles():
    def drift(t, x, u):
        level, effect = x.split(1, -1)
        return torch.cat([-0.1 * level, 0.1 * (1 - level**1.5 / (30**1.5 + level**1.5) - effect)], -1)

    table = pd.DataFrame({"TIME": [0, 12], "AMT": [100, 0], "SS": [1, 0], "II": [24, 0], "DV": [None, 0.5]})
    sde, data = pf.SDE(drift, 0.0, doses=pf.Doses(), low=0.0), pf.from_nonmem(table)
    model = pf.ProjectionFilter(sde, pf.GaussianSensor(lambda t, x, u: x[..., 1:], 0.1), pf.Prior([0.0, 1.0], 0.0))
    with torch.no_grad():
        level = model.compile()(data.y, data.t, inputs=data.inputs).mean[0, 1, 0]
    close(level, 100 * np.exp(-1.2) / (1 - np.exp(-2.4)), 1e-5)


def baseline_model():
    start = pf.Parametric(lambda t, x, u, level: torch.cat([level * u, t], -1), {"level": 2.0})
    sensor = pf.GaussianSensor(lambda t, x, u: x[..., :1], 0.2)
    return pf.ProjectionFilter(pf.SDE(lambda t, x, u: -x, 0.3), sensor, pf.Prior(start, [0.1, 0.0]))


def test_a_function_gives_each_sequence_its_own_mean_and_is_learned():
    model, y, u = baseline_model(), torch.randn(2, 3, 1), torch.rand(2, 3, 1)
    t, level = torch.tensor([[1.0, 2, 3], [0.5, 1, NAN]]), model.prior.mean.level
    plain = pf.Prior(torch.cat([level.value * u[:, 0], t[:, :1]], -1), [0.1, 0.0])
    found, right = (model(y, t, inputs=u, prior=prior) for prior in (None, plain))
    close(found.mean, right.mean, 1e-12)
    close(*(torch.autograd.grad(out.log_likelihood.sum(), level.log_value)[0] for out in (found, right)), 1e-12)


def test_simulation_starts_from_the_function():
    drawn = pf.simulate(baseline_model(), [1.5, 2.0], 2000, inputs=torch.full((2000, 1), 3.0))
    close(drawn.x[:, 0].mean(0), [6.0, 1.5], 0.005)


def test_a_function_needs_the_number_of_states_and_a_first_row():
    with pytest.raises(ValueError, match="an entry for each state"):
        pf.Prior(lambda t, x: x, 0.0)
    with pytest.raises(ValueError, match="sequence 1 is all padding"):
        baseline_model()(torch.zeros(2, 1, 1), [[0.0], [NAN]], inputs=torch.ones(2, 1))
    sensor, prior = pf.GaussianSensor(lambda t, x: x, 1.0), pf.Prior(lambda t, x: x.new_ones(3), [1.0, 1.0])
    with pytest.raises(ValueError, match=r"prior's mean must return shape \(..., 2\)"):
        pf.ProjectionFilter(pf.SDE(lambda t, x: x, 0.0), sensor, prior)([[0.0, 0.0]], [0.0])
