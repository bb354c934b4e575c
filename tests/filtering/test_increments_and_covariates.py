"""Increments and covariates, against Kalman filters with extra states and changing matrices."""

import numpy as np
import pandas as pd
import pytest
from references import LinearSDE, Row, assert_unbiased
from scipy import stats

import pmmh

NA = np.nan

# The rates do not depend on X, and keep it and the count far from 0, so the model is linear.
FLOW = pmmh.Model(
    t0=0,
    dt=0.25,
    states={"X": 500},
    reactions={"arrival": "-> X; 60 + 10 * t", "departure": "X -> ; 40"},
    equations={"dX": "-0.05 * X * dt"},
    observations={
        "arrived": "Normal(increment(arrival), 5)",
        "change": "Normal(increment(X), 6)",
        "counted": "Exact(increment(arrival))",
    },
)
# Its states are X, the arrivals, and the change in X.
FLOW_CHAIN = LinearSDE(
    A=[[-0.05, 0, 0], [0, 0, 0], [-0.05, 0, 0]],
    b=lambda t: np.array([20, 60, 20]) + 10 * t,
    B=lambda t: np.array([[1, -1], [1, 0], [1, -1]]) * np.sqrt([60 + 10 * t, 40]),
    mean=[500, 0, 0],
    dt=0.25,
)
FLOWS = {
    "of a reaction": {"time": [1, 2, 2.7], "arrived": [70, 68, 62]},
    "of a state": {"time": [1, 2, 2.7], "change": [-6, 14, 8]},
    "a missing row resets": {"time": [1, 2, 3], "arrived": [70, NA, 80], "change": [3, NA, 25]},
    "a deleted row is spanned": {"time": [1, 3], "arrived": [70, 155], "change": [3, 25]},
    "replicates share one": {"time": [1, 1, 1, 2], "arrived": [70, 62, NA, 80]},
    "exact": {"time": [1, 2, 3], "counted": [70, NA, 80], "change": [NA, 9, 12]},
}


@pytest.mark.parametrize("name", FLOWS)
def test_increments(name, proposal):
    data = pd.DataFrame(FLOWS[name]).reindex(columns=["time", "arrived", "change", "counted"])
    resets = ~data.time.duplicated(keep="last")
    rows = [
        Row(time, y, [[0, 1, 0], [0, 0, 1], [0, 1, 0]], [25, 36, 0], (1, 2) if reset else ())
        for (time, *y), reset in zip(data.to_numpy(), resets, strict=True)
    ]
    estimates = pmmh.log_likelihood(
        FLOW, data, {}, proposal=proposal, particles=32, replicates=3000, seed=1
    )
    assert_unbiased(estimates, FLOW_CHAIN.kalman(rows).log_likelihood, 0.012)


def test_guided_looks_ahead_through_increments():
    data = pd.DataFrame({**FLOWS["a missing row resets"], "counted": NA})
    estimates = pmmh.log_likelihood(FLOW, data, {}, proposal="guided", particles=1, replicates=50)
    assert np.ptp(estimates) < 1e-6


@pytest.mark.parametrize("name", ["fs", "mdb", "guided"])
def test_a_count_of_firings_is_never_negative(name):
    model = pmmh.Model(
        t0=0,
        dt=0.25,
        states={"X": 0},
        reactions={"arrival": "-> X; 1.5"},
        observations={"cases": "Poisson(0.8 * increment(arrival))"},
    )
    firings = stats.norm(1.5, np.sqrt(1.5))
    cases = [0, 3, 0, 1]
    exact = sum(
        np.log(firings.expect(lambda n, y=y: stats.poisson.pmf(y, 0.8 * max(n, 0)))) for y in cases
    )
    data = pd.DataFrame({"time": [1, 2, 3, 4], "cases": cases})
    estimates = pmmh.log_likelihood(
        model, data, {}, proposal=name, particles=32, replicates=2000, seed=2
    )
    assert_unbiased(estimates, exact, 0.01)


def test_covariates_everywhere(proposal):
    model = pmmh.Model(
        t0=0,
        dt=0.25,
        states={"x": 1},
        covariates={"rain": "linear", "wind": "step", "gain": "step", "error": "step"},
        equations={"dx": "(rain - wind * x) * dt + (0.3 + wind) * dW"},
        observations={"y": "Normal(gain * x, error)"},
    )
    data = pd.DataFrame(
        {
            "time": [0, 0.6, 1, 2, 2, 3],
            "rain": [0, NA, 2, NA, NA, -1],
            "wind": [0.2, 0.9, NA, 0.4, 0.4, 0.1],
            "gain": [NA, NA, 1, 2, -0.5, 0.7],
            "error": [NA, NA, 0.5, 1.5, 0.3, 0.8],
            "y": [NA, NA, 1.9, 2.5, -0.9, 0.1],
        }
    )

    def wind(t):
        return 0.2 if t < 0.6 else 0.9 if t < 2 else 0.4

    chain = LinearSDE(
        A=lambda t: -wind(t),
        b=lambda t: np.interp(t, [0, 1, 3], [0, 2, -1]),
        B=lambda t: 0.3 + wind(t),
        mean=1,
        dt=0.25,
    )
    exact = chain.kalman([Row(r.time, r.y, r.gain, r.error**2) for r in data.itertuples()])
    estimates = pmmh.log_likelihood(
        model, data, {}, proposal=proposal, particles=16, replicates=4000, seed=3
    )
    assert_unbiased(estimates, exact.log_likelihood, 0.01)
