import math

import pytest
import torch
import torchdiffeq

import torchpf as pf
from tests.families import paper
from tests.support import NAN, close


def random_normal(d):
    half = 0.5 * torch.randn(d, d)
    return torch.randn(d), half @ half.T + 0.3 * torch.eye(d)


def statistics(x):
    return torch.cat([x, paper.vecs(x.outer(x))])


@pytest.mark.parametrize("d", [1, 2, 4])
@pytest.mark.parametrize("rule", [pf.Cubature(), pf.GaussHermite(4), pf.SparseGrid(3)])
def test_the_flow_is_proposition_3(d, rule):
    (mean, cov), (z, weights) = random_normal(d), rule(d)
    L = torch.linalg.cholesky(cov.inverse() / 2)
    eta = weights @ paper.generated(statistics, mean + z @ L.inverse() / math.sqrt(2), paper.drift, paper.diffusion)
    eta_l, eta_u, (E, g0) = eta[:d], eta[d:], paper.gaussian_blocks(mean, cov)
    theta_l_rate = cov.inverse() @ eta_l + E @ g0.inverse() @ (E.T @ eta_l - eta_u)
    nu_rate = paper.nu_rate(L, paper.weights(d, 1.0, 2.0).inverse() @ g0.inverse() @ (eta_u - E.T @ eta_l))

    flow = pf.Flow(pf.SDE(paper.drift, paper.diffusion), pf.GaussianFamily(d, rule))
    state = flow.initial(pf.Prior(mean, cov=cov))
    rate = flow(0.0, state)

    def theta_l(state):
        density = flow.distribution(state)
        return density.covariance_matrix.inverse() @ density.mean

    close(flow.split(rate)[1], nu_rate, 1e-10)
    close(torch.autograd.functional.jvp(theta_l, state, rate)[1], theta_l_rate, 1e-10)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_the_fisher_lemmas_give_the_general_flow_at_degree_two(d):
    (mean, cov), rule, sde = random_normal(d), pf.GaussHermite(5), pf.SDE(paper.drift, paper.diffusion)
    (z, weights), L = rule(d), torch.linalg.cholesky(cov.inverse() / 2)
    x = mean + z @ L.inverse() / math.sqrt(2)
    g, inverse = paper.gaussian_fisher(mean, cov)
    close(torch.vmap(statistics)(x).T.cov(correction=0, aweights=weights), g, 1e-10)
    theta_rate = inverse @ (weights @ paper.generated(statistics, x, paper.drift, paper.diffusion))

    general, gaussian = pf.Flow(sde, pf.SOSFamily(d, 2, quadrature=rule)), pf.Flow(sde, pf.GaussianFamily(d, rule))
    found, expected = (f.split(f(0.0, f.initial(pf.Prior(mean, cov=cov)))) for f in (general, gaussian))
    close(found[2][:d], theta_rate[:d], 1e-10)
    close(found[2][d:], paper.nu_rate(L, paper.weights(d, 1.0, 2.0).inverse() @ theta_rate[d:]), 1e-10)
    close(found[2][d:], expected[1], 1e-10)
    close(found[0], expected[0], 1e-10)


def test_geometric_brownian_motion_gets_its_exact_moments_under_odeint():
    flow = pf.Flow(pf.SDE(lambda t, x: 0.3 * x, lambda t, x: 0.5 * x), pf.GaussianFamily(1))
    mean, t = torch.tensor([[1.0], [2.0]]), torch.tensor([0.0, 1.0, 2.0])
    density = flow.distribution(torchdiffeq.odeint(flow, flow.initial(pf.Prior(mean, 0.2)), t, rtol=1e-10, atol=1e-10))
    t = t.view(3, 1, 1)
    close(density.mean, mean * (0.3 * t).exp(), 1e-8)
    close(density.variance, (mean**2 + 0.04) * (0.85 * t).exp() - mean**2 * (0.6 * t).exp(), 1e-8)


def update(sensor, mean, std, y):
    return pf.ProjectionFilter(pf.SDE(lambda t, x: 0 * x, 0), sensor, pf.Prior(mean, std))([y], [0.0])


def test_a_bearing_across_the_cut_is_the_same_as_one_away_from_it():
    sensor = pf.GaussianSensor(lambda t, x: torch.atan2(x[..., 1:], x[..., :1]), 0.05, angles=[0])
    across, away = update(sensor, [-5, 0.1], 0.5, [0.03 - math.pi]), update(sensor, [5, -0.1], 0.5, [0.03])
    close(across.log_likelihood, away.log_likelihood, 1e-12)
    close(across.mean, -away.mean, 1e-12)
    close(across.innovations, away.innovations, 1e-12)


def test_iterating_finds_a_sharp_nonlinear_reading():
    once, often = (update(pf.GaussianSensor(lambda t, x: x**3, 0.01, iterations=k), [1.5], 0.5, [8.0]) for k in (1, 8))
    assert abs(once.mean.item() - 2) > 0.05
    close(often.mean, [[2.0]], 1e-5)
    close(often.std * 1200, [[1.0]], 1e-3)


def test_a_sensor_may_be_nan_on_a_channel_that_is_missing():
    sensor = pf.GaussianSensor(lambda t, x: torch.cat([x, x + NAN], -1), 1.0)
    close(update(sensor, [0.0], 1.0, [2.0, NAN]).mean, [[1.0]], 1e-12)


@pytest.mark.parametrize("degree", [2, 4])
@torch.no_grad()
def test_a_state_without_noise_survives_a_long_gap(degree):
    sensor = pf.GaussianSensor(lambda t, x: x, 0.5)
    model = pf.ProjectionFilter(pf.SDE(lambda t, x: 3 - x, 0), sensor, pf.Prior([1.0], 1.0), degree)
    out = model([[3.5]], [1000.0 if degree == 2 else 60.0], t0=0)
    close(out.log_likelihood, torch.distributions.Normal(3.0, 0.5).log_prob(torch.tensor(3.5)), 1e-6)
    assert 0 < out.std.item() < 1e-8
