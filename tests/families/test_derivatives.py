import pytest
import torch
from torch.func import grad, jacfwd, jacrev

import torchpf as pf
from tests.support import close
from torchpf._algebra.frame import Frame
from torchpf._model.calling import Reading, When
from torchpf._model.likelihood import Likelihood

# Forward mode loads torch's own scripted decompositions.
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script")


def two_updates(scale):
    """The second reading sees the fitted shape, and so the derivatives of the fit."""
    family = pf.GramFamily(1)

    def total(p):
        sensor = Likelihood(lambda t, x: torch.distributions.StudentT(4.0, x + p[0] * x**2, p[1] * scale), 1)
        density, total = family.start(Frame.of(p[None, :1], torch.ones(1, 1, 1))), 0
        for y in (0.6, 0.6 + scale):
            reading = Reading(When(torch.zeros(1), None), torch.tensor([[y]]), torch.tensor([[True]]))
            density, log_evidence, _ = family.update(sensor, reading, density)
            total = total + log_evidence.sum()
        return total

    return total


def differences(function, p, step=1e-4):
    return torch.stack([function(p + e) - function(p - e) for e in step * torch.eye(len(p))], -1) / (2 * step)


@pytest.mark.parametrize("scale", [0.8, 0.05])
def test_every_mode_gives_the_first_two_derivatives(scale):
    total, p = two_updates(scale), torch.tensor([0.3, 1.0])
    close(jacfwd(total)(p), grad(total)(p), 1e-8)
    close(grad(total)(p), differences(total, p), 1e-3)
    hessian = torch.autograd.functional.hessian(total, p)
    close(hessian, differences(grad(total), p), 2e-3)
    for outer, inner in [(jacfwd, jacrev), (jacrev, jacfwd), (jacfwd, jacfwd)]:
        close(outer(inner(total))(p), hessian, 1e-6)


def test_the_third_derivative_is_right():
    second, p = jacrev(jacrev(two_updates(0.8))), torch.tensor([0.3, 1.0])
    close(jacrev(second)(p), differences(second, p), 5e-3)
