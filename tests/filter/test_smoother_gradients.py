"""`differentiable=True`, against finite differences of the smoother that has no gradients."""

import hypothesis
import pytest
import torch
from hypothesis import strategies as st

import torchpf as pf
from tests.support import NAN, Linear, close, gradients, ragged, well

VARIANTS = {
    "plain": {},
    "compiled": {"compiled": True},
    "jump and break": {"sde": {"jump": lambda t, x, u: x + 0.2 * u * x.flip(-1), "breaks": [0.41]}, "hold": "linear"},
    "bounded": {"sde": {"low": [-2.0, -torch.inf]}},
    "adaptive": {"solver": pf.Solver("dopri5", rtol=1e-7, atol=1e-7), "tolerance": 1e-3},
    "fixed steps": {
        "solver": pf.Solver("rk4", steps=6),
        "tolerance": 1e-3,
        "sde": {"breaks": [0.41]},
        "hold": "linear",
    },
    "checkpoint": {"solver": pf.Solver(rtol=1e-7, atol=1e-7, checkpoint=2)},
    "at": {"at": [1.7, 0.02, NAN, 0.52]},
    "one state known": {"noise": [0.0, 0.0], "std": [0.0, 0.5]},
    "all known at first": {"noise": [0.0, 0.3], "std": [0.0, 0.0]},
    "all known": {"noise": [0.0, 0.0], "std": [0.0, 0.0]},
}


def pendulum(numbers, noise=(0.1, 0.3), std=(0.4, 0.5), sde=(), compiled=False, **options):
    """`numbers` scale the swing, the two noises and the prior."""

    def drift(t, x, u):
        return torch.cat([x[..., 1:], u - 2 * numbers[0] * x[..., :1].sin()], -1)

    sensor = pf.GaussianSensor(lambda t, x, u: x[..., :1], 0.4 * numbers[1])
    prior = pf.Prior(0.3 * numbers[2:4], torch.tensor(std) * numbers[4])
    options.setdefault("solver", pf.Solver(rtol=1e-7, atol=1e-7))
    model = pf.ProjectionFilter(pf.SDE(drift, torch.tensor(noise) * numbers[5], **dict(sde)), sensor, prior, **options)
    return model.compile() if compiled else model


@pytest.mark.parametrize(
    ("variant", "paths"),
    [
        *((name, False) for name in VARIANTS),
        *((name, True) for name in ("compiled", "bounded", "all known at first")),
    ],
)
def test_the_gradient_in_readings_times_inputs_prior_and_parameters(variant, paths):
    options = dict(VARIANTS[variant])
    at, tolerance = options.pop("at", None), options.pop("tolerance", 1e-4)
    t = torch.tensor([[0.1, 0.3, 0.6, 0.8], [0.2, 0.5, NAN, NAN]])
    y, weights = 0.5 * torch.randn(2, 4, 1), torch.randn(2, 4, 2)
    y[0, 1] = NAN
    given = [y, t, 0.3 * torch.randn(2, 4, 1), torch.ones(6)]

    def loss(y, t, inputs, numbers, differentiable=False):
        model, keywords = pendulum(numbers, **options), {"inputs": inputs, "t0": 0.0, "at": at}
        if paths:
            torch.manual_seed(1)
            return (model.sample_paths(y, t, samples=2, differentiable=differentiable, **keywords) * weights).sum()
        out = model.smooth(y, t, differentiable=differentiable, **keywords)
        return ((out.mean + out.std + out.covariance[..., 0]) * weights).sum()

    directions = [torch.randn_like(x) for x in given]
    ends = [loss(*(x + step * d for x, d in zip(given, directions, strict=True))) for step in (1e-4, -1e-4)]
    value = loss(*(x.requires_grad_() for x in given), differentiable=True)
    slope = sum((g * d).sum() for g, d in zip(torch.autograd.grad(value, given), directions, strict=True))
    close(value, sum(ends) / 2, tolerance)
    close(slope, (ends[0] - ends[1]) / 2e-4, tolerance)


@hypothesis.settings(max_examples=6)
@hypothesis.given(st.integers(1, 4), st.integers(1, 3), st.integers(0, 99))
def test_the_mean_moves_with_a_reading_by_the_smoothed_covariance_times_its_information(d, w, seed):
    linear, t = Linear.random(d, 2, w, seed), torch.tensor([0.1, 0.5, 0.5, 1.4])
    y = torch.randn(4, 2, requires_grad=True)
    out = linear.model().smooth(y, t, t0=0.0, differentiable=True)
    right = linear.kalman(y.detach(), t)[-1][1] @ torch.tensor(linear.H).T @ torch.tensor(linear.R).inverse()
    close(torch.autograd.grad(out.mean[1, 0], y)[0][1], right[0], 1e-8)


def test_a_sequence_that_fails_spoils_no_gradient():
    model, (y, t) = well(on_failure="mask"), ragged(1)
    inputs = torch.tensor([[0.0], [101.0], [1.0]])
    with pytest.warns(pf.FilterWarning, match="1 of 3"):
        out = model.smooth(y, t, inputs=inputs, differentiable=True)
    right = model.smooth(y[::2], t[::2], inputs=inputs[::2], differentiable=True)
    close(*(gradients(x.sum(), model) for x in (out.std[::2], right.std)), 1e-9)


@pytest.mark.parametrize("family", ["gram", "sos", "mixture"])
def test_other_families_refuse(family):
    with pytest.raises(ValueError, match="differentiable=True needs one Gaussian"):
        well(family).smooth([[0.1], [0.2]], [0.0, 0.1], differentiable=True)


def test_without_the_keyword_data_that_require_a_gradient_get_a_warning():
    model, y, t = well(), torch.zeros(2, 1, requires_grad=True), [0.0, 0.1]
    for method in (model.smooth, model.sample_paths):
        with pytest.warns(pf.FilterWarning, match="y requires a gradient"):
            method(y, t)
    assert not model.smooth(y, t, differentiable=False).mean.requires_grad
    assert not model.smooth(y.detach(), t).mean.requires_grad
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            assert not model.smooth(y, t).mean.requires_grad
            assert not model.smooth(y, t, differentiable=True).mean.requires_grad


def test_a_wide_batch_in_one_program_equals_the_eager_one():
    y, t = (torch.cat([x] * 22) for x in ragged(1))
    y, inputs, found = 0.3 * y, 0.3 * torch.randn(66, 6, 1), []
    sde = {"jump": lambda t, x, u: x + 0.1 * u, "low": [-2.0, -torch.inf]}
    for compiled in (False, True):
        model = pendulum(numbers := torch.ones(6, requires_grad=True), sde=sde, compiled=compiled, solver=pf.Solver())
        out = model.smooth(y, t, inputs=inputs, differentiable=True)
        found.append((out.mean, out.covariance, *torch.autograd.grad((out.mean * out.std).sum(), numbers)))
    torch.testing.assert_close(*found, rtol=1e-6, atol=1e-6)
