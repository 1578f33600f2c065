import math

import pytest
import torch
import torchdiffeq
from torch import nn

import torchpf as pf
from tests.support import FAMILIES, FIXED, NAN, TIGHT, Linear, close, gradients, ragged, well


@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("midpoint", 2), ("rk4", 4)])
def test_a_fixed_method_is_torchdiffeqs_and_has_its_order(method, order):
    model = well()
    model.sde = pf.SDE(lambda t, x: (3 * t).sin() - x**3, 0.5)

    def end(solver):
        model.solver = solver
        return model([[NAN]], [1.0], t0=0).state.density

    path = torchdiffeq.odeint(model.flow, model.flow.initial(model.prior), torch.linspace(0, 1, 9), method=method)
    close(end(pf.Solver(method, steps=8)), path[-1], 1e-12)
    coarse, fine = ((end(pf.Solver(method, steps=n)) - end(TIGHT)).norm() for n in (32, 64))
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.2)


def test_covariance_euler_is_eulers_step_on_the_moment_equations():
    linear, h = Linear.random(), 0.1
    out = linear.model(pf.Solver("covariance_euler", steps=1))([[NAN, NAN]], [h], t0=0)
    A, G, cov = linear.A, linear.G, linear.cov
    close(out.mean[0], linear.mean + h * A @ linear.mean, 1e-12)
    close(out.covariance[0], cov + h * (A @ cov + cov @ A.T + G @ G.T), 1e-12)


@pytest.mark.parametrize("family", [family for family in FAMILIES if family != "mixture"])
@torch.no_grad()
def test_covariance_euler_has_order_one_in_every_family(family):
    settled = well(family)([[NAN]], [0.05], t0=0).state  # an SOS density leaves a Gaussian too fast to show an order
    solvers = pf.Solver(rtol=1e-8, atol=1e-8), *(pf.Solver("covariance_euler", steps=n) for n in (64, 128))
    exact, coarse, fine = (well(family, solver=s)([[NAN]], [0.1], state=settled).state.density for s in solvers)
    assert math.log2((coarse - exact).norm() / (fine - exact).norm()) == pytest.approx(1, abs=0.05)


def test_covariance_euler_crosses_from_a_sharp_density_and_reports_a_step_that_is_too_long():
    model = well(solver=pf.Solver("covariance_euler", steps=1))
    model.sde = pf.SDE(lambda t, x: -x, 2.0)
    close(model([[NAN]], [0.25], t0=0, prior=pf.Prior([0.0], 1e-6)).std, [[1.0]], 1e-10)
    with pytest.raises(pf.FilterError, match="too long"):
        model([[NAN]], [1.0], t0=0, prior=pf.Prior([0.0], 10.0))


def test_the_drift_is_never_asked_beyond_the_interval():
    model, times = well(), []
    model.sde = pf.SDE(lambda t, x: times.append(t.max().item()) or -0.01 * x, 0.1)
    model(torch.ones(2, 1), [5.0, 6.0])
    assert min(times) == 5
    assert max(times) == pytest.approx(6, abs=1e-12)


def test_a_trial_step_into_nan_is_only_retried():
    model = well()
    model.sde = pf.SDE(lambda t, x: -20 * (x + 2).log(), 0.1)
    close(model([[NAN]], [5.0], t0=0).mean, [[-1.0]], 1e-3)


@pytest.mark.parametrize(
    ("drift", "solver", "status", "most_calls"),
    [
        (lambda x: 1 + x**2, pf.Solver(), "DIVERGED", 5000),
        (lambda x: 1 + x**2, pf.Solver("dopri5"), "DIVERGED", 5000),
        (lambda x: -1e9 * x, pf.Solver("dopri5"), "TOO_MANY_STEPS", 5000),
        (lambda x: -100 * x, pf.Solver("dopri5", max_steps=10), "TOO_MANY_STEPS", 100),
        (lambda x: -100 * x**3, pf.Solver(max_steps=10), "TOO_MANY_STEPS", 100),
        (lambda x: x * NAN, pf.Solver("dopri5"), "NON_FINITE_FLOW", 2),
        (lambda x: x * NAN, pf.Solver(), "NON_FINITE_FLOW", 2),
        (lambda x: x.sin() * NAN, pf.Solver(), "NON_FINITE_FLOW", 2),
        (lambda x: 1e3 * x, pf.Solver(), "DIVERGED", 2),
        (lambda x: -1e3 * x, pf.Solver("rk4"), "NON_FINITE_STEP", 9),
    ],
)
def test_a_solver_that_cannot_finish_says_where_and_what_to_try(drift, solver, status, most_calls):
    model, calls = well(solver=solver), []
    model.sde = pf.SDE(lambda t, x: calls.append(1) or drift(x), 0.1)
    with (
        torch.no_grad(),
        pytest.raises(pf.FilterError, match=r"sequence 1 at step 1, in .* t = 2 to 7\. .*[Tt]ry") as caught,
    ):
        model(torch.ones(2, 2, 1), [[2, 2], [2, 7]])
    assert (caught.value.sequence, caught.value.step, caught.value.status.name) == (1, 1, status)
    assert len(calls) <= most_calls  # of which one is to watch what the drift does


