"""The experiments on `summary` at a tiny size, from their own configs, on data made here."""

import dataclasses

import pandas as pd
import torch

import torchpf as pf
from experiments import coverage, house
from experiments.shared import harness, house_model
from tests.support import ROOT


def test_house_finds_the_parameters_that_made_its_data(tmp_path, capsys):
    t, inputs = torch.arange(150) / 48, torch.stack([10 + torch.randn(150), 2000 * (torch.arange(150) // 20 % 2)], -1)
    y = pf.simulate(house_model.house(), t, inputs=inputs, steps=20).y
    record = {"Time": t * 86400, "T_ext": inputs[:, 0], "P_hea": inputs[:, 1], "T_int": y[:, 0]}
    pd.DataFrame(record).to_csv(tmp_path / "data.csv", index=False)
    found = house.run(harness.read_config(ROOT / "configs/house.toml", house.Config), tmp_path / "data.csv")
    for name, truth in zip(found.estimate, house_model.START, strict=True):
        assert abs(found.estimate[name] - truth) < 4 * found.std_error[name] < 4 * truth
    assert "sde.drift.outer" in capsys.readouterr().out


def test_coverage():
    config = harness.read_config(ROOT / "configs/coverage.toml", coverage.Config)
    assert min(coverage.run(dataclasses.replace(config, data_sets=5, sequences=4)).values()) >= 0.6
