"""Distributions as sensors: in many states, on lines, and compiled."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import distributions as D
from torch import nn

import torchpf as pf
from tests.support import NAN, Linear, close, ragged
from torchpf._families.gaussian import distributions
from torchpf._inference import driver


def updated(sensor, y, mean, cov, inputs=None, **bounds):
    model = pf.ProjectionFilter(pf.SDE(lambda t, x, *u: -x, 0.0, **bounds), sensor, pf.Prior(mean, cov=cov))
    return model(torch.as_tensor(y).view(1, -1), [0.0], inputs=inputs)


def random_normal(d):
    spread = torch.randn(d, d)
    return 0.3 * torch.randn(d), 0.3 * spread @ spread.T / d + 0.2 * torch.eye(d)


def on_grid(log_likelihood, mean, cov, weights, points=121):
    """Bayes' rule on an even grid in s = x weights, and then Gaussian conditioning."""
    k, root = weights.shape[1], torch.linalg.cholesky(weights.T @ cov @ weights)
    z = torch.cartesian_prod(*[torch.linspace(-7, 7, points)] * k).view(-1, k)
    joint = log_likelihood(mean @ weights + z @ root.T) + D.Normal(0, 1).log_prob(z).sum(-1)
    gain, centre = cov @ weights @ root.inverse().T, (mass := joint.softmax(0)) @ z
    spread = ((z - centre).T * mass) @ (z - centre) - torch.eye(k)
    return joint.logsumexp(0) + k * math.log(14 / (points - 1)), mean + gain @ centre, cov + gain @ spread @ gain.T


def agree(out, expected, tolerance):
    for found, right in zip((out.log_likelihood, out.mean[0], out.covariance[0]), expected, strict=True):
        close(found, right, tolerance)


def outliers(s):
    shares = D.Categorical(torch.tensor([0.9, 0.1]))
    return D.MixtureSameFamily(shares, D.Normal(s.unsqueeze(-1), torch.tensor([0.3, 2.0])))


KINDS = {
    "poisson": (lambda s: D.Poisson(s.exp()), 3.0),
    "no count": (lambda s: D.Poisson(4 * nn.functional.softplus(s)), 0.0),
    "negative binomial": (lambda s: D.NegativeBinomial(2.5, logits=s), 4.0),
    "mean and size": (lambda s: D.NegativeBinomial(3 * s.exp(), probs=0.4), 4.0),
    "binomial": (lambda s: D.Binomial(12, s.sigmoid()), 9.0),
    "bernoulli": (lambda s: D.Independent(D.Bernoulli(logits=2 * s), 1), 1.0),
    "student": (lambda s: D.StudentT(3.0, s, 0.4), 2.5),
    "cauchy": (lambda s: D.Cauchy(s, 0.5), -1.0),
    "square": (lambda s: D.Normal(s * s + 0.1 * s, 0.5), 1.5),
    "volatility": (lambda s: D.Normal(0.0, (s / 2).exp()), 1.5),
    "gamma": (lambda s: D.Gamma(2.0, s.exp()), 0.4),
    "log-normal": (lambda s: D.LogNormal(s, 0.5), 1.5),
    "gumbel": (lambda s: D.Gumbel(s, 0.5), 0.3),
    "outliers": (outliers, 1.0),
}


@pytest.fixture
def searches(monkeypatch):
    """The number of sequences in each call of the adaptive update."""
    found, search = [], distributions._search
    monkeypatch.setattr(distributions, "_search", lambda *given: found.append(len(given[3])) or search(*given))
    return found


@pytest.mark.parametrize("name", KINDS)
def test_one_direction_of_many_states_is_integrated_as_one_state(name, searches):
    (kind, y), (mean, cov), w = KINDS[name], random_normal(32), torch.randn(32, 1) / 5
    out = updated(lambda t, x: kind(x @ w), y, mean, cov)
    agree(out, on_grid(lambda s: kind(s).log_prob(torch.tensor([y])).view(-1), mean, cov, w, 601), 1e-6)
    assert len(searches) == (name in ("gumbel", "outliers"))


