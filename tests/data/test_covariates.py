import pickle
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy import nan
from numpy.testing import assert_equal

from pmmh.data import align, blank_series, from_dataset, step_covariates, to_dataset, with_times
from pmmh.errors import DataError

ROWS = [(-1, nan, 0, nan), (1, 5, 4, 0.1), (1, 6, 4, 0.2), (2, nan, nan, nan), (3, 7, 0, 0.4)]
DATA = pd.DataFrame([*ROWS, (4, nan, 2, nan)], columns=["time", "y", "rain", "sd"])


@pytest.fixture(scope="module")
def rainy(make_system):
    def make(interpolation="linear", **tables):
        return make_system(
            covariates={"rain": interpolation, "sd": "linear"},
            equations={"dx": "a * rain * dt + dW"},
            **{"observations": {"y": "Normal(x, sd)"}} | tables,
        )

    return make


def test_rows_keep_their_own_cells(rainy):
    series = align(rainy(), DATA)
    assert series.times.tolist() == [1, 1, 2, 3, 4]
    assert_equal(series.row_covariates.T, [[4, 4, 2, 0, 2], [0.1, 0.2, 0.25, 0.4, nan]])


@pytest.mark.parametrize(
    ("interpolation", "values", "slopes"),
    [("linear", [2, 4, 0], [2, -2, 2]), ("step", [0, 4, 0], [0, 0, 0])],
)
def test_values_along_steps(interpolation, values, slopes, rainy):
    system = rainy(interpolation)
    starts = np.array([0, 1 - 1e-16, 3])
    found = step_covariates(system, align(system, DATA), starts, starts + 0.5)
    np.testing.assert_allclose(found, np.stack([[values, slopes], np.zeros((2, 3))], -1))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA[1:], '"rain" is known only from 1 to 4.*Add a row at time 0'),
        (DATA.assign(rain=[0, 1, 1, 1, nan, nan]), '"rain" is known only from -1 to 2'),
        (DATA.assign(rain=[0, 1, 2, 1, 1, 1]), '"rain" is both 1 and 2 at time 1'),
        (DATA.assign(rain=nan), '"rain" has no values'),
        (DATA.assign(sd=[1, 1, 1, 1, nan, nan]), 'time 3.*"sd" is known only from -1 to 2'),
        (DATA.assign(y=1), "before t0"),
        (DATA.drop(columns="sd"), 'no column "sd"'),
    ],
)
def test_a_faulty_covariate_is_named(data, message, rainy):
    with pytest.raises(DataError, match=message):
        align(rainy(), data)


def test_a_covariate_named_like_a_time(make_system):
    system = make_system(covariates={"T": "step"}, equations={"dx": "a * T * dt + dW"})
    assert align(system, pd.DataFrame({"day": [0, 1], "T": 20, "y": 1})).times.tolist() == [0, 1]


def test_added_times_reset_increments_only_beyond_the_data(rainy):
    system = rainy()
    series = align(system, DATA)
    with pytest.raises(DataError, match=r'"rain" is known only from -1 to 4.*covariates='):
        with_times(system, series, [6])
    with pytest.raises(DataError, match='"rain" is needed at time 6'):
        series.covariates[0].at([1, 6])
    forecast = pd.DataFrame({"time": [4, 8], "rain": [99, 6]})
    longer, rows = with_times(system, series, [6, 1 + 1e-15, 0.5, 6], forecast)
    assert longer.times.tolist() == [0.5, 1, 1, 2, 3, 4, 6]
    assert rows.tolist() == [6, 1, 0, 6]
    assert longer.resets.tolist() == [False, False, True, True, True, True, True]
    assert_equal(longer.values.T, [[nan, 5, 6, nan, 7, nan, nan]])
    assert_equal(longer.row_covariates[[0, -1]], [[3, nan], [4, nan]])


def test_blank_series(rainy, make_system):
    series = blank_series(rainy(), [1, 1, 3], DATA)
    assert_equal(series.values, np.full((3, 1), nan))
    assert_equal(series.row_covariates, [[4, 0.1], [4, 0.2], [0, 0.4]])
    with pytest.raises(DataError, match='needs the covariates "rain", "sd"'):
        blank_series(rainy(), [1])
    dated = blank_series(make_system(t0="first"), ["2020-02-28", "2020-03-01"])
    assert dated.times.tolist() == [0, 2]


@pytest.mark.parametrize(
    "times", [[], [-1], [nan], [np.inf], ["soon"], [[1, 2]], None, ["2020-01-01"]]
)
def test_bad_times(times, make_system):
    with pytest.raises(DataError, match="time"):
        blank_series(make_system(), times)


@pytest.mark.parametrize("kind", ["plain", "covariates", "dates"])
def test_a_series_survives_netcdf_and_pickle(kind, rainy, make_system, tmp_path):
    name = "<script>/θ =1"
    system, data = make_system(observations={name: "Normal(x, 1)"}), DATA[1:]
    if kind != "plain":
        t0 = "2020-01-01" if kind == "dates" else 0
        system, data = rainy(t0=t0, observations={name: "Normal(x, sd)"}), DATA
    if kind == "dates":
        start = pd.Timestamp("2020-01-01", tz="Asia/Kolkata")
        data = data.assign(time=start + pd.to_timedelta(data["time"] / 3, unit="D"))
    series = align(system, data.rename(columns={"y": name}))
    to_dataset(series).to_netcdf(tmp_path / "series.nc", engine="h5netcdf")
    stored = from_dataset(system, xr.load_dataset(tmp_path / "series.nc", engine="h5netcdf"))
    assert_equal(asdict(stored), asdict(series))
    assert_equal(asdict(pickle.loads(pickle.dumps(series))), asdict(series))
