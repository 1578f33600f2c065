"""`at=` gives the moments at any times, and changes nothing else."""

import math

import pandas as pd
import pytest
import torch
from torch.utils._pytree import tree_map

import torchpf as pf
from tests.filter import test_doses as doses
from tests.support import NAN, well


def model_with_inputs(**options):
    sde = pf.SDE(lambda t, x, u: u[..., :1] - x, 0.5, jump=lambda t, x, u: x + u[..., 1:], breaks=[0.7, 2.9])
    return pf.ProjectionFilter(sde, pf.GaussianSensor(lambda t, x, u: x, 0.3), pf.Prior([0.2], 1.0), **options)


def ragged():
    t = torch.tensor([[0.0, 0.5, 1.2, 2.5], [0.1, 0.9, 0.9, NAN], [NAN] * 4])
    return torch.randn(3, 4, 1), t, torch.randn(3, 4, 2)


def by_hand(y, t, inputs, at, hold):
    """One sequence with a row for each time, in which the forcing goes on and the jump is by zero."""
    y, inputs, t = y[~t.isnan()], inputs[~t.isnan()], t[~t.isnan()]
    before = torch.searchsorted(t, at) - 1
    after = (before + 1).clamp(max=len(t) - 1)
    share = ((at - t[before]) / (t[after] - t[before])).nan_to_num(0, 0) * (hold == "linear")
    forcing = inputs[before, 0].lerp(inputs[after, 0], share)
    times, order = torch.cat([t, at]).sort(stable=True)
    inputs = torch.cat([inputs, torch.stack([forcing, 0 * forcing], -1)])[order]
    return torch.cat([y, NAN * at[:, None]])[order], times, inputs, order.argsort()[len(t) :]


@pytest.mark.parametrize(
    "options", [{}, {"hold": "linear"}, {"components": 2}, {"degree": 4}, {"solver": pf.Solver("rk4", steps=3)}]
)
def test_times_between_and_past_the_readings_are_rows_with_no_reading_jump_or_new_input(options):
    model, (y, t, inputs) = model_with_inputs(**options), ragged()
    at = torch.tensor([2.0, 0.3, 3.3, 0.8])
    tolerance = 1e-2 if "degree" in options else 1e-4  # that smoother is off by 2% in a deviation, either way
    for method in (model, model.smooth):
        out = method(y, t, inputs=inputs, at=at)
        assert out.t[:2].eq(at).all()
        assert out.t[2].isnan().all()
        for b in range(2):
            *rows, more, index = by_hand(y[b], t[b], inputs[b], at, model.hold)
            right = method(*rows, inputs=more)
            torch.testing.assert_close(out.mean[b], right.mean[index], atol=tolerance, rtol=0)
            torch.testing.assert_close(out.std[b], right.std[index], atol=tolerance, rtol=0)


@pytest.mark.parametrize("kind", ["eager", "compiled", "heads"])
def test_the_likelihood_the_prediction_and_the_state_stay_those_of_the_readings(kind):
    y, t, inputs = ragged()
    model = pf.FilterLayer(1, 4, heads=2, inputs=2).double().filter if kind == "heads" else model_with_inputs()
    model = model.compile() if kind == "compiled" else model
    plain, out = model(y, t, inputs=inputs), model(y, t, inputs=inputs, at=[3.0, NAN, 0.4])

    def kept(out):
        predicted = out.prediction.mean, out.prediction.quantile([0.1, 0.8]), out.prediction.cdf(y), out.innovations
        return out.step_log_likelihood, *predicted, out.state.density, out.state.time, out.state.inputs

    torch.testing.assert_close(kept(out), kept(plain), equal_nan=True)
    torch.testing.assert_close(out.mean[:, 1], plain.mean[:, -1])
    assert out.posterior.batch_shape == (3, 3)


