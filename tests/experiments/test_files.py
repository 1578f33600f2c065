"""The readers of data files, on files made here."""

import csv
import gzip
import io
import math
import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from experiments.shared import files


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "data.csv"

    def read(content, names="ab", gaps=False):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return [column.tolist() for column in files.read_columns(path, list(names), 1, gaps)]

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_files_saved_on_windows_read_the_same(read, encoding):
    for text in ('"a","b",\r\n1.5,2,\r\n\r\n3,4,\r\n', "sep=;\r\na;b\r\n1,5;2\r\n3;4\r\n;\r\n", "b\ta\r2\t1.5\r4\t3"):
        assert read(text.encode(encoding)) == [[1.5, 3], [2, 4]]
    assert read("a,Größe €\n1,2".encode(encoding), ["größe €"]) == [[2]]


@pytest.mark.parametrize(
    "text",
    [
        'A 5" pipe; run 2, by "me\n"Open\n\nRate,610\n,\na,b\n1.5,2\n3,4',
        "Readings of a and b\nb,a,and more\na,b\n1.5,2\n3,4",
        '# b,a\na,b\n# 7,8\n1.5,2\n#a "pause\n3,4\n  # end',
        "# made by numpy\n# a b\n1.5 2\n3 4",
        "#,a,b\n#1,1.5,2\n#2,3,4",
        "#,a,b,note\n1,1.5,2,\n#x, 3 , 4 ,a",
        "a,b\ns,°C\n1.5,2\n3,4",
        "a;b\n1/s;-\n1,5;2\n3;4",
        "a,b\n-,-\n1.5,2\n3,4",
        "date,a,b\nYYYY-MM-DD,furlongs,[10^3 m]\n,Smp,Avg\n2020-01-01,1.5,2\n2020-01-02,3,4",
        "Inside,,Outside\na,c,b\n1.5,0,2\n3,0,4",
        "a,Outside,\n,c,b\n1.5,0,2\n3,0,4",
        "a [°C];b (m, rel., dry)\n1,5;2\n3;4",
        "a [raw],a,b\n0,1.5,2\n0,3,4",
        '"a\n[°C]",b,note\n1.5,2,"one\n# two"\n3,4',
        '## R\n"b" "a"\n"first row" 2 1.5\n"7" 4 3',
        "a b\n1 1.5 2\n2 3 4",
        '"a"\t"b"\n"1"\t1.5\t2\n"2"\t3\t4',
        "\ta\tb\n0\t1.5\t2\n1\t3\t4",
        "   a    b\n 1.5\t2  # a note\n   3    4\n",
    ],
)
def test_ordinary_exports_read_the_same(read, text):
    assert read(text) == [[1.5, 3], [2, 4]]


@pytest.mark.parametrize(
    "text",
    [
        "a;b\n1.234.567;0,5\n26.000;2",
        'a,b\n"1,234,567",0.5\n"26,000",2',
        "a\tb\n1 234 567\t0,5\n26\u00a0000\t2",
        "a;b\n1.234.567;0.5\n26.000;2",
        "a;b\n1'234'567;.5\n26'000.0;2",
    ],
)
def test_thousands_separators_are_read_where_another_number_shows_the_decimal_mark(read, text):
    assert read(text) == [[1234567, 26000], [0.5, 2]]


def test_a_row_that_is_taken_for_units_is_reported(read, caplog):
    assert read("Daily pdx returns\ndate,pdx\n,%\n1981-10-02,−0.5", ["pdx"]) == [[-0.5]]
    assert "data.csv, line 3: read as part of the header: ['', '%']" in caplog.text


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(
    "row",
    [
        "1,x",
        "s,2",
        "1.O,2.O",
        "O.5,l.2",
        "x,",
        "err,err",
        "(-1.5),(2)",
        "(null),[NA]",
        "?,*",
        "null,None",
        "inf,-inf",
        "#N/A,#REF!",
        "<1,<2",
        "NA,m",
    ],
)
def test_a_first_row_with_a_typo_is_not_taken_for_units(read, row, gaps):
    with pytest.raises(files.InputError, match=r"line 2, column '[ab]': .* is not a finite number"):
        read(f"a,b\n{row}\n3,4", gaps=gaps)


