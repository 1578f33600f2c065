"""A stream gives what one pass does, whatever the model does and whatever is wrong with a row."""

import copy
import types

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import torchpf as pf
from tests.streams.models import NATIVE, ORDINARY, dosed, model_of, pendulum, readings
from tests.support import FIXED, NAN, Linear, close

INF, INVALID = float("inf"), pf.Status.INVALID_ARGUMENT
BOTH_WAYS = pytest.mark.parametrize("compile", [True, False])


def follow(stream, y, t, inputs=None):
    steps = [stream.step(y[:, j], t[..., j], None if inputs is None else inputs[:, j]) for j in range(y.shape[1])]
    return lambda name: torch.stack([getattr(step, name) for step in steps], 1)


def assert_equals_one_pass(model, y, t, inputs, tolerance=1e-9, ahead=0.7, **start):
    with torch.no_grad():
        whole = model(y, t, inputs=inputs, **start)
    found, valid = follow(stream := model.stream(len(y), **start), y, t, inputs), ~t.isnan()
    for name in ("mean", "std"):
        close(found(name)[valid], getattr(whole, name)[valid], tolerance)
    close(found("log_likelihood"), whole.step_log_likelihood, tolerance)
    assert torch.equal(found("gated"), whole.gated)
    assert not found("status").any()
    later = t.nan_to_num(0).amax(1, keepdim=True) + ahead
    with torch.no_grad():
        close(*(model.forecast(x.state, later, inputs=whole.state.inputs).mean for x in (stream, whole)), tolerance)
    return stream


@pytest.mark.parametrize("name", NATIVE | ORDINARY)
def test_a_stream_equals_one_pass(name):
    stream = assert_equals_one_pass((NATIVE | ORDINARY)[name](), *readings(steps=8 if name in NATIVE else 5))
    assert bool(stream.why_slow) == (name in ORDINARY)


SWITCHED = model_of(lambda t, x, u: 5.0 * ((t >= u) & (t < u + 0.25)) + 2.0 * (t > 1) - x, sde={"breaks": [0.5, 1.0]})


@settings(max_examples=8)
@given(st.lists(st.integers(0, 8), min_size=5, max_size=5), st.integers(0, 12))
def test_switches_and_breaks_may_fall_on_rows_and_on_each_other(quarters, eighths):
    t = torch.tensor([sorted(quarters)]) / 4
    assert_equals_one_pass(SWITCHED, t.cos()[..., None], t, torch.full((1, 5, 1), eighths / 8), ahead=0, t0=0.0)


def test_it_is_the_kalman_filter_with_missing_channels_from_numpy():
    system, draw = Linear.random(), np.random.default_rng(0)
    y, t = draw.normal(size=(12, 2)), draw.random(12).cumsum()
    y[2] = y[5, 0] = NAN
    stream = system.model().stream(t0=0)
    steps = [stream.step(*row) for row in zip(y, t, strict=True)]
    for name, expected in zip(("log_likelihood", "mean", "covariance"), system.kalman(y, t), strict=False):
        close(torch.stack([getattr(step, name) for step in steps]), expected, 1e-10)


def test_rows_that_need_more_than_the_program_go_through_a_call():
    pulse = model_of(lambda t, x, u: 50 * (-(((t - 0.8) / 0.01) ** 2)).exp() - x)
    y, t = torch.randn(2, 3, 1), torch.tensor([[0.0, 0.7, 0.79], [1.0, 1.5, 2.0]])
    assert not assert_equals_one_pass(pulse, y, t, torch.zeros_like(y), ahead=0).why_slow


@pytest.mark.parametrize(
    ("more", "doses"),
    [
        ([], {"lag": lambda t, x, u: u / 200, "fraction": 0.8}),
        (
            [
                {"TIME": 9, "AMT": 5, "SS": 1, "II": 2, "EVID": 1},
                {"TIME": 0, "AMT": 5, "EVID": 4},
                {"TIME": 1, "DV": 3},
            ],
            {},
        ),
        ([{"TIME": 5, "AMT": 1, "ADDL": 2, "II": 1, "EVID": 1}] * 9 + [{"TIME": t, "DV": 3} for t in (6, 9, 10)], {}),
    ],
    ids=["lag", "steady state and reset", "more regimens than fit"],
)
def test_doses(more, doses):
    model, data = dosed(*({"EVID": 0, "CMT": 1} | row for row in more), **doses)
    assert not assert_equals_one_pass(model, *data).why_slow


def test_float32_and_a_prior_for_each_sequence():
    y, t, inputs = readings()
    start = {"prior": pf.Prior([[0.0, 1.0], [1.0, 2.0]], [0.0, 1.0]), "t0": torch.tensor([-1.0, 0.0])}
    stream = assert_equals_one_pass(NATIVE["jump and linear hold"](), y.float(), t, inputs.float(), 1e-5, **start)
    assert not stream.why_slow
    assert stream.step(y[:, 0], 9.0, inputs[:, 0]).mean.dtype == stream.state.density.dtype == torch.float32


