"""A fit tapes one evaluation and replays it. That must never change a result."""

from typing import NamedTuple

import pytest
import torch
from torch import nn

import torchpf as pf
from tests.support import Linear, ragged
from torchpf._execution.replay import Replayed


class Result(NamedTuple):
    value: torch.Tensor
    label: str


class StraightThrough(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.round()

    @staticmethod
    def backward(ctx, grad):
        return grad


def overwritten(p):
    whole = torch.zeros(4)
    view = whole[1:]
    whole[:3] = p
    return view.square().sum()


def written_through_a_view(p):
    whole = p.exp() + 1
    whole[1:].mul_(p[:2].detach())
    return whole.square().sum()


def changed_afterwards(p):
    factor = torch.ones(3)
    first = p + factor
    return (first * factor.add_(1)).sum()


FUNCTIONS = {
    "plain": lambda p: (p.exp() * torch.arange(3.0)).sum(),
    "branch": lambda p: p.sum() if p[0] > 0 else p.prod(),
    "number": lambda p: p.sum() * p[1].item(),
    "list": lambda p: p.sum() * p.tolist()[1],
    "numpy": lambda p: p.sum() * float(p.detach().numpy()[1]),
    "data": lambda p: (p * p.data).sum(),
    "length": lambda p: p.sum() * len(p[p > 0]),
    "detached": lambda p: (p * p.detach()).sum(),
    "no gradient": lambda p: (p * torch.no_grad()(torch.exp)(p)).sum(),
    "own gradient": lambda p: (StraightThrough.apply(p) + p).square().sum(),
    "in place": overwritten,
    "through a view": written_through_a_view,
    "changed afterwards": changed_afterwards,
    "random": lambda p: (p * torch.rand(3)).sum(),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_replay_equals_the_function_in_value_and_gradient(name):
    p, function = nn.Parameter(torch.zeros(3)), FUNCTIONS[name]
    replayed = Replayed(lambda: Result(function(p), "same"))
    for seed, values in enumerate(3 * torch.randn(8, 3)):
        p.data.copy_(values)
        torch.manual_seed(seed)
        found, label = replayed()
        torch.manual_seed(seed)
        right = function(p)
        assert (found, label) == (right, "same")
        assert torch.equal(*(torch.autograd.grad(value, p)[0] for value in (found, right)))


class Counted(nn.Module):
    """Its count is out of the sight of `fit`, which does not replay a model that changes its own attributes."""

    calls = 0

    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(3, 3)

    def forward(self, t, x):
        Counted.calls += 1
        return 0.1 * self.layer(x) - x


class Around(nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, *data):
        return self.model(*data)


def learnable():
    torch.manual_seed(1)
    sensor, prior = Linear.random().model().sensor, pf.Prior(nn.Parameter(torch.zeros(3)), pf.Positive(1.0))
    return pf.ProjectionFilter(pf.SDE(Counted(), pf.Positive(0.5)), sensor, prior)


def test_a_fit_records_the_drift_a_few_times_and_ends_as_if_it_had_each_time():
    data, options = ragged(), {"steps": 30, "optimizer": "adam", "compile": True, "progress": False, "check": False}
    each_time = pf.fit(Around(learnable()), *data, **options)
    Counted.calls = 0
    assert pf.fit(learnable(), *data, **options) == each_time
    assert Counted.calls <= 3


def test_a_function_that_counts_its_own_calls_goes_on_being_called():
    calls = []

    def drift(t, x):
        calls.append(None)
        return -x

    model = learnable()
    model.sde = pf.SDE(drift, pf.Positive(0.5))
    pf.fit(model, *ragged(), steps=30, optimizer="adam", compile=True, progress=False, check=False)
    assert len(calls) >= 30
