"""Calls that run on copies on the CPU. These register a device, so `test_offloading.py` runs them apart."""

import copy

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchpf as pf
from tests.cuda.other_device import DEVICE, counts
from tests.support import Linear, close, gradients, ragged, well
from torchpf import _checks
from torchpf._inference import module


class RefusesDouble(TorchDispatchMode):
    """As Apple's MPS does."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        tensors = (x for x in tree_leaves(result) if isinstance(x, torch.Tensor))
        if any(x.dtype == torch.float64 and x.device == DEVICE for x in tensors):
            raise TypeError(f"{operation} gives float64, which this device lacks.")
        return result


@pytest.fixture
def no_double(monkeypatch):
    monkeypatch.setattr(_checks, "_WITHOUT_DOUBLE", {DEVICE.type})
    torch.set_default_dtype(torch.float32)
    with RefusesDouble():
        yield


def same(found, expected, tolerance=1e-10):
    assert found.device == DEVICE
    close(found.cpu(), expected, tolerance)


def operations(model, steps):
    counts.clear()
    y, t = torch.randn(3, steps, 1).to(DEVICE), (torch.arange(steps) / 10).to(DEVICE)
    model(y, t).log_likelihood.sum().backward()
    return counts.total()


def test_results_and_gradients_come_back_on_the_device():
    (y, t), plain = ragged(1), well()
    model, moved = copy.deepcopy(plain).to(DEVICE).compile(), y.to(DEVICE).requires_grad_()
    found, right = model(moved, t.to(DEVICE)), plain(y.requires_grad_(), t)
    for name in ("t", "mean", "std", "covariance", "log_likelihood", "status", "innovations", "squared_distance"):
        same(getattr(found, name), getattr(right, name))
    same(found.prediction.cdf(moved), right.prediction.cdf(y))
    same(found.posterior.log_prob(found.mean), right.posterior.log_prob(right.mean))
    same(gradients(found.std.sum(), model, moved), gradients(right.std.sum(), plain, y), 1e-8)
    later = right.state.time[:, None] + 0.2
    same(model.forecast(found.state, later.to(DEVICE)).mean, plain.forecast(right.state, later).mean)


def test_the_device_does_no_more_for_a_longer_sequence():
    model = well().to(DEVICE).compile()
    operations(model, 50)
    assert operations(model, 50) == operations(model, 500) < 60


def test_a_large_batch_or_the_users_word_keeps_the_call_on_the_device(monkeypatch):
    offloaded = []
    monkeypatch.setattr("torchpf._inference.filter.on_the_cpu", lambda *_: offloaded.append(True))
    monkeypatch.setattr("torchpf._inference.filter.Filter._run_in_place", lambda *_, **__: offloaded.append(False))
    small, large = (torch.zeros(count, 2, 1).to(DEVICE) for count in (3, module._FILLS_A_GPU + 1))
    for on_cpu, y, grad in ((None, small, True), (True, large, False), (None, large, True), (False, small, True)):
        with torch.set_grad_enabled(grad):
            well().compile(on_cpu=on_cpu)(y, [0.0, 1.0])
    torch.no_grad()(well().compile())(small, [0.0, 1.0])
    assert offloaded == [True, True, False, False, False]


def test_a_function_may_close_over_tensors_on_the_device():
    def total(weights, device):
        sde = pf.SDE(lambda t, x: (x @ weights.T).tanh(), lambda t, x: weights[0].abs().expand_as(x))
        model = pf.ProjectionFilter(sde, pf.GaussianSensor(lambda t, x: x, 0.3), pf.Prior([0.0, 1.0], 1.0)).to(device)
        value = model.compile().smooth(y.to(device), t.to(device), differentiable=True).mean.sum()
        return torch.cat([value[None], torch.autograd.grad(value, weights)[0].flatten()])

    weights, (y, t) = torch.randn(2, 2), ragged()
    same(total(weights.to(DEVICE).requires_grad_(), DEVICE), total(weights.requires_grad_(), "cpu"))


@pytest.mark.parametrize("build", [well, lambda: well("mixture"), lambda: pf.FilterLayer(1, 4, heads=2, smooth=True)])
def test_a_device_without_float64_gets_the_cpus_results(build, no_double):
    (y, t), plain = ragged(1, (4, 3)), build()
    model = copy.deepcopy(plain).to(DEVICE)
    found, right = (x[-1] if isinstance(x, tuple) else x for x in (model(y.to(DEVICE), t.to(DEVICE)), plain(y, t)))
    same(found.std, right.std)
    same(found.innovations, right.innovations)
    same(gradients(found.log_likelihood.sum(), model), gradients(right.log_likelihood.sum(), plain))
    assert found.state.time.is_cpu


def test_a_modules_buffers_keep_their_updates(no_double):
    class Counting(nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("calls", torch.zeros(()))

        def forward(self, t, x):
            self.calls.add_(1)
            return -x

    model = pf.ProjectionFilter(pf.SDE(Counting(), 0.5), Linear.random(1, 1).model().sensor, pf.Prior([0.0], 1.0))
    plain, model = copy.deepcopy(model), model.to(DEVICE)
    plain(*(data := ragged(1, (4, 3)))), model(*(x.to(DEVICE) for x in data))
    same(model.sde.drift.calls, plain.sde.drift.calls)


@pytest.mark.parametrize("lacking", [False, True])
def test_fit_and_summary(lacking, request):
    if lacking:
        request.getfixturevalue("no_double")
    plain, t = well(), torch.arange(30.0) / 5
    model, y = copy.deepcopy(plain).to(DEVICE), pf.simulate(plain, t, 4, steps=4).y
    right, found = (pf.fit(m, y.to(x), t.to(x), progress=False) for m, x in ((plain, "cpu"), (model, DEVICE)))
    assert found[-1] == pytest.approx(right[-1], abs=1e-6)
    right, found = (pf.summary(m, y.to(x), t.to(x)) for m, x in ((plain, "cpu"), (model, DEVICE)))
    close(found.std_error["sensor.std"].cpu(), right.std_error["sensor.std"], 1e-3)


@torch.no_grad()
def test_the_eager_solver_waits_twice_for_each_trial_step(monkeypatch):
    from torchpf._solvers.default import explicit

    trials, step = [], explicit.step
    monkeypatch.setattr(explicit, "step", lambda *given: trials.append(None) or step(*given))

    def reads(gap):
        counts.clear(), trials.clear()
        well().to(DEVICE)(torch.tensor([[0.3], [0.1]]).to(DEVICE), torch.tensor([0, gap]).to(DEVICE))
        return torch.tensor([counts["reads"], len(trials)])

    reads(0.5)
    more_reads, more_trials = reads(2.0) - reads(0.5)
    assert 0 < more_reads <= 2 * more_trials


@pytest.mark.parametrize("heads", [None, 2])
def test_a_layer_smooths_with_each_readings_deviation(heads):
    plain, y, std = (
        pf.FilterLayer(2, 2, inputs=1, heads=heads, smooth=True),
        torch.randn(2, 3, 2),
        0.5 + torch.rand(2, 3, 2),
    )
    layer, inputs = copy.deepcopy(plain).to(DEVICE).compile(on_cpu=True), torch.randn(2, 1)
    with torch.no_grad():
        found, right = (
            layer(y.to(DEVICE), inputs=inputs.to(DEVICE), std=std.to(DEVICE))[1],
            plain(y, inputs=inputs, std=std)[1],
        )
    for name in ("mean", "std", "log_likelihood"):
        same(getattr(found, name), getattr(right, name), 1e-8)
