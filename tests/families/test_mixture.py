"""The mixture against exact filters."""

import dataclasses
import math

import numpy as np
import pytest
import torch
from torch.distributions import Categorical, Cauchy, MixtureSameFamily, Normal, Poisson, StudentT, Uniform

import torchpf as pf
from experiments.shared.baselines import grid_filter
from experiments.shared.problems import Problem, named
from tests.support import Linear, close, gradients, ragged, well
from torchpf._families.mixture.splitting import _RULES, _rule


def peak_on_a_floor(x):
    weights = Categorical(torch.tensor([0.8, 0.2]).expand(*x.shape, 2))
    return MixtureSameFamily(weights, Normal(torch.stack([x, x], -1), torch.tensor([0.03, 3.0])))


def read_by(law):
    return Problem(torch.neg, [1.0], law, ([0.3], [0.9]), 0.4, [(5, 801)])


def live(out):
    return (out.posterior.mixture_distribution.probs > 0).sum(-1)


@pytest.mark.parametrize(("count", "kept"), _RULES)
def test_children_keep_their_parents_moments_and_shape(count, kept):
    means, weights, variances = _rule(count, kept)
    close(torch.tensor([weights.sum(), weights @ means, weights @ (means**2 + variances)]), [1, 0, 1], 1e-12)
    x = np.linspace(-6, 6, 601)[:, None]
    ratio = (weights * np.exp((x**2 - (x - means) ** 2 / variances) / 2) / np.sqrt(variances)).sum(1)
    assert np.average(np.abs(np.log(ratio)), weights=np.exp(-(x[:, 0] ** 2) / 2)) < 0.035


@pytest.mark.parametrize("compiled", [False, True])
def test_a_linear_model_stays_one_gaussian_and_is_kalmans(compiled):
    linear, y, t = Linear.random(), torch.randn(8, 2), torch.rand(8).cumsum(0)
    model = linear.model(pf.Solver(), components=16)
    out, smoothed = (model.compile() if compiled else model)(y, t, t0=0), model.smooth(y, t, t0=0)
    found = out.step_log_likelihood, out.mean, out.covariance, smoothed.mean, smoothed.covariance
    for own, exact in zip(found, linear.kalman(y, t), strict=True):
        close(own, exact, 1e-9)
    assert isinstance(out.posterior, MixtureSameFamily)
    assert (live(out) == 1).all()


def test_a_linear_model_that_cannot_be_proved_so_is_not_split():
    sde, sensor = pf.SDE(lambda t, x: -x.clamp(-1e3, 1e3), 1.0), pf.GaussianSensor(lambda t, x: x.clamp(-1e3, 1e3), 0.5)
    assert (live(pf.ProjectionFilter(sde, sensor, pf.Prior([0.0, 1], 1.0), components=8)(*ragged())) == 1).all()


def test_one_component_is_the_gaussian_filter():
    parts = pf.SDE(lambda t, x: x - x**3, 0.7), pf.GaussianSensor(lambda t, x: x * x, 0.4), pf.Prior([0.3, -1], 0.8)
    y, t = ragged()
    one, gaussian = (pf.ProjectionFilter(*parts, 2, pf.Solver(rtol=1e-5), components=k)(y, t) for k in (1, None))
    close(one.step_log_likelihood, gaussian.step_log_likelihood, 1e-9)
    close(one.covariance, gaussian.covariance, 1e-9)


@pytest.mark.parametrize(("name", "most"), [("well_squared", 0.01), ("heavy_tails", 0.006), ("van_der_pol", 0.007)])
def test_filter_and_smoother_match_the_exact_grid(name, most):
    problem = named([name])[name]
    y, t = problem.data(2, 6)
    exact, model = grid_filter(problem, y, smooth=True), problem.model(components=32).compile()
    with torch.no_grad():
        out = model(y, t, t0=0)
    assert (out.step_log_likelihood - exact.step_log_likelihood).abs().mean() < most
    for found, mass in ((out, exact.filtered), (model.smooth(y, t, t0=0), exact.smoothed)):
        mean, std = exact.moments(mass)
        assert ((found.mean - mean) / std).abs().mean() < 0.02
        assert (found.std / std).log().abs().mean() < 0.03


