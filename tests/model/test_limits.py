"""Readings at a limit, and noise that varies."""

import copy
import pickle

import numpy as np
import pytest
import scipy.integrate
import scipy.stats
import torch
from torch import nn

import torchpf as pf
from tests.support import FIXED, NAN, Linear, close, gradients, ragged
from torchpf._model.calling import Reading, When
from torchpf._model.tails import above, clipped

INF = float("inf")


def build(sensor, d=1, mean=0.0, std=1.0, **options):
    return pf.ProjectionFilter(pf.SDE(lambda t, x, *u: -x, 1.0), sensor, pf.Prior([mean] * d, std), **options)


def first(t, x, *u):
    return x[..., :1]


def summary(out):
    return torch.stack([out.log_likelihood, out.mean[0, 0], out.std[0, 0]])


def on_grid(log_likelihood, mean=0.0, std=1.0):
    x = np.linspace(-60, 60, 600_000)
    joint = scipy.stats.norm.logpdf(x, mean, std) + log_likelihood(x)
    weights, total = scipy.special.softmax(joint), scipy.special.logsumexp(joint) + np.log(x[1] - x[0])
    return [total, weights @ x, np.sqrt(weights @ (x - weights @ x) ** 2)]


class Proportional(nn.Module):
    """A channel whose input is 0 has NaN."""

    def __init__(self):
        super().__init__()
        self.size = nn.Parameter(torch.tensor(0.3))

    def forward(self, t, x, u):
        return torch.where(u == 0, NAN, self.size * (u + 0.1 * x[..., :1].square()))


def test_the_tail_keeps_its_digits_and_gradients():
    edge = torch.tensor([-1e6, -40, -3, 0, 2, 7.999, 8, 8.001, 40, 1e3, 1e7], requires_grad=True)
    tail = above(edge)
    close(tail.log_mass, scipy.stats.norm.logsf(edge.detach()), 1e-13)
    close(tail.mean, (2 / np.pi) ** 0.5 / scipy.special.erfcx(edge.detach().numpy() / 2**0.5), 1e-13)
    close(tail.variance[-2:] * edge[-2:] ** 2, 1 - 6 / edge[-2:] ** 2, 1e-9)
    close(torch.autograd.grad(tail.log_mass.sum(), edge, retain_graph=True)[0], -tail.mean, 1e-12)
    close(torch.autograd.grad(tail.mean.sum(), edge)[0], 1 - tail.variance, 1e-10)


def test_clipped_moments_are_those_of_quadrature():
    for mean, std, low, high in [(0, 1, 0, INF), (0.3, 2, -1, 0.5), (-6, 1, 0, 1), (9, 1, -INF, 1), (0, 1e9, 1, 2)]:
        dist, anchor = scipy.stats.norm(mean, std), np.clip(mean, low, high)
        x = np.linspace(max(low, -30), min(high, 30), 200_001)
        ends = dist.cdf(low), dist.sf(high)
        one, two = (
            scipy.integrate.simpson((x - anchor) ** k * dist.pdf(x), x=x) + (x[[0, -1]] - anchor) ** k @ ends
            for k in (1, 2)
        )
        arguments = torch.tensor([mean, std], dtype=torch.float64, requires_grad=True)
        found = clipped(*arguments, torch.tensor(float(low)), torch.tensor(float(high)))
        close(found[0], anchor + one, 1e-9)
        close(found[1] / (two - one**2), 1, 1e-7)
        close(torch.autograd.grad(found[0], arguments)[0][0], 1 - sum(ends), 1e-9)


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("distance", [-45, -0.5, 1, 45])
def test_one_censored_reading_is_exact(side, distance):
    limit = side * distance
    sensor = pf.GaussianSensor(first, 0.3, **{"low" if side < 0 else "high": limit})
    right = on_grid(lambda x: scipy.stats.norm.logcdf(side * (x - limit) / 0.3))
    for reading in (limit, limit + side * 7):
        close(summary(build(sensor, d=6)([[reading]], [0.0])), right, 1e-8)
    if distance < 45:  # that far out, a prior of degree 4 is not normal
        close(summary(build(sensor, degree=4)([[limit]], [0.0])), right, 2e-3)
    x, reading = (
        torch.tensor([[0.0], [0.5]]),
        Reading(When(torch.zeros(()), None), torch.tensor([limit]), torch.tensor([True])),
    )
    close(sensor._bind(1, x).log_likelihood(reading, x), scipy.stats.norm.logcdf(side * (x[:, 0] - limit) / 0.3), 1e-12)

    def run(mean):
        return summary(build(sensor)([[limit]], [0.0], prior=pf.Prior(mean, 1.0)))

    assert torch.autograd.gradcheck(run, torch.zeros(1, requires_grad=True))


