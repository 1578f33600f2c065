"""Fitting and summarising a likelihood that has small jumps, as a mixture's has."""

import dataclasses

import numpy as np
import pytest
import torch
from torch import nn

import torchpf as pf
from torchpf._fitting import lbfgs


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(("jump", "slip"), [(0.0, 0.0), (0.02, 0.01), (0.3, 0.1)])
def test_lbfgs_reaches_the_bottom_of_a_rough_valley_and_stops(seed, jump, slip):
    """z is in standard errors, which differ by a factor of 30 between directions."""
    draw, positions = np.random.default_rng(seed).normal, []
    root = np.geomspace(3, 90, 4)[:, None] * np.linalg.qr(draw(size=(4, 4)))[0]

    def evaluate(position):
        positions.append(position)
        z = root @ position
        return lbfgs.Point(position, z @ z / 2 + jump * draw(), (z + slip * draw(size=4)) @ root, 0)

    *_, last = lbfgs.minimise(evaluate, evaluate(np.ones(4)), lbfgs.Noise(1.0))
    assert np.linalg.norm(root @ last.position) < 1e-3 + 5 * slip
    assert len(positions) < 35


class Jagged(nn.Module):
    """Readings of a mixture's prior through a noise to be learned. The log-likelihood gets jumps and a ripple."""

    def __init__(self, slip):
        super().__init__()
        sensor = pf.GaussianSensor(lambda t, x: x, pf.Positive(1.5))
        prior = pf.Prior([[-20.0], [20.0]], 1e-3, weights=[1, 1])
        self.filter, self.slip = pf.ProjectionFilter(pf.SDE(lambda t, x: -x, 1.0), sensor, prior, components=2), slip

    def forward(self, y, t):
        out, scale = self.filter(y, t), self.filter.sensor.std.log_value
        ripple = 0.05 * (1e4 * scale.detach()).sin() + self.slip * (500 * scale).sin() / 500
        return dataclasses.replace(out, step_log_likelihood=out.step_log_likelihood + ripple / len(y))


def readings():
    y = 20 + 0.5 * torch.randn(200, 1, 1)
    return y, (y - 20).square().mean().sqrt().item()


@pytest.mark.parametrize("options", [{}, {"optimizer": "adam", "steps": 120}])
def test_estimates_and_errors_are_those_of_the_smooth_likelihood(options):
    model, (y, best) = Jagged(1.0), readings()
    history = pf.fit(model, y, [0.0], progress=False, compile=False, **options)
    result = pf.summary(model, y, [0.0], compile=False)
    assert result.estimate["filter.sensor.std"].item() == pytest.approx(best, abs=0.3 * best / 20)
    assert result.std_error["filter.sensor.std"].item() == pytest.approx(best / 20, rel=0.04)
    assert len(history) <= options.get("steps", 12)


def test_a_likelihood_too_rough_for_standard_errors_is_named():
    model, (y, best) = Jagged(60.0), readings()
    model.filter.sensor.std = pf.Positive(best)
    with pytest.warns(pf.FilterWarning, match=r"too rough in filter\.sensor\.std.*more components"):
        pf.summary(model, y, [0.0], compile=False)
