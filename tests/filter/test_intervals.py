"""Inputs that run linearly, and breaks, wherever an interval is crossed."""

import math

import pytest
import torch
from torch import nn

import torchpf as pf
from tests.support import NAN, close, gradients, ragged

WAYS = {
    "default": {},
    "dopri5": {"solver": pf.Solver("dopri5", rtol=1e-7, atol=1e-7)},
    "rk4": {"solver": pf.Solver("rk4", steps=12)},
    "checkpoint": {"solver": pf.Solver(checkpoint=2, adjoint=True)},
    "degree 4": {"degree": 4},
}
every_way = pytest.mark.parametrize(
    ("way", "compiled"), [*((way, False) for way in WAYS), ("default", True), ("rk4", True), ("dopri5", True)]
)


def build(drift, way="default", compiled=False, breaks=None, noise=0.3, **options):
    sde, sensor = pf.SDE(drift, noise, breaks=breaks), pf.GaussianSensor(lambda t, x, *u: x, 0.7)
    model = pf.ProjectionFilter(sde, sensor, pf.Prior([0.0], 1.0), **WAYS[way], **options)
    return model.compile() if compiled else model


@every_way
@pytest.mark.parametrize("breaks", [None, [0.2, 0.9, 1.0]])
def test_a_linear_hold_integrates_by_the_trapezoid_rule(way, compiled, breaks):
    t, u = torch.tensor([0.5, 1.0, 1.0, 2.5]), torch.tensor([[1.0], [3.0], [-1.0], [2.0]])
    integral = 0.5 + torch.cat([torch.zeros(1), torch.cumulative_trapezoid(u[:, 0], t)])
    model, y = build(lambda t, x, u: u + 0 * x, way, compiled, breaks, hold="linear"), torch.full((4, 1), NAN)
    close(model(y, t, inputs=u, t0=0).mean[:, 0], integral, {"degree 4": 1e-4, "dopri5": 1e-6}.get(way, 1e-9))
    first = model(y[:1], t[:1], inputs=u[:1], t0=0)
    close(model.forecast(first.state, t[1:], inputs=u[1:]).mean[:, 0], integral[1:], 1e-4)
    close(model.forecast(first.state, [2.5]).mean, [[2.5]], 1e-4)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("law", [lambda x, u: u - x, lambda x, u: u * u - x * u.cos()])
def test_a_linear_hold_is_the_same_line_written_as_a_function_of_time(compiled, law):
    y, t, slope = torch.randn(4, 1), torch.tensor([0.0, 0.7, 1.0, 2.0]), torch.tensor(0.6, requires_grad=True)
    held, written = (
        build(lambda t, x, u: law(x, u), compiled=compiled, hold="linear"),
        build(lambda t, x: law(x, slope * t), "dopri5"),
    )
    inputs = slope * t.unsqueeze(-1)
    found, expected = held(y, t, inputs=inputs).log_likelihood, written(y, t).log_likelihood
    close(found, expected, 2e-5)
    close(*(torch.autograd.grad(x, slope)[0] for x in (found, expected)), 1e-4)
    close(held.smooth(y, t, inputs=inputs, differentiable=False).mean, written.smooth(y, t).mean, 2e-5)


def infusion(start, hours):
    return lambda t, x, *u: 2 / hours * ((t > start) & (t < start + hours)) + 0 * x


@every_way
@pytest.mark.parametrize("start", [0.0, 0.73, 1.0])
def test_a_short_infusion_between_breaks_arrives_whole(way, compiled, start):
    model = build(infusion(start, 1e-5), way, compiled, breaks=[start + 1e-5, 7.0, start, NAN, -1.0])
    out = model(torch.full((2, 1), NAN), [1.0, 2.0], t0=0)
    close(out.mean[:, 0], [2 * (start < 1), 2], 1e-4 if way == "degree 4" else 1e-9)
    close(out.std[:, 0] ** 2, [1.09, 1.18], 1e-4)


