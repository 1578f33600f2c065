"""What a call with fixed steps asks of a device: operations, reads by the host, and copies from it."""

import contextlib
import copy
import pickle

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchpf as pf
from tests.support import NAN, close, gradients, ragged, well

RK4 = pf.Solver("rk4", steps=2)
READ_METHODS = {"tolist", "numpy", "cpu", "__array__"}  # on the CPU, these pass no operation of ATen's
READS = {"_local_scalar_dense", "nonzero", "equal", "allclose", "masked_select", "_unique2", "_linalg_check_errors"}


class Traffic(TorchDispatchMode):
    """Counts operations that are not views, and lists the reads, and the tensors that are made from the host's data."""

    def __init__(self):
        super().__init__()
        self.operations, self.reads, self.copies = 0, [], []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.overloadpacket.__name__, kwargs or {}
        self.operations += not (function.is_view or name == "_unsafe_view")
        masked = name.startswith("index") and isinstance(args[1], list | tuple)
        if name in READS or (masked and any(x is not None and x.dtype == torch.bool for x in args[1])):
            self.reads.append(name)
        if name == "lift_fresh" or (name == "_to_copy" and kwargs.get("device", args[0].device) != args[0].device):
            self.copies.append(name)
        return function(*args, **kwargs)


@contextlib.contextmanager
def traffic():
    class Methods(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if getattr(function, "__name__", "") in READ_METHODS:
                found.reads.append(function.__name__)
            return function(*args, **kwargs or {})

    with Traffic() as found, Methods():
        yield found


def unsynced(model, *arguments, **keywords):
    """The second of two calls, which must neither read nor copy."""
    with torch.no_grad():
        model(*arguments, **keywords, sync=False)
        with traffic() as found:
            out = model(*arguments, **keywords, sync=False)
    assert (found.reads, found.copies) == ([], [])
    return out


def hybrid(**options):
    drift = pf.HybridDrift(4, lambda t, x, *u: -x)
    torch.nn.init.normal_(drift.network[-1].weight, std=0.1)
    sensor, prior = pf.GaussianSensor(lambda t, x, *u: x[..., :2], pf.Positive(0.5)), pf.Prior([0.0] * 4, 1.0)
    return pf.ProjectionFilter(pf.SDE(drift, pf.Positive([0.5] * 4)), sensor, prior, **{"solver": RK4} | options)


def elaborate(kind):
    sde = {"jump": {"jump": lambda t, x, u: x + u}, "breaks": {"breaks": [0.3, 9]}, "bounds": {"low": -9.0}}
    sensor = {
        "angles": {"std": 0.5, "angles": [0, 2], "iterations": 2},
        "limits": {"std": 0.5, "low": [-0.5, -torch.inf, 0]},
        "cov": {"cov": torch.eye(3) + 0.1},
        "std": {"std": lambda t, x, u: 0.5 + x**2},
    }
    return pf.ProjectionFilter(
        pf.SDE(pf.HybridDrift(3, lambda t, x, u: u - x, inputs=1), 0.5, **sde.get(kind, {})),
        pf.GaussianSensor(lambda t, x, u: x, **sensor.get(kind, {"std": 0.5})),
        pf.Prior([0.0] * 3, cov=torch.eye(3)),
        solver=RK4,
        on_failure="mask",
        hold="linear" if kind == "linear" else "constant",
    )


KINDS = pytest.mark.parametrize("kind", ["linear", "jump", "breaks", "bounds", "angles", "limits", "cov", "std"])


def test_the_counting_sees_every_kind_of_read_and_copy():
    x = torch.ones(2)
    with traffic() as found:
        x.tolist(), x.cpu(), bool(x.any()), x.nonzero(), x[x > 0], x[[0]], x.new_tensor([1]), x.to("meta")
    assert (len(found.reads), len(found.copies)) == (5, 3)


@pytest.mark.parametrize(("dtype", "most"), [(torch.float64, 250), (torch.float32, 275)])
def test_a_step_is_few_operations(dtype, most):
    def operations(length):
        y, t = torch.randn(3, length, 2, dtype=dtype), torch.arange(length) / 10
        with traffic() as found:
            model(y, t)
        return found.operations

    model = hybrid().to(dtype)
    operations(2)
    assert 0 < operations(4) - operations(3) <= most


@pytest.mark.parametrize("on_failure", ["raise", "mask"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_call_reads_once_before_its_loop_and_once_after(on_failure, dtype):
    model, (y, t) = hybrid(on_failure=on_failure).to(dtype), ragged()
    y, inputs = y.to(dtype), torch.zeros(3, 1)
    state = model(y, t).state
    calls = (t, {}), (torch.arange(6) / 5, {}), (t, {"t0": torch.zeros(3), "inputs": inputs}), (t + 2, {"state": state})
    for times, keywords in calls:
        with traffic() as found:
            model(y, times, **keywords).log_likelihood.sum().backward(retain_graph=True)
        assert (found.reads, found.copies) == (["tolist", "_local_scalar_dense"], [])


@KINDS
def test_a_second_call_copies_nothing_to_the_device(kind):
    model, y, t = elaborate(kind).to("meta"), torch.empty(2, 2, 3, device="meta"), torch.empty(2, device="meta")
    if kind == "breaks":
        model.sde.breaks = model.sde.breaks.to("meta")
    model(y, t, inputs=y[..., :1])
    with traffic() as found:
        model(y, t, inputs=y[..., :1])
    assert found.copies == []


def test_moved_tables_outlive_inference_mode_and_fake_tensors_and_stay_out_of_copies():
    family, meta = pf.GaussianFamily(2), torch.empty(0, device="meta")
    stored = pickle.dumps(family)
    with FakeTensorMode(allow_non_fake_inputs=True):
        family.like(meta)
    with torch.inference_mode():
        moved = family.like(meta)
    assert family.like(meta) is moved
    assert type(moved.z) is torch.Tensor
    assert not moved.z.is_inference()
    assert pickle.dumps(family) == stored
    assert all(how(family).like(meta) is not moved for how in (copy.copy, copy.deepcopy))


@KINDS
def test_without_sync_nothing_is_read_and_the_results_are_the_same(kind):
    model, (y, t), inputs = elaborate(kind), ragged(3), torch.randn(3, 6, 1)
    t[2] = NAN
    found, expected = unsynced(model, y, t, inputs=inputs), model(y, t, inputs=inputs)
    for name in ("mean", "covariance", "step_log_likelihood", "status", "innovations"):
        close(getattr(found, name), getattr(expected, name), 1e-12)
    close(found.state.density, expected.state.density, 1e-12)
    later = unsynced(model, y, t + 2, inputs=inputs, state=found.state)
    close(later.mean, model(y, t + 2, inputs=inputs, state=expected.state).mean, 1e-12)


@pytest.mark.parametrize(
    ("name", "place", "value", "message"),
    [
        ("y", (1, 2, 0), torch.inf, "y is infinite in sequence 1 at step 2, channel 0"),
        ("t", (1, 2), 0.0, "t decreases in sequence 1 at step 2"),
        ("t", (1, 1), NAN, "t is NaN in sequence 1 at step 1"),
        ("t", (1, 3), torch.inf, "t is infinite in sequence 1 at step 3"),
        ("inputs", (1, 3, 0), NAN, "inputs is not finite in sequence 1 at step 3"),
        ("t0", 1, 5.0, "t starts before t0 in sequence 1"),
        ("t0", 1, NAN, "t0 is not finite in sequence 1"),
        ("cov", (1, 0, 1), 0.5, "symmetric and positive definite, but is not for sequence 1"),
    ],
)
def test_a_bad_value_is_named_or_without_sync_fails_its_own_sequence(name, place, value, message):
    model, (y, t) = hybrid(on_failure="mask"), ragged()
    prior = pf.Prior(torch.zeros(4), cov=torch.eye(4).repeat(3, 1, 1))
    given = {"y": y, "t": t, "inputs": torch.zeros(3, 6, 1), "t0": torch.zeros(3), "prior": prior}
    expected = model(**given)
    given.get(name, prior.cov)[place] = value
    out = unsynced(model, **given)
    model.on_failure = "raise"
    with pytest.raises(ValueError, match=message):
        model(**given)
    assert out.status.tolist() == out.state.status.tolist() == [0, pf.Status.INVALID_ARGUMENT, 0]
    assert out.mean[1].isnan().all()
    assert out.log_likelihood[1] == 0
    close(out.mean[::2], expected.mean[::2], 1e-12)


def test_heads_run_without_sync_and_a_bad_time_fails_its_own_sequence():
    layer, (y, t) = pf.FilterLayer(2, 6, heads=2, on_failure="mask"), ragged()
    expected, t[1, 2] = layer(y, t)[1], -1.0
    filtered, out = unsynced(layer, y, t)
    assert out.status.tolist() == [0, pf.Status.INVALID_ARGUMENT, 0]
    assert filtered[1].isnan().all()
    close(filtered[::2], expected.mean[::2], 1e-12)
    close(out.log_likelihood, expected.log_likelihood * torch.tensor([1, 0, 1]), 1e-12)
    with pytest.warns(pf.FilterWarning, match="t decreases in sequence 1"):
        assert layer(y, t)[1].status.equal(out.status)


def test_the_cpu_backend_runs_without_sync_too():
    model, (y, t) = well(solver=pf.Solver("euler", steps=4), on_failure="mask"), ragged(1)
    t[1, 2] = 0
    with torch.no_grad():
        expected, found = model(y, t, sync=False), model.compile()(y, t, sync=False)
    close(found.mean, expected.mean, 1e-8)
    assert found.status.tolist() == [0, pf.Status.INVALID_ARGUMENT, 0]


def test_without_sync_a_bad_parameter_fails_every_sequence():
    model = elaborate("plain")
    model.sensor.std.fill_(-0.5)
    out = unsynced(model, *ragged(3), inputs=torch.zeros(3, 1))
    assert out.status.tolist() == [pf.Status.INVALID_ARGUMENT] * 3
    assert out.mean.isnan().all()


def test_without_sync_a_failure_shows_as_it_does_with():
    model, (y, t), inputs = well(solver=RK4, on_failure="mask"), ragged(1), torch.zeros(3, 6, 1)
    inputs[1, 1] = inputs[2, 0] = 200  # the last sequence has no interval in which to fail
    with pytest.warns(pf.FilterWarning, match="1 of 3"):
        expected = model(y, t, inputs=inputs)
    found = unsynced(model, y, t, inputs=inputs)
    for name in ("status", "mean", "log_likelihood"):
        close(getattr(found, name), getattr(expected, name), 1e-12)
    later = unsynced(model, y, found.state.time[:, None] + t, inputs=0 * inputs[:, 0], state=found.state)
    assert later.status.tolist() == [0, pf.Status.NON_FINITE_STEP, 0]
    assert later.mean[1].isnan().all()


@pytest.mark.parametrize(
    ("change", "need"),
    [
        ({"on_failure": "raise"}, 'on_failure="mask"'),
        ({"solver": pf.Solver()}, "fixed steps"),
        ({"family": pf.GramFamily(1, 4)}, "degree=2"),
        ({"sensor": torch.nn.Identity()}, "a GaussianSensor"),
        ({"gradient": True}, "torch.no_grad"),
        ({"t": [0.0, 1.0]}, "t as a tensor on cpu, where y is, but it is a list"),
        ({"y": torch.empty(2, 1, device="meta"), "t": torch.empty(2, device="meta")}, "model.sde.drift.depth as a"),
    ],
)
def test_what_cannot_run_without_sync_is_refused(change, need):
    model, given = well(solver=RK4, on_failure="mask"), {"y": torch.zeros(2, 1), "t": torch.arange(2.0)} | change
    for name in change.keys() - {"y", "t", "gradient"}:
        setattr(model, name, change[name])
    with torch.set_grad_enabled("gradient" in change), pytest.raises(ValueError, match=f"sync=False needs {need}"):
        model(given["y"], given["t"], sync=False)


def test_torch_compile_takes_an_interval_and_its_reading_as_one_graph():
    graphs, calls = [], []

    def backend(graph, _):
        graphs.append(graph)
        return lambda *arguments: calls.append(graph) or graph(*arguments)

    model, y, t = hybrid(solver=pf.Solver("midpoint", steps=2)), torch.randn(3, 4, 2), torch.arange(1, 5) / 10
    found = copy.deepcopy(model).compile(fullgraph=True, backend=backend)
    losses = [x(y, t, t0=0.0).log_likelihood.sum() for x in (found, model)]
    assert (len(graphs), len(calls)) == (1, 4)
    close(losses[0], losses[1], 1e-12)
    close(gradients(losses[0], found), gradients(losses[1], model), 1e-10)


def test_what_cannot_run_on_copies_is_refused_on_apples_device():
    class OnApple(torch.Tensor):
        device = torch.device("mps")

    with pytest.raises(ValueError, match="MPS, which has no float64"):
        well().stream().step(torch.zeros(1).as_subclass(OnApple), 0.0)
