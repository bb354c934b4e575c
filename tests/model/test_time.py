"""Dates, units, constant settings, windows of increments and events, as a model reads them."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pmmh
from pmmh import Model, ModelError
from pmmh.model import model_from, system_of
from pmmh.model.functions import on_arrays

BASE = Model(
    t0="2020-03-01",
    dt=0.5,
    states={"x": 0, "gut": 0},
    parameters={"gap": 12, "k": "LogNormal(0, 1)"},
    covariates={"days": "step"},
)
PLAIN = Model(t0=0, dt=0.5, states={"x": 0}, observations={"y": "Normal(x, 1)"})


def value_of(model, text):
    return system_of(model.replace(parameters={"z": text})).fixed["z"]


@pytest.mark.parametrize("t0", ["2020-03-01", "first"])
@pytest.mark.parametrize("date", ["2020-03-23", "2020-3-23", "'2020-03-23'", "2020-03-23T00:00"])
def test_a_date_is_a_moment_on_the_models_clock(t0, date):
    model = PLAIN.replace(t0=t0, equations={"dx": f"where(t < {date}, 1, 0) * dt"})
    paths = pmmh.simulate(model, {}, ["2020-03-01", "2020-04-10"], seed=1)
    assert_allclose(np.asarray(paths.states).ravel(), [0, 22])


def test_a_date_is_refused_where_times_are_numbers():
    equations = {"dx": "where(t < 2020-03-23, 1, 0) * dt"}
    with pytest.raises(ModelError, match=r"dx: 2020-03-23 is a date.*write 2020 - 03 - 23"):
        PLAIN.replace(equations=equations)
    with pytest.raises(ModelError, match="2020-03-23 is a date, but the times are numbers"):
        pmmh.simulate(PLAIN.replace(t0="first", equations=equations), {}, [1, 2])


def test_subtractions_keep_their_meaning():
    assert value_of(BASE, "2020 - 03 - 23") == 1994
    assert value_of(BASE, "1000-10-10") == 980
    assert float(system_of(BASE.replace(states={"x": "2000-10-10"})).states[0].initial) == 1980
    stored = {"t0": 0, "states": {"x": 0}, "parameters": {"z": "2020-03-23"}}  # of format 1
    assert system_of(model_from(stored)).fixed == {"z": 1994}


@pytest.mark.parametrize(
    ("unit", "expected"),
    [("second", 129_600), ("minute", 2160), ("week", 1.5 / 7), ("month", 1.5 * 12 / 365.25)],
)
def test_time_units(unit, expected):
    assert value_of(BASE.replace(time_unit=unit), "2020-03-02 12:00") == pytest.approx(expected)


def test_a_constant_expression_serves_as_a_number():
    model = PLAIN.replace(
        t0="1950 - 1/52", dt="1/365.25", states={"x": {"initial": "1/4", "max": "2 * pi"}}
    )
    assert (model.t0, model.dt) == pytest.approx((1950 - 1 / 52, 1 / 365.25), rel=1e-15)
    assert system_of(model).states[0].upper == 2 * math.pi
    assert PLAIN.replace(t0="0").t0 == 0


def test_each_window_has_its_own_helper():
    observations = {
        "a": "Poisson(increment(x, over=gap / 2))",
        "b": "Poisson(increment(x, over=gap / 2))",
        "c": "Poisson(increment(x, over=days))",
        "d": "Poisson(increment(x))",
    }
    system = system_of(BASE.replace(observations=observations))
    assert [x.over for x in system.states[2:]] == [6, 6, system.symbols["days"], None]
    assert len({each.arguments for each in system.observations}) == 4


EVENTS = {
    "cull": {"at": ["2020-03-23", 10], "set": {"x": "k * x", "gut": "x"}},
    "tablet": {"at": 0, "every": "gap", "until": "2020-04-18", "set": {"gut": "gut + 100"}},
    "dose": {"column": "AMT", "set": {"gut": "gut + AMT"}, "observed": "after"},
}


def test_events_are_read_in_order():
    system = system_of(BASE.replace(events=EVENTS))
    cull, tablet, dose = system.events
    assert (cull.at, cull.every, cull.observed_after) == ((10, 22), None, False)
    assert (tablet.at, tablet.every, tablet.until) == ((0,), 12, 48)
    assert (dose.column, dose.observed_after) == ("AMT", True)
    assert on_arrays(dose.changes["gut"], {system.states[1].symbol: 2, dose.amount: 5}) == 7


def test_events_survive_files_and_pickles(tmp_path):
    path = tmp_path / "model.toml"
    path.write_text(
        "t0 = 2020-03-01\nstates = { x = 1 }\n[events]\n"
        'cull = { at = [10, 2020-03-23, 2020-03-24T12:00:00], set = { x = "0.5 * x" } }\n'
    )
    model = pmmh.load_model(path)
    assert system_of(pickle.loads(pickle.dumps(model))).events[0].at == (10, 22, 23.5)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({}, "give either its times"),
        ({"at": 1, "column": "AMT"}, "give either its times"),
        ({"time": 1}, 'unknown key "time"'),
        ({"at": []}, "at must list"),
        ({"at": [1, 1.0]}, "twice"),
        ({"at": "k"}, 'at cannot use "k", which is estimated'),
        ({"at": "x"}, 'at: "x" is a state'),
        ({"at": "23/03/2020"}, "Write 2020-03-23"),
        ({"at": "2020-02-30"}, "not a real date"),
        ({"at": 1, "until": 5}, "needs every"),
        ({"at": [0, 0.25, 0.3], "every": 0.1}, "repeating 0 every 0.1 reaches 0.3"),
        ({"at": 1, "every": 0}, "every must be positive"),
        ({"at": 9, "every": 1, "until": 5}, "before at"),
        ({"at": 0, "every": 1e-9, "until": 5}, r"5e\+09 times"),
        ({"at": 1, "observed": "later"}, '"before" or "after"'),
        ({"column": "AMT", "every": 1}, "every needs at"),
        ({"column": "k"}, "name that is taken"),
        ({"at": 1, "set": {}}, "at least one state"),
        ({"at": 1, "set": {"gutt": 1}}, 'Did you mean "gut"'),
        ({"at": 1, "set": {"k": 1}}, "use where"),
        ({"at": 1, "set": {"x": "x + AMT"}}, 'set x: unknown name "AMT"'),
        ({"at": 1, "set": {"x": "x + dW"}}, r"belongs in \[equations\]"),
    ],
)
def test_mistakes_in_events(event, message):
    with pytest.raises(ModelError, match=rf"^model, \[events\] dose: .*{message}"):
        BASE.replace(events={"dose": {"set": {"x": 1}} | event})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"discrete": True, "dt": None}, "a discrete model needs its step"),
        ({"discrete": "true"}, "without quotes"),
        ({"dt": "1/k"}, "a positive number"),
        ({"t0": "2020/03/01"}, "a date such as"),
        ({"observations": {"y": "Poisson(increment(x, 7))"}}, r"increment\(x, over=7\)"),
        ({"observations": {"y": "Poisson(increment(x, over=0))"}}, "over must be positive"),
        ({"observations": {"y": "Poisson(increment(x, over=k))"}}, "is estimated"),
        ({"observations": {"y": "Poisson(increment(x, over=x))"}}, "is a state"),
    ],
)
def test_other_mistakes(change, message):
    with pytest.raises(ModelError, match=message):
        BASE.replace(**change)
