"""Switches and pulses in time: a chosen grid holds them, and a given one that does not is named."""

import re

import numpy as np
import pandas as pd
import pytest
from references import assert_unbiased
from scipy import stats

import pmmh
from pmmh.analysis.diagnosis import doubts

pytestmark = pytest.mark.filterwarnings("error::pmmh.FitWarning")

# Each rate with its integral from 0 to 10.
PULSES = {
    "where(1.26 <= t < 1.31, 20, 0)": 1,
    "where(1.26 < t <= 1.2601, 1e4, 0)": 1,
    "where(t > 2 and t < 2.01, 100, 0)": 1,
    "where(t >= 3.301, 100, 0) - where(t >= 3.311, 100, 0)": 1,
    "where(abs(t - 7.77) < 1e-5, 5e4, 0)": 1,
    "where((t - 7.77)^2 < 1e-10, 5e4, 0)": 1,
    "where(mod(t - 0.4, 2) < 1e-4, 2e3, 0)": 1,
    "where(sin(t) > cos(1e-4), 2500, 0)": 1,
    "100 * (floor(t + 0.31) - floor(t + 0.3)) / 10": 1,
    "where(1.26 <= t < 1.261, 1000 + 1e-9 * x, 0)": 1,
    "where(t > 3.301, 100 + 1e-9 * x, 0) - where(t > 3.311, 100 + 1e-9 * x, 0)": 1,
    "where(x > -1 and 2.01 < t < 2.02, 100, 0)": 1,
    "where(onset <= t < onset + 0.01, 100, 0)": 1,
    "exp(-((t - 4.1) / 0.01)^2) / (0.01 * sqrt(pi))": 1,
    "20 * (expit(300 * (t - 4.1)) - expit(300 * (t - 4.15)))": 1,
}


def filling(rate, **more):
    return pmmh.Model(
        t0=0,
        states={"x": 0},
        parameters={"onset": "Uniform(0, 9)"},
        equations={"dx": f"({rate}) * dt"},
        observations={"y": "Normal(x, 1)"},
        **more,
    )


def total(model, **options):
    return pmmh.simulate(model, {"onset": 5.123}, [2, 10], **options)["states"].values[0, -1, 0]


@pytest.mark.parametrize("rate", PULSES)
def test_a_chosen_grid_holds_a_pulse_and_a_given_one_is_doubted(rate):
    assert total(filling(rate)) == pytest.approx(PULSES[rate], rel=0.01)
    with pytest.warns(pmmh.FitWarning, match="step over .* dynamics of x") as caught:
        total(filling(rate), dt=0.25)
    if advised := re.search(r"Write dt = ([\d.e-]+\d)", str(caught[0].message)):
        assert total(filling(rate), dt=float(advised[1])) == pytest.approx(1, rel=0.06)


def test_a_smooth_pulse_too_narrow_for_any_grid_is_doubted():
    with pytest.warns(pmmh.FitWarning, match="as an event"):
        total(filling("exp(-((t - 4.1) / 1e-7)^2) * 1e7"), dt=0.1)


@pytest.mark.parametrize("rate", ["where(t < 0.35, 1, 0)", "where(1 < t < 1.2, 1, 0)"])
def test_a_pulse_of_the_wrong_size_is_doubted(rate):
    with pytest.warns(pmmh.FitWarning, match="step over"):
        total(filling(rate), dt=0.1)


def test_a_pulse_among_larger_changes_is_doubted():
    for rate in "50 * sin(t) + where(1.26 < t < 1.27, 99, 0)", "t^2 + exp(-((t - 4.1) / 0.01)^2)":
        with pytest.warns(pmmh.FitWarning, match="step over"):
            total(filling(rate), dt=0.25)


@pytest.mark.parametrize(
    "rate",
    [
        "where(t < 4.37, 1, 0.2)",
        "where(t > 1, 1, 0.2)",
        "where(1 <= t < 1.5, 1, 0)",
        "where(t < onset, 1, 0)",
        "1 + 0.5 * cos(2 * pi * t)",
        "sin(2 * pi * mod(t + 0.03, 1))",
        "where(mod(t, 5) < 2.53, 1, 0)",
        "max(0, t - 3.33) + sqrt(t)",
        "exp(-((t - 4) / 0.3)^2) + expit(5 * (t - 3))",
        "sin(t)^2 + cos(t)^2",
    ],
)
def test_ordinary_forcing_raises_no_doubt(rate):
    assert np.isfinite(total(filling(rate), dt=0.1))


def test_a_short_spell_of_a_covariate():
    spell = pd.DataFrame({"time": [0, 3.01, 3.02, 3.04, 10], "u": [0, 0, 50, 0, 0]})
    assert total(filling("u", covariates={"u": "step"}), covariates=spell, dt=1) == pytest.approx(1)
    model = filling("u", covariates={"u": "linear"})
    assert total(model, covariates=spell) == pytest.approx(0.75, rel=0.06)
    with pytest.warns(pmmh.FitWarning, match="changes of u"):
        total(model, covariates=spell, dt=0.25)


def test_a_switch_at_an_exact_value_leaves_no_sliver_of_a_step():
    model = pmmh.Model(
        t0=0,
        states={"x": 0},
        equations={"dx": "where(0.1 < t * 3 / 3 < 0.1 + 0.2, 5, 0) * dt + dW"},
        observations={"y": "Exact(x)"},
    )
    data = pd.DataFrame({"time": [0.1, 0.3, 0.5], "y": [0.1, 1.2, 1.0]})
    exact = stats.norm.logpdf([0.1, 1.1, -0.2], [0, 1, 0], np.sqrt([0.1, 0.2, 0.2])).sum()
    estimates = pmmh.log_likelihood(
        model, data, {}, proposal="fs", particles=64, replicates=2000, seed=1
    )
    assert_unbiased(estimates, exact, 0.01)


def test_a_loop_over_parameters_repeats_only_the_checks_that_could_differ(monkeypatch):
    calls, check = [], doubts.doubts_at
    monkeypatch.setattr(doubts, "doubts_at", lambda *given: calls.append(1) or check(*given))
    model = filling("0", dt=0.25).replace(
        parameters={"size": "Exponential(1)"},
        equations={"dx": "size * where(onset <= t < onset + 0.01, 1, 0) * dt"},
    )
    for size, onset, last, checks in [
        (1.0, 5.1, 10, 1),
        (1.05, 5.1, 10, 1),
        (2.0, 5.1, 10, 2),
        (1.0, 5.11, 10, 3),
        (1.0, 5.1, 11, 4),
        (0.95, 5.1, 10, 4),
    ]:
        data = pd.DataFrame({"time": [2, last], "y": [0.0, 1.0]})
        with pytest.warns(pmmh.FitWarning, match="step over"):
            pmmh.log_likelihood(
                model, data, {"size": size, "onset": onset}, proposal="fs", particles=8
            )
        assert len(calls) == checks
