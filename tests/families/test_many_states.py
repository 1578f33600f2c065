"""Unrelated states change no answer, and the centre's negative weight makes no variance negative."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchpf as pf
from tests.support import NAN, close
from torchpf._algebra.sigma_points import DividedDifferences

RANGE_AND_BEARING = torch.tensor([[2.9, 0.8], [NAN, 0.9], [2.0, NAN], [2.0, 1.2]], dtype=torch.float64)


def beacon(x):
    east, north = 3 - x[..., 0], 2 - x[..., 1]
    return torch.stack([(east**2 + north**2).sqrt(), torch.atan2(north, east)], -1)


def vehicle(before, after, sensor=None, noise=None, jump=False, low=None, **options):
    """A position and a heading, with idle states before and after them."""

    def own(x):
        return x[..., before : before + 3]

    def among(values, idle):
        return torch.cat([idle[..., :before], values, idle[..., before + 3 :]], -1)

    def drift(t, x):
        heading = own(x)[..., 2:]
        return among(torch.cat([heading.cos(), heading.sin(), 0.1 * own(x)[..., :1] ** 2], -1), 0 * x)

    def columns(t, x):
        size = 0.1 + 0.2 * own(x).square().sum(-1, keepdim=True).sqrt()
        return among(size * x.new_tensor([1.0, -0.5, 0.2]), 0 * x).unsqueeze(-1)

    d, sensor = before + 3 + after, dict(sensor or {"std": [0.3, 0.1]})
    if sensor.pop("varying", False):
        sensor["std"] = lambda t, x: 0.1 * beacon(own(x))
    diffusion = {None: 0.2, "diagonal": lambda t, x: among(0.3 * own(x).cos().prod(-1, True) + 0 * own(x), 0 * x)}
    sde = pf.SDE(
        drift,
        columns if noise == "matrix" else diffusion[noise],
        jump=(lambda t, x: among(own(x) + 0.2 * own(x).sum(-1, keepdim=True).sin(), x)) if jump else None,
        low=low,
    )
    prior = pf.Prior(among(torch.tensor([0.3, 0.2, 0.4]), torch.ones(d)), 0.4)
    return pf.ProjectionFilter(sde, pf.GaussianSensor(lambda t, x: beacon(own(x)), **sensor), prior, **options)


CASES = {
    "plain": {},
    "angles": {"sensor": {"std": 0.2, "angles": [1], "iterations": 2}},
    "censored": {"sensor": {"std": 0.2, "low": [2.0, -math.inf]}},
    "varying_std": {"sensor": {"varying": True}},
    "diagonal_noise": {"noise": "diagonal"},
    "matrix_noise": {"noise": "matrix", "solver": pf.Solver("rk4", steps=4)},
    "jump": {"jump": True},
    "bounds": {"low": -2.0},
    "mixture": {"components": 3},
}


@pytest.mark.parametrize("name", CASES)
def test_idle_states_change_nothing(name):
    found, t = [], [0.0, 0.3, 0.6, 0.9]
    for before, after in ((0, 0), (2, 6)):
        model, own = vehicle(before, after, **CASES[name]), slice(before, before + 3)
        out = model(RANGE_AND_BEARING, t)
        found.append([out.step_log_likelihood, out.mean[:, own], out.covariance[:, own, own]])
        found[-1] += [out.prediction.mean, out.prediction.std]
        if name in ("plain", "jump", "bounds"):
            found[-1].append(model.smooth(RANGE_AND_BEARING, t).std[:, own])
    for alone, among_others in zip(*found, strict=True):
        close(among_others, alone, 2e-5)


def test_compiled_values_and_gradients_are_the_eager_ones():
    model, found = vehicle(1, 0, {"varying": True, "low": [2.0, -math.inf]}, "matrix", jump=True), []
    for _ in range(2):
        total = model(y := RANGE_AND_BEARING.clone().requires_grad_(), [0.0, 0.3, 0.6, 0.9]).log_likelihood
        found.append((total, *torch.autograd.grad(total, y)))
        model.compile()
    for eager, compiled in zip(*found, strict=True):
        close(compiled, eager, 1e-7)


def test_wells_that_symmetry_holds_at_zero_compile_and_widen_as_one_alone():
    def wells(d):
        sensor = pf.GaussianSensor(lambda t, x: x[..., :1], 1.0)
        return pf.ProjectionFilter(pf.SDE(lambda t, x: x - x**3, 0.1), sensor, pf.Prior([0.0] * d, 0.3))

    close(wells(4).compile()([[NAN]], [0.5], t0=0).std, wells(1)([[NAN]], [0.5], t0=0).std.expand(1, 4), 1e-5)


@pytest.mark.parametrize(("d", "repeats"), [(3, 1), (20, 1), (5, 4)])  # the last has more channels than nodes
def test_independent_copies_are_each_filtered_as_if_alone(d, repeats):
    def run(y):
        sensor = pf.GaussianSensor(lambda t, x: (x * x).repeat_interleave(repeats, -1), 0.3)
        prior = pf.Prior([0.5] * (y.shape[-1] // repeats), 0.4)
        return pf.ProjectionFilter(pf.SDE(lambda t, x: x - x**3, 0.3), sensor, prior)(y, [0.0, 0.5])

    y = torch.rand(2, d * repeats)
    together, alone = run(y), run(y.view(2, d, repeats).transpose(0, 1))
    close(together.log_likelihood, alone.log_likelihood.sum(), 1e-4)
    close(together.covariance, alone.std[..., 0].T.square().diag_embed(), 1e-5)


@pytest.mark.parametrize("d", [3, 40])
def test_a_sum_of_squares_is_predicted_as_chi_squared(d):
    sensor = pf.GaussianSensor(lambda t, x: x.square().sum(-1, keepdim=True), 1.0)
    out = pf.ProjectionFilter(pf.SDE(lambda t, x: 0 * x, 0.0), sensor, pf.Prior([0.0] * d, 1.0))([[float(d)]], [0.0])
    close(out.prediction.mean, [[d]], 1e-10)
    close(out.prediction.std**2, [[2 * d + 1]], 1e-10)
    close(out.log_likelihood, -math.log(2 * math.pi * (2 * d + 1)) / 2, 1e-10)


@pytest.mark.parametrize(("quadrature", "radius"), [(None, math.sqrt(3)), (pf.Cubature(), 4.0)])
def test_a_named_cubature_keeps_its_nodes(quadrature, radius):
    sensor, prior = pf.GaussianSensor(lambda t, x: x[..., :1] ** 4, 1.0), pf.Prior([0.0] * 16, 1.0)
    model = pf.ProjectionFilter(pf.SDE(lambda t, x: 0 * x, 0.0), sensor, prior, quadrature=quadrature)
    close(model([[NAN]], [0.0]).prediction.mean, [[radius**2]], 1e-10)


@given(st.integers(3, 30), st.integers(0, 1000), st.floats(0, 3))
def test_mean_squares_are_positive_however_peaked_the_function(d, seed, peak):
    torch.manual_seed(seed)
    points = DividedDifferences(d)
    values = torch.randn(2 * d + 1, 3, 2) + torch.randn(3, 2) * 10**peak * (points.z == 0).all(-1)[:, None, None]
    outer = points.mean_outer(values)
    assert torch.linalg.eigvalsh(outer).min() > 0
    close(outer.diagonal(), points.mean_square(values.flatten(1)).view(3, 2).sum(-1), 1e-10)


@given(st.integers(3, 30), st.integers(0, 1000))
def test_the_mean_square_of_linear_noise_is_exact(d, seed):
    torch.manual_seed(seed)
    points, constant, slopes = DividedDifferences(d), torch.randn(3, 2), torch.randn(d, 3, 2)
    values = constant + torch.einsum("nj,jdw->ndw", points.z, slopes)
    close(points.mean_outer(values), constant @ constant.T + (slopes @ slopes.mT).sum(0), 1e-10)
