import math

import pytest
import torch
import torchdiffeq

import torchpf as pf
from experiments.shared import baselines, problems
from tests.support import close


def filtered(name, sequences, steps, **options):
    problem = problems.named([name])[name]
    y, t = problem.data(sequences, steps)
    return problem, y, t, problem.model(**{"degree": 4} | options)(y, t, t0=0)


@pytest.mark.parametrize(
    ("name", "bound"),
    [("linear", 0.001), ("well_squared", 0.035), ("volatility", 0.001), ("heavy_tails", 0.009), ("outliers", 0.005)],
)
def test_the_likelihood_is_near_the_exact_one(name, bound):
    problem, y, _, out = filtered(name, 24, 6)
    assert (out.step_log_likelihood - baselines.grid_filter(problem, y).step_log_likelihood).abs().mean() < bound


def test_two_dimensions_are_near_exact_too():
    problem, y, _, out = filtered("van_der_pol", 3, 6)
    assert (out.step_log_likelihood - baselines.grid_filter(problem, y).step_log_likelihood).abs().mean() < 0.014


def test_each_degree_improves_on_the_one_before():
    problem, y, t, _ = filtered("well_noisy", 12, 5)
    exact = baselines.grid_filter(problem, y).step_log_likelihood
    errors = [(problem.model(degree=k)(y, t, t0=0).step_log_likelihood - exact).abs().mean() for k in (2, 4, 6)]
    assert errors[0] > 5 * errors[1] > 5 * errors[2]


def test_fixed_steps_are_stable_near_the_edge_of_the_cone_and_converge():
    problem, y, t, adaptive = filtered("well_noisy", 8, 3)
    outs = (problem.model(degree=4, solver=pf.Solver("rk4", steps=n))(y, t, t0=0) for n in (4, 32))
    coarse, fine = ((out.step_log_likelihood - adaptive.step_log_likelihood).abs().mean() for out in outs)
    assert fine < 0.002 < coarse < 0.1


def test_smoothed_means_are_near_the_exact_ones():
    problem, y, t, out = filtered("well_noisy", 8, 6)
    exact = baselines.grid_filter(problem, y, smooth=True)
    (mean, std), smoothed = exact.moments(exact.smoothed), problem.model(degree=4).smooth(y, t, t0=0)
    assert ((smoothed.mean - mean) / out.std).abs().mean() < 0.04 < ((out.mean - mean) / out.std).abs().mean()
    assert (smoothed.std / std - 1).abs().mean() < 0.05


def test_a_double_well_reaches_its_stationary_density_under_odeint():
    flow = pf.Flow(pf.SDE(lambda t, x: x - x**3, 1.0), pf.GramFamily(1))
    start = flow.initial(pf.Prior([[0.5], [-1.0]], 0.3))
    end = torchdiffeq.odeint(flow, start, torch.tensor([0, 25.0]), rtol=1e-4, atol=1e-4, options={"norm": flow.norm})[
        -1
    ]
    x = torch.linspace(-4, 4, 401)
    close(flow.distribution(end).marginal_density(0, x), (x**2 - x**4 / 2).softmax(0).expand(2, -1) / 0.02, 2e-3)


def test_a_wide_prior_can_contract_a_thousandfold():
    sde = pf.SDE(lambda t, x: -x, 0.1 * math.sqrt(2))
    model = pf.ProjectionFilter(sde, pf.GaussianSensor(lambda t, x: x, 0.1), pf.Prior([5.0], 100.0), degree=4)
    exact = torch.distributions.Normal(0, 0.02**0.5).log_prob(torch.tensor(0.1))
    close(model([[0.1]], [15.0], t0=0).log_likelihood, exact, 2e-3)


@pytest.mark.parametrize("name", ["outliers", "heavy_tails"])
def test_no_mass_hides_beyond_the_nodes(name):
    out, x = filtered(name, 6, 5)[-1], torch.linspace(-200, 200, 20001)
    close(out.posterior.log_prob(x.view(-1, 1, 1, 1)).exp().sum(0) * 0.02, torch.ones(6, 5), 1e-3)


def test_the_posteriors_density_moments_quantiles_and_draws_agree():
    posterior = filtered("duffing", 1, 2)[-1].posterior
    assert (posterior.batch_shape, posterior.event_shape) == ((1, 2), (2,))
    axis = torch.linspace(-6, 6, 241)
    joint = posterior.log_prob(torch.cartesian_prod(axis, axis).view(241, 241, 1, 1, 2)).exp() * 0.05**2
    draws, levels = posterior.sample((40_000,)), torch.tensor([0.1, 0.3, 0.9])
    for state in (0, 1):
        marginal = joint.sum(1 - state).movedim(0, -1)
        close(posterior.marginal_density(state, axis) * 0.05, marginal, 1e-5)
        close(marginal @ axis, posterior.mean[..., state], 5e-3)
    close(draws.var(0), posterior.variance, 0.02)
    close(
        (draws < posterior.quantile(levels).unsqueeze(1)).double().mean(1),
        levels.view(3, 1, 1, 1).expand(3, 1, 2, 2),
        0.01,
    )
    close(posterior.log_prob(draws[0]), posterior.log_prob(draws[:2])[0], 1e-12)


def test_modes_narrower_than_the_nodes_have_the_right_evidence_at_any_resolution():
    def run(**options):
        sensor = pf.GaussianSensor(lambda t, x: x**2, 0.06)
        model = pf.ProjectionFilter(pf.SDE(lambda t, x: -x, 1.0), sensor, pf.Prior([0.0], 1.0), 4, **options)
        return model([[1.0]], [0.0]).log_likelihood

    close(run(), -0.5 - math.log(2 * math.pi) / 2, 0.01)
    close(run(resolution=5), -0.5 - math.log(2 * math.pi) / 2, 0.01)


@pytest.mark.parametrize(
    ("d", "options", "message"),
    [
        (4, {"degree": 4}, "degree=4 with resolution=0.5 would fit"),
        (30, {"degree": 4}, "Only degree=2 would fit"),
        (1, {"degree": 1000}, "degree=10 with resolution=1.0 would fit"),
        (2, {"degree": 4, "resolution": 1e6}, "would fit"),
        (1, {"degree": 3}, "even"),
        (1, {"resolution": 2}, "for degree 4 and up"),
    ],
)
def test_an_oversized_family_is_refused_with_what_would_fit(d, options, message):
    with pytest.raises(ValueError, match=message):
        pf.ProjectionFilter(pf.SDE(lambda t, x: x, 1.0), lambda t, x: x, pf.Prior([0.0] * d, 1.0), **options)
