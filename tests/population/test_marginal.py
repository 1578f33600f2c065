import copy
import math

import hypothesis
import hypothesis.strategies as st
import pandas as pd
import pytest
import torch
from torch import nn
from torch.distributions import Laplace, Normal

import torchpf as pf
from tests.population.models import GRID, decay, exact, lines, on_grid, panel
from tests.support import NAN, close, gradients
from torchpf._families.point import PointFamily
from torchpf._population.conditional import Conditional

T = torch.tensor([0.5, 1.0, 2.0, 4.0], dtype=torch.float64)


def test_a_linear_mixed_model_has_its_exact_likelihood_and_gradient():
    y, t = panel(model := lines())
    out, right = model(y, t, t0=0.0), exact(model, y, t)
    close(out.log_likelihood, right, 1e-6)
    close(gradients(out.log_likelihood.sum(), model), gradients(right.sum(), model), 1e-3)
    steps = model(y[:2], t[:2], t0=0.0).step_log_likelihood
    with pytest.raises(RuntimeError, match="not of some of its steps"):
        steps[:, 2:].sum().backward(retain_graph=True)
    close(gradients(steps.sum(), model), gradients(exact(model, y[:2], t[:2]).sum(), model), 1e-3)
    with torch.inference_mode():
        close(model(y[3], t[3], t0=0.0).log_likelihood, right[3], 1e-6)


LINKS = {
    "log": (0.5, lambda effect: 0.5 * effect.exp(), lambda rate: rate),
    "logit": (pf.Fraction(0.8), lambda effect: (math.log(4) + effect).sigmoid(), lambda rate: rate),
    "two peaks": (nn.Parameter(torch.tensor(0.1, dtype=torch.float64)), lambda effect: 0.1 + effect, torch.square),
}


@pytest.mark.parametrize("link", LINKS)
@hypothesis.settings(max_examples=4, suppress_health_check=[hypothesis.HealthCheck.function_scoped_fixture])
@hypothesis.given(noise=st.sampled_from([0.02, 0.2, 3.0]), spread=st.sampled_from([1e-6, 0.3, 1.0]))
def test_the_integral_and_the_constants_are_those_of_a_grid(link, noise, spread):
    rate, value, curve = LINKS[link]
    model = decay(copy.deepcopy(rate), noise, curve, spread)
    y, rates = pf.simulate(model, T, 6, t0=0.0).y, value(spread * GRID)
    right, posterior = on_grid(y, 5 * (-curve(rates)[:, None] * T).exp(), noise)
    with torch.no_grad():
        out = model(y, T, t0=0.0)
    assert ((out.log_likelihood - right).abs() < 5 * out.std_error + 1e-3).all()
    assert (out.std_error < 0.04).all()
    deviation = (posterior * (rates - (posterior @ rates)[:, None]).square()).sum(1).sqrt()
    assert ((out.constants["rate"] - value(spread * posterior @ GRID)).abs() < 0.1 * deviation).all()
    close(out.constants_std["rate"] / deviation, torch.ones(6), 0.1)
    low, high = out.constants_interval(0.8)["rate"]
    close((posterior * ((low[:, None] < rates) & (rates < high[:, None]))).sum(1), torch.full((6,), 0.8), 0.05)


@torch.no_grad()
def test_the_errors_are_as_large_as_they_say_and_a_sequence_does_not_feel_its_batch():
    model = decay(noise=1.0, spread=1.5)
    y = pf.simulate(model, T, 100, t0=0.0).y
    out, (right, _) = model(y, T, t0=0.0), on_grid(y, 5 * (-0.5 * (1.5 * GRID).exp()[:, None] * T).exp(), 1.0)
    assert 0.6 < (out.log_likelihood - right).norm() / out.std_error.norm() < 1.3
    assert (out.log_likelihood - right).sum().abs() < 3 * out.std_error.norm()
    close(model(y[[7, 3]], T, t0=0.0).log_likelihood, out.log_likelihood[[7, 3]], 1e-9)


def test_a_sequence_far_out_in_the_tail_is_found():
    y = 5 * (-0.5 * math.exp(-6.5 * 0.3) * T).exp().view(1, -1, 1)
    right, _ = on_grid(y, 5 * (-0.5 * (0.3 * GRID).exp()[:, None] * T).exp(), 0.05)
    close(decay(noise=0.05, spread=0.3)(y, T, t0=0.0).log_likelihood, right, 1e-3)


