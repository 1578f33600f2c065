import itertools
import math

import pytest
import torch
import torchdiffeq
from torch.distributions import Normal, Poisson

import torchpf as pf
from experiments.shared import baselines, problems
from tests.families import paper
from tests.support import FIXED, Linear, close, ragged
from torchpf._algebra.monomials import GramMap


def quartic(extra=None):
    def monomials(x, degree):
        return torch.stack([math.prod(c) for c in itertools.combinations_with_replacement(x.unbind(-1), degree)], -1)

    return lambda x: torch.cat(
        [*(monomials(x, k) for k in (1, 2, 3)), *([extra(x)] if extra else []), monomials(x, 4)], -1
    )


def plain_flow(statistics, x, drift, diffusion):
    """θ̇ = g⁻¹ E[𝓛c] on a fixed grid."""
    c, generated = statistics(x), paper.generated(statistics, x, drift, diffusion)

    def rate(theta):
        weights = (c @ theta).softmax(0)
        return torch.linalg.solve(c.T.cov(correction=0, aweights=weights), weights @ generated)

    return rate


def trapezoid(d):
    z = torch.cartesian_prod(*[torch.linspace(-8, 8, 101)] * d).view(-1, d)
    return z, (-z.square().sum(1) / 2).softmax(0)


def example(d, extra=None, points=101, rule=None):
    family, axis = pf.SOSFamily(d, 4, extra, rule), torch.linspace(-4.5, 4.5, points)
    theta_u = -torch.tensor([0.4] if d == 1 else [0.4, 0.05, 0.3, -0.05, 0.5])
    theta_l = 0.1 * torch.randn({1: 3, 2: 9}[d] + (d if extra else 0))
    return family, theta_l, theta_u, torch.cartesian_prod(*[axis] * d).view(-1, d)


@pytest.mark.parametrize(("d", "extra"), [(1, None), (2, None), (1, lambda x: (3 * x).sin())])
def test_the_flow_is_proposition_2(d, extra):
    family, theta_l, theta_u, x = example(d, extra, rule=trapezoid)
    flow, state = pf.Flow(pf.SDE(paper.drift, paper.diffusion), family), family.from_natural(theta_l, theta_u)
    expected = plain_flow(quartic(extra), x, paper.drift, paper.diffusion)(torch.cat([theta_l, theta_u]))
    L, n = torch.linalg.cholesky(family.to_natural(state)[2]), len(theta_l)
    found = flow.split(flow(0.0, state))[2]
    close(found[:n], expected[:n], 1e-10)
    close(found[n:], paper.nu_rate(L, GramMap.of_forms(d, 2).matrix.pinverse() @ expected[n:]), 1e-10)


@pytest.mark.parametrize("d", [1, 2])
def test_inside_the_cone_the_path_is_that_of_the_unconstrained_flow(d):
    family, theta_l, theta_u, x = example(d, points=45)
    drift, diffusion = (lambda t, x: x - x**3 + 0.2 * x.flip(-1)), (lambda t, x: torch.ones_like(x).diag_embed())
    t, tolerances = torch.tensor([0, 0.05, 0.1]), {"rtol": 1e-8, "atol": 1e-8}
    flow = pf.Flow(pf.SDE(drift, 1.0), family)
    path = torchdiffeq.odeint(flow, family.from_natural(theta_l, theta_u), t, **tolerances)
    start = torch.cat([theta_l, theta_u])
    rate = plain_flow(quartic(), x, drift, diffusion)
    plain = torchdiffeq.odeint(lambda t, theta: rate(theta), start, t, **tolerances)
    close(torch.cat(family.to_natural(path)[:2], -1), plain, 1e-6)


def test_a_double_well_reaches_its_stationary_density():
    family = pf.SOSFamily(1, 4)
    flow = pf.Flow(pf.SDE(lambda t, x: x - x**3, 1.0), family)
    start, t = flow.initial(pf.Prior([0.5], 0.6)), torch.tensor([0, 30.0])
    end = torchdiffeq.odeint(flow, start, t, rtol=1e-6, atol=1e-6, options={"norm": flow.norm})[-1]
    close(torch.cat(family.to_natural(end)[:2]), [0, 1, 0, -0.5], 1e-4)


