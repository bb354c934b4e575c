"""Tables that hold several series."""

import dataclasses
import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pmmh import DataError, limits, read_data
from pmmh.data import (
    align,
    blank_panel,
    from_dataset,
    open_covariates,
    system_for,
    to_dataset,
    with_times,
    write_csv,
)
from pmmh.data.doubts import data_doubts

DRIVEN = {"covariates": {"w": "step"}, "equations": {"dx": "w * dt + dW"}}
DOSED = {"events": {"dose": {"column": "AMT", "set": {"x": "x + AMT"}}}}
TRAIT = {"covariates": {"w": "linear"}, "series_parameters": {"b": "Normal(w, 1)"}}


def frame(text, **options):
    return pd.read_csv(io.StringIO(text.replace(" ", "\n")), **options)


def plain(value):
    if dataclasses.is_dataclass(value):
        return plain(vars(value))
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    return [plain(each) for each in value] if isinstance(value, tuple) else value


@pytest.fixture(scope="module")
def several(make_system):
    return lambda **tables: make_system(series="id", **tables)


def test_each_member_is_what_its_rows_would_be_alone(make_system, several):
    tables = DRIVEN | DOSED | {"t0": "first"}
    data = frame(
        "id,date,y,w,AMT b,2020-03-05,1,2, a,2020-01-02,<3,1,5 b,2020-03-01,4,3,7 a,2020-01-09,,2, "
        "b,2020-03-05,2,2,"
    )
    panel = align(several(**tables), data)
    assert panel.labels == ("b", "a")
    for label, member in zip(panel.labels, panel.members, strict=True):
        alone = align(make_system(**tables), data[data["id"] == label].drop(columns="id"))
        alone = dataclasses.replace(alone, label=label, source=f'data, series "{label}"')
        np.testing.assert_equal(plain(member), plain(alone))
    assert system_for(several(**tables), panel).censored == {"y"}


def test_series_may_have_one_row_or_no_observation(several):
    panel = align(several(t0="first"), frame("id,time,y 1,5,1 2,3, 3,7,1 3,9,2"))
    assert [(each.t0, len(each.times)) for each in panel.members] == [(5, 1), (3, 1), (7, 2)]


@pytest.mark.parametrize("delimiter", [",", "\t", ";", " "])
@pytest.mark.parametrize("labels", [("007", "7"), ("007", "010"), ("1.1", "1.10"), ("B", "-x")])
def test_labels_in_files_are_kept_as_typed(several, save, delimiter, labels):
    path = save("id,time,y\n{},1,2\n{},1,3\n".format(*labels).replace(",", delimiter))
    assert align(several(), path).labels == labels
    assert align(several(), read_data(path).iloc[::-1]).labels == labels[::-1]


@pytest.mark.parametrize(
    "rows, labels, is_doubted",
    [
        ("#1,1,2 #2,1,3", ("#1", "#2"), False),
        ("1,1,2 #1,2,3", ("1",), False),
        ("a,1,2 #a,2,3", ("a", "#a"), True),
        ("a,1,2 Total,1,3", ("a", "Total"), False),
        ("a,1,2 Total,,3", ("a",), False),
    ],
)
def test_labels_that_look_like_comments_or_totals(several, save, rows, labels, is_doubted):
    panel = align(several(), save(f"id,time,y {rows}".replace(" ", "\n")))
    assert (panel.labels, bool(panel.doubts)) == (labels, is_doubted)


def test_labels_survive_a_workbook_and_our_own_csv(several, tmp_path):
    data = pd.DataFrame({"id": ["007", 7, 2.0, "=x"], "time": 1, "y": 2})
    write_csv(data.assign(id=["007", "7", "2", "=x"]), tmp_path / "a.csv")
    assert align(several(), tmp_path / "a.csv").labels == ("007", "7", "2", "=x")
    data[:3].to_excel(tmp_path / "a.xlsx", index=False)
    assert align(several(), tmp_path / "a.xlsx").labels == ("007", "7", "2")


@pytest.mark.parametrize("dtype", [int, float, "float32", "Int64", "category", "string", object])
@pytest.mark.parametrize("index", [[], ["id"], ["id", "time"]])
def test_labels_in_frames(several, dtype, index):
    data = frame("id,time,y 10,1,1 2,1,2 10,2,3").astype({"id": dtype})
    panel = align(several(), data.set_index(index) if index else data)
    assert panel.labels == ("10", "2")
    assert panel.members[0].values.ravel().tolist() == [1, 3]


