"""What people expect of any PyTorch module."""

import copy

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchpf as pf
from tests.support import FAMILIES, FIXED, ROOT, Linear, close, gradients, in_two_processes, python, ragged, well


@pytest.fixture(params=FAMILIES)
def case(request):
    model, y, t = well(request.param), torch.randn(2, 3, 1) / 2, torch.arange(3) / 5
    return model, y, t, model(y, t)


def test_copies_and_casts_give_the_same(case):
    model, y, t, out = case
    close(copy.deepcopy(model)(y, t).mean, out.mean, 0)
    single = copy.deepcopy(model).to(torch.float32)(y.float(), t)
    assert single.mean.dtype == single.posterior.sample().dtype == single.prediction.std.dtype == torch.float32
    close(single.mean, out.mean, 2e-3)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_filtering_and_smoothing_need_no_gradient_mode(case, mode):
    model, y, t, out = case
    with mode():
        found, smoothed = model(y.clone(), t.clone()), model.smooth(y.clone(), t.clone())
    assert not found.mean.requires_grad
    close(found.mean, out.mean, 1e-12)
    close(smoothed.mean[:, -1], out.mean[:, -1], 1e-4)
    assert torch.linalg.eigvalsh(smoothed.covariance).min() > 0
    assert all(p.grad is None for p in model.parameters())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_autocast_does_not_reach_the_filter(dtype):
    model, (y, t) = Linear.random().model(FIXED), ragged()
    with torch.autocast("cpu", torch.bfloat16):
        inside = model(y.to(dtype), t)
    close(inside.covariance, model(y.to(dtype), t).covariance, 0)


def learnable(solver=FIXED):
    sde = pf.SDE(pf.HybridDrift(3, inputs=1), pf.NeuralDiffusion(3))
    sensor = pf.GaussianSensor(lambda t, x, u: x[..., :2], pf.Positive([1.0, 1.0]), angles=[1], iterations=2)
    return pf.ProjectionFilter(sde, sensor, pf.Prior(torch.zeros(3), 1.0), solver=solver)


def test_the_fixed_step_path_runs_without_values_on_the_inputs_device():
    model, y = learnable().to("meta"), torch.empty(2, 3, 2, device="meta")
    out = model(y, torch.arange(3.0), inputs=y[..., :1])
    assert {
        x.device.type for x in (out.mean, out.status, out.state.time, gradients(out.log_likelihood.sum(), model))
    } == {"meta"}


def test_the_fixed_step_path_waits_for_the_device_no_more_often_on_longer_data():
    class Waits(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            self.count += any(
                word in str(function) for word in ("_local_scalar", "nonzero", "check_errors", "is_nonzero")
            )
            return function(*args, **kwargs or {})

    def waits(length):
        y, t = ragged(2, (length, 3))
        with Waits() as mode:
            learnable()(y, t, inputs=torch.zeros(2, 1))
        return mode.count

    assert 0 < waits(4) == waits(9)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_gpu_gives_what_the_cpu_does(case):
    model, y, t, out = case
    expected = gradients(out.log_likelihood.sum(), model)
    found = model.cuda()(y.cuda(), t.cuda())
    assert found.posterior.sample().is_cuda
    close(found.mean.cpu(), out.mean, 1e-6)
    close(gradients(found.log_likelihood.sum(), model).cpu(), expected, 1e-5)


def test_two_processes_give_the_gradients_and_the_trained_parameters_of_one():
    printed = in_two_processes("-m", "tests.filter.distributed")
    assert printed.count("agree") == 2


def test_the_shapes_in_the_annotations_hold():
    script = """
import jaxtyping, torch
hot = ["_algebra.linalg", "_algebra.triangle", "_algebra.monomials", "_families", "_model.sde", "_model.sensor"]
with jaxtyping.install_import_hook([f"torchpf.{name}" for name in hot], "beartype.beartype"):
    import torchpf as pf
from tests.support import FAMILIES, FIXED, Linear, ragged, well
torch.set_default_dtype(torch.float64)
Linear.random().model(FIXED).smooth(*ragged())
for family in FAMILIES:
    print(well(family)(torch.zeros(2, 2, 1), [0, 0.05]).posterior.sample().shape)
"""
    assert python("-B", "-c", script).count("[2, 2, 1]") == len(FAMILIES)


def test_importing_loads_no_heavy_or_optional_package():
    loaded = python("-c", "import sys, torchpf; print(*sys.modules)", cwd=ROOT).split()
    assert not {"cvxpy", "pandas", "matplotlib", "scipy", "chaospy", "torch._dynamo"} & set(loaded)
