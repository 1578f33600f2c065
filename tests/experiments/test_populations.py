import dataclasses

import pandas as pd
import pytest
import torch

import torchpf as pf
from experiments import populations, warfarin
from experiments.shared import harness
from tests.support import ROOT


def config_of(module, **changes):
    name = module.__name__.rpartition(".")[2]
    return dataclasses.replace(harness.read_config(ROOT / f"configs/{name}.toml", module.Config), **changes)


def test_warfarin_goes_from_a_file_to_a_likelihood_and_a_picture(tmp_path):
    rows = [(1, 0, 1, 100, None, None)] + [(1, t, 0, 0, 1.0, kind) for t in (2, 24, 72) for kind in (1, 2)]
    table = pd.DataFrame(rows, columns=["ID", "TIME", "EVID", "AMT", "DV", "DVID"])
    data, truth = pf.from_nonmem(table), warfarin.effect(warfarin.NONMEM, warfarin.NONMEM_SPREADS)
    drawn = pf.simulate(truth, data.t, inputs=data.inputs).y
    table.loc[1:, "DV"] = drawn[~data.y.isnan()].numpy()
    table.to_csv(tmp_path / "data.csv", index=False, na_rep=".")
    config = config_of(warfarin, steps=1, summarise=[], studies=20, figure=str(tmp_path / "figure.png"))
    found = warfarin.run(config, tmp_path / "data.csv")
    assert all(5 < found[name] < 60 for name in ("levels", "effect", "nonmem"))
    assert (tmp_path / "figure.png").exists()
    with pytest.raises(harness.InputError, match="the config names 'level'"):
        warfarin.run(dataclasses.replace(config, models=["level"]), tmp_path / "data.csv")


def test_the_intervals_of_two_simulated_studies_mostly_hold_the_truth(monkeypatch):
    monkeypatch.setattr(populations, "HOURS", [0.0, 0.5, 2.0, 8.0, 24.0])
    monkeypatch.setattr(populations, "GUESS", populations.TYPICAL)
    monkeypatch.setattr(populations, "costs", lambda sizes: None)
    covered = populations.run(config_of(populations, studies=2, subjects=6))
    assert torch.tensor(list(covered.values())[:4]).mean() > 0.7