@pytest.mark.parametrize(
    "law",
    [
        lambda x: Normal(x * x, 0.03),
        lambda x: Normal(x.abs(), 0.1),
        lambda x: Normal(x, 0.05 + 0.3 * x * x),
        lambda x: Cauchy(x * x, 0.05),
        lambda x: Poisson(20 * x.exp()),
        peak_on_a_floor,
    ],
    ids=["sharp", "kink", "proportional", "cauchy", "counts", "peak_on_a_floor"],
)
def test_any_sensor_matches_the_exact_grid(law):
    y, t = (problem := read_by(law)).data(2, 5)
    with torch.no_grad():
        found = problem.model(components=32)(y, t, t0=0).step_log_likelihood
    assert (found - grid_filter(problem, y).step_log_likelihood).abs().mean() < 0.02


def test_components_that_a_reading_rules_out_are_dropped():
    prior = pf.Prior([[-5.0], [5.0]], 0.5, weights=[0.999, 0.001])
    model = pf.ProjectionFilter(
        pf.SDE(lambda t, x: -x, 1.0), lambda t, x: Uniform(x - 0.5, x + 0.5), prior, components=16
    )
    out = model([[5.0]], [0.0])
    close(out.log_likelihood, math.log(0.001 * math.erf(2**-0.5)), 0.005)
    close(out.mean, [[5.0]], 0.005)
    with pytest.raises(pf.FilterError, match=r"no probability|too far"):
        model([[50.0]], [0.0])


@pytest.mark.parametrize("far", [4.0, 6.0, 15.0])
def test_a_split_does_not_cut_off_the_tail_that_a_reading_points_to(far):
    def law(x):
        return Normal(x + 0.003 * x * x, 0.1)

    model = pf.ProjectionFilter(pf.SDE(lambda t, x: -x, 1.0), lambda t, x: law(x), pf.Prior([0.0], 1.0), components=16)
    x, y = torch.linspace(-20, 20, 8001), law(torch.tensor([far])).mean
    exact = (Normal(0, 1).log_prob(x) + law(x).log_prob(y)).logsumexp(0) + math.log(0.005)
    torch.testing.assert_close(model(y[None], [0.0]).log_likelihood, exact, rtol=0.1 if far > 8 else 0.01, atol=0)


def test_heavy_tails_in_six_states_match_the_one_that_is_read():
    """The sensor reads a direction that is oblique to all axes, and that is an SDE of its own."""
    y, t = (line := read_by(lambda x: StudentT(3.0, x * x, 0.3))).data(1, 4)
    prior = pf.Prior([0.3 / 6**0.5] * 6, 0.9)
    model = pf.ProjectionFilter(
        pf.SDE(lambda t, x: -x, 1.0), lambda t, x: line.law(x.sum(-1, keepdim=True) / 6**0.5), prior, components=16
    )
    with torch.no_grad():
        close(model(y, t, t0=0).step_log_likelihood, grid_filter(line, y).step_log_likelihood, 0.02)


def test_a_censored_reading_of_a_square_leaves_two_modes():
    sensor = pf.GaussianSensor(lambda t, x: x * x, 0.2, high=1.0)
    out = pf.ProjectionFilter(pf.SDE(lambda t, x: -x, 1.0), sensor, pf.Prior([0.2], 1.0), components=32)([[1.0]], [0.0])
    x = torch.linspace(-8, 8, 3201)
    joint = Normal(0.2, 1).log_prob(x).exp() * torch.special.ndtr((x * x - 1) / 0.2)
    close(out.log_likelihood, (joint.sum() * 0.005).log(), 0.005)
    close(out.posterior.marginal_density(0, x)[0], joint / joint.sum() / 0.005, 0.03)


