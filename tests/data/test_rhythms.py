"""Windows, events' times, tables of covariates, censored cells and whole steps."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_equal

import pmmh
from pmmh import DataError, ModelError, read_data
from pmmh.data import align, blank_series, from_dataset, to_dataset
from pmmh.data.grid import lay_grid

NA = np.nan
WEEKLY = {"y": "Normal(increment(x, over=7), 1)"}
RAINY = {"covariates": {"rain": "step"}, "equations": {"dx": "rain * dt + dW"}}
DOSE = {"dose": {"column": "AMT", "set": {"x": "x + AMT"}}}


def table(time, **columns):
    return pd.DataFrame({"time": time, **columns})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("5,1\n12,1", "line 2.*starts at -2, which is before t0 = 0"),
        ("7,1\n9,NA\n13,1", "line 4.*starts at 6, and overlaps.*ends at 7"),
    ],
)
def test_a_window_that_does_not_fit_names_its_row(text, message, make_system, save):
    with pytest.raises(DataError, match=message):
        align(make_system(observations=WEEKLY), save(f"time,y\n{text}"))


def test_a_window_may_be_a_covariate(make_system):
    observations = {"y": "Normal(increment(x, over=span / 2), 1)"}
    system = make_system(covariates={"span": "step"}, observations=observations)
    series = align(system, table([3, 3, 4, 9], y=[1, 2, NA, 1], span=[2, 2, NA, 8]))
    assert_equal(series.windows.T, [[2, 2, NA, 5]])
    for span, message in (
        ([2, 4, 1], "overlaps"),
        ([2, 2, 0], "is 0 here"),
        ([2, 2, NA], "not known"),
    ):
        with pytest.raises(DataError, match=message):
            align(system, table([3, 3, 9], y=1, span=span))


def test_rounded_times_do_not_make_windows_overlap(make_system):
    system = make_system(t0=1891, observations={"y": "Normal(increment(x, over=1/12), 1)"})
    times = np.round(1891 + np.arange(1, 25) / 12, 4)
    assert_allclose(times - align(system, table(times, y=1)).windows[:, 0], 1 / 12, rtol=1e-3)


def test_simulated_windows_go_where_they_fit(make_system):
    system = make_system(observations=WEEKLY)
    assert_equal(blank_series(system, [3, 7, 7, 10, 15]).windows.T, [[NA, 0, 0, NA, 8]])
    with pytest.raises(DataError, match=r"y at time 5.*before t0"):
        blank_series(system, [3, 5])


def test_events_are_nodes_and_join_rows_despite_rounding(make_system):
    event = {"at": -0.2, "every": 0.1, "until": 0.7, "set": {"x": "x + 1"}}
    system = make_system(events={"tick": event})
    grid = lay_grid(system, align(system, table([0.3, 1], y=1)), 1.0)
    assert_allclose(grid.times, [*np.arange(8) / 10, 1], atol=1e-15)
    assert 0.3 in grid.times and grid.timeline.amounts.T.tolist() == [[1] * 8 + [0]]


@pytest.mark.parametrize("every", [1e-7, 1e-300])
def test_an_event_that_fires_absurdly_often_is_refused(every, make_system):
    system = make_system(events={"tick": {"at": 0, "every": every, "set": {"x": 0}}})
    with pytest.raises(ModelError, match=r"\[events\] tick: it would happen .* times by time 50"):
        lay_grid(system, blank_series(system, [50]), 1.0)


def test_mistakes_in_an_events_column(make_system):
    system = make_system(events=DOSE)
    for data, message in (
        (table([1], y=1), 'no column "AMT" for that event'),
        (table([-1, 1], y=[NA, 1], AMT=[5, NA]), "index 0.*before t0"),
        (table([1], y=1, AMT="<5"), "Only an observation can be censored"),
        (table([1] * 11, y=1, AMT=1), "Add them up"),
    ):
        with pytest.raises(DataError, match=message):
            align(system, data)
    with pytest.raises(DataError, match='needs the columns "AMT"'):
        blank_series(system, [1])


def test_an_event_needs_its_covariates(make_system):
    events = {"stock": {"at": 3, "set": {"x": "x + fish"}}}
    system = make_system(covariates={"fish": "linear"}, events=events)
    with pytest.raises(DataError, match='stock at time 3 needs the covariate "fish"'):
        lay_grid(system, align(system, table([1, 4], y=1, fish=[2, NA])), 1.0)


def test_a_table_of_covariates_adds_no_rows_and_its_steps_are_nodes(make_system):
    system, rain = make_system(**RAINY), table([-1, 0.5, 0.7, 9], Rain=[1, 1, 2, 2])
    series = align(system, table([1, 2], y=1), rain)
    assert series.times.tolist() == [1, 2] and series.sources == {"rain": "covariates"}
    assert lay_grid(system, series, 5.0).times.tolist() == [0, 0.7, 1, 2]
    for data, covariates, message in (
        (table([1], y=1, rain=1), rain, 'both have "rain"'),
        (table([1], y=1), None, "--covariates"),
        (table([1], y=1), table([0], snow=1), 'covariates: no column "rain"'),
        (table([10], y=1), rain, "covariates: the covariate .* only from -1 to 9"),
    ):
        with pytest.raises(DataError, match=message):
            align(system, data, covariates)


def test_an_initial_state_needs_its_covariate_at_the_start(make_system):
    system = make_system(states={"x": "size"}, covariates={"size": "step"})
    with pytest.raises(DataError, match="initial state needs it at t0 = 0"):
        align(system, table([1], y=1, size=3))


@pytest.mark.parametrize(
    "text",
    [
        "time,y\n1,<0.5\n2,2.5\n3,>1e3\n4,NA",
        "time;y\n1;< 0,5\n2;2,5\n3;>=1000\n4;",
        "y\ttime\n≤0.5\t1\n2.5\t2\n≥1,000.0\t3\n.\t4",
        "time y\n1 <.5\n2 2.5\n3 >1000\n4 NA",
    ],
)
def test_censored_cells_as_people_write_them(text, make_system, save):
    for data in save(text), read_data(save(text)):
        series = align(make_system(), data)
        assert_equal(series.values.T, [[0.5, 2.5, 1000, NA]])
        assert series.censored.T.tolist() == [[-1, 0, 1, 0]]


@pytest.mark.parametrize(
    ("family", "cell", "message"),
    [
        ("Poisson(x)", "<5", "<5 is censored, which Poisson"),
        ("Exact(x)", ">5", ">5 is censored"),
        ("LogNormal(x, 1)", "<0", "<0 is not above 0"),
        ("Normal(x, 1)", "BLQ", "write that limit"),
        ("Beta(x, 1)", "1", "not between 0 and 1"),
        ("Bernoulli(x)", "2", "neither 0 nor 1"),
        ("RoundedNormal(x, 1)", "1.5", "not a whole number"),
        ("ZeroInflated(0.1, Poisson(x))", "-1", "is negative"),
    ],
)
def test_cells_that_a_family_cannot_give(family, cell, message, make_system, save):
    with pytest.raises(DataError, match=f"line 2.*{message}"):
        align(make_system(observations={"y": family}), save(f"time,y\n1,{cell}"))


def test_all_of_it_is_stored(make_system):
    system = make_system(**RAINY, events=DOSE, observations=WEEKLY)
    data = table([7, 7, 20, 20], y=["<1", 2, 3, ">4"], id=[1, 2, 1, 2])
    series = align(system, data, table([0, 3, 30], rain=[1, 2, 3], AMT=[NA, 5, 6]))
    again = from_dataset(system, to_dataset(series))
    for name in "values", "censored", "windows", "amounts", "sources", "doubts":
        assert_equal(getattr(again, name), getattr(series, name))
    assert len(series.doubts) == 1 and series.amounts["AMT"].times.tolist() == [3, 30]


def test_a_discrete_model_takes_whole_steps(make_system):
    system = make_system(discrete=True, dt="1/12", t0=1990)
    grid = lay_grid(system, align(system, table([1990.083, 1990.333], y=1)), 1 / 12)
    assert grid.widths.tolist() == [1 / 12] * 4 and grid.row_nodes.tolist() == [1, 4]
    with pytest.raises(DataError, match=r"row at time 1990\.1 is 1\.2 steps"):
        lay_grid(system, align(system, table([1990.1], y=1)), 1 / 12)
    with pytest.raises(ModelError, match="part of the model"):
        lay_grid(system, align(system, table([1991], y=1)), 1 / 24)
    system = make_system(discrete=True, dt=1, events={"cull": {"at": 1.5, "set": {"x": 0}}})
    with pytest.raises(DataError, match=r"event cull at time 1\.5"):
        lay_grid(system, blank_series(system, [2]), 1.0)


def test_calendar_months_are_whole_steps(make_system):
    system = make_system(discrete=True, dt=1, t0="first", time_unit="month")
    series = align(system, table(pd.date_range("1999-02-01", periods=600, freq="MS"), y=1))
    assert lay_grid(system, series, 1.0).row_nodes.tolist() == list(range(600))


def test_a_monthly_map_reads_each_months_own_time_and_covariate():
    months = pd.date_range("1999-01-01", periods=49, freq="MS")
    model = pmmh.Model(
        t0="1999-01-01",
        dt=1,
        discrete=True,
        time_unit="month",
        states={"x": 0, "z": 0},
        covariates={"u": "step"},
        equations={"dx": "u * dt", "dz": "floor(mod(t, 12)) * dt"},
    )
    paths = pmmh.simulate(model, {}, months[[2, 48]], covariates=table(months, u=range(49)))
    assert paths["states"].values.tolist() == [[[1, 1], [sum(range(48)), 4 * sum(range(12))]]]


@pytest.mark.parametrize(("unit", "frequency"), [("month", "MS"), ("year", "YS")])
@pytest.mark.parametrize("step", [1, 2, 3, 4])
def test_a_date_in_a_discrete_model_is_its_whole_step(unit, frequency, step):
    dates, steps = pd.date_range("2020-01-01", periods=7, freq=frequency), np.arange(7)
    date = f"{dates[step]:%Y-%m-%d}"
    model = pmmh.Model(
        t0="first",
        time_unit=unit,
        dt=1,
        discrete=True,
        states={"x": 0, "n": 0},
        equations={"dx": f"where(t < {date}, 0, 1) * dt"},
        events={"e": {"at": 0, "every": 1, "set": {"n": "n + t"}, "observed": "after"}},
        observations={
            "since": "Normal(x, 1e-6)",
            "past": f"Normal(where(t > {date}, 1, 0) + floor(t) + n, 1e-6)",
            "gain": "Normal(increment(x, over=1), 1e-6)",
        },
    )
    expected = {
        "since": np.maximum(steps - step, 0),
        "past": (steps > step) + steps + steps.cumsum(),
        "gain": np.where(steps > 0, steps > step, NA),
    }
    for rows in 7, 3:  # the last date may fall short of its step
        data = table(dates, **expected)[:rows]
        drawn = pmmh.simulate(model, {}, dates[:rows], seed=1)["observations"][0]
        assert_allclose(drawn, data.iloc[:, 1:], atol=1e-4)
        found = pmmh.log_likelihood(model, data, {}, proposal="fs", particles=8)
        assert_allclose(found, -(3 * rows - 1) * np.log(1e-6 * np.sqrt(2 * np.pi)), rtol=1e-6)


@pytest.mark.parametrize(("dt", "switch", "steps"), [(0.3, "t < 0.9", 3), (0.1, "t <= 0.6", 7)])
def test_rounding_does_not_move_a_switch_in_a_discrete_model(dt, switch, steps):
    equations = {"dx": f"where({switch}, 1, 0) * dt"}
    model = pmmh.Model(t0=0, dt=dt, discrete=True, states={"x": 0}, equations=equations)
    assert_allclose(pmmh.simulate(model, {}, [1.2])["states"].item(), steps * dt)
