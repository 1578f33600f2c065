"""The default solver against exact answers, and against dopri5 on the flow in ν."""

import dataclasses
import math

import numpy as np
import pytest
import scipy.integrate
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchpf as pf
from experiments.shared import problems
from tests.support import NAN, REFERENCE, Linear, close, gradients, ragged, well
from torchpf._solvers.default import explicit, exponential

both_ways = pytest.mark.parametrize(
    "ready", [lambda model: model, pf.ProjectionFilter.compile], ids=["eager", "compiled"]
)


def scalar(drift, diffusion=0.5, prior=(0.3, 0.4), **options):
    sensor = pf.GaussianSensor(lambda t, x, *u: x, 0.3)
    return pf.ProjectionFilter(pf.SDE(drift, diffusion), sensor, pf.Prior([prior[0]], prior[1]), **options)


def counted(function, calls):
    return lambda *arguments: calls.append(1) or function(*arguments)


@given(st.integers(1, 5), st.integers(1, 3), st.integers(0, 1000), st.floats(-6, 7))
def test_a_linear_model_is_exact_at_any_gap(d, w, seed, decades):
    torch.manual_seed(seed)
    system = Linear.random(d, 2, w, seed)
    system.A -= np.eye(d) * max(0, np.linalg.eigvals(system.A).real.max() + 0.1)
    y, t = torch.randn(3, 2), torch.tensor([0.3, 10**decades, 0.2]).cumsum(0)
    out, exact = system.model(pf.Solver())(y, t, t0=0), system.kalman(y, t)
    for found, expected in zip((out.step_log_likelihood, out.mean, out.covariance), exact, strict=False):
        close(found, expected, 1e-9)


@both_ways
def test_a_slow_state_keeps_its_digits_beside_a_fast_one(ready):
    rates = torch.tensor([1e9, 1e-3])
    model = pf.ProjectionFilter(
        pf.SDE(lambda t, x: -rates * x, 1.0), pf.GaussianSensor(lambda t, x: x, 1.0), pf.Prior([1, 1], 1)
    )
    out, decay = ready(model)([[NAN, NAN]], [1.0], t0=0), (-rates).exp()
    close(out.mean[0], decay, 1e-13)
    close(out.std[0] ** 2 / (decay**2 - (-2 * rates).expm1() / (2 * rates)), [1, 1], 1e-12)


@pytest.mark.parametrize(
    ("drift", "linear"),
    [
        (lambda t, x, u: (u.exp() - x) / u.cos() + 2 * t, True),
        (lambda t, x, u: torch.where(u > 0, -x, x.flip(-1) @ torch.ones(1, 1)), True),
        (lambda t, x, u: -x * t, False),
        (lambda t, x, u: -x.clamp(max=1e6), False),
        (lambda t, x, u: -x + (x > 50), False),
        (lambda t, x, u: 1 / (5 + x), False),
        (lambda t, x, u: -x + torch.tensor(x.tolist()).sin(), False),
        (lambda t, x, u: -x + torch.from_numpy(np.sin(x.detach().numpy())), False),
        (lambda t, x, u: -x + x.detach().floor() * 1e-9, False),
    ],
)
def test_only_what_is_linear_everywhere_is_taken_for_linear(drift, linear):
    calls, arguments = [], {"y": [[0.5]], "t": [1.0], "t0": 0, "inputs": [0.4]}
    out = scalar(counted(drift, calls))(**arguments)
    assert (len(calls) <= 3) == linear
    close(out.log_likelihood, scalar(drift, solver=REFERENCE)(**arguments).log_likelihood, 1e-5)


@pytest.mark.parametrize("name", ["well_squared", "well_precise", "benes", "heavy_tails", "duffing", "van_der_pol"])
def test_likelihood_and_gradient_are_those_of_the_flow(name):
    problem, scales = problems.named([name])[name], torch.tensor([1.1, 0.9, 1.0], requires_grad=True)
    y, t = problem.data(4, 3)
    found, expected = (problem.scaled(scales).model(solver=s)(y, t, t0=0) for s in (pf.Solver(), REFERENCE))
    assert (found.step_log_likelihood - expected.step_log_likelihood).abs().mean() < 2e-5
    found, expected = (torch.autograd.grad(out.log_likelihood.sum(), scales)[0] for out in (found, expected))
    assert (found - expected).norm() < 1e-3 * expected.norm()


@pytest.mark.parametrize(("rate", "gaps"), [(2, 4), (0.1, 4), (1, 25), (1, 100)])
def test_a_network_that_starts_at_zero_gets_its_gradient(rate, gaps):
    drift, (y, t) = pf.HybridDrift(1, lambda t, x: -rate * x, hidden=[4]), ragged(1)
    found, expected = (
        gradients(scalar(drift, solver=s)(y, gaps * t).log_likelihood.sum(), drift) for s in (pf.Solver(), REFERENCE)
    )
    assert (found - expected).norm() < 1e-3 * expected.norm()