@pytest.mark.parametrize(("family", "solver"), [("gaussian", FIXED), *((family, pf.Solver()) for family in FAMILIES)])
def test_a_masked_failure_leaves_the_others_exactly_as_without_it(family, solver):
    model, (y, t) = well(family, solver=solver, on_failure="mask"), ragged(1, (4, 4, 2))
    y, inputs = y / 2, torch.zeros(3, 4, 1)
    inputs[1, 1] = 200
    with pytest.warns(pf.FilterWarning, match="1 of 3 sequences failed") as caught:
        out = model(y, t, inputs=inputs)
    rest = model(y[::2], t[::2], inputs=inputs[::2])
    assert len(caught) == 1
    assert (out.status != 0).tolist() == [False, True, False]
    assert list(out.reasons) == [1]
    assert out.log_likelihood[1] == 0
    assert out.mean[1, :, 0].isnan().tolist() == [False, False, True, True]
    close(out.mean[::2], rest.mean, 1e-12)
    losses = (o.log_likelihood.sum() + o.mean.nansum() for o in (out, rest))
    close(*(gradients(loss, model) for loss in losses), 1e-10)
    later = model.forecast(out.state, t.nan_to_num(0).amax(1, keepdim=True) + 0.01)
    assert later.mean[:, 0, 0].isnan().tolist() == [False, True, False]
    with pytest.raises(ValueError, match="Sequence 1 of state has failed"):
        well(family).forecast(out.state, [9.0])


def test_a_batch_that_fails_entirely_still_has_gradients_of_zero():
    model = well(on_failure="mask")
    with pytest.warns(pf.FilterWarning):
        out = model(torch.ones(2, 1), [0.0, 1.0], inputs=[200.0])
    assert (gradients(out.log_likelihood, model) == 0).all()


@pytest.mark.parametrize("family", ["gaussian", "gram"])
@pytest.mark.parametrize(
    "options",
    [
        {"adjoint": True},
        {"checkpoint": True},
        {"checkpoint": 3, "adjoint": True},
        {"method": "rk4", "steps": 8, "checkpoint": 2},
    ],
)
def test_recomputed_gradients_reach_everything_that_plain_ones_do(family, options):
    (y, t), encoder, facts = ragged(1, (5, 3)), nn.Linear(2, 3), torch.randn(2, 2)
    y, t = (y / 2).requires_grad_(), t.requires_grad_()
    model = well(family)
    drift = model.sde.drift

    def run(solver):
        code = encoder(facts)
        captured = code[0, 2].exp()
        model.solver, model.sde = solver, pf.SDE(lambda t, x, u: drift(t, x, u) - captured * x, model.sde.diffusion)
        out = model(y, t, inputs=code[:, :1], prior=pf.Prior(code[:, 1:2], 0.5), t0=0)
        return gradients(
            out.log_likelihood.sum() + out.mean.sum(), model, *drift.parameters(), *encoder.parameters(), y, t
        )

    plain = pf.Solver(**options | {"adjoint": False, "checkpoint": False})
    close(run(pf.Solver(**options)), run(plain), 1e-10)


def test_recomputation_replays_dropout():
    def run(**options):
        torch.manual_seed(1)
        model = well(solver=pf.Solver("euler", **options))
        model.sde = pf.SDE(lambda t, x: -nn.functional.dropout(x, 0.3), model.sde.diffusion)
        return gradients(model(torch.ones(6, 1), torch.arange(6) / 10).log_likelihood, model)

    close(run(checkpoint=2), run(), 1e-12)


def test_checkpointing_keeps_a_small_part_of_the_graph():
    def nodes(**options):
        model = well(solver=pf.Solver("rk4", **options))
        seen, pending = set(), [model(torch.ones(25, 1), torch.arange(25) / 10).log_likelihood.grad_fn]
        while pending:
            fresh = {node for node, _ in pending.pop().next_functions if node is not None} - seen
            seen |= fresh
            pending += fresh
        return len(seen)

    assert nodes(checkpoint=True) < nodes() / 50
