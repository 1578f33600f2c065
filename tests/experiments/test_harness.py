from dataclasses import dataclass

import pytest

from experiments import speed, tanks
from experiments.shared import files, harness
from tests.support import ROOT


@dataclass
class Config:
    seed: int
    rates: list[float]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_saved_on_windows_read_the_same(tmp_path, encoding):
    (path := tmp_path / "file").write_bytes("seed = 0\r\nrates = [1, 0.5]\r\n".encode(encoding))
    assert harness.read_config(path, Config) == Config(0, [1, 0.5])
    for text in ('"a","b",\r\n1.5,2,\r\n\r\n3,4,\r\n', "sep=;\r\na;b\r\n1,5;2\r\n3;4\r\n;\r\n", "b\ta\r2\t1.5\r4\t3"):
        path.write_bytes(text.encode(encoding))
        assert [column.tolist() for column in files.read_columns(path, ["a", "b"], 2)] == [[1.5, 3], [2, 4]]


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


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a,b\n1,x\n", "line 2, column 'b': 'x'"),
        (b"a,b\n1,5,2,5\n", "4 cells do not fit"),
        (b"a,c\n1,2\n", "one column named 'b'"),
        (b"A;B\n26.000;1,5\n", "thousands separators"),
        (b"a,b\n", "0 rows"),
        (b"PK\x03\x04\x00\xff", "not text"),
    ],
)
def test_a_bad_data_file_is_named(tmp_path, content, message):
    (path := tmp_path / "data.csv").write_bytes(content)
    with pytest.raises(harness.InputError, match=message):
        files.read_columns(path, ["a", "b"], 1)


def test_a_config_of_the_first_release_gets_the_defaults_of_later_keys():
    config = harness.read_config(ROOT / "tests/stored/speed.toml", speed.Config)
    assert (config.batch, config.figure) == (256, "results/speed.png")


def test_a_missing_data_file_ends_the_script_with_its_name():
    with pytest.raises(SystemExit, match=r"nowhere\.csv cannot be read"):
        harness.main(tanks.run, tanks.Config, True, [str(ROOT / "configs/tanks.toml"), "--data", "nowhere.csv"])
