import copy

import pytest
import torch

import torchpf as pf
from tests.support import NAN, close


def relax(t, x, u, rate, level):
    return rate * (level - x)


START = {"rate": 1.0, "level": 1.0}


def build(drift):
    return pf.ProjectionFilter(pf.SDE(drift, 0.1), pf.GaussianSensor(lambda t, x, u: x, 0.05), pf.Prior([0.0], 0.05))


def patients(effect):
    """The level depends on column 1, which is in large units."""
    inputs, t = torch.stack([torch.randn(40), 5000 + 1000 * torch.linspace(-1, 1, 40)], -1), torch.arange(6) / 2
    level = 2 * effect((inputs[:, 1:] - 5000) / 1000).exp()
    truth = build(lambda t, x, u: 1.5 * (2 * effect((u[..., 1:] - 5000) / 1000).exp() - x))
    return pf.simulate(truth, t, 40, inputs=inputs).y, t, inputs, level


def test_it_starts_as_the_plain_function_in_every_part_of_a_model():
    y, t, inputs = torch.randn(3, 4, 1), torch.arange(4.0), torch.randn(3, 4, 2)
    functions = [
        lambda t, x, u, k=0.5: -k * x,
        lambda t, x, u, k=0.5: k * x.cos() + 1,
        lambda t, x, u, k=0.5: x + k * u[..., :1],
        lambda t, x, u, k=0.5: k * x,
        lambda t, x, u, k=0.5: k,
    ]
    parts = [pf.Parametric(f, {"k": 0.5}, covariates=[1], inputs=inputs) for f in functions]
    expected, found = (
        pf.ProjectionFilter(pf.SDE(f, g, jump=jump), pf.GaussianSensor(h, std), pf.Prior([0.0], 1.0))(
            y, t, inputs=inputs
        )
        for f, g, jump, h, std in (functions, parts)
    )
    close(found.log_likelihood, expected.log_likelihood, 1e-9)
    found.log_likelihood.sum().backward()
    assert all(part.k.log_value.grad != 0 and part.network[-1].weight.grad.any() for part in parts)


def test_the_network_finds_a_curved_effect_in_any_units_and_leaves_the_mean_to_the_constants():
    y, t, inputs, level = patients(lambda z: 0.6 * z**2)
    drift = pf.Parametric(relax, START, covariates=[1], inputs=inputs, hidden=[4])
    pf.fit(build(drift), y, t, inputs=inputs, weight_decay=1, progress=False)
    close(drift.constants(inputs)["level"] / level, torch.ones(40, 1), 0.04)
    close(drift.constants(inputs.mean(0))["level"][0], drift.level.value, 1e-12)
    assert drift.constants()["rate"].item() == pytest.approx(1.5, rel=0.1)

    other = pf.Parametric(relax, START, covariates=[1], inputs=torch.randn(5, 2), hidden=[4])
    other.load_state_dict(drift.state_dict())
    for same in (other, copy.deepcopy(drift)):
        close(same.constants(inputs)["level"], drift.constants(inputs)["level"], 0)


def test_a_summary_names_the_constants_and_gives_linear_effects_their_errors():
    y, t, inputs, _ = patients(lambda z: 0.3 * z)
    model = build(pf.Parametric(relax, START, covariates=[1], inputs=inputs, hidden=[]))
    pf.fit(model, y, t, inputs=inputs, progress=False)
    found = pf.summary(model, y, t, inputs=inputs)
    slope = 0.3 * inputs[:, 1].std(correction=0) / 1000
    for name, truth in (("level", 2), ("rate", 1.5), ("network.1.weight", torch.tensor([[0], [slope]]))):
        error = found.std_error[f"sde.drift.{name}"]
        assert ((found.estimate[f"sde.drift.{name}"] - truth).abs() < 3 * error).all()
        assert (error < 0.1).all()


def test_padding_does_not_count_and_results_keep_the_dtype_of_x():
    inputs = torch.tensor([[[1.0], [3.0]], [[5.0], [NAN]]])
    part = pf.Parametric(lambda t, x, u, k: k, {"k": 2}, covariates=[0], inputs=inputs, hidden=[])
    torch.nn.init.ones_(part.network[-1].weight)
    found = part(None, torch.zeros(2, 3).float(), torch.tensor([[3.0], [3 + (8 / 3) ** 0.5]]).float())
    assert found.dtype == torch.float32
    close(found, [[2], [2 * torch.e]], 1e-6)
    with pytest.raises(ValueError, match="given no inputs"):
        part(None, torch.zeros(1))
    with pytest.raises(ValueError, match=r"built for inputs of shape \(..., 1\)"):
        part.constants([1.0, 2.0])