def test_a_sharp_range_under_a_wide_prior_leaves_a_ring():
    sensor = pf.GaussianSensor(lambda t, x: x.norm(dim=-1, keepdim=True), 0.5)
    model = pf.ProjectionFilter(pf.SDE(lambda t, x: 0 * x, 0.1), sensor, pf.Prior([0.0, 0], 20.0), components=32)
    out = model([[15.0]], [0.0])
    close(out.log_likelihood, math.log(15 / 400) - 15**2 / 800, 0.02)  # Rayleigh's density
    draws = out.posterior.sample((4000,))[:, 0]
    assert 0.45 < (draws.norm(dim=-1) - 15).square().mean().sqrt() < 0.7
    assert torch.histc(torch.atan2(*draws.T), 8).min() > 400


@pytest.mark.parametrize("name", ["well_noisy", "outliers"])
def test_gradients_match_the_exact_grid(name):
    problem = named([name])[name]
    y, t = problem.data(3, 8)
    scales = torch.ones(3, requires_grad=True)
    total = problem.scaled(scales).model(components=32).compile()(y, t, t0=0).log_likelihood.sum()
    exact = [
        sum(sign * grid_filter(problem.scaled(1 + sign * step), y).step_log_likelihood.sum() for sign in (1, -1)) / 2e-4
        for step in 1e-4 * torch.eye(3)
    ]
    assert (torch.autograd.grad(total, scales)[0] - torch.stack(exact)).norm() < 0.05 * torch.stack(exact).norm()


def test_compiled_values_and_gradients_are_the_eager_ones():
    drift = pf.HybridDrift(2, lambda t, x, u: x.flip(-1) * u - x**3, hidden=[4])
    torch.nn.init.normal_(drift.network[-1].weight, std=0.3)
    sde = pf.SDE(drift, pf.Positive([0.5, 0.3]), jump=lambda t, x, u: x + 0.3 * x.sin(), breaks=[0.33])
    sensor = pf.GaussianSensor(lambda t, x, u: x * x, cov=[[0.2, 0.1], [0.1, 0.3]])
    model = pf.ProjectionFilter(sde, sensor, pf.Prior([0.1, 0.0], 0.8), components=5, hold="linear")
    (y, t), found = ragged(lengths=(4, 3)), []
    inputs = torch.rand(2, 4, 1)
    for _ in range(2):
        out = model(y.abs(), t, inputs=inputs)
        found.append((out.step_log_likelihood, out.covariance, gradients(out.log_likelihood.sum(), model)))
        model.compile()
    for eager, compiled in zip(*found, strict=True):
        close(compiled, eager, 1e-7)


def test_paths_keep_to_their_mode():
    """The sign is never seen and hardly ever changes, so each path has one."""
    parts = pf.SDE(lambda t, x: 4 * (x - x**3), 0.4), pf.GaussianSensor(lambda t, x: x * x, 0.1), pf.Prior([0.4], 1.0)
    model, y, t = pf.ProjectionFilter(*parts, components=8), torch.ones(4, 1), torch.arange(4) / 4
    paths = model.sample_paths(y, t, samples=3000)[..., 0]
    assert (paths.sign() == paths[:, :1].sign()).double().mean() > 0.995
    assert (paths[:, 0] > 0).double().mean().item() == pytest.approx(1 / (1 + math.exp(-0.8)), abs=0.03)
    close(paths.mean(0), model.smooth(y, t).mean[:, 0], 0.05)


def test_paths_of_a_linear_model_have_the_smoothers_covariance():
    linear, y, t = Linear.random(2), torch.randn(4, 2), torch.rand(4).cumsum(0)
    paths = linear.model(components=4).sample_paths(y, t, t0=0, samples=20_000)
    *_, mean, covariance = linear.kalman(y, t)
    close(paths.mean(0), mean, 0.02)
    close(torch.stack([x.T.cov() for x in paths.unbind(1)]), covariance, 0.02)