def test_the_time_of_a_reading_gives_its_row_even_in_another_precision():
    y, t, inputs = (x[0] for x in ragged())
    model, t = model_with_inputs(), t + 0.1
    for method in (model, model.smooth):
        right = method(y, t.float(), inputs=inputs).mean
        torch.testing.assert_close(method(y, t.float(), inputs=inputs, at=t.flip(0)).mean, right.flip(0))


def test_a_stream_with_no_new_reading_is_forecast():
    model = pf.ProjectionFilter(
        pf.SDE(lambda t, x: -x, 0.5), pf.GaussianSensor(lambda t, x: x, 0.3), pf.Prior([1.0], 1.0)
    )
    state = model([[0.7]], [1.0]).state
    out = model([[NAN]], [NAN], state=state, at=[2.0, 1.0])
    torch.testing.assert_close(out.mean, model.forecast(state, [1.0, 2.0]).mean.flip(0))
    torch.testing.assert_close(out.state.density, state.density)


def test_the_gradient_in_a_time_is_the_drift():
    model = pf.ProjectionFilter(
        pf.SDE(lambda t, x: -x, 0.5), pf.GaussianSensor(lambda t, x: x, 0.3), pf.Prior([1.0], 1.0)
    )
    at = torch.tensor([1.5, 0.4], requires_grad=True)
    mean = model([[0.7], [0.2]], [0.0, 1.0], at=at).mean[:, 0]
    torch.testing.assert_close(torch.autograd.grad(mean.sum(), at)[0], -mean)


def test_a_failure_names_the_step_of_the_readings():
    sensor = pf.GaussianSensor(lambda t, x: x / (t < 1.5), 0.3)
    model = pf.ProjectionFilter(pf.SDE(lambda t, x: -x, 0.5), sensor, pf.Prior([1.0], 1.0))
    with pytest.raises(pf.FilterError, match="at step 2"):
        model([[0.7], [0.2], [0.1]], [0.0, 1.0, 2.0], at=[0.1, 0.2, 0.3])


@pytest.mark.parametrize(
    ("at", "message"), [([-1.0], "earlier t0"), ([math.inf], "infinite"), ([], "shape"), ([[1.0]] * 2, "shape")]
)
def test_bad_times_are_refused(at, message):
    y, t, inputs = ragged()
    with pytest.raises(ValueError, match=message):
        model_with_inputs()(y, t, inputs=inputs, at=at)


def test_doses_go_on_between_and_past_the_rows_and_the_state_keeps_those_to_come():
    rows = [doses.dose(0.0, ADDL=3, II=2.0), 1.0, doses.dose(2.5, RATE=20.0), 3.0]
    model, at = doses.build(doses={"lag": 0.3}), [0.1, 2.7, 4.2, 9.0]
    whole = doses.table_of([rows[0], 0.1, *rows[1:3], 2.7, rows[3], 4.2, 9.0])
    right = doses.superposed(whole, lag=(0.3, 0.3))[[1, 4, 6, 7]]
    out = doses.run(model, doses.table_of(rows), at=at)
    torch.testing.assert_close(out.mean[0], right)
    torch.testing.assert_close(doses.run(model.smooth, doses.table_of(rows), at=at).mean[0], right)
    torch.testing.assert_close(model.forecast(out.state, [9.0]).mean[0, 0], right[-1])


def test_the_output_is_a_tree_and_goes_into_plots_and_tables():
    table = pd.DataFrame({"t": [0.0, 1.0], "y": [0.3, 0.1]})
    data, model = pf.from_table(table, time="t", channels=["y"]), well()
    out = model(data.y, data.t, at=[2.0, 0.5, 1.5])
    assert not tree_map(torch.Tensor.detach, out).mean.requires_grad
    assert pf.plot_states(out).lines[0].get_xdata().tolist() == [0.5, 1.5, 2.0]
    later = data.like(pd.DataFrame({"t": [0.5, 1.5, 2.0]}), readings=False)
    found = later.to_table(model(data.y, data.t, at=later.t))
    assert found["x0_mean"].tolist() == out.mean[0, [1, 2, 0], 0].tolist()
