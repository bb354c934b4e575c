"""A user's own bridge may be slow, but cannot be biased, and its mistakes are explained."""

import math

import numpy as np
import pandas as pd
import pytest
from references import LinearSDE, Row, assert_unbiased

import pmmh

MODEL = pmmh.Model(
    t0=0,
    dt=0.25,
    states={"x": 3},
    parameters={"rate": "LogNormal(0, 1)"},
    equations={"dx": "-rate * x * dt + dW"},
    observations={"y": "Normal(x, 0.7)", "z": "Exact(x)"},
)
DATA = pd.DataFrame({"time": [1, 2, 3], "y": [1.5, np.nan, -0.4], "z": [np.nan, 0.3, np.nan]})
ROWS = [Row(1, 1.5, 1, 0.49), Row(2, 0.3, 1, 0), Row(3, -0.4, 1, 0.49)]
EXACT = LinearSDE(-0.8, 0, 1, 3, dt=0.25).kalman(ROWS).log_likelihood


def estimates(proposal, replicates=4000):
    options = {"proposal": proposal, "particles": 32, "replicates": replicates, "seed": 1}
    return pmmh.log_likelihood(MODEL, DATA, {"rate": 0.8}, **options)


class Formula(pmmh.Bridge):
    def __init__(self, formula, *sweeps):
        self.formula, self.passes = formula, sweeps

    def sweeps(self):
        return self.passes

    def lookahead(self, step):
        return self.formula(step)


GUESSES = {
    "wrong way": lambda s: (-0.5 * s.time_left * s.drift, 3 * s.time_left * s.volatility),
    "constant": lambda s: ([0.3], [[2]]),
    "NaN": lambda s: (np.nan * s.drift, s.volatility),
    "NaN for some particles": lambda s: (np.log(s.state) - 0.3, s.volatility),
    "infinite": lambda s: (s.drift, np.inf * s.volatility),
    "negative variance": lambda s: (s.drift, -s.volatility),
}


@pytest.mark.parametrize("name", GUESSES)
def test_a_bad_guess_is_not_a_bias(name):
    assert_unbiased(estimates(Formula(lambda step: pmmh.Lookahead(*GUESSES[name](step)))), EXACT)


def decay(time, step):
    return step.state * np.exp(-step.params["rate"] * (time - step.start_time))


@pytest.mark.parametrize("bar", [False, True])
def test_a_path_of_ones_own(bar):
    """Given the ODE's solution, it is the built-in bridge but for Runge-Kutta's error."""
    bridge = pmmh.ResidualBridge(decay, bar=bar)
    assert bridge.name == ("rbbar-decay" if bar else "rb-decay")
    own = estimates(bridge)
    assert_unbiased(own, EXACT, 0.005)
    np.testing.assert_allclose(np.median(abs(own - estimates("rb-ode"))), 0, atol=1e-4)


def test_a_straight_path_gives_the_modified_diffusion_bridge():
    def line(time, step):
        share = (time - step.start_time) / (step.end_time - step.start_time)
        return step.state + share * (step.observed["y"] - step.state)

    np.testing.assert_allclose(estimates(pmmh.ResidualBridge(line), 20), estimates("mdb", 20))


class TimeLeft(pmmh.Sweep):
    backward = True

    def start(self, step):
        return {"left": 0.0}

    def advance(self, step):
        return {"left": step.next["left"] + step.dt}


def test_a_sweep_of_ones_own():
    def guess(step):
        return pmmh.Lookahead(step.next["left"] * step.drift, step.next["left"] * step.volatility)

    np.testing.assert_allclose(estimates(Formula(guess, TimeLeft()), 20), estimates("mdb", 20))


@pytest.mark.parametrize(
    "bridge, error, message",
    [
        (Formula, TypeError, r"Pass an instance of your bridge: proposal=Formula\(...\)"),
        (Formula(lambda s: (s.drift, s.volatility)), TypeError, "must return a pmmh.Lookahead"),
        (Formula(lambda s: pmmh.Lookahead(s.drift, s.drift)), ValueError, r"needs \(1,\) and"),
        (Formula(lambda s: max(s.time_left, 1)), TypeError, "cannot branch on a value"),
        (Formula(lambda s: math.exp(s.time)), TypeError, "NumPy's functions rather than math's"),
        (Formula(lambda s: None, TimeLeft(), TimeLeft()), ValueError, "Two sweeps .* 'left'"),
        (pmmh.ResidualBridge(lambda t, s: [t, t]), ValueError, "2 values.* for each state: x"),
    ],
)
def test_mistakes_are_explained(bridge, error, message):
    with pytest.raises(error, match=message):
        estimates(bridge)
