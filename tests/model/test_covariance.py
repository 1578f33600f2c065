"""A full covariance that is a parameter trains, and stays the covariance."""

import copy

import pytest
import torch
from torch import nn
from torch.distributions import MultivariateNormal

import torchpf as pf
from tests.support import close, python

TRUTH = torch.tensor([[0.01, 0.0095, 0], [0.0095, 0.01, -0.01], [0, -0.01, 1.0]], dtype=torch.float64)


def own(optimiser, steps, **options):
    def train(model, y, t):
        optimizer = optimiser(model.parameters(), **options)

        def closure():
            optimizer.zero_grad()
            (loss := -model(y, t).log_likelihood.mean()).backward()
            return loss

        for _ in range(steps):
            optimizer.step(closure) if optimiser is torch.optim.LBFGS else (closure(), optimizer.step())

    return train


TRAINERS = {
    "lbfgs": lambda *data: pf.fit(*data, progress=False),
    "adam": lambda *data: pf.fit(*data, optimizer="adam", progress=False),
    "own adam": own(torch.optim.Adam, 250, lr=0.05, betas=(0.9, 0.99)),
    "own lbfgs": own(torch.optim.LBFGS, 3, line_search_fn="strong_wolfe"),
}


@pytest.mark.parametrize("trainer", TRAINERS)
@pytest.mark.parametrize("part", ["sensor", "prior"])
def test_it_reaches_the_sample_covariance(part, trainer):
    y, cov = MultivariateNormal(torch.zeros(3), TRUTH).sample((200, 1)), nn.Parameter(torch.eye(3))
    sensor = pf.GaussianSensor(lambda t, x: x, **{"cov": cov} if part == "sensor" else {"std": 1e-4})
    prior = pf.Prior([0] * 3, **{"cov": cov} if part == "prior" else {"std": 1e-4})
    model, best = (
        copy.deepcopy(pf.ProjectionFilter(pf.SDE(lambda t, x: -x, 1.0), sensor, prior)),
        y[:, 0].T @ y[:, 0] / 200,
    )
    TRAINERS[trainer](model, y, [0.0])
    found = model.state_dict()[f"{part}.cov"]
    close(*(MultivariateNormal(torch.zeros(3), x).log_prob(y).mean() for x in (found, best)), 1e-3)


def test_outside_a_step_its_gradient_is_the_plain_one_and_other_parameters_are_left_alone():
    cov, other = nn.Parameter(TRUTH.clone()), nn.Parameter(torch.eye(3))
    model = pf.ProjectionFilter(
        pf.SDE(lambda t, x: -x, 1.0), pf.GaussianSensor(lambda t, x: 0 * x, cov=cov), pf.Prior([0] * 3, 1)
    )
    (other.sum() + model(torch.zeros(1, 3), [0.0]).log_likelihood).backward()
    torch.optim.SGD([cov, other], lr=0.1).step()
    close(cov.grad, -TRUTH.inverse() / 2, 1e-9)
    close(other, torch.eye(3) - 0.1, 1e-15)
    close(cov.logdet(), TRUTH.logdet() + 0.6, 1e-9)  # the gradient in each logarithm is −1


LIFETIME = """
import copy, gc, torch, torchpf as pf
from torch.optim import optimizer

def hooks():
    gc.collect()
    print(len(optimizer._global_optimizer_pre_hooks), len(optimizer._global_optimizer_post_hooks))

def build(cov):
    return pf.ProjectionFilter(pf.SDE(lambda t, x: -x, 1.0), pf.GaussianSensor(lambda t, x: x, cov=cov), prior)

prior, y = pf.Prior([0.0, 0.0], 1.0), torch.randn(8, 2, 2)
constant = build(torch.eye(2))
hooks()
for _ in range(2):
    model = build(torch.nn.Parameter(torch.eye(2)))
    pf.fit(model, y, [0.0, 1.0], steps=2, optimizer="adam", progress=False)
    cov = copy.deepcopy(model).sensor.cov
    hooks()
    del model
    hooks()
    cov.grad = torch.eye(2)
    torch.optim.SGD([cov], lr=5.0).step()
    assert torch.linalg.eigvalsh(cov).min() > 0
    del cov
    hooks()
"""


def test_one_pair_of_optimiser_hooks_lasts_as_long_as_any_learned_covariance():
    """In a process of its own, since other tests' covariances may still be alive in this one."""
    assert python("-c", LIFETIME).splitlines() == ["0 0", *["1 1", "1 1", "0 0"] * 2]
