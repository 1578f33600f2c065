import dataclasses
import pickle

import pytest
import torch
from torch import nn
from torch.distributions import Categorical, Independent, Laplace, MixtureSameFamily, MultivariateNormal, Normal

import torchpf as pf
from tests.support import Linear, close, ragged

LINEAR = Linear.random(d=2)


def parts():
    mean = torch.tensor([[-3.0, 1.0], [0.5, 0.0], [4.0, -2.0]])
    cov = torch.tensor(LINEAR.cov) * torch.tensor([0.3, 1.0, 0.5])[:, None, None]
    return torch.tensor([0.2, 0.5, 0.3]), mean, cov


def bank(weights, mean, cov, y, t):
    """Each step's log-likelihood and mean, from a Kalman filter for each component."""
    runs = [
        dataclasses.replace(LINEAR, mean=m.numpy(), cov=c.numpy()).kalman(y, t) for m, c in zip(mean, cov, strict=True)
    ]
    joint = weights.log().unsqueeze(1) + torch.stack([run[0] for run in runs]).cumsum(1)
    means = (joint.softmax(0).unsqueeze(2) * torch.stack([run[1] for run in runs])).sum(0)
    return joint.logsumexp(0).diff(prepend=torch.zeros(1)), means


def still(prior, components=4, **bounds):
    sde, sensor = pf.SDE(lambda t, x: 0 * x, 1e-3, **bounds), pf.GaussianSensor(lambda t, x: x, 0.5)
    return pf.ProjectionFilter(sde, sensor, prior, components=components)


@pytest.mark.parametrize("as_distribution", [False, True])
def test_a_linear_model_is_a_bank_of_kalman_filters(as_distribution):
    (_, mean, cov), (y, t) = parts(), ragged(lengths=(5, 3))
    weights = torch.tensor([[0.2, 0.5, 0.3], [0.9, 0.0, 0.1]])
    prior = pf.Prior(mean, cov=cov, weights=7 * weights)
    if as_distribution:
        prior = MixtureSameFamily(Categorical(weights), MultivariateNormal(mean.expand(2, 3, 2), cov))
    out = LINEAR.model(components=3)(y, t, t0=0, prior=prior)
    for b, n in enumerate((5, 3)):
        log_likelihood, means = bank(weights[b], mean, cov, y[b, :n], t[b, :n])
        close(out.step_log_likelihood[b, :n], log_likelihood, 1e-5)
        close(out.mean[b, :n], means, 1e-5)


def test_one_step_of_a_posterior_continues_the_filter_in_a_smaller_model():
    (weights, mean, cov), y, t = parts(), torch.randn(2, 4, 2), torch.arange(4) * 0.1
    whole = LINEAR.model(components=8)(y, t, prior=pf.Prior(mean, cov=cov, weights=weights))
    shares, each = whole.posterior.mixture_distribution, whole.posterior.component_distribution
    normals = MultivariateNormal(each.loc[:, 1], scale_tril=each.scale_tril[:, 1])
    prior = MixtureSameFamily(Categorical(shares.probs[:, 1]), normals)
    rest = LINEAR.model(components=3)(y[:, 2:], t[2:], t0=t[1], prior=prior)
    close(rest.step_log_likelihood, whole.step_log_likelihood[:, 2:], 1e-6)
    with pytest.raises(ValueError, match="take one step"):
        LINEAR.model(components=8)(y, t, prior=whole.posterior)


@pytest.mark.parametrize("kind", ["normal", "independent", "multivariate"])
def test_gradients_reach_a_distributions_tensors(kind):
    given = logits, loc, scale = [
        torch.tensor(x, requires_grad=True) for x in ([0.0, 1, -1e4], [-1.0, 2, 0], [0.5, 1, 1])
    ]
    each = {
        "normal": Normal(loc, scale),
        "independent": Independent(Normal(loc[:, None], scale[:, None]), 1),
        "multivariate": MultivariateNormal(loc[:, None], scale_tril=scale[:, None, None]),
    }[kind]
    found = still(MixtureSameFamily(Categorical(logits=logits), each), 2)([[0.3]], [0.0]).log_likelihood
    exact = (logits.log_softmax(0) + Normal(loc, (scale**2 + 0.25).sqrt()).log_prob(torch.tensor(0.3))).logsumexp(0)
    close(found, exact, 1e-9)
    close(*(torch.cat(torch.autograd.grad(x, given)) for x in (found, exact)), 1e-8)


