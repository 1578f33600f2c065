import pytest
import torch

import torchpf as pf
from tests.support import FAMILIES, FIXED, NAN, Linear, close, gradients, ragged, well

FINE = pf.Solver("rk4", steps=12)


@pytest.mark.parametrize(("family", "solver"), [("gaussian", FIXED), ("gram", FINE), *((f, None) for f in FAMILIES)])
def test_a_padded_batch_gives_the_values_and_gradients_of_separate_runs(family, solver):
    model, (y, t) = well(family, solver=solver or pf.Solver(rtol=1e-8, atol=1e-8)), ragged(1, (4, 2, 1))
    y, inputs = y / 2, torch.randn(3, 4, 1)
    y[t.isnan()], inputs[t.isnan()] = torch.inf, NAN
    together = model(y, t, inputs=inputs, t0=0)
    alone = [model(y[b, :n], t[b, :n], inputs=inputs[b, :n], t0=0) for b, n in enumerate((4, 2, 1))]
    tolerance = 1e-9 if solver else 1e-5
    for b, out in enumerate(alone):
        close(together.mean[b, : len(out.mean)], out.mean, tolerance)
        close(together.mean[b, -1], out.mean[-1], tolerance)
        close(together.log_likelihood[b], out.log_likelihood, tolerance)
    total = sum(out.log_likelihood for out in alone)
    close(gradients(together.log_likelihood.sum(), model), gradients(total, model), tolerance)
    assert together.step_log_likelihood[0, 3] == 0
    assert (together.step_log_likelihood[t.isnan()] == 0).all()


def test_a_sequence_may_be_all_padding():
    out = well()(torch.ones(2, 2, 1), [[0.0, 1.0], [NAN, NAN]])
    assert out.log_likelihood[1] == 0
    close(out.mean[1], [[0.2], [0.2]], 1e-12)


@pytest.mark.parametrize(("degree", "solver"), [(2, FIXED), (2, pf.Solver(rtol=1e-9, atol=1e-9)), (4, FINE)])
def test_gradcheck_for_drift_diffusion_sensor_prior_and_times(degree, solver):
    d = 2 if degree == 2 else 1
    y, inputs = torch.tensor([[[0.3, 0.1], [NAN, 0.5]], [[-0.2, 0.4], [0.1, 0.2]]]), torch.randn(2, 2, 1)

    def run(pull, noise, gain, std, mean, spread, t, t0, inputs):
        sde = pf.SDE(lambda t, x, u: (t + u).sin() - pull * x.flip(-1).tanh(), lambda t, x, u: noise + 0.1 * x.cos())
        sensor = pf.GaussianSensor(lambda t, x, u: torch.cat([gain * x[..., :1], x[..., -1:].sin() + t], -1), std)
        out = pf.ProjectionFilter(sde, sensor, pf.Prior(mean, spread), degree, solver)(y, t, t0=t0, inputs=inputs)
        return out.log_likelihood, out.mean, out.covariance

    values = [0.7, [0.5] * d, 1.1, [0.8, 0.9], [[0.1] * d, [0.3] * d], [0.6] * d, [[0.1, 0.3], [0.2, 0.3]], 0.0, inputs]
    arguments = [torch.as_tensor(value).requires_grad_() for value in values]
    assert torch.autograd.gradcheck(run, arguments, eps=1e-5, atol=1e-5, rtol=1e-4, fast_mode=True)


def test_the_gradient_in_a_time_holds_at_an_interval_of_zero():
    model, y = well(solver=FIXED), torch.ones(2, 1)
    t = torch.tensor([0.0, 0.0], requires_grad=True)
    before = model(y, t).log_likelihood
    close(torch.autograd.grad(before, t)[0][1], (model(y, [0.0, 1e-7]).log_likelihood - before) / 1e-7, 1e-5)