def in_place(x):
    s = x[..., 1:2].clone()
    s += x[..., 4:5]
    return s.exp_()


def through_a_view(x):
    s = x[..., [1, 4]] / 2
    first = s[..., :1]
    first += 1
    return s.exp().sum(-1, keepdim=True) + first.square()


# Each reads states 1 and 4, in a way that could hide one of them.
RATES = {
    "product": lambda x: (x[..., 1:2] * x[..., 4:5].tanh()).exp(),
    "late index": lambda x: x.exp()[..., [1, 4]].sum(-1, keepdim=True),
    "in place": in_place,
    "through a view": through_a_view,
    "comparison": lambda x: x[..., 1:2].exp() * torch.where(x[..., 4:5] > -50, (x[..., 4:5] / 2).exp(), 0),
    "hidden NaN": lambda x: x[..., 1:2].exp() + x[..., 4:5].nan_to_num().square(),
    "unbound": lambda x: (lambda parts: parts[1].exp() + parts[4].exp())(x.unbind(-1)).unsqueeze(-1),
}


@pytest.mark.parametrize("name", RATES)
def test_no_state_that_is_read_is_overlooked(name):
    (mean, cov), picks = random_normal(6), torch.eye(6)[:, [1, 4]]
    right = on_grid(lambda s: D.Poisson(RATES[name](s @ picks.T)).log_prob(torch.tensor(4.0))[:, 0], mean, cov, picks)
    agree(updated(lambda t, x: D.Poisson(RATES[name](x)), 4.0, mean, cov), right, 1e-5)


def test_a_network_is_integrated_in_its_first_layer():
    (mean, cov), network = random_normal(24), nn.Sequential(nn.Linear(24, 2), nn.Tanh(), nn.Linear(2, 3))
    y, first = torch.tensor([2.0, 0.0, 3.0]), network[0]
    right = on_grid(
        lambda s: D.Poisson(network[1:](s + first.bias).exp()).log_prob(y).sum(-1), mean, cov, first.weight.T
    )
    agree(updated(lambda t, x: D.Poisson(network(x).exp()), y, mean, cov), right, 1e-6)


def test_inputs_may_choose_the_direction_at_each_row():
    mean, cov = random_normal(5)
    inputs, y = torch.tensor([[1.0, 0.0], [0.0, 1.0], [0.0, 0.0]]).view(3, 1, 2), torch.full((3, 1, 1), 3.0)
    for read in (
        lambda x, u: (x[..., :2] * u).sum(-1, keepdim=True),
        lambda x, u: torch.where(u[..., :1] > 0, x[..., :1], x[..., 1:2] * u[..., 1:]),
    ):
        parts = pf.SDE(lambda t, x, u: -x, 1.0), lambda t, x, u, read=read: D.Poisson(read(x, u).exp())
        found = pf.ProjectionFilter(*parts, pf.Prior(mean, cov=cov))(y, [0.0], inputs=inputs).log_likelihood
        right = [
            on_grid(lambda s: D.Poisson(s[:, 0].exp()).log_prob(y[0, 0]), mean, cov, w[:, None])[0]
            for w in torch.eye(5)[:2]
        ]
        close(found, torch.stack([*right, D.Poisson(1.0).log_prob(y[0, 0, 0])]), 1e-6)


