"""What a model does for a moment between two readings is found."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchpf as pf
from tests.support import NAN, close, gradients

SHAPES = {
    "sharp": lambda s: (s.abs() < 0.5).to(s),
    "smooth": lambda s: (-math.pi * s**2).exp(),
    "triangle": lambda s: (1 - s.abs()).relu(),
}


def build(drift, noise=0.1, breaks=None, **options):
    sde, sensor = pf.SDE(drift, noise, breaks=breaks), pf.GaussianSensor(lambda t, x, *u: x, 1.0)
    return pf.ProjectionFilter(sde, sensor, pf.Prior([0.0], 1.0), **options)


@given(st.sampled_from(list(SHAPES)), st.floats(0.1, 0.9), st.floats(-2.69, -1.4))
def test_a_pulse_of_any_shape_and_place_arrives_whole(shape, place, decades):
    width = 24 * 10**decades
    model = build(lambda t, x: 5 / width * SHAPES[shape]((t - 24 * place) / width) + t.cos() + 0 * x)
    close(model([[NAN]], [24.0], t0=0).mean, [[5 + math.sin(24)]], 1e-3)


@pytest.mark.parametrize(
    ("options", "compiled"), [({}, False), ({}, True), ({"solver": pf.Solver("dopri5")}, False), ({"degree": 4}, False)]
)
def test_each_sequence_has_its_own_even_at_an_intervals_ends(options, compiled):
    dose, start = pf.Positive(5.0), torch.tensor([[0.0], [3.3], [9.98], [12.0]])
    model = build(lambda t, x, u: dose.value * 50 * ((t > u) & (t < u + 0.02)) + 0 * x, **options)
    model.dose, model = dose, model.compile() if compiled else model
    y, t = torch.full((4, 2, 1), NAN), torch.tensor([[10.0, 11], [10, NAN], [10, 10], [10, 11]])
    out = model(y, t, inputs=start, t0=0)
    close(out.mean[:, -1, 0], [5, 5, 5, 0], 2e-3)
    close(gradients(out.mean[:, -1].sum(), dose), [15], 2e-3)
    close(model.smooth(y, t, inputs=start, t0=0).mean, out.mean, 2e-3)


def test_a_burst_of_noise_and_a_pulse_in_a_rate_are_found():
    def pulse(t):
        return 100.0 * ((t > 1.3) & (t < 1.31))

    close(build(lambda t, x: 0 * x, lambda t, x: pulse(t).sqrt() + 0 * x)([[NAN]], [4.0], t0=0).std, [[2**0.5]], 1e-3)
    close(build(lambda t, x: -pulse(t) * x, 0.0)([[NAN]], [4.0], t0=0).std, [[math.exp(-1)]], 1e-3)


def test_a_pulse_behind_a_python_if_is_found():
    model = build(lambda t, x: (500.0 if 1.3 < t.max() < 1.31 else 0.0) + 0 * x)
    close(model([[NAN]], [4.0], t0=0).mean, [[5.0]], 1e-3)


def test_a_function_that_leaves_torch_is_searched_in_its_inputs_and_at_unequal_states():
    def exchange(t, x, u):
        return torch.from_numpy(2.0 * (abs(u.numpy() - 23) < 0.75)) * (x.flip(-1) - x)

    sde, sensor = pf.SDE(exchange, 0.01), pf.GaussianSensor(lambda t, x, u: x, 0.01)
    model = pf.ProjectionFilter(sde, sensor, pf.Prior([5.0, 5.0], 3.0), hold="linear")
    out = model([[9.0, 1.0], [NAN, NAN]], [0.0, 10.0], inputs=[[0.0], [30.0]])
    close(out.mean[1, 0], 5 + 4 * math.exp(-2), 1e-3)


@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        (lambda t: 1.0 * ((t - 3.3) ** 2 < 1e-12), 2e-6),
        (lambda t: (1 - ((t - 3.3) / 1e-5) ** 2).relu(), 4e-5 / 3),
        (lambda t: 1 / (1 + ((t - 3.3) / 1e-5) ** 2), math.pi * 1e-5),
        (lambda t: torch.exp(-(t - 5).abs() / 1e-5), 2e-5),
        (lambda t: torch.exp(-(((t - 5) / 1e-7) ** 2)), math.pi**0.5 * 1e-7),
        (lambda t: (1e6 * (t - 3.3)).clamp(0, 1) - (1e6 * (t - 3.301)).clamp(0, 1), 1e-3),
        (lambda t: 1.0 * (t % 0.7 < 1e-5), 15e-5),
        (lambda t: 1.0 * ((t * math.pi).sin() > math.cos(1e-4)), 1e-3 / math.pi),
        (lambda t: (t * math.pi).sin() ** 2000, 10 * math.comb(2000, 1000) / 2**2000),
        (lambda t: torch.tensor([0.0, 1, 0])[torch.bucketize(t.contiguous(), torch.tensor([3.3, 3.3001]))], 1e-4),
        (lambda t: torch.eye(101)[33][(10 * t).long()], 0.1),
    ],
)
def test_however_a_pulse_is_written_none_is_too_short(pulse, area):
    model = build(lambda t, x: pulse(t) / area + 0 * x).compile()
    close(model([[NAN]], [10.0], t0=0).mean, [[1.0]], 2e-3)


def test_a_side_that_only_touches_zero_is_no_burden():
    model = build(lambda t, x: (t * t - 6.6 * t + 3.3**2).abs() + (1 + t.cos()).relu() + 0 * x)
    close(model([[NAN]], [4.0], t0=0).mean, [[(3.3**3 + 0.7**3) / 3 + 4 + math.sin(4)]], 1e-5)


WAYS = [
    ({}, False),
    ({}, True),
    ({"solver": pf.Solver("dopri5")}, False),
    ({"solver": pf.Solver("rk4", steps=4)}, True),
]


@pytest.mark.parametrize(("options", "compiled"), [*WAYS, ({"degree": 4}, False), ({"components": 2}, False)])
@pytest.mark.parametrize("test", [torch.gt, torch.ge])
def test_a_lag_has_its_gradient_even_at_the_start_or_on_a_reading(options, compiled, test):
    """Each sequence has its own lag, and is switched off again in the same interval or the next."""
    lags, hours = torch.tensor([[0.0], [0.4], [1.0], [3.0]], requires_grad=True), torch.tensor(0.3, requires_grad=True)
    model = build(lambda t, x, u: 3.0 * (test(t, u) & (t < u + hours)) - x / 2, **options)
    found = (model.compile() if compiled else model)(torch.full((4, 2, 1), NAN), [1.0, 2.0], inputs=lags, t0=0).mean
    exact = 6 * (((lags + hours).clamp(max=2) / 2 - 1).exp() - (lags.clamp(max=2) / 2 - 1).exp())
    close(found[:, 1], exact, 1e-3)
    for ours, theirs in zip(*(torch.autograd.grad(x.sum(), (lags, hours)) for x in (found[:, 1], exact)), strict=True):
        close(ours, theirs, 1e-3)


@pytest.mark.parametrize(("options", "compiled"), WAYS)
@pytest.mark.parametrize(("level", "dtype"), [(290.3, torch.float64), (290.7, torch.float64), (290.5, torch.float32)])
def test_a_threshold_on_a_running_input_has_its_gradient(options, compiled, level, dtype):
    """The input rises by 0.6 and then 1.2 an hour. A threshold on a reading's own value is counted once."""
    threshold, u = torch.tensor(level, dtype=dtype, requires_grad=True), [[290.1], [290.7], [291.9]]
    model = build(lambda t, x, u: 1.0 * (u > threshold) + 0 * x, hold="linear", **options)
    model = model.compile() if compiled else model
    hours = model(torch.full((3, 1), NAN, dtype=dtype), [0.0, 1.0, 2.0], inputs=u).mean[2, 0]
    close(hours, 1 + (290.7 - level) / 0.6, 1e-3)
    close(torch.autograd.grad(hours, threshold)[0], -1 / (0.6 if level < 290.7 else 1.2), 1e-3)