@BOTH_WAYS
@pytest.mark.parametrize(
    ("y", "t", "u", "status"),
    [
        (INF, 2.0, 0.0, INVALID),
        (0.0, 0.5, 0.0, INVALID),
        (0.0, INF, 0.0, INVALID),
        (0.0, 2.0, NAN, INVALID),
        (1e200, 2.0, 0.0, pf.Status.NON_FINITE_UPDATE),
    ],
)
def test_a_bad_row_gives_a_status_and_leaves_its_sequence_as_it_was(compile, y, t, u, status):
    stream = model_of(lambda t, x, u: u - x).stream(2, compile=compile)
    first, before = stream.step([[0.5], [0.5]], 1.0, [0.3]), stream.state
    bad = stream.step([[y], [0.2]], [t, 2.0], [[u], [0.1]])
    assert (bad.status.tolist(), bad.log_likelihood[0], list(bad.reasons)) == ([status, 0], 0, [0])
    close(bad.mean[0], first.mean[0], 1e-14)
    for name in ("density", "time", "inputs", "status"):
        assert torch.equal(getattr(stream.state, name)[0], getattr(before, name)[0])
    close(stream.step([[0.2], [NAN]], [2.0, NAN], [0.1]).mean[0], bad.mean[1], 1e-12)


def test_a_sequence_that_had_failed_stays_failed():
    model = model_of(on_failure="mask")
    with pytest.warns(pf.FilterWarning, match="failed"):
        state = model([[[1e200]], [[0.0]]], [0.0]).state
    stream = model.stream(state=state)
    assert [stream.step([[0.0], [0.0]], t).status.tolist() for t in (1.0, 2.0)] == [state.status.tolist()] * 2


SYSTEM = Linear.random(d=2, m=1)
SHARED = SYSTEM.model()


@settings(max_examples=12)
@given(st.lists(st.sampled_from(["add", "remove", "step", "step", "skip", "bad"]), min_size=6, max_size=12))
def test_each_sequence_is_filtered_as_if_alone_while_others_join_leave_and_fail(actions):
    stream, histories, draw = SHARED.stream(0), [], np.random.default_rng(0)
    for now, action in enumerate(actions):
        if action == "add":
            stream.add(t0=now)
            histories.append((now, []))
        elif action == "remove" and histories:
            stream.remove(gone := draw.integers(len(histories)))
            histories.pop(gone)
        else:
            y, t = draw.normal(size=(len(histories), 1)), np.full(len(histories), now + 0.5)
            t[: action == "skip"], y[: action == "bad"] = NAN, INF
            mean = stream.step(y, t).mean
            assert mean.shape == (len(histories), 2)
            for i in range(action in ("skip", "bad"), len(histories)):
                start, rows = histories[i]
                rows.append((y[i], t[i] - start))
                close(mean[i], SYSTEM.kalman(*zip(*rows, strict=True))[1][-1], 1e-9)


def test_a_state_moves_between_streams_and_calls():
    model, (y, t, inputs) = NATIVE["jump and linear hold"](), readings(1)
    whole, stream = model(y, t, inputs=inputs), model.stream(2)
    stream.add(state=model(y[0, :3], t[0, :3], inputs=inputs[0, :3]).state)
    stream.remove([0, 1])
    follow(stream, y[:, 3:5], t[:, 3:5], inputs[:, 3:5])
    other = model.stream()
    other.prepare(y[0, 0], 0.0, inputs[0, 0])
    assert other.state.time.isnan().all()
    other.state = stream.remove(0)
    close(follow(other, y[:, 5:], t[:, 5:], inputs[:, 5:])("mean"), whole.mean[:, 5:], 1e-12)


@BOTH_WAYS
def test_the_parameters_are_those_at_the_start_wherever_they_are_kept(compile):
    outside = nn.Linear(2, 2)
    model = model_of(lambda t, x: outside(x) - x, pf.GaussianSensor(lambda t, x: x[..., :1], pf.Positive(0.3)))
    y, t, _ = readings(1)
    whole, stream = model(y, t), model.stream(compile=compile)
    for j in range(4):
        with torch.no_grad():
            for parameter in (*model.parameters(), *outside.parameters()):
                parameter += 0.1
        close(stream.step(y[:, j], t[:, j]).mean, whole.mean[:, j], 1e-12)