@pytest.mark.parametrize("kind", ["normal", "independent", "multivariate", "low rank", "changing"])
def test_a_linear_normal_is_kalmans_update_in_many_states(kind):
    system, (y, t) = Linear.random(d=20, m=12), ragged(12)
    H, factor, std = torch.tensor(system.H), torch.randn(12, 2), 0.01 + torch.rand(12)
    R = std.square().diag() + (0 if kind in ("normal", "independent") else factor @ factor.T)
    system.R = R.numpy()
    sensor = {
        "normal": lambda t, x: D.Normal(x @ H.T, std),
        "independent": lambda t, x: D.Independent(D.Normal(x @ H.T, std), 1),
        "multivariate": lambda t, x: D.MultivariateNormal(x @ H.T, precision_matrix=R.inverse()),
        "low rank": lambda t, x: D.LowRankMultivariateNormal(x @ H.T, factor, std.square()),
        "changing": lambda t, x: D.MultivariateNormal(x @ H.T * (1 + t), R * (1 + t[..., None]) ** 2),
    }[kind]
    y, t, scale = y[1, :4], t[1, :4], 1 + t[1, :4, None] * (kind == "changing")
    out, (steps, means, *_) = system.model(sensor=sensor)(y * scale, t, t0=0), system.kalman(y.numpy(), t.numpy())
    close(out.step_log_likelihood + (scale.log() * ~y.isnan()).sum(-1), steps, 1e-7)
    close(out.mean, means, 1e-7)


@pytest.mark.parametrize("name", ["poisson", "binomial", "student"])
def test_correlated_channels_match_a_grid(name, searches):
    (kind, y), (mean, cov), w = KINDS[name], random_normal(8), (torch.randn(8, 3) + 0.5) / 3
    y = torch.tensor([y, NAN, y - 1])
    right = on_grid(lambda s: kind(s).log_prob(y[::2]).sum(-1), mean, cov, w[:, ::2])
    agree(updated(lambda t, x: kind(x @ w), y, mean, cov), right, 3e-4)
    assert not searches or name == "student"


@pytest.mark.parametrize("name", ["poisson", "student"])
def test_sixteen_channels_that_share_a_factor_match_nested_integrals(name):
    """Given the factor the channels are independent, so two dimensions do."""
    kind, grid = KINDS[name][0], torch.linspace(-7, 7, 141)
    y, mass = kind(0.6 * torch.randn(1) + 0.7 * torch.randn(16)).sample(), D.Normal(0, 1).log_prob(grid) + math.log(0.1)
    x = (0.6 * grid[:, None] + 0.7 * grid).unsqueeze(-1)
    each = kind(x).log_prob(y) + mass[:, None]
    joint = each.logsumexp(1).sum(-1) + mass
    first, second = (joint.softmax(0) @ (each.softmax(1) * x**n).sum(1) for n in (1, 2))
    out = updated(lambda t, x: kind(x[..., :16]), y, torch.zeros(32), 0.36 + 0.49 * torch.eye(32))
    close(out.log_likelihood - joint.logsumexp(0), 0.0, 3e-3)
    close(out.mean[0, :16], first, 3e-3)
    close(out.std[0, :16], (second - first**2).sqrt(), 3e-3)


def test_too_many_directions_get_a_warning_whose_remedy_works():
    y, prior = torch.randn(16), pf.Prior([0.0] * 16, 1.0)
    model = pf.ProjectionFilter(pf.SDE(lambda t, x: -x, 1.0), lambda t, x: D.Laplace(x, 0.3), prior)
    with pytest.warns(pf.FilterWarning, match="too many directions.*a few at a time"):
        model(y[None], [0.0])
    parts = [
        on_grid(lambda s, y=y: D.Laplace(s[:, 0], 0.3).log_prob(y), torch.zeros(1), torch.eye(1), torch.eye(1))
        for y in y
    ]
    apart = model(y.diag().masked_fill(torch.eye(16) == 0, NAN), [0.0] * 16)
    close(apart.log_likelihood - sum(part[0] for part in parts), 0.0, 0.1)


