"""The protocol of the four benchmarks, on records made here."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch

import torchpf as pf
from experiments import coupled_drives, emps, silverbox, tanks
from experiments.shared import harness, identification
from experiments.shared.identification import HYBRID, KINDS, PHYSICS, Record
from tests.support import ROOT, close

TINY = {"seeds": [0], "physics_steps": 2, "network_steps": 1, "hybrid_steps": 1, "compile": False}


def configured(module, folder, path=None, **changes):
    path = path or f"configs/{module.__name__.split('.')[-1]}.toml"
    config = harness.read_config(ROOT / path, module.Config)
    return dataclasses.replace(config, **TINY | {"figure": str(folder / "figure.png")} | changes)


def written(folder, **columns):
    pd.DataFrame(columns).to_csv(folder / "data.csv", index=False)
    return folder / "data.csv"


def last_figures(capsys):
    return [float(word) for word in capsys.readouterr().out.splitlines()[-1].split(":")[1].split()]


@pytest.fixture
def handed(monkeypatch):
    """What a script gives to training and to scoring, neither of which is run."""
    given = {}

    def train(build, record, config, **options):
        given.update(build=build, seen=record)
        return {}

    def report(trained, tests, readings, units, config):
        given.update(tests=tests, readings=readings)
        return [0.0]

    monkeypatch.setattr(identification, "train", train)
    monkeypatch.setattr(identification, "report", report)
    return given


def test_a_free_run_sees_only_its_first_readings():
    """A constant with prior N(0, 1) is N(2, 1/3) after two readings of 3, so the band is 2 ± 1.9."""
    sde, sensor = pf.SDE(lambda t, x, u: 0 * x, 0.0), pf.GaussianSensor(lambda t, x, u: x, 1.0)
    record = Record(torch.tensor([3, 3, 3.8, 4, 2, -1]).unsqueeze(-1), torch.arange(6.0), torch.zeros(6, 1))
    run = identification.free_run(pf.ProjectionFilter(sde, sensor, pf.Prior([0.0], 1.0)), record, 2)
    close(run.mean, [2] * 4, 1e-9)
    assert (run.error, run.coverage) == pytest.approx((((1.8**2 + 4 + 9) / 4) ** 0.5, 0.5))


def test_the_hybrid_starts_as_the_fitted_physics(tmp_path):
    config, u = configured(tanks, tmp_path, window=16, horizon=2), 3 + (torch.arange(16) / 5).sin()
    record = tanks.sequences(u, 2 + u, config)
    trained = identification.train(lambda kind: tanks.build(kind, config), record, config)
    (physics,), (hybrid,) = trained[PHYSICS], trained[HYBRID]
    found, expected = (fit.model(record.y, record.t, inputs=record.inputs).log_likelihood for fit in (hybrid, physics))
    close(found, expected, 1e-9)
    assert hybrid.seconds > physics.seconds


@pytest.mark.parametrize("path", ["configs/tanks.toml", "tests/stored/tanks.toml"])
def test_tanks_runs_from_its_config_and_from_the_released_one(path, tmp_path, capsys):
    u = 3 + np.sin(np.arange(24) / 5)
    data = written(tmp_path, uEst=u, yEst=2 + u, uVal=u[::-1], yVal=2 + u[::-1])
    error = tanks.run(configured(tanks, tmp_path, path, window=16), data)
    assert last_figures(capsys) == pytest.approx([error], abs=1e-4)
    assert (tmp_path / "figure.png").exists()


def test_coupled_drives_ends_with_both_errors_in_order(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(coupled_drives, "TESTED", 3)
    monkeypatch.setattr(coupled_drives, "GIVEN", 2)
    still, config = np.zeros(7), configured(coupled_drives, tmp_path, components=2, horizon=2, physics_steps=1)
    errors = coupled_drives.run(config, written(tmp_path, u11=still, u12=still, z11=still, z12=[*still[1:], 5]))
    assert last_figures(capsys) == pytest.approx(errors, abs=1e-4)
    assert errors == pytest.approx([0, 5], abs=0.1)


def test_coupled_drives_tests_the_last_hundred_rows(tmp_path, handed):
    row = np.arange(500)
    coupled_drives.run(configured(coupled_drives, tmp_path), written(tmp_path, u11=row, u12=-row, z11=row, z12=-row))
    close(handed["seen"].y[..., 0], np.stack([row[:400], -row[:400]]), 0)
    for test, sign in zip(handed["tests"].values(), (1, -1), strict=True):
        close(torch.cat([test.y, test.inputs], -1).T, sign * np.stack([row[400:]] * 2), 0)
    assert handed["readings"] == 10


@pytest.mark.parametrize(("causal", "offsets"), [(False, [-1, 0, 1]), (True, [-2, -1, 0])])
def test_silverbox_takes_the_published_rows(causal, offsets, tmp_path, handed):
    row, config = np.arange(131072), configured(silverbox, tmp_path, rows=10**6, reach=1, causal=causal)
    silverbox.run(config, written(tmp_path, V1=row / 10, V2=row / 1000))
    records = [handed["seen"], *handed["tests"].values()]
    ends = [[40650 - offsets[0], 105711], [105712, 127399], [100, 40574]]
    close(torch.stack([record.y[[0, -1], 0] for record in records]), ends, 1e-6)
    close(records[2].inputs[0] - 100, offsets, 1e-9)
    assert handed["readings"] == 50
    for kind in KINDS:
        first = Record(*(column[:3] / 100 for column in records[2]))
        assert identification.free_run(handed["build"](kind), first, 1).error < 100


def test_emps_trains_on_one_file_and_tests_on_the_other(tmp_path, handed):
    row, config = np.arange(22.0)[:, None], configured(emps, tmp_path, merge=10)
    for name, sign in (("DATA_EMPS", 1), ("DATA_EMPS_PULSES", -1)):
        scipy.io.savemat(tmp_path / f"{name}.mat", {"vir": sign * row / 100, "qm": sign * row / 1000})
    emps.run(config, tmp_path)
    seen, (test,) = handed["seen"], handed["tests"].values()
    close(torch.stack([seen.y[:, 0], seen.t, seen.inputs[:, 0]]), [[0, 10], [0, 0.01], [0.045, 0.145]], 1e-12)
    close(test.y, -row, 1e-12)
    assert handed["readings"] == 20
    for kind in KINDS:
        assert identification.free_run(handed["build"](kind), Record(*(x[:4] for x in test)), 3).error < 3

    with pytest.raises(harness.InputError, match="Give the folder"):
        emps.run(config, tmp_path / "DATA_EMPS.mat")
    scipy.io.savemat(tmp_path / "DATA_EMPS.mat", {"vir": row, "qm": row[1:]})
    with pytest.raises(harness.InputError, match="vectors of one length"):
        emps.run(config, tmp_path)
