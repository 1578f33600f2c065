"""A population's results at each step, against the linear mixed model's in closed form."""

import pickle

import pytest
import torch
from torch.distributions import Normal, Poisson

import torchpf as pf
from tests.population.models import GRID, decay, given, lines, on_grid, panel
from tests.support import NAN, close

pytestmark = pytest.mark.usefixtures("without_gradients")


@pytest.fixture
def without_gradients():
    with torch.no_grad():
        yield


def near(mean, std, right_mean, right_variance):
    """To a tenth of a deviation."""
    close((mean - right_mean) / right_variance.sqrt(), torch.zeros_like(mean), 0.1)
    close(std / right_variance.sqrt(), torch.ones_like(std), 0.05)


def test_each_step_knows_only_the_readings_up_to_it():
    y, t = panel(model := lines())
    out, smoothed, noise = model(y, t, t0=0.0), model.smooth(y, t, t0=0.0), model.model.sensor.std.value
    close(out.step_log_likelihood.sum(1), out.log_likelihood, 1e-12)
    model.spread.start.log_value += 1  # which must not reach what is computed on first use
    (low, high), ranks, states = out.prediction.interval(0.9), out.prediction.cdf(y), out.posterior.quantile(0.9)
    model.spread.start.log_value -= 1
    for b, count in enumerate((~t.isnan()).sum(1).tolist()):
        own, steps = (y[b, :count, 0], t[b, :count]), torch.arange(count)
        for j in range(count):
            (before, ahead, doubt), (after, mean, cov) = (given(model, *own, steps < j + k) for k in (0, 1))
            close(out.step_log_likelihood[b, j], after - before, 0.05)
            near(out.mean[b, j, 0], out.std[b, j, 0], mean[j], cov[j, j])
            close((states[b, j, 0] - mean[j]) / cov[j, j].sqrt(), 1.2816, 0.08)
            reading = Normal(ahead[j], (doubt[j, j] + noise**2).sqrt(), validate_args=False)
            near(out.prediction.mean[b, j, 0], out.prediction.std[b, j, 0], reading.mean, reading.variance)
            close(reading.cdf(torch.cat([low[b, j], high[b, j]])), [0.05, 0.95], 0.015)
            close(ranks[b, j, 0], reading.cdf(y[b, j, 0]), 0.03)
        near(smoothed.mean[b, :count, 0], smoothed.std[b, :count, 0], mean[:count], cov.diagonal()[:count])
        for i, name in enumerate(model.random, count):
            near(out.constants[name][b], out.constants_std[name][b], mean[i], cov[i, i])
        close(out.individual.mean[b, count - 1, 0], mean[count - 1], 1e-4)
    close(out.typical.log_likelihood, model.model(y, t, t0=0.0).log_likelihood, 1e-9)
    assert out.prediction.mean[1, 3:].isnan().all()


def test_a_new_sequence_is_forecast_from_two_readings():
    model, y, t = lines(), torch.tensor([1.4, 1.9, NAN, NAN, NAN]), torch.tensor([0.5, 1.0, 1.5, 2.0, 5.0])
    _, mean, cov = given(model, y, t, torch.tensor(True))
    state = pickle.loads(pickle.dumps(model(y[:2, None], t[:2], t0=0.0).state))
    ahead = model.forecast(state, t[2:])
    near(ahead.mean[:, 0], ahead.std[:, 0], mean[2:5], cov.diagonal()[2:5])
    assert ahead.log_likelihood == 0
    asked = model(y[:2, None], t[:2], t0=0.0, at=[5.0, 0.7])
    _, early, doubt = given(model, y[[0, 2]], torch.tensor([0.5, 0.7]), torch.tensor(True))
    near(asked.mean[:, 0], asked.std[:, 0], torch.stack([mean[4], early[1]]), torch.stack([cov[4, 4], doubt[1, 1]]))
    paths = model.sample_paths(y[:, None], t, t0=0.0, samples=2000)[..., 0]
    near(paths.mean(0), paths.std(0), mean[:5], cov.diagonal()[:5])