def test_in_float32_a_step_keeps_to_its_own_side_of_a_break():
    model = build(infusion(7.3, 0.01), "rk4", breaks=[7.3, 7.31])
    close(model(torch.full((1, 1), NAN).float(), [9.0], t0=0).mean, [[2.0]], 1e-5)


@pytest.mark.parametrize(("way", "compiled"), [("default", False), ("default", True), ("rk4", False)])
def test_breaks_for_each_sequence_equal_rows_with_a_held_input(way, compiled):
    (y, t), switch = ragged(1), torch.tensor([[0.33], [0.21], [5.0]])
    by_time = build(lambda t, x, u: (t > u).to(x) - x**3 / 3, way, compiled, breaks=switch)
    out, smoothed = (call(y, t, inputs=switch, t0=0) for call in (by_time, by_time.smooth))
    for b, length in enumerate((6, 4, 1)):
        times, order = torch.cat([t[b, :length], switch[b]]).sort()
        rows = torch.cat([y[b, :length], torch.full((1, 1), NAN)])[order]
        by_input, own = build(lambda t, x, u: u - x**3 / 3, way), order < length
        arguments = torch.cat([rows[:1] * NAN, rows]), torch.cat([torch.zeros(1), times])
        inputs = (arguments[1] >= switch[b]).double().unsqueeze(-1)
        close(
            out.step_log_likelihood[b, :length], by_input(*arguments, inputs=inputs).step_log_likelihood[1:][own], 1e-5
        )
        close(smoothed.mean[b, :length], by_input.smooth(*arguments, inputs=inputs).mean[1:][own], 1e-5)
    first = by_time(y[:, :1], t[:, :1], inputs=switch, t0=0)
    close(by_time(y[:, 1:], t[:, 1:], inputs=switch, state=first.state).mean, out.mean[:, 1:], 1e-11)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("value", [0.4, 1.0])
def test_a_break_that_is_a_parameter_is_learned(compiled, value):
    lag = nn.Parameter(torch.tensor([value]))
    model = build(lambda t, x: 3.0 * (t > lag) - x, compiled=compiled, breaks=lag)
    close(gradients(model([[NAN], [NAN]], [1.0, 2.0], t0=0).mean[1].sum(), model), [-3 * math.exp(value - 2)], 1e-4)


def test_simulation_follows_both():
    model = build(lambda t, x, u: infusion(0.3, 1e-4)(t, x) + u, breaks=[0.3, 0.3001], noise=0.0, hold="linear")
    x = pf.simulate(model, [0.0, 1.0, 2.0], inputs=[[0.0], [4.0], [4.0]], steps=3).x
    close(x - x[0], [[0], [4], [8]], 1e-9)


def test_a_failure_between_breaks_names_the_users_step():
    model = build(lambda t, x: x + (2.5 - t).sqrt(), "rk4", breaks=[0.5, 1.5, 2.2, 2.7], on_failure="mask")
    with pytest.warns(pf.FilterWarning, match=r"at step 2, in the interval from t = 2\.2 to 2\.7"):
        out = model(torch.ones(4, 1), [1.0, 2.0, 3.0, 4.0], t0=0)
    assert out.mean[:, 0].isnan().tolist() == [False, False, True, True]


def test_what_does_not_fit_is_named():
    y, t = torch.zeros(2, 2, 1), [0.0, 1.0]
    with pytest.raises(ValueError, match='hold must be "constant" or "linear"'):
        build(torch.add, hold="cubic")
    with pytest.raises(ValueError, match=r"breaks must have shape \(n,\) or \(B, n\)"):
        build(torch.add, breaks=y)
    with pytest.raises(ValueError, match="breaks is for 3 sequences, but y has 2"):
        build(torch.add, breaks=torch.zeros(3, 1))(y, t)
    with pytest.raises(ValueError, match="batch_size regroups"):
        pf.fit(build(torch.add, breaks=torch.zeros(2, 1), noise=pf.Positive(1.0)), y, t, batch_size=2)
