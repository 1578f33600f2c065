"""Every distribution of torch as a sensor, against scipy."""

import math
import threading

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import distributions as D

import torchpf as pf
from tests.support import NAN, close
from torchpf._model.calling import Reading, When
from torchpf._model.likelihood import Likelihood

T, X = D.TransformedDistribution, np.linspace(-2.2, 2.6, 81)
W = special.softmax(stats.norm(0.2, 0.4).logpdf(X))
COV = np.array([[1.5, 1, 1], [1, 1.5, 1], [1, 1, 1.5]])


def three(x):
    return torch.cat([x, 0 * x, -x], -1) if torch.is_tensor(x) else np.array([x, 0, -x])


def mixture(weights, components):
    return D.MixtureSameFamily(D.Categorical(torch.as_tensor(weights)), components)


class Logistic(D.Distribution):
    arg_constraints, support = {}, D.constraints.real

    def __init__(self, loc):
        self.loc = loc
        super().__init__(loc.shape)

    def log_prob(self, y):
        return -2 * (2 * ((y - self.loc) / 2).cosh()).log()

    def sample(self, shape=()):
        return self.loc + torch.rand(self._extended_shape(torch.Size(shape))).logit()


class Tabled:
    """A distribution on a line, from its log-density up to a constant."""

    def __init__(self, kernel, low, high):
        self.y = low + (np.arange(4000) + 0.5) * (high - low) / 4000
        self.kernel, self.mass = kernel, special.softmax(kernel(self.y))
        self.scale = special.logsumexp(kernel(self.y)) + math.log((high - low) / 4000)

    def logpdf(self, y):
        return self.kernel(y) - self.scale

    def stats(self):
        mean = self.mass @ self.y
        return mean, self.mass @ (self.y - mean) ** 2

    def cdf(self, y):
        return self.mass[self.y <= y].sum()


def listed(values, masses):
    return stats.rv_discrete(values=(values, masses))


def relaxed(x):
    return Tabled(lambda y: stats.logistic(x / 2, 0.5).logpdf(special.logit(y)) - np.log(y * (1 - y)), 0, 1)


