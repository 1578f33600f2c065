"""The models in the stored files. Those files name the functions and classes here, so do not move or rename them.

Each builder uses only the public interface, since it also runs under the releases that wrote the files.
"""

import torch
from torch import nn

import torchpf as pf


class Well(nn.Module):
    """A double well in each state, which the inputs push."""

    def __init__(self):
        super().__init__()
        self.depth = nn.Parameter(torch.tensor(0.8))

    def forward(self, t, x, u):
        return self.depth * (x - x**3) + 0.1 * u


def decay(t, x, u, rate=0.5, level=0.0):
    return rate * (level - x)


def first(t, x, u):
    return x[..., :1]


def first_and_angle(t, x, u):
    return torch.stack([x[..., 0], torch.atan2(x[..., 1], 3 + x[..., 0])], -1)


def whole(t, x, u):
    return x


def growing_noise(t, x, u):
    return 0.4 + 0.1 * x[..., :1] ** 2


def dose(t, x, u):
    return x + 0.1 * u


def student(t, x, u):
    return torch.distributions.StudentT(5.0, x[..., :1], 0.7)


def sine(x):
    return x.sin()


def two_points(d):
    """A user's own quadrature rule, for one state."""
    return torch.tensor([[-1.0], [1.0]]), torch.tensor([0.5, 0.5])


def well(d=1, sensor=None, prior=None, sde=None, **options):
    sensor = sensor or pf.GaussianSensor(first, pf.Positive(0.8))
    prior = prior or pf.Prior([0.4] * d, 0.5)
    return pf.ProjectionFilter(pf.SDE(Well(), pf.Positive(0.6), **(sde or {})), sensor, prior, **options)


def networks(**scaling):
    sde = pf.SDE(pf.HybridDrift(2, decay, (3,), 1, **scaling), pf.NeuralDiffusion(2, 0.5, (3,), 1, **scaling))
    sensor = pf.GaussianSensor(first_and_angle, [0.5, 0.3], angles=[1], iterations=2)
    return pf.ProjectionFilter(sde, sensor, pf.Prior(nn.Parameter(torch.zeros(2)), pf.Positive([0.5, 0.7])))


def covariances():
    noise, spread = (nn.Parameter(torch.tensor([[0.5, c], [c, 0.4]])) for c in (0.1, -0.2))
    return well(2, pf.GaussianSensor(whole, cov=noise), pf.Prior([0.1, 0.2], cov=spread))


def parametric():
    constants = {"rate": 0.5, "level": nn.Parameter(torch.tensor(-0.2))}
    drift = pf.Parametric(decay, constants, covariates=[0], inputs=torch.tensor([[0.0], [1.0]]), hidden=(2,))
    return pf.ProjectionFilter(pf.SDE(drift, 0.5), pf.GaussianSensor(first, 0.6), pf.Prior([0.0], 1.0), hold="linear")


def two_modes():
    return pf.Prior([[-0.8], [0.9]], 0.3, weights=pf.Positive([0.4, 0.6]))


FIRST_MODELS = {
    "gaussian": well,
    "cubature": lambda: well(2, quadrature=pf.Cubature(), solver=pf.Solver("rk4", steps=3, checkpoint=True)),
    "gauss_hermite": lambda: well(quadrature=pf.GaussHermite(5), solver=pf.Solver("dopri5", 1e-7, 1e-7, adjoint=True)),
    "sparse_grid": lambda: well(2, quadrature=pf.SparseGrid(2, "hermite"), solver=pf.Solver("covariance_euler")),
    "own_rule": lambda: well(quadrature=two_points, solver=pf.Solver("bosh3"), on_failure="mask"),
    "distribution_sensor": lambda: well(sensor=student),
    "networks": networks,
    "covariances": covariances,
    "compiled": lambda: well(solver=pf.Solver("midpoint", steps=4)).compile(),
    "gram": lambda: well(degree=4),
    "gram_coarse": lambda: well(degree=6, resolution=0.7, solver=pf.Solver("rk4", steps=8)),
    "sos": lambda: well(family=pf.SOSFamily(1, 4)),
    "sos_own": lambda: well(family=pf.SOSFamily(1, 4, sine, pf.GaussHermite(40))),
    "layer": lambda: pf.FilterLayer(2, 2, (3,), 1),
}
LATER_MODELS = {
    "scaled_networks": lambda: networks(centre=0.1, spread=2.0),
    "parametric": parametric,
    "gram_plane": lambda: well(2, degree=4, resolution=0.6, solver=pf.Solver("rk4", steps=4)),
    "censored": lambda: well(sensor=pf.GaussianSensor(first, growing_noise, low=-0.3, high=0.6)),
    "breaks_and_jump": lambda: well(sde={"breaks": [0.15, 0.5], "jump": dose}),
    "bounded": lambda: well(2, sde={"low": [-1.5, -2.0], "high": [2.0, torch.inf]}),
    "mixture": lambda: well(prior=two_modes(), components=3, quadrature=pf.GaussHermite(4)),
    "bounded_mixture": lambda: well(prior=two_modes(), sde={"low": -2.0}, components=2),
    "heads": lambda: pf.FilterLayer(2, 4, inputs=1, heads=2),
    "compiled_heads": lambda: pf.FilterLayer(2, 3, inputs=1, heads=1, time_scale=0.5).compile(),
}
MODELS = {"ec9e42d": FIRST_MODELS, "5048588": FIRST_MODELS | LATER_MODELS}
TWO_CHANNELS = {"networks", "scaled_networks", "covariances", "layer", "heads", "compiled_heads"}


def run(name, model, rows=slice(None), state=None):
    """The model's output on some rows of two short sequences."""
    t = torch.tensor([0.0, 0.1, 0.3, 0.4])
    y = torch.tensor([[0.5, 0.7, -0.4, 0.2], [-0.1, 0.3, 0.4, 0.9]]).unsqueeze(-1)
    y, inputs = torch.cat([y, 0.2 * y.flip(1)], -1) if name in TWO_CHANNELS else y, y.cos()
    out = model(y[:, rows], t[rows], inputs=inputs[:, rows], state=state)
    return out[1] if isinstance(model, pf.FilterLayer) else out


def results(name, model, rows=slice(None), state=None):
    out = run(name, model, rows, state)
    gradients = torch.autograd.grad(out.log_likelihood.sum(), list(model.parameters()), materialize_grads=True)
    found = {"log_likelihood": out.log_likelihood, "mean": out.mean, "std": out.std}
    return {key: x.detach() for key, x in found.items()} | {"gradient": torch.cat([g.flatten() for g in gradients])}


def rate(flow):
    """A bare flow's rate at a fixed Gaussian."""
    return flow(0.0, flow.initial(pf.Prior([0.4] * flow.family.d, 0.5)), torch.ones(1)).detach()


def rate_of_family(family):
    return rate(pf.Flow(pf.SDE(Well(), 0.6), family))
