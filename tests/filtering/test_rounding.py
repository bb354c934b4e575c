"""Rounding error must never pass for a high likelihood, which would trap a chain for good."""

import numpy as np
import pytest
from scipy import stats

import pmmh
from pmmh.bridges import BUILT_IN
from pmmh.compiler.equations import constants_for
from pmmh.data import align
from pmmh.filtering.estimator import Estimator
from pmmh.filtering.problem import Problem
from pmmh.model import system_of


@pytest.mark.parametrize("sigma", [30, 200, 4000])
def test_paths_that_blow_up_under_a_guide_built_elsewhere(sigma):
    model, times = pmmh.load_model("oral_dose"), [0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24]
    usual = {"ka": 1.5, "ke": 0.1, "V": 30, "sigma": 0.05, "noise": 0.1}
    system, data = system_of(model), pmmh.simulate(model, usual, times, seed=1).observations[0]
    problem = Problem(system, align(system, data.to_pandas()), 0.02)
    centre = np.array(constants_for(system, usual))
    wild = np.tile(constants_for(system, usual | {"sigma": sigma, "noise": 0.01}), (2000, 1))
    estimator = Estimator.build(problem, BUILT_IN["guided"], centre, 8)
    # No value's density exceeds the noise's peak, and an unbiased estimate is seldom far above.
    ceiling = len(times) * stats.norm.logpdf(0, scale=0.01) + 20
    assert estimator.estimate(wild, np.random.default_rng(1)).max() < ceiling