def test_covariates_shift_each_typical_value_and_the_functions_see_their_own_inputs():
    def body(t, x, u, rate):
        assert (x.shape[-1], u.shape[-1]) == (1, 2)
        return -rate * x

    inputs = torch.randn(5, 2)
    drift = pf.Parametric(body, {"rate": 0.5}, covariates=[1], inputs=inputs, hidden=[])
    nn.init.constant_(slope := drift.network[-1].weight, 0.4)
    starts = pf.Prior(4 + torch.rand(5, 1), 0.0)
    model = pf.Population(
        pf.ProjectionFilter(pf.SDE(drift, 0.0), pf.GaussianSensor(lambda t, x, u: x, 0.05), starts), "rate"
    )
    y = pf.simulate(model, T, inputs=inputs, t0=0.0).y
    rates = drift.constants(inputs)["rate"] * (model.spread["rate"] * GRID).exp()
    right, posterior = on_grid(y, starts.mean[..., None] * (-rates[..., None] * T).exp(), 0.05)
    out = model(y, T, inputs=inputs, t0=0.0)
    close(out.log_likelihood, right, 0.005)
    close(out.constants["rate"], (posterior * rates).sum(1), 0.005)
    close(gradients(out.log_likelihood.sum(), model), gradients(right.sum(), model), 0.05)
    assert slope.grad is None


@pytest.mark.parametrize("part", ["lag", "fraction", "duration"])
def test_what_a_dose_does_can_be_random(part):
    rows = [(i, 0.0, 10, -2, NAN) for i in (1, 2)] + [(i, t, 0, 0, 6 - t / i) for i in (1, 2) for t in T.tolist()]
    table = pd.DataFrame(rows, columns=["ID", "TIME", "AMT", "RATE", "DV"]).sort_values(["ID", "TIME"])
    data, k = pf.from_nonmem(table), {"lag": 0.3, "fraction": 0.7, "duration": 0.8}
    drift = pf.Parametric(lambda t, x, u: -0.2 * x, k)
    doses = pf.Doses(**{name: drift.share(lambda t, x, u, name=name, **k: k[name]) for name in k})
    one = pf.ProjectionFilter(
        pf.SDE(drift, 0.0, doses=doses), pf.GaussianSensor(lambda t, x, u: x, 1.0), pf.Prior([0], 0)
    )
    lag, fraction, duration = (k | {part: k[part] * (0.5 * GRID[:, None]).exp()}).values()
    since = torch.as_tensor(T - lag).clamp(min=0)
    infused = since.minimum(torch.as_tensor(duration))
    means = 10 * fraction / duration / 0.2 * (1 - (-0.2 * infused).exp()) * (-0.2 * (since - infused)).exp()
    out = pf.Population(one, [part])(data.y, data.t, inputs=data.inputs)
    assert ((out.log_likelihood - on_grid(data.y[:, 1:], means, 1.0)[0]).abs() < 5 * out.std_error + 1e-3).all()


@pytest.mark.parametrize(("binding", "dtype"), [(2.0, torch.float32), (3e4, torch.float64)], ids=["smooth", "stiff"])
def test_a_model_without_noise_runs_as_points_with_the_gaussians_results(binding, dtype):
    def body(t, x, most, binding):
        free, bound = x.split(1, -1)
        return torch.cat([binding * (bound - free) - most * free / (1 + free), binding * (free - bound)], -1)

    drift, y = pf.Parametric(body, {"most": 3.0, "binding": binding}), torch.rand(2, 4, 1, dtype=dtype)
    parts = pf.SDE(drift, 0.0), pf.GaussianSensor(lambda t, x: x[..., :1], 0.3), pf.Prior([5.0, 0.0], 0.0)
    found, right = (pf.ProjectionFilter(*parts, family=x).compile()(y, T, t0=0.0) for x in (PointFamily(2), None))
    close(found.mean, right.mean, 1e-4)
    close(*(gradients(out.log_likelihood.sum(), drift) for out in (found, right)), 1e-3)


@torch.no_grad()
def test_other_families_and_float32_and_a_stored_model_agree():
    y, t = panel(model := lines())
    right = exact(model, y, t)
    close(lines(components=2)(y[1], t[1], t0=0.0).log_likelihood, right[1], 0.01)
    single = copy.deepcopy(model).float()(y.float(), t, t0=0.0)
    assert single.log_likelihood.dtype == single.constants["slope"].dtype == torch.float32
    close(single.log_likelihood, right, 1e-3)
    (other := lines(correlated=True, noise=3.0)).load_state_dict(model.state_dict())
    close(other(y, t, t0=0.0).log_likelihood, right, 1e-6)


def test_many_nodes_run_in_parts_and_give_the_same_gradient(monkeypatch):
    model, y = decay(), torch.tensor([[[3.9], [3.1], [1.7], [0.8]]])
    model.model.sensor = pf.Parametric(lambda t, x, scale: Laplace(x, scale), {"scale": 0.3})
    whole = gradients(model(y, T, t0=0.0).log_likelihood.sum(), model)
    monkeypatch.setattr(Conditional, "nodes_at_once", lambda *_: 200)
    close(gradients(model(y, T, t0=0.0).log_likelihood.sum(), model), whole, 1e-9)


