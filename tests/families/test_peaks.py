import math

import pytest
import torch
from torch import distributions as dist

import torchpf as pf
from tests.support import close


class Cluttered(dist.Distribution):
    """A user's own law, with no moments."""

    def __init__(self, centre, scale):
        self.centre, self.spread = centre, scale
        super().__init__(centre.shape, validate_args=False)

    def log_prob(self, y):
        peak = dist.Normal(self.centre, self.spread).log_prob(y) + math.log(0.8)
        return torch.logaddexp(peak, torch.full_like(peak, math.log(0.2 / 40)))


def outliers(centre, scale):
    shares = dist.Categorical(centre.new_tensor([0.95, 0.05]).expand(*centre.shape, 2))
    scale = torch.as_tensor(scale).to(centre)
    return dist.MixtureSameFamily(shares, dist.Normal(centre[..., None], torch.stack([scale, torch.ones_like(scale)])))


LAWS = {
    "outliers": outliers,
    "clutter": Cluttered,
    "student": lambda centre, scale: dist.StudentT(3.0, centre, scale),
    "cauchy": dist.Cauchy,
    "gumbel": dist.Gumbel,
    "laplace": dist.Laplace,
    "normal": dist.Normal,
}


def filtered(sensor, y, d=1, degree=2, t=(0.0,)):
    sde, prior = pf.SDE(lambda t, x: -x, 1.0), pf.Prior([0.2] * d, 1.0)
    return pf.ProjectionFilter(sde, sensor, prior, degree, solver=pf.Solver("rk4", steps=16))(y, t)


def exact(log_likelihood, peaks, mean=0.2):
    """The log-evidence, mean and variance under a unit normal, by the trapezoid rule on a graded mesh."""
    offsets = torch.logspace(-9, 0.5, 8000)
    x = torch.cat([torch.linspace(-10, 10, 8000), *(peak + way * offsets for peak in peaks for way in (-1, 1))])
    x = x.sort().values
    density = (log_likelihood(x) + dist.Normal(mean, 1.0).log_prob(x)).exp()
    total = torch.trapezoid(density, x)
    mean = torch.trapezoid(density * x, x) / total
    return total.log(), mean, torch.trapezoid(density * (x - mean) ** 2, x) / total


def agree(out, log_evidence, mean, variance, tolerance=2e-3):
    close(out.log_likelihood, log_evidence, tolerance)
    close((out.mean[0] - mean) / variance.sqrt(), torch.zeros_like(out.mean[0]), tolerance)
    close(out.std[0] ** 2 / variance, torch.ones_like(out.mean[0]), 5 * tolerance)


@pytest.mark.parametrize("degree", [2, 4])
@pytest.mark.parametrize("scale", [0.1, 1e-3, 1e-5])
@pytest.mark.parametrize("name", LAWS)
def test_a_sharp_peak_is_found(name, scale, degree):
    for h, y, peaks in [
        (lambda x: 3 * x + 1, -11.6, [-4.2]),
        (torch.square, 0.49, [-0.7, 0.7]),
        (torch.square, 1e-4, [-0.01, 0.01]),
    ]:
        out = filtered(lambda t, x, h=h: LAWS[name](h(x), scale), [[y]], degree=degree)
        right = exact(lambda x, h=h, y=y: LAWS[name](h(x), scale).log_prob(torch.tensor(y)), peaks)
        agree(out, *right)


@pytest.mark.parametrize(("d", "degree"), [(2, 2), (2, 4), (3, 2), (3, 4), (6, 2)])
@pytest.mark.parametrize("name", ["outliers", "cauchy"])
def test_a_sharp_ridge_is_found(name, d, degree):
    normal = torch.nn.functional.normalize(torch.randn(d), dim=0)
    out = filtered(lambda t, x: LAWS[name](x @ normal, 1e-4), [[0.9]], d, degree)
    before = 0.2 * normal.sum()
    evidence, mean, variance = exact(lambda u: LAWS[name](u, 1e-4).log_prob(torch.tensor(0.9)), [0.9], before)
    agree(out, evidence, 0.2 + (mean - before) * normal, 1 + (variance - 1) * normal**2, 0.01)
    close(normal @ out.covariance[0] @ normal / variance, torch.tensor(1.0), 0.02)