def test_degree_two_is_the_kalman_filter():
    system, (y, t) = Linear.random(d=2), ragged(lengths=(4, 3))
    found = system.model(pf.Solver(rtol=1e-8), family=pf.SOSFamily(2, 2, quadrature=pf.GaussHermite(3)))(y, t, t0=0)
    expected = system.model()(y, t, t0=0)
    close(found.step_log_likelihood, expected.step_log_likelihood, 1e-6)
    close(found.covariance, expected.covariance, 1e-6)


def test_conjugate_updates_track_a_bimodal_posterior():
    problem = problems.named(["well_squared"])["well_squared"]
    y, t = problem.data(6, 8)
    found = problem.model(family=pf.SOSFamily(1, 4))(y, t, t0=0).step_log_likelihood
    assert (found - baselines.grid_filter(problem, y).step_log_likelihood).abs().mean() < 0.035


def static(family, sensor):
    return pf.ProjectionFilter(
        pf.SDE(lambda t, x: -(x**3), 1.0), sensor, pf.Prior([0.0] * family.d, 1.0), family=family
    )


def test_a_reading_of_the_users_statistic_adds_its_natural_parameters():
    family = pf.SOSFamily(1, 2, lambda x: torch.cat([x.sin(), x.sin() ** 2], -1))
    out = static(family, pf.GaussianSensor(lambda t, x: x.sin(), 0.5))([[0.7]], [0.0])
    close(torch.cat(family.to_natural(out.state.density)[:2]), [0, 0.7 / 0.25, -2, -0.5], 1e-9)


def test_gradients_pass_through_the_gram_matrix_of_an_update():
    family = pf.SOSFamily(2, 4, quadrature=pf.GaussHermite(14))

    def after(std):
        model = static(family, lambda t, x: Normal(torch.stack([x[..., 0] ** 2, x[..., 1] ** 2, x.prod(-1)], -1), std))
        model.solver = FIXED
        return model([[0.3, 0.5, 0.1], [0.4, 0.2, 0.0]], [0.0, 0.02]).state.density

    assert torch.autograd.gradcheck(after, torch.tensor([1.0, 1.2, 1.5], requires_grad=True), atol=1e-4, fast_mode=True)


def test_a_sensor_that_is_not_conjugate_is_sent_to_the_gram_family():
    with pytest.raises(ValueError, match=r"not conjugate.*GramFamily.*degree=4"):
        static(pf.SOSFamily(1, 4), lambda t, x: Poisson(x.exp()))([[1.0]], [0.0])


def test_the_edge_of_the_cone_is_named_after_bounded_work():
    calls = []
    sde = pf.SDE(lambda t, x: calls.append(1) or -x, lambda t, x: (0.5 + 0.3 * x**2).sqrt())
    model = pf.ProjectionFilter(sde, lambda t, x: Normal(x, 1.0), pf.Prior([0.0], 0.7), family=pf.SOSFamily(1, 4))
    with pytest.raises(pf.FilterError, match="edge of the SOS cone"):
        model([[0.0]], [1.0], t0=0)
    assert len(calls) < 1500


@pytest.mark.parametrize(
    ("statistics", "message"),
    [
        (lambda x: 2 * x + 1, "linearly dependent"),
        (lambda x: torch.cat([x.sin() ** 2, x.cos() ** 2], -1), "linearly dependent"),
        (lambda x: x**5, "dominated"),
        (lambda x: x**4 * x.sin(), "dominated"),
        (torch.exp, "dominated"),
        (torch.log, "finite"),
        (lambda x: x.sum(), "must return shape"),
    ],
)
def test_unusable_statistics_are_refused(statistics, message):
    with pytest.raises(ValueError, match=message):
        pf.SOSFamily(1, 4, statistics)
