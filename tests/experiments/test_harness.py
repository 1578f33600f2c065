import importlib
import re
import tomllib
from dataclasses import dataclass

import pytest

from experiments import speed, tanks
from experiments.shared import harness
from tests.support import ROOT


@dataclass
class Config:
    seed: int
    rates: list[float]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_config_saved_on_windows_reads_the_same(tmp_path, encoding):
    (path := tmp_path / "file").write_bytes("seed = 0\r\nrates = [1, 0.5]\r\n".encode(encoding))
    assert harness.read_config(path, Config) == Config(0, [1, 0.5])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed = 0\nrates = [1]\nrate = 2", "unknown key 'rate'"),
        ("seed = 0", "no key 'rates'"),
        ("seed = true\nrates = [1]", "seed must be"),
        ("seed = 0\nrates = [-1]", "rates must be"),
        ("seed = ", "not valid TOML"),
    ],
)
def test_a_bad_config_is_named(tmp_path, text, message):
    (path := tmp_path / "config.toml").write_text(text)
    with pytest.raises(harness.InputError, match=message):
        harness.read_config(path, Config)


def test_a_config_of_the_first_release_gets_the_defaults_of_later_keys():
    config = harness.read_config(ROOT / "tests/stored/speed.toml", speed.Config)
    assert (config.batch, config.figure) == (256, "results/speed.png")


@pytest.mark.parametrize("release", ["ec9e42d", "5048588"])
def test_every_config_of_a_release_opens_whole(release, tmp_path):
    stored = (ROOT / "tests/stored" / release / "configs.toml").read_text(encoding="utf-8")
    for name, text in re.findall(r"^\[(\w+)\]\n(.*?)(?=^\[|\Z)", stored, re.DOTALL | re.MULTILINE):
        (path := tmp_path / f"{name}.toml").write_text(text, encoding="utf-8")
        config = harness.read_config(path, importlib.import_module(f"experiments.{name}").Config)
        given = tomllib.loads(text)
        assert {
            key: getattr(config, key) for key in given if key not in getattr(config, "RETIRED", ())
        }.items() <= given.items()
    assert name == "volatility"  # the last


def test_a_missing_data_file_ends_the_script_with_its_name():
    with pytest.raises(SystemExit, match=r"nowhere\.csv cannot be read"):
        harness.main(tanks.run, tanks.Config, True, [str(ROOT / "configs/tanks.toml"), "--data", "nowhere.csv"])