@pytest.mark.parametrize("breaks", [None, [0.25, 0.65]])
def test_a_schedules_phase_period_and_duty_have_gradients_under_torch_func_too(breaks):
    def hours(p):
        model = build(lambda t, x: 1.0 * ((t - p[0]) % p[1] < p[2]) * t + 0 * x, breaks=breaks)
        return model([[NAN]], [2.9], t0=0).mean.sum()

    def exact(p):
        return sum(p[2] * (p[0] + k * p[1] + p[2] / 2) for k in range(3))

    p = torch.tensor([0.25, 1.0, 0.4], requires_grad=True)
    close(torch.autograd.grad(hours(p), p)[0], torch.func.grad(exact)(p), 1e-6)
    close(torch.func.grad(hours)(p), torch.func.grad(exact)(p), 1e-6)


@pytest.mark.parametrize("width", [0.03, 1e-3])
def test_the_place_of_a_smooth_pulse_has_its_gradient(width):
    place = torch.tensor(0.3, requires_grad=True)
    model = build(lambda t, x: t * SHAPES["smooth"]((t - place) / width) / width + 0 * x)
    close(torch.autograd.grad(model([[NAN]], [1.0], t0=0).mean.sum(), place)[0], 1, 2e-3)


def test_a_lag_is_not_counted_again_beside_a_switch_on_the_state():
    lag = torch.tensor(0.3, requires_grad=True)
    model = build(lambda t, x: ((t + 100 - lag) % 50 < 20) * torch.where(x > -50, 2.0, 0.0))
    close(torch.autograd.grad(model([[NAN]], [1.0], t0=0).mean.sum(), lag)[0], -2, 1e-6)


def test_switches_on_one_time_warn_only_if_they_move_differently():
    lags = torch.tensor([0.5, 0.5], requires_grad=True)
    with pytest.warns(pf.FilterWarning, match="at step 0.*different values"):
        build(lambda t, x: 1.0 * (t > lags[0]) - x * (t > lags[1]))([[NAN]], [1.0], t0=0)
    out = build(lambda t, x: 1.0 * (t > lags[0]) - 2.0 * (t <= lags[0]) + 0 * x)([[NAN]], [1.0], t0=0)
    close(torch.autograd.grad(out.mean.sum(), lags)[0], [-3, 0], 1e-6)