@pytest.mark.parametrize(
    ("m", "rule"), [(4, pf.GaussHermite(3)), (14, pf.GaussHermite(3)), (4, pf.SparseGrid(2, "hermite"))]
)
def test_curved_channels_agree_with_the_joint_normal_in_covariance_form(m, rule):
    mixing, std, y = torch.randn(2, m), 0.2 + torch.rand(m), torch.randn(m).clamp(-0.9, 0.9)
    y[0], y[2], y[3] = -3, 1, NAN
    sensor = pf.GaussianSensor(lambda t, x: (x @ mixing * 0.5).exp() - 1, std, low=-1, high=1)
    out = build(sensor, d=2, quadrature=rule)(y[None], [0.0])
    z, weights = (torch.as_tensor(x).numpy() for x in rule(2))
    values = np.hstack([sensor.h(0, torch.tensor(z)).numpy(), z])
    mean, total = weights @ values, 0
    cov = (values - mean).T * weights @ (values - mean) + np.diag([*std.square().tolist(), 0, 0])
    for i in [1, *range(4, m), 0, 2]:
        size, gain = cov[i, i] ** 0.5, cov[i] / cov[i, i]
        if i in (0, 2):
            ends = (np.array([-INF, -1] if i == 0 else [1, INF]) - mean[i]) / size
            value, left = scipy.stats.truncnorm(*ends, mean[i], size).stats()
            total += np.log(np.diff(scipy.stats.norm.cdf(ends))[0])
        else:
            value, left, total = y[i].item(), 0, total + scipy.stats.norm.logpdf(y[i].item(), mean[i], size)
        mean, cov = mean + gain * (value - mean[i]), cov - np.outer(gain, gain) * (size**2 - left)
    close(out.log_likelihood, total, 1e-9)
    close(out.mean[0], mean[m:], 1e-9)
    close(out.covariance[0], cov[m:, m:], 1e-9)


@pytest.mark.parametrize("m", [2, 12])
@pytest.mark.parametrize("solver", [pf.Solver(), pf.Solver("dopri5", rtol=1e-7, atol=1e-7)])
def test_a_constant_callable_and_limits_out_of_reach_give_the_kalman_smoother(m, solver):
    linear, (y, t), std = Linear.random(m=m), ragged(m, (6, 3)), 0.5 + torch.rand(m)
    linear.R, matrix = np.diag(std.square()), torch.tensor(linear.H)
    model = linear.model(solver, pf.GaussianSensor(lambda t, x: x @ matrix.T, lambda t, x: -std, low=-50, high=50))
    right, out, smoothed = linear.kalman(y[0], t[0]), model(y, t, t0=0), model.smooth(y, t, t0=0)
    found = out.step_log_likelihood, out.mean, out.covariance, smoothed.mean, smoothed.covariance
    for one, other in zip(found, right, strict=True):
        close(one[0], other, 1e-4)