def test_the_series_column_is_never_the_time(make_system):
    panel = align(make_system(series="year"), frame("year,day,y 2020,1,1 2021,1,2"))
    assert (panel.labels, panel.members[0].time_column) == (("2020", "2021"), "day")


@pytest.mark.parametrize(
    "tables, text, message",
    [
        ({}, "who,time,y a,1,1", 'no column "id" to name the series'),
        ({}, "id,time,y a,1,1 ,2,1", 'line 3, column "id": the label of the series is missing'),
        ({}, "id,time,y a,1,1 b,1,1 a,2,1 b,-1,1", 'series "b", line 5: the time -1 is before'),
        ({}, "id,time,y a,1,1 b,2,inf b,1,1", r'series "b", line 3, column "y" \(time 2\)'),
        (TRAIT, "id,time,y,w a,1,1,5 b,1,1,5 b,2,1,6", 'series "b", line 4.* must be constant'),
        (TRAIT, "id,time,y,w a,1,1,5 b,1,1,.", 'series "b": the covariate "w" has no values'),
        (DRIVEN, "id,time,y,w a,1,1,5 b,1,1,5 b,2,1,6", 'series "b".* known only from 1 to 2'),
    ],
)
def test_errors_name_the_series_and_the_row(several, save, tables, text, message):
    with pytest.raises(DataError, match=message):
        align(several(**tables), save(text.replace(" ", "\n")))


def test_the_number_of_series_is_limited(several):
    data = pd.DataFrame({"id": range(limits.SERIES + 1), "time": 1, "y": 1})
    with pytest.raises(DataError, match="10,001 series, and the limit"):
        align(several(), data)
    with pytest.raises(DataError, match="and the limit"):
        blank_panel(several(), 10**12, [1])


@pytest.mark.parametrize("how", ["step", "linear"])
def test_a_constant_covariate_serves_at_all_times(several, how):
    system = several(**DRIVEN | {"covariates": {"w": how}})
    panel = align(system, frame("id,time,y,w a,1,1, a,2,1,70 a,3,1, b,2,1,50 b,4,1,50"))
    for member, weight in zip(panel.members, (70, 50), strict=True):
        longer, _ = with_times(system, member, [0, 99])
        assert set(longer.row_covariates.ravel()) == {weight}


@pytest.mark.parametrize(
    "covariates, weights",
    [
        ("id,w b,2 a,1 c,3", [1, 2]),
        ("ID,time,w b,5,2 a,0,1 a,9,1", [1, 2]),
        ("time,w 0,4 9,4", [4, 4]),
        ("w 4", [4, 4]),
        ("id,w,year,born a,1,1980,1980-01-01 b,2,1990,1990-01-01", [1, 2]),
    ],
)
def test_a_covariate_table_has_the_series_column_or_serves_all(several, covariates, weights):
    panel = align(several(**TRAIT), frame("id,time,y a,1,1 b,1,1"), frame(covariates))
    assert panel.traits.ravel().tolist() == weights
    assert not panel.doubts


def test_a_shared_table_is_read_on_the_clock_of_each_series(several):
    system = several(**DRIVEN | {"t0": "first", "covariates": {"w": "linear"}})
    data = frame("id,date,y a,2020-01-02,1 b,2020-01-05,1 b,2020-01-07,1")
    panel = align(system, data, frame("date,w 2020-01-01,1 2020-01-11,11"))
    assert [each.row_covariates.ravel().tolist() for each in panel.members] == [[2], [5, 7]]
    assert panel.members[1].times.tolist() == [0, 2]


@pytest.mark.parametrize(
    "doses, message",
    [
        ("id,time,AMT 007,0,1", None),
        ("id,time,AMT 7,0,1 8,0,1", 'no rows for the series "007", and its rows for "7" are not'),
        ("mouse,time,AMT 007,0,1 8,0,1", '"mouse" seems to name series'),
    ],
)
def test_doses_that_miss_their_series_are_doubted(several, doses, message):
    data = frame("id,time,y 007,1,1 8,1,1", dtype=str)
    doubts = align(several(**DOSED), data, frame(doses, dtype=str)).doubts
    assert [message in each.problem for each in doubts] == ([True] if message else [])