@pytest.mark.parametrize(("d", "channels"), [(2, 2), (3, 2), (4, 2)])
def test_ridges_that_cross_are_found(d, channels):
    y = [0.9, -1.4, 0.1][:channels]
    out = filtered(lambda t, x: outliers(x[..., :channels], 1e-3), [y], d)
    parts = [exact(lambda x, k=k: outliers(x, 1e-3).log_prob(torch.tensor(k)), [k]) for k in y]
    evidence, mean, variance = torch.tensor(parts + [(0.0, 0.2, 1.0)] * (d - channels)).T
    agree(out, evidence.sum(), mean, variance, 0.01)


@pytest.mark.parametrize("d", [2, 3])
def test_a_curved_ridge_has_the_density_of_a_chi_square(d):
    out = filtered(lambda t, x: dist.Laplace((x - 0.2).square().sum(-1), 1e-3), [[1.7]], d)
    close(out.log_likelihood, dist.Chi2(float(d)).log_prob(torch.tensor(1.7)), 0.02)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_a_step_in_the_likelihood_is_found(d):
    out = filtered(lambda t, x: dist.Bernoulli(logits=1e4 * (x.sum(-1) - 0.7)), [[0.0]], d)
    close(out.log_likelihood, dist.Normal(0.2 * d, d**0.5).cdf(torch.tensor(0.7)).log(), 0.005)


def test_the_fitted_density_keeps_the_variance_of_a_peak_on_a_floor():
    out, x = filtered(lambda t, x: outliers(x, 1e-3), [[0.3]], degree=4), torch.linspace(-3, 3, 6001)
    weights = out.posterior.log_prob(x.view(-1, 1, 1)).flatten().softmax(0)
    variance = exact(lambda x: outliers(x, 1e-3).log_prob(torch.tensor(0.3)), [0.3])[2]
    close(weights @ (x - weights @ x) ** 2 / variance, torch.tensor(1.0), 0.03)


def ranges(x):
    return (x[..., None, :2] - torch.tensor([[1.0, 0.0], [-1.0, 0.3]])).norm(dim=-1)


@pytest.mark.parametrize("d", [2, 4])
def test_both_crossings_of_two_curved_ridges_are_found(d):
    x, y = torch.cartesian_prod(*[torch.linspace(-5, 5, 401)] * 2), torch.tensor([1.3, 1.5])
    joint = (outliers(ranges(x), 0.05).log_prob(y) + dist.Normal(0.2, 1.0).log_prob(x)).sum(-1)
    out = filtered(lambda t, x: outliers(ranges(x), 0.05), y[None], d)
    close(out.log_likelihood, joint.logsumexp(0) + 2 * math.log(0.025), 0.01)
    close(out.mean[0, :2], joint.softmax(0) @ x, 0.02)


def test_curved_ridges_that_cross_too_sharply_get_a_warning():
    with pytest.warns(pf.FilterWarning, match="narrower than the spacing"):
        filtered(lambda t, x: outliers(ranges(x), 1e-4), [[1.3, 1.5]], 2)


@pytest.mark.parametrize("scale", [1e-2, 1e-5])
@pytest.mark.parametrize("name", LAWS)
def test_a_sharp_peak_has_the_exact_gradient(name, scale):
    def law(x, p):
        return LAWS[name](p[0] * x + p[1], scale * p[2])

    p, y = torch.tensor([3.0, 1.0, 1.0], requires_grad=True), torch.tensor(-2.3)
    (found,) = torch.autograd.grad(filtered(lambda t, x: law(x, p), [[y]]).log_likelihood, p)

    def right(p):
        return exact(lambda x: law(x, p).log_prob(y), [(y - p[1]) / p[0]])[0]

    close(found, torch.stack([right(p.detach() + e) - right(p.detach() - e) for e in 1e-3 * torch.eye(3)]) / 2e-3, 5e-3)


@pytest.mark.parametrize("degree", [2, 4])
def test_no_sequence_of_sharp_readings_depends_on_its_batch(degree):
    y, t = 0.7 * torch.randn(3, 4, 1), torch.arange(4.0)
    y[1, 2], y[2, 1] = torch.nan, 14.0
    together = filtered(lambda t, x: outliers(x, 1e-3), y, 1, degree, t).log_likelihood
    alone = [filtered(lambda t, x: outliers(x, 1e-3), row, 1, degree, t).log_likelihood for row in y]
    close(together, torch.stack(alone).flatten(), 1e-6)
