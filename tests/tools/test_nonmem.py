"""Reading NONMEM's layout. What the doses then do is tested with the filter."""

import io
import pickle

import numpy as np
import pandas as pd
import polars
import pytest
import torch

import torchpf as pf

CLEAN = """ID,TIME,DV,AMT,EVID,MDV,CMT,RATE,ADDL,II,SS,DVID,CENS,WT
7,0,.,1200,1,1,1,.,2,12,.,.,.,70.5
7,1.5,3.25,.,0,0,.,.,.,.,.,1,0,.
7,2,99,.,0,1,.,.,.,.,.,1,0,.
7,2,80,.,0,0,.,.,.,.,.,2,0,71
3,0,0,50,1,1,1,25,.,.,.,.,.,60
3,4,0.5,.,0,0,.,.,.,.,.,1,1,.
3,5,.,.,2,1,.,.,.,.,.,.,.,62
"""
NAN = np.nan


def clean():
    return pd.read_csv(io.StringIO(CLEAN))


def changed(row, **cells):
    table = clean().astype(object).set_axis(range(10, 17))
    for name, value in cells.items():
        table.loc[row, name] = value
    return table


def assert_same(data, other):
    assert data.ids == other.ids
    for name in ("y", "t", "inputs"):
        np.testing.assert_array_equal(getattr(data, name), getattr(other, name))


def test_each_row_is_a_step_and_each_dvid_a_channel():
    data = pf.from_nonmem(clean(), inputs="wt")
    assert data.ids == [3, 7]
    np.testing.assert_array_equal(data.t, [[0, 4, 5, NAN], [0, 1.5, 2, 2]])
    np.testing.assert_array_equal(data.y[..., 0], [[NAN, 0.5, NAN, NAN], [NAN, 3.25, NAN, NAN]])
    np.testing.assert_array_equal(data.y[..., 1], [[NAN] * 4, [NAN, NAN, NAN, 80]])
    np.testing.assert_array_equal(data.inputs[..., 0], [[60, 60, 62, NAN], [70.5, 70.5, 70.5, 71]])
    assert_same(pickle.loads(pickle.dumps(data)), data)
    np.testing.assert_array_equal(pf.collate([data[0], data[1]])[2], data.inputs)


def test_results_come_back_in_the_tables_own_rows():
    table = clean().set_axis(list("gfedcba"))
    data, sde = pf.from_nonmem(table), pf.SDE(lambda t, x, u: 0 * x, 0.0, doses=pf.Doses())
    model = pf.ProjectionFilter(
        sde, pf.GaussianSensor(lambda t, x, u: x.repeat_interleave(2, -1), 1e3), pf.Prior([0], 0)
    )
    found = data.to_table(model(data.y, data.t, inputs=data.inputs), level=0.9)
    pd.testing.assert_frame_equal(found[["ID", "TIME"]], table[["ID", "TIME"]])
    np.testing.assert_allclose(found.x0_mean, [1200] * 4 + [0, 50, 50])
    assert {"DV_1_low", "DV_2_high"} <= set(found)