e, s = np.exp, special.expit
# The distribution in torch, the same elsewhere, a reading, and one outside the support.
SCALAR = {
    "Bernoulli": (lambda x: D.Bernoulli(logits=x), lambda x: stats.bernoulli(s(x)), 1, 0.5),
    "Beta": (lambda x: D.Beta(x.exp(), 2.0), lambda x: stats.beta(e(x), 2), 0.3, 1.5),
    "Binomial": (lambda x: D.Binomial(5, logits=x), lambda x: stats.binom(5, s(x)), 2, 6),
    "Categorical": (
        lambda x: D.Categorical(logits=three(x[..., None])),
        lambda x: listed([0, 1, 2], special.softmax(three(x))),
        2,
        3,
    ),
    "Cauchy": (lambda x: D.Cauchy(x, 1.0), stats.cauchy, 1, None),
    "Chi2": (lambda x: D.Chi2(2 + x.exp()), lambda x: stats.chi2(2 + e(x)), 2, -1),
    "ContinuousBernoulli": (lambda x: D.ContinuousBernoulli(logits=x), lambda x: Tabled(lambda y: x * y, 0, 1), 0.3, 2),
    "Exponential": (lambda x: D.Exponential(x.exp()), lambda x: stats.expon(0, e(-x)), 1, -1),
    "FisherSnedecor": (lambda x: D.FisherSnedecor(2 + x.exp(), 9.0), lambda x: stats.f(2 + e(x), 9), 1, -1),
    "Gamma": (lambda x: D.Gamma(2.0, x.exp()), lambda x: stats.gamma(2, 0, e(-x)), 1, -1),
    "GeneralizedPareto": (
        lambda x: D.GeneralizedPareto(0.0, x.exp(), 0.1),
        lambda x: stats.genpareto(0.1, 0, e(x)),
        1,
        -1,
    ),
    "Geometric": (lambda x: D.Geometric(x.sigmoid()), lambda x: stats.geom(s(x), -1), 2, -1),
    "Gumbel": (lambda x: D.Gumbel(x, 1.0), stats.gumbel_r, 1, None),
    "HalfCauchy": (lambda x: D.HalfCauchy(x.exp()), lambda x: stats.halfcauchy(0, e(x)), 1, -1),
    "HalfNormal": (lambda x: D.HalfNormal(x.exp()), lambda x: stats.halfnorm(0, e(x)), 1, -1),
    "Independent": (lambda x: D.Independent(D.Normal(x, 1.0), 1), stats.norm, 1, None),
    "InverseGamma": (lambda x: D.InverseGamma(4.0, x.exp()), lambda x: stats.invgamma(4, 0, e(x)), 1, -1),
    "Kumaraswamy": (lambda x: D.Kumaraswamy(x.exp(), 1.0), lambda x: stats.beta(e(x), 1), 0.3, 2),
    "Laplace": (lambda x: D.Laplace(0.0, x.exp()), lambda x: stats.laplace(0, e(x)), 1, None),
    "LogNormal": (lambda x: D.LogNormal(x, 0.5), lambda x: stats.lognorm(0.5, 0, e(x)), 1, 0),
    "MixtureSameFamily": (
        lambda x: mixture([0.8, 0.2], D.Normal(x[..., None], torch.tensor([0.5, 2]))),
        lambda x: Tabled(lambda y: np.log(0.8 * stats.norm.pdf(y, x, 0.5) + 0.2 * stats.norm.pdf(y, x, 2)), -15, 15),
        1,
        None,
    ),
    "mixed weights": (
        lambda x: mixture(
            torch.stack([x, -x], -1).sigmoid(), D.Uniform(torch.tensor([0.0, 1]), torch.tensor([1.0, 2]))
        ),
        lambda x: Tabled(lambda y: np.log(s(np.where(y < 1, x, -x))), 0, 2),
        1.5,
        3,
    ),
    "NegativeBinomial": (lambda x: D.NegativeBinomial(3.0, logits=x), lambda x: stats.nbinom(3, s(-x)), 2, 0.5),
    "Normal": (lambda x: D.Normal(x, 1.0), stats.norm, 1, None),
    "Pareto": (lambda x: D.Pareto(1.0, 3 + x.exp()), lambda x: stats.pareto(3 + e(x)), 1.5, 0.5),
    "Poisson": (lambda x: D.Poisson(x.exp()), lambda x: stats.poisson(e(x)), 2, 0.5),
    "RelaxedBernoulli": (lambda x: D.RelaxedBernoulli(torch.tensor(2.0), logits=x), relaxed, 0.3, 2),
    "StudentT": (lambda x: D.StudentT(4.0, x), lambda x: stats.t(4, x), 1, None),
    "TransformedDistribution": (
        lambda x: T(D.Normal(x, 0.8), D.ExpTransform()),
        lambda x: stats.lognorm(0.8, 0, e(x)),
        1,
        -1,
    ),
    "shifted": (
        lambda x: T(D.Exponential(x.exp()), D.AffineTransform(2.0, 3.0)),
        lambda x: stats.expon(2, 3 * e(-x)),
        3,
        1,
    ),
    "log of gamma": (
        lambda x: T(D.Gamma(1 + x.exp(), 1.0), D.ExpTransform().inv),
        lambda x: stats.loggamma(1 + e(x)),
        1,
        None,
    ),
    "scaled count": (
        lambda x: T(D.Bernoulli(logits=x), D.AffineTransform(-1.0, 2.0)),
        lambda x: listed([-1, 1], [s(-x), s(x)]),
        1,
        0,
    ),
    "Uniform": (lambda x: D.Uniform(0.0, 1 + x.exp()), lambda x: stats.uniform(0, 1 + e(x)), 0.5, -1),
    "VonMises": (
        lambda x: D.VonMises(0.0, 4 * x.exp()),
        lambda x: Tabled(lambda y: 4 * e(x) * np.cos(y), -np.pi, np.pi),
        1,
        None,
    ),
    "Weibull": (lambda x: D.Weibull(x.exp(), 2.0), lambda x: stats.weibull_min(2, 0, e(x)), 1, -1),
    "Distribution": (Logistic, stats.logistic, 1, None),
}


def counts(n):
    return lambda x: stats.multinomial(n, special.softmax(three(x))), lambda x: stats.binom(
        n, special.softmax(three(x))[0]
    )


