"""Events, windows and censored cells in the filter, against Kalman filters and quadrature."""

import numpy as np
import pandas as pd
import pytest
from references import LinearSDE, Row, assert_mean, assert_unbiased
from scipy import stats

import pmmh

NA = np.nan

# The tablet is given before a sample and at one. The flush, at a sample too, is seen by it.
DOSED = pmmh.Model(
    t0=0,
    dt=0.25,
    states={"gut": 0, "C": "Normal(1, 0.3)"},
    parameters={"share": 0.5},
    equations={
        "dgut": "-0.8 * gut * dt + 0.2 * dW1",
        "dC": "(0.8 * gut - 0.3 * C) * dt + 0.4 * dW2",
    },
    events={
        "tablet": {"at": 0, "every": 1.3, "until": 2.6, "set": {"gut": "gut + 3"}},
        "injection": {"column": "AMT", "set": {"C": "C + AMT", "gut": "gut + 0.1 * C"}},
        "flush": {"at": 2, "set": {"C": "share * C + 0.2"}, "observed": "after"},
    },
    observations={
        "y": "Normal(C, 0.4)",
        "exact": "Exact(C)",
        "change": "Normal(increment(C), 0.6)",
    },
)
CHAIN = LinearSDE([[-0.8, 0], [0.8, -0.3]], [0, 0], np.diag([0.2, 0.4]), [0, 1], dt=0.25)


def kalman(data):
    """Its states are gut, C and C at the previous row. It returns the log-likelihood."""
    m, P, now, total = np.array([0.0, 1, 1]), np.zeros((3, 3)), 0.0, 0.0
    P[1:, 1:] = 0.09
    for time in np.union1d([0, 1.3, 2, 2.6], data.time):
        F, Q = np.eye(3), np.zeros((3, 3))
        F[:2, :2], _, Q[:2, :2] = CHAIN.transition(now, time)
        m, P, now, rows = F @ m, F @ P @ F.T + Q, time, data[data.time == time]
        slope, shift = (0.5, 0.2) if time == 2 else (1, 0)
        for column, sd in ("y", 0.4), ("exact", 0), ("change", 0.6):
            h = np.array([0, slope, -(column == "change")])
            for y in rows[column].dropna():
                variance, residual = h @ P @ h + sd**2, y - shift - h @ m
                total += stats.norm.logpdf(residual, 0, np.sqrt(variance))
                gain = P @ h / variance
                m, P = m + gain * residual, P - np.outer(gain, gain) * variance
        jumps = [([[1, 0, 0], [0, 1, 0], [0, slope, 0]], [0, 0, shift])] * (len(rows) > 0)
        jumps += [(np.eye(3), [3, 0, 0])] * (time in (0, 1.3, 2.6))
        jumps += [([[1, 0.1, 0], [0, 1, 0], [0, 0, 1]], [0, x, 0]) for x in rows.AMT if abs(x) > 0]
        for G, g in [*jumps, (np.diag([1, slope, 1]), [0, shift, 0])]:
            m, P = np.array(G) @ m + g, np.array(G) @ P @ np.array(G).T
    return total


# Two injections share the time of two replicates, and one comes between the flush and its sample.
DOSES = pd.DataFrame(
    [
        (0.0, 1.2, NA, NA, NA),
        (1.0, 2.4, NA, NA, 1.0),
        (1.0, 2.1, NA, 1.3, 0.5),
        (1.7, NA, NA, NA, 0.0),
        (2.0, NA, 2.7, -1.9, 1.0),
        (2.6, 3.6, NA, 1.0, NA),
        (4.2, 5.3, NA, 1.4, NA),
    ],
    columns=["time", "y", "exact", "change", "AMT"],
)


def test_doses_match_a_kalman_filter(proposal):
    estimates = pmmh.log_likelihood(
        DOSED, DOSES, {}, proposal=proposal, particles=256, replicates=3000, seed=1
    )
    assert_unbiased(estimates, kalman(DOSES), 0.012)


def test_guided_looks_through_events():
    estimates = pmmh.log_likelihood(DOSED, DOSES, {}, proposal="guided", particles=1, replicates=50)
    np.testing.assert_allclose(estimates, kalman(DOSES), atol=0.01)


WEEKLY = pmmh.Model(
    t0=-1,
    dt=0.5,
    states={"X": 500},
    covariates={"span": "step"},
    reactions={"arrival": "-> X; 60 + 10 * t"},
    observations={
        "daily": "Normal(increment(arrival), 9)",
        "weekly": "Normal(increment(arrival, over=2.5), 12)",
        "change": "Normal(increment(X, over=span), 10)",
    },
)


