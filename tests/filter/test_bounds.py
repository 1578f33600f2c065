"""Bounded states, against diffusions whose moments are known and against dense quadrature."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import LogNormal, Normal, Poisson

import torchpf as pf
from tests.support import NAN, Linear, close, gradients, ragged

both_ways = pytest.mark.parametrize(
    "ready", [lambda model: model, pf.ProjectionFilter.compile], ids=["eager", "compiled"]
)
INF = math.inf


def build(drift, noise, mean, std, sensor=None, solver=pf.Solver(), **bounds):  # noqa: B008
    sensor = sensor or pf.GaussianSensor(lambda t, x: x[..., :1], 0.2)
    return pf.ProjectionFilter(pf.SDE(drift, noise, **bounds), sensor, pf.Prior(mean, std), solver=solver)


def cir(sigma=0.9, d=1, **options):
    return build(lambda t, x: 0.2 - x, lambda t, x: sigma * x.sqrt(), [0.5] * d, 0.1, low=0.0, **options)


@both_ways
@pytest.mark.parametrize(("sigma", "d", "tolerance"), [(0.3, 1, 1e-4), (1.5, 1, 1e-3), (0.9, 2, 1e-2), (0.3, 4, 1e-2)])
def test_square_root_noise_has_its_moments_even_where_it_reaches_zero(ready, sigma, d, tolerance):
    out, fade = ready(cir(sigma, d))([[NAN]], [2.0], t0=0), math.exp(-2)
    variance = 0.01 * fade**2 + sigma**2 * (0.5 * fade * (1 - fade) + 0.1 * (1 - fade) ** 2)
    close(out.mean, [[0.2 + 0.3 * fade] * d], 1e-5)
    close(out.covariance[0] / variance, torch.eye(d), tolerance)


@both_ways
@pytest.mark.parametrize("start", [0.02, 0.5, 0.9])
def test_a_fraction_has_the_moments_of_wright_and_fisher(ready, start):
    model = build(lambda t, x: 0 * x, lambda t, x: 0.5 * (x * (1 - x)).sqrt(), [start], 0.01, low=0, high=1)
    out, most = ready(model)([[NAN]], [1.0], t0=0), start * (1 - start)
    close(torch.cat([out.mean[0] / start, out.std[0] ** 2 / (most - (most - 1e-4) * math.exp(-0.25))]), [1, 1], 3e-3)


@given(st.sampled_from([(2, INF), (-INF, 5), (2, 5)]), st.floats(2.01, 4.99), st.floats(-4, 0))
def test_a_posterior_is_a_density_inside_the_bounds_with_the_filters_moments(limits, mean, decades):
    (low, high), std = limits, 0.7 * min(mean - 2, 5 - mean) * 10**decades
    posterior = build(torch.add, 1.0, [mean], std, low=low, high=high)([[NAN]], [0.0]).posterior
    u = torch.linspace(-8, 8, 4001)
    x = posterior.quantile(Normal(0, 1).cdf(u)).flatten()
    weights = Normal(0, 1).log_prob(u).softmax(0)
    close(torch.stack([weights @ (x - mean), (weights @ (x - mean) ** 2).sqrt()]) / std, [0, 1], 1e-5)
    density = posterior.log_prob(x.view(-1, 1, 1)).exp().flatten()
    close(torch.trapezoid(density, x), 1, 1e-4)
    close(posterior.marginal_density(0, x)[0], density, 1e-6)
    assert low < x.min() <= x.max() < high
    assert posterior.log_prob(torch.tensor([[1.0 if low > 0 else 6.0]])) == -INF


def test_distant_bounds_change_nothing():
    system, (y, t) = Linear.random(), ragged()
    free, model = system.model(), system.model()
    model.sde = pf.SDE(free.sde.drift, system.G, low=[-1e7, -INF, -1e7], high=[INF, 1e7, 1e7])
    close(model(y, t).log_likelihood, free(y, t).log_likelihood, 1e-5)
    close(model.smooth(y, t).covariance, free.smooth(y, t).covariance, 1e-5)


@pytest.mark.parametrize("count", [0, 3, 40])
def test_a_count_updates_a_log_normal_state_exactly(count):
    out = build(torch.add, 1.0, [4.0], 5.0, lambda t, x: Poisson(x), low=0)([[count]], [0.0])
    x, spread = torch.linspace(1e-4, 200, 400_001), math.log1p(25 / 16)
    joint = LogNormal(math.log(4) - spread / 2, spread**0.5).log_prob(x) + Poisson(x).log_prob(torch.tensor(count))
    weights = joint.softmax(0)
    close(out.log_likelihood, joint.logsumexp(0) + (x[1] - x[0]).log(), 1e-4)
    close(torch.cat([out.mean[0], out.std[0] ** 2]), [weights @ x, weights @ (x - weights @ x) ** 2], 1e-3)


@both_ways
@pytest.mark.parametrize("solver", [pf.Solver(), pf.Solver("dopri5"), pf.Solver("rk4", steps=8)])
def test_everything_stays_inside_though_the_readings_do_not(ready, solver):
    def checked(function):
        def call(t, x):
            seen.append(x.detach().min().item()) if seen is not None else None
            return function(x)

        return call

    seen, size, (y, t) = None if ready is pf.ProjectionFilter.compile else [], pf.Positive(0.5), ragged(1)
    sensor = pf.GaussianSensor(checked(lambda x: x), 0.2)
    model = ready(
        build(checked(lambda x: 0.2 - x), checked(lambda x: size.value * x.sqrt()), [0.3], 0.3, sensor, solver, low=0)
    )
    out, smoothed = model(y / 3, t), model.smooth(y / 3, t)
    results = out.mean, smoothed.mean, out.posterior.sample((99,)), model.sample_paths(y / 3, t, samples=99)
    results += (
        out.posterior.quantile(0.001),
        model.forecast(out.state, [9.0]).mean,
        pf.simulate(model, t[0], 99, steps=9).x,
    )
    assert all(x.min() > 0 for x in results)
    assert seen is None or min(seen) > 0
    assert gradients(out.log_likelihood.sum(), size).isfinite().all()
    for ax in (pf.plot_states(smoothed), pf.plot_states(out)):
        assert ax.collections[0].get_paths()[0].vertices[:, 1].min() > 0
        ax.figure.clear()


@pytest.mark.parametrize(("reading", "std"), [(-3.0, 0.01), (0.0, 0.05), (2.0, 0.01), (-1.0, 1e4)])
def test_a_sharp_reading_past_a_bound_leaves_the_state_at_it_and_a_vague_one_changes_nothing(reading, std):
    out = build(torch.add, 1.0, [0.5], 0.5, pf.GaussianSensor(lambda t, x: x, std), low=0)([[reading]], [0.0])
    expected = {-3.0: (0, 0), 0.0: (0.04, 0.03), 2.0: (2, 0.01), -1.0: (0.5, 0.5)}[reading]  # a half-normal, for 0
    close(torch.cat([out.mean[0], out.std[0]]), expected, 3e-3)


def test_gradients_are_those_of_the_values():
    def total(pull, size, start):
        noise, sensor = lambda t, x: size * (x * (2 - x)).sqrt(), pf.GaussianSensor(lambda t, x: x, 0.2)
        model = build(lambda t, x: pull * (0.3 - x), noise, start, 0.2, sensor, pf.Solver("rk4"), low=0, high=2)
        return model([[0.1], [-0.1], [0.9]], [0.0, 0.2, 0.4]).log_likelihood

    assert torch.autograd.gradcheck(total, [torch.tensor(x, requires_grad=True) for x in (0.7, 0.4, [0.5])])


@both_ways
@pytest.mark.parametrize("low", [0, 1])
def test_a_state_may_decay_to_its_bound_or_be_reset_to_it(ready, low):
    def drift(t, x):
        return torch.stack([low - x[..., 0], x[..., 0] - low], -1)

    model = ready(
        build(drift, 0.0, [low + 1.0, 0.0], [0.3, 1e-6], low=[low, 0], jump=lambda t, x: x * x.new_tensor([1.0, 0]))
    )
    out = model(torch.full((4, 1), NAN), [1.0, 2.0, 300.0, 301.0], t0=0)
    close(out.mean[:, 1], [1 - math.exp(-1), math.exp(-1) - math.exp(-2), math.exp(-2), 0], 1e-5)


@pytest.mark.parametrize("solver", [pf.Solver(), pf.Solver("rk4")])
def test_a_drift_that_pushes_through_a_bound_fails(solver):
    with pytest.raises(pf.FilterError, match="passed low or high"):
        build(lambda t, x: -1 + 0 * x, 0.1, [0.5], 0.1, solver=solver, low=0)([[NAN]], [1.0], t0=0)


@pytest.mark.parametrize(
    ("bounds", "degree", "message"),
    [
        ({"low": 2, "high": [3, 1]}, 2, "low must be below high, but for state 1"),
        ({"low": [0, 0, 0]}, 2, "3 entries, but the prior has 2"),
        ({"low": [0, NAN]}, 2, "low must be a constant"),
        ({"high": 0.7}, 2, r"prior's mean must be within the bounds.*entry \[1\]"),
        ({"low": 0}, 4, "need degree=2"),
    ],
)
def test_what_cannot_work_is_named_when_the_model_is_built(bounds, degree, message):
    with pytest.raises(ValueError, match=message):
        pf.ProjectionFilter(pf.SDE(torch.add, 1.0, **bounds), torch.add, pf.Prior([0.5, 1.0], 0.1), degree)


def oral(low, saturation=0.0, prior=(1e-3, 1e-3)):
    """A model of a gut and blood, and its two rates."""
    rates = torch.tensor([1.5, 0.1], requires_grad=True)

    def drift(t, x, u):
        absorbed, blood = rates[0] * x[..., :1], x[..., 1:]
        cleared = rates[1] * blood / (1 + saturation * blood) if saturation else rates[1] * blood
        return torch.cat([-absorbed, absorbed - cleared], -1)

    sde = pf.SDE(drift, 0.0, jump=lambda t, x, u: x + u * x.new_tensor([1.0, 0]), low=low)
    sensor = pf.GaussianSensor(lambda t, x, u: x[..., 1:], 1.0)
    return pf.ProjectionFilter(sde, sensor, pf.Prior([prior[0]] * 2, prior[1])), rates


@both_ways
@pytest.mark.parametrize("hours", [100.0, 336.0, 5000.0])
def test_a_second_dose_after_a_washout_has_the_closed_form_and_no_warning(ready, hours):
    (model, rates), t = oral(0, prior=(1e-9, 1e-9)), torch.tensor([0, 2, hours, hours + 1, hours + 2])
    since = (t - t[[0, 2], None]).relu()
    levels = (100 * rates[0] / (rates[0] - rates[1]) * ((-rates[1] * since).exp() - (-rates[0] * since).exp())).sum(0)
    y = levels.detach() + torch.tensor([0, 0.5, 0.1, 0.3, -0.5])
    out = ready(model)(y[:, None], t, inputs=[[100.0], [0], [100], [0], [0]])
    close(out.mean[:, 1], levels, 1e-7)
    exact = torch.autograd.grad(-(y - levels).square().sum() / 2, rates)[0]
    close(torch.autograd.grad(out.log_likelihood, rates)[0], exact, 1e-6)


@pytest.mark.parametrize("low", [None, 0])
def test_a_dose_into_an_empty_nonlinear_model_is_as_into_a_nearly_empty_one(low):
    found = []
    for prior in ((1e-8, 1e-9), (1e-300, 1e-120)):
        model, rates = oral(low, 0.01, prior)
        total = model([[NAN], [25.0]], [0.0, 0.2], inputs=[[100.0], [0]]).log_likelihood
        found.append(torch.cat([total[None], *torch.autograd.grad(total, rates)]))
    close(*found, 1e-4)


def test_a_linear_model_is_exact_between_two_bounds_and_is_not_called_outside_them():
    def drift(t, x):
        return torch.stack([2 - x[..., 0], x[..., 0] - 6 - x[..., 1]], -1)

    free, seen = build(drift, 0.1, [1.5, -3.0], 0.1)([[NAN]], [2.0], t0=0), []
    model = build(lambda t, x: seen.append(x) or drift(t, x), 0.1, [1.5, -3.0], 0.1, low=[1, -math.inf], high=[3, -2])
    bounded = model([[NAN]], [2.0], t0=0)
    close(bounded.mean, free.mean, 1e-12)
    close(bounded.covariance, free.covariance, 1e-12)
    assert all(((x[..., 0] >= 1) & (x[..., 0] <= 3) & (x[..., 1] <= -2)).all() for x in seen)