@pytest.mark.parametrize(("method", "order"), [(explicit, 5), (exponential, 2)])
def test_each_method_has_its_order_and_its_estimate_bounds_its_error(method, order, monkeypatch):
    step, estimates = method.step, []

    def accepted(*arguments):
        trial = step(*arguments)
        estimates.append(trial.error.item() * 2e-5)
        return trial._replace(error=trial.error * 0, lasting_error=trial.error * 0)

    def error(h):
        model = scalar(lambda t, x: t.sin() - x**3, lambda t, x: 0.5 + 0.1 * x.cos())
        found = model([[NAN]], [1 + h], t0=1)
        model.solver = pf.Solver("dopri8", rtol=1e-13, atol=1e-13)
        return (found.std / model([[NAN]], [1 + h], t0=1).std - 1).abs().item()

    for module in (explicit, exponential):
        monkeypatch.setattr(module, "step", accepted)
    coarse, fine = error(0.04), error(0.02)
    assert math.log2(coarse / fine) == pytest.approx(order + 1, abs=0.4)
    assert fine < 3 * estimates[1]


def test_a_cycle_whose_amplitude_starts_at_zero_gets_its_gradient():
    size, rate = torch.zeros((), requires_grad=True), 2 * math.pi
    mean = scalar(lambda t, x: size * (rate * t).cos() - 0.1 * x)([[NAN]], [1.0], t0=0).mean
    close(torch.autograd.grad(mean, size)[0], 0.1 * (1 - math.exp(-0.1)) / (0.01 + rate**2), 1e-4)


def test_a_drift_may_take_one_time_for_all_nodes():
    close(scalar(lambda t, x: t.flatten()[0] + 0 * x)([[NAN]], [2.0], t0=0).mean, [[2.3]], 1e-12)


@pytest.mark.parametrize(("dtype", "size"), [(torch.float64, 1e35), (torch.float32, 1e12)])
def test_a_linear_model_may_have_huge_states(dtype, size):
    out = scalar(lambda t, x: size - x, size / 10, (0.0, size / 5))(torch.full((1, 1), NAN, dtype=dtype), [1.0], t0=0)
    decay = math.exp(-1)
    close(torch.cat([out.mean, out.std]) / size, [[1 - decay], [(0.035 * decay**2 + 0.005) ** 0.5]], 1e-6)


def test_float32_follows_a_narrow_density_far_from_zero():
    model, y = scalar(lambda t, x: -(100 * (x - 300)).tanh() / 50, 0.01, (300.0, 0.01)), torch.full((3, 1), NAN)
    single, double = (model(y.to(dtype), torch.arange(3.0)).std for dtype in (torch.float32, torch.float64))
    close(single / double, 1 + 0 * double, 5e-3)


@both_ways
def test_kinks_in_an_input_are_resolved(ready):
    model, u = ready(scalar(lambda t, x, u: (3 * u).clamp(-1, 1) + 0 * x, hold="linear")), torch.randn(200, 2, 1)
    integral = torch.nn.functional.huber_loss(3 * u, 0 * u, reduction="none").diff(dim=1) / (3 * u).diff(dim=1)
    close(model(u * NAN, [0.0, 1.0], inputs=u).mean[:, 1:], 0.3 + integral, 1e-4)


def test_dry_friction_is_crossed():
    calls = []
    out = scalar(counted(lambda t, x: -0.5 * x.sign(), calls), 0.3)([[NAN]], [6.0], t0=0)
    # The outer nodes alone give the slope, −0.5 / (√3 σ), and the middle one slides along the jump.
    close(torch.cat([out.mean[0], out.std[0]]), [0, 0.09 * 3**0.5], 5e-3)
    assert len(calls) < 10_000  # a sixth of what max_steps allows


def robertson(x, stack):
    a, b, c = x
    slow, back, fast = 0.04 * a, 1e4 * b * c, 3e7 * b * b
    return stack([back - slow, slow - back - fast, fast])


@both_ways
def test_robertsons_reactions_have_radaus_mean_and_spread(ready):
    def solved(start):
        return scipy.integrate.solve_ivp(
            lambda t, x: robertson(x, np.array), (0, 40), start, "Radau", rtol=1e-11, atol=1e-16
        ).y[:, -1]

    sde = pf.SDE(lambda t, x: robertson(x.unbind(-1), lambda rates: torch.stack(rates, -1)), 0.0)
    model = pf.ProjectionFilter(
        sde, pf.GaussianSensor(lambda t, x: x[..., :1], 0.01), pf.Prior([1, 0, 0], [1e-4, 1e-9, 1e-9])
    )
    out, (low, high) = ready(model)([[NAN]], [40.0], t0=0), (solved([1 + k * 1e-4, 0, 0]) for k in (-1, 1))
    close(out.mean[0] / torch.tensor(solved([1, 0, 0])), [1, 1, 1], 1e-5)
    close(out.std[0] / torch.tensor(high - low) * 2, [1, 1, 1], 2e-3)


