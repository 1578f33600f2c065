"""A pass with no gradient is one kernel, and equals the eager filter on the CPU.

With `--device=cuda` these run on a GPU. Otherwise they register a device that stands in for one, which cannot be
undone, so `test_kernel.py` runs them in a process of their own.
"""

import copy

import pytest
import torch

import torchpf as pf
from tests.support import Linear, close, ragged, well
from torchpf._compiler import cache
from torchpf._compiler.backends.cuda import calls, kernel

EULER = pf.Solver("euler", steps=2)


@pytest.fixture(autouse=True)
def no_gradients(monkeypatch, tmp_path_factory):
    monkeypatch.setenv("TORCHPF_CACHE_DIR", str(tmp_path_factory.getbasetemp()))
    monkeypatch.setattr(torch, "compile", lambda function, **_: function)  # which is what a refusal falls back on
    with torch.no_grad():
        yield


@pytest.fixture(scope="module")
def gpu(request):
    """The stand-in, or None for a real GPU."""
    if request.config.getoption("--device").startswith("cuda"):
        if not torch.cuda.is_available():
            pytest.skip("torch finds no CUDA device here, so nothing was checked on one")
        yield None
        return
    from tests.cuda.stand_in import Gpu

    with pytest.MonkeyPatch.context() as monkeypatch:
        yield Gpu(monkeypatch, threads=256)


@pytest.fixture
def stand_in(gpu):
    return gpu or pytest.skip("only the stand-in can see this")


@pytest.fixture
def device(gpu, request):
    return gpu.device if gpu else torch.device(request.config.getoption("--device"))


def moved(device, *values):
    return [copy.deepcopy(x).to(device).compile() if isinstance(x, torch.nn.Module) else x.to(device) for x in values]


def same(found, expected, device, tolerance=1e-9):
    for name in ("mean", "covariance", "log_likelihood", "status"):
        if hasattr(expected, name):
            assert getattr(found, name).device.type == device.type
            close(getattr(found, name).cpu(), getattr(expected, name), tolerance)


def has_kernel(model):
    return model._compiler.kernels and not model._compiler.kernel_refused


def dosed():
    """The default solver, with inputs and jumps."""

    def drift(t, x, u):
        return u - x - x**3

    sde = pf.SDE(drift, pf.Positive(0.6), jump=lambda t, x, u: x + u / 2)
    return pf.ProjectionFilter(sde, pf.GaussianSensor(lambda t, x, u: x, 0.8), pf.Prior([0.2], 0.6), on_failure="mask")


def data(batch, steps=4):
    y, t = ragged(1, [steps, *(1 + i % steps for i in range(1, batch))])
    return y, t, torch.randn_like(y)


@pytest.mark.parametrize("batch", [2, 33, 300])
def test_batches_that_fill_no_warp_or_block_and_one_that_outnumbers_the_threads(device, batch):
    model, (y, t, u) = dosed(), data(batch)
    own, *given, inputs = moved(device, model, y, t, u)
    same(own(*given, inputs=inputs), model(y, t, inputs=u), device)
    assert has_kernel(own)


def test_a_stream_and_a_forecast(device):
    model, (y, u), t = dosed(), torch.randn(2, 3, 4, 1), torch.rand(3, 4).cumsum(1)
    own, *given = moved(device, model, y, t, u)
    (*first, before), (*second, after) = ([x[:, part] for x in given] for part in (slice(2), slice(2, None)))
    found = own(*second, inputs=after, state=own(*first, inputs=before).state)
    whole = model(y, t, inputs=u)
    close(found.mean.cpu(), whole.mean[:, 2:], 1e-9)
    later = whole.state.time[:, None] + torch.tensor([0.2, 0.5])
    expected = model.forecast(whole.state, later, inputs=u[:, :2])
    same(own.forecast(found.state, later.to(device), inputs=before), expected, device)
    assert has_kernel(own)


def test_a_failure_has_its_status(device):
    model, (y, t, u) = dosed(), data(3)
    u[1, 0] = 1e200
    own, *given, inputs = moved(device, model, y, t, u)
    with pytest.warns(pf.FilterWarning, match="1 of 3"):
        found, expected = own(*given, inputs=inputs), model(y, t, inputs=u)
    same(found, expected, device)
    assert own(*given, inputs=inputs, sync=False).status.tolist() == expected.status.tolist()


def test_changed_weights_are_used_with_no_new_kernel(device):
    model, (y, t, u) = dosed(), data(3)
    own, *given, inputs = moved(device, model, y, t, u)
    own(*given, inputs=inputs)
    programs = len(cache._entries)
    for parameter in (*model.parameters(), *own.parameters()):
        parameter.data += 0.3
    same(own(*given, inputs=inputs), model(y, t, inputs=u), device)
    assert len(cache._entries) == programs


