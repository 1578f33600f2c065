"""`Predictive` and `log_density` against closed forms, and a posterior drawn with Pyro."""

import copy
import math

import pandas as pd
import pytest
import scipy.stats
import torch
from torch import nn
from torch.distributions import LogNormal, Poisson

import torchpf as pf
from tests.support import NAN, close, ragged
from tests.tools.regression import agree, least_squares, regression, subpopulations


def decay(rate=0.7, noise=0.3, **options):
    drift = pf.Parametric(lambda t, x, rate: -rate * x, {"rate": nn.Parameter(torch.tensor(rate))})
    sensor = pf.GaussianSensor(lambda t, x: x, pf.Positive(noise))
    return pf.ProjectionFilter(pf.SDE(drift, 0.8), sensor, pf.Prior([0.0], 1.0), **options)


def line(count, known_noise):
    """A straight line through some readings, and one more row, far ahead, with none."""
    t = torch.cat([torch.arange(float(count)), torch.tensor([3.0 * count])])
    x, y = torch.stack([t**0, t + 2000], -1), torch.randn(count + 1, 1)
    best, std, covariance = least_squares(x[:-1], y[:-1])
    model, y[-1] = regression(best, std), NAN
    model.sensor.std.requires_grad_(not known_noise)
    return model, y, t, x, x[-1] @ best, (std**2 + x[-1] @ covariance @ x[-1]).sqrt()


@pytest.mark.parametrize(("count", "known_noise"), [(7, False), (7, True)])
def test_the_band_of_a_regression_is_students_or_with_known_noise_the_normal(count, known_noise):
    model, y, t, x, centre, spread = line(count, known_noise)
    generator, before = torch.get_rng_state(), copy.deepcopy(model.state_dict())
    out = pf.Predictive(model, pf.summary(model, y, t, inputs=x))(y, t, inputs=x)
    law = scipy.stats.norm() if known_noise else scipy.stats.t(count - 2, scale=(count / (count - 2)) ** 0.5)
    agree((torch.stack(out.prediction.interval(0.9))[:, -1, 0] - centre) / spread, law.interval(0.9), 0.05)
    assert torch.equal(generator, torch.get_rng_state())
    assert all(torch.equal(value, before[name]) for name, value in model.state_dict().items())


def test_a_forecast_is_the_mixture_of_the_draws_own_from_their_own_states():
    (y, t), later, rates, noises = ragged(1), torch.tensor([9.0, 10.0]), [0.05, 0.1, 1.0], [0.1, 2.0, 0.5]
    model = pf.Predictive(decay(), {"sde.drift.rate": rates, "sensor.std": noises})
    found = model.forecast(model(y, t).state, later)
    outs = [each.forecast(each(y, t).state, later) for each in map(decay, rates, noises)]
    for moments, parts in ((found, outs), (found.prediction, [out.prediction for out in outs])):
        means, deviations = (torch.stack([getattr(part, name) for part in parts]).detach() for name in ("mean", "std"))
        close(moments.mean, means.mean(0), 1e-9)
        close(moments.std**2, (means**2 + deviations**2).mean(0) - means.mean(0) ** 2, 1e-9)
        ends = getattr(moments, "posterior", moments).quantile([0.05, 0.7])
        ranks = torch.distributions.Normal(means, deviations).cdf(ends.unsqueeze(1)).mean(1)
        close(ranks, torch.tensor([0.05, 0.7]).view(2, 1, 1, 1).expand_as(ranks), 1e-3)
    close(found.covariance[..., 0], found.std**2, 1e-12)
    close(found.prediction.cdf(ends[1]), ranks[1], 1e-9)


@pytest.mark.parametrize("options", [{}, {"components": 4}, {"degree": 4}])
def test_one_draw_is_the_model_itself_in_tables_plots_and_streams(options):
    table = pd.DataFrame({"id": [0, 0, 0, 1], "t": [0, 0.5, 1, 0], "y": [0.3, NAN, -0.5, 1]})
    data, plain = pf.from_table(table, "t", "y", "id"), decay(0.2, 0.5, **options)
    model = pf.Predictive(decay(**options), {"sde.drift.rate": [0.2], "sensor.std": [0.5]})
    found, right = (each(data.y, data.t) for each in (model, plain))
    close(torch.tensor(data.to_table(found, level=0.8).values), data.to_table(right, level=0.8).values, 2e-3)
    close(found.innovations.nan_to_num(), right.innovations.nan_to_num(), 1e-9)
    more = torch.ones(2, 1, 1), [2.0]
    close(model(*more, state=found.state).mean, plain(*more, state=right.state).mean, 1e-9)
    axes = [pf.plot_states(out) for out in (found, right)]
    axes += [pf.plot_prediction(each, data.y, data.t, points=2) for each in (model, plain)]
    bands = [torch.tensor(ax.collections[0].get_paths()[0].vertices) for ax in axes]
    close(torch.cat(bands[::2]), torch.cat(bands[1::2]), 5e-3)


def test_a_sensors_own_parameters_follow_the_draw():
    sensor = pf.Parametric(lambda t, x, rate: Poisson(rate + 0 * x), {"rate": 1.0})
    model = pf.ProjectionFilter(pf.SDE(lambda t, x: -x, 1.0), sensor, pf.Prior([0.0], 1.0))
    out = pf.Predictive(model, {"sensor.rate": [2.0, 40.0]})([[NAN]], [0.0])
    assert out.prediction.quantile([0.25, 0.75]).flatten().tolist() == [2, 40]
    assert out.prediction.mean.item() == pytest.approx(21)


