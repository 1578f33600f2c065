"""The benchmark of streams, at a tiny size."""

import dataclasses

import numpy as np
import pytest

from experiments import real_time
from experiments.shared import harness, vehicles
from tests.support import ROOT, close


def test_every_filter_follows_the_vehicle_alike():
    config = harness.read_config(ROOT / "configs/real_time.toml", real_time.Config)
    results = real_time.run(dataclasses.replace(config, steps=150, endurance=2000, models=["vehicle"], c_flags=["-O0"]))
    errors = [result.error for result in results["vehicle"].values()]
    assert len(errors) >= 2
    assert errors == pytest.approx([errors[0]] * len(errors), rel=0.02)
    assert errors[0] < vehicles.NOISE[0]
    assert results["growth"][0] < 100


def test_the_inertial_model_goes_round_the_circle_by_its_inputs_alone():
    rows, model = vehicles.inertial_rows(1000, np.random.default_rng(0)), vehicles.inertial()
    inputs = rows.inputs.mean(0, keepdims=True)
    close(model(np.full((1, 3), np.nan), rows.t[-1:], inputs=inputs, t0=0.0).mean[0, :3], rows.truth[-1], 0.05)