ROWS = [[0.0, 1.0], [1.0, 1.0]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"function": 3}, "function must be a callable"),
        ({"constants": [1.0]}, "constants must give names"),
        ({"constants": {"rate": -3}}, r"rate must be positive, but is -3.*give nn.Parameter\(torch.tensor\(-3.0\)\)"),
        ({"constants": {"rate": NAN}}, "constant rate must be finite"),
        ({"constants": {"rate": [1, 2]}}, "must be one number"),
        ({"constants": {"network": 1}}, "cannot be named 'network'"),
        ({"constants": {"rates": 1, "level": 1}}, "function must take the constants rates, level as keywords"),
        ({"covariates": [0]}, "go together"),
        ({"inputs": ROWS}, "go together"),
        ({"covariates": "Age", "inputs": ROWS}, "covariates must list columns"),
        ({"covariates": ["Age"], "inputs": ROWS}, "Each of covariates must be an integer"),
        ({"covariates": [2], "inputs": ROWS}, "inputs have only 2"),
        ({"covariates": [1], "inputs": ROWS}, "Column 1 of inputs does not vary"),
        ({"covariates": [0], "inputs": [0.0, 1.0]}, "inputs must have shape"),
        ({"covariates": [0], "inputs": ROWS, "hidden": 8}, "hidden must list"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        pf.Parametric(**{"function": relax, "constants": START} | options)


def test_a_parameter_is_learned_with_either_sign():
    t, inputs = torch.arange(6.0), torch.zeros(40, 1)
    y = pf.simulate(build(lambda t, x, u: -2 - x), t, 40, inputs=inputs).y
    drift = pf.Parametric(relax, {"rate": 0.7, "level": torch.nn.Parameter(torch.tensor(1.0))})
    pf.fit(build(drift), y, t, inputs=inputs, progress=False)
    close(torch.stack([drift.rate.value, drift.level]), [1, -2], 0.05)


def test_a_constant_times_a_state_without_its_axis_is_explained():
    drift = pf.Parametric(lambda t, x, u, rate: torch.stack([-rate * x[..., 0]], -1), {"rate": 1.0})
    with pytest.raises(ValueError, match=r"take a state as x\[..., :1\]"):
        build(drift)(torch.zeros(2, 1), [0, 1], inputs=[0.0])


def test_each_shared_function_gets_the_constants_that_it_names():
    part = pf.Parametric(lambda t, x, rate: -rate * x, {"rate": 0.5, "volume": 4.0})
    t, x = torch.zeros(3, 1), torch.ones(3, 2)
    close(part(t, x), -0.5 * x, 1e-12)
    close(part.share(lambda t, x, *, volume: x / volume)(t, x), x / 4, 1e-12)
    assert part.share(lambda t, x, **given: list(given))(t, x) == ["rate", "volume"]
    with pytest.raises(ValueError, match="missing a required argument: 'volumes'"):
        part.share(lambda t, x, u, volumes: x)


def test_a_shared_constant_is_learned_once_under_the_part_that_declared_it():
    def model(drift, h, jump):
        return pf.ProjectionFilter(pf.SDE(drift, 0.1, jump=jump), pf.GaussianSensor(h, 0.05), pf.Prior([1.0], 0.05))

    t = torch.arange(6.0)
    y = pf.simulate(model(lambda t, x: -0.5 * x, lambda t, x: x / 2, lambda t, x: x + 0.5), t, 40).y
    drift = pf.Parametric(lambda t, x, flow, volume: -flow / volume * x, {"flow": 0.7, "volume": 1.0})
    parts = drift.share(lambda t, x, volume: x / volume), drift.share(lambda t, x, volume: x + 1 / volume)
    pf.fit(fitted := copy.deepcopy(model(drift, *parts)), y, t, progress=False)
    found = pf.summary(fitted, y, t)
    assert found.names == ["sde.drift.flow", "sde.drift.volume"]
    close(torch.stack(list(found.estimate.values())), [1, 2], 0.1)
    assert drift.volume.value == 1