NORMAL = lambda x: stats.multivariate_normal(three(x), COV), lambda x: stats.norm(x, 1.5**0.5), [1, 0, 2]
# The distribution in torch, the same elsewhere, its first channel, and a reading.
JOINT = {
    "Dirichlet": (
        lambda x: D.Dirichlet(three(x).exp()),
        lambda x: stats.dirichlet(e(three(x))),
        lambda x: stats.beta(e(x), 1 + e(-x)),
        [0.2, 0.3, 0.5],
    ),
    "Multinomial": (lambda x: D.Multinomial(6, logits=three(x)), *counts(6), [1, 2, 3]),
    "OneHotCategorical": (lambda x: D.OneHotCategorical(logits=three(x)), *counts(1), [0, 1, 0]),
    "OneHotCategoricalStraightThrough": (
        lambda x: D.OneHotCategoricalStraightThrough(logits=three(x)),
        *counts(1),
        [1, 0, 0],
    ),
    "MultivariateNormal": (lambda x: D.MultivariateNormal(three(x), torch.tensor(COV)), *NORMAL),
    "LowRankMultivariateNormal": (
        lambda x: D.LowRankMultivariateNormal(three(x), torch.ones(3, 1), torch.full((3,), 0.5)),
        *NORMAL,
    ),
    "mixed normals": (
        lambda x: mixture([0.3, 0.7], D.MultivariateNormal(torch.stack([three(x)] * 2, -2), torch.tensor(COV))),
        *NORMAL,
    ),
    "scaled normal": (
        lambda x: T(D.MultivariateNormal(three(x) / 2, torch.tensor(COV) / 4), D.AffineTransform(0.0, 2.0, 1)),
        *NORMAL,
    ),
}
SIMPLEX = {
    "LogisticNormal": (
        lambda x: D.LogisticNormal(x / 2, 0.5),
        lambda x: Tabled(lambda y: stats.norm.logpdf(special.logit(y), x / 2, 0.5) - np.log(y * (1 - y)), 0, 1),
    ),
    "RelaxedOneHotCategorical": (
        lambda x: D.RelaxedOneHotCategorical(torch.tensor(2.0), logits=three(x)[..., :2]),
        relaxed,
    ),
}
MATRIX = {
    "LKJCholesky": lambda x: D.LKJCholesky(2, x[..., 0].exp()),
    "Wishart": lambda x: D.Wishart(3 + x[..., 0].exp(), torch.eye(2)),
}


def model(dist, mean=0.2, std=0.4, **options):
    return pf.ProjectionFilter(pf.SDE(lambda t, x: -x, 1.0), lambda t, x: dist(x), pf.Prior([mean], std), **options)


def evidence(dists, y):
    return math.log(W @ np.exp([(dist.logpmf if hasattr(dist, "logpmf") else dist.logpdf)(y) for dist in dists]))


def moments(dists):
    mean, variance = np.array([dist.stats() for dist in dists]).T
    return W @ mean, math.sqrt(W @ (variance + (mean - W @ mean) ** 2))


def direct(dist, y, x):
    y = torch.tensor([y], dtype=x.dtype)
    reading = Reading(When(torch.zeros(1), None), y.nan_to_num(0), ~y.isnan())
    return Likelihood(lambda t, x: dist(x), y.shape[-1]).log_likelihood(reading, x.expand(1, 1, 1)).sum()


def test_no_distribution_is_forgotten():
    kinds = {
        name for name in D.__all__ if isinstance(kind := getattr(D, name), type) and issubclass(kind, D.Distribution)
    }
    assert kinds - {*SCALAR, *JOINT, *SIMPLEX, *MATRIX} == {"ExponentialFamily"}  # which is abstract


@pytest.mark.parametrize("name", SCALAR)
def test_a_distribution_of_one_number_matches_scipy(name):
    dist, other, y, outside = SCALAR[name]
    dists, gain = [other(x) for x in X], torch.tensor(1.0, requires_grad=True)
    out = model(lambda x: dist(gain * torch.cat([x, x], -1)))([[float(y), NAN]], [0.0])
    close(out.log_likelihood, evidence(dists, y), 1e-3)
    total = out.log_likelihood
    if "Cauchy" in name:
        with pytest.raises(ValueError, match=f"{name} has no finite mean"):
            _ = out.innovations
    else:
        mean, std = moments(dists)
        close(torch.stack([out.prediction.mean, out.prediction.std])[:, 0, 0], [mean, std], 2e-3)
        close(out.innovations[0], [(y - mean) / std, NAN], 5e-3)
        total = total + out.prediction.std.sum()
    assert torch.autograd.grad(total, gain)[0].isfinite()

    below, upto = (W @ [dist.cdf(y + side) for dist in dists] for side in (-1e-6, 1e-6))
    assert below - 0.03 < out.prediction.cdf([[float(y), NAN]])[0, 0] < upto + 0.03
    close((pf.simulate(model(dist), [0.0], 4000).y <= y).double().mean(), upto, 0.03)
    high = out.prediction.interval(0.6)[1][0, 0].item()
    assert W @ [dist.cdf(high - 1e-6) for dist in dists] - 0.03 < 0.8 < W @ [dist.cdf(high) for dist in dists] + 0.03
    if outside is not None:
        assert direct(dist, [outside], gain) == -math.inf