VARIANTS = {
    "clean": CLEAN,
    "lower case": CLEAN.lower(),
    "Windows": "\ufeff" + CLEAN.replace("\n", "\r\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "empty cells": CLEAN.replace(",.", ","),
    "NA": CLEAN.replace(",.", ",NA"),
    "titles": "Study 12, by TIME\n\n# made by hand\n" + CLEAN.replace("\n3,0", "\n# the next one\n3,0"),
    "header in a comment": "#" + CLEAN,
    "thousands": CLEAN.replace("1200", '"1,200"'),
    "decimal commas": CLEAN.replace(",", ";").replace(".5", ",5").replace(".25", ",25").replace("1200", "1.200"),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_file_reads_as_its_table_does(tmp_path, variant):
    (path := tmp_path / "study.csv").write_bytes(VARIANTS[variant].encode())
    assert_same(pf.from_nonmem(str(path), inputs=["WT"]), pf.from_nonmem(clean(), inputs=["WT"]))


def test_other_libraries_tables_read_the_same():
    assert_same(pf.from_nonmem(polars.read_csv(io.StringIO(CLEAN))), pf.from_nonmem(clean()))


def test_without_evid_a_row_with_an_amount_is_a_dose():
    assert_same(pf.from_nonmem(clean().drop(columns="EVID")), pf.from_nonmem(clean()))


def test_without_dvid_the_readings_compartments_are_the_channels():
    table = clean().assign(CMT=[1, 2, 2, 3, 1, 2, 0]).drop(columns="DVID")
    assert_same(pf.from_nonmem(table), pf.from_nonmem(clean()))
    assert pf.from_nonmem(clean().drop(columns="DVID")).y.shape[-1] == 1


def test_a_second_table_keeps_the_firsts_channels():
    data = pf.from_nonmem(clean().replace({"DVID": {"1": "level", "2": "effect"}}), dtype=torch.float32)
    other = data.like(pd.DataFrame({"id": 9, "time": [1], "dv": 4, "dvid": "level"}))
    np.testing.assert_array_equal(other.y, np.float32([[[NAN, 4]]]), strict=True)
    assert data.like(pd.DataFrame({"TIME": [0, 1], "AMT": [5, 0]}), readings=False).y.shape == (1, 2, 2)
    with pytest.raises(ValueError, match="row 0: 'urine' is not one of"):
        data.like(pd.DataFrame({"TIME": [1], "DV": 4, "DVID": "urine"}))


@pytest.mark.parametrize(
    ("row", "cells", "message"),
    [
        (10, {"AMT": -5}, "negative dose"),
        (11, {"AMT": 5}, "EVID is not 1 or 4"),
        (11, {"EVID": 5}, "not among EVID's codes"),
        (11, {"MDV": 2}, "not among MDV's codes"),
        (10, {"SS": 3}, "not among SS's codes"),
        (11, {"CENS": 2}, "not among CENS's codes"),
        (15, {"CENS": 1, "DV": "."}, "DV has no limit"),
        (10, {"RATE": -3}, "neither a rate"),
        (14, {"RATE": 25, "AMT": 0}, "no AMT to say when it ends"),
        (10, {"ADDL": 1e9}, "whole number of doses"),
        (10, {"ADDL": 1.5}, "whole number of doses"),
        (14, {"ADDL": 1}, "needs the interval"),
        (14, {"SS": 1}, "needs the interval"),
        (10, {"II": -1}, "negative interval"),
        (10, {"CMT": 1.5}, "not the number of a compartment"),
        (16, {"CMT": -1}, "turns a compartment off"),
        (12, {"TIME": 1}, "earlier than the row before"),
        (12, {"TIME": "."}, "needs a time"),
        (12, {"TIME": "8:30"}, "not a number"),
        (11, {"DV": "BLQ"}, "CENS = 1"),
        (11, {"DVID": "."}, "not one of the readings' kinds"),
        (14, {"WT": "."}, "no earlier input"),
        (10, {"TINF": 2}, "not supported"),
        (15, {"LIMIT": 0.1}, "not supported"),
    ],
)
def test_a_bad_cell_is_named_with_its_row(row, cells, message):
    with pytest.raises(ValueError, match=rf"Column '{next(iter(cells))}', row {row}: .*{message}"):
        pf.from_nonmem(changed(row, **cells), inputs=["WT"])


@pytest.mark.parametrize("column", [{"YTYPE": [0, 0, 1, 2]}, {"ADM": [1, 2, 0, 0]}, {"BLQ": [0, 0, 0, 1]}])
def test_another_programs_column_is_refused_where_it_tells_rows_apart(column):
    table = pd.DataFrame({"TIME": [0, 1, 2, 3], "AMT": [10, 10, 0, 0], "DV": [".", ".", 4, 90]})
    with pytest.raises(ValueError, match=f"Column '{next(iter(column))}', row [13]: .*not supported"):
        pf.from_nonmem(table.assign(**column))
    assert pf.from_nonmem(table.assign(YTYPE=1, ADM=1, BLQ=0)).y.shape == (1, 4, 1)


def test_a_bad_cell_in_a_file_is_named_with_its_line(tmp_path):
    (path := tmp_path / "study.csv").write_text("A title\n" + CLEAN.replace(",50,", ",-50,"))
    with pytest.raises(ValueError, match=r"'AMT', row 4 \(line 7\): -50.0 is a negative dose"):
        pf.from_nonmem(path)


@pytest.mark.parametrize(
    ("names", "message"),
    [({"TIME": "T"}, "no column named 'TIME'"), ({"WT": "amt"}, "2 columns for AMT"), ({"AMT": "Dose"}, "rename it")],
)
def test_a_missing_or_doubtful_column_is_refused(names, message):
    with pytest.raises(ValueError, match=message):
        pf.from_nonmem(clean().rename(columns=names))


def test_an_id_that_comes_back_is_a_new_sequence():
    with pytest.warns(UserWarning, match="row 7: 7 comes back after another ID"):
        data = pf.from_nonmem(pd.concat([clean(), clean()[:2]], ignore_index=True))
    assert data.ids == [3, 7, 7]
    assert (~data.t.isnan()).sum(1).tolist() == [3, 4, 2]


def test_no_row_or_reading_is_left_out_in_silence(tmp_path):
    with pytest.warns(UserWarning, match="row 10: 4 is not used"):
        pf.from_nonmem(changed(10, DV=4, MDV=0))
    table = clean()
    table.insert(0, "C", [".", "C", ".", ".", ".", ".", "."])
    with pytest.warns(UserWarning, match="row 1: 'C' marks a comment"):
        assert pf.from_nonmem(table).t[1].tolist() == [0, 2, 2]
    (path := tmp_path / "study.csv").write_text(CLEAN.replace("7,1.5", "#7,1.5"))
    with pytest.warns(UserWarning, match="line 3: '#7' marks a comment"):
        assert pf.from_nonmem(path).t[1].tolist() == [0, 2, 2]


def test_a_table_from_a_file_names_its_lines_in_errors(tmp_path):
    (path := tmp_path / "log.txt").write_text("Run 4\nsite  t[s]  level\nnorth 0 1.5\nsouth 1 high\n")
    table = pf.read_table(path, ["T", "level"], optional=["site", "depth"])
    assert table.to_dict("index") == {
        3: {"T": 0, "level": 1.5, "site": "north"},
        4: {"T": 1, "level": "high", "site": "south"},
    }
    with pytest.raises(ValueError, match="'level', line 4: 'high' is not a number"):
        pf.from_table(table, "T", "level")
