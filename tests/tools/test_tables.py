import datetime

import pandas as pd
import pytest
import torch

import torchpf as pf
from tests.support import NAN, close, well


def table():
    columns = {"id": ["b", "a", "b", "a", "b"], "time": [3.0, 2.0, 1.0, 0.0, 2.0], "u": [None, 7, 5, 6, None]}
    return pd.DataFrame(columns | {"y": pd.array([1, None, 3, 4, 5], "Int64")}, index=list("vwxyz"))


def test_unsorted_rows_with_empty_cells_become_padded_tensors():
    data = pf.from_table(table(), "time", "y", "id", ["u"])
    assert data.ids == ["a", "b"]
    close(data.t, [[0, 2, NAN], [1, 2, 3]], 0)
    close(data.y[..., 0], [[4, NAN, NAN], [3, 5, 1]], 0)
    close(data.inputs[..., 0], [[6, 7, NAN], [5, 5, 5]], 0)


def test_results_go_back_under_the_tables_index():
    data = pf.from_table(table(), "time", "y", "id")
    out = well()(data.y, data.t)
    result = data.to_table(out, ["level"])
    assert list(result.columns) == ["id", "time", "level_mean", "level_std", "log_likelihood", "status"]
    assert result.loc["v", "level_mean"] == out.mean[1, 2, 0]
    assert len(data.to_table(well().smooth(data.y, data.t))) == 5


NIGHT = pd.to_datetime(["2021-03-28 01:00", "2021-03-28 04:00"])  # clocks in Berlin skip an hour between these
EAST = datetime.timezone(datetime.timedelta(hours=1))


@pytest.mark.parametrize(
    ("times", "hours"),
    [
        (NIGHT, 3),
        (NIGHT.as_unit("s"), 3),
        (NIGHT.tz_localize("Europe/Berlin"), 2),
        (pd.Series([NIGHT[0].tz_localize("UTC"), NIGHT[1].tz_localize(EAST)], dtype=object), 2),
        ([datetime.date(2020, 1, 1), datetime.date(2020, 1, 2)], 24),
        (pd.to_timedelta(["0min", "90min"]), 1.5),
    ],
)
def test_datetimes_become_elapsed_time(times, hours):
    close(pf.from_table(pd.DataFrame({"t": times, "y": [1, 2]}), "t", "y", unit="h").t, [[0, hours]], 0)


def test_text_that_is_a_number_or_blank_is_read():
    cells = pd.DataFrame({"t": [0, 1, 2], "a": [" 1.5", "", None], "b": pd.array([True, None, False], "boolean")})
    close(pf.from_table(cells, "t", ["a", "b"]).y[0], [[1.5, 1], [NAN, NAN], [NAN, 0]], 0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": [1, 2, "<0.1", 4, 5]}, "Column 'y', row 'x': '<0.1' is not a number"),
        ({"y": [1, 2, 3, float("inf"), 5]}, "row 'y': inf is infinite"),
        ({"time": [1, None, 3, 4, 5]}, "row 'w'.*needs a time"),
        ({"time": ["2020-01-01"] * 5}, "pandas.to_datetime"),
        ({"id": ["a", None, "a", "a", "a"]}, "row 'w'.*needs a sequence"),
        ({"u": [1, 1, None, 1, 1]}, "row 'x'.*no earlier input"),
    ],
)
def test_a_bad_cell_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        pf.from_table(table().assign(**change), "time", "y", "id", "u")


def test_a_missing_column_or_a_huge_padding_is_refused():
    with pytest.raises(ValueError, match="no columns named 'z'"):
        pf.from_table(table(), "time", "z")
    lopsided = pd.DataFrame({"id": [0] * 40_000 + list(range(40_000)), "t": 0, "y": 0})
    with pytest.raises(ValueError, match="Split the table"):
        pf.from_table(lopsided, "t", "y", "id")


def test_a_data_loader_rebuilds_the_batch():
    data = pf.from_table(table(), "time", "y", "id", "u")
    (batch,) = torch.utils.data.DataLoader(data, batch_size=2, collate_fn=pf.collate)
    for found, expected in zip(batch, (data.y, data.t, data.inputs), strict=True):
        close(found, expected, 0)
    with pytest.raises(ValueError, match="t of item 0 must have shape"):
        pf.collate([(torch.zeros(3, 1), torch.zeros(2))])