@given(st.floats(0, 7.5), st.floats(-25, 25), st.floats(-1.5, 0.5), st.sampled_from(["poisson", "binomial", "student"]))
def test_a_sharp_or_distant_reading_is_integrated_on_one_line(digits, distance, log_std, name):
    size, std = float(round(10**digits)), 10**log_std
    peak = torch.tensor(distance * min(std, 0.2))
    kind, y = {
        "poisson": (lambda x: D.Poisson(size * (x - peak).exp()), size),
        "binomial": (lambda x: D.Binomial(2 * size, logits=x - peak), size),
        "student": (lambda x: D.StudentT(4.0, x - peak, 1 / size), 0.0),
    }[name]
    edges = torch.cat(
        [peak + 1e-9 * torch.linspace(-23, 23, 1500).sinh(), std * torch.linspace(-30, 30, 2000)]
    ).unique()
    half = edges.diff() / 2
    x = torch.cat([edges[:-1] + half * (1 + side / 3**0.5) for side in (-1, 1)])  # Gauss's rule of two points
    joint = kind(x).log_prob(torch.tensor(y)) + D.Normal(0, std).log_prob(x) + half.repeat(2).log()
    mean = joint.softmax(0) @ x
    deviation = (joint.softmax(0) @ (x - mean) ** 2).sqrt()
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(distributions, "bayes_update")
        out = updated(lambda t, x: kind(x[..., :1]), y, [0.0, 0.0], torch.tensor([std**2, 1]).diag())
    close(out.log_likelihood - joint.logsumexp(0), 0.0, 1e-5)
    close(torch.stack([out.mean[0, 0] - mean, out.std[0, 0]]) / deviation, [0, 1], 1e-5)


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("size", [0.0, 0.4])
@pytest.mark.parametrize("name", ["poisson", "student", "outliers"])
def test_the_gradient_in_a_direction_is_the_slope_even_from_weights_of_zero(name, size, channels):
    (kind, y), w = KINDS[name], (size * torch.randn(3, channels)).requires_grad_()

    def total(w):
        model = pf.ProjectionFilter(
            pf.SDE(lambda t, x: -x, 1.0), lambda t, x: kind(x @ w), pf.Prior([0.3, 0, -0.2], 0.7)
        )
        out = model(torch.full((2, channels), y), [0.0, 0.0])
        return out.log_likelihood + out.mean.sum() + out.covariance.sum()

    step = 1e-4 * torch.randn_like(w)
    close((torch.autograd.grad(total(w), w)[0] * step).sum() * 1e4, (total(w + step) - total(w - step)) * 5e3, 1e-3)


@pytest.mark.parametrize("read", [[1], [0, 1]])
def test_counts_of_bounded_states_match_a_grid_whatever_the_other_states(read, searches):
    mean, std = torch.tensor([5.0, 20.0] + [1.0] * 18), torch.tensor([3.0, 6.0] + [0.5] * 18)
    correlation, y = (
        torch.block_diag(torch.tensor([[1, 0.4], [0.4, 1]]), torch.eye(18)),
        torch.tensor([1.0, 31.0])[read],
    )
    out = updated(lambda t, x: D.Poisson(x[..., read]), y, mean, correlation * std.outer(std), low=0)
    u, scale = torch.cartesian_prod(*[torch.linspace(-7, 7, 141)] * 2), (std / mean)[:2].square().log1p().sqrt()
    x = mean[:2] * (scale * u - scale**2 / 2).exp()
    joint = D.Poisson(x[:, read]).log_prob(y).sum(-1) + D.MultivariateNormal(
        torch.zeros(2), correlation[:2, :2]
    ).log_prob(u)
    centre = joint.softmax(0) @ x
    cov = torch.block_diag(((x - centre).T * joint.softmax(0)) @ (x - centre), std[2:].square().diag())
    agree(out, (joint.logsumexp(0) + math.log(0.01), torch.cat([centre, mean[2:]]), cov), 1e-3)
    assert not searches


