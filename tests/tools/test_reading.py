"""Arrays and tables are read as they were meant."""

import datetime
import importlib.util

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Bernoulli, StudentT

import torchpf as pf
from tests.support import NAN, close

EPOCH = 1_700_000_000 * 10**9


def walk(noise=1.0, sensor=None, **options):
    sde = pf.SDE(lambda t, x, *u: 0 * x + sum(u), noise)
    sensor = sensor or pf.GaussianSensor(lambda t, x, *u: x, 1.0)
    return pf.ProjectionFilter(sde, sensor, pf.Prior([0.0], 1.0), **options)


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int16, ">f8"])
@pytest.mark.parametrize("form", [lambda y: y, list, lambda y: [[list(row) for row in one] for one in y]])
def test_a_masked_reading_is_missing_and_a_masked_time_is_padding(dtype, form):
    y = np.ma.masked_equal(np.array([[[2], [-999]], [[4], [7]]], dtype), -999)
    out = walk()(form(y), np.ma.masked_equal([[0, 1], [0, -999]], -999))
    close(out.mean[..., 0], [[1, 1], [2, 2]], 1e-5)
    close(out.std[..., 0] ** 2, [[0.5, 1.5], [0.5, 0.5]], 1e-5)
    assert y.data[0, 1, 0] == -999


def test_masks_hold_in_the_other_entry_points():
    y, t, model = np.ma.masked_values([[2.0], [-999.0]], -999.0), [0.0, 1.0], walk()
    close(model.smooth(y, t).mean, [[1], [1]], 1e-9)
    close(pf.collate([(y, t)])[0], [[[2], [NAN]]], 0)
    assert model(y, t).prediction.cdf(y)[1].isnan()
    with pytest.warns(UserWarning, match="prototype"):
        masked = torch.masked.masked_tensor(torch.tensor(y.data), torch.tensor(~y.mask))
    close(model(masked, t).mean, [[1], [1]], 1e-9)
    with pytest.raises(ValueError, match="inputs is not finite in sequence 0 at step 1"):
        model(y, t, inputs=y)


@given(st.integers(0, 10**6))
def test_an_input_that_runs_linearly_is_interpolated_in_time_within_its_sequence(seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"id": np.arange(24) // 8, "t": np.sort(rng.random((3, 8))).ravel(), "u": rng.random(24)})
    table.loc[(rng.random(24) < 0.6) & (table.index % 8 > 0), "u"] = NAN
    shuffled = table.assign(y=0.0, dose=table.u).sample(frac=1, random_state=seed)
    data = pf.from_table(shuffled, "t", "y", "id", "u", events="dose", hold="linear")
    expected = [np.interp(own.t, own.dropna().t, own.dropna().u) for _, own in table.groupby("id")]
    for read in (data, data.like(shuffled)):
        close(read.inputs[..., 0], np.array(expected), 1e-12)
        close(read.inputs[..., 1].flatten(), table.u.fillna(0).tolist(), 0)


def test_a_linear_input_may_step_between_rows_at_one_time():
    table = pd.DataFrame({"t": [0, 1, 2, 2, 2, 3, 4], "u": [0, None, 2, None, 10, None, 20], "y": NAN})
    data = pf.from_table(table, "t", "y", inputs="u", hold="linear")
    close(walk(hold="linear")(data.y, data.t, inputs=data.inputs).mean[0, -1], [32], 1e-9)
    with pytest.raises(ValueError, match="hold must be"):
        pf.from_table(table, "t", "y", hold="cubic")


DAYS = list(pd.to_datetime(["2024-01-09", "2024-01-10"]))


def of(ids, y=0.0):
    return pd.DataFrame({"id": ids, "t": 0.0, "y": y})


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ([2, 10], ["2", "10"]),
        (["2", "10"], [2, 10]),
        (["2", "10"], [2.0, 10.0]),
        ([2.5, 10.1], ["2.50", " 10.1"]),
        ([-1, -2], [b"-1", b"-2"]),
        (["02", "010"], [2, 10]),
        ([EPOCH + 1, EPOCH], [str(EPOCH + 1), str(EPOCH)]),
        (DAYS, ["2024-01-09", "2024-01-10"]),
        (pd.Categorical(["low", "high"], ["low", "high"]), ["low", "high"]),
    ],
)
def test_a_second_table_keeps_the_order_of_ids_whose_type_has_changed(first, second):
    data = pf.from_table(of(first, [1.0, 30.0]), "t", "y", "id")
    later = data.like(of(second, [1.0, 30.0]))
    assert later.ids == data.ids
    close(later.y, data.y, 0)


