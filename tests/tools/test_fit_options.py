"""Pieces, forecasts and weight decay. With one step, L-BFGS reports the loss and moves nothing."""

import contextlib

import numpy as np
import pytest
import scipy.signal
import scipy.stats
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import torchpf as pf
from tests.support import FAMILIES, FIXED, NAN, Linear, close, ragged, well
from torchpf._fitting import lbfgs


def loss(model, y, t, **options):
    model.register_parameter("idle", nn.Parameter(torch.zeros(())))
    return pf.fit(model, y, t, steps=1, optimizer="lbfgs", progress=False, **options)[0]


def forecast_scores(system, y, t, horizon, first=0):
    """By the Kalman filter: a forecast of a reading is its score when those since the start are hidden."""
    scores = [[] for _ in t]
    for start in range(first, len(t), -(-horizon // 4)):
        for row in range(start, min(start + horizon, len(t))):
            hidden = y[: row + 1].clone()
            hidden[start:row] = NAN
            scores[row].append(system.kalman(hidden, t[: row + 1])[0][-1].item())
    return sum(np.mean(each) for each in scores[first:])


@settings(max_examples=12, deadline=None, derandomize=True)
@given(window=st.none() | st.integers(1, 12), warm_up=st.integers(0, 4), horizon=st.integers(1, 9))
@pytest.mark.filterwarnings("ignore:The pieces have not forgotten")
def test_pieces_and_forecasts_of_a_ragged_batch_are_scored_as_by_the_kalman_filter(window, warm_up, horizon):
    system, lengths = Linear.random(d=2), (11, 6, 1)
    y, t = ragged(2, lengths)
    options = {"horizon": min(horizon, window or horizon)} | ({"window": window, "warm_up": warm_up} if window else {})
    total, (window, warm_up) = 0, (window, warm_up) if window else (11, 0)
    for b, length in enumerate(lengths):
        for start in range(0, max(1, length - warm_up), window):
            rows = slice(start, min(start + warm_up + window, length))
            own = y[b, rows], t[b, rows] - (t[b, start] if start else 0)
            total += forecast_scores(system, *own, options["horizon"], warm_up if start else 0)
    readings = (~y.isnan() & ~t.isnan().unsqueeze(-1)).sum().item()
    assert loss(system.model(), y, t, t0=0.0, **options) == pytest.approx(-total / readings, abs=1e-7)


@pytest.mark.parametrize("compile", [False, True])
def test_forecasts_take_jumps_and_inputs_that_run_linearly(compile):
    sde = pf.SDE(lambda t, x, u: u[..., :1], 0.5, jump=lambda t, x, u: x + u[..., 1:])
    model = pf.ProjectionFilter(sde, pf.GaussianSensor(lambda t, x, u: x, 0.1), pf.Prior([0.0], 1.0), hold="linear")
    y, inputs = [[NAN], [NAN], [7.0]], [[0.0, 1.0], [2.0, 0.5], [4.0, 9.0]]
    expected = -scipy.stats.norm(1 + 1 + 0.5 + 3, (1 + 2 * 0.25 + 0.01) ** 0.5).logpdf(7)
    assert loss(model, y, [0, 1, 2], inputs=inputs, horizon=3, compile=compile) == pytest.approx(expected)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_scores_a_forecast_as_it_does_a_reading_after_a_gap(family):
    model, y, t = well(family), torch.tensor([[0.4], [0.9]]), [0.0, 0.1]
    both, alone = model(y, t).step_log_likelihood, model([[NAN], [0.9]], t).log_likelihood
    assert loss(model, y, t, horizon=2) == pytest.approx(-(both[0] + (both[1] + alone) / 2).item() / 2, abs=1e-4)


def relaxing(rate=1.0, noise=0.3, prior=1.0):
    """dx = rate · (u − x) dt + noise dW."""

    class Drift(nn.Module):
        def __init__(self):
            super().__init__()
            self.rate = pf.Positive(rate)

        def forward(self, t, x, u):
            return self.rate.value * (u - x)

    sensor = pf.GaussianSensor(lambda t, x, u: x, 0.1)
    return pf.ProjectionFilter(pf.SDE(Drift(), pf.Positive(noise)), sensor, pf.Prior([0.0], prior))


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [({"window": 50}, 1e-3), ({"window": 50, "batch_size": 4, "steps": 120}, 0.05), ({"horizon": 12}, 0.1)],
)
def test_they_find_the_maximum_of_the_whole_likelihood(options, tolerance):
    t, inputs, kept = torch.arange(600) / 5, torch.randn(60, 1).repeat_interleave(10, 0), np.exp(-0.2)
    pushes = (1 - kept) * inputs + 0.3 * ((1 - kept**2) / 2) ** 0.5 * torch.randn(600, 1)
    y = torch.tensor(scipy.signal.lfilter([0, 1], [1, -kept], pushes, 0)) + 0.1 * torch.randn(600, 1)
    whole, other = relaxing(0.5, 0.5), relaxing(0.5, 0.5)
    pf.fit(whole, y, t, inputs=inputs, progress=False)
    pf.fit(other, y, t, inputs=inputs, progress=False, **options)
    close(torch.stack(list(other.parameters())), torch.stack(list(whole.parameters())), tolerance)
    assert not other._forward_hooks


def test_pieces_that_do_not_forget_their_start_are_warned_of():
    t, inputs = torch.arange(40.0), torch.full((1,), 5.0)
    model = relaxing(rate=0.01, noise=1e-3, prior=1e-3)
    with pytest.warns(pf.FilterWarning, match="with warm_up=3,") as caught:
        loss(model, pf.simulate(model, t, inputs=inputs).y, t, inputs=inputs, window=10)
    assert caught[0].filename == __file__


def test_forecasts_go_through_a_module_that_prepares_the_call():
    class Shifted(nn.Module):
        def __init__(self):
            super().__init__()
            self.filter = well(solver=FIXED)

        def forward(self, y, t):
            return self.filter(y - 3, t, prior=pf.Prior([0.2], 0.6))

    y, t = ragged(1)
    assert loss(Shifted(), y + 3, t, horizon=3) == pytest.approx(loss(well(solver=FIXED), y, t, horizon=3))


def test_a_forecast_that_fails_drops_its_sequence_or_is_named():
    def build(on_failure):
        sde = pf.SDE(lambda t, x, u: u * x + (10 - x).sqrt() / 100, pf.Positive(0.1))
        sensor = pf.GaussianSensor(lambda t, x, u: x, 0.01)
        return pf.ProjectionFilter(sde, sensor, pf.Prior([1.0], 0.1), on_failure=on_failure)

    y, t, rates = torch.ones(2, 8, 1), torch.arange(8.0), torch.tensor([[0.0], [0.5]])
    with pytest.warns(pf.FilterWarning, match="dropped up to 1"):
        both = loss(build("mask"), y, t, inputs=rates, horizon=8)
    assert both == pytest.approx(loss(build("raise"), y[:1], t, inputs=rates[:1], horizon=8))
    with pytest.raises(pf.FilterError, match="A forecast over horizon=8 rows failed"):
        loss(build("raise"), y, t, inputs=rates, horizon=8)


@pytest.mark.parametrize("options", [{}, {"batch_size": 5, "steps": 150, "lr": 0.1}])
def test_weight_decay_is_a_normal_prior_on_the_weights_and_not_the_bias(options):
    class Regression(nn.Linear):
        def forward(self, t, x, u):
            return x + super().forward(u)

    u = torch.randn(20, 1)
    y, layer = 1 + 2 * u + torch.randn(20, 1), Regression(1, 1)
    model = pf.ProjectionFilter(pf.SDE(lambda t, x, u: -x, 1.0), pf.GaussianSensor(layer, 0.6), pf.Prior([0.0], 0.8))
    pf.fit(model, y.unsqueeze(1), [0.0], inputs=u, weight_decay=15.0, progress=False, **options)
    design = torch.cat([u, torch.ones_like(u)], 1)
    ridge = torch.linalg.solve(design.T @ design + torch.tensor([15.0, 0]).diag(), design.T @ y)[:, 0]
    close(torch.cat([layer.weight[0], layer.bias]), ridge, 0.03 if options else 1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 0}, "window must be"),
        ({"window": 2.5}, "window must be"),
        ({"horizon": 0}, "horizon must be"),
        ({"warm_up": 2}, "needs a window"),
        ({"window": 2, "horizon": 3}, "at least horizon=3"),
        ({"weight_decay": -1}, "weight_decay must be"),
        ({"weight_decay": 1}, "the model has none"),
        ({"window": 2, "prior": pf.Prior([[0.0], [1.0], [2.0]], 1.0)}, "window regroups.*prior"),
        ({"batch_size": 3, "prior": pf.Prior([[0.0], [1.0], [2.0]], 1.0)}, "batch_size regroups.*prior"),
        ({"window": 2, "inputs": torch.full((3, 6, 1), NAN)}, "sequence 0 at step 0"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        pf.fit(well(), *ragged(1), progress=False, **options)


def test_pieces_too_many_to_hold_are_refused():
    with pytest.raises(ValueError, match="shorter warm_up"):
        pf.fit(well(), torch.zeros(10**5, 1), torch.arange(10**5), window=1, warm_up=50_000)


def test_with_weight_decay_the_default_reaches_a_networks_maximum():
    y, t = ragged(1, (8,) * 6)
    drift = pf.HybridDrift(1, lambda t, x: -x, hidden=[12])
    model = pf.ProjectionFilter(pf.SDE(drift, 1.0), pf.GaussianSensor(lambda t, x: x, 0.5), pf.Prior([0.0], 1.0))
    assert len(pf.fit(model, y, t, weight_decay=5, progress=False)) < 200
    decay = 2.5 * sum(layer.weight.square().sum() for layer in (drift.network[0], drift.network[2]))
    gradients = torch.autograd.grad(model(y, t).log_likelihood.sum() - decay, list(drift.parameters()))
    assert max(gradient.abs().max() for gradient in gradients) < 0.02


def test_an_error_that_fit_walks_into_says_so():
    prior = pf.Prior(nn.Parameter(torch.tensor([0.1])), 0.05)
    model = pf.ProjectionFilter(pf.SDE(lambda t, x: 0 * x, 0.0, low=0), pf.GaussianSensor(lambda t, x: x, 1.0), prior)
    with pytest.raises(ValueError, match="within the bounds") as caught:
        pf.fit(model, [[-3.0]], [0.0], progress=False)
    assert "learn that number as a Positive" in caught.value.__notes__[-1]
    assert prior.mean.item() == 0.1


@pytest.mark.parametrize("seed", range(3))
def test_lbfgs_goes_on_along_a_flat_valley_between_steep_walls(seed):
    """As when a network joins physics that is fitted already."""
    curvature, random = np.array([1e6, 3e5, 1e5, 1, 0.5]), np.random.default_rng(seed)

    def evaluate(position):
        return lbfgs.Point(position, curvature @ position**2 / 2, curvature * position, 0)

    first = evaluate(np.array([*1e-7 * random.normal(size=3), 0.02, -0.02]))
    *_, last = first, *lbfgs.minimise(evaluate, first)
    assert last.loss < first.loss / 100


@pytest.mark.parametrize(
    ("options", "warns"),
    [({"window": 8}, True), ({"window": 16, "warm_up": 0}, True), ({"window": 16, "warm_up": 24}, False)],
)
@pytest.mark.parametrize("batch_size", [None, 3])
def test_a_warm_up_must_hold_readings(options, warns, batch_size):
    t = torch.arange(200.0)
    model = pf.ProjectionFilter(
        pf.SDE(lambda t, x: -0.01 * x, pf.Positive(0.05)), pf.GaussianSensor(lambda t, x: x, 0.05), pf.Prior([0.0], 2.0)
    )
    y = pf.simulate(model, t, steps=1).y.masked_fill(t[:, None] % 8 != 4, NAN)
    with pytest.warns(pf.FilterWarning, match="not forgotten") if warns else contextlib.nullcontext():
        pf.fit(model, y, t, steps=1, progress=False, batch_size=batch_size, **options)
