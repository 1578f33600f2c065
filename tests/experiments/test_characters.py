"""The pen strokes, on letters made here."""

import dataclasses

import numpy as np
import pytest
import torch

from experiments import characters
from experiments.shared import harness
from tests.support import ROOT


@pytest.fixture
def arrays():
    """Two letters, which circle in opposite senses."""
    lengths, angles = 10 + np.arange(40) % 5, np.arange(14) / 3
    strokes = [np.column_stack([np.cos(angles), (-1) ** k * np.sin(angles)])[:n] for k, n in enumerate(lengths)]
    values = np.concatenate(strokes) + np.random.default_rng(0).normal(0, 0.05, (lengths.sum(), 2))
    return {"values": values, "lengths": lengths, "letters": np.array(["a", "b"] * 20)}


@pytest.fixture
def data(arrays, tmp_path):
    np.savez(path := tmp_path / "strokes.npz", **arrays)
    return path


@pytest.fixture
def config():
    config = harness.read_config(ROOT / "configs/characters.toml", characters.Config)
    sizes = {"seeds": [0], "split": [24, 8, 8], "dropped": [0.3, 0.7], "states": [8, 6, 6], "epochs": 4, "batch": 8}
    return dataclasses.replace(config, compile=False, **sizes)


def test_the_last_line_ends_with_the_layer_and_its_best_rival(config, data, capsys):
    pytest.importorskip("torchcde")
    layer, *rivals = (means[1] for means in characters.run(config, data).values())
    assert layer > 85
    assert capsys.readouterr().out.endswith(f" {layer:.2f} {max(rivals):.2f}\n")


def test_tuning_leaves_the_test_strokes_alone(config, data, monkeypatch):
    pytest.importorskip("torchcde")
    sizes, score = set(), characters.score
    monkeypatch.setattr(characters, "score", lambda model, strokes: sizes.add(len(strokes.y)) or score(model, strokes))
    trials = characters.run(dataclasses.replace(config, split=[8, 7, 9], epochs=1, tuning_rates=[0.01]), data)
    assert [len(accuracies) for accuracies in trials.values()] == [2, 2, 2]
    assert sizes == {7}


def test_seeds_drop_other_readings_of_the_same_strokes(config, data, arrays):
    study = characters.Study(config, data)
    assert sorted(torch.cat(study.groups).tolist()) == list(range(40))
    for rows, one, other in zip(study.groups, study.splits(0.7, 0), study.splits(0.7, 1), strict=True):
        assert one.t.isfinite().sum(1).tolist() == [round(0.3 * n) for n in arrays["lengths"][rows]]
        assert torch.equal(one.letter, other.letter)
        assert not torch.equal(one.t.nan_to_num(), other.t.nan_to_num())


@pytest.mark.parametrize("readout", characters.READOUTS)
@pytest.mark.parametrize("name", characters.MODELS)
def test_padding_changes_no_score(config, data, name, readout):
    pytest.importorskip("torchcde")
    strokes = characters.Study(config, data).splits(0.3, 0)[1]
    model = characters.Classifier(name, readout, strokes, 2, config)
    alone = [model(strokes.take(row)) for row in torch.arange(8).split(1)]
    torch.testing.assert_close(model(strokes), torch.cat(alone))


def test_the_models_are_of_one_size():
    config = harness.read_config(ROOT / "configs/characters.toml", characters.Config)
    strokes = characters.Strokes(torch.zeros(1, 2, 3), torch.tensor([[0.0, 1.0]]), torch.zeros(1))
    models = (characters.Classifier(name, "last", strokes, 20, config) for name in characters.MODELS)
    sizes = [sum(p.numel() for p in model.parameters()) for model in models]
    assert max(sizes) < 1.05 * min(sizes)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("values", np.zeros(480), "array named values"),
        ("values", np.full((480, 2), np.nan), "row 1 of values"),
        ("lengths", np.full(40, 11), "add up to the 480 rows"),
        ("letters", np.array(["a"]), "1 letters for 40 lengths"),
        ("letters", np.array([None] * 40), "plain arrays"),
    ],
)
def test_a_bad_array_is_named(arrays, data, name, value, message):
    np.savez(data, **arrays | {name: value})
    with pytest.raises(harness.InputError, match=message):
        characters.read(data)


def test_a_missing_or_damaged_file_is_refused(data):
    with pytest.raises(harness.InputError, match="cannot be read"):
        characters.read(data.with_name("other.npz"))
    for raw in (b"", b"x,y\n1,2\n", data.read_bytes()[:500]):
        data.write_bytes(raw)
        with pytest.raises(harness.InputError, match="not a whole"):
            characters.read(data)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"split": [40, 8, 8]}, "has 40 strokes"),
        ({"rates": [0.01]}, "rates must have three"),
        ({"readouts": ["last", "last", "max"]}, "readouts must be"),
        ({"dropped": [30, 70]}, "shares below 1"),
        ({"states": [7, 6, 6]}, "two states a head"),
        ({}, "torchcde is not installed"),
    ],
)
def test_what_cannot_be_run_is_named(config, data, monkeypatch, change, message):
    monkeypatch.setattr(characters, "find_spec", lambda name: None)
    with pytest.raises(harness.InputError, match=message):
        characters.run(dataclasses.replace(config, **change), data)
