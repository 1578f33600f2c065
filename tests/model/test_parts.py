import pytest
import torch
from torch import nn

import torchpf as pf
from tests.support import NAN, close


def same(t, x):
    return x


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pf.Positive([1.0, 0.0]), r"positive and finite, but entry \[1\] is 0"),
        (lambda: pf.Prior([0.0, 0.0], [1.0, -1.0]), r"prior's std must be finite and at least 0"),
        (lambda: pf.Prior([0.0, NAN], 1.0), r"prior's mean must be finite"),
        (lambda: pf.Prior([0.0, 0.0], [1.0, 1.0, 1.0]), r"does not fit its mean"),
        (lambda: pf.Prior([0.0]), "exactly one of std and cov"),
        (lambda: pf.Prior([0, 0], cov=[[[1, 0], [0, 1]], [[1, 2], [2, 1]]]), "definite, but is not for sequence 1"),
        (lambda: pf.GaussianSensor(same, -1.0), "sensor's std must be positive"),
        (lambda: pf.GaussianSensor(same, cov=[[1.0, 0.5], [0.0, 1.0]]), "symmetric"),
        (lambda: pf.SDE(same, -1.0), "non-negative"),
        (lambda: pf.SDE(1.0, 1.0), "drift must be a callable"),
        (lambda: pf.Solver("rk45"), "method must be one of"),
        (lambda: pf.Solver(steps=0), "steps must be an integer"),
        (lambda: pf.Solver(rtol=-1), "rtol"),
    ],
)
def test_a_bad_part_is_refused_by_name(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_parameters_are_registered_and_plain_tensors_keep_their_graph():
    source = torch.tensor(0.3, requires_grad=True)
    sensor = pf.GaussianSensor(same, pf.Positive(1.0))
    model = pf.ProjectionFilter(pf.SDE(same, source.exp()), sensor, pf.Prior(nn.Parameter(torch.zeros(1)), 1.0))
    assert {name for name, _ in model.named_parameters()} == {"sensor.std.log_value", "prior.mean"}
    model(torch.ones(2, 1), [0.0, 1.0]).log_likelihood.backward()
    assert source.grad != 0


def test_natural_parameters_give_their_density_or_the_nearest_one():
    precision, mean = torch.tensor([[2.0, 0.6], [0.6, 1.0]]), torch.tensor([1.0, -2.0])
    prior = pf.Prior.from_natural(precision @ mean, torch.tensor([-1.0, -0.6, -0.5]))
    close(prior.mean, mean, 1e-10)
    close(prior.cov, precision.inverse(), 1e-10)
    wild = pf.Prior.from_natural(torch.randn(5, 2), torch.randn(5, 3))
    assert torch.linalg.eigvalsh(wild.cov).min() > 0
