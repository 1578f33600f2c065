"""Warnings and refusals: runs of censored readings, functions that draw random numbers, and sizes beyond memory."""

import math
import re
import sys
import warnings

import numpy as np
import pytest
import torch

import torchpf as pf
from tests.support import NAN, close
from torchpf import _checks


def on_a_grid(rate, noise, std, y):
    """The exact means and deviations of an Ornstein–Uhlenbeck state, whose readings are censored at 0."""
    grid, kept = torch.linspace(-7, 7, 561), math.exp(-rate)
    move = (-((grid - kept * grid[:, None]) ** 2) * rate / (noise**2 * (1 - kept**2))).softmax(1)
    mass, found = (-(grid**2) / 2).exp(), []
    for step, value in enumerate(y.tolist()):
        mass = mass @ move if step else mass
        if not math.isnan(value):
            mass = mass * (
                torch.special.ndtr(-grid / std) if value <= 0 else (-(((grid - value) / std) ** 2) / 2).exp()
            )
        mass = mass / mass.sum()
        found.append([mass @ grid, (mass @ grid**2 - (mass @ grid) ** 2).sqrt()])
    return torch.tensor(found).T


def censored(rate, noise, std, idle=0, **options):
    sensor = pf.GaussianSensor(lambda t, x: x[..., -1:], std, low=0.0)
    return pf.ProjectionFilter(
        pf.SDE(lambda t, x: -rate * x, noise), sensor, pf.Prior([0.0] * (1 + idle), 1), **options
    )


@pytest.mark.parametrize("seed", range(12))
def test_a_run_of_censored_readings_is_right_or_warned_of_and_not_both(seed):
    random = np.random.default_rng(seed)
    rate, noise, std = 10 ** random.uniform([-2.5, -1.3, -1.2], [0.3, -0.3, 0])
    y = torch.zeros(random.integers(2, 25))
    y[random.random(len(y)) < 0.2] = NAN
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        out = censored(rate, noise, std, idle=seed % 4)(y[:, None], torch.arange(float(len(y))))
    mean, deviation = on_a_grid(rate, noise, std, y)
    error = ((out.std[:, -1] / deviation - 1).abs()).maximum((out.mean[:, -1] - mean).abs() / deviation / 2).max()
    assert error > 0.11 if caught else error < 0.15


@pytest.mark.parametrize("compiled", [False, True])
def test_the_warning_names_the_run_and_its_remedy_works(compiled):
    y, t = torch.zeros(2, 12, 1), torch.arange(12.0).repeat(2, 1)
    y[0], t[0, 5:] = 0.5, NAN
    model = censored(1e-3, 0.05, 0.05)
    with pytest.warns(pf.FilterWarning, match=r"sequence 1 at step [12], a run of censored.*components=16"):
        (model.compile() if compiled else model)(y, t)
    if not compiled:
        close(
            censored(1e-3, 0.05, 0.05, components=16)(y, t).std[1, :, 0],
            on_a_grid(1e-3, 0.05, 0.05, y[1, :, 0])[1],
            0.01,
        )


@pytest.mark.parametrize("std", [0.05, lambda t, x: 0.01 + 0.15 * x])
def test_readings_below_a_limit_at_the_end_of_a_decay_get_no_warning(std):
    sensor = pf.GaussianSensor(lambda t, x: x, std, low=0.3)
    model = pf.ProjectionFilter(pf.SDE(lambda t, x: -0.3 * x, 0.03), sensor, pf.Prior([10.0], 2.0))
    y = pf.simulate(model, t := [0.0, 1, 2, 4, 6, 8, 10, 12, 16, 24, 36], 100).y
    assert ((y == 0.3).sum(1) >= 3).float().mean() > 0.9
    assert not model(y, t).status.any()


def noisy(drift=None, diffusion=0.1, jump=None, sensor=None, **options):
    sde = pf.SDE(drift or (lambda t, x: -x), diffusion, jump=jump)
    sensor = sensor or pf.GaussianSensor(lambda t, x: x, 1.0)
    return pf.ProjectionFilter(sde, sensor, pf.Prior([0.0], 1.0), solver=pf.Solver("rk4"), **options)


