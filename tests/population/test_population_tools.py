"""Fits, summaries and checks of a population, against the linear mixed model's exact likelihood."""

import copy

import pytest
import scipy.optimize
import scipy.stats
import torch
from torch.distributions import LogNormal, MultivariateNormal

import torchpf as pf
from tests.population.models import decay, joint, lines
from tests.support import close

T = torch.arange(5.0, dtype=torch.float64)


def exact(values, y):
    """The log-likelihood at a start, a slope, the logarithms of the noise and the spreads, and Fisher's z."""
    design, (noise, *spread), correlation = torch.stack([T**0, T], 1), values[2:5].exp(), values[5].tanh()
    cov = torch.stack(spread).outer(torch.stack(spread)) * (correlation + (1 - correlation) * torch.eye(2))
    readings = MultivariateNormal(design @ values[:2], design @ cov @ design.T + noise**2 * torch.eye(len(T)))
    return readings.log_prob(y[..., 0]).sum()


def maximum(y, start, held=-1):
    def loss(values):
        total = -exact(values := torch.tensor(values, requires_grad=True), y)
        return total.item(), (torch.autograd.grad(total, values)[0] * (torch.arange(6) != held)).numpy()

    return torch.tensor(scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B", tol=1e-12).x)


@pytest.fixture(scope="module")
def study():
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(1)
    y, model = pf.simulate(lines(wander=0.0), T, 20).y, lines(wander=0.0, noise=1.0)
    model.correlation.angles.data.zero_()
    assert pf.fit(model, y, T, progress=False).converged
    return model, y, maximum(y, torch.zeros(6))


def test_the_fit_and_its_summary_are_the_exact_ones(study):
    model, y, best = study
    found, right = pf.summary(model, y, T), torch.cat([best[:2], best[2:5].exp(), best[5:].tanh()])
    errors = (-torch.autograd.functional.hessian(lambda x: exact(x, y), best)).inverse().diagonal().sqrt()
    errors = errors * torch.cat([torch.ones(2), right[2:5], 1 - right[5:] ** 2])
    assert found.at_maximum
    assert found.names[3:] == ["spread.start", "spread.slope", "correlation[start, slope]"]
    assert found.log_likelihood == pytest.approx(exact(best, y).item(), abs=0.005)
    close((torch.cat([x.view(1) for x in found.estimate.values()]) - right) / errors, torch.zeros(6), 0.1)
    close(found.covariance.diagonal().sqrt() / errors, torch.ones(6), 0.02)
    # In a balanced study, a typical value's interval is Student's for the sequences' own least-squares estimates.
    slopes = torch.linalg.lstsq(torch.stack([T**0, T], 1), y[..., 0].T).solution[1].numpy()
    student = scipy.stats.ttest_1samp(slopes, 0).confidence_interval()
    close(torch.stack(found.interval["model.sde.drift.slope"]), list(student), 0.005)
    assert all(0 < share < 0.1 for share in found.shrinkage.values())
    assert found.whiteness[0].std == pytest.approx(1, abs=0.1)
    assert "Shrinkage" in str(found)


@pytest.mark.parametrize(("name", "index"), [("spread.slope", 4), ("correlation[start, slope]", 5)])
def test_at_a_profiles_ends_the_exact_likelihood_has_dropped_as_far_as_it_should(study, name, index):
    model, y, best = study
    for end in pf.profile(model, y, T, name).interval:
        start = best.index_fill(0, torch.tensor(index), end.log() if index == 4 else end.atanh())
        close(exact(best, y) - exact(maximum(y, start, index), y), 1.9207, 0.02)


def test_a_prior_and_a_density_count_the_marginal_likelihood(study):
    model, y, _ = study
    density, right = pf.log_density(model, y, T), torch.tensor([1.0, -0.5, -1.5, -0.3, -1.0, -0.4])
    names = "model.sde.drift.start", "model.sde.drift.slope", "model.sensor.std", "spread.start", "spread.slope"
    values = dict(zip(names, torch.cat([right.requires_grad_()[:2], right[2:5].exp()]), strict=True))
    found = density(values | {"correlation": right[5].tanh()})
    close(found, exact(right, y), 1e-6)
    close(*(torch.autograd.grad(total, right)[0] for total in (found, exact(right, y))), 1e-3)
    assert density({"correlation": [1.5]}) == -torch.inf
    pf.fit(drawn := copy.deepcopy(model), y, T, priors={"spread.slope": LogNormal(-2.0, 0.1)}, progress=False)
    assert 0.135 < drawn.spread["slope"] < 0.6 * model.spread["slope"]


def test_simulated_constants_have_the_populations_distribution():
    model = lines(wander=0.0)
    drawn = pf.simulate(model, T, 4000)
    constants = torch.stack(list(drawn.constants.values()))
    mean, cov = joint(model, T)
    close(constants.mean(1), mean[-2:], 0.03)
    close(constants.cov(), cov[-2:, -2:], 0.03)
    close(drawn.x[..., 0], constants[0, :, None] + constants[1, :, None] * T, 1e-9)


def test_a_fraction_is_fitted_and_summarised_within_its_range():
    y = pf.simulate(decay(pf.Fraction(0.8)), T, 30).y
    pf.fit(model := decay(pf.Fraction(0.3), noise=1.0), y, T, progress=False)
    found = pf.summary(model, y, T)
    low, high = found.interval["model.sde.drift.rate"]
    assert 0.7 < low < 0.8 < high < 0.9
    close(low.logit() + high.logit(), 2 * model.model.sde.drift.rate.log_odds, 1e-9)


def test_a_spread_that_the_data_lack_sinks_without_a_warning():
    y = pf.simulate(decay().model, T, 1).y.expand(6, -1, -1)
    history = pf.fit(model := decay(1.5, noise=1.0), y, T, progress=False)
    pf.fit(pooled := decay().model, y, T, progress=False)
    assert history.converged
    assert "spread.rate" in history.reason
    close(model(y, T).log_likelihood.sum(), pooled(y, T).log_likelihood.sum(), 1e-3)


def test_constants_that_act_only_together_are_reported():
    drift = pf.Parametric(lambda t, x, rate, other: -rate * other * x, {"rate": 0.5, "other": 1.0})
    (one := decay().model).sde.drift, y = drift, pf.simulate(decay(), T, 10).y
    pf.fit(model := pf.Population(one, ["rate"]), y, T, progress=False)
    assert pf.summary(model, y, T).unidentified == ["model.sde.drift.rate", "model.sde.drift.other"]


def test_a_noise_that_is_guessed_far_too_small_does_no_harm():
    y = pf.simulate(decay(), T, 6).y
    for model in (models := [decay(1.5, noise=1e-5), decay()]):
        assert pf.fit(model, y, T, progress=False).converged
    close(*(model.spread["rate"] for model in models), 0.01)


def test_adam_on_minibatches_nears_the_maximum():
    y = pf.simulate(decay(), T, 8).y
    pf.fit(best := decay(0.7, noise=0.15), y, T, progress=False)
    pf.fit(model := decay(0.7, noise=0.15), y, T, batch_size=4, steps=14, lr=0.07, progress=False)
    assert model(y, T).log_likelihood.sum() > best(y, T).log_likelihood.sum() - 0.5


def test_particles_agree_with_a_sound_filter_and_not_with_a_wrong_one():
    y = pf.simulate(model := lines(), T, 2).y
    found = pf.check(model, y, T, particles=8192, progress=False)
    assert found.agrees
    assert ((found.log_likelihood - found.filter_log_likelihood).abs() < 4 * found.std_error).all()
    close(found.step_log_likelihood.sum(1), found.log_likelihood, 1e-9)

    drift = pf.Parametric(lambda t, x, rate: -rate * x, {"rate": 1.0})
    one = pf.ProjectionFilter(pf.SDE(drift, 0.1), pf.GaussianSensor(lambda t, x: x**2, 0.1), pf.Prior([0.0], 1.0))
    assert pf.check(pf.Population(one, "rate"), [[4.0], [3.3], [2.7]], [0.0, 0.1, 0.2], progress=False).agrees is False


def test_the_predictive_check_holds_the_models_own_data_and_not_anothers():
    def outside(model):
        ax = pf.plot_predictive_check(model, y, T)
        pairs = zip(ax.lines[1:], (band.get_paths()[0] for band in ax.collections), strict=True)
        return sum(
            not band.contains_point((min(max(x, 1e-6), 4 - 1e-6), y))
            for line, band in pairs
            for x, y in line.get_xydata()
        )

    y = pf.simulate(model := decay(), T, 100).y
    assert outside(model) <= 2
    assert outside(model.model) >= 8


def test_plots_draw_the_typical_and_the_individual_curve():
    y = 5 * (-torch.tensor([[0.2], [1.2]]) * T).exp().unsqueeze(-1)
    for constants, rate in (("typical", 0.5), ("individual", 1.2)):
        ax = pf.plot_prediction(decay(noise=0.01), y, T, sequence=1, constants=constants)
        t, curve = torch.tensor(ax.lines[0].get_xydata()).T
        close(curve, 5 * (-rate * t).exp(), 0.002)
    t, curve = torch.tensor(pf.plot_prediction(decay(noise=0.01), y, T, sequence=1, points=8).lines[0].get_xydata()).T
    close(curve, 5 * (-torch.where(t > 1, 1.2, 0.5) * t).exp(), 0.03)
