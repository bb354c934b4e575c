import csv
import io
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from pmmh.data import align, read_data, write_csv
from pmmh.errors import DataError

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)
values = st.floats(allow_infinity=False) | st.integers(-2000, 2000).map(lambda n: n / 8)
rows = st.lists(st.tuples(st.floats(-1e9, 1e9), values, values), min_size=1, max_size=6)
PIECES = [
    *',;\t|"#\n\n\n .-=é\0',
    *["time", "y", "date", "1", "2.5", "1,234", "NA", "2020-01-02", "3/4/20", "12:30", "+99:00"],
    *["1e999", "0001-01-01", "20200101", "Z", "\ntime,y\n", "\n1,2\n", "sep=;"],
]
texts = st.lists(st.sampled_from(PIECES), max_size=25).map("".join)


@seeded
@given(
    rows=rows,
    order=st.permutations(["time", "y", "z é"]),
    delimiter=st.sampled_from(",;\t| "),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    missing=st.sampled_from(["NA", "NaN", "N/A", "."]),
    title=st.sampled_from(["", "# a, b; c\n", "Survey of 2020\n\n"]),
)
def test_any_form_reads_back_equal(
    save, rows, order, delimiter, decimal, encoding, newline, missing, title
):
    # The last row proves the decimal mark, which "1,125" alone would leave in doubt.
    frame = pd.DataFrame([*rows, (0.5, 0.5, 0.5)], columns=["time", "y", "z é"])
    text = frame[order].to_csv(
        sep=delimiter, decimal=decimal, na_rep=missing, lineterminator=newline, index=False
    )
    found = read_data(save(title + text, encoding))
    assert_frame_equal(found[frame.columns], frame, check_exact=True)


@settings(seeded, max_examples=15)
@given(st.lists(st.tuples(st.dates(pd.Timestamp("1901").date()), st.integers(0, 999)), min_size=1))
def test_a_workbook_reads_back_equal(save, rows):
    content = io.BytesIO()
    pd.DataFrame(rows, columns=["date", "y"]).to_excel(content, index=False)
    found = read_data(save(content.getvalue()))
    assert list(zip(found["time"].dt.date, found["y"], strict=True)) == rows


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(seeded, max_examples=400)
@given(content=st.binary() | st.text() | texts | texts.map("time,y\n1,2\n".__add__))
def test_anything_gives_a_table_or_our_error(save, make_system, content):
    with suppress(DataError):
        assert read_data(save(content)).columns[0] == "time"
        series = align(make_system(t0="first"), save(content))
        assert np.isfinite(series.times).all()


def test_a_long_file_reads_exactly(tmp_path, make_system):
    frame = pd.DataFrame(np.random.default_rng(1).random((100_000, 2)), columns=["time", "y"])
    write_csv(frame, tmp_path / "long.csv")
    series = align(make_system(), tmp_path / "long.csv")
    np.testing.assert_equal(series.values[:, 0], frame.sort_values("time")["y"].values)


def test_formulas_stay_text(save):
    frame = pd.DataFrame({"time": [1.0, 2], "=1+1": [-1.5, 2], "<script>": ["@a", "'-b"]})
    write_csv(frame, stream := io.StringIO())
    assert list(csv.reader(stream.getvalue().splitlines())) == [
        ["time", "'=1+1", "<script>"],
        ["1.0", "-1.5", "'@a"],
        ["2.0", "2.0", "''-b"],
    ]
    assert_frame_equal(read_data(save(stream.getvalue())), frame)


def test_an_index_stays_text_too():
    frame = pd.DataFrame({"mean": [-1]}, index=pd.Index(["=a"], name="+b"))
    write_csv(frame, stream := io.StringIO(), index=True)
    assert stream.getvalue() == "'+b,mean\n'=a,-1\n"