def test_ids_that_are_ambiguous_are_refused():
    with pytest.raises(ValueError, match="is also written"):
        pf.from_table(of([2, "2"]), "t", "y", "id")
    with pytest.raises(ValueError, match="could be '01' or '1'"):
        pf.from_table(of(["1", "01"]), "t", "y", "id").like(of([1]))
    with pytest.raises(ValueError, match="both stand for"):
        pf.from_table(of([1]), "t", "y", "id").like(of(["1", "01"]))


@pytest.mark.parametrize("dtype", ["int64", "uint64", "Int64", "int64[pyarrow]", "category", object, str])
@pytest.mark.parametrize("origin", [None, EPOCH + 1, np.int64(EPOCH + 1), str(EPOCH + 1)])
def test_integer_nanoseconds_keep_their_digits(dtype, origin):
    table = pd.DataFrame({"t": pd.Series([EPOCH + 201, EPOCH + 1, EPOCH + 101]).astype(dtype), "y": [3, 1, 2]})
    data = pf.from_table(table, "t", "y", origin=origin)
    assert (data.t.tolist(), data.y.flatten().tolist(), data.origin) == ([[0, 100, 200]], [1, 2, 3], EPOCH + 1)
    assert data.like(table[:1]).t.tolist() == [[200]]


def test_large_integer_times_are_refused_only_if_their_gaps_would_be_lost():
    model, y, fine = walk(1e-5), torch.full((2, 1), NAN), np.array([EPOCH, EPOCH + 100])
    out = model(y, [EPOCH + 1, EPOCH + 10**10], t0=EPOCH + 1)
    close(out.std[-1] ** 2, [2], 1e-6)
    for call in (
        lambda: model(y, fine),
        lambda: model(y, fine.astype(np.uint64)),
        lambda: model(y[1:], fine[1:], t0=EPOCH),
        lambda: model.forecast(out.state, [EPOCH + 10**10 + 100]),
        lambda: pf.collate([(y, fine)]),
        lambda: model(y[[0, 0, 0]], np.ma.masked_equal([*fine, 0], 0)),
        lambda: model(y[[0, 0, 0]], [*fine.tolist(), NAN]),
    ):
        with pytest.raises(ValueError, match="Subtract an origin"):
            call()
    coarse = pf.from_table(pd.DataFrame({"t": [EPOCH], "y": 1}), "t", "y")
    with pytest.raises(ValueError, match="pass origin= to the first"):
        coarse.like(pd.DataFrame({"t": fine, "y": 1}))


def order_of(times, **options):
    table = pd.DataFrame({"t": times, "y": range(len(times))})
    return pf.from_table(table, "t", "y", **options).y.flatten().int().tolist()


@given(st.sampled_from([0.1, 0.7, 1 / 3, 1e-7, 3600.1]), st.integers(1, 3000), st.sampled_from([0, -0.3, 2020]))
def test_rows_whose_times_differ_by_rounding_keep_their_order(step, count, start):
    start, steps = start * step, np.arange(count + 1)
    typed = np.array([float(f"{time:.15g}") for time in start + steps * step])
    for computed in (start + steps * step, start + np.cumsum(step * (steps > 0))):
        for pair in ((computed, typed), (typed, computed)):
            assert order_of(np.stack(pair, 1).ravel()) == list(range(2 * count + 2))


