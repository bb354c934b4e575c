"""Filters with a parameter value in each lane are unbiased, each for its own value."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from references import ScalarSDE, assert_unbiased
from scipy import stats

import pmmh
from pmmh.bridges import BUILT_IN
from pmmh.compiler.equations import constants_for
from pmmh.data import align
from pmmh.filtering.estimator import Estimator
from pmmh.filtering.lanes import LaneEstimator
from pmmh.filtering.problem import Problem
from pmmh.model import system_of

MODEL = pmmh.Model(
    t0=0,
    states={"x": "Normal(a, 0.5)"},
    parameters={"a": "Normal(0, 1)", "sigma": "HalfNormal(1)"},
    equations={"dx": "(a - sin(x)) * dt + sigma * dW"},
    observations={"y": "Poisson(exp(x))"},
)
DATA = pd.DataFrame({"time": [0.5, 1, 2, 2.5, 3], "y": [1, 4, np.nan, 0, 3]})
VALUES = [(0.0, 0.8), (0.6, 0.5), (0.3, 1.1)]  # three, so that each visits every lane


def lanes_and_constants(name, particles, values):
    system = system_of(MODEL)
    problem = Problem(system, align(system, DATA), 0.25)
    constants = np.array([constants_for(system, {"a": a, "sigma": s}) for a, s in values])
    estimator = Estimator.build(problem, BUILT_IN[name], constants[0])
    return LaneEstimator.like(replace(estimator, particles=particles), problem), constants


@pytest.mark.parametrize("name, particles", [("guided", 1), ("guided", 3), ("fs", 11)])
def test_each_lane_is_unbiased_for_its_own_parameters(name, particles):
    lanes, constants = lanes_and_constants(name, particles, VALUES)
    estimates = lanes.estimate(np.tile(constants, (30_001, 1)), np.random.default_rng(1))
    for i, (a, sigma) in enumerate(VALUES):
        chain = ScalarSDE(
            lambda x, a=a: a - np.sin(x), lambda x, s=sigma: s, np.linspace(-8, 8, 801), dt=0.25
        )
        exact = chain.log_likelihood(
            stats.norm(a, 0.5), DATA.time, DATA.y, lambda y, x: stats.poisson.pmf(y, np.exp(x))
        )
        assert_unbiased(estimates[i :: len(VALUES)], exact, 0.01, known_to=0.001)


def test_a_lane_that_dies_leaves_the_others_as_they_were():
    lanes, constants = lanes_and_constants("guided", 4, VALUES)
    whole = lanes.estimate(constants, np.random.default_rng(1))
    constants[1, 0] = np.nan
    broken = lanes.estimate(constants, np.random.default_rng(1))
    assert list(broken) == [whole[0], -np.inf, whole[2]]
