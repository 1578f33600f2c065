"""The answer is right at any scale, or a warning says that it may not be."""

import dataclasses
import math

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchpf as pf
from tests import oracle
from tests.support import FIXED, NAN, Linear, close, gradients, ragged, well


@pytest.mark.parametrize("seed", range(24))
def test_linear_models_of_any_scale_match_an_oracle_in_high_precision(seed):
    errors, warned = oracle.errors(seed, ready=pf.ProjectionFilter.compile if seed % 12 == 3 else lambda model: model)
    assert not warned
    assert max(errors.values()) < oracle.TOLERANCE


def chain(d, width):
    case = oracle.Draw(
        np.eye(d, k=1),
        0.3 * np.eye(d),
        np.eye(d)[:1],
        np.ones(1),
        np.full(d, width),
        np.zeros(d),
        np.arange(1.0, d + 4),
        1.0,
    )
    return case, case.t[:, None] + torch.randn(len(case.t), 1).numpy()


@pytest.mark.parametrize(
    ("d", "width", "solver"), [(2, 1e8, pf.Solver()), (8, 1e8, pf.Solver()), (2, 1e4, pf.Solver("dopri5"))]
)
def test_a_wide_prior_is_filtered_and_smoothed_exactly(d, width, solver):
    case, y = chain(d, width)
    model, (_, *paths) = oracle.model_of(case, torch.ones(4), solver=solver), oracle.kalman(case, y)
    for out, path in zip((model(y, case.t, t0=0), model.smooth(y, case.t, t0=0)), paths, strict=True):
        close((torch.stack([out.mean, out.std], 1) - torch.tensor(path)) / torch.tensor(path[:, 1:]), 0 * path, 1e-3)


def test_degree_four_warns_where_its_smoother_cannot_follow_a_wide_prior():
    sensor = pf.GaussianSensor(lambda t, x: x, 1.0)
    model = pf.ProjectionFilter(pf.SDE(lambda t, x: 0 * x, 0.1), sensor, pf.Prior([0.0], 1e3), 4)
    with pytest.warns(pf.FilterWarning, match="sequence 0 at step 0.*Try degree 2"):
        model.smooth([[NAN], [1.0]], [0.0, 1.0])


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(("level", "std"), [(100, 1e-9), (1e6, 0.1)])
def test_float32_warns_of_a_sensor_finer_than_itself_and_names_the_sequence(compiled, level, std):
    model = pf.ProjectionFilter(
        pf.SDE(lambda t, x: 0 * x, 0.1), pf.GaussianSensor(lambda t, x: x, std), pf.Prior([level], 1.0)
    )
    y, model = torch.tensor([[[NAN]] * 3, [[NAN], [level], [level]]]), model.compile() if compiled else model
    with pytest.warns(pf.FilterWarning, match="sequence 1 at step 1.*float64"):
        model(y.float(), torch.arange(3.0))
    model(y, torch.arange(3.0))


def test_noise_that_leaves_a_direction_below_its_own_rounding_gets_a_warning():
    system = dataclasses.replace(
        Linear.random(2, 2), A=np.zeros((2, 2)), G=np.array([[0.7], [0.3]]), R=1e-20 * np.eye(2), cov=1e-20 * np.eye(2)
    )
    with pytest.warns(pf.FilterWarning, match="more noise"):
        system.model()((system.H @ system.mean)[None], [1.0], t0=0)


