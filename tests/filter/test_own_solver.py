"""A solver that is added to the table works with ragged batches, gradients and the compiled path."""

import functools
from typing import NamedTuple

import pytest
import torch

import torchpf as pf
from tests.support import TIGHT, close, gradients, ragged, well
from torchpf._compiler.control import attempt, repeat, select
from torchpf._solvers.fixed import FixedSteps
from torchpf._solvers.method import Belief, Method
from torchpf._solvers.runge_kutta import Tableau
from torchpf._solvers.settings import METHODS


class Trial(NamedTuple):
    error: torch.Tensor  # over what is allowed
    density: torch.Tensor


class Progress(NamedTuple):
    belief: Belief
    position: torch.Tensor  # this and the step are fractions of the interval
    step: torch.Tensor
    trials: torch.Tensor


class HeunEuler(Method):
    """Heun's method, whose difference from Euler's estimates its error."""

    adaptive = True

    def propagate(self, prepared, start, interval):
        zero = torch.zeros_like(interval.length)
        progress = Progress(Belief(start.density, zero.long()), zero, zero + 1, zero)
        return repeat(zero == 0, functools.partial(self.advance, *prepared), progress, interval).belief

    def advance(self, equation, settings, progress, interval):
        density, position = progress.belief.density, progress.position.detach()
        step, given = progress.step.detach().minimum(1 - position), (density, position, interval)
        trial = attempt(step > 0, functools.partial(self.trial, equation, settings), Trial(step, density), step, *given)
        accepted = trial.error <= 1
        done = accepted & (step == 1 - position)
        status = (~done & (progress.trials >= settings.max_steps)) * int(pf.Status.TOO_MANY_STEPS)
        belief, following = Belief(select(accepted, trial.density, density), status), 0.9 * trial.error.detach() ** -0.5
        after = Progress(belief, position + accepted * step, step * following.clamp(0.2, 5), progress.trials + 1)
        return ~done & (status == 0), after

    def trial(self, equation, settings, step, density, position, interval):
        duration = (step * interval.length).unsqueeze(-1).to(density)
        first = equation.rate(interval.at(position), density)
        second = equation.rate(interval.at(position + step), density + duration * first)
        after = density + duration * (first + second) / 2
        with torch.no_grad():
            allowed = equation.family.tolerance(density, after, settings.rtol, settings.atol)
            error = (duration * (second - first) / 2 / allowed).abs().amax(-1).double()
        return Trial(torch.where(error < torch.inf, error, torch.inf), after)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("method", [HeunEuler(), FixedSteps(Tableau([1], [1 / 2, 1 / 2]))])
def test_it_gives_the_default_solvers_results(method, compiled, monkeypatch):
    monkeypatch.setitem(METHODS, "heun", method)
    model, exact, (y, t) = well(solver=pf.Solver("heun", rtol=1e-3, steps=12)), well(solver=TIGHT), ragged(1, (4, 2))
    found, expected = (model.compile() if compiled else model)(y, t), exact(y, t)
    close(found.mean, expected.mean, 2e-3)
    close(gradients(found.log_likelihood.sum(), model), gradients(expected.log_likelihood.sum(), exact), 5e-3)
