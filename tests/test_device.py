"""The core of the filter on the device that `--device` names, against the CPU. `make test-gpu` names CUDA."""

import copy

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

import torchpf as pf
from tests.support import FIXED, Linear, close, gradients, ragged, well

MODELS = {
    "default": well,
    "linear": lambda: Linear.random(m=1).model(pf.Solver()),
    "fixed": lambda: well(solver=FIXED),
    "dopri5": lambda: well(solver=pf.Solver("dopri5")),
    "adjoint": lambda: well(solver=pf.Solver(adjoint=True)),
    "degree 4": lambda: well("gram"),
    "components": lambda: well("mixture"),
    "layer": lambda: pf.FilterLayer(1, 3, hidden=[4], solver=FIXED).filter,
    "heads": lambda: pf.FilterLayer(1, 4, heads=2).filter,
}


@pytest.fixture
def device(request):
    device = torch.device(request.config.getoption("--device"))
    if device.type == "cuda" and not torch.cuda.is_available():
        pytest.skip("torch finds no CUDA device here, so nothing was checked on one")
    return device


def both(model, device, dtype=torch.float64):
    """The model and some ragged data on the device, and then on the CPU."""
    y, t = ragged(1, (4, 3))
    return [(copy.deepcopy(model).to(x, dtype), (y / 2).to(x, dtype), t.to(x)) for x in (device, "cpu")]


def same(found, expected, device, tolerance=1e-5):
    assert found.device.type == device.type
    close(found.cpu(), expected, tolerance)


def compare(sides, device, tolerance=1e-5):
    found, expected = outs = [model(y, t) for model, y, t in sides]
    for name in ("mean", "covariance", "log_likelihood", "status", "innovations"):
        same(getattr(found, name), getattr(expected, name), device, tolerance)
    assert found.posterior.sample().device.type == device.type
    if list(sides[0][0].parameters()):
        slopes = (gradients(out.log_likelihood.sum(), side[0]) for out, side in zip(outs, sides, strict=True))
        same(*slopes, device, 10 * tolerance)


@pytest.mark.parametrize("name", MODELS)
def test_values_and_gradients(name, device):
    compare(both(MODELS[name](), device), device)


@pytest.mark.parametrize("name", ["default", "layer"])
def test_single_precision(name, device):
    compare(both(MODELS[name](), device, torch.float32), device, 1e-3)


@pytest.mark.parametrize("solver", [pf.Solver(), pf.Solver("midpoint", steps=1)], ids=["default", "fixed"])
def test_torch_compile(solver, device):
    sides = both(well(solver=solver), device)
    sides[0][0].compile(fullgraph=True, backend="aot_eager" if device.type == "cpu" else "inductor")
    compare(sides, device)


@pytest.mark.parametrize("name", ["default", "fixed", "degree 4", "components"])
def test_smoothing(name, device):
    found, expected = (model.smooth(y, t) for model, y, t in both(MODELS[name](), device))
    same(found.mean, expected.mean, device)
    same(found.covariance, expected.covariance, device)


@pytest.mark.parametrize("name", ["default", "fixed"])
def test_a_stream_moves_between_devices(name, device):
    (model, y, t), (plain, *data) = both(MODELS[name](), device)
    state, whole = plain(*(x[:, :2] for x in data)).state.to(device), plain(*data)
    out = model(y[:, 2:], t[:, 2:], state=state)
    same(out.mean, whole.mean[:, 2:], device)
    later = whole.state.time[:, None] + 0.2
    same(model.forecast(out.state, later).mean, plain.forecast(whole.state, later).mean, device)


def test_a_failure_is_masked(device):
    sides, inputs = both(well(solver=FIXED, on_failure="mask"), device), torch.tensor([[0.0], [200.0]])
    with pytest.warns(pf.FilterWarning, match="1 of 2"):
        found, expected = [model(y, t, inputs=inputs.to(y)) for model, y, t in sides]
    same(found.status, expected.status, device)
    same(found.mean, expected.mean, device)


def test_fit(device):
    sides = both(well(solver=FIXED), device)
    found, expected = (list(pf.fit(*side, steps=3, progress=False, compile=False)) for side in sides)
    assert found == pytest.approx(expected, abs=1e-5)
    same(*(torch.nn.utils.parameters_to_vector(side[0].parameters()) for side in sides), device)


def captured(call, *arguments):
    """A function that replays the operations of `call` on what `arguments` then hold, with none of its Python."""
    call(*arguments)  # which moves the constants
    if not arguments[0].is_cuda:
        record = make_fx(call)(*arguments)
        return lambda: record(*arguments)
    with torch.cuda.device(arguments[0].device), torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        results = call(*arguments)
    return lambda: graph.replay() or results


@torch.no_grad()
def test_a_captured_call_replays_on_other_data(device):
    (model, y, t), (plain, *_) = both(well(solver=pf.Solver("midpoint", steps=2), on_failure="mask"), device)
    replay = captured(lambda y, t: ((out := model(y, t, sync=False)).mean, out.status), y, t)
    other = torch.randn(y.shape) / 2, torch.rand(t.shape).cumsum(1) / 5
    y.copy_(other[0]), t.copy_(other[1])
    same(replay()[0], plain(*other).mean, device)
    t[1, 2] = -1
    assert replay()[1].tolist() == [0, pf.Status.INVALID_ARGUMENT]