class NoSingleProducts(TorchDispatchMode):
    """A GPU may give a float32 product only 11 bits."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if any(name in str(operation) for name in ("mm.", "mv.", "dot.", "solve", "cholesky")):
            assert all(x.dtype != torch.float32 for x in args if torch.is_tensor(x)), operation
        return operation(*args, **kwargs or {})


@pytest.mark.parametrize("solver", [pf.Solver(), FIXED, pf.Solver("dopri5"), pf.Solver("covariance_euler", steps=9)])
@pytest.mark.parametrize("family", ["plane", "gaussian", "gram"])
def test_its_own_algebra_takes_no_product_in_float32(family, solver):
    model, (y, t) = well(family.replace("plane", "gaussian"), solver=solver), ragged(1 + (family == "plane"), (4, 2))
    if family == "plane":
        sde = pf.SDE(lambda t, x: -x.flip(-1).sin(), torch.nn.Parameter(torch.eye(2)))
        model = pf.ProjectionFilter(
            sde, pf.GaussianSensor(lambda t, x: x, cov=torch.eye(2)), pf.Prior([0, 0], 1), solver=solver
        )
    with NoSingleProducts():
        out = model.float()(y.float(), t / 4)
        gradients(out.log_likelihood.sum() + out.covariance.sum() + out.prediction.std.nansum(), model)
        assert model.smooth(y.float(), t / 4).std.dtype == out.posterior.mean.dtype == torch.float32


def compass(d, width, channels=1, h=lambda x: x[..., :1]):
    sensor = pf.GaussianSensor(lambda t, x: h(x).expand(*x.shape[:-1], channels), 0.1, angles=range(channels))
    return pf.ProjectionFilter(pf.SDE(lambda t, x: 0 * x, 0.1), sensor, pf.Prior(torch.zeros(d), width))


@pytest.mark.parametrize("h", [lambda x: x[..., :1], lambda x: torch.atan2(x[..., :1].sin(), x[..., :1].cos())])
@pytest.mark.parametrize(("d", "width", "reading"), [(1, 2.0, 1.0), (15, 1.0, -2.9), (3, 1e6, 3.1), (2, 2.6, 3.0)])
def test_an_unknown_heading_is_found_with_the_likelihood_of_a_wrapped_normal(h, d, width, reading):
    out, total = compass(d, width, h=h)([[reading]], [0.0]), width**2 + 0.01
    close(out.mean[0, 0], reading * width**2 / total, 1e-6)
    close(out.prediction.std, [[total**0.5]], 1e-6)
    turns = reading + 2 * math.pi * torch.arange(-2_000_000, 2_000_000)
    close(out.log_likelihood, torch.distributions.Normal(0, total**0.5).log_prob(turns).logsumexp(0), 1e-6)


@pytest.mark.parametrize(("channels", "compiled"), [(2, False), (2, True), (12, False)])
def test_compasses_that_straddle_the_cut_agree(channels, compiled):
    model, y = compass(1, 30.0, channels), torch.tensor([[math.pi - 0.05, 0.05 - math.pi] * (channels // 2)])
    out = (model.compile() if compiled else model)(y, [0.0])
    close(out.mean.cos(), [[-1.0]], 1e-8)
    heading = torch.linspace(-1, 1, 20001).unsqueeze(-1)
    joint = torch.distributions.Normal(heading, 0.1).log_prob(torch.tensor([-0.05, 0.05])).sum(-1) * (channels // 2)
    close(out.log_likelihood, joint.logsumexp(0) + math.log(1e-4 / (2 * math.pi)), 1e-4)


@pytest.mark.parametrize(("m", "full", "compiled"), [(300, False, False), (40, False, True), (40, True, False)])
def test_many_channels_with_gaps_give_the_kalman_filter(m, full, compiled):
    system, (y, t) = Linear.random(m=m), ragged(m, (4, 2))
    y[torch.rand_like(y) < 0.3] = NAN
    system.R = system.R if full else np.diag(system.R.diagonal())
    model = system.model(pf.Solver())
    model.sensor = model.sensor if full else pf.GaussianSensor(model.sensor.h, system.R.diagonal() ** 0.5)
    out = (model.compile() if compiled else model)(y, t, t0=0)
    for found, expected in zip(
        (out.step_log_likelihood, out.mean, out.covariance), system.kalman(y[0], t[0]), strict=False
    ):
        close(found[0], expected, 1e-9)


def test_many_curved_channels_give_what_the_same_noise_as_a_matrix_does():
    weights, std, (y, t) = torch.randn(2, 90, requires_grad=True), 0.5 + torch.rand(90), ragged(90, (4, 2))
    results = []
    for noise in ({"std": std}, {"cov": std.square().diag()}):
        sensor = pf.GaussianSensor(lambda t, x: (x @ weights).sin(), **noise, iterations=2)
        total = pf.ProjectionFilter(pf.SDE(lambda t, x: -x, 1.0), sensor, pf.Prior([0.3, 0], 1.0))(y, t).log_likelihood
        results.append(torch.cat([total, torch.autograd.grad(total.sum(), weights)[0].flatten()]))
    close(*results, 1e-8)


def test_the_backward_pass_keeps_memory_linear_in_the_channels():
    def kept(m):
        sizes, weights = [], torch.randn(3, m)
        sensor = pf.GaussianSensor(lambda t, x: x @ weights, pf.Positive([1.0] * m))
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()) or x, lambda x: x):
            pf.ProjectionFilter(pf.SDE(lambda t, x: -x, 1.0), sensor, pf.Prior([0] * 3, 1.0))(*ragged(m))
        return sum(sizes)

    assert kept(1000) < 10 * kept(100)
