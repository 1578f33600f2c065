"""The lost robot, on a log made here."""

import dataclasses

import numpy as np
import pytest
import scipy.io

from experiments import lost_robot
from experiments.shared import harness
from tests.support import ROOT


@pytest.fixture
def tables():
    """A robot that drives round a circle at 3 m/s, and hears three beacons in turn."""
    t, beacons = np.arange(121) / 10, np.array([[1, -10, 0], [5, 0, 30], [0, 10, 0]])
    path = np.column_stack([6 * np.sin(t / 2), 14 - 6 * np.cos(t / 2)])
    rows = np.arange(1, 121, 3)
    heard = beacons[np.arange(len(rows)) % 3]
    ranges = 1.069 * np.linalg.norm(path[rows] - heard[:, 1:], axis=1) + np.random.default_rng(0).normal(0, 0.3, 40)
    return {
        "DR": np.column_stack([100 + t, np.full(121, 0.3), np.full(121, 0.05)]),
        "TD": np.column_stack([100 + t[rows], np.full(40, 2), heard[:, 0], ranges])[::-1],
        "TL": beacons,
        "GT": np.column_stack([100 + t, path, t / 2]),
    }


def test_a_mixture_finds_the_robot_and_its_settings_can_be_learned(tables, tmp_path):
    scipy.io.savemat(data := tmp_path / "log.mat", tables)
    sizes = {"starts": [0], "seconds": 10, "training_starts": [0], "training_seconds": 3, "steps": 2}
    config = harness.read_config(ROOT / "configs/lost_robot.toml", lost_robot.Config)
    config = dataclasses.replace(config, components=16, particle_runs=1, figure=str(tmp_path / "robot.png"), **sizes)
    errors, learned = lost_robot.run(config, data)
    assert max(errors["16 components"] + errors["10,000 particles, worst of 1 runs"]) < 1.5
    assert learned != pytest.approx(lost_robot.NEUTRAL)
    assert (tmp_path / "robot.png").exists()


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("DR", "text", "no matrix of numbers named DR"),
        ("TD", np.ones((4, 40)), "TD needs rows of 4"),
        ("GT", np.array([[0, 0, 0], [1, np.nan, 0]]), "row 2 of GT"),
        ("TL", np.ones((2, 3)), "one row for each of the beacons"),
    ],
)
def test_a_bad_table_is_named(tables, tmp_path, name, value, message):
    scipy.io.savemat(data := tmp_path / "log.mat", tables | {name: value})
    with pytest.raises(harness.InputError, match=message):
        lost_robot.read(data)


def test_a_column_that_is_not_used_may_have_gaps(tables, tmp_path):
    tables["GT"][5, 3] = np.nan
    scipy.io.savemat(data := tmp_path / "log.mat", tables)
    assert np.array_equal(lost_robot.read(data).path, tables["GT"][:, :3])


def test_a_missing_damaged_or_short_log_is_refused(tables, tmp_path):
    with pytest.raises(harness.InputError, match="cannot be read"):
        lost_robot.read(data := tmp_path / "log.mat")
    scipy.io.savemat(data, tables)
    with pytest.raises(harness.InputError, match="the log lasts 12 s"):
        lost_robot.cut(lost_robot.read(data), 5, 10)
    for raw in (b"", b"time,range\n1,2\n" * 20, data.read_bytes()[:500]):
        data.write_bytes(raw)
        with pytest.raises(harness.InputError, match="not a whole MATLAB file"):
            lost_robot.read(data)
