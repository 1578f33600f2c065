"""A covariance and limits that differ from one reading to the next."""

import math

import pytest
import torch
from torch import distributions as D

import torchpf as pf
from tests.support import FIXED, NAN, close, gradients, ragged


def model_with(sensor, d=2, **options):
    return pf.ProjectionFilter(pf.SDE(lambda t, x, u: -x, 0.5), sensor, pf.Prior([0.3] * d, 0.7), **options)


def reported(t, x, u):
    factor = u.unflatten(-1, (2, 2))
    return factor @ factor.mT + 0.05 * torch.eye(2)


def first_two(t, x, u):
    return x[..., :2]


@pytest.mark.parametrize("kind", ["eager", "compiled", "mixture", "degree 4", "fixed"])
def test_a_reported_covariance_gives_what_a_multivariate_normal_does(kind):
    (y, t), u = ragged(), (0.5 * torch.randn(3, 6, 4)).requires_grad_()
    options = {"mixture": {"components": 3}, "degree 4": {"degree": 4}, "fixed": {"solver": FIXED}}.get(kind, {})
    model = model_with(pf.GaussianSensor(first_two, cov=reported), **options)
    other = model_with(lambda t, x, u: D.MultivariateNormal(x, reported(t, x, u)), **options)
    out, right = (model.compile() if kind == "compiled" else model)(y, t, inputs=u), other(y, t, inputs=u)
    tolerance = 1e-3 if kind in ("mixture", "degree 4") else 1e-7
    close(out.mean, right.mean, tolerance)
    close(out.prediction.covariance, right.prediction.covariance, max(tolerance, 1e-5))
    close(*(gradients(x.log_likelihood.sum(), model, u) for x in (out, right)), tolerance)


@pytest.mark.parametrize(("d", "options"), [(2, {}), (5, {}), (2, {"components": 3})])
def test_a_diagonal_covariance_that_reads_the_state_is_a_std(d, options):
    def std(t, x, u):
        return (0.2 + 0.1 * x[..., :2].square()).sqrt()

    (y, t), u = ragged(), torch.zeros(3, 1)
    cov = pf.GaussianSensor(first_two, cov=lambda *given: std(*given).square().diag_embed())
    out, right = (model_with(x, d, **options)(y, t, inputs=u) for x in (cov, pf.GaussianSensor(first_two, std)))
    close(out.log_likelihood, right.log_likelihood, 1e-7)
    close(out.prediction.std, right.prediction.std, 1e-7)
    close(out.prediction.covariance, right.prediction.covariance, 1e-7)


def test_simulated_readings_have_the_reported_covariance_and_limits():
    u = torch.tensor([1.0, 0.0, 0.8, 0.3]).expand(20_000, 4)
    drawn = pf.simulate(model_with(pf.GaussianSensor(first_two, cov=reported)), [0.0], len(u), inputs=u)
    close((drawn.y - drawn.x)[:, 0].T.cov(), reported(None, None, u[0]), 0.02)
    u = torch.randn(50, 3, 2)
    y = pf.simulate(model_with(pf.GaussianSensor(first_two, 0.1, low=lambda t, x, u: u)), [0.0, 1, 2], 50, inputs=u).y
    assert (y >= u).all()
    assert 0.2 < (y == u).double().mean() < 0.6


@pytest.mark.parametrize("kind", ["eager", "compiled", "mixture", "degree 4", "float32"])
def test_a_limit_for_each_reading_is_a_constant_limit_on_readings_less_that(kind):
    dtype = torch.float32 if kind == "float32" else torch.float64
    (y, t), u = ragged(), (0.3 * torch.randn(3, 6, 2) - 0.3).to(dtype)
    y, options = y.to(dtype).maximum(u), {"mixture": {"components": 3}, "degree 4": {"degree": 4}}.get(kind, {})
    model = model_with(pf.GaussianSensor(first_two, 0.5, low=lambda t, x, u: u), **options)
    other = model_with(pf.GaussianSensor(lambda t, x, u: x - u, 0.5, low=0.0), **options)
    out, right = (model.compile() if kind == "compiled" else model)(y, t, inputs=u), other(y - u, t, inputs=u)
    close(out.log_likelihood, right.log_likelihood, 1e-5)
    close(out.mean, right.mean, 1e-5)
    close(out.prediction.mean - u, right.prediction.mean, 1e-5)
    close(out.innovations, right.innovations, 1e-4)
    if not options:
        close(out.prediction.quantile(0.2) - u, right.prediction.quantile(0.2), 1e-5)
        close(out.prediction.cdf(y), right.prediction.cdf(y - u), 1e-5)


def test_one_limit_may_be_a_function_and_the_other_a_number():
    y, u = torch.tensor([[0.1, 2.0], [0.5, 0.1]]).float().double(), torch.zeros(1)
    out, right = (
        model_with(pf.GaussianSensor(first_two, 0.5, low=low, high=[math.inf, 1.0]))(y, [0.0, 1.0], inputs=u)
        for low in (lambda t, x, u: 0.1, 0.1)
    )
    close(out.log_likelihood, right.log_likelihood, 1e-12)


@pytest.mark.parametrize(
    "noise",
    [
        {"cov": lambda t, x, u: (1 - u).unsqueeze(-1) * torch.eye(2)},
        {"cov": lambda t, x, u: torch.eye(2) + u.unsqueeze(-1) * torch.tensor([[0.0, 0.1], [0.0, 0.0]])},
        {"std": 0.5, "low": lambda t, x, u: u, "high": 1.0},
        {"std": 0.5, "low": lambda t, x, u: u * x},
    ],
)
def test_a_value_that_makes_no_sense_fails_its_sequence_unless_the_reading_is_missing(noise):
    model = model_with(pf.GaussianSensor(first_two, **noise), on_failure="mask")
    y, u = torch.tensor([[[0.5, 0.5]], [[0.5, 0.5]], [[NAN, NAN]]]), torch.tensor([[0.0], [2.0], [2.0]])
    with pytest.warns(pf.FilterWarning, match="symmetric and positive definite, or a low below high"):
        out = model.compile()(y, [0.0], inputs=u)
    assert out.status.tolist() == [0, pf.Status.NON_FINITE_UPDATE, 0]


@pytest.mark.parametrize("compiled", [False, True])
def test_a_learned_limit_and_a_wrong_shape_are_refused(compiled):
    limit = torch.tensor(0.1, requires_grad=True)
    for noise, message in (
        ({"std": 0.5, "low": lambda t, x, u: limit + u}, "cannot be learned"),
        ({"std": 0.5, "high": lambda t, x, u: u.repeat(1, 1, 3)}, "high must return shape"),
        ({"cov": lambda t, x, u: x.square()}, r"cov must return shape \(..., 2, 2\)"),
    ):
        model = model_with(pf.GaussianSensor(first_two, **noise))
        with pytest.raises(ValueError, match=message):
            (model.compile() if compiled else model)([[0.5, 0.5]], [0.0], inputs=[0.0])


@pytest.mark.parametrize("noise", [{"cov": reported}, {"std": 0.4, "high": lambda t, x, u: u[..., :2]}])
def test_particles_agree(noise):
    model, u = model_with(pf.GaussianSensor(first_two, **noise)), 0.5 * torch.randn(4, 4)
    y = pf.simulate(model, t := [0.0, 0.5, 1.0, 1.5], inputs=u).y
    report = pf.check(model, y, t, inputs=u, particles=8192, progress=False)
    close(report.log_likelihood, report.filter_log_likelihood, 0.02)