def test_a_jump_that_folds_the_line_is_followed_forwards_and_back():
    sde, sensor = pf.SDE(lambda t, x: 0 * x, 0.2, jump=lambda t, x: x * x), pf.GaussianSensor(lambda t, x: x, 0.1)
    model = pf.ProjectionFilter(sde, sensor, pf.Prior([0.3], 1.0), components=32)
    y, t, x = torch.tensor([[torch.nan], [1.2]]), [0.0, 1.0], torch.linspace(-6, 6, 2401)
    joint = (Normal(0.3, 1).log_prob(x) + Normal(x * x, 0.05**0.5).log_prob(y[1])).exp()
    mean = joint @ x / joint.sum()
    close(model(y, t).log_likelihood, (joint.sum() * 0.005).log(), 0.01)
    smoothed = model.smooth(y, t)
    close(torch.cat([smoothed.mean[0], smoothed.std[0]]), [mean, (joint @ (x - mean) ** 2 / joint.sum()).sqrt()], 0.02)


def test_with_bounds_no_function_sees_a_state_outside_and_the_stationary_law_is_found():
    def noise(t, x):
        assert (x >= 0).all()
        return 0.6 * x.sqrt()

    sde, sensor = pf.SDE(lambda t, x: 1 - x, noise, low=0), pf.GaussianSensor(lambda t, x: x, 0.3)
    model = pf.ProjectionFilter(sde, sensor, pf.Prior([1.0], 0.4), components=8)
    levels = torch.tensor([0.05, 0.5, 0.95])
    with torch.no_grad():
        quantiles = model([[torch.nan]], [2.0], t0=0).posterior.quantile(levels).flatten()
    close(torch.distributions.Gamma(2 / 0.36, 2 / 0.36).cdf(quantiles), levels, 0.015)
    y, t = torch.tensor([[0.1], [-0.3]]), [0.0, 0.2]
    assert (model.sample_paths(y, t, samples=200) > 0).all()
    assert (model.smooth(y, t).mean > 0).all()


@pytest.mark.parametrize("nudge", [0, 2e-15, 1e-13, 1e-9])  # rounding must not decide which components merge
def test_modes_without_noise_are_smoothed_back_from_points(nudge):
    parts = (
        pf.SDE(lambda t, x: 5 * (x - x**3), 0.0),
        pf.GaussianSensor(lambda t, x: x, 2.0),
        pf.Prior([0.0], 0.8 + nudge),
    )
    model, y = pf.ProjectionFilter(*parts, components=32).compile(), torch.tensor([[torch.nan], [1.0], [1.0]])
    smoothed = model.smooth(y, [0.0, 1.0, 2.0])  # by then a mode is 1e-9 wide
    sign = math.tanh(0.5)  # the mean of ±1, given two readings of 1 with variance 4
    close(smoothed.mean[:, 0], [sign * 0.8 * math.sqrt(2 / math.pi), sign, sign], 0.04)
    close(smoothed.std[0, 0], 0.8 * math.sqrt(1 - sign**2 * 2 / math.pi), 0.04)
    smoothed = model.smooth(y, [0.0, 1.5, 3.0])
    close(smoothed.mean[0, 0], sign * 0.8 * math.sqrt(2 / math.pi), 0.04)
    close(smoothed.mean[1:, 0], [sign, sign], 0.005)


def test_the_smoother_warns_if_few_components_cannot_retrace_a_contraction():
    parts = pf.SDE(lambda t, x: 5 * (x - x**3), 0.0), pf.GaussianSensor(lambda t, x: x, 2.0), pf.Prior([0.0], 0.8)
    with pytest.warns(pf.FilterWarning, match="at step 0, .*more components"):
        pf.ProjectionFilter(*parts, components=4).compile().smooth([[torch.nan], [1.0]], [0.0, 1.5])