def test_draws_of_covariances_and_weights_are_valid_and_have_the_summarys_spread():
    y = torch.randn(10, 30, 2) @ torch.tensor([[1.0, 90], [0, 40]])
    cov = nn.Parameter(y.flatten(0, 1).T @ y.flatten(0, 1) / 300)
    sensor = pf.GaussianSensor(lambda t, x: torch.cat([0 * x] * 2, -1), cov=cov)
    normal = pf.ProjectionFilter(pf.SDE(lambda t, x: -x, 1.0), sensor, pf.Prior([0.0], 1.0)), y, torch.arange(30.0)
    for model, *data in (normal, (*subpopulations((20, 50, 30), pf.Positive([2.0, 5, 3])), [0.0])):
        result = pf.summary(model, *data)
        ((name, draws),) = pf.Predictive(model, result).draws.items()
        agree(draws.mean(0), result.estimate[name], 0.03)
        agree(draws.std(0), result.std_error[name], 0.08)
    close(draws.sum(-1), torch.ones(256), 1e-12)


@pytest.mark.parametrize("on_failure", ["raise", "mask"])
def test_a_draw_that_fails_is_left_out_with_a_warning(on_failure):
    y, t = ragged(1)
    model = pf.Predictive(decay(on_failure=on_failure), {"sde.drift.rate": [0.7, -1e9]})
    with pytest.warns(pf.FilterWarning, match="failed under 1 of 2 draws"):
        close(model(y, t).mean, decay()(y, t).mean, 1e-12)


def test_bad_requests_for_a_predictive_are_refused():
    model, y, t, x, *_ = line(7, False)
    result = pf.summary(model, y, t, inputs=x)
    for given, message in (
        ({"sensor.sd": [1.0]}, "not among the model's parameters: sensor.h.slopes"),
        ({"sensor.h.slopes": [1.0, 2.0]}, r"shape \(draws, 2\)"),
        ({"sensor.std": [1.0], "sensor.h.slopes": torch.ones(2, 2)}, "same number of draws"),
        ({}, "what summary returned"),
    ):
        with pytest.raises(ValueError, match=message):
            pf.Predictive(model, given)
    with pytest.raises(ValueError, match="The summary is of"):
        pf.Predictive(decay(), result)
    with pytest.raises(ValueError, match="state must come from a call of this Predictive"):
        pf.Predictive(model, result).forecast(model(y, t, inputs=x).state, [30.0])
    with pytest.warns(pf.FilterWarning, match="not at a maximum"):
        other = pf.summary(model, y + 5, t, inputs=x)
    with pytest.raises(ValueError, match="not at a maximum"):
        pf.Predictive(model, other)
    model.unused = nn.Parameter(torch.zeros(()))
    with pytest.warns(pf.FilterWarning, match="do not determine unused"):
        pf.Predictive(model, pf.summary(model, y, t, inputs=x))


@pytest.mark.parametrize("compile", [None, False])
def test_the_log_density_and_its_gradient_are_the_closed_forms(compile):
    model, y, t, x, *_ = line(7, False)
    density = pf.log_density(model, y, t, inputs=x, priors={"sensor.std": LogNormal(0.0, 1.0)}, compile=compile)
    before = copy.deepcopy(model.state_dict())
    values = slopes, std = torch.tensor([0.3, 1e-4], requires_grad=True), torch.tensor(1.7, requires_grad=True)
    found = density({"sensor.h.slopes": slopes, "sensor.std": std})
    right = torch.distributions.Normal(x[:-1] @ slopes, std).log_prob(y[:-1, 0]).sum() + LogNormal(0, 1).log_prob(std)
    close(found, right, 1e-10)
    close(*(torch.hstack(torch.autograd.grad(3 * total, values)) for total in (found, right)), 1e-8)
    assert all(torch.equal(value, before[name]) for name, value in model.state_dict().items())
    assert model._compiler is model.sensor.h.slopes.grad is None


@pytest.mark.parametrize("on_failure", ["raise", "mask"])
@pytest.mark.parametrize(
    ("name", "value"), [("sde.drift.rate", -1e9), ("sde.drift.rate", NAN), ("sensor.std", -1.0), ("sensor.std", 0.0)]
)
def test_the_log_density_is_minus_infinity_where_the_filter_fails(on_failure, name, value):
    """The first sequence has one row, and so survives any rate."""
    density = pf.log_density(decay(on_failure=on_failure), torch.ones(2, 2, 1), [[0, NAN], [0, 1]])
    total = density({name: (value := torch.tensor(value, requires_grad=True))})
    assert (total, *torch.autograd.grad(total, value)) == (-math.inf, 0)
    assert density({name: 1.0}).isfinite()


def test_mistakes_are_errors_and_not_a_density_of_zero():
    with pytest.raises(ValueError, match="t decreases"):
        pf.log_density(decay(), torch.ones(2, 1), [1.0, 0.0])
    density = pf.log_density(decay(), torch.ones(2, 1), [0.0, 1.0])
    for values, message in (({"rate": 1.0}, "not among"), ({"sensor.std": [1.0, 2.0]}, "shape"), ([1.0], "a dict")):
        with pytest.raises(ValueError, match=message):
            density(values)


@pytest.mark.parametrize("power", [-1.0, 0.5, 1.0])
def test_a_positive_is_drawn_as_normal_in_the_power_through_which_it_acts(power):
    h = pf.Parametric(lambda t, x, size: size**power + 0 * x, {"size": 1.0})
    model = pf.ProjectionFilter(pf.SDE(lambda t, x: -x, 1.0), pf.GaussianSensor(h, 1.0), pf.Prior([0.0], 1.0))
    draws = pf.Predictive(model, pf.summary(model, torch.ones(4, 1), torch.arange(4.0))).draws["sensor.h.size"]
    levels = torch.tensor([0.05, 0.5, 0.95])
    close((draws**power).quantile(levels), 1 + torch.special.ndtri(levels) / 2, 0.02)
