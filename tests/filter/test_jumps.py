"""Doses, resets and maps, against the joint normal density of a linear model's whole path."""

import numpy as np
import pytest
import scipy.stats
import torch

import torchpf as pf
from tests.support import NAN, Linear, close, gradients, ragged

JUMPS = {"dose": np.eye(2), "reset": np.diag([1.0, 0]), "map": np.array([[0.5, -0.8], [0.3, 0.9]])}
WAYS = {"default": {}, "dopri5": {"solver": pf.Solver("dopri5")}, "checkpoint": {"solver": pf.Solver(checkpoint=2)}}


def build(system, matrix, **options):
    A, H, J = map(torch.tensor, (system.A, system.H, matrix))
    sde = pf.SDE(lambda t, x, u: x @ A.T, system.G, jump=lambda t, x, u: x @ J.T + u)
    sensor = pf.GaussianSensor(lambda t, x, u: x @ H.T, cov=system.R)
    return pf.ProjectionFilter(sde, sensor, pf.Prior(system.mean, cov=system.cov), **options)


def exact(system, matrix, y, t, u):
    """The log-likelihood, and the mean and covariance of the path before each jump."""
    d, y, u = len(system.A), y.numpy(), u.numpy()
    mean, cov, link, push = system.mean, system.cov, np.eye(d), np.zeros(d)
    for j, dt in enumerate(np.diff(t.numpy(), prepend=0)):
        F, Q = system.transition(dt)
        rows = F @ link @ np.eye(len(mean))[-d:]
        mean, link = np.append(mean, rows @ mean + F @ push), matrix
        cov, push = np.block([[cov, cov @ rows.T], [rows @ cov, rows @ cov @ rows.T + Q]]), u[j]
    mean, cov, seen = mean[d:], cov[d:, d:], ~np.isnan(y.ravel())
    H, R = np.kron(np.eye(len(y)), system.H)[seen], np.kron(np.eye(len(y)), system.R)[np.ix_(seen, seen)]
    gain = np.linalg.solve(S := H @ cov @ H.T + R, H @ cov).T
    total = scipy.stats.multivariate_normal(H @ mean, S).logpdf(y.ravel()[seen])
    return total, mean + gain @ (y.ravel()[seen] - H @ mean), cov - gain @ H @ cov


@pytest.mark.parametrize("kind", JUMPS)
@pytest.mark.parametrize(("way", "compiled"), [*((way, False) for way in WAYS), ("default", True)])
def test_a_ragged_batch_is_filtered_smoothed_and_streamed_exactly(kind, way, compiled):
    system, (y, t), u = Linear.random(2, 2, 2), ragged(), torch.randn(3, 6, 2)
    model, tolerance = build(system, JUMPS[kind], **WAYS[way]), 2e-4 if way == "dopri5" else 1e-8
    model = model.compile() if compiled else model
    out, smoothed = model(y, t, inputs=u, t0=0), model.smooth(y, t, inputs=u, t0=0)
    for b, n in enumerate((6, 4, 1)):
        total, mean, cov = exact(system, JUMPS[kind], y[b, :n], t[b, :n], u[b, :n])
        close(out.log_likelihood[b], total, tolerance)
        close(smoothed.mean[b, :n].flatten(), mean, tolerance)
        close(smoothed.std[b, :n].flatten(), cov.diagonal().clip(0) ** 0.5, max(tolerance, 1e-7))
        close(torch.stack([out.mean[b, -1], smoothed.mean[b, -1]]), np.tile(mean[-2:], (2, 1)), tolerance)
        close(out.state.density[b, :2], JUMPS[kind] @ mean[-2:] + u[b, n - 1].numpy(), tolerance)
    first = model(y[:, :2], t[:, :2], inputs=u[:, :2], t0=0)
    rest = model(y[:, 2:], t[:, 2:], inputs=u[:, 2:], state=first.state)
    close(first.log_likelihood + rest.log_likelihood, out.log_likelihood, 1e-11)


@pytest.mark.parametrize("kind", JUMPS)
def test_degree_four_takes_them_too(kind):
    system, t, u = Linear.random(2, 1, 2), torch.tensor([0.0, 0.1, 0.2]), torch.randn(3, 2)
    y = pf.simulate(build(system, JUMPS[kind]), t, inputs=u).y
    model, (total, mean, _) = build(system, JUMPS[kind], degree=4, resolution=0.6), exact(system, JUMPS[kind], y, t, u)
    with torch.no_grad():
        close(model(y, t, inputs=u).log_likelihood, total, 0.01)
    if kind == "dose":
        close(model.smooth(y, t, inputs=u).mean.flatten(), mean, 0.03)


@pytest.mark.parametrize("degree", [2, 4])
def test_a_curved_jump_gives_the_moments_of_its_image(degree):
    sde, sensor = (
        pf.SDE(lambda t, x: 0 * x, 0.0, jump=lambda t, x: x + x**2 / 4),
        pf.GaussianSensor(lambda t, x: x, 1.0),
    )
    out = pf.ProjectionFilter(sde, sensor, pf.Prior([1.0], 0.5), degree)([[NAN], [NAN]], [0.0, 0.0])
    close(torch.cat([out.mean[1], out.std[1] ** 2]), [1.3125, 0.5625 + 1 / 128], 1e-9 if degree == 2 else 5e-3)