@pytest.mark.parametrize("kind", ["number", "tensor", "array", "attribute"])
def test_another_value_that_changes_is_kept_too_with_a_warning(kind):
    number, tensor, array, holder = [1.0], torch.ones(()), np.ones(1), types.SimpleNamespace(rate=1.0, count=0)
    model = model_of(lambda t, x: -number[0] * tensor * float(array[0]) * holder.rate * x)
    y, t, _ = readings(1)
    whole, stream = model(y, t), model.stream()
    holder.count += 1  # which the model does not read
    stream.step(y[:, 0], t[:, 0])
    changes = {"number": (number, 0), "tensor": (tensor, ...), "array": (array, 0), "attribute": (vars(holder), "rate")}
    changes[kind][0][changes[kind][1]] = 2.0
    with pytest.warns(pf.FilterWarning, match="which has changed"):
        close(stream.step(y[:, 1], t[:, 1]).mean, whole.mean[:, 1], 1e-12)


RATE = torch.ones((), dtype=torch.float64)


class ReadsGlobal(nn.Module):
    def forward(self, t, x):
        return self.decay(x)

    def decay(self, x):
        return -RATE * x


def test_a_global_that_a_method_reads_and_a_network_inside_a_transform_are_kept():
    potential = nn.Sequential(nn.Linear(2, 1), nn.Tanh())
    slope, (y, t, _) = torch.func.grad(lambda x: potential(x).sum()), readings(1, 4)
    decay = ReadsGlobal()
    model = model_of(lambda t, x: decay(t, x) - slope(x), solver=FIXED)
    whole = model(y, t)
    with torch.inference_mode():
        stream = model.stream()
    potential[0].weight.data += 1
    RATE.add_(1)
    with pytest.warns(pf.FilterWarning, match="`RATE`"):
        close(follow(stream, y, t)("mean"), whole.mean, 1e-12)
    assert not stream.why_slow


def test_a_step_that_raises_moves_no_sequence():
    model, (y, t, inputs) = dosed()
    stream = model.stream(2)
    follow(stream, y[:, :2], t[:, :2], inputs[:, :2])
    wrong = inputs[:, 2].clone()
    wrong[1, 2] = 7  # the dose's compartment
    with pytest.raises(ValueError, match="compartment 7"):
        stream.step(y[:, 2], t[:, 2], wrong)
    assert torch.equal(stream.state.time, t[:, 1])


def test_a_hook_on_the_filter_is_not_passed_over():
    model = model_of()
    model.register_forward_pre_hook(lambda _, given: (2 * given[0], *given[1:]))
    assert "hooks" in assert_equals_one_pass(model, *readings(steps=5)).why_slow


def test_it_warns_once_of_what_a_call_would_warn_of():
    stream = model_of().stream()
    stream.step(torch.zeros(1, dtype=torch.float32), 0.0)
    with pytest.warns(pf.FilterWarning, match="Pass y in float64"):
        stream.step([1e6], 1.0)
    assert stream.step([1e6], 2.0).status == 0
    assert stream.state.time == 2


def test_a_layer_steps_by_one_unit_of_time_and_takes_deviations():
    for layer in (pf.FilterLayer(2, 4, heads=2), pf.FilterLayer(2, 2, hidden=[4])):
        features, std = torch.randn(3, 4, 2), 0.5 + torch.rand(3, 4, 2)
        plain, weighted = layer.stream(3), layer.stream(3, std=True)
        close(torch.stack([plain.step(x).mean for x in features.unbind(1)], 1), layer(features)[0], 1e-9)
        found = [weighted.step(features[:, j], std=std[:, j]).mean for j in range(4)]
        close(torch.stack(found, 1), layer(features, std=std)[0], 1e-9)
        assert not plain.why_slow + weighted.why_slow


def test_wrong_use_is_named():
    model = model_of(pendulum)
    for arguments, message in (
        ({"sequences": -1}, "sequences must be an integer"),
        ({"sequences": 2, "t0": [0.0] * 3}, "t0 must be a number or have shape"),
        ({"t0": INF}, "t0 must be finite"),
        ({"sequences": 3, "prior": pf.Prior([[0.0, 0.0]] * 2, 1.0)}, "prior is for 2 sequences"),
        ({"state": model([[0.0]], [0.0]).state, "t0": 0.0}, "state says where to start"),
    ):
        with pytest.raises(ValueError, match=message):
            model.stream(**arguments)
    stream = model.stream(2)
    with pytest.raises(ValueError, match="h must return shape"):
        stream.step(np.zeros((2, 3)), 0.0)
    stream.step(np.zeros((2, 1)), 0.0)
    for row, message in (
        ((np.zeros(1), 1.0), r"y must have shape \(2, 1\)"),
        ((np.zeros((2, 1)), np.ones(3)), "t must be a number or have shape"),
        ((np.zeros((2, 1)), 2**60), "Subtract an origin"),
        ((np.zeros((2, 1)), 1.0, np.ones(1)), "inputs must be None"),
    ):
        with pytest.raises(ValueError, match=message):
            stream.step(*row)
    assert stream.state.time.tolist() == [0, 0]
    with pytest.raises(TypeError, match=r"Keep stream\.state"):
        copy.deepcopy(stream)