def test_a_sequence_that_fails_everywhere_is_named_or_masked():
    def build(**options):
        drift = pf.Parametric(lambda t, x, u, rate: -rate * x * u.sqrt(), {"rate": 0.5})
        sensor = pf.GaussianSensor(lambda t, x, u: x, 0.3)
        return pf.Population(pf.ProjectionFilter(pf.SDE(drift, 0.0), sensor, pf.Prior([1.0], 0), **options), ["rate"])

    y, inputs = torch.rand(3, 4, 1), torch.tensor([[1.0], [-1.0], [2.0]])
    with pytest.raises(pf.FilterError, match="sequence 1 at step 1"):
        build()(y, T, inputs=inputs)
    with pytest.warns(pf.FilterWarning, match="1 of 3 sequences failed"):
        out = (model := build(on_failure="mask"))(y, T, inputs=inputs)
    rest = model(y[::2], T, inputs=inputs[::2]).log_likelihood
    close(out.log_likelihood, [rest[0].item(), 0, rest[1].item()], 1e-9)
    close(gradients(out.log_likelihood.sum(), model), gradients(rest.sum(), model), 1e-9)
    for values in (out.constants["rate"], out.mean[:, -1, 0], out.prediction.mean[:, -1, 0]):
        assert values.isnan().tolist() == [False, True, False]


def test_constants_at_which_the_filter_fails_are_warned_of():
    model = decay(nn.Parameter(torch.tensor(0.2)), 3.0, torch.sqrt)
    with pytest.warns(pf.FilterWarning, match=r"the filter fails at about \d+% of the plausible constants"):
        model(torch.full((1, 4, 1), 4.0), T, t0=0.0)


def test_a_function_may_ask_for_the_constants_but_not_for_a_typical_value():
    one, found = decay().model, []
    for h in (lambda t, x: x * one.sde.drift.constants()["rate"], one.sde.drift.share(lambda t, x, rate: x * rate)):
        one.sensor.h = h
        found.append(pf.Population(one, ["rate"])(torch.ones(4, 1), T).log_likelihood)
    close(*found, 1e-9)
    del one.sensor.h
    one.sensor.h = lambda t, x: x * one.sde.drift.rate.value
    with pytest.raises(ValueError, match=r"only its typical value. Make that function with share"):
        pf.Population(one, ["rate"])(torch.ones(4, 1), T)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": nn.Linear(1, 1)}, "model must be a torchpf.ProjectionFilter"),
        ({"random": []}, "random must list different names"),
        ({"random": ["rate", "rate"]}, "random must list different names"),
        ({"random": ["rates"]}, "'rates', which is no constant of the filter's Parametric parts: rate"),
        ({"spread": {"other": 1.0}}, "spread must give first values for some of rate"),
        ({"spread": {"rate": 0.0}}, "spread of rate must be a positive number"),
        ({"tolerance": 0}, "tolerance must be a number from"),
        ({"correlated": "yes"}, "correlated must be True or False"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        pf.Population(**{"model": decay().model, "random": ["rate"]} | options)


def test_what_it_cannot_do_is_refused(tmp_path):
    model, y = decay(), torch.ones(2, 4, 1)
    two = decay().model
    two.sensor.h = pf.Parametric(lambda t, x, rate: rate * x, {"rate": 1.0})
    for attempt, message in [
        (lambda: pf.Population(two, ["rate"]), "each have a constant 'rate' of their own"),
        (lambda: pf.Fraction(1.0), "strictly between 0 and 1"),
        (model.stream, "has no stream"),
        (lambda: pf.to_c(model, tmp_path / "model", y, T), "Population"),
        (lambda: pf.fit(model, y, T, window=2), "takes no window or horizon"),
        (lambda: model.smooth(y, T, differentiable=True), "carries no gradient"),
        (lambda: model(y, T + 4, state=model.model(y, T).state), "must come from a call of a Population"),
        (lambda: model(y, T.flip(0)), "t decreases in sequence 0"),
        (lambda: model(y, T, prior=pf.Prior(torch.ones(3, 1), 0.0)), "prior is for 3 sequences"),
    ]:
        with pytest.raises(ValueError, match=message):
            attempt()


def test_the_gradient_counts_a_jump_in_the_likelihood():
    """A bolus is seen by a reading only if its lag has passed."""
    table = pd.DataFrame({"ID": 1, "TIME": [0, *T.tolist()], "AMT": [10, 0, 0, 0, 0], "DV": [NAN, 0.2, 0.1, 8.5, 5.5]})
    data, drift = pf.from_nonmem(table), pf.Parametric(lambda t, x, u: -0.2 * x, {"lag": 0.8})
    sde = pf.SDE(drift, 0.0, doses=pf.Doses(lag=drift.share(lambda t, x, u, lag: lag)))
    one = pf.ProjectionFilter(sde, pf.GaussianSensor(lambda t, x, u: x, 0.5), pf.Prior([0.0], 0.0))
    model, logs = pf.Population(one, ["lag"]), GRID / 4
    since = T - logs.exp()[:, None]
    terms = Normal(10 * (-0.2 * since).exp() * (since > 0), 0.5).log_prob(data.y[0, 1:, 0]).sum(1)
    right = (terms + Normal(drift.lag.log_value, model.spread["lag"]).log_prob(logs)).logsumexp(0)
    found = model(data.y, data.t, inputs=data.inputs).log_likelihood.sum()
    close(gradients(found, model), gradients(right, model), 0.02)