def oscillator(time=1.0, length=1.0, solver=pf.Solver()):  # noqa: B008
    def drift(t, x):
        q, v = (x / length).unbind(-1)
        return torch.stack([v, -q.sin() - 0.3 * v], -1) * length / time

    sensor = pf.GaussianSensor(lambda t, x: x[..., :1], 0.1 * length)
    sde = pf.SDE(drift, [0, 0.4 * length / time**0.5])
    return pf.ProjectionFilter(sde, sensor, pf.Prior([0.5 * length, 0], 0.5 * length), solver=solver)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("shift", "time", "length"), [(1.7e9, 1, 1), (0, 1e6, 1), (0, 1e-6, 1), (0, 1, 1e6), (0, 1, 1e-6)]
)
def test_the_origin_and_the_units_do_not_matter(dtype, shift, time, length):
    t = torch.arange(12) / 4
    y = pf.simulate(oscillator(), t, 2, steps=5).y
    plain, out = oscillator()(y, t), oscillator(time, length)((y * length).to(dtype), t * time + shift)
    tolerance = 1e-9 if dtype == torch.float64 else 1e-4
    assert out.mean.dtype == out.log_likelihood.dtype == dtype
    close(out.mean / length, plain.mean, tolerance)
    close(out.std / length, plain.std, tolerance)
    close(out.step_log_likelihood.double() + torch.tensor(length).double().log(), plain.step_log_likelihood, tolerance)


@torch.no_grad()
def test_ten_thousand_steps_in_float32_stay_near_float64():
    model, t = oscillator(solver=pf.Solver("midpoint", steps=1)), torch.arange(10_000) / 20
    y = 0.8 * t.sin().unsqueeze(-1) + 0.1 * torch.randn(10_000, 1)
    single, double = model(y.float(), t), model(y, t)
    assert torch.linalg.eigvalsh(single.covariance.double()).min() > 0
    assert abs(single.log_likelihood / double.log_likelihood - 1) < 1e-3
    assert ((single.mean - double.mean).abs() / double.std).max() < 1e-3
    assert (single.std / double.std - 1).abs().max() < 1e-3


def test_one_hard_sequence_is_as_accurate_in_a_crowd_as_alone_under_shared_steps():
    model = Linear.random().model(pf.Solver("dopri5"))
    y, t = torch.randn(200, 1, 2), torch.full((200, 1), 1e-3)
    t[0] = 3.0
    close(model(y, t, t0=0).mean[0], model(y[0], t[0], t0=0).mean, 1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": torch.zeros(3)}, r"y must have a non-empty shape.*y\[\.\.\., None\]"),
        ({"y": torch.zeros(2, 0, 1)}, "y must have a non-empty shape"),
        ({"y": [[[0], [0], [0]], [[0], [0], [torch.inf]]]}, "y is infinite in sequence 1 at step 2"),
        ({"y": torch.zeros(2, 3, 2)}, r"h must return shape \(\.\.\., 2\).*step 0, for sequence 0"),
        ({"y": [["a"]]}, "y must be a tensor"),
        ({"t": [0.0, 1.0]}, r"t must have shape \(3,\) or \(2, 3\)"),
        ({"t": [[0, 1, 2], [0, 2, 1]]}, "t decreases in sequence 1 at step 2"),
        ({"t": [0, NAN, 2]}, "t is NaN in sequence 0 at step 1"),
        ({"t": [0, 1, torch.inf]}, "t is infinite in sequence 0 at step 2"),
        ({"t0": [0, 0.5]}, "t starts before t0 in sequence 1"),
        ({"t0": NAN}, "t0 is not finite"),
        ({"inputs": torch.zeros(2, 2, 1)}, "inputs must have shape"),
        ({"inputs": [[0.0], [NAN]]}, "inputs is not finite in sequence 1 at step 0"),
        ({"prior": pf.Prior(torch.zeros(3, 1), 1.0)}, "prior is for 3 sequences"),
        ({"prior": pf.Prior(torch.zeros(2), 1.0)}, "prior has 2 states"),
    ],
)
def test_bad_data_is_named_with_its_place(change, message):
    with pytest.raises(ValueError, match=message):
        well()(**{"y": torch.zeros(2, 3, 1), "t": [0.0, 1.0, 2.0]} | change)


@pytest.mark.parametrize(
    ("sde", "message"),
    [
        (pf.SDE(lambda t, x: x[..., 0], 1.0), "drift must return the shape of x"),
        (pf.SDE(lambda t, x: x, lambda t, x: 1.0), "diffusion must return shape"),
        (pf.SDE(lambda t, x: x, [1.0, 1.0]), "diffusion must be a number or have shape"),
    ],
)
def test_a_model_function_of_the_wrong_shape_is_named_with_its_place(sde, message):
    model = well()
    model.sde = sde
    with pytest.raises(ValueError, match=f"{message}.*step 2, for sequence 1"):
        model(torch.zeros(2, 3, 1), [[0, 0, 0], [0, 0, 1]])