def test_rounding_is_measured_in_the_columns_own_precision_and_times_that_differ_are_sorted():
    assert order_of([3 * 0.1, 0.3]) == [0, 1]
    assert order_of([2020 + 0.1 + 0.1 + 0.1, 2020.3, 2021, 2020.3 + 3e-13][::-1], origin=2020) == [0, 2, 3, 1]
    assert order_of(np.array([0, np.float32(0.1) * 9, 0.9], np.float32)) == [0, 1, 2]
    assert order_of(pd.to_timedelta([0, 10**9, 10**9 - 1]), unit="h") == [0, 1, 2]
    assert order_of([0, 1000 + 1e-9, 1000, 2000]) == [0, 2, 1, 3]
    assert order_of(1.7e9 + 1e-6 * np.arange(9)[::-1]) == list(range(9))[::-1]
    assert order_of(np.logspace(5, -20, 26)) == list(range(26))[::-1]


SENSORS = {
    "std": lambda h: pf.GaussianSensor(h, 0.05),
    "cov": lambda h: pf.GaussianSensor(h, cov=[[0.05**2]]),
    "function": lambda h: pf.GaussianSensor(h, lambda t, x: 0.05 + 0 * t),
    "distribution": lambda h: lambda t, x: StudentT(5.0, h(t, x), 0.05),
}


@pytest.mark.parametrize("name", SENSORS)
def test_an_offset_that_float32_cannot_hold_gets_a_warning(name):
    torch.set_default_dtype(torch.float32)
    y, t = 0.1 * torch.randn(5, 1, dtype=torch.float64).cumsum(0), torch.arange(5.0)

    def likelihood(offset, dtype):
        return walk(0.1, SENSORS[name](lambda t, x: offset + x))((offset + y).to(dtype), t).log_likelihood

    close(likelihood(300, torch.float32), likelihood(2e5, torch.float64), 0.02)
    with pytest.warns(pf.FilterWarning) as caught:
        likelihood(2e5, torch.float32)
    assert any("float32 rounds it" in str(warning.message) for warning in caught)


def test_readings_that_are_exact_in_float32_get_no_warning():
    model = walk(sensor=lambda t, x: Bernoulli(logits=x + 9))
    assert model(torch.ones(4, 1, dtype=torch.float32), torch.arange(4.0)).status == 0


def test_to_table_refuses_another_tables_output_but_takes_transformed_readings():
    table, model = pd.DataFrame({"t": [0.1, 0.2], "y": [1.0, 2.0]}), walk()
    data = pf.from_table(table, "t", "y")
    later, other = data.like(table.assign(t=[0.1, 0.3])), data.like(table.assign(y=5.0))
    for out in (model(later.y, later.t), model.smooth(later.y, later.t)):
        with pytest.raises(ValueError, match=r"at step 1 its time is 0\.3"):
            data.to_table(out)
    with pytest.raises(ValueError, match="readings of another table"):
        data.to_table(model(other.y, other.t))
    assert data.to_table(model(data.y.log(), data.t.float())).x0_mean[0] == pytest.approx(0)


NOON = datetime.datetime(2024, 3, 1, 12, tzinfo=datetime.UTC)
COLUMNS = {
    "id": ["b", "a", "b"],
    "t": [NOON + datetime.timedelta(hours=hours) for hours in (3, 1, 0)],
    "y": [1, None, 3],
    "u": [None, True, False],
}
TABLES = {
    "polars": lambda: pl.DataFrame(COLUMNS),
    "lazy": lambda: pl.LazyFrame(COLUMNS).with_columns(pl.col("id").cast(pl.Categorical)),
    "arrow": lambda: pa.table(COLUMNS),
    "batch": lambda: pa.record_batch(COLUMNS | {"id": pa.array(COLUMNS["id"]).dictionary_encode()}),
}


@pytest.mark.parametrize(("name", "arrow"), [*((name, True) for name in TABLES), ("polars", False), ("lazy", False)])
def test_polars_and_arrow_tables_are_read(name, arrow, monkeypatch):
    table, find = TABLES[name](), importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda *a: find(*a) if arrow or a[0] != "pyarrow" else None)
    data = pf.from_table(table, "t", "y", "id", "u", unit="h")
    assert (data.ids, data.origin) == (["a", "b"], NOON)
    close(torch.cat([data.y, data.t[..., None], data.inputs], -1)[1], [[3, 0, 0], [1, 3, 0]], 0)
    assert data.y[0].isnan().all()
    assert data.like(table, readings=False).y.isnan().all()
    assert data.to_table(walk()(data.y, data.t)).sort_index().id.tolist() == COLUMNS["id"]