@pytest.mark.parametrize(
    ("method", "gap", "phase"),
    [
        ("auto", 80, lambda t, x, u: t),
        ("auto", 4000, lambda t, x, u: t),
        ("auto", 80, lambda t, x, u: u),
        ("auto", 80, lambda t, x, u: t + 0 * x),
        ("bosh3", 16, lambda t, x, u: t),
        ("adaptive_heun", 4, lambda t, x, u: u),
    ],
)
def test_a_cycle_is_not_aliased(method, gap, phase):
    solver = pf.Solver(method, rtol=1e-4, atol=1e-4, max_steps=10**5)
    model = build(lambda t, x, u: (2 * math.pi * phase(t, x, u)).cos() + 0 * x, solver=solver, hold="linear")
    close(model.compile()([[NAN], [NAN]], [0.0, gap], inputs=[[0.0], [gap]]).mean[1], [0.0], 0.02)


def driven_by_a_clock(inflow):
    """The first state runs at a rate of 1 from 0.5, and the second gathers the `inflow` of the first."""
    sde = pf.SDE(lambda t, x: torch.cat([1 + 0 * x[..., :1], inflow(x[..., :1])], -1), [0.0, 0.1])
    return pf.ProjectionFilter(sde, pf.GaussianSensor(lambda t, x: x[..., 1:], 1.0), pf.Prior([0.5, 0], [1e-5, 0.1]))


def test_a_cycle_of_the_state_in_the_noise_is_not_aliased():
    sde = pf.SDE(lambda t, x: torch.ones_like(x), lambda t, x: torch.cat([0 * t, (math.pi * x[..., :1]).cos()], -1))
    model = pf.ProjectionFilter(sde, pf.GaussianSensor(lambda t, x: x[..., 1:], 1.0), pf.Prior([0.0, 0], [1e-5, 1]))
    close(model([[NAN]], [40.0], t0=0).std[0, 1] ** 2, 21, 1e-2)


def test_a_cycle_whose_phase_is_a_state_is_not_aliased():
    gaps = torch.cat([40 * torch.arange(1.0, 9), 300 * torch.rand(100)]).unsqueeze(1)
    out = driven_by_a_clock(lambda z: (2 * math.pi * z).cos()).compile()(torch.full((108, 1, 1), NAN), gaps, t0=0)
    close(out.mean[..., 1], -(2 * math.pi * gaps).sin() / (2 * math.pi), 0.02)


@pytest.mark.parametrize(
    "band", [lambda z: (z > 7.3) & (z < 7.32), lambda z: (z - 7.3) ** 2 < 1e-4, lambda z: z % 7.3 < 0.01]
)
def test_a_narrow_band_of_the_state_is_not_passed_over(band):
    close(driven_by_a_clock(lambda z: 50.0 * band(z))([[NAN]], [20.0], t0=0).mean[0, 1], 1, 5e-3)


@pytest.mark.parametrize("method", ["auto", "dopri5"])
@pytest.mark.parametrize("cycle", [lambda t: (2 * math.pi * t).cos(), lambda t: 1.0 * (t % 1 < 0.5)])
def test_too_many_periods_fail_their_own_sequence(method, cycle):
    model = build(lambda t, x: cycle(t) + 0 * x, solver=pf.Solver(method, max_steps=200), on_failure="mask")
    with pytest.warns(pf.FilterWarning, match="max_steps"):
        out = model(torch.zeros(2, 1, 1), [[2.0], [4e9]], t0=0)
    assert out.status.tolist() == [0, pf.Status.TOO_MANY_STEPS]


def test_fixed_steps_end_at_switches_and_warn_of_what_they_cannot_follow():
    y, t, solver = torch.full((2, 3, 1), NAN), torch.tensor([[0, 0.1, 0.2], [0, 0.1, 4]]), pf.Solver("rk4")
    close(build(lambda t, x: 9 * ((t > 1.3) & (t < 1.31)) + 0 * x, solver=solver)(y, t).mean[:, 2, 0], [0, 0.09], 1e-9)
    for fast in (lambda t: (-(((t - 1.3) / 0.01) ** 2)).exp(), lambda t: (9 * t).sin()):
        with pytest.warns(pf.FilterWarning, match="sequence 1 at step 2.*breaks="):
            build(lambda t, x, fast=fast: fast(t) + 0 * x, solver=solver)(y, t)
    build(lambda t, x: (t - 1).relu() + (-t).exp() + (-(t - 1).abs()).exp() + t.sin() + 0 * x, solver=solver)(y, t)


@pytest.mark.parametrize(
    "drift", [lambda t, x: -x.tanh(), lambda t, x: (t + x).tanh() + t.sin(), lambda t, x: -x if x.sum() < 9e9 else x]
)
def test_a_model_that_cannot_pulse_is_not_searched(drift):
    sizes = []
    build(lambda t, x: sizes.append(x.numel()) or drift(t, x))(torch.zeros(2, 1), [0.0, 0.1])
    assert sum(sizes) < 100