def test_a_limit_is_found_whatever_has_been_through_float32():
    for limit, name in ((0.1, "low"), (0.1, "high"), (0.7, "low"), (0.7, "high")):
        exact, single = torch.tensor([[limit]]), torch.tensor([[limit]]).float()
        right = scipy.stats.norm.logcdf((limit if name == "low" else -limit) / 1.09**0.5)
        for given in (limit, single[0]):
            model = build(pf.GaussianSensor(first, 0.3, **{name: given})).float()
            for y in (exact, single, single.double()):
                close(model(y, [0.0]).log_likelihood, right, 1e-6)
    inside = build(pf.GaussianSensor(first, 0.3, low=0.1))([[0.1 + 1e-12]], [0.0])
    close(inside.log_likelihood, scipy.stats.norm.logpdf(0.1, 0, 1.09**0.5), 1e-9)


def test_proportional_error_is_averaged_at_degree_2_and_exact_at_degree_4():
    sensor = pf.GaussianSensor(first, lambda t, x: 0.3 * x)
    out = build(sensor)([[0.4]], [0.0])  # one node has no noise, and one has a negative deviation
    close(out.log_likelihood, scipy.stats.norm.logpdf(0.4, 0, 1.09**0.5), 1e-12)
    close(out.prediction.std, [[1.09**0.5]], 1e-12)
    right = on_grid(lambda x: scipy.stats.norm.logpdf(2.5, x, 0.3 * abs(x)), 2.0, 0.7)
    close(summary(build(sensor, mean=2.0, std=0.7, degree=4)([[2.5]], [0.0])), right, 1e-3)


@pytest.mark.parametrize("degree", [2, 4])
@pytest.mark.parametrize("reading", [0.3, -2.0])
def test_a_bad_deviation_at_a_reading_fails_only_that_sequence(degree, reading):
    sensor = pf.GaussianSensor(lambda t, x, u: x + x**2, lambda t, x, u: u[..., :1] / u[..., 1:], low=-0.1)
    inputs = torch.tensor([[1.0, 1], [0, 1], [0, 0], [1, 0]])
    with pytest.warns(pf.FilterWarning, match="3 of 4"):
        out = build(sensor, degree=degree, on_failure="mask")(torch.full((4, 1, 1), reading), [0.0], inputs=inputs)
    assert (out.status != 0).tolist() == [False, True, True, True]


@pytest.mark.parametrize(
    ("m", "options"), [(2, {}), (2, {"solver": FIXED}), (6, {}), (2, {"solver": FIXED, "degree": 4})]
)
def test_missing_channels_spoil_no_gradient_and_compiling_changes_nothing(m, options):
    y, t = ragged(m, (4, 3))
    y[1, 2, 0] = -20 if "degree" in options else -60
    inputs, low = torch.where(y.isnan(), 0, 1 + torch.rand_like(y)), [-0.3] * m
    sensor = pf.GaussianSensor(lambda t, x, u: x.expand_as(u), Proportional(), low=low, high=0.8)
    model = build(sensor, **options)
    model.sde = pf.SDE(model.sde.drift, pf.Positive(1.0))
    if "degree" in options:
        y = y.clamp(min=-1)
    found = []
    for each in (model, model if "degree" in options else copy.deepcopy(model).compile()):
        out = each(y, t, inputs=inputs)
        loss = out.log_likelihood.sum() + out.innovations.nansum() + out.prediction.std.nansum()
        found.append(torch.cat([out.mean.flatten(), out.log_likelihood, gradients(loss, each)]))
    assert found[0].isfinite().all()
    close(*found, 1e-8)


@pytest.mark.parametrize("std", [0.3, torch.tensor([0.3, 0.4], requires_grad=True)])
def test_a_far_tail_an_angle_and_a_result_that_broadcasts_compile(std):
    sensor = pf.GaussianSensor(lambda t, x: x, lambda t, x: std, angles=[1], low=[-60, -INF], high=[70, INF])
    model, y = build(sensor, d=2), torch.tensor([[-61.0, 3], [0, NAN], [70, -3]], requires_grad=True)
    outs = [each(y, [0.0, 1, 2]) for each in (model, copy.deepcopy(model).compile())]
    close(*(out.step_log_likelihood for out in outs), 1e-9)
    close(*(torch.autograd.grad(out.log_likelihood, y)[0] for out in outs), 1e-9)


