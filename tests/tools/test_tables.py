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


DAYS = pd.to_datetime(["2024-03-01", "2024-03-04"])
SPANS = DAYS - DAYS[0]
TIMES = {
    **{unit: DAYS.as_unit(unit) for unit in ("s", "ms", "us", "ns")},
    "categories": pd.Categorical(DAYS, categories=DAYS[::-1]),
    "categories with a zone": pd.Categorical(DAYS.tz_localize("Asia/Tokyo")),
    "categories of durations": pd.Categorical(SPANS),
    "categories of periods": pd.Categorical(DAYS.to_period("D")),
    "periods": DAYS.to_period("h"),
    "sparse": pd.arrays.SparseArray(DAYS.to_numpy()),
    "mixed dates": pd.Series([DAYS[0].date(), DAYS[1].to_datetime64()], dtype=object),
    "mixed periods": pd.Series([pd.Period("2024-03"), pd.Period("2024-03-04")], dtype=object),
    "mixed durations": pd.Series([datetime.timedelta(0), SPANS[1].to_timedelta64()], dtype=object),
}


def times_of(times, **options):
    return pf.from_table(pd.DataFrame({"t": times, "y": [1, 2]}), "t", "y", **options).t[0]


@pytest.mark.parametrize("name", TIMES)
def test_every_type_for_time_gives_the_same_t(name):
    close(times_of(TIMES[name], unit="D"), [0, 3], 0)
    with pytest.raises(ValueError, match=r"is not a (real )?number"):
        pf.from_table(pd.DataFrame({"t": [0, 1], "y": TIMES[name]}), "t", "y")


@pytest.mark.parametrize("kind", ["timestamp[s]", "timestamp[ns, tz=UTC]", "date32", "duration[ms]"])
def test_arrow_times_give_the_same_t(kind):
    pytest.importorskip("pyarrow")
    plain = SPANS if "duration" in kind else DAYS.tz_localize("UTC" if "tz" in kind else None)
    close(times_of(pd.Series(plain).astype(f"{kind}[pyarrow]"), unit="D"), [0, 3], 0)


@pytest.mark.parametrize(
    ("unit", "hours"),
    [(".5h", 0.5), (" 2 h", 2), ("1h30min", 1.5), ("00:30:00", 0.5), ("W", 168), (datetime.timedelta(hours=6), 6)],
)
def test_a_unit_is_the_length_that_it_says(unit, hours):
    close(times_of(DAYS, unit=unit), [0, 72 / hours], 1e-12)


@pytest.mark.parametrize("unit", ["", "5", "0h", "-1h", "1,5h", "1 2h", "1/2h", "1e3s", "parsec", 5, None])
def test_a_unit_that_is_no_length_is_refused(unit):
    with pytest.raises(ValueError, match="unit must be a length"):
        times_of(DAYS, unit=unit)


@pytest.mark.parametrize("unit", ["M", "MS", "3 months", "Y", "year", "Q"])
def test_months_and_years_are_refused(unit):
    with pytest.raises(ValueError, match="vary in length"):
        times_of(DAYS, unit=unit)


def test_a_unit_for_numbers_is_not_ignored_in_silence():
    with pytest.warns(UserWarning, match="has no effect"):
        close(times_of(pd.array([0, 3], "Int64"), unit="h"), [0, 3], 0)


