"""Intensive care on charts made here, and the pendulum's images."""

import dataclasses

import numpy as np
import pytest
import torch

from experiments import intensive_care, pendulum_images
from experiments.shared import harness, training
from tests.support import NAN, ROOT, close


def config_of(script, **changes):
    name = script.__name__.rpartition(".")[-1]
    return dataclasses.replace(harness.read_config(ROOT / f"configs/{name}.toml", script.Config), **changes)


@pytest.fixture
def arrays():
    """Each channel stays near a level of its own, with a variance of 0.09 about it."""
    draw = np.random.default_rng(0)
    y = draw.normal(size=(120, 1, 2)) + 0.3 * draw.normal(size=(120, 12, 2))
    y[draw.random(y.shape) < 0.4] = NAN
    return {"y": y, "target": np.tile(np.arange(12) >= 8, (120, 1)), "split": np.repeat([0, 1, 2, -1], [48, 20, 50, 2])}


@pytest.fixture
def care(arrays, tmp_path):
    def run(**changes):
        np.savez(path := tmp_path / "stays.npz", **arrays)
        sizes = {"seeds": [0], "hours": 8, "first_origin": 4, "parameters": 500, "epochs": 2, "batch": 24}
        return intensive_care.run(config_of(intensive_care, **sizes | {"states": [4, 3, 3]} | changes), path)

    return run


def test_the_last_line_ends_with_the_layer_and_its_best_rival(care, capsys):
    (layer,), *rivals = care().values()
    assert 0.08 < layer < 0.3
    assert capsys.readouterr().out.endswith(f" {layer:.4f} {min(rivals)[0]:.4f}\n")


def test_tuning_leaves_the_test_stays_alone(care, arrays):
    trials = {"tuning_states": [[2], [2], [2]], "tuning_rates": [0.01], "tuning_dropouts": [0.1], "epochs": 1}
    before = care(**trials)
    arrays["y"][arrays["split"] == 2] += 9
    assert care(**trials) == before


@pytest.mark.parametrize("name", intensive_care.MODELS)
def test_no_forecast_sees_past_its_origin(name, arrays):
    model, y = (
        intensive_care.build(intensive_care.Choice(name, 4, 0, 0), 2, 5, False),
        torch.tensor(arrays["y"]).float(),
    )
    for parameter in model.parameters():
        parameter.data += 0.2 * torch.randn_like(parameter)
    other, origins = torch.cat([y[:, :5], y[:, 5:] + 1], 1), torch.tensor([4, 9])
    found, changed = (torch.stack(model(x, origins)) for x in (y, other))
    close(found[:, :, 0], changed[:, :, 0], 0)
    assert not torch.allclose(found[:, :, 1], changed[:, :, 1])


def test_the_rivals_see_each_channels_last_reading_average_and_age():
    past = intensive_care.Past.of(torch.tensor([NAN, 3, NAN, NAN, 1]).view(1, 5, 1))
    assert [x.flatten().tolist() for x in past[1:]] == [[0, 3, 3, 3, 1], [0, 3, 3, 3, 2], [0, 0, 1, 2, 0]]


def test_a_model_is_as_wide_as_its_parameters_allow():
    assert training.widest(lambda width: torch.nn.Linear(9, width), 79) == 7


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hours": 9}, "target marks some of the first 9 hours"),
        ({"states": [3, 3, 3]}, "a multiple of the 2 channels"),
        ({"rates": [0.1]}, "rates must have three entries"),
        ({"tuning_rates": [0.1]}, "must be given together"),
        ({"first_origin": 9}, "first_origin must be below 9"),
        ({"parameters": 5}, "parameters is 5, but"),
    ],
)
def test_intensive_care_names_a_bad_setting(care, changes, message):
    with pytest.raises(harness.InputError, match=message):
        care(**changes)


def test_a_clear_image_shows_the_rod_at_its_angle():
    films = pendulum_images.film(20, config_of(pendulum_images))
    images, clear = films.images + 0.5, (films.images < -0.499).float().mean(-1) > 0.5
    centre = images[clear] @ torch.cartesian_prod(*[torch.linspace(-1, 1, 16).float()] * 2)
    assert 0.1 < clear.float().mean() < 0.5
    close(torch.nn.functional.normalize(centre), films.tip[clear], 0.05)


def test_every_model_learns_the_pendulums_angle(capsys):
    sizes = {"seeds": [0], "split": [64, 8, 16], "frames": 12, "kept": 6, "pixels": 8, "states": [8] * 4, "batch": 16}
    errors = [own for (own,) in pendulum_images.run(config_of(pendulum_images, epochs=8, **sizes)).values()]
    assert max(errors) < 0.4  # guessing 0 gives 0.5
    assert capsys.readouterr().out.endswith("".join(f" {error:.4f}" for error in errors) + "\n")
