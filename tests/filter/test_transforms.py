"""The filter under `torch.func`, pytrees and export, and recomputation while the model changes."""

import pytest
import torch
from torch import nn
from torch.func import functional_call, grad, hessian, jacfwd, vmap
from torch.utils import _pytree as pytree

import torchpf as pf
from tests.support import FIXED, close, gradients, ragged, well

DEPTH = torch.tensor(1.3, dtype=torch.float64)


def likelihood(model, y, t, **keywords):
    return lambda depth: functional_call(model, {"sde.drift.depth": depth}, (y, t), keywords).log_likelihood.sum()


class Decay(nn.Module):
    def __init__(self):
        super().__init__()
        self.depth = nn.Parameter(torch.tensor(0.5))

    def forward(self, t, x):
        return -self.depth * x


@pytest.mark.parametrize("way", ["default", "linear", "compiled", "dopri5", "rk4", "checkpoint"])
def test_derivatives_of_any_order_in_either_mode(way):
    solver = {"dopri5": pf.Solver("dopri5"), "rk4": FIXED, "checkpoint": pf.Solver(checkpoint=2)}.get(way, pf.Solver())
    model, (y, t) = well(solver=solver), ragged(1, (4, 2))
    model.sde.drift = Decay() if way == "linear" else model.sde.drift
    loss = likelihood(model.compile() if way == "compiled" else model, y, t)
    model.solver, h = pf.Solver("rk4", steps=24), 0.02
    a, b, c, d, e = (loss(DEPTH + k * h).item() for k in range(-2, 3))
    model.solver = solver
    for derivative, expected in (
        (grad(loss), (a - 8 * b + 8 * d - e) / (12 * h)),
        (jacfwd(loss), (a - 8 * b + 8 * d - e) / (12 * h)),
        (hessian(loss), (b - 2 * c + d) / h**2),
        (grad(grad(grad(loss))), (e - 2 * d + 2 * b - a) / (2 * h**3)),
    ):
        close(derivative(DEPTH), expected, 2e-3)


def test_vmap_over_parameters_and_over_data_with_fixed_steps():
    model, (y, t), depths = well(solver=FIXED), ragged(1), torch.tensor([0.5, 1.5])
    loss = likelihood(model, y, t)
    close(vmap(grad(loss))(depths), torch.stack([grad(loss)(depth) for depth in depths]), 1e-12)
    mapped, whole = vmap(model)(y, t), model(y, t)
    close(mapped.mean, whole.mean, 1e-12)
    close(mapped.state.density, whole.state.density, 1e-12)
    close(mapped.prediction.mean, whole.prediction.mean, 1e-12)


def test_under_vmap_a_failure_and_a_bad_argument_still_show():
    model, y, t, inputs = well(solver=FIXED), torch.ones(2, 2, 1), torch.arange(2.0), torch.tensor([[0.0], [200.0]])
    mapped = vmap(lambda y, inputs: model(y, t, inputs=inputs))
    with pytest.raises(pf.FilterError):
        mapped(y, inputs)
    with pytest.raises(ValueError, match="out of range"):
        mapped(y / 0, inputs)
    model.on_failure = "mask"
    out = mapped(y, inputs)
    assert (out.status.tolist(), out.log_likelihood[1]) == ([0, pf.Status.NON_FINITE_STEP], 0)


@pytest.mark.parametrize("options", [{}, {"solver": pf.Solver("dopri5")}, {"family": "gram", "solver": FIXED}])
def test_vmap_says_what_to_use_otherwise(options):
    with pytest.raises(RuntimeError, match="Use fixed steps"):
        vmap(likelihood(well(**options), *ragged(1)))(torch.tensor([0.5, 1.5]))


def test_outputs_and_states_are_pytrees():
    model, (y, t) = well(), ragged(1)
    out = model(y, t, inputs=torch.zeros(3, 1))
    assert out.innovations.requires_grad
    plain = pytree.tree_map(torch.Tensor.detach, out)
    assert not any(x.requires_grad for x in pytree.tree_leaves(plain))
    close(plain.innovations, out.innovations, 0)
    both = pytree.tree_map(
        lambda *parts: torch.cat(parts), *(model(y[i : i + 1], t[i : i + 1]).state for i in range(3))
    )
    close(model.forecast(both, [9.0]).mean, model.forecast(model(y, t).state, [9.0]).mean, 1e-12)
    assert len(pytree.tree_leaves(model.smooth(y, t))) == 5


@pytest.mark.parametrize("on_failure", ["raise", "mask"])
def test_a_failure_shows_after_export(on_failure):
    class Scored(nn.Module):
        def __init__(self):
            super().__init__()
            self.filter = well(solver=pf.Solver("euler", steps=2), on_failure=on_failure)

        def forward(self, y, t, inputs):
            out = self.filter(y, t, inputs=inputs)
            return out.log_likelihood, out.status

    model, y, t, inputs = Scored(), torch.randn(2, 2, 1), torch.tensor([0, 0.1]), torch.zeros(2, 1)
    exported, spoiled = torch.export.export(model, (y, t, inputs)).module(), torch.tensor([[0.0], [200.0]])
    close(exported(y, t, inputs)[0], model(y, t, inputs)[0], 1e-12)
    with pytest.raises(RuntimeError, match="out of range"):
        exported(y, -t, inputs)
    if on_failure == "mask":
        assert exported(y, t, spoiled)[1].tolist() == [0, pf.Status.NON_FINITE_STEP]
    else:
        with pytest.raises(RuntimeError, match="failed on a sequence"):
            exported(y, t, spoiled)


RECOMPUTING = pytest.mark.parametrize("options", [{"adjoint": True}, {"checkpoint": 2}])


@RECOMPUTING
@pytest.mark.parametrize("compiled", [False, True])
def test_recomputation_gives_the_gradient_of_what_ran_forward(options, compiled):
    (y, t), model, depth = ragged(1), well(solver=pf.Solver(**options)), DEPTH.clone().requires_grad_()
    loss = likelihood(model.compile() if compiled else model, y, t)(depth)
    close(torch.autograd.grad(loss, depth)[0], grad(likelihood(well(), y, t))(DEPTH), 1e-10)

    loss, before, plain = model(y, t).log_likelihood.sum(), model.sde.drift.depth, well()
    model.sde.drift.depth = after = nn.Parameter(torch.tensor(3.0))
    close(torch.autograd.grad(loss, before)[0], gradients(plain(y, t).log_likelihood.sum(), plain)[0], 1e-10)
    assert model.sde.drift.depth is after


@RECOMPUTING
@pytest.mark.parametrize("change", ["another number", "an equal tensor", "in place"])
def test_recomputation_refuses_a_change_that_it_cannot_undo(options, change):
    read, model = [torch.tensor(1.0, requires_grad=True), 1.0], well(solver=pf.Solver(**options))
    model.sde = pf.SDE(lambda t, x: -read[0] * read[1] * x, 0.5)
    loss = model(*ragged(1)).log_likelihood.sum()
    if change == "in place":
        read[0].data += 0.01
    else:
        read[:] = (read[0], 1.01) if change == "another number" else (torch.tensor(1.0, requires_grad=True), 1.0)
    with pytest.raises(RuntimeError, match="changed since the forward pass"):
        loss.backward()