@pytest.mark.parametrize("name", JOINT)
def test_a_joint_distribution_and_its_marginal_match_scipy(name):
    dist, joint, first, y = JOINT[name]
    gain, firsts = torch.tensor(1.0, requires_grad=True), [first(x) for x in X]
    rows = torch.tensor([[y], [[y[0], NAN, NAN]], [[NAN] * 3]])
    out = model(lambda x: dist(gain * x))(rows, [0.0])
    close(out.log_likelihood, [evidence(map(joint, X), y), evidence(firsts, y[0]), 0], 1e-3)
    close(torch.stack([out.prediction.mean, out.prediction.std])[:, 0, 0, 0], moments(firsts), 1e-3)
    close(pf.simulate(model(dist), [0.0], 4000).y[..., 0].mean(), moments(firsts)[0], 0.06)
    assert torch.autograd.grad(out.log_likelihood.sum(), gain)[0].isfinite()
    if "ormal" not in name:
        for outside in ([7, NAN, NAN], [-1, 1, 1], [0.1, 0.1, 0.1]):
            assert direct(dist, outside, gain) == -math.inf


@pytest.mark.parametrize("name", SIMPLEX)
def test_a_distribution_of_shares_is_whole_or_refused(name):
    dist, first = SIMPLEX[name]
    out, firsts = model(dist)([[0.3, 0.7]], [0.0]), [first(x) for x in X]
    close(out.log_likelihood, evidence(firsts, 0.3), 1e-3)
    close(torch.stack([out.prediction.mean, out.prediction.std])[:, 0, 0], moments(firsts), 5e-3)
    assert direct(dist, [0.3, 0.3], torch.tensor(0.0)) == -math.inf
    with pytest.raises(ValueError, match=f"{name} cannot be marginalised"):
        model(dist)([[0.3, NAN]], [0.0])