MODELS = {
    "linear": lambda: Linear.random(d=2, m=1).model(pf.Solver()),
    "layer": lambda: pf.FilterLayer(1, 2, hidden=[16, 16], solver=EULER).filter,
    "heads": lambda: pf.FilterLayer(1, 4, heads=2, parallel=False).filter,
}


@pytest.mark.parametrize(("name", "budget"), [("linear", 0), ("layer", 300), ("heads", 10**6)])
def test_other_models_as_tables_or_statements(device, monkeypatch, name, budget):
    monkeypatch.setattr(kernel, "_BUDGET", budget)
    model, (y, t, _) = MODELS[name](), data(5)
    own, *given = moved(device, model, y, t)
    same(own(*given), model(y, t), device)
    assert has_kernel(own)


def test_single_precision(device):
    model, (y, t, _) = well(solver=EULER).float(), data(5)
    own, *given = moved(device, model, y.float(), t)
    same(own(*given), model(y.float(), t), device, 1e-4)
    assert has_kernel(own)


def test_the_default_solver_needs_no_sync_but_to_find_pulses(device):
    model, (y, t, u) = dosed(), data(3)
    own, *given, inputs = moved(device, model, y, t, u)
    same(own(*given, inputs=inputs, sync=False), model(y, t, inputs=u), device)
    own.sde.drift = lambda t, x, u: (t > 0.5) - x
    with pytest.raises(ValueError, match="searched for pulses"):
        own(*given, inputs=inputs, sync=False)


def test_a_captured_pass_replays_on_other_data(device):
    if device.type != "cuda":
        pytest.skip("only a GPU can capture")
    model, first, (y, t, u) = dosed(), data(3), data(3)
    own, *given = moved(device, model, *first)
    own(*given[:2], inputs=given[2], sync=False)
    with torch.cuda.device(device), torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        out = own(*given[:2], inputs=given[2], sync=False)
    for place, values in zip(given, (y, t, u), strict=True):
        place.copy_(values)
    graph.replay()
    close(out.mean.cpu(), model(y, t, inputs=u).mean, 1e-9)


@pytest.mark.parametrize(("sync", "reads"), [(True, 2), (False, 0)])
def test_a_long_pass_asks_no_more_of_the_device_than_a_short_one(stand_in, sync, reads):
    (own,), counts = moved(stand_in.device, dosed()), []
    stand_in.stream += 8  # the launch must follow
    for steps in (10, 10, 1000):
        *given, inputs = moved(stand_in.device, *data(2, steps))
        stand_in.counts.clear()
        own(*given, inputs=inputs, sync=sync)
        counts.append(+stand_in.counts)
    assert counts[1] == counts[2]
    assert (counts[2]["launches"], counts[2]["reads"], counts[2]["uploads"]) == (1, reads, 0)
    assert counts[2]["operations"] < 200


def test_a_batch_that_does_not_fit_runs_in_parts(stand_in, monkeypatch):
    model, (y, t, u) = dosed(), data(50, 40)
    own, *given, inputs = moved(stand_in.device, model, y, t, u)
    own(*given, inputs=inputs)
    monkeypatch.setattr(calls, "_SHARE", 1e-4)
    stand_in.counts.clear()
    same(own(*given, inputs=inputs), model(y, t, inputs=u), stand_in.device)
    assert stand_in.counts["launches"] > 2


def test_a_kernel_is_built_once_unless_its_file_is_damaged(stand_in, monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHPF_CACHE_DIR", str(tmp_path))
    builds = []
    for damaged in (False, False, True):
        for path in tmp_path.iterdir() if damaged else ():
            path.write_bytes(path.read_bytes()[:-1])
        monkeypatch.setattr(cache, "_entries", [])
        stand_in.counts.clear()
        own, *given, _ = moved(stand_in.device, well(solver=EULER), *data(2))
        own(*given)
        builds.append(stand_in.counts["builds"])
    assert builds == [1, 0, 1]


def fail(*_):
    raise RuntimeError("CUDA_ERROR_UNKNOWN")


@pytest.mark.parametrize(
    ("broken", "stand", "reason"),
    [
        ("Program", fail, "NVRTC cannot build"),
        ("ObjectCode", None, "cannot be loaded"),
        ("launch", fail, "cannot be launched .*CUDA_ERROR_UNKNOWN"),
        ("launch", lambda *_: None, "first values differ"),
    ],
)
def test_any_failure_falls_back_with_one_warning(stand_in, monkeypatch, tmp_path, broken, stand, reason):
    monkeypatch.setenv("TORCHPF_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "_entries", [])
    monkeypatch.setattr(stand_in, broken, stand)
    model, (y, t, _) = well(solver=EULER), data(2)
    own, *given = moved(stand_in.device, model, y, t)
    with pytest.warns(pf.FilterWarning, match=f"not as one GPU kernel, because .*{reason}"):
        same(own(*given), model(y, t), stand_in.device)
    same(own(*given), model(y, t), stand_in.device)
