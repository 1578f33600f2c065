"""Populations whose likelihoods are known: a linear mixed model in closed form, and one effect on a grid."""

import torch
from torch import nn
from torch.distributions import MultivariateNormal, Normal

import torchpf as pf
from tests.support import NAN


def lines(wander=0.3, noise=0.2, correlated=True, **options):
    """Each sequence has its own start and slope, and walks at random about that line."""
    constants = {"start": nn.Parameter(torch.tensor(1.0)), "slope": nn.Parameter(torch.tensor(-0.5))}
    drift = pf.Parametric(lambda t, x, slope: slope + 0 * x, constants)
    prior = pf.Prior(drift.share(lambda t, x, start: start), [0.0])
    sde, sensor = pf.SDE(drift, wander), pf.GaussianSensor(lambda t, x: x, pf.Positive(noise))
    one = pf.ProjectionFilter(sde, sensor, prior, **options)
    model = pf.Population(one, ["start", "slope"], correlated=correlated, spread={"start": 0.8, "slope": 0.4})
    if correlated:
        model.correlation.angles.data.fill_(0.6)
    return model


def joint(model, t):
    """The mean and covariance of `lines`'s states at t, followed by its two constants."""
    drift, spread = model.model.sde.drift, torch.stack([model.spread[name] for name in model.random])
    correlation = torch.eye(2) if model.correlation is None else model.correlation.value
    design = torch.cat([torch.stack([torch.ones_like(t), t], 1), torch.eye(2)])
    walk = torch.block_diag(model.model.sde.diffusion**2 * torch.minimum(t, t[:, None]), torch.zeros(2, 2))
    return design @ torch.stack([drift.start, drift.slope]), design @ (
        correlation * spread.outer(spread)
    ) @ design.T + walk


def given(model, y, t, used):
    """The log-likelihood of one sequence's `used` readings, and the moments of `joint` given them."""
    mean, cov = joint(model, t)
    (rows,) = (used & ~y.isnan()).nonzero(as_tuple=True)
    if not len(rows):
        return torch.zeros(()), mean, cov
    own = cov[rows][:, rows] + model.model.sensor.std.value**2 * torch.eye(len(rows))
    gain = torch.linalg.solve(own, cov[rows]).T
    return (
        MultivariateNormal(mean[rows], own).log_prob(y[rows]),
        mean + gain @ (y - mean[: len(y)])[rows],
        cov - gain @ cov[rows],
    )


def exact(model, y, t):
    pairs = zip(y[..., 0], t.expand(y.shape[:2]), strict=True)
    return torch.stack([given(model, own[~at.isnan()], at[~at.isnan()], torch.tensor(True))[0] for own, at in pairs])


def panel(model):
    """Ragged, with a missing reading, and a sequence that has none."""
    t = (0.2 + torch.rand(4, 5)).cumsum(1)
    t[1, 3:] = t[2, 2:] = NAN
    y = pf.simulate(model, t, t0=0.0).y
    y[0, 1] = y[2] = NAN
    return y, t


def decay(rate=0.5, noise=0.1, curve=lambda rate: rate, spread=0.6, **options):
    drift = pf.Parametric(lambda t, x, rate: -curve(rate) * x, {"rate": rate})
    sensor = pf.GaussianSensor(lambda t, x: x, pf.Positive(noise))
    one = pf.ProjectionFilter(pf.SDE(drift, 0.0), sensor, pf.Prior([5.0], 0.0), **options)
    return pf.Population(one, ["rate"], spread={"rate": spread})


GRID = torch.linspace(-8, 8, 20_001, dtype=torch.float64)


def on_grid(y, means, noise):
    """The log-likelihoods `(B,)` and the posteriors on `GRID`, given the readings' means `(..., grid, T)` there."""
    terms = (
        Normal(means, noise, validate_args=False).log_prob(y[:, None, :, 0].nan_to_num()) * ~y[:, None, :, 0].isnan()
    )
    heights = terms.sum(-1) + Normal(0.0, 1.0).log_prob(GRID) + (GRID[1] - GRID[0]).log()
    return heights.logsumexp(1), heights.softmax(1)
