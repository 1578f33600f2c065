import io

import pytest
import torch

import torchpf as pf
from tests.support import FAMILIES, NAN, ROOT, Linear, close, gradients, python, ragged, well


@pytest.mark.parametrize("family", FAMILIES)
def test_any_split_of_a_stream_equals_one_pass(family):
    model, (y, t), inputs = well(family), ragged(1, (5, 3, 1)), torch.randn(3, 5, 1)
    y = y / 2
    whole = model(y, t, inputs=inputs, t0=0)
    for cuts in ([2], [1, 2, 3, 4]):
        outs = []
        for part in zip(*(x.tensor_split(cuts, 1) for x in (y, t, inputs)), strict=True):
            start = {"state": outs[-1].state} if outs else {"t0": 0}
            outs.append(model(*part[:2], inputs=part[2], **start))
        close(torch.cat([out.mean for out in outs], 1), whole.mean, 1e-12)
        close(total := sum(out.log_likelihood for out in outs), whole.log_likelihood, 1e-12)
    close(gradients(total.sum(), model), gradients(whole.log_likelihood.sum(), model), 1e-10)


def test_a_sequence_may_join_a_stream_late():
    model, y = well(), torch.ones(2, 1, 1)
    first = model(y, [[0.0], [NAN]], inputs=torch.ones(2, 1, 1))
    second = model(y, [5.0], inputs=torch.ones(2, 1, 1), state=first.state)
    close(second.log_likelihood[1], first.log_likelihood[0], 1e-12)


def test_a_stream_goes_on_in_a_new_process(tmp_path):
    model, y, t = well("gram"), torch.randn(4, 1), torch.arange(4) / 4
    model.sde.drift.depth.data += 0.3
    torch.save([model.state_dict(), model(y[:2], t[:2]).state, y[2:], t[2:]], tmp_path / "stream.pt")
    script = """
import sys, torch
from tests.support import well
torch.set_default_dtype(torch.float64)
weights, state, y, t = torch.load(sys.argv[1], weights_only=True)
model = well("gram")
model.load_state_dict(weights)
print(model(y, t, state=state).mean[-1].item())
"""
    close(model(y, t).mean[-1, 0], float(python("-c", script, tmp_path / "stream.pt")), 1e-10)


def test_format_1_opens():
    """The stored fields of format 1, written out. Every later release must pass this as it stands."""
    density, status = torch.tensor([2.0, -0.5 * torch.tensor(2 * 0.3**2).log()]), torch.tensor(0)
    stored = {"version": 1, "density": density, "time": torch.tensor(4.0), "inputs": None, "status": status}
    stored |= {"family": "GaussianFamily(d=1)", "channels": 1, "first_step": 0.5}
    state, model = pf.FilterState.__new__(pf.FilterState), well()
    state.__setstate__(stored)
    weights = {"sde.drift.depth": 1.0, "sde.diffusion.log_value": 0.0, "sensor.std.log_value": 0.0}
    model.load_state_dict({k: torch.tensor(v) for k, v in (weights | {"prior.mean": [0.0], "prior.std": 1.0}).items()})
    out = model.forecast(state, [4.0])
    close(torch.cat([out.mean[0], out.std[0], out.prediction.std[0] ** 2]), [2, 0.3, 1.09], 1e-12)
    torch.save(state, file := io.BytesIO())
    assert b"torchpf\nFilterState" in file.getvalue()


def test_a_later_format_is_refused():
    with pytest.raises(ValueError, match="Upgrade torchpf"):
        pf.FilterState.__new__(pf.FilterState).__setstate__({"version": 2})
    weights = well().state_dict()
    weights._metadata[""]["version"] = 2
    with pytest.raises(ValueError, match="Upgrade torchpf"):
        well().load_state_dict(weights)


def test_a_detached_state_holds_nothing_of_the_past():
    model = well()
    state = model(torch.ones(3, 20, 1), torch.arange(20) / 10).state
    assert state.density.requires_grad
    assert not state.detach().density.requires_grad
    assert state.density.untyped_storage().nbytes() == 3 * 2 * 8
    assert model.forecast(state[1], [3.0]).mean.shape == (1, 1)


def test_a_forecast_is_the_exact_prediction():
    system, y = Linear.random(), torch.tensor([[0.3, -0.2], [NAN, NAN], [NAN, NAN]])
    model = system.model()
    out = model.forecast(model(y[:1], [0.5], t0=0).state, [1.0, 2.0])
    _, mean, covariance, *_ = system.kalman(y, [0.5, 1.0, 2.0])
    H, R = torch.tensor(system.H), torch.tensor(system.R)
    std = (H @ covariance[1:] @ H.T + R).diagonal(0, 1, 2).sqrt()
    close(out.covariance, covariance[1:], 1e-8)
    close(out.prediction.interval(0.95)[1], mean[1:] @ H.T + 1.959964 * std, 1e-6)
    assert out.log_likelihood == 0


@pytest.mark.parametrize(
    ("family", "arguments", "message"),
    [
        ("gaussian", {"t": [0.5]}, "starts before the state's time"),
        ("gaussian", {"t0": 0}, "cannot be given with it"),
        ("gaussian", {"inputs": None}, "reached with inputs"),
        ("gaussian", {"inputs": [1.0, 2.0]}, "has 2 columns"),
        ("gram", {}, "belongs to GaussianFamily"),
    ],
)
def test_a_state_that_does_not_fit_is_refused(family, arguments, message):
    state = well()([[1.0]], [1.0], inputs=[0.0]).state
    with pytest.raises(ValueError, match=message):
        well(family)(**{"y": [[1.0]], "t": [2.0], "inputs": [0.0], "state": state} | arguments)


@pytest.mark.parametrize("family", ["gaussian", "gram"])
@torch.no_grad()
def test_ninety_percent_intervals_cover_ninety_percent(family):
    model = Linear.random(d=2, m=1).model(pf.Solver()) if family == "gaussian" else well("gram")
    t = torch.arange(1, 5) / 2
    x, y = pf.simulate(model, t, 400, t0=0, steps=50)
    out = model(y, t, t0=0)
    for truth, (low, high) in ((y, out.prediction.interval(0.9)), (x, out.posterior.quantile([0.05, 0.95]))):
        assert 0.88 < ((low < truth) & (truth < high)).double().mean() < 0.92
    assert abs(out.innovations.std() - 1) < 0.05


def plane():
    sensor = pf.GaussianSensor(lambda t, x, u: x, cov=torch.nn.Parameter(torch.eye(2)))
    prior = pf.Prior(torch.zeros(2), cov=torch.nn.Parameter(torch.eye(2)))
    return pf.ProjectionFilter(pf.SDE(pf.HybridDrift(2, hidden=[3], inputs=1), pf.Positive([1.0, 1.0])), sensor, prior)


@pytest.mark.parametrize("name", ["gaussian", "gram", "plane"])
def test_files_of_the_first_release_give_its_results(name):
    """Commit ec9e42d wrote this file."""
    stored = torch.load(ROOT / "tests/stored/format1.pt", weights_only=True)[name]
    model = plane() if name == "plane" else well(name)
    model.load_state_dict(stored["weights"])
    for state, key in ((stored["state"], "log_likelihood"), (None, "afresh")):
        close(model(stored["y"], stored["t"], inputs=stored["inputs"], state=state).log_likelihood, stored[key], 1e-4)
