"""How far the default solver is from dopri5 at a tolerance of 1e-9."""

from collections.abc import Callable

import torch
from torch import Tensor

import torchpf as pf

REFERENCE = pf.Solver("dopri5", rtol=1e-9, atol=1e-9)

Evaluation = Callable[[pf.Solver], tuple[Tensor, list[Tensor]]]  # each step's log-likelihood, and the parameters


def errors(evaluate: Evaluation) -> tuple[float, float]:
    """The log-likelihood's mean absolute error a step, and the gradient's relative error in norm."""
    results = []
    for solver in (pf.Solver(), REFERENCE):
        steps, parameters = evaluate(solver)
        results.append((steps.detach(), torch.cat([x.flatten() for x in torch.autograd.grad(steps.sum(), parameters)])))
    (found, gradient), (right, right_gradient) = results
    return (found - right).abs().mean().item(), ((gradient - right_gradient).norm() / right_gradient.norm()).item()
