"""Families that a user writes, from public names alone, get all that the driver offers."""

import re

import pytest
import torch

import torchpf as pf
from tests.support import NAN, ROOT, close, gradients, ragged, well


@pytest.fixture
def grid():
    """The manual's point-mass filter."""
    page = (ROOT / "docs" / "how-to" / "extending.md").read_text(encoding="utf-8")
    exec(re.findall(r"```python\n(.*?)\n\n\nsde,", page, re.DOTALL)[0], names := {})
    return names["Grid"](-4, 4, 80)


class Kalman(pf.Family):
    """A mean and a variance, propagated in closed form for dx = −x dt + ϱ dW and read directly."""

    def __init__(self):
        super().__init__(1, 2)

    def start(self, prior):
        return torch.cat([prior.mean, prior.std**2], -1)

    def propagate(self, sde, interval, density):
        (mean, variance), decay = density.unbind(-1), (-interval.length).exp()
        noise = sde.diffusion(interval.at(0 * decay), density[:, None, :1]).variances()[..., 0]
        return torch.stack([mean * decay, variance * decay**2 + noise * (1 - decay**2) / 2], -1)

    def update(self, sensor, reading, density):
        (mean, variance), y = density.unbind(-1), reading.y[:, 0]
        gain, evidence = variance / (variance + 0.64), torch.distributions.Normal(mean, (variance + 0.64).sqrt())
        return torch.stack([mean + gain * (y - mean), variance * (1 - gain)], -1), evidence.log_prob(y)

    def moments(self, density):
        return density[..., :1], density[..., 1:].sqrt(), density[..., 1:, None]

    def distribution(self, density):
        return torch.distributions.Normal(*self.moments(density)[:2])


def linear(**options):
    sde, sensor = pf.SDE(lambda t, x: -x, pf.Positive(0.7)), pf.GaussianSensor(lambda t, x: x, 0.8)
    return pf.ProjectionFilter(sde, sensor, pf.Prior([0.2], 0.6), **options)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("solver", [pf.Solver(), pf.Solver("rk4", steps=30, checkpoint=2)])
def test_a_flow_on_a_grid_matches_the_kalman_filter(grid, solver, compiled):
    model, exact, (y, t) = linear(family=grid, solver=solver), linear(), ragged(1)
    found, expected = (model.compile() if compiled else model)(y, t), exact(y, t)
    for name in ("mean", "std", "step_log_likelihood", "innovations"):
        close(getattr(found, name), getattr(expected, name), 0.01)
    close(gradients(found.log_likelihood.sum(), model), gradients(expected.log_likelihood.sum(), exact), 0.02)


def test_a_family_without_a_flow_streams_and_has_gradients():
    model, exact, (y, t) = linear(family=Kalman()), linear(), ragged(1)
    first = model(y[:, :3], t[:, :3])
    found, expected = model(y[:, 3:], t[:, 3:], state=first.state), exact(y, t)
    close(found.covariance, expected.covariance[:, 3:], 1e-12)
    total = (first.log_likelihood + found.log_likelihood).sum()
    close(gradients(total, model), gradients(expected.log_likelihood.sum(), exact), 1e-10)


def test_a_density_that_becomes_nan_fails_alone(grid):
    model, y = well(on_failure="mask"), torch.tensor([[[0.1], [0.2]], [[0.1], [1e3]]])
    model.family = grid
    with pytest.warns(pf.FilterWarning, match="sequence 1 at step 1"):
        out = model(y, [0.0, 0.1])
    assert out.status.tolist() == [0, pf.Status.NON_FINITE_UPDATE]
    close(out.mean[0], model(y[0], [0.0, 0.1]).mean, 1e-12)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: linear(family=Kalman(), solver=pf.Solver("rk4")), "has no flow for 'rk4'"),
        (lambda: linear(family=Kalman()).flow(0.0, torch.ones(2)), "only a FlowFamily"),
        (lambda: linear(family=Kalman()).smooth([[NAN]], [0.0]), "has no smoother"),
        (lambda: linear(family=Kalman()).sample_paths([[NAN]], [0.0]), "sample_paths needs"),
        (lambda: linear(family=Kalman())([[0.0]], [0.0]).innovations, "weighted_nodes"),
        (lambda: pf.Flow(pf.SDE(lambda t, x: x, 1.0, jump=lambda t, x: x), Kalman()), "cannot take a jump"),
        (lambda: pf.Flow(pf.SDE(lambda t, x: x, 1.0, low=0), Kalman()), "low and high need"),
        (lambda: linear(family=Kalman())([[0.0]], [0.0], prior=pf.Prior([[0], [1]], 1, weights=[1, 1])), "a mixture"),
    ],
)
def test_an_ability_that_it_lacks_is_refused(use, message):
    with pytest.raises(ValueError, match=message):
        use()


def test_a_family_is_compiled_only_if_it_says_that_it_may_be():
    with pytest.warns(pf.FilterWarning, match="does not set `compiles = True`"):
        linear(family=Kalman()).compile()([[0.0]], [0.0])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_program_or_a_cast_is_not_reused_after_a_change(grid, dtype):
    class Paced(type(grid)):
        def rate(self, *arguments):
            return self.pace(super().rate(*arguments)) * self.factor

    def std(family):
        model = linear(family=family, solver=pf.Solver("euler", steps=40)).compile()
        return model(torch.full((1, 1), NAN, dtype=dtype), [0.2], t0=0, prior=pf.Prior([0.0], 1.0)).std

    family = Paced(-4, 4, 40)
    for family.pace, family.factor, time in (
        (torch.positive, 1, 0.2),
        (torch.positive, 2, 0.4),
        (torch.zeros_like, 2, 0),
    ):
        close(std(family), linear()([[NAN]], [time], t0=0, prior=pf.Prior([0.0], 1.0)).std, 0.01)


@pytest.mark.parametrize("method", ["start", "propagate", "update"])
def test_a_result_of_the_wrong_shape_is_named(method):
    family, original = Kalman(), getattr(Kalman(), method)
    spoil = {"update": lambda found: (found[0], found[1][:, None])}.get(method, lambda found: found[..., :1])
    setattr(family, method, lambda *arguments: spoil(original(*arguments)))
    with pytest.raises(ValueError, match=f"{method} must give shape"):
        linear(family=family)(*ragged(1))


def test_a_plot_names_what_the_distribution_lacks(grid):
    with pytest.raises(ValueError, match="needs `quantile`"):
        pf.plot_states(linear(family=grid)([[0.0]], [0.0]))
