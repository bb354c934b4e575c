"""Mean likelihoods against the Kalman filter on the Euler chain."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from references import LinearSDE, Row, assert_mean, assert_unbiased
from scipy import stats

import pmmh
from pmmh.bridges import find_bridge
from pmmh.compiler.equations import constants_for
from pmmh.data import align
from pmmh.filtering.estimator import Estimator
from pmmh.filtering.problem import Problem
from pmmh.model import system_of

NA = np.nan

# One model with every kind of Gaussian column, so that each proposal is compiled once.
MODEL = pmmh.Model(
    t0=0,
    dt=0.25,
    states={"x": "Normal(1, 0.5)", "y": "Normal(-a, 0.4)"},
    parameters={"a": "Normal(0, 1)"},
    equations={
        "dx": "(0.3 - a * x + 0.4 * y) * dt + 0.7 * dW1",
        "dy": "(-0.3 * x - 0.2 * y) * dt + 0.3 * dW1 + 0.5 * dW2",
    },
    observations={
        "first": "Normal(x, 0.4)",
        "mixed": "Normal(2 * x - y + 1, 0.8)",
        "u, v": "MvNormal([x + y, y], [[0.3, 0.15], [0.15, 0.2]])",
        "exact": "Exact(y)",
        "total": "Exact(2 * x + 3 * y)",
    },
)
PARAMS = {"a": 0.5}
CHAIN = LinearSDE(
    A=[[-0.5, 0.4], [-0.3, -0.2]],
    b=[0.3, 0],
    B=[[0.7, 0], [0.3, 0.5]],
    mean=[1, -0.5],
    covariance=[0.25, 0.16],
    dt=0.25,
)
COLUMNS = ["first", "mixed", "u", "v", "exact", "total"]
P = [[1, 0], [2, -1], [1, 1], [0, 1], [0, 1], [2, 3]]
R = np.diag([0.16, 0.64, 0.3, 0.2, 0, 0])
R[2, 3] = R[3, 2] = 0.15

DATA = {
    "partial and irregular": {"time": [0.1, 0.9, 2.2, 2.5], "first": [1.2, 0.4, 0.9, 0.3]},
    "missing rows and cells": {
        "time": [0.4, 1, 1.3, 2, 2.6, 3],
        "first": [NA, 0.9, NA, NA, 0.1, NA],
        "mixed": [NA, 3.1, NA, 2.2, NA, NA],
    },
    "shuffled replicates": {"time": [2, 1, 2, 0, 1, 2], "first": [0.2, 1, 0.6, 1.3, 0.7, NA]},
    "one row": {"time": [1.1], "mixed": [4.0]},
    "one row at t0": {"time": [0], "first": [1.6]},
    "correlated noise": {"time": [0.5, 1, 1.7], "u": [0.6, NA, -0.5], "v": [-0.3, -1, NA]},
    "one state exact": {"time": [0.2, 1, 1.6], "exact": [-0.4, -1.1, -0.8]},
    "a combination exact": {"time": [0.7, 1.5], "total": [0.4, -1.5], "first": [NA, 0.6]},
    "both states exact": {"time": [0.6, 1.5], "exact": [-0.5, -0.9], "total": [0.5, -1.4]},
    "exact at t0": {"time": [0, 0.8], "total": [1.1, NA], "first": [1.0, 0.5]},
    "both exact at t0": {"time": [0, 0.8], "total": [1.1, NA], "exact": [-0.2, -0.6]},
    "exact among replicates": {"time": [1, 1], "first": [0.5, 0.9], "exact": [NA, -0.6]},
}


def table(name):
    return pd.DataFrame(DATA[name]).reindex(columns=["time", *COLUMNS])


def kalman(data):
    data = data.sort_values("time")
    values = data[COLUMNS].to_numpy() - [0, 1, 0, 0, 0, 0]
    return CHAIN.kalman([Row(t, y, P, R) for t, y in zip(data.time, values, strict=True)])


def estimator_for(data, proposal, particles):
    system = system_of(MODEL)
    constants = np.array(constants_for(system, PARAMS), dtype=float)
    problem = Problem(system, align(system, data), 0.25)
    return Estimator.build(problem, find_bridge(proposal), constants, particles), problem, constants


@pytest.mark.parametrize("name", DATA)
def test_likelihood_is_unbiased(name, proposal):
    data = table(name)
    estimates = pmmh.log_likelihood(
        MODEL, data, PARAMS, proposal=proposal, particles=20, replicates=10_000, seed=1
    )
    assert_unbiased(estimates, kalman(data).log_likelihood, 0.012)


@pytest.mark.parametrize("sort", [False, True])
@pytest.mark.parametrize("below", [0, 0.7, np.inf], ids=["never", "sometimes", "always"])
@pytest.mark.parametrize("name", ["fs", "mdb", "rbbar-lna", "guided"])
def test_resampling_keeps_the_mean(name, below, sort):
    data = table("partial and irregular")
    estimator, _, constants = estimator_for(data, name, 5)
    estimator = replace(estimator, resample_below=below, sort=sort)
    estimates = estimator.estimate(np.tile(constants, (30_000, 1)), np.random.default_rng(2))
    assert_unbiased(estimates, kalman(data).log_likelihood, 0.012)


@pytest.mark.parametrize("particles", [1, 2, 7, 8, 9, 65, 1000])
@pytest.mark.parametrize("name", ["fs", "rbbar-lna", "guided"])
def test_particles_need_not_fill_their_vectors(name, particles):
    data = table("missing rows and cells")
    estimator, _, constants = estimator_for(data, name, particles)
    replicates = np.tile(constants, (max(60_000 // particles, 100), 1))
    for each in estimator, estimator.correlated():
        estimates = each.estimate(replicates, np.random.default_rng(3))
        assert_unbiased(estimates, kalman(data).log_likelihood, 0.012)


@pytest.mark.parametrize("refinements", [0, 2])
def test_guided_is_exact_on_a_linear_model_wherever_it_was_linearised(refinements):
    data = table("missing rows and cells")
    estimator, _, constants = estimator_for(data, "guided", 1)
    elsewhere = estimator.reference.copy()
    elsewhere[:, : estimator.program.states] += 3
    estimator = replace(estimator, reference=elsewhere, refinements=refinements)
    estimates = estimator.estimate(np.tile(constants, (20, 1)), np.random.default_rng(4))
    np.testing.assert_allclose(estimates, kalman(data).log_likelihood, atol=1e-8)


@pytest.mark.parametrize("below", [0, 0.7, np.inf], ids=["never", "sometimes", "always"])
@pytest.mark.parametrize("name", ["fs", "guided"])
def test_drawn_paths_follow_the_smoother(name, below):
    data = table("partial and irregular")
    estimator, problem, constants = estimator_for(data, name, 12)
    estimates, paths = replace(estimator, resample_below=below).draw_paths(
        np.tile(constants, (20_000, 1)),
        np.random.default_rng(5),
        problem.stage_at(problem.grid.row_nodes),
    )
    exact = kalman(data)
    # Weighted by its filter's estimate, a path is an exact draw however few the particles.
    weights = np.exp(estimates - exact.log_likelihood)[:, None, None]
    errors = paths - exact.smoothed_means
    assert_mean(weights * errors, 0.0, 4, 0.01)
    assert_mean(weights * errors**2, exact.smoothed_covariances.diagonal(0, 1, 2), 4, 0.01)


def test_nothing_observed_has_likelihood_one(proposal):
    data = table("one row").assign(mixed=NA)
    assert pmmh.log_likelihood(MODEL, data, PARAMS, proposal=proposal, seed=1) == 0


def test_automatic_settings_are_unbiased_and_meet_their_variance():
    data = table("a combination exact")
    estimates = pmmh.log_likelihood(MODEL, data, PARAMS, replicates=2000, seed=6)
    assert_unbiased(estimates, kalman(data).log_likelihood, 0.01)
    assert estimates.var() < 0.2


def test_a_state_without_noise(proposal):
    model = pmmh.Model(
        t0=0,
        dt=0.2,
        states={"position": 0.5, "velocity": 0},
        equations={"dposition": "velocity * dt", "dvelocity": "-position * dt + dW"},
        observations={"y": "Normal(position, 0.3)"},
    )
    data = {"time": [1, 2, 2.5], "y": [0.7, -0.2, -0.6]}
    chain = LinearSDE([[0, 1], [-1, 0]], 0, [0, 1], [0.5, 0], dt=0.2)
    exact = chain.kalman([Row(t, y, [1, 0], 0.09) for t, y in zip(*data.values(), strict=True)])
    estimates = pmmh.log_likelihood(
        model, pd.DataFrame(data), {}, proposal=proposal, particles=64, replicates=4000, seed=7
    )
    assert_unbiased(estimates, exact.log_likelihood)


@pytest.mark.parametrize("name", ["fs", "rbbar-lna", "guided"])
def test_a_model_without_any_noise(name):
    model = pmmh.Model(
        t0=0,
        dt=0.1,
        states={"x": 2},
        equations={"dx": "-x * dt"},
        observations={"y": "Normal(x, 0.5)"},
    )
    exact = LinearSDE(-1, 0, 0, 2).kalman([Row(1, 0.9, 1, 0.25), Row(2, 0.1, 1, 0.25)])
    data = pd.DataFrame({"time": [1, 2], "y": [0.9, 0.1]})
    estimates = pmmh.log_likelihood(model, data, {}, proposal=name, particles=3, replicates=2)
    np.testing.assert_allclose(estimates, exact.log_likelihood)


@pytest.mark.parametrize("name", ["fs", "mdb", "guided"])
def test_tiny_exact_values_are_not_taken_for_the_bound(name):
    model = pmmh.Model(
        t0=0,
        dt=0.25,
        states={"x": {"initial": 9e-13, "min": 0}},
        equations={"dx": "1e-13 * dW"},
        observations={"x": "Exact(x)"},
    )
    data = pd.DataFrame({"time": [1, 2], "x": [8e-13, 9.5e-13]})
    estimates = pmmh.log_likelihood(
        model, data, {}, proposal=name, particles=32, replicates=1000, seed=9
    )
    exact = stats.norm.logpdf([-1e-13, 1.5e-13], scale=1e-13).sum()
    assert_unbiased(estimates, exact)


@pytest.mark.parametrize("level, scale", [(0, 1e-14), (0, 1e-7), (0, 1e7), (1e7, 1)])
@pytest.mark.parametrize("name", ["fs", "mdb", "guided"])
def test_exact_values_at_any_scale(name, level, scale):
    model = pmmh.Model(
        t0=0,
        dt=0.25,
        states={"x": "level", "y": "level"},
        parameters={"level": level, "scale": scale},
        equations={"dx": "scale * dW1", "dy": "scale * dW2"},
        observations={"gap": "Exact(x - y)"},
    )
    data = {"time": [1, 2, 3], "gap": scale * np.array([0.7, 0, 0.01])}
    chain = LinearSDE(0, 0, scale * np.sqrt(2), 0, dt=0.25)
    exact = chain.kalman([Row(t, y, 1, 0) for t, y in zip(*data.values(), strict=True)])
    estimates = pmmh.log_likelihood(
        model, pd.DataFrame(data), {}, proposal=name, particles=32, replicates=2000, seed=8
    )
    assert_unbiased(estimates, exact.log_likelihood, 0.01)