@pytest.mark.parametrize(("degree", "count", "dtype"), [(2, 3000, torch.float32), (4, 200, torch.float64)])
def test_predictions_of_simulated_readings_are_calibrated(degree, count, dtype):
    model = build(pf.GaussianSensor(first, lambda t, x: 0.5 + t, low=-0.1, high=0.7), degree=degree, solver=FIXED)
    t = torch.tensor([0.0, 0.2], dtype=dtype)
    y = pf.simulate(model, t, count, steps=10).y
    close(torch.stack([y.min(), y.max()]), [-0.1, 0.7], 0)
    out = model(y, t)
    assert scipy.stats.kstest(out.prediction.cdf(y).flatten(), "uniform").pvalue > 0.01
    close(torch.stack([out.innovations.mean(), out.innovations.std()]), [0, 1], 2 / count**0.5)
    close(torch.stack(out.prediction.interval())[:, 0, 0, 0], [-0.1, 0.7], 1e-7)
    right = torch.stack(clipped(*torch.tensor([0, 1.25**0.5, -0.1, 0.7])))
    close(torch.stack([out.prediction.mean[0, 0, 0], out.prediction.std[0, 0, 0] ** 2]), right, 1e-3)


@pytest.mark.parametrize("degree", [2, 4])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_reading_that_is_sure_to_be_censored_is_no_surprise(degree, dtype):
    model = build(pf.GaussianSensor(first, pf.Positive(0.3), low=100.1), degree=degree)
    out = model(torch.tensor([[3.0]], dtype=dtype), [0.0])
    close(out.innovations, [[0]], 1e-9)
    assert gradients(out.innovations.sum() + out.prediction.std.sum(), model).isfinite().all()


def test_fixed_steps_never_read_a_value():
    model = build(pf.GaussianSensor(first, lambda t, x: 0.3 + x**2, low=0.0), solver=FIXED)
    y, t = torch.randn(2, 3, 1), torch.arange(3.0)
    close(torch.vmap(lambda y: model(y, t).log_likelihood)(y), model(y, t).log_likelihood, 1e-12)
    assert model.to("meta")(y.to("meta"), t.to("meta")).mean.is_meta


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"std": 1, "low": 1, "high": 1}, "low must be below its high"),
        ({"std": 1, "low": [0, NAN]}, "in channel 1 low is nan"),
        ({"std": 1, "low": [0, 0], "high": [1, 1, 1]}, "one shape"),
        ({"std": 1, "low": [0, 0]}, r"shape \(3,\) for y with 3 channels"),
        ({"std": 1, "low": nn.Parameter(torch.zeros(()))}, "cannot be learned"),
        ({"std": 1, "high": 1, "angles": [2]}, "Channel 2 is an angle"),
        ({"cov": np.eye(3), "low": 0}, "std in place of cov"),
        ({"std": lambda t, x: x[..., 0]}, r"std must return shape \(..., 3\).*returned shape \(1, 3\)"),
        ({"std": lambda t, x: torch.ones(2)}, r"returned shape \(2,\)"),
    ],
)
def test_what_cannot_work_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        build(pf.GaussianSensor(lambda t, x: x.repeat(1, 1, 3), **options))(torch.ones(1, 3), [0.0])


def test_a_sensor_stored_without_limits_still_works():
    sensor = pf.GaussianSensor(first, 0.3)
    assert list(sensor.state_dict()) == ["std"]
    right = build(sensor)([[0.2]], [0.0]).log_likelihood
    del sensor.low, sensor.high
    close(build(pickle.loads(pickle.dumps(sensor)))([[0.2]], [0.0]).log_likelihood, right, 0)