@pytest.mark.parametrize("compiled", [False, True])
def test_gradients_reach_a_doses_size_and_time_and_pass_a_reset(compiled):
    def total(size, lag):
        sde = pf.SDE(
            lambda t, x, u: torch.stack([-x[..., 0].tanh(), x[..., 0]], -1),
            [0.5, 0],
            jump=lambda t, x, u: (x + size * u) * x.new_tensor([1.0, 0]),
            breaks=[1.5],
        )
        model = pf.ProjectionFilter(sde, pf.GaussianSensor(lambda t, x, u: x[..., 1:], 0.3), pf.Prior([0, 0], 1.0))
        t, u = torch.stack([0 * lag, lag, 0 * lag + 2]), [[0.0], [1], [0]]
        return (model.compile() if compiled else model)([[NAN], [0.2], [1.0]], t, inputs=u).log_likelihood

    assert torch.autograd.gradcheck(total, [torch.tensor(x, requires_grad=True) for x in (1.3, 0.6)], atol=1e-4)


def test_a_simulated_path_jumps_after_its_reading_and_not_at_a_break():
    sde = pf.SDE(lambda t, x: 1 + 0 * x, 0.0, jump=lambda t, x: 2 * x, breaks=[0.5])
    model = pf.ProjectionFilter(sde, pf.GaussianSensor(lambda t, x: x, 1e-9), pf.Prior([1.0], 1e-9))
    x, y = pf.simulate(model, [0.0, 1.0, 1.0])
    close(torch.cat([x, y, model(y * NAN, [0.0, 1.0, 1.0]).mean], -1), [[1] * 3, [3] * 3, [6] * 3], 1e-7)


@pytest.mark.parametrize(("kind", "compiled"), [("reset", False), ("map", True)])
def test_whole_paths_have_the_joint_posterior(kind, compiled):
    system, (y, t), u = Linear.random(2, 2, 2), ragged(lengths=(5, 3)), torch.randn(2, 5, 2)
    model = build(system, JUMPS[kind]).compile() if compiled else build(system, JUMPS[kind])
    paths = model.sample_paths(y, t, inputs=u, t0=0, samples=40_000)
    for b, n in enumerate((5, 3)):
        _, mean, cov = exact(system, JUMPS[kind], y[b, :n], t[b, :n], u[b, :n])
        close(paths[:, b, :n].flatten(1).mean(0), mean, 0.015)
        close(paths[:, b, :n].flatten(1).T.cov(), cov, 0.015)
    close(paths[:, 1, -1], paths[:, 1, 2], 0)
    assert model.sample_paths(y[0, :1], t[0, :1], inputs=u[0, :1], samples=3).shape == (3, 1, 2)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_jump_that_is_nan_fails_its_own_sequence(compiled):
    sde = pf.SDE(lambda t, x, u: -x, pf.Positive(1.0), jump=lambda t, x, u: x + u.sqrt())
    model = pf.ProjectionFilter(sde, pf.GaussianSensor(lambda t, x, u: x, 1.0), pf.Prior([0.0], 1.0), on_failure="mask")
    arguments, inputs = (torch.ones(2, 2, 1), [0.0, 1.0]), [[1.0], [-1.0]]
    with pytest.warns(pf.FilterWarning, match="The jump gave NaN"):
        out, paths = (
            (model.compile() if compiled else model)(*arguments, inputs=inputs),
            model.sample_paths(*arguments, inputs=inputs),
        )
    assert out.status.tolist() == [0, pf.Status.NON_FINITE_JUMP]
    assert gradients(out.log_likelihood.sum(), model).isfinite().all()
    assert paths.isnan().flatten().tolist() == [False, False, True, True]


def test_what_cannot_work_is_named():
    sensor, prior, y, t = pf.GaussianSensor(lambda t, x: x, 1.0), pf.Prior([0.0], 1.0), torch.ones(2, 1), [0.0, 1.0]
    with pytest.raises(ValueError, match="jump must be a callable"):
        pf.SDE(torch.add, 1.0, jump=3.0)
    with pytest.raises(ValueError, match=r"jump must return the shape of x.*step 0"):
        pf.ProjectionFilter(pf.SDE(torch.add, 1.0, jump=lambda t, x: x[..., 0]), sensor, prior)(y, t)
    with pytest.raises(ValueError, match="cannot take a jump"):
        pf.ProjectionFilter(pf.SDE(torch.add, 1.0, jump=torch.add), sensor, prior, family=pf.SOSFamily(1, 4))
    with pytest.raises(ValueError, match="sample_paths needs degree=2"):
        pf.ProjectionFilter(pf.SDE(torch.add, 1.0), sensor, prior, 4).sample_paths(y, t)
    with pytest.raises(ValueError, match="the limit is"):
        pf.ProjectionFilter(pf.SDE(torch.add, 1.0), sensor, prior).sample_paths(y, t, samples=10**10)


def test_a_forecast_warns_if_it_would_repeat_a_dose():
    sde = pf.SDE(lambda t, x, u: -x, 0.5, jump=lambda t, x, u: x + u[..., :1] / u[..., 1:])
    model = pf.ProjectionFilter(sde, pf.GaussianSensor(lambda t, x, u: x, 0.4), pf.Prior([0.0], 1.0))
    dosed, plain = (model([[0.0]], [0.0], inputs=[[dose, 2.0]]).state for dose in (4.0, 0.0))
    with pytest.warns(pf.FilterWarning, match="repeats the jump"):
        model.forecast(dosed, [1.0, 2.0])
    close(model.forecast(plain, [1.0, 2.0]).mean, [[0.0], [0.0]], 1e-9)
    close(
        model.forecast(dosed, [1.0, 2.0], inputs=[[0.0, 2.0]] * 2).mean, 2 * (-torch.tensor([[1.0], [2.0]])).exp(), 1e-6
    )