def test_simulated_shares_are_learned_back():
    y = pf.simulate(still(pf.Prior([[-3.0], [3.0]], 0.3, weights=[1, 3])), [0.0], 400).y
    share = (y > 0).double().mean()
    assert share == pytest.approx(0.75, abs=0.06)
    model = still(pf.Prior(nn.Parameter(torch.tensor([[-2.0], [2.0]])), 0.3, weights=pf.Positive([1.0, 1.0])))
    pf.fit(model, y, [0.0], progress=False, compile=False)
    close(model.prior.weights.log_value.softmax(0)[1], share, 1e-3)
    close(model.prior.mean[:, 0], [y[y < 0].mean(), y[y > 0].mean()], 2e-3)


def test_fit_and_summary_take_a_distribution_that_has_a_graph():
    loc = torch.tensor([-1.0, 1.0], requires_grad=True)
    prior = MixtureSameFamily(Categorical(torch.ones(2)), Normal(loc.sinh(), 0.1))
    model = still(pf.Prior([0.0], 1.0))
    y = pf.simulate(model, [0.0], 100, prior=prior).y
    model.sensor = pf.GaussianSensor(lambda t, x: x, pf.Positive(1.0))
    pf.fit(model, y, [0.0], prior=prior, progress=False, compile=False)
    assert pf.summary(model, y, [0.0], prior=prior).estimate["sensor.std"].item() == pytest.approx(0.5, abs=0.1)


def test_each_component_keeps_within_the_bounds():
    model = still(pf.Prior([[0.2], [3.0]], 0.3, weights=[1, 1]), low=0.0)
    x = pf.simulate(model, [0.0], 2000).x
    assert x.min() > 0
    assert x.mean() == pytest.approx(1.6, abs=0.1)
    with pytest.raises(ValueError, match=r"within the bounds.*entry \[1, 0\]"):
        still(pf.Prior([[3.0], [-1.0]], 0.3, weights=[9, 1]), low=0.0)


def test_a_prior_without_weights_is_stored_as_before():
    prior = pf.Prior([0.0], pf.Positive(1.0))
    assert list(prior.state_dict()) == ["mean", "std.log_value"]
    del prior.__dict__["weights"]
    assert still(pickle.loads(pickle.dumps(prior)))([[0.0]], [0.0]).log_likelihood.isfinite()


@pytest.mark.parametrize("options", [{}, {"degree": 4}, {"family": pf.SOSFamily(1, 4)}])
def test_other_families_refuse_a_mixture(options):
    sde, sensor = pf.SDE(lambda t, x: -x, 1.0), pf.GaussianSensor(lambda t, x: x, 1.0)
    with pytest.raises(ValueError, match=r"prior is a mixture.*components=2"):
        pf.ProjectionFilter(sde, sensor, pf.Prior([[0.0], [1.0]], 1.0, weights=[1, 1]), **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"weights": 1.0}, r"weights must have shape \(K,\)"),
        ({"weights": [1, -1]}, "weights must be finite and at least 0"),
        ({"weights": [[1, 1], [0, 0]]}, "all zero for sequence 1"),
        ({"mean": [0.0, 1.0]}, r"mean must have shape \(2, d\)"),
        ({"mean": torch.zeros(3, 2, 1), "weights": torch.ones(4, 2)}, r"mean must have shape \(2, d\)"),
        ({"std": torch.ones(3, 1)}, "std has shape"),
        ({"mean": [[0.0]], "weights": [1.0], "std": torch.ones(3, 1)}, "std has shape"),
        ({"std": None, "cov": [[[1.0]], [[-1.0]]]}, "is not for component 1"),
        ({"mean": torch.arange(5.0)[:, None], "weights": torch.ones(5)}, "5 components, but the model holds 4"),
    ],
)
def test_a_bad_mixture_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        still(pf.Prior(**{"mean": [[0.0], [1.0]], "std": 1.0, "weights": [1, 1]} | change))


def test_components_must_be_normal():
    with pytest.raises(ValueError, match="but are Laplace"):
        still(MixtureSameFamily(Categorical(torch.ones(2)), Laplace(torch.zeros(2), 1.0)))
