import pytest
import torch
from torch import nn

import torchpf as pf
from tests.support import NAN, Linear, close, gradients


def test_the_layer_trains_between_other_layers_under_autocast():
    torch.set_default_dtype(torch.float32)
    model = nn.ModuleList([nn.Linear(4, 3), pf.FilterLayer(3, 2), nn.Linear(2, 1)])
    x = torch.randn(8, 4, 4)
    optimizer, losses = torch.optim.Adam(model.parameters(), 0.05), []
    for _ in range(12):
        with torch.autocast("cpu", torch.bfloat16):
            filtered, out = model[1](model[0](x))
            loss = (model[2](filtered) - x[..., :1]).square().mean() - 0.01 * out.log_likelihood.mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0] * 0.7
    assert all(p.grad.abs().sum() > 0 for p in model.parameters())


def test_the_layer_streams_without_times():
    layer, x = pf.FilterLayer(3, 2), torch.randn(2, 5, 3)
    close(layer(x[:, 2:], state=layer(x[:, :2])[1].state)[0], layer(x)[0][:, 2:], 1e-12)


def test_the_ready_parts_start_as_their_physics_and_can_leave_it():
    x, u = torch.randn(5, 2), torch.randn(5, 1)
    drift, diffusion = pf.HybridDrift(2, lambda t, x, u: u - x, inputs=1), pf.NeuralDiffusion(2, [0.5, 2.0])
    close(drift(u, x, u), u - x, 0)
    close(diffusion(u, x), torch.tensor([0.5, 2.0]).expand(5, 2), 1e-12)
    assert gradients(drift(u, x, u).sum(), drift).abs().sum() > 0
    with pytest.raises(ValueError, match="built for 1 inputs"):
        drift(u, x)
    with pytest.raises(ValueError, match="hidden must list"):
        pf.HybridDrift(2, hidden=8)


@pytest.mark.parametrize("part", [pf.HybridDrift, pf.NeuralDiffusion])
def test_a_network_sees_standard_units_if_told_them(part):
    centre, spread, seen = torch.tensor([300.0, 0, -5]), torch.tensor([20.0, 1e-3, 1]), torch.randn(5, 3)
    plain, told = part(2, inputs=1), part(2, inputs=1, centre=centre, spread=spread)
    for one, other in zip(plain.parameters(), told.parameters(), strict=True):
        other.data = nn.init.normal_(one).data
    close(told(None, *(centre + spread * seen).split(2, -1)), plain(None, *seen.split(2, -1)), 1e-10)
    stored = {f"network.{layer}.{name}" for layer in (0, 2) for name in ("weight", "bias")}
    assert {key for key in plain.state_dict() if key.startswith("network")} == stored
    for options, message in (
        ({"centre": [0, 0]}, r"centre must be a number or have shape \(3,\)"),
        ({"centre": NAN}, "centre must be finite"),
        ({"spread": 0}, "spread must be positive"),
    ):
        with pytest.raises(ValueError, match=message):
            part(2, inputs=1, **options)


def test_simulated_paths_have_the_exact_moments_at_their_own_times():
    system, t = Linear.random(w=2), torch.tensor([[0.3, 1.0], [2.0, NAN]]).repeat(20_000, 1)
    x, y = pf.simulate(system.model(), t, t0=0, steps=20)
    H, R = torch.tensor(system.H), torch.tensor(system.R)
    for states, readings, time in ((x[::2, 1], y[::2, 1], 1.0), (x[1::2, 0], y[1::2, 0], 2.0)):
        _, (mean,), (covariance,), *_ = system.kalman([[NAN, NAN]], [time])
        close(states.mean(0), mean, 0.02)
        close(states.T.cov(), covariance, 0.02)
        close(readings.T.cov(), H @ covariance @ H.T + R, 0.04)
    assert y[1::2, 1].isnan().all()


def test_simulation_takes_any_sensor_and_refuses_what_it_cannot_do():
    def build(drift):
        return pf.ProjectionFilter(
            pf.SDE(drift, 1.0), lambda t, x: torch.distributions.Poisson(x.exp()), pf.Prior([1.0], 1.0)
        )

    y = pf.simulate(build(lambda t, x: -x), [0.0, 1.0, 2.0]).y
    assert y.shape == (3, 1)
    assert (y == y.round()).all()
    with pytest.raises(ValueError, match="sequence 0 is not finite at step 1"):
        pf.simulate(build(lambda t, x: 1 + x**4), [0.0, 50.0])
    with pytest.raises(ValueError, match="limit"):
        pf.simulate(build(lambda t, x: -x), [0.0, 1.0], 10**12)


def test_a_network_is_told_that_it_takes_a_count_of_inputs():
    with pytest.raises(ValueError, match=r"as in data.inputs.shape\[-1\]"):
        pf.HybridDrift(1, inputs=torch.zeros(3, 4, 2))
