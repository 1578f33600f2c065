"""How a fit ends, in any units and from several starts."""

import copy
import io
import math
import pickle

import numpy as np
import pytest
import torch
from torch import distributions, nn

import torchpf as pf
from tests.support import close, ragged
from tests.tools import units
from tests.tools.test_fit_priors import constant

QUIET = {"progress": False, "check": False}


@pytest.mark.parametrize("seed", range(12))
def test_the_maximum_is_reached_in_any_units_from_guesses_far_off(seed):
    outcome = units.draw(seed)
    assert outcome.short < 0.05 or (outcome.name == "forced" and "plateau" in outcome.warnings[0])
    assert outcome.short > 0.05 or not outcome.warnings


def sample(mean=3.0, std=0.5):
    y = mean + std * torch.randn(50, 1, 1)
    return y, [0.0], y.mean().item(), y.std(correction=0).item()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_a_mean_is_found_from_zero_and_the_result_loads_as_weights(unit, dtype):
    (y, t, mean, std), model, file = sample(3 * unit, unit), constant().to(dtype), io.BytesIO()
    history = pf.fit(model, y.to(dtype), t, **QUIET)
    assert (model.sensor.h.mean.item(), model.sensor.std.value.item()) == pytest.approx((mean, std), rel=2e-3)
    assert history.converged
    torch.save(history, file)
    for found in (torch.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(history)), copy.copy(history)):
        assert (found, vars(found)) == (history, vars(history))


def test_a_scale_that_is_best_at_zero_is_a_maximum():
    sensor = pf.GaussianSensor(lambda t, x: x, 1.0)
    model = pf.ProjectionFilter(pf.SDE(lambda t, x: 0 * x, pf.Positive(1.0)), sensor, pf.Prior([0.0], 1.0))
    history = pf.fit(model, 0.3 * torch.randn(40, 1), torch.arange(40.0), **QUIET)
    assert history.converged
    assert "sde.diffusion" in history.reason


def test_running_out_of_steps_is_warned_of_unless_the_run_was_meant_to_be_short():
    y, t, *_ = sample(30.0)
    assert not pf.fit(constant(), y, t, optimizer="adam", steps=5, **QUIET).converged
    with pytest.warns(pf.FilterWarning, match="ran out of its 200 steps"):
        assert not pf.fit(constant(), y, t, batch_size=10, **QUIET).converged
    assert pf.fit(constant(29.8, 0.7), y, t, optimizer="adam", **QUIET).converged


def test_a_parameter_without_a_gradient_is_named():
    model = constant()
    model.spare = pf.Positive(1.0)
    with pytest.warns(pf.FilterWarning, match="no gradient for spare"):
        assert not pf.fit(model, *sample()[:2], **QUIET).converged


def test_a_rate_that_is_best_at_infinity_is_a_plateau():
    h = pf.Parametric(lambda t, x, rate: (-rate).exp() + 0 * x, {"rate": 1.0})
    model = pf.ProjectionFilter(pf.SDE(lambda t, x: 0 * x, 0.0), pf.GaussianSensor(h, 1.0), pf.Prior([0.0], 1.0))
    with pytest.warns(pf.FilterWarning, match=r"plateau.*sensor\.h\.rate"):
        assert not pf.fit(model, *sample(-1.0)[:2], **QUIET).converged


def test_starts_find_the_higher_of_two_maxima_and_leave_the_random_state_alone():
    def build():
        h = pf.Parametric(lambda t, x, a: torch.cat([a**2, a], -1) + 0 * x, {"a": nn.Parameter(torch.tensor(-2.0))})
        return pf.ProjectionFilter(pf.SDE(lambda t, x: 0 * x, 0.0), pf.GaussianSensor(h, 1.0), pf.Prior([0.0], 1.0))

    one, many, state = build(), build(), (torch.get_rng_state(), np.random.get_state()[1])
    pf.fit(one, [[4.0, 2.0]], [0.0], **QUIET)
    history = pf.fit(many, [[4.0, 2.0]], [0.0], starts=8, **QUIET)
    assert one.sensor.h.a < 0
    close(many.sensor.h.a, 2.0, 1e-3)
    assert max(history.starts) == pytest.approx(-math.log(2 * math.pi), abs=1e-4)
    assert history.reached == sum(value > -2 for value in history.starts) < len(history.starts) == 8
    assert torch.equal(torch.get_rng_state(), state[0])
    assert (np.random.get_state()[1] == state[1]).all()


@pytest.mark.parametrize(("options", "tolerance"), [({}, 1e-3), ({"batch_size": 25, "lr": 0.05}, 0.03)])
def test_a_normal_prior_gives_the_conjugate_mode(options, tolerance):
    (y, t, mean, _), model = sample(1.0), constant()
    model.sensor.std.requires_grad_(False)
    pf.fit(model, y, t, priors={"sensor.h.mean": distributions.Normal(0.0, 0.2)}, **options, **QUIET)
    close(model.sensor.h.mean, 50 * mean / (50 + 25), tolerance)


def test_a_uniform_prior_is_a_bound_and_the_rest_is_fitted_given_it():
    (y, t, *_), model = sample(), constant()
    priors = {"sensor.h.mean": distributions.Uniform(-1.0, 2.0), "sensor.std": distributions.Uniform(0.0, 9.0)}
    assert pf.fit(model, y, t, priors=priors, **QUIET).converged
    close(model.sensor.h.mean, 2.0, 1e-3)
    close(model.sensor.std.value, (y - 2).square().mean().sqrt(), 2e-3)


def test_a_guess_on_the_bound_of_its_prior_moves_off_it():
    (y, t, mean, _), model = sample(), constant()
    pf.fit(model, y, t, priors={"sensor.h.mean": distributions.HalfNormal(1e3)}, **QUIET)
    close(model.sensor.h.mean, mean, 1e-3)


def test_a_layer_is_fitted_as_its_filter_is():
    layer, (y, t) = pf.FilterLayer(1, 2, heads=2), ragged(1)
    assert pf.fit(copy.deepcopy(layer), y, t, steps=2, **QUIET) == pf.fit(layer.filter, y, t, steps=2, **QUIET)
    with pytest.raises(ValueError, match="must be padded"):
        pf.fit(layer, nn.utils.rnn.pack_sequence(list(y)), t, **QUIET)


def test_minibatches_take_times_that_one_row_gives_to_all():
    assert len(pf.fit(constant(), sample()[0], [[1.0]], t0=[0.0], batch_size=8, steps=2, **QUIET)) == 2
