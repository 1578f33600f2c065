"""Doses, bounds, proportional error and a limit of detection, all in one model."""

import pytest
import torch
from torch import nn

import torchpf as pf
from tests.support import close

LIMIT = 0.8


class Drug(nn.Module):
    def __init__(self):
        super().__init__()
        self.rate, self.error = pf.Positive(0.4), pf.Positive(0.15)

    def forward(self, t, x, u):
        return 0.05 - self.rate.value * x

    def std(self, t, x, u):
        return self.error.value * x.sqrt()


def build():
    drug = Drug()
    sde = pf.SDE(drug, lambda t, x, u: 0.2 * x.sqrt(), jump=lambda t, x, u: x + u, low=0)
    return pf.ProjectionFilter(sde, pf.GaussianSensor(lambda t, x, u: x, drug.std, low=LIMIT), pf.Prior([2.0], 0.3))


@pytest.fixture(scope="module")
def data():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        t, doses = (0.3 + torch.rand(60, 12).double()).cumsum(1), 3.0 * (torch.rand(60, 12, 1) < 0.15).double()
        t[::2, 8:] = torch.nan
        return pf.simulate(build().double(), t, inputs=doses), t, doses


def test_compiled_padded_and_streamed_passes_agree(data):
    (y, t, doses), model = (x[:4] for x in (data[0].y, *data[1:])), build()
    assert (y == LIMIT).any()
    out, rate = model(y, t, inputs=doses), model.sde.drift.rate.log_value
    close(model(y[0, :8], t[0, :8], inputs=doses[0, :8]).log_likelihood, out.log_likelihood[0], 1e-9)
    first = model(y[:, :5], t[:, :5], inputs=doses[:, :5])
    rest = model(y[:, 5:], t[:, 5:], inputs=doses[:, 5:], state=first.state)
    close(first.log_likelihood + rest.log_likelihood, out.log_likelihood, 1e-9)
    smoothed = model.smooth(y, t, inputs=doses).mean
    compiled = model.compile()(y, t, inputs=doses)
    close(compiled.mean, out.mean, 1e-7)
    close(*(torch.autograd.grad(x.log_likelihood.sum(), rate)[0] for x in (compiled, out)), 1e-6)
    close(model.smooth(y, t, inputs=doses).mean, smoothed, 1e-7)


def test_smoothing_and_paths_are_calibrated_and_inside(data):
    (drawn, t, doses), model = data, build().compile()
    valid = ~t.isnan()
    smoothed, paths = model.smooth(drawn.y, t, inputs=doses), model.sample_paths(drawn.y, t, inputs=doses, samples=400)
    assert ((drawn.x - smoothed.mean) / smoothed.std)[valid].std().item() == pytest.approx(1, abs=0.15)
    assert (paths[:, valid] > 0).all()
    assert ((paths.mean(0) - smoothed.mean) / smoothed.std)[valid].abs().mean() < 0.1


def test_a_fit_finds_the_truth_within_its_standard_errors(data):
    (drawn, t, doses), model = data, build()
    pf.fit(model, drawn.y, t, inputs=doses, progress=False)
    result = pf.summary(model, drawn.y, t, inputs=doses)
    for name, truth in {"sde.drift.rate": 0.4, "sde.drift.error": 0.15}.items():
        assert abs(result.estimate[name] - truth) < 3 * result.std_error[name] < truth / 2
    assert result.whiteness[0].p_value > 0.001


def test_the_papers_family_refuses_a_limit_when_the_model_is_built():
    sde, sensor = pf.SDE(lambda t, x: -x, 1.0), pf.GaussianSensor(lambda t, x: x, 0.3, high=2.0)
    with pytest.raises(ValueError, match=r"low or high.*Use degree=2"):
        pf.ProjectionFilter(sde, sensor, pf.Prior([0.0], 1.0), family=pf.SOSFamily(1, 2))