def test_windows_match_a_kalman_filter(proposal):
    data = pd.DataFrame(
        {
            "time": [1, 2, 3, 4, 5],
            "daily": [110, 75, NA, 90, 115],
            "weekly": [NA, 160, NA, NA, 255],
            "change": [NA, NA, 130, 100, NA],
            "span": [NA, NA, 1.5, 1, NA],
        }
    )
    # Each column has a counter of its own, which is set to 0 where its window starts.
    starts = {-0.5: (1,), 1: (0,), 1.5: (2,), 2: (0,), 2.5: (1,), 3: (0, 2), 4: (0,), 5: ()}
    values = data.set_index("time").reindex(list(starts))[["daily", "weekly", "change"]]
    rows = [Row(t, values.loc[t], np.eye(3), [81, 144, 100], each) for t, each in starts.items()]
    ones = np.ones(3)
    chain = LinearSDE(
        np.zeros((3, 3)),
        lambda t: (60 + 10 * t) * ones,
        lambda t: np.sqrt(60 + 10 * t) * ones,
        0 * ones,
        t0=-1,
        dt=0.5,
    )
    estimates = pmmh.log_likelihood(
        WEEKLY, data, {}, proposal=proposal, particles=32, replicates=2000, seed=1
    )
    assert_unbiased(estimates, chain.kalman(rows).log_likelihood, 0.012)


WALK = pmmh.Model(
    t0=0,
    dt=0.5,
    states={"x": "Normal(start, 0.5)"},
    covariates={"start": "linear"},
    equations={"dx": "dW"},
    observations={"y": "Normal(x, 0.4)"},
)
START = pd.DataFrame({"time": [-1, 1], "start": [0.0, 1.0]})


def test_censored_cells_and_a_covariate_at_the_start(proposal):
    data = pd.DataFrame({"time": [1, 2, 3], "y": ["<0.1", 0.4, "> 1.5"]})
    covariance = 0.25 + np.minimum.outer([1, 2, 3], [1, 2, 3]) + 0.16 * np.eye(3)
    joint = stats.multivariate_normal([0.5] * 3, covariance)
    below, above = np.meshgrid(0.1 - np.arange(0.005, 6, 0.01), 1.5 + np.arange(0.005, 6, 0.01))
    probability = joint.pdf(np.dstack([below, np.full_like(below, 0.4), above])).sum() * 1e-4
    estimates = pmmh.log_likelihood(
        WALK, data, {}, covariates=START, proposal=proposal, particles=32, replicates=3000, seed=1
    )
    assert_unbiased(estimates, np.log(probability), 0.012)


def test_a_bridge_crosses_events_to_a_censored_value():
    model = WALK.replace(
        events={"kick": {"at": [0.4, 1], "set": {"x": "x + 1"}, "observed": "after"}}
    )
    bridges = pmmh.sample_bridges(
        model, {}, 1, {"y": "<2"}, covariates=START, proposal="mdb", paths=20_000, seed=1
    )
    sd = np.sqrt(0.25 + 1 + 0.16)
    weights, edge = np.exp(bridges.log_weights), (2 - 2.5) / sd
    assert_mean(weights, stats.norm.cdf(edge), max_standard_error=0.005)
    mean = 2.5 - 1.25 / sd * stats.norm.pdf(edge) / stats.norm.cdf(edge)
    assert_mean(weights * (bridges.paths.values[:, -1, 0] - mean), 0, max_standard_error=0.005)
    assert bridges.relative_ess == pytest.approx(weights.mean() ** 2 / np.mean(weights**2))


@pytest.mark.parametrize("change", [1.0, -3.0], ids=["fills", "empties"])
def test_the_guide_crosses_an_event_that_ends_on_a_bound(change):
    """There the noise stops, and the particles differ by rounding alone."""
    model = pmmh.Model(
        t0=0,
        dt=0.25,
        states={"x": {"initial": 0.7, "min": 0, "max": 1.5}},
        equations={"dx": "sin(2 * x) * dt + 0.59 * sqrt(x * (1.5 - x)) * dW"},
        events={"jump": {"at": 0.375, "set": {"x": f"x + {change}"}}},
        observations={"y": "Normal(x, 0.9)"},
    )
    rng = np.random.default_rng(1)

    def step(x, dt):
        inside = np.clip(x, 0, 1.5)
        noise = 0.59 * np.sqrt(inside * (1.5 - inside) * dt) * rng.standard_normal(len(x))
        return x + np.sin(2 * inside) * dt + noise

    first = step(np.full(400_000, 0.7), 0.25)
    last = step(np.clip(np.clip(step(first, 0.125), 0, 1.5) + change, 0, 1.5), 0.125)
    weights = stats.norm.pdf([[1], [-0.97]], np.clip([first, last], 0, 1.5), 0.9).prod(axis=0)
    data = pd.DataFrame({"time": [0.25, 0.5], "y": [1, -0.97]})
    estimates = pmmh.log_likelihood(
        model, data, {}, proposal="guided", particles=64, replicates=100, seed=1
    )
    known_to = 4 * stats.sem(weights) / weights.mean()
    assert_unbiased(estimates, np.log(weights.mean()), 0.002, known_to=known_to)
