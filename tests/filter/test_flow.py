"""`model.flow` is the propagation: one module, which the named solvers integrate."""

import copy

import pytest
import torch

import torchpf as pf
from tests.support import FAMILIES, NAN, close, gradients, ragged, well

NAMED = ["dopri5", "dopri8", "bosh3", "adaptive_heun", "euler", "covariance_euler", "midpoint", "rk4"]


def halved(model):
    """The same model on a clock that runs half as fast."""
    model.flow.register_forward_hook(lambda module, arguments, rate: rate / 2)
    return model


def test_it_is_one_module_outside_the_state_dict():
    model = well()
    flow = model.flow
    model(*ragged(1))
    assert model.flow is flow
    assert list(model.state_dict()) == ["sde.drift.depth", "sde.diffusion.log_value", "sensor.std.log_value", *(
        f"prior.{key}" for key in model.prior.state_dict()
    )]  # fmt: skip
    assert {id(p) for p in flow.parameters()} == {id(p) for p in model.sde.parameters()}


def test_it_follows_the_parts_that_are_replaced_and_a_copy_has_its_own():
    model = halved(well(solver=pf.Solver("euler", steps=1)))
    flow, twin = model.flow, copy.deepcopy(model)
    model.sde = pf.SDE(lambda t, x: 1 + 0 * x, 0.1, low=-5.0)
    assert model.flow is flow
    assert flow.sde is model.sde
    close(model([[NAN]], [1.0], t0=0).mean, [[0.7]], 1e-12)
    assert twin.flow is not flow
    assert twin.flow.sde is twin.sde


@pytest.mark.parametrize("method", NAMED)
def test_every_named_solver_integrates_it(method):
    solver, (y, t) = pf.Solver(method, rtol=1e-6, atol=1e-6, steps=4), ragged(1, (4, 2))
    hooked, plain = halved(well(solver=solver)), well(solver=solver)
    found, expected = hooked(y, t / 4), plain(y, t / 8)
    close(found.mean, expected.mean, 1e-9)
    close(gradients(found.log_likelihood.sum(), hooked), gradients(expected.log_likelihood.sum(), plain), 1e-8)


@pytest.mark.parametrize("family", FAMILIES)
def test_its_hooks_fire_in_every_family(family):
    model, times = well(family, solver=pf.Solver("dopri5")), []
    model.flow.register_forward_pre_hook(lambda module, arguments: times.append(arguments[0].max().item()))
    model([[0.3], [0.1]], [1.0, 1.05])
    assert (min(times), max(times)) == pytest.approx((1, 1.05))


def test_compiling_does_not_drop_a_hook():
    solver, (y, t) = pf.Solver("rk4"), ragged(1)
    with pytest.warns(pf.FilterWarning, match="model.flow has hooks"):
        found = halved(well(solver=solver)).compile()(y, t)
    close(found.mean, well(solver=solver)(y, t / 2).mean, 1e-12)


@pytest.mark.parametrize("family", ["gaussian", "mixture"])
def test_the_default_solver_says_that_it_leaves_hooks_out(family):
    with pytest.warns(pf.FilterWarning, match="does not call model.flow"):
        halved(well(family))([[0.3], [0.1]], [1.0, 1.1])


def test_float32_data_reach_the_model_in_float32():
    model, seen = well(solver=pf.Solver("rk4")).float(), set()
    model.sde.drift.register_forward_hook(lambda module, arguments, _: seen.add(arguments[1].dtype))
    model(torch.zeros(2, 1, dtype=torch.float32), [0.0, 0.1])
    assert seen == {torch.float32}
