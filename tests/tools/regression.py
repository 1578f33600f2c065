"""Models whose parameters have a known likelihood, for the tests of uncertainty."""

import numpy as np
import pytest
import torch
from torch import nn

import torchpf as pf


class Line(nn.Module):
    def __init__(self, slopes, function):
        super().__init__()
        self.slopes, self.function = nn.Parameter(slopes.clone()), function

    def forward(self, t, x, u):
        return self.function(self.slopes, u) + 0 * x


def regression(slopes, std, function=lambda b, u: (b * u).sum(-1, keepdim=True)):
    """Independent normal readings about a function of the inputs."""
    sensor = pf.GaussianSensor(Line(slopes, function), pf.Positive(std))
    return pf.ProjectionFilter(pf.SDE(lambda t, x, u: 0 * x, 0.0), sensor, pf.Prior([0.0], 1.0))


def least_squares(x, y):
    """The slopes and the deviation of greatest likelihood, and the slopes' covariance."""
    q, r = torch.linalg.qr(x)
    slopes = torch.linalg.solve_triangular(r, q.T @ y, upper=True)
    std = (y - x @ slopes).square().mean().sqrt()
    return slopes[:, 0], std, std**2 * r.inverse() @ r.inverse().T


def subpopulations(counts, weights):
    """A model and one reading from each subject, which leaves no doubt of the subject's group."""
    centres = 20.0 * torch.arange(len(counts)).unsqueeze(1)
    prior, sensor = pf.Prior(centres, 1.0, weights=weights), pf.GaussianSensor(lambda t, x: x, 1.0)
    model = pf.ProjectionFilter(pf.SDE(lambda t, x: 0 * x, 0.0), sensor, prior, components=4)
    return model, centres.repeat_interleave(torch.tensor(counts), 0).unsqueeze(1)


def agree(found, expected, tolerance=1e-3):
    assert np.asarray(found) == pytest.approx(np.asarray(expected), rel=tolerance, abs=0)