def test_the_smoother_warns_if_a_merge_joins_children_that_are_far_apart():
    sde = pf.SDE(lambda t, x: 0 * x, 0.0, jump=lambda t, x: (2 * x).exp())
    model = pf.ProjectionFilter(sde, pf.GaussianSensor(lambda t, x: x, 2.0), pf.Prior([0.0], 2.0), components=2)
    with pytest.warns(pf.FilterWarning, match="a merge loses which component"):
        model.smooth([[torch.nan], [1.0]], [0.0, 1.0])


def test_predictions_and_quantiles_are_those_of_the_exact_forecast():
    problem = dataclasses.replace(named(["well_noisy"])["well_noisy"], law=lambda x: Normal(x, 0.3), dt=1.0)
    flat = grid_filter(dataclasses.replace(problem, law=lambda x: Normal(0 * x, 1.0)), torch.zeros(1, 1, 1))
    model = problem.model(components=32).compile()
    with torch.no_grad():
        out = model.forecast(model([[torch.nan]], [0.0]).state, [1.0])
    x, mass, levels = flat.points[:, 0], flat.filtered[0, 0], torch.tensor([0.1, 0.3, 0.8])
    close(out.prediction.std[0, 0], (mass @ x**2 + 0.09).sqrt(), 0.005)
    close((x < out.posterior.quantile(levels)[:, 0]).double() @ mass, levels, 0.015)
    close(torch.special.ndtr((out.prediction.quantile(levels)[:, 0] - x) / 0.3) @ mass, levels, 0.025)


def test_the_flow_moves_each_component_as_a_gaussian():
    sde, prior = pf.SDE(lambda t, x: x - x**3, 0.5), pf.Prior([[-1.0], [0.7]], 0.3, weights=[0.6, 0.4])
    flow, alone = pf.Flow(sde, pf.MixtureFamily(1, 2)), pf.Flow(sde, pf.GaussianFamily(1))
    rates = flow(0.0, flow.initial(prior)).view(2, 3)
    close(rates[:, :2], alone(0.0, alone.initial(pf.Prior([[-1.0], [0.7]], 0.3))), 1e-12)
    assert not rates[:, 2].any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"components": 0}, "components must be an integer of at least 1"),
        ({"components": 4, "degree": 4}, "cannot go with degree=4"),
        ({"components": 4, "family": pf.GaussianFamily(1)}, "family replaces"),
        ({"components": 4, "solver": pf.Solver("rk4")}, "cannot go with the fixed steps of 'rk4'"),
        ({"components": 10**9}, r"1,000,000,000 components .* need about [\d,]+ GB"),
    ],
)
def test_what_cannot_work_is_refused_when_the_model_is_built(options, message):
    with pytest.raises(ValueError, match=message):
        read_by(lambda x: Normal(x, 1.0)).model(**options)


def test_a_batch_that_memory_cannot_hold_is_refused():
    sensor = pf.GaussianSensor(lambda t, x: x[..., :1], 1.0)
    model = pf.ProjectionFilter(pf.SDE(lambda t, x: -x, 1.0), sensor, pf.Prior([0.0] * 40, 1.0), components=200)
    with pytest.raises(ValueError, match="200 components for 1,000 × 1,000 steps need about"):
        model(torch.zeros(1000, 1000, 1), torch.arange(1000))


def test_a_stream_of_another_size_is_refused():
    problem = read_by(lambda x: Normal(x, 1.0))
    with pytest.raises(ValueError, match=r"state belongs to MixtureFamily\(d=1, components=4\)"):
        problem.model(components=8)([[0.0]], [1.0], state=problem.model(components=4)([[0.0]], [0.0]).state)