@pytest.mark.parametrize(
    "later, values, is_doubted",
    [
        ("id,time,w b,5,9", [1, 1, 1, 1], False),
        ("id,w a,1", [1, 1, 1, 1], False),
        ("id,time,w a,5,9 b,5,0", [1, 1, 9, 9], False),
        ("time,w 3,7 5,8 99,9", [1, 7, 8, 9], False),
        ("id,w a,9", [1, 9, 9, 9], True),
        ("time,w 0,5 1,6", [1, 1, 1, 1], True),
    ],
)
def test_later_covariates_take_over_from_a_constant(several, later, values, is_doubted):
    system = several(**DRIVEN)
    member = align(system, frame("id,time,y,w a,1,1,1 a,2,1,1")).members[0]
    longer, rows = with_times(system, member, [1, 3, 5, 99], open_covariates(system, frame(later)))
    assert longer.covariates[0].at(longer.times[rows]).tolist() == values
    assert bool(longer.doubts) == is_doubted


def test_a_trait_stays_as_it_was_fitted(several):
    system = several(**TRAIT)
    member = align(system, frame("id,time,y,w a,1,1,1")).members[0]
    longer, _ = with_times(system, member, [9], frame("time,w 5,2"))
    assert longer.row_covariates.ravel().tolist() == [1, 1]
    assert "is not used" in longer.doubts[0].problem


def test_blank_panels(several):
    assert blank_panel(several(), 2, [1]).labels == ("1", "2")
    panel = blank_panel(several(**TRAIT), None, [1, 2], frame("id,w b,2 a,1"))
    assert (panel.labels, panel.traits.tolist()) == (("b", "a"), [[2], [1]])
    panel = blank_panel(several(t0="first"), None, {"a": [1, 2], 7: [5]})
    assert [(each.label, each.t0) for each in panel.members] == [("a", 1), ("7", 5)]
    for labels, message in ([1, "1"], "twice"), (0, "at least one"), (2.5, "whole"), ([""], "miss"):
        with pytest.raises(DataError, match=message):
            blank_panel(several(), labels, [1])
    with pytest.raises(DataError, match='series "c": the covariate "w" has no values'):
        blank_panel(several(**TRAIT), ["c"], [1], frame("id,w b,2 a,1"))


@pytest.mark.parametrize("times", [[1, 2.5, 4, 7], [f"2020-01-0{i}T12:00+02:00" for i in "1247"]])
def test_a_panel_is_stored_exactly(several, times, tmp_path):
    tables = {"t0": "first", "covariates": {"w": "step", "v": "linear"}}
    system = several(**TRAIT | DOSED | tables)
    data = frame("id,y,w,v,AMT 007,1,5,1,1 θ,<2,6,, 007,3,,2,2 7,,7,3,").assign(time=times)
    panel = align(system, data)
    to_dataset(panel).to_netcdf(tmp_path / "a.nc")
    stored = xr.load_dataset(tmp_path / "a.nc")
    np.testing.assert_equal(plain(from_dataset(system, stored)), plain(panel))
    assert set(stored.variables) == set(to_dataset(align(system, data[1:2])).variables)
    with pytest.raises(DataError, match="lost some of its series"):
        from_dataset(system, stored.isel(series=[0]))


def test_a_doubt_about_many_series_is_given_once(several):
    system = several(t0="first", events={"feed": {"at": 0, "set": {"x": 0}}})
    data = pd.DataFrame({"id": range(50), "time": range(50), "y": 1})
    (doubt,) = data_doubts(system, align(system, data))
    assert doubt.problem.startswith('Series "1": ')
    assert doubt.problem.endswith('the series "2", "3", "4" and 45 more.')


def test_a_late_start_is_judged_on_the_whole_table(several):
    late = "id,time,y a,240,1 a,241,1"
    assert len(list(data_doubts(several(), align(several(), frame(late))))) == 1
    assert not list(data_doubts(several(), align(several(), frame(late + " b,1,1"))))


def test_subjects_are_pointed_to_the_setting_and_occasions_to_the_labels(make_system, several):
    index = pd.MultiIndex.from_product([[1, 2, 3], [1, 2], [1, 2, 3]], names=["id", "occ", "time"])
    data = pd.DataFrame({"y": 1.0}, index).reset_index()
    once = data[data["occ"] == 1]
    assert 'write series = "id"' in align(make_system(), once).doubts[0].advice
    assert not align(several(), once.assign(arm=once["id"] % 2, visit=once["time"])).doubts
    assert 'join it with "id"' in align(several(), data).doubts[0].advice