def test_a_prediction_in_many_states_has_the_moments_of_a_log_normal_rate():
    (mean, cov), w = random_normal(32), torch.randn(32, 5) / 4
    prediction = updated(lambda t, x: D.Poisson((x @ w).exp()), [NAN] * 5, mean, cov).prediction
    rate = D.LogNormal(mean @ w, (w.T @ cov @ w).diag().sqrt())
    close(prediction.mean[0], rate.mean, 1e-8)
    close(prediction.std[0], (rate.mean + rate.variance).sqrt(), 1e-8)


class Reader(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.kind, self.layer = kind, nn.Linear(3, 2)

    def forward(self, t, x):
        return self.kind(self.layer(x))


COMPILED = {
    "negative binomial": lambda: Reader(KINDS["negative binomial"][0]),
    "student": lambda: Reader(lambda s: D.StudentT(4.0, s[..., :1] * torch.tensor([1.0, -0.5]), 0.5)),
    "normal": lambda: Reader(lambda s: D.MultivariateNormal(s, torch.tensor([[1.0, 0.3], [0.3, 0.5]]))),
    "bounded": lambda: lambda t, x: D.Poisson(x[..., :2]),
}


@pytest.mark.parametrize("name", COMPILED)
def test_the_whole_pass_compiles_with_ragged_data_streams_and_the_smoother(name, monkeypatch):
    (y, t), rate = ragged(), nn.Parameter(torch.tensor(0.7))
    y, sde = (
        y.abs().round(),
        pf.SDE(lambda t, x: rate * (1 - x), lambda t, x: 0.3 * x, low=0 if name == "bounded" else None),
    )
    model = pf.ProjectionFilter(sde, COMPILED[name](), pf.Prior([1.0, 0.5, 0.8], 0.3))

    def results():
        out = model(y, t)
        gradients = torch.autograd.grad(out.log_likelihood.sum() + out.mean.sum(), [rate, *model.parameters()])
        return out.step_log_likelihood, out.mean, out.covariance, *gradients, model.smooth(y, t).mean

    expected, passes, scan = results(), [], driver.scan
    monkeypatch.setattr(
        driver, "scan", lambda *given, **named: passes.append(named["traceable"]) or scan(*given, **named)
    )
    model.compile()
    for found, right in zip(results(), expected, strict=True):
        close(found, right, 1e-8)
    assert passes == [True, True]
    with torch.no_grad():
        later = model(y[:1, 4:], t[:1, 4:], state=model(y[:1, :4], t[:1, :4]).state)
    close(later.step_log_likelihood[0], expected[0][0, 4:], 1e-6)


def test_a_compiled_pass_hands_twin_peaks_to_the_adaptive_update(searches):
    scale, y = pf.Positive(1e-4), torch.tensor([[0.49, 0.3], [-3.0, -2.0]]).unsqueeze(-1)
    sensor = lambda t, x: D.StudentT(3.0, x * x, scale.value)  # noqa: E731
    model = pf.ProjectionFilter(pf.SDE(lambda t, x: -x, 1.0), sensor, pf.Prior([0.2], 1.0))

    def results():
        out = model(y, [0.0, 0.5])
        return out.step_log_likelihood, *torch.autograd.grad(out.log_likelihood.sum(), [*scale.parameters()])

    expected = results()
    model.compile()
    for found, right in zip(results(), expected, strict=True):
        close(found, right, 1e-8)
    close(expected[0][0, 0], (D.Normal(0.2, 1).log_prob(torch.tensor([-0.7, 0.7])).exp().sum() / 1.4).log(), 1e-3)
    assert searches == [1] * 4


def test_large_counts_in_float32_match_float64(searches):
    sensor = lambda t, x: D.Poisson(1e4 * x[..., :2].exp())  # noqa: E731
    model = pf.ProjectionFilter(pf.SDE(lambda t, x: -x, 0.5), sensor, pf.Prior([0.0] * 3, 1.0))
    y, t = (1e4 * (0.3 * torch.randn(4, 5, 2)).exp()).round(), torch.arange(5.0)
    close(model(y.float(), t).log_likelihood, model(y, t).log_likelihood, 1e-5)
    assert not searches