@pytest.mark.parametrize("heavy_tails", [False, True])
def test_every_way_to_a_gradient_gives_the_same(heavy_tails):
    def build(**options):
        model = well("mixture", **options)
        sensor = (lambda t, x: StudentT(3.0, x * x, 0.4)) if heavy_tails else model.sensor
        return pf.ProjectionFilter(model.sde, sensor, model.prior, components=4, **options)

    y, t = ragged(1, (4, 2))
    expected = gradients((plain := build())(y, t).log_likelihood.sum(), plain)
    for solver in (pf.Solver(checkpoint=2), pf.Solver(adjoint=True)):
        for model in (build(solver=solver), build(solver=solver).compile()):
            close(gradients(model(y, t).log_likelihood.sum(), model), expected, 1e-7)
    call = torch.func.grad(lambda values: torch.func.functional_call(plain, values, (y, t)).log_likelihood.sum())
    close(torch.stack(list(call(dict(plain.named_parameters())).values())), expected, 1e-7)
    with pytest.raises(RuntimeError, match="Under vmap or export"):
        torch.func.vmap(lambda y: plain(y, t[0]).log_likelihood)(y)


def test_a_mixture_prior_is_smoothed_as_a_bank_of_kalman_filters():
    linear, y, t = Linear.random(2), torch.randn(4, 2), torch.rand(4).cumsum(0) / 3
    means, weights = np.array([[-2.0, 0], [2, 1]]), torch.tensor([0.4, 0.6])
    bank = [dataclasses.replace(linear, mean=mean).kalman(y, t) for mean in means]
    shares = (weights.log() + torch.stack([own[0].sum() for own in bank])).softmax(0)
    exact = sum(share * own[3] for share, own in zip(shares, bank, strict=True))
    options = {"t0": 0, "prior": pf.Prior(means, cov=linear.cov, weights=weights)}
    close(linear.model(components=4).smooth(y, t, **options).mean, exact, 0.005)
    close(linear.model(components=4).sample_paths(y, t, samples=10_000, **options).mean(0), exact, 0.03)


def _lorenz(k, x):
    a, b, c = x.unbind(-1)
    return k * torch.stack([10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c], -1)


def _swinging(k, sensor, jump=None, low=None):
    sde = pf.SDE(lambda t, x: torch.stack([x[..., 1], -k * x[..., 0].sin()], -1), 0.4, jump=jump, low=low)
    return sde, sensor, pf.Prior([0.4, 0.0], 0.8)


SLOPES = {
    "rounds": lambda k: (
        pf.SDE(lambda t, x: _lorenz(k, x), 2.0),
        pf.GaussianSensor(lambda t, x: x[..., 2:] / 20, 0.1),
        pf.Prior([1.0, 1, 25], 2.0),
    ),
    "stages": lambda k: _swinging(k, pf.GaussianSensor(lambda t, x: x.square().sum(-1, keepdim=True), 0.1 * k)),
    "jump": lambda k: _swinging(k, pf.GaussianSensor(lambda t, x: x[..., :1], 0.5), lambda t, x: x + k * x.sin()),
    "bounds": lambda k: _swinging(k, pf.GaussianSensor(lambda t, x: x[..., :1], 0.5), low=[-3, -math.inf]),
    "censored": lambda k: _swinging(k, pf.GaussianSensor(lambda t, x: x[..., :1] ** 2, 0.2 * k, low=1.0)),
    "straight_on_one_side": lambda k: (
        pf.SDE(lambda t, x: -k * x.relu() ** 3, 0.3),
        pf.GaussianSensor(lambda t, x: x.relu() ** 2, 0.5),
        pf.Prior([[-9.0], [0.8]], 0.5, weights=[0.5, 0.5]),
    ),
}


@pytest.mark.parametrize("name", SLOPES)
def test_the_gradient_is_the_local_slope_of_the_likelihood(name):
    def likelihood(k):
        return pf.ProjectionFilter(*SLOPES[name](k), components=4)([[1.1], [0.9]], [0.1, 0.2], t0=0).log_likelihood

    k = torch.tensor(1.0, requires_grad=True)
    value = likelihood(k)
    with torch.no_grad():
        close(torch.autograd.grad(value, k)[0], (likelihood(k + 1e-7) - value) / 1e-7, 1e-4)
