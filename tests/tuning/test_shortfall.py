"""A named proposal that is far too low must say so. MDB is, where a dose is being absorbed."""

import re

import numpy as np
import pandas as pd
import pytest

import pmmh

pytestmark = pytest.mark.filterwarnings("error::pmmh.FitWarning")

DOSED = pmmh.Model(
    t0=0,
    dt=0.1,
    states={"gut": 0, "C": 0},
    parameters={"k": "LogNormal(-1.2, 0.5)", "s": "LogNormal(-1, 1)"},
    equations={"dgut": "-1.2 * gut * dt", "dC": "(1.2 * gut - k * C) * dt + s * dW"},
    events={"dose": {"at": 0, "every": 6, "set": {"gut": "gut + 10"}}},
    observations={"y": "Normal(C, 0.02)"},
)
TRUTH = {"k": 0.3, "s": 0.3}
TWO = DOSED.replace(
    series="id", series_parameters={"k": "LogNormal(-1.2, 0.2)"}, parameters={"k": None}
)


@pytest.fixture(scope="module")
def data():
    times = np.arange(2.0, 13, 2)
    simulated = pmmh.simulate(DOSED, TRUTH, times, seed=1)
    return pd.DataFrame({"time": times, "y": simulated["observations"].to_numpy().ravel()})


@pytest.mark.parametrize("replicates", [1, 20])
def test_a_likelihood_says_by_how_much(data, replicates):
    options = {"particles": 64, "replicates": replicates, "seed": 1}
    exact = pmmh.log_likelihood(DOSED, data, TRUTH, proposal="guided", **options)  # it is linear
    with pytest.warns(pmmh.FitWarning, match=r'"mdb" and 64 particles .* too low') as caught:
        low = pmmh.log_likelihood(DOSED, data, TRUTH, proposal="mdb", **options)
    said = float(re.search(r"about (\d+)", str(caught[0].message))[1])
    assert said == pytest.approx(exact[0] - low.max(), abs=np.log(replicates) + 1)


def test_a_bridge_that_follows_the_bend_is_left_in_peace(data):
    pmmh.log_likelihood(DOSED, data, TRUTH, proposal="rb-lna", particles=8, replicates=20, seed=1)


def test_a_likelihood_of_several_series_says_so(data):
    both = pd.concat([data.assign(id="a"), data.assign(id="b")])
    with pytest.warns(pmmh.FitWarning, match="too low"):
        pmmh.log_likelihood(TWO, both, TRUTH, proposal="mdb", particles=8, seed=1)


@pytest.mark.filterwarnings("error:The posterior may")
@pytest.mark.parametrize("several", [False, True])
def test_a_fit_says_so_before_it_runs(data, several):
    both = pd.concat([data.assign(id="a"), data.assign(id="b")])
    inputs = (TWO, both) if several else (DOSED, data)
    with pytest.raises(UserWarning, match=r"may come out wrong.* too low"):
        pmmh.sample(*inputs, proposal="mdb", particles=64, cores=1, seed=1, progressbar=False)