@pytest.mark.parametrize("row", ["North,NA,n/a", "m,,", ",nan,", "2020-01-01,,", "#7,NA,NA", "#x,,"])
def test_a_first_row_of_gaps_is_kept(read, row):
    text = f"site,a,b\n{row}\nSouth,3,4"
    np.testing.assert_equal(read(text, gaps=True), [[math.nan, 3], [math.nan, 4]])
    with pytest.raises(files.InputError, match="line 2, column 'a'"):
        read(text)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a,b\n1,x\n", r"line 2, column 'b': 'x' is not a finite number\.$"),
        (b"a,b\nfathoms,fathoms\n1,2\n", "line 2, column 'a'.* square brackets"),
        (b'\nTitle\na,b,c\ns,m\n# note\n1,2,"x\ny"\n\n3,z\n', "line 9, column 'b': 'z'"),
        (b"a,b\n1,2\ns,m\n", "line 3, column 'a'"),
        (b"a,b\n1,2\na,b\n3,4\n", "line 3, column 'a'"),
        (b"t,a,b\n2020-01-01,s,m\n2020-01-02,1,2\n", "line 2, column 'a'"),
        (b"a,b\n#1,2\n3,4\n", "line 2, column 'a'"),
        (b"a,b\n1,5,2,5\n", "4 cells do not fit"),
        (b"a,b\n1,2,3\n", "3 cells do not fit"),
        (b"a\tb\n1\t2\t3\n", "3 cells do not fit"),
        (b"a,b\n1,2\n3\n", "line 3: 1 cells do not fit"),
        (b"a b c\n1 2 3\n4 5\n", "line 3: 2 cells do not fit"),
        (b"a b\n5 000 2\n6 000 3\n", "line 2: 3 cells do not fit"),
        (b'a b\n"1" 1 2\n"2" 3 4\n"3" 5\n', "line 4: 1 cells do not fit"),
        (b'a,b\n1,2\n"3"4,5\n', "line 3 is not valid CSV"),
        (b'"a,b\n1,2\n', "line 1 is not valid CSV"),
        (b"a,c\n1,2\n", "one column named 'b'"),
        (b"Title\nA,c\n1,2\n", r"named 'b', but its columns are \['A', 'c'\]"),
        (b"a,a,b\n1,2,3\n", "one column named 'a'"),
        (b"a [m],a [ft],b\n1,2,3\n", "one column named 'a'"),
        (b"a,,b,\nmean,sd,mean,sd\n1,2,3,4\n", "line 2, column 'a'"),
        (b"1,2\na,b\n3,4\n", "line 1: there is data above the header"),
        (b"t,a,b\n0,1,2\nTotal,1,2\n", "line 3: 'Total' starts a summary"),
        (b"A;B\n26.5;1\n1,5;1\n", "'26.5' has a decimal point, but .*'1,5' has a decimal comma"),
        (b"A;B\n26.000;1\n", "line 2, column 'a': '26.000' could have three decimals or a thousands separator"),
        (b'A,B\n"26,000",1\n', "'26,000' could have three decimals or a thousands separator"),
        (b"a,b\n", "0 rows"),
        (b"", "one column named 'a'"),
        (b"PK\x03\x04\x00\xff", "not text"),
    ],
)
def test_a_bad_data_file_is_named(read, content, message):
    with pytest.raises(files.InputError, match=rf"data\.csv.*{message}"):
        read(content)


def test_a_gzip_file_that_is_cut_short_or_damaged_is_refused(read):
    packed = gzip.compress(b"a,b\n" + b"1,2\n" * 100)
    for raw in [packed[:size] for size in range(2, len(packed))] + [packed[:10] + b"\xff" * 20, packed[:-8] + bytes(8)]:
        with pytest.raises(files.InputError, match="cut short or damaged"):
            read(raw)


def test_a_gzip_file_that_is_too_large_is_refused_without_being_held(read):
    packed = gzip.compress(b"1,2\n" * 2**18) * 129
    tracemalloc.start()
    try:
        with pytest.raises(files.InputError, match="unpacks to more than 128 MiB"):
            read(packed)
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()


@settings(max_examples=150)
@given(
    table=st.lists(st.tuples(*[st.floats(allow_infinity=False)] * 2), min_size=1, max_size=5),
    delimiter=st.sampled_from(",;\t "),
    title=st.sampled_from(["", "A test house\n\n", "# T_int, then Time\n", "Rate: 5 Hz\n"]),
    header=st.sampled_from(
        [
            [["Time", "note", "T_int"]],
            [["Time [s]", "note", "T_int (°C)"]],
            [["Time", "note", "T_int"], ["s", "-", "°C"]],
            [["Clock", "Log", "Room"], ["TIME", "note", "t_int"]],
        ]
    ),
    note=st.text('ab1#,; "é', max_size=4).map("n{}".format),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    pack=st.sampled_from([bytes, gzip.compress]),
)
def test_a_table_comes_back_as_it_was_written(
    read, table, delimiter, title, header, note, quoting, newline, encoding, pack
):
    mark, text = "," if delimiter == ";" else ".", io.StringIO()
    rows = [[repr(t).replace(".", mark), note, repr(y).replace(".", mark)] for t, y in table]
    csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator="\n").writerows(header + rows)
    content = pack(f"{title}{text.getvalue()}# end\n".replace("\n", newline).encode(encoding))
    np.testing.assert_array_equal(read(content, ["Time", "T_int"], gaps=True), np.transpose(table))


def test_matrices_come_in_the_order_asked_and_in_float64(tmp_path):
    scipy.io.savemat(path := tmp_path / "data.mat", {"a": np.uint8([[1], [2]]), "b": [[0.5, 3]], "unused": np.nan})
    b, a = files.read_matrices(path, ["b", "a"])
    assert (a.tolist(), b.tolist(), a.dtype) == ([[1], [2]], [[0.5, 3]], np.float64)


@pytest.mark.parametrize("value", ["text", 1j, np.ones((2, 2, 2)), np.ones((0, 0)), {"x": 1}, scipy.sparse.eye(2)])
def test_what_is_not_a_matrix_of_numbers_is_named(tmp_path, value):
    scipy.io.savemat(path := tmp_path / "data.mat", {"a": value})
    with pytest.raises(files.InputError, match="no matrix of numbers named a"):
        files.read_matrices(path, ["a"])


def test_a_matrix_that_is_missing_or_not_finite_is_named(tmp_path):
    scipy.io.savemat(path := tmp_path / "data.mat", {"a": [[1], [np.inf]]})
    with pytest.raises(files.InputError, match=r"named b. It needs b, a, and holds \['a'\]"):
        files.read_matrices(path, ["b", "a"])
    with pytest.raises(files.InputError, match="row 2 of a is not finite"):
        files.read_matrices(path, ["a"])