@pytest.mark.parametrize(
    ("dist", "message"),
    [
        *((dist, f"{name}.*cannot be a matrix") for name, dist in MATRIX.items()),
        (lambda x: T(D.Normal(x, 1.0), D.AbsTransform()), "AbsTransform is not one to one"),
        (lambda x: T(D.VonMises(x, 1.0), D.ExpTransform()), "ExpTransform does not keep"),
        (lambda x: D.StudentT(2.0, x), "StudentT has no finite variance"),
        (lambda x: T(D.StudentT(5.0, x), D.ExpTransform()), r"\(StudentT\) has no finite mean"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(dist, message):
    with pytest.raises(ValueError, match=message):
        _ = model(dist)([[1.0]], [0.0]).innovations


@pytest.mark.parametrize("scale", [1.0, 180 / math.pi])
def test_a_direction_is_predicted_across_the_cut(scale):
    def dist(x):
        return T(D.VonMises(torch.atan2(x.sin(), x.cos()), 400.0), D.AffineTransform(0.0, scale))

    y, std = [[(3.2 - 2 * math.pi) * scale]], math.hypot(0.1, 0.05)
    out = model(dist, 3.1, 0.1)(y, [0.0])
    close(torch.cat([out.prediction.mean, out.prediction.std])[:, 0] / scale, [3.1, std], 1e-3)
    close(out.innovations[0, 0], 0.1 / std, 1e-2)
    close(torch.cat(out.prediction.interval(0.9))[:, 0] / scale, stats.norm(3.1, std).interval(0.9), 0.015)
    close(out.prediction.cdf(y)[0, 0], stats.norm.cdf(0.1 / std), 0.03)


def test_the_interval_of_a_gaussian_angle_stays_in_one_piece_above_degree_two():
    sensor = pf.GaussianSensor(lambda t, x: x, 0.05, angles=[0])
    out = pf.ProjectionFilter(pf.SDE(lambda t, x: -x, 1.0), sensor, pf.Prior([3.1], 0.1), 4)([[3.0]], [0.0])
    close(torch.cat(out.prediction.interval(0.9))[:, 0], stats.norm(3.1, math.hypot(0.1, 0.05)).interval(0.9), 0.015)


@pytest.mark.parametrize(
    "dist",
    [
        D.Normal,
        lambda x, u: D.Poisson(u * x.exp()),
        lambda x, u: D.Geometric(x.sigmoid() * u.sqrt()),
        lambda x, u: D.MultivariateNormal(x, u[..., None]),
    ],
)
def test_invalid_parameters_fail_only_their_own_sequence(dist, monkeypatch):
    monkeypatch.setattr(D.Distribution, "_validate_args", True)
    parts = pf.SDE(lambda t, x, u: -x, 1.0), lambda t, x, u: dist(x, u), pf.Prior([0.0], 1.0)
    filter_, inputs = pf.ProjectionFilter(*parts, on_failure="mask"), torch.tensor([1.0, -1.0]).view(2, 1, 1)
    with pytest.warns(pf.FilterWarning):
        out = filter_(torch.zeros(2, 1, 1), [0.0], inputs=inputs)
    assert out.status.tolist() == [0, pf.Status.NON_FINITE_UPDATE]
    assert out.prediction.quantile(0.5).isnan().flatten().tolist() == [False, True]


def test_other_threads_keep_their_validation_and_their_random_stream(monkeypatch):
    monkeypatch.setattr(D.Distribution, "_validate_args", True)
    drawn = []

    def elsewhere():
        with pytest.raises(ValueError, match="scale"):
            D.Normal(0.0, -1.0)
        drawn.append(torch.rand(()))

    def dist(x):
        (other := threading.Thread(target=elsewhere)).start()
        other.join()
        return D.StudentT(3.0, x)

    out = model(dist, degree=4)([[0.1]], [0.0])
    drawn.clear()
    torch.manual_seed(5)
    assert out.prediction.cdf([[0.1]]) == out.prediction.cdf([[0.1]])
    torch.manual_seed(5)
    assert len(drawn) > 1
    assert drawn == [torch.rand(()) for _ in drawn]


@pytest.mark.filterwarnings("ignore:.*torch.jit.script.*:DeprecationWarning")
@pytest.mark.parametrize("name", ["Gamma", "MixtureSameFamily", "TransformedDistribution", "shifted"])
def test_torch_func_gives_the_second_derivative(name):
    def value(x):
        return direct(lambda x: SCALAR[name][0](torch.cat([x, x], -1)), [SCALAR[name][2], NAN], x)

    x, h = torch.tensor(0.3), 1e-4
    close(torch.func.hessian(value)(x), (value(x + h) - 2 * value(x) + value(x - h)) / h**2, 1e-5)


def test_a_gradient_through_the_edge_of_a_support_warns():
    width = torch.tensor(0.5, requires_grad=True)
    out = model(lambda x: D.Uniform(x - width, x + width))([[0.3]], [0.0])
    with pytest.warns(pf.FilterWarning, match="edge of the support.*Uniform"):
        out.log_likelihood.backward()


def test_a_missing_channel_may_have_no_valid_scale():
    gain = torch.tensor(1.0, requires_grad=True)
    two = model(lambda x: D.Normal(gain * x, torch.tensor([1.0, 0.0])))([[0.3, NAN]], [0.0]).log_likelihood
    one = model(lambda x: D.Normal(gain * x, 1.0))([[0.3]], [0.0]).log_likelihood
    close(torch.autograd.grad(two, gain)[0], torch.autograd.grad(one, gain)[0], 1e-12)


def test_saturated_logits_have_a_mean_in_float32():
    torch.set_default_dtype(torch.float32)
    out = model(lambda x: D.RelaxedBernoulli(torch.tensor(1.0), logits=20 * x), 0.0, 1.0)(torch.tensor([[NAN]]), [0.0])
    close(out.prediction.mean[0, 0], 0.5, 1e-3)


def test_nodes_at_which_the_density_underflows_leave_the_gradient_finite():
    gain = torch.tensor(1.0, requires_grad=True)
    found, expected = (
        torch.autograd.grad(model(dist, 0.0, 1.0)([[0.3]], [0.0]).log_likelihood, gain)[0]
        for dist in (lambda x: D.Kumaraswamy((gain * x).exp(), 1.0), lambda x: D.Beta((gain * x).exp(), 1.0))
    )
    close(found, expected, 1e-6)