def test_an_origin_of_the_columns_kind_is_subtracted():
    day = pd.Timestamp("2024-02-29")
    for origin in (day, day.date(), day.to_datetime64(), day.to_period("D"), "2024-02-29"):
        close(times_of(DAYS, unit="D", origin=origin), [1, 4], 0)
    close(times_of(SPANS, unit="D", origin="-1D"), [1, 4], 0)
    close(times_of(pd.Categorical([5, 8]), origin=4), [1, 4], 0)
    old = datetime.date(1000, 1, 1)
    close(times_of(DAYS.as_unit("ns"), unit="D", origin=old)[0], (DAYS[0].date() - old).days, 1e-9)
    for times, origin in ((DAYS, 5), (DAYS, pd.NaT), (DAYS, "soon"), (SPANS, day), ([0, 3], day)):
        with pytest.raises(ValueError, match="origin must be a"):
            times_of(times, origin=origin)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (pd.interval_range(DAYS[0], periods=2), "is an interval"),
        ([DAYS[0], 3.0], "not of one kind"),
        ([datetime.time(1), datetime.time(2)], "pandas.to_datetime"),
        (pd.Categorical([DAYS[0], None]), "row 1.*needs a time"),
        (pd.PeriodIndex([None, "2024"], freq="Y"), "row 0.*needs a time"),
    ],
)
def test_what_is_no_time_is_named(times, message):
    with pytest.raises(ValueError, match=message):
        times_of(times)


def test_levels_of_the_index_serve_as_time_and_sequence():
    indexed = table().set_index(["id", "time"])
    data = pf.from_table(indexed, "time", "y", "id")
    close(data.t, [[0, 2, NAN], [1, 2, 3]], 0)
    assert indexed.join(data.to_table(well()(data.y, data.t))).status.eq(0).all()


def daily():
    days = pd.date_range("2024-03-01", periods=4)
    return pd.DataFrame({"day": days, "y": [1.0, 2, 3, 4], "u": [5.0, 6, 7, 8], "dose": [1, None, None, 2]})


def test_a_second_table_keeps_the_columns_the_clock_and_the_dtype():
    first = pf.from_table(daily()[:2], "day", "y", None, "u", events="dose", unit="12h", dtype=torch.float32)
    second = first.like(daily()[2:])
    close(second.t, [[4, 6]], 0)
    close(second.inputs, [[[7, 0], [8, 2]]], 0)
    assert (second.y.tolist(), second.y.dtype) == ([[[3], [4]]], torch.float32)
    close(second.like(daily()[3:]).t, [[6]], 0)


def test_a_table_of_future_times_gets_the_forecast_band_of_a_random_walk():
    data, days = pf.from_table(daily()[:1], "day", "y", unit="D"), daily()[["day"]][1:]
    sde, sensor = pf.SDE(lambda t, x: 0 * x, 1.0), pf.GaussianSensor(lambda t, x: x, 1.0)
    model = pf.ProjectionFilter(sde, sensor, pf.Prior([0.0], 1.0))
    future, state = data.like(days, readings=False), model(data.y, data.t).state
    result = future.to_table(ahead := model.forecast(state, future.t), level=0.9)
    reach = 1.6448536 * torch.tensor([2.5, 3.5, 4.5]).sqrt()
    close(
        torch.tensor(result[["y_low", "y_median", "y_high"]].to_numpy()).T,
        0.5 + torch.outer(torch.arange(-1, 2), reach),
        1e-6,
    )
    assert list(days.columns) == ["day"]
    for call, message in [
        (lambda: data.like(days), "no columns named 'y'"),
        (lambda: data.to_table(ahead), "readings=False"),
        (lambda: data.to_table(model.smooth(data.y, data.t), level=0.9), "smooth and at= predict no readings"),
        (lambda: model.forecast(state, days["day"]), "dates or durations, which from_table"),
        (lambda: model(data.y, data.t - 1, state=state), r"data.like\(table\)"),
        (lambda: pf.from_table(daily().assign(u="red"), "day", "y", None, "u"), "get_dummies"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_second_table_whose_ids_have_moved_is_warned_of():
    def of(ids):
        return pd.DataFrame({"id": list(ids), "time": 0.0, "y": 1.0})

    first = pf.from_table(of("abc"), "time", "y", "id")
    assert [first.like(of(ids)).ids for ids in ("cba", "xyz")] == [list("abc"), list("xyz")]
    with pytest.warns(UserWarning, match="'b' stands in another's place"):
        first.like(of("bcd"))
