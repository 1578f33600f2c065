"""Switches on the state: the gradient follows the crossing, and no step passes over a band."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchpf as pf
from tests.support import NAN, close

FIRST = pf.GaussianSensor(lambda t, x, *u: x[..., :1], 0.1)
WAYS = {
    "where": lambda x, p: torch.where(x > p[2], p[1], p[0]),
    "mask": lambda x, p: p[0] + (p[1] - p[0]) * (p[2] <= x),
    "sign": lambda x, p: (p[0] + p[1] + (p[1] - p[0]) * (x**3 - p[2] ** 3).sign()) / 2,
    "floor": lambda x, p: p[0] + (p[1] - p[0]) * ((x - p[2]) / 50 + 1).floor(),
    "table": lambda x, p: p[:2][torch.searchsorted(p[2:], x.contiguous())],
}


def build(drift, prior=([0.0], 1e-3), noise=0.0, **options):
    return pf.ProjectionFilter(pf.SDE(drift, noise), FIRST, pf.Prior(*prior), **options)


def ramp(t, p):
    """x rises from 0 at the rate p₀ up to the level p₂, and then at the rate p₁."""
    return p[2] + p[1] * (t - p[2] / p[0])


def slopes(loss, p, step):
    with torch.no_grad():
        return torch.stack([loss(p + e) - loss(p - e) for e in step * torch.eye(len(p))]) / (2 * step)


@pytest.mark.parametrize("way", WAYS)
def test_the_crossing_moves_with_the_rate_and_the_level(way):
    p = torch.tensor([1.0, 0.3, 1.5], requires_grad=True)
    mean = build(lambda t, x: WAYS[way](x, p))([[NAN]], [4.0], t0=0).mean.sum()
    close(*(torch.autograd.grad(x, p)[0] for x in (mean, ramp(4, p))), 3e-3)


@settings(max_examples=12)
@given(st.floats(0.5, 3), st.floats(0.2, 3), st.floats(0.2, 1.8), st.sampled_from([torch.float32, torch.float64]))
def test_compiled_on_a_ragged_batch_with_gradients_in_the_times(before, after, level, dtype):
    p = torch.tensor([before, after, level], dtype=dtype, requires_grad=True)
    t = torch.tensor([[2.0, 4.0], [5.0, NAN]], requires_grad=True)
    out = build(lambda t, x: WAYS["where"](x, p), ([0.0], 1e-2)).compile()(
        t[..., None].to(dtype).detach() * NAN, t, t0=0
    )
    expected = ramp(t[0, 1], p) + ramp(t[1, 0], p)
    for found, right in zip(*(torch.autograd.grad(x, (p, t)) for x in (out.mean[:, -1].sum(), expected)), strict=True):
        close(found, right, 0.02)


def test_a_level_alone_gets_a_gradient():
    level = torch.tensor(1.5, requires_grad=True)
    mean = build(lambda t, x: torch.where(x > level, 0.3, 1.0).to(x))([[NAN]], [4.0], t0=0).mean
    close(torch.autograd.grad(mean, level)[0], 0.7, 1e-3)


def friction(p):
    drift = lambda t, x: torch.cat([x[..., 1:], -p[0] * x[..., :1] - p[1] * x[..., 1:].sign()], -1)  # noqa: E731
    return build(drift, ([2.0, 0.1], 0.1), [0, 0.05]).compile()


def noisy_below(p):
    return build(lambda t, x: -p[0] + 0 * x, ([3.0], 0.2), lambda t, x: torch.where(x > p[1], 0.05, 0.4)).compile()


@pytest.mark.parametrize(
    ("make", "values"), [(friction, [2.0, 0.1]), (friction, [2.0, 0.8]), (noisy_below, [1.0, 1.5])]
)
def test_the_gradient_is_the_slope_of_the_likelihood(make, values):
    """The stronger friction makes the mass stick."""
    p, t = torch.tensor(values, requires_grad=True), torch.tensor([0.0, 1, 2, 3, 4])
    y = pf.simulate(make(p), t, 3, steps=100).y + 0.05

    def loss(p):
        return make(p)(y, t).log_likelihood.sum()

    found, expected = torch.autograd.grad(loss(p), p)[0], slopes(lambda q: loss(q.requires_grad_()), p.detach(), 3e-3)
    assert (found - expected).norm() < 0.03 * expected.norm()


def test_a_threshold_is_learned_and_has_a_standard_error():
    def tank(fast, slow, level):
        drift = pf.Parametric(lambda t, x, fast, slow, level: -torch.where(x > level, fast, slow), locals())
        return build(drift, ([9.0], 0.5), 0.05)

    truth, t = {"fast": 2.0, "slow": 0.3, "level": 5.0}, torch.tensor([0.0, 1, 2, 3, 4, 8])
    y, model = pf.simulate(tank(**truth), t, 24, steps=200).y, tank(1.5, 0.5, 6.0)
    pf.fit(model, y, t, progress=False)
    result = pf.summary(model, y, t)
    for name, value in truth.items():
        error = result.std_error[f"sde.drift.{name}"]
        assert abs(result.estimate[f"sde.drift.{name}"] - value) < 3 * error < 0.15


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("inside", [lambda x: (x > 4.3) & (x < 4.35), lambda x: (x - 4.325).abs() < 0.025])
def test_no_step_passes_over_a_narrow_band_of_the_state(inside, compiled):
    model = build(lambda t, x: torch.where(inside(x), 0.02, 1.0).to(x))
    with torch.no_grad():
        close((model.compile() if compiled else model)([[NAN]], [10.0], t0=0).mean, [[10 - 0.05 * 49]], 2e-3)


@pytest.mark.parametrize("options", [{"solver": pf.Solver("rk4", steps=8)}, {"solver": pf.Solver("dopri5")}])
def test_another_solver_warns_of_a_jump_but_not_of_a_kink_or_of_a_switch_that_is_not_met(options):
    p, data = torch.tensor([1.0, 0.3, 1.5], requires_grad=True), ([[NAN], [NAN]], [0.0, 4.0])
    with pytest.warns(pf.FilterWarning, match="sequence 0 at step 1, the state crosses a switch"):
        build(lambda t, x: WAYS["where"](x, p), ([0.0], 0.3), 0.3, **options)(*data)
    with torch.no_grad():
        build(lambda t, x: WAYS["where"](x, p), ([0.0], 0.3), 0.3, **options)(*data)
    build(lambda t, x: WAYS["where"](x - 50, p), ([0.0], 0.3), 0.3, **options)(*data)
    kinked = build(lambda t, x: torch.where(x > p[2], (p[2] - x).exp(), p[0]), ([0.0], 0.3), 0.3, **options)
    assert kinked(*data).mean[-1].item() == pytest.approx(1.5 + math.log(3.5), abs=0.1)
