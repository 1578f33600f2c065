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


def build(drift, noise=0.1, **options):
    return pf.ProjectionFilter(
        pf.SDE(drift, noise), pf.GaussianSensor(lambda t, x, *u: x, 1.0), pf.Prior([0.0], 1.0), **options
    )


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


def test_fixed_steps_warn_of_a_pulse_and_not_of_what_they_follow():
    y, t, solver = torch.zeros(2, 3, 1), torch.tensor([[0, 0.1, 0.2], [0, 0.1, 4]]), pf.Solver("rk4")
    with pytest.warns(pf.FilterWarning, match="sequence 1 at step 2.*breaks="):
        build(lambda t, x: 9 * ((t > 1.3) & (t < 1.31)) + 0 * x, solver=solver)(y, t)
    build(lambda t, x: (t - 1).relu() + (-t).exp() + 0 * x, solver=solver)(y, t)


@pytest.mark.parametrize(
    "drift", [lambda t, x: -x.tanh(), lambda t, x: (t + x).tanh() + t.sin(), lambda t, x: -x if x.sum() < 9e9 else x]
)
def test_a_model_that_cannot_pulse_is_not_searched(drift):
    sizes = []
    build(lambda t, x: sizes.append(x.numel()) or drift(t, x))(torch.zeros(2, 1), [0.0, 0.1])
    assert sum(sizes) < 100
