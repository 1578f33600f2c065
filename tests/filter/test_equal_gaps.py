"""A linear model finds one transition for all its equal gaps."""

import pytest
import torch
from torch import nn

import torchpf as pf
from tests.support import Linear, close, gradients, well
from torchpf._execution.recompute import recomputed
from torchpf._execution.runners import Runner
from torchpf._solvers.default import linear


@pytest.fixture
def transitions(monkeypatch):
    """How many the eager filter has worked out."""
    counts, original = [], linear.transition
    monkeypatch.setattr(linear, "transition", lambda *given: counts.append(len(given[1])) or original(*given))
    return counts


def times(steps=80):
    gaps = torch.full((steps,), 0.1)
    gaps[[5, 17]] = torch.tensor([0.37, 0.0])
    return gaps.cumsum(0)


def test_equal_gaps_among_others_give_the_kalman_filter(transitions):
    problem, t, y = Linear.random(), times(), torch.randn(80, 2)
    log_likelihood, mean, covariance, *_ = problem.kalman(y, t)
    out = problem.model(pf.Solver())(y, t, t0=0.0)
    assert sum(transitions) == 2
    for found, right in ((out.step_log_likelihood, log_likelihood), (out.mean, mean), (out.covariance, covariance)):
        close(found, right, 1e-11)


def test_a_whole_compiled_call_can_be_run_again_in_the_backward_pass():
    """A population does that with each part of a large batch."""
    model, y = well(), torch.randn(20, 80, 1)
    model.sde = pf.SDE(lambda t, x: -x, model.sde.diffusion)
    model.compile()
    with Runner(model).active():
        again = recomputed(lambda y: model(y, times()).log_likelihood.sum(), y)
    close(gradients(again, model), gradients(model(y, times()).log_likelihood.sum(), model), 1e-12)


DRIFTS = {
    "driven": lambda w, t, x, u: w[0] * x.roll(1, -1) - x + w[1] * u + 0.3 * t,
    "slope by the input": lambda w, t, x, u: (w[1] * u - w[0]) * x,
}


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(
    ("name", "hold"), [("driven", "constant"), ("driven", "linear"), ("slope by the input", "constant")]
)
def test_gradients_are_those_of_a_transition_for_each_gap(name, hold, compiled, monkeypatch):
    """The input's weight is zero, so the slopes are equal even where they depend on it."""
    w, u, y = nn.Parameter(torch.tensor([0.4, 0.0])), torch.randn(2, 80, 1, requires_grad=True), torch.randn(2, 80, 1)
    sde = pf.SDE(lambda *given: DRIFTS[name](w, *given), noise := pf.Positive(0.5))
    model = pf.ProjectionFilter(sde, pf.GaussianSensor(lambda t, x, u: x[..., :1], 0.3), pf.Prior([1, 0], 1), hold=hold)

    def results():
        total = model(y, times(), inputs=u).log_likelihood.sum()
        return torch.cat([x.flatten() for x in (total, *torch.autograd.grad(total, [w, u, noise.log_value]))])

    with monkeypatch.context() as patch:
        patch.setattr(linear, "usual_gap", lambda *_, **__: None)
        right = results()
    model = model.compile() if compiled else model
    close(results(), right, 1e-10)