@pytest.mark.parametrize("rate", [1e3, 1e9])
def test_a_stiff_model_settles_at_its_stationary_density_in_few_steps(rate):
    calls = []
    out = scalar(counted(lambda t, x: -rate * (x + x**3), calls), rate**0.5)([[NAN]], [1e3], t0=0)
    close(torch.cat([out.mean[0], out.std[0] ** 2]), [0, (7**0.5 - 1) / 6], 1e-5)  # 2v + 6v² = 1
    assert len(calls) < 300


def test_a_density_that_straddles_two_wells_comes_to_rest_over_a_long_gap():
    calls = []
    out = scalar(counted(lambda t, x: x - x**3, calls), 0.7, (0.3, 0.8))([[NAN]], [1e6], t0=0)
    close(torch.cat([out.mean[0], out.std[0] ** 2]), [0, (1 + 3.94**0.5) / 6], 1e-5)  # 6v² − 2v = 0.49
    assert len(calls) < 2000


def test_a_stiff_state_follows_its_forcing():
    out = scalar(lambda t, x: 1e3 * (t.cos() - x))([[NAN]], [10.0], t0=0)
    close(out.mean, [[(1e6 * math.cos(10) + 1e3 * math.sin(10)) / (1e6 + 1)]], 1e-6)


def test_a_state_without_noise_decays_over_a_long_gap_in_few_steps():
    calls = []
    out = scalar(counted(lambda t, x: -x - x**3, calls), 0.0)([[0.0]], [1e4], t0=0)
    close(out.log_likelihood, -math.log(0.3 * math.sqrt(2 * math.pi)), 1e-12)
    assert len(calls) < 400


def test_a_precise_reading_does_not_slow_it_down():
    def calls(std):
        found = []
        drift = counted(lambda t, x: torch.stack([x[..., 1], -x[..., 0].sin()], -1), found)
        sensor, t = pf.GaussianSensor(lambda t, x: x[..., :1], std), torch.arange(10) / 10
        pf.ProjectionFilter(pf.SDE(drift, [0, 0.5]), sensor, pf.Prior([1, 0], 0.3))(t.cos().unsqueeze(-1), t)
        return len(found)

    assert calls(1e-9) <= calls(1e-3) + 6 < 3 * calls(0.1)


@both_ways
@pytest.mark.parametrize("days", [1, 2, 7])
def test_a_daily_cycle_is_seen_between_readings_that_are_whole_days_apart(ready, days):
    def cycle(t, x):
        return (2 * math.pi * t).sin().square() + 0 * x

    close(ready(scalar(cycle))([[NAN]], [days], t0=0).mean, [[0.3 + days / 2]], 1e-4)
    close(ready(scalar(lambda t, x: 0 * x, cycle))([[NAN]], [days], t0=0).std ** 2, [[0.16 + days * 3 / 8]], 1e-4)


@both_ways
def test_a_sequence_does_not_depend_on_its_batch(ready):
    model, y, t = ready(scalar(lambda t, x, u: u * (x - x**3))), torch.randn(40, 3, 1), torch.arange(3.0)
    inputs = torch.logspace(-2, 1.5, 40).unsqueeze(-1)
    together = model(y, t, inputs=inputs).log_likelihood
    for b in (0, 20, 39):
        close(together[b], model(y[b], t, inputs=inputs[b]).log_likelihood, 1e-11)


@both_ways
def test_trials_that_run_into_nan_leave_the_gradient_finite_and_right(ready):
    class Logarithm(nn.Module):
        def __init__(self):
            super().__init__()
            self.pull = pf.Positive(1.0)

        def forward(self, t, x, u):
            return -self.pull.value * u * (x + 0.01).log()

    drift, arguments = Logarithm(), {"y": torch.ones(2, 1, 1), "t": [40.0], "t0": 0, "inputs": [[0.01], [9.0]]}
    models = (
        ready(scalar(drift, 0.1, (90.0, 1.0))),
        scalar(drift, 0.1, (90.0, 1.0), solver=dataclasses.replace(REFERENCE, rtol=1e-7, atol=1e-7)),
    )
    found, expected = (gradients(model(**arguments).log_likelihood.sum(), drift) for model in models)
    close(found, expected, 1e-3)


def test_a_drift_that_torch_compiles_stays_compiled():
    runs = []

    def backend(graph, _):
        return lambda *arguments: runs.append(1) or graph(*arguments)

    drift = torch.compile(lambda t, x: -x - x**3, backend=backend, fullgraph=True)
    for _ in range(2):
        runs.clear()
        close(*(scalar(f)([[0.5]], [1.0], t0=0).mean for f in (drift, lambda t, x: -x - x**3)), 1e-5)
        assert len(runs) > 5


def test_the_other_families_take_dopri5():
    y, t = ragged(1, (4, 2))
    close(well("gram")(y, t).mean, well("gram", solver=pf.Solver("dopri5"))(y, t).mean, 0)


def test_its_smoother_is_that_of_the_named_methods():
    y, t = ragged(1)
    found, expected = well().smooth(y, t), well(solver=REFERENCE).smooth(y, t)
    close(torch.cat([found.mean, found.std]), torch.cat([expected.mean, expected.std]), 1e-5)