def test_going_on_from_a_state_is_one_long_call():
    y, t = panel(model := lines())
    whole, first = model(y, t, t0=0.0), model(y[:, :2], t[:, :2], t0=0.0)
    second = model(y[:, 2:], t[:, 2:], state=first.state)
    close(first.log_likelihood + second.log_likelihood, whole.log_likelihood, 1e-6)
    close(second.step_log_likelihood, whole.step_log_likelihood[:, 2:], 0.05)
    close(second.constants["slope"], whole.constants["slope"], 1e-9)
    close(second.individual.prediction.mean, whole.individual.prediction.mean[:, 2:], 1e-9)
    close(model(y[3, 2:], t[3, 2:], state=first.state[3]).log_likelihood, second.log_likelihood[3], 1e-9)
    with pytest.raises(ValueError, match="starts before the state's time in sequence 0"):
        model(y, t, state=first.state)


def test_constant_inputs_change_at_the_states_time():
    drift = pf.Parametric(lambda t, x, u, gain: gain * u + 0 * x, {"gain": 1.0})
    one = pf.ProjectionFilter(pf.SDE(drift, 0.0), pf.GaussianSensor(lambda t, x, u: x, 1e-3), pf.Prior([0.0], 0.0))
    model = pf.Population(one, ["gain"])
    state = model([[2.0]], [1.0], t0=0.0, inputs=[1.0]).state
    for inputs, expected in ((None, 4.0), ([3.0], 8.0), ([[3.0]], 4.0)):
        close(model.forecast(state, [2.0], inputs=inputs).mean, [[expected]], 1e-3)


def test_counts_are_predicted_as_a_grid_does():
    model, t = decay(), torch.tensor([1.0, 2.0])
    model.model.sensor = None
    model.model.sensor = pf.Parametric(lambda t, x, size: Poisson(size * x), {"size": 4.0})
    y, means = torch.tensor([[7.0], [2.0]]), 20 * (-0.5 * (0.6 * GRID).exp()[:, None] * t).exp() + 1e-300
    heights = Poisson(means).log_prob(y[:, 0]).cumsum(1) - GRID[:, None] ** 2 / 2
    out, weights = model(y, t, t0=0.0), heights[:, 0].softmax(0)
    close(out.log_likelihood, heights[:, 1].logsumexp(0) - (-(GRID**2) / 2).logsumexp(0), 0.005)
    close(out.prediction.mean[1, 0], weights @ means[:, 1], 0.03)
    below = (weights @ Poisson(means[:, 1:]).log_prob(torch.arange(40.0)).exp()).cumsum(0)
    assert abs(out.prediction.quantile(0.9)[1, 0] - (below < 0.9).sum()) <= 1


def test_constants_that_a_reading_rules_out_still_count_in_its_prediction():
    """Under a lag past the first time, the level and its proportional error are both 0."""
    drift = pf.Parametric(lambda t, x: 0 * x, {"lag": 1.0})
    level = drift.share(lambda t, x, lag: (t - lag).clamp(min=0))
    sensor = pf.GaussianSensor(level, lambda t, x: 0.3 * level(t, x))
    model = pf.Population(pf.ProjectionFilter(pf.SDE(drift, 0.0), sensor, pf.Prior([0.0], 0.0)), ["lag"])
    y, t = torch.tensor([[[0.4], [1.5]]]), torch.tensor([1.0, 2.0])
    means = (t - (0.5 * GRID[:, None]).exp()).clamp(min=1e-100)
    out = model(y, t)
    close(out.log_likelihood, on_grid(y, means, 0.3 * means)[0], 0.02)
    close(out.prediction.mean[0, 0, 0], (-(GRID**2) / 2).softmax(0) @ means[:, 0], 0.01)