@pytest.mark.parametrize(
    ("name", "parts"),
    [
        ("jump", {"jump": lambda t, x: x + torch.randn_like(x)}),
        ("jump", {"jump": lambda t, x: x + t * torch.distributions.Normal(x, 1.0).sample()}),
        ("jump", {"jump": lambda t, x: x + torch.rand(x.shape, generator=torch.Generator())}),
        ("jump", {"jump": lambda t, x: x + np.random.default_rng().normal()}),
        ("drift", {"drift": lambda t, x: torch.randn(()) - x}),
        ("diffusion", {"diffusion": lambda t, x: torch.rand_like(x)}),
        ("sensor", {"sensor": pf.GaussianSensor(lambda t, x: x + torch.randn_like(x), 1.0)}),
        ("sensor", {"sensor": lambda t, x: torch.distributions.Normal(x + 0.01 * torch.randn(()), 1.0)}),
    ],
)
def test_a_function_that_draws_random_numbers_is_named_at_each_call(name, parts):
    model = noisy(**parts)
    for _ in range(2):
        with pytest.warns(pf.FilterWarning, match=f"The {name} draws random numbers"):
            model([[0.1], [0.2]], [0.0, 0.1])


def test_dropout_is_left_alone_and_the_look_draws_nothing():
    model, found = noisy(lambda t, x: -torch.nn.functional.dropout(x, 0.3)), []
    for _ in range(2):  # only the first call looks
        torch.manual_seed(0)
        found.append(model([[0.1], [0.2]], [0.0, 0.1]).log_likelihood)
    close(*found, 0)


@pytest.fixture
def room(monkeypatch):
    """Pretends that the process has a limit which leaves it this many bytes."""
    resource = pytest.importorskip("resource")
    if sys.platform != "linux":
        pytest.skip("Only Linux reports what a process has used.")

    def leave(size):
        with open("/proc/self/status") as status:
            used = 1024 * int(re.search(r"VmData:\s*(\d+)", status.read())[1])
        limits = {resource.RLIMIT_DATA: used + size}
        monkeypatch.setattr(resource, "getrlimit", lambda kind: (limits.get(kind, resource.RLIM_INFINITY),) * 2)

    return leave


def wide(d, rate, **options):
    sensor = pf.GaussianSensor(lambda t, x: x[..., :1], 1.0)
    return pf.ProjectionFilter(pf.SDE(lambda t, x: -rate * x, 0.3), sensor, pf.Prior([0.0] * d, 1.0), **options)


def test_a_gradient_that_memory_cannot_hold_is_refused_and_its_remedies_are_not(room):
    y, t, rate = torch.zeros(8, 1), torch.arange(8.0) / 10, torch.tensor(1.0, requires_grad=True)
    room(2e8)  # the gradient needs 3e8
    with pytest.raises(ValueError, match=r"130 states for 1 × 8 steps, with a gradient, need about 0\.3 GB.*adjoint"):
        wide(130, rate)(y, t)
    for model in (wide(130, 1.0), wide(130, rate, solver=pf.Solver(adjoint=True))):
        room(2e8)
        assert model(y, t).status == 0


@pytest.mark.parametrize("solver", [pf.Solver(), pf.Solver("rk4")])
def test_no_more_is_asked_for_than_the_backward_pass_keeps(solver, monkeypatch):
    kept, asked, memory = {}, [], sys.modules["torchpf._families.gaussian.memory"]
    monkeypatch.setattr(memory, "_NEGLIGIBLE", 0)
    monkeypatch.setattr(memory, "memory_left", lambda _: 0)
    monkeypatch.setattr(memory, "require_memory", lambda _, needed, *rest: asked.append(needed))

    def keep(x):
        kept[x.untyped_storage().data_ptr()] = x.untyped_storage().nbytes()
        return x

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda x: x):
        out = wide(40, torch.tensor(1.0, requires_grad=True), solver=solver)(torch.zeros(6, 1), torch.arange(6.0) / 10)
    assert out.log_likelihood.requires_grad
    assert 0.7 < asked[-1] / sum(kept.values()) < 1


def test_too_many_states_or_outputs_are_refused(room):
    room(1e9)
    with pytest.raises(ValueError, match="20,000 states need about"):
        pf.GaussianFamily(20_000)
    with pytest.raises(ValueError, match=r"100 states for 100 × 100 steps need about 2\.4 GB.*state="):
        wide(100, 1.0)(torch.zeros(100, 100, 1), torch.arange(100.0))


def test_the_limits_of_a_cgroup_and_of_those_around_it_are_read(tmp_path):
    for name, text in {"a/memory.max": "300", "a/b/memory.max": "max", "memory/memory.limit_in_bytes": "500"}.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert _checks._cgroup_limits([("0", ":/a/b"), ("4", "memory:/c"), ("3", "cpu:/a")], tmp_path) == [300, 500]
