"""One reference path must not keep the chains from parameters whose own path is far from it."""

import numpy as np
import pandas as pd
import pytest
from references import assert_mean
from scipy import stats

import pmmh
from pmmh.runs.fit import settings_of

# The data fix level + offset, so the path of x differs widely over the posterior.
MODEL = pmmh.Model(
    t0=0,
    dt=0.25,
    states={"x": "level", "z": 0},
    parameters={"level": "Normal(0, 2)", "offset": "Normal(0, 2)"},
    equations={"dx": "0.3 * dW", "dz": "exp(x + offset) * dt"},
    observations={"y": "Normal(z, 0.05)"},
)
DATA = pd.DataFrame({"time": [1, 2, 3, 4], "y": [1.1, 1.9, 3.2, 4.7]})


def assert_the_gap_keeps_its_prior(model):
    """The data say nothing of level − offset."""
    fits = [pmmh.sample(model, DATA, seed=seed, progressbar=False) for seed in (1, 2, 3, 4)]
    gaps = np.concatenate([fit.posterior["level"] - fit.posterior["offset"] for fit in fits])
    summaries = np.stack([gaps**2, np.abs(gaps) > 5], axis=-1).mean(axis=1)
    exact = np.array([8, 2 * stats.norm.sf(5 / np.sqrt(8))])
    assert_mean(summaries, exact, max_standard_error=[0.2, 0.005])
    return [settings_of(fit) for fit in fits]


def test_a_guide_is_refined_until_it_reaches_the_tails():
    assert_the_gap_keeps_its_prior(MODEL)


@pytest.mark.parametrize(
    "family", ["Normal(exp(x + offset), 0.05)", "Gamma(400, 400 / exp(x + offset))"]
)
def test_a_curved_observation_needs_no_refinement(family):
    settings = assert_the_gap_keeps_its_prior(MODEL.replace(observations={"y": family}))
    assert all(each["proposal"] == "guided" and each["refinements"] <= 1 for each in settings)
